import itertools
import json
import re

import numpy as np
import pytest
from scipy import spatial

import mc2jax
from mc2jax import InputError, ModelWarning, NoDrawsError, Problem, plots
from mc2jax.near_optimal import alternatives as api
from mc2jax.near_optimal import ends, exploring
from mc2jax.near_optimal.exploring import Hull
from mc2jax.near_optimal.extremes import Extremes
from mc2jax.near_optimal.spreading import spread_out
from mc2jax.presolve.highs import GeometryError
from mc2jax.stopping import Stopped
from tests.helpers import oracle, random_lp

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
WALLS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
# A disc in x and y, and a third variable that only follows.
DISC = Problem(
    [0, 0, 1],
    np.vstack([np.column_stack([WALLS, np.zeros(24)]), [1, 1, -1]]),
    row_upper=1,
    lower=[-np.inf, -np.inf, -5],
    upper=[np.inf, np.inf, 5],
    names=["x", "y", "z"],
)


@pytest.fixture(scope="module")
def disc():
    return mc2jax.alternatives(DISC, over=["x", "y"], count=100)


def test_plans_are_feasible_distinct_and_span_the_ranges(disc):
    assert disc.x.shape == (100, 3) == np.unique(disc.x, axis=0).shape
    assert DISC.max_violation(disc.x) == disc.max_violation < 1e-9
    assert disc.coverage == pytest.approx(1) and (disc.largest_gap < 0.125).all()
    assert disc.objective == pytest.approx(disc["z"]) and not disc.message


def test_the_plans_reach_what_the_ends_of_the_ranges_do_not(disc):
    # The four ends span a square, which has 2/π of the disc.
    assert spatial.ConvexHull(disc.quantities).volume > 0.92 * np.pi


def test_the_inside_is_filled_evenly(disc):
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    inside = grid[np.linalg.norm(grid, axis=1) < 1]
    # No 100 points leave holes of a radius under 0.11.
    assert spatial.distance.cdist(inside, disc.quantities).min(axis=1).max() < 0.2
    assert spatial.distance.pdist(disc.quantities).min() > 0.1


def test_a_seed_fixes_the_plans(disc):
    again = mc2jax.alternatives(DISC, over=["x", "y"], count=100)
    np.testing.assert_array_equal(again.x, disc.x)


def test_tables_and_plots_keep_the_names(disc):
    assert list(disc.to_pandas().columns) == ["x", "y", "z"]
    assert plots.trade_offs(disc).axes[0].get_ylabel() == "y"
    assert "100%" in repr(disc) and "<table>" in disc._repr_html_()


def test_a_combination_is_a_quantity_and_a_column():
    found = mc2jax.alternatives(DISC, over={"sum": ["x", "y"]}, count=9)
    assert found["sum"] == pytest.approx(found["x"] + found["y"])
    assert np.diff(np.sort(found["sum"])) == pytest.approx(2**0.5 / 4, abs=0.01)
    assert next(iter(found.to_pandas().columns)) == "sum"


def test_coverage_tells_when_there_are_too_few_plans():
    found = mc2jax.alternatives(DISC, over="x", count=1)
    assert (found.coverage, found.largest_gap) == ([0], [1])


def test_a_set_that_is_one_point_gives_one_plan():
    with pytest.warns(ModelWarning, match="Only 1 of the 5"):
        found = mc2jax.alternatives(Problem([1, 2], [[1, 1]], 1, 1), level=1, count=5)
    assert found.x.tolist() == [[1, 0]] and found.coverage.tolist() == [1, 1]


def test_an_unbounded_quantity_needs_a_cap():
    endless = Problem([0, 1], upper=[np.inf, 1], names=["spare", "used"])
    with pytest.raises(InputError, match=r"span spare.*--cap"):
        mc2jax.alternatives(endless)
    assert len(mc2jax.alternatives(endless, over="used", count=4)) == 4
    with pytest.warns(ModelWarning, match="cap holds spare to ±7"):
        assert mc2jax.alternatives(endless, over="spare", cap=7).ranges["spare"] == (0, 7)


