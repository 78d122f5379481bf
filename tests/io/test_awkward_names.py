"""Random models with awkward names, written by PuLP, Pyomo and HiGHS, read back the same."""

import numpy as np
import pulp
import pyomo.environ as pyomo
import pytest

import mc2jax
from tests.helpers import load_highs

NAMES = (
    "gen bin end End st s.t. bounds Bounds free int integer general Generals binary semi sos min "
    "max Maximize inf infinity nan e1 E name NAME RHS RANGES BOUNDS ENDATA MARKER OBJSENSE BND UP "
    "x(1,2) x.y 2nd 1e3x .dot é $cash a*b #3 x_{1} it's"
)


RESERVED = ("inf", "infinity", "nan")


def random_model(seed):
    rng, size, rows = np.random.default_rng(seed), 9, 5
    kinds = [(0, np.inf), (0, 1), (-np.inf, np.inf), (-np.inf, -2), (-3, 7), (2, 2), (1, np.inf)]
    lower, upper = np.array(kinds)[rng.integers(len(kinds), size=size)].T
    matrix = rng.choice([0, 0, 1, -1, 2.5, -1e-3], (rows, size))
    matrix[np.arange(rows), rng.integers(size, size=rows)] = 1
    side, sense = rng.integers(-9, 9, rows), rng.integers(-1, 2, rows)
    return mc2jax.Problem(
        rng.choice([1, -1, 3, -0.25], size),
        matrix,
        np.where(sense < 0, -np.inf, side),
        np.where(sense > 0, np.inf, side),
        lower,
        upper,
        integrality=rng.random(size) < 0.6,
        sense=["min", "max"][seed % 2],
        names=rng.choice(NAMES.split(), size, replace=False),
        row_names=rng.choice(NAMES.split(), rows, replace=False),
    )


def finite(limit):
    return float(limit) if np.isfinite(limit) else None


def columns(problem):
    limits = map(finite, problem.lower), map(finite, problem.upper)
    return zip(problem.names, *limits, problem.integrality, strict=True)


def dot(coefficients, variables):
    return sum(float(a) * x for a, x in zip(coefficients, variables, strict=True) if a)


def relations(problem, variables):
    limits = problem.row_lower.tolist(), problem.row_upper.tolist()
    for row, lower, upper in zip(problem.matrix.toarray(), *limits, strict=True):
        total = dot(row, variables)
        yield (
            total == lower if lower == upper else total <= upper if lower < -99 else total >= lower
        )


def write_with_pulp(problem, path):
    model = pulp.LpProblem("model", pulp.LpMinimize if problem.sense == "min" else pulp.LpMaximize)
    variables = [
        model.add_variable(name, lower, upper, "Integer" if whole else "Continuous")
        for name, lower, upper, whole in columns(problem)
    ]
    model += dot(problem.cost, variables)
    for name, relation in zip(problem.row_names, relations(problem, variables), strict=True):
        model += relation, name
    (model.writeLP if path.suffix == ".lp" else model.writeMPS)(str(path))
    return problem.names, problem.row_names


def write_with_pyomo(problem, path):
    model = pyomo.ConcreteModel()
    model.x = pyomo.VarList()
    for _, lower, upper, whole in columns(problem):
        variable = model.x.add()
        variable.domain = pyomo.Integers if whole else pyomo.Reals
        variable.bounds = lower, upper
    variables = list(model.x.values())
    sense = pyomo.minimize if problem.sense == "min" else pyomo.maximize
    model.goal = pyomo.Objective(expr=dot(problem.cost, variables), sense=sense)
    model.rows = pyomo.ConstraintList()
    rows = [model.rows.add(relation) for relation in relations(problem, variables)]
    # Pyomo's own labels hold only letters, digits, underscores and brackets.
    names = [
        n if n.isidentifier() and n not in RESERVED else f"x({j})"
        for j, n in enumerate(problem.names)
    ]
    labels = dict(zip(map(id, variables), names, strict=True))
    labels |= {id(row): f"row{i}" for i, row in enumerate(rows)}
    model.write(str(path), io_options={"labeler": lambda part: labels.get(id(part), "goal")})
    kinds = ("e" if row.equality else "u" if row.has_ub() else "l" for row in rows)
    return names, [f"c_{kind}_row{i}_" for i, kind in enumerate(kinds)]


def write_with_highs(problem, path):
    highs = load_highs(problem)
    for column, name in enumerate(problem.names):
        highs.passColName(column, name)
    for row, name in enumerate(problem.row_names):
        highs.passRowName(row, name)
    highs.writeModel(str(path))
    written = highs.getLp()  # HiGHS replaces the names that it will not write
    return written.col_names_, written.row_names_


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("write", [write_with_pulp, write_with_pyomo, write_with_highs])
def test_the_model_reads_back(write, suffix, tmp_path):
    for seed in range(60):
        problem, path = random_model(seed), tmp_path / f"model{seed}{suffix}"
        names, row_names = write(problem, path)
        found = mc2jax.read(path)
        assert (sorted(found.names), sorted(found.row_names)) == (sorted(names), sorted(row_names))
        order = [found.names.index(name) for name in names]
        rows = [found.row_names.index(name) for name in row_names]
        assert (found.sense, found.constant) == (problem.sense, 0)
        for field in ("cost", "lower", "upper", "integrality"):
            assert getattr(found, field)[order].tolist() == getattr(problem, field).tolist(), seed
        for field in ("row_lower", "row_upper"):
            assert getattr(found, field)[rows].tolist() == getattr(problem, field).tolist(), seed
        assert (found.matrix[rows][:, order] != problem.matrix).nnz == 0, seed
