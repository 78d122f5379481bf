"""Models as PuLP and Pyomo write them, against HiGHS on the same file."""

import highspy
import pulp
import pyomo.environ as pyomo
import pytest

import mc2jax

PROFITS, HOURS = {"oak chair": 13, "pine_table": 21, "stool": 4}, (3, 5, 2)


def write_with_pulp(path, integer):
    model, kind = pulp.LpProblem("shop", pulp.LpMaximize), "Integer" if integer else "Continuous"
    made = [model.add_variable(name, 0, 7, kind) for name in PROFITS]
    overtime = model.add_variable("overtime", None, None)
    model += pulp.lpDot(list(PROFITS.values()), made) - 4.25 * overtime
    model += pulp.lpDot(HOURS, made) - overtime <= 30.5, "hours"
    model += overtime >= -2.5
    model += made[0] + made[1] == 2 * made[2] + 1
    if path.suffix == ".lp":
        model.writeLP(str(path))
    else:
        model.writeMPS(str(path), with_objsense=True)


def write_with_pyomo(path, integer):
    model, kind = pyomo.ConcreteModel(), pyomo.Integers if integer else pyomo.Reals
    model.made = pyomo.Var(list(PROFITS), domain=kind, bounds=(0, 7))
    model.overtime, made = pyomo.Var(), [model.made[name] for name in PROFITS]
    profit = sum(p * x for p, x in zip(PROFITS.values(), made, strict=True))
    model.profit = pyomo.Objective(expr=profit - 4.25 * model.overtime - 10, sense=pyomo.maximize)
    hours = sum(h * x for h, x in zip(HOURS, made, strict=True)) - model.overtime
    model.hours = pyomo.Constraint(expr=(20, hours, 30.5))
    model.rest = pyomo.Constraint(expr=model.overtime >= -2.5)
    model.sets = pyomo.Constraint(expr=made[0] + made[1] == 2 * made[2] + 1)
    model.write(str(path), io_options={"symbolic_solver_labels": True})


@pytest.mark.parametrize("integer", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("write", [write_with_pulp, write_with_pyomo])
def test_the_value_is_that_of_highs(write, suffix, integer, tmp_path):
    write(path := tmp_path / f"shop{suffix}", integer)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    result = mc2jax.solve(mc2jax.read(path))
    assert highs.getObjectiveValue() > 50
    assert result.objective == pytest.approx(highs.getObjectiveValue(), rel=1e-7)
    assert list(result.names) == highs.getLp().col_names_