def test_a_cap_keeps_the_optimum():
    endless = Problem([0, 1], upper=[np.inf, 1], names=["spare", "used"])
    with pytest.warns(ModelWarning, match="cap holds spare"):
        found = mc2jax.alternatives(endless, margin=0.5, over="used", cap=1e6, count=3)
    assert found.ranges.at_optimum == pytest.approx([0]) and found.objective[0] == 0


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"count": 0}, InputError, "count"),
        ({"count": 10_001}, InputError, "limit is 10,000"),
        ({"over": "w"}, InputError, "no variable"),
        ({"output": "plans.txt"}, InputError, "npz"),
        ({"level": -9}, NoDrawsError, "as good as -9"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        mc2jax.alternatives(DISC, **arguments)


def test_quantities_that_are_tied_together_fill_their_plane():
    many = {f"along {i}": [*wall, 0] for i, wall in enumerate(WALLS[:12])}
    for over in (["x", "y", {"sum": ["x", "y"]}], ["x", "y", many]):
        found = mc2jax.alternatives(DISC, over=over, count=100)
        assert spatial.ConvexHull(found.quantities[:, :2]).volume > 0.95 * np.pi


def test_the_summary_says_who_found_the_plans(disc):
    assert re.search(r"made from +2\d of HiGHS's vertices, mixed; not sampled", repr(disc))


def test_without_a_time_limit_the_solves_end_with_their_counted_work(monkeypatch):
    def area(**settings):
        found = mc2jax.alternatives(DISC, over=["x", "y"], count=40, **settings)
        return spatial.ConvexHull(found.quantities).volume

    monkeypatch.setattr(exploring, "_MOST_WORK", 1)
    assert area() < 2.5 < 2.9 < area(time_limit=3600)


@pytest.mark.parametrize(
    ("failure", "said"),
    [
        (KeyboardInterrupt, "Interrupted with 0 plans.*may be missed"),
        (GeometryError("it is thin"), "No other direction.*may miss trade-offs"),
    ],
)
def test_without_other_directions_the_ends_are_still_mixed(monkeypatch, failure, said):
    stop_at_call(monkeypatch, exploring, "Extremes", stop=failure)
    with pytest.warns(ModelWarning, match=said):
        found = mc2jax.alternatives(DISC, over=["x", "y"], count=20)
    assert len(found) == 20 and found.coverage == pytest.approx(1)


@pytest.mark.parametrize(("stop", "said"), [(KeyboardInterrupt, "Interrupted"), (Stopped, "limit")])
def test_a_stop_keeps_the_directions_solved_so_far(monkeypatch, stop, said):
    stop_at_call(monkeypatch, Extremes, "low_point", 4, stop)
    with pytest.warns(ModelWarning, match=f"{said} with 4 plans besides the ends"):
        found = mc2jax.alternatives(DISC, over=["x", "y"], count=40)
    assert len(found) == 40 and spatial.ConvexHull(found.quantities).volume > 2.5


def test_a_direction_whose_points_fail_their_check_is_left_out(monkeypatch):
    monkeypatch.setattr(Extremes, "low_point", lambda *_: None)
    with pytest.warns(ModelWarning, match="64 of HiGHS's solves gave no point"):
        found = mc2jax.alternatives(DISC, over=["x", "y"], count=20)
    assert len(found) == 20 and DISC.max_violation(found.x) < 1e-9


def stop_at_call(monkeypatch, owner, name, number=0, stop=KeyboardInterrupt):
    """Make one call of a function raise, as Ctrl-C or a time limit would."""
    function, calls = getattr(owner, name), itertools.count()

    def stopping(*arguments, **keywords):
        if next(calls) == number:
            raise stop
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, stopping)


def test_a_range_that_is_not_proved_is_marked_and_has_no_coverage(monkeypatch, tmp_path, cli):
    model, output = tmp_path / "model.lp", tmp_path / "plans.npz"
    model.write_text("min\n c: 2 wind + 3 gas\nst\n d: wind + gas >= 10\nend\n")
    stop_at_call(monkeypatch, Extremes, "minimise", stop=Stopped)
    with pytest.warns(ModelWarning):
        found = mc2jax.alternatives(mc2jax.read(model), level=24, over="wind", output=output)
    assert np.isnan([found.coverage, found.largest_gap, np.load(output)["coverage"]]).all()
    for shown in (repr(found), found._repr_html_()):
        assert " ?" in shown and "unknown" in shown and "100%" not in shown
    assert "not proved" in plots.trade_offs(found).axes[0].get_xlabel()

    stop_at_call(monkeypatch, Extremes, "minimise", stop=Stopped)
    record = json.loads(cli("alternatives", model, "--level", "24", "--over", "wind", "--json")[1])
    assert record["unproved"] == {"wind": ["low", "high"]} and not record["proved"]
    assert record["coverage"] == record["largest_gap"] == {"wind": None}


def test_plans_widen_the_ends_that_are_not_proved(monkeypatch):
    stop_at_call(monkeypatch, Extremes, "minimise", 2, Stopped)
    monkeypatch.setattr(api, "outlying_plans", lambda *_: np.c_[WALLS, np.ones(24)])
    with pytest.warns(ModelWarning, match="not proved"):
        found = mc2jax.alternatives(DISC, over=["x", "y"], count=20)
    assert np.array([found.ranges["x"], found.ranges["y"]]) == pytest.approx(
        np.array([[-1, 1]] * 2)
    )


SIMPLEX = Problem(np.zeros(5), np.ones((1, 5)), row_upper=1)


