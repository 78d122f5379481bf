"""Ranges against closed forms and against cold solves of each end."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import mc2jax
from mc2jax import InputError, ModelWarning, NoDrawsError, Problem
from mc2jax.checks import certificates
from mc2jax.near_optimal import extremes
from mc2jax.near_optimal.ends import Ends, find_ends
from mc2jax.presolve import condensing, highs, sparse_tableau
from mc2jax.presolve.feasibility import as_system, at_least_as_good
from mc2jax.runtime.context import start_run
from mc2jax.sampling.targets import Target
from mc2jax.stopping import Stopped

REFINERY = Path(mc2jax.__file__).parent / "examples" / "refinery.lp"


def supply(**changes):
    """Meet a demand of 10. The optimum is 20, with wind alone."""
    names = ["wind[1]", "wind[2]", "gas"]
    return Problem([2, 2, 3], [[1, 1, 1]], row_lower=10, names=names).replace(**changes)


def cold_ranges(problem):
    rows = optimize.LinearConstraint(problem.matrix, problem.row_lower, problem.row_upper)
    bounds = optimize.Bounds(problem.lower, problem.upper)

    def least(cost):
        found = optimize.milp(cost, constraints=rows, bounds=bounds, options={"presolve": False})
        assert found.status in (0, 3)
        return found.fun if found.status == 0 else -np.inf

    axes = np.eye(problem.num_variables)
    return [least(axis) for axis in axes], [-least(-axis) for axis in axes]


def random_model(seed):
    """Rows of one to four terms around a known point, with every kind of limit."""
    rng, size, rows = np.random.default_rng(seed), 12, 11
    matrix = np.zeros((rows, size))
    for row in matrix:
        columns = rng.choice(size, rng.integers(1, 5), replace=False)
        row[columns] = rng.choice([-3, -1, -0.1, 0.7, 1, 2], len(columns))
    x = rng.normal(size=size).round(1)
    entries = np.append(x, matrix @ x)
    below, above = rng.choice([0, 1, 5, np.inf], (2, size + rows), p=[0.15, 0.2, 0.25, 0.4])
    is_equality = np.append(np.zeros(size, bool), rng.random(rows) < 0.5)
    lower, upper = (
        entries - np.where(is_equality, 0, below),
        entries + np.where(is_equality, 0, above),
    )
    problem = Problem(
        rng.normal(size=size),
        matrix,
        lower[size:],
        upper[size:],
        lower[:size],
        upper[:size],
        sense=("min", "max")[seed % 2],
        constant=7,
    )
    return problem, problem.objective(x) + problem.sign


@pytest.fixture
def solves(monkeypatch):
    """Every run of HiGHS."""
    runs, answer = [], highs.answer_status
    monkeypatch.setattr(highs, "answer_status", lambda solver: runs.append(0) or answer(solver))
    return runs


@pytest.mark.parametrize("seed", range(12))
def test_ends_are_those_of_cold_solves(seed):
    problem, level = random_model(seed)
    found = mc2jax.ranges(problem, level=level)
    assert found.proved
    expected = cold_ranges(at_least_as_good(problem, level))
    np.testing.assert_allclose([found.lower, found.upper], expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_condensed_multipliers_prove_the_bound_without_a_second_attempt(seed):
    problem, _ = random_model(seed)
    problem = problem.replace(
        lower=problem.lower.clip(-9), upper=problem.upper.clip(max=9), sense="min"
    )
    condensed = condensing.Condensed(as_system(problem))
    assert condensed.system.matrix.shape[0] < problem.num_rows
    solver = highs.load(condensed.system, condensed.cost(problem.cost))
    solver.run()
    found = solver.getSolution()
    x = condensed.restore(np.array(found.col_value))
    duals = condensed.restore_duals(
        problem.cost, np.array(found.col_dual), np.array(found.row_dual)
    )
    assert problem.max_violation(x) < 1e-9
    assert certificates.dual_bound(problem, duals) == pytest.approx(problem.objective(x))


def test_within_is_measured_from_the_optimum():
    found = mc2jax.ranges(supply(), within=0.2)
    assert found.level == pytest.approx(24)
    np.testing.assert_allclose([found.lower, found.upper], [[0, 0, 0], [12, 12, 4]], atol=1e-6)
    assert found.at_optimum[:2].sum() == pytest.approx(10)
    assert mc2jax.ranges(supply(), margin=1)["gas"] == pytest.approx((0, 1), abs=1e-6)
    assert mc2jax.ranges(supply(), within=0)["gas"] == pytest.approx((0, 0), abs=1e-6)


def test_with_no_level_the_objective_plays_no_part():
    found = mc2jax.ranges(supply(hessian=np.eye(3), upper=[1, 2, np.inf]))
    assert (found["gas"], found.level, found.proved) == ((7, np.inf), None, True)


def test_a_single_point_and_a_model_without_rows():
    point = mc2jax.ranges(Problem([1, 1], [[1, 1], [1, -1]], [3, 1], [3, 1]))
    assert point.lower.tolist() == point.upper.tolist() == [2, 1]
    box = mc2jax.ranges(Problem([1, 1], lower=[-np.inf, 2], upper=[5, 3]))
    assert (box["x0"], box["x1"]) == ((-np.inf, 5), (2, 3))


def test_a_level_that_misses_the_optimum_by_rounding_is_met():
    found = mc2jax.ranges(supply(), level=20 - 1e-10)
    assert found["wind[1]"] == pytest.approx((0, 10), abs=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    problem = mc2jax.read(REFINERY)
    units = np.where(np.arange(problem.num_variables) % 2, scale, 1)
    scaled = problem.replace(
        cost=problem.cost / units,
        matrix=problem.matrix @ sparse.diags_array(1 / units),
        lower=problem.lower * units,
        upper=problem.upper * units,
    )
    plain, found = mc2jax.ranges(problem, level=500), mc2jax.ranges(scaled, level=500)
    np.testing.assert_allclose(found.upper / units, plain.upper, rtol=1e-6)
    np.testing.assert_allclose(found.lower / units, plain.lower, rtol=1e-6, atol=1e-6)


def test_a_chain_of_tied_variables_takes_two_solves_at_any_size(solves):
    size = 300
    chain = sparse.eye_array(size - 1, size + 1) - sparse.eye_array(size - 1, size + 1, k=1)
    problem = Problem(np.ones(size + 1), chain, 0, 0)
    found = mc2jax.ranges(problem, level=600)
    np.testing.assert_allclose(found.upper, [2] * size + [600])
    assert not found.lower.any()
    assert len(solves) == 1 + 2


@pytest.mark.parametrize(
    ("over", "expected"),
    [
        ("wind[1]", {"wind[1]": (0, 12)}),
        (["gas", "wind[?]", "g*"], {"gas": (0, 4), "wind[1]": (0, 12), "wind[2]": (0, 12)}),
        ({"wind": "*i*d*"}, {"wind": (6, 12)}),
        ({"all": ["wind[*]", "gas", "g*"]}, {"all": (10, 12)}),
        ({"lead": {"wind*": 1, "gas": -1}}, {"lead": (2, 12)}),
        (["gas", {"cost": np.array([2, 2, 3])}], {"gas": (0, 4), "cost": (20, 24)}),
    ],
)
def test_over_takes_names_patterns_and_combinations(over, expected):
    found = mc2jax.ranges(supply(), level=24, over=over)
    assert found.names == tuple(expected)
    np.testing.assert_allclose([found[name] for name in expected], [*expected.values()], atol=1e-9)


def test_an_exact_name_wins_over_a_pattern():
    assert mc2jax.ranges(supply(names=["a*", "ab", "ac"]), over="a*").names == ("a*",)


@pytest.mark.parametrize(
    ("problem", "settings", "error", "message"),
    [
        (supply(), {"over": "gaz"}, InputError, "did you mean 'gas'"),
        (supply(), {"over": []}, InputError, "over is empty"),
        (supply(), {"over": 3}, InputError, "over takes names"),
        (supply(), {"over": {"sum": [1, 2]}}, InputError, "expected 3 values"),
        (supply(), {"over": {"sum": {"gas": np.nan}}}, InputError, "NaN"),
        (supply(), {"over": {"sum": []}}, InputError, "no variable with a weight"),
        (supply(), {"over": ["gas", {"gas": "wind*"}]}, InputError, "two different"),
        (supply(), {"within": -1}, InputError, "within"),
        (supply(), {"within": 0.1, "level": 30}, InputError, "not both"),
        (supply(hessian=np.eye(3)), {"level": 99}, InputError, "linear objective"),
        (supply(sense="max"), {"within": 0.1}, InputError, "no optimum"),
        (supply(), {"level": 19}, NoDrawsError, "No solution is as good as 19"),
        (supply(upper=1), {}, NoDrawsError, "infeasible"),
        (Problem([1], [[1], [1]], [2, 0], [3, 1]), {}, NoDrawsError, "infeasible"),
        ("model.lp", {}, InputError, "expected a Problem"),
    ],
)
def test_refusals_name_their_cause(problem, settings, error, message):
    with pytest.raises(error, match=message):
        mc2jax.ranges(problem, **settings)


def test_a_model_too_large_for_our_solver_has_ranges(monkeypatch):
    monkeypatch.setattr(sparse_tableau, "MAX_NONZEROS", 2)
    assert mc2jax.ranges(supply(), within=0.2)["gas"] == pytest.approx((0, 4))


@pytest.mark.parametrize(
    ("stop", "cause"), [(KeyboardInterrupt, "Interrupted"), (Stopped, "time limit")]
)
def test_stopping_keeps_the_ends_found_and_marks_the_rest(stop, cause, solves, monkeypatch):
    problem, answer = mc2jax.read(REFINERY), highs.answer_status
    whole = mc2jax.ranges(problem, level=500)
    solves.clear()

    def answer_a_few(solver):
        if len(solves) == 6:
            raise stop
        return answer(solver)

    monkeypatch.setattr(highs, "answer_status", answer_a_few)
    with pytest.warns(ModelWarning, match=cause):
        part = mc2jax.ranges(problem, level=500)
    assert part.upper_proved.any() and not part.proved and " ?" in repr(part)
    np.testing.assert_allclose(part.upper[part.upper_proved], whole.upper[part.upper_proved])
    assert (part.upper <= whole.upper + 1e-9).all() and (part.lower >= whole.lower - 1e-9).all()


def test_an_answer_that_stops_short_is_not_called_proved(monkeypatch):
    load = highs.load

    def careless(*arguments, **keywords):
        solver = load(*arguments, **keywords)
        solver.setOptionValue("dual_feasibility_tolerance", 1e9)
        solver.setOptionValue("presolve", "off")
        return solver

    problem = mc2jax.read(REFINERY)
    whole = mc2jax.ranges(problem, level=500)
    monkeypatch.setattr(highs, "load", careless)
    with pytest.warns(ModelWarning, match="failed their checks"):
        found = mc2jax.ranges(problem, level=500)
    assert not found.upper_proved[found.upper < whole.upper - 1e-4].any()


def test_a_ray_that_leaves_the_set_is_not_believed(monkeypatch):
    monkeypatch.setattr(extremes.Extremes, "_vertex", lambda *_: None)
    solver = extremes.Extremes(supply(upper=[9, 9, np.inf]))
    monkeypatch.setattr(highs, "falling_direction", lambda *_: np.ones(3))
    assert solver.minimise(np.array([-1.0, 0, 0])).ray is None


def test_the_kept_plans_attain_their_ends():
    problem = mc2jax.read(REFINERY)
    ends = Ends(sparse.eye_array(problem.num_variables, format="csr"), keep_plans=True)
    list(find_ends(problem, Target(limit=500), ends, start_run()))
    for end, least in enumerate(ends.least):
        plan = ends.plans[end]
        assert ends.form(end) @ plan == least
        assert certificates.is_feasible(problem, plan) and problem.objective(plan) > 500 - 1e-6


def test_names_stay_text_in_every_view():
    found = mc2jax.ranges(supply(names=["<b>", "a\x1b[0m", "gas"]), level=24)
    assert "<b>" not in found._repr_html_() and "\x1b" not in repr(found)
    assert found.to_pandas().loc["gas"].tolist() == [0, 4, True, True]
    assert "(2 more)" in found.summary(limit=1)


def test_the_command_prints_null_for_an_infinite_end(cli, tmp_path):
    path = tmp_path / "plan.lp"
    path.write_text(
        "Minimize\n x_nom.a + 2 x_nom.b\nSubject To\n x_nom.a + x_nom.b - spill <= 4\nEnd\n"
    )
    code, out, err = cli(
        "ranges", path, "--level", 6, "--over", "*_nom.*", "--over", "spill", "--json"
    )
    record = json.loads(out)
    assert (code, err, record["proved"], record["unproved"]) == (0, "", True, {})
    assert record["ranges"] == {"x_nom.a": [0, 6], "x_nom.b": [0, 3], "spill": [0, None]}
    assert "spill    0      inf" in cli("ranges", path)[1]
    assert cli("ranges", path, "--level", -1)[0] == 1
    assert cli("ranges", path, "--over", "nothing")[0] == 2