@pytest.mark.parametrize(
    ("owner", "step", "call", "count"),
    [
        (api, "outlying_plans", 0, 6),
        (api, "spread_out", 0, 6),
        (np, "einsum", 11, 12),
        (api, "write_alternatives", 0, 30),
        (api, "Alternatives", 0, 30),
    ],
)
@pytest.mark.filterwarnings("ignore:Interrupted while mixing")
def test_ctrl_c_in_a_last_step_keeps_the_plans(owner, step, call, count, monkeypatch, tmp_path):
    monkeypatch.setattr(api, "outlying_plans", lambda *_: [])
    stop_at_call(monkeypatch, owner, step, call)
    found = mc2jax.alternatives(SIMPLEX, count=30, output=tmp_path / "plans.npz")
    assert len(np.unique(found.x, axis=0)) == len(found) == count
    assert found.coverage == pytest.approx(1) and ("Interrupted" in found.message) == (count < 30)
    np.testing.assert_array_equal(np.load(tmp_path / "plans.npz")["draws"], found.x)


def test_mixing_ends_when_its_time_is_up(monkeypatch):
    monkeypatch.setattr(api, "_LAST_MIXING", 1e-9)
    stop_at_call(monkeypatch, exploring, "Extremes")
    with pytest.warns(ModelWarning):
        found = mc2jax.alternatives(SIMPLEX, count=30)
    assert "Interrupted while mixing: 6 of the 30" in found.message


def test_ctrl_c_after_the_optimum_keeps_it(monkeypatch):
    stop_at_call(monkeypatch, ends, "Extremes")
    with pytest.warns(ModelWarning):
        found = mc2jax.alternatives(Problem([1], lower=2, upper=9), margin=1)
    assert found.x.tolist() == [[2]] and not found.ranges.proved


def test_the_command_writes_plans(tmp_path, cli):
    model, output = tmp_path / "model.lp", tmp_path / "plans.npz"
    model.write_text("min\n c: 2 wind + 3 gas\nst\n d: wind + gas >= 10\nend\n")
    options = ["--level", "24", "--over", "g*", "--count", "5", "--output", str(output), "--json"]
    record = json.loads(cli("alternatives", model, *options)[1])
    assert (record["count"], record["coverage"]) == (5, {"gas": 1})
    with np.load(output) as saved:
        assert saved["names"].tolist() == ["wind", "gas"] and saved["format_version"] == 1
        assert (saved["draws"] @ [2, 3] <= 24 + 1e-9).all() and len(saved["draws"]) == 5


@pytest.mark.slow
def test_integers_stay_whole_and_only_one_pattern_is_mixed():
    plant = Problem(
        [3, 1, 2],
        [[0, 1, 1], [-8, 1, 0]],
        [6, -np.inf],
        [np.inf, 0],
        upper=[1, 9, 9],
        integrality=[1, 0, 0],
        names=["built", "made", "bought"],
    )
    found = mc2jax.alternatives(plant, margin=5, count=30)
    assert len(found) == 30 and set(found["built"]) == {0, 1}
    assert plant.max_violation(found.x) < 1e-9 and found.objective[0] == pytest.approx(9)
    assert found.objective.max() <= 14 + 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mc2jax.ModelWarning")
def test_random_programs_give_checked_plans_near_the_optimum():
    answers = [(problem, *oracle(problem)) for problem in map(random_lp, range(20))]
    solved = [(problem, best) for problem, status, best in answers if status == "optimal"][:4]
    assert len(solved) == 4
    for problem, best in solved:
        level = best + problem.sign
        found = mc2jax.alternatives(problem, level=level, cap=1e4, count=40)
        assert problem.max_violation(found.x) <= 1e-6 and found.coverage.min() > 0.999
        assert (problem.sign * (found.objective - level) <= 1e-6 * max(1, abs(level))).all()


def test_the_next_direction_points_at_the_widest_gap():
    hull = Hull(np.array([[0.0, 0], [1, 0], [0, 1]]))
    directions = hull.directions(np.random.default_rng(0))
    direction = next(directions)
    assert direction == pytest.approx([-(0.5**0.5)] * 2)
    assert not hull.add(np.array([1.0, 0]), direction)
    assert next(directions, None) is None


@pytest.mark.parametrize("seed", range(5))
def test_mixes_are_convex_and_stay_in_their_groups(seed):
    rng = np.random.default_rng(seed)
    values, groups = rng.uniform(size=(12, 1 + seed)), rng.integers(3, size=12)
    mixes = spread_out(values, groups, 25, seed)
    weights = np.array([np.bincount(which, shares, 12) for which, shares in mixes])
    assert (weights >= 0).all() and weights.sum(axis=1) == pytest.approx(np.ones(25))
    assert all(len(set(groups[row > 0])) == 1 for row in weights)
    assert np.ptp(weights @ values, axis=0) == pytest.approx(np.ptp(values, axis=0))
