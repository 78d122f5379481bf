"""Alternatives on models with integers, against enumeration."""

import itertools
import json

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import distance

import mc2jax
from benchmarks.models import binary
from mc2jax import InputError, ModelWarning, Problem, plots
from mc2jax.near_optimal import integer_search, walk
from mc2jax.near_optimal.distances import far_apart
from mc2jax.near_optimal.exclusion import excluding
from mc2jax.near_optimal.optimum import Optimum
from mc2jax.near_optimal.plans import Plans
from mc2jax.partner.highs import solve_by_highs
from mc2jax.results.result import Result, Status
from mc2jax.sampling.targets import Target

# Choose 6 of 12 sites. The first is free and the last is dear, so neither decision changes.
SITES = binary([-50, *np.linspace(10, 11, 10), 90], np.ones((1, 12)), 6, 6)
TRUCKS = Problem([3, 5], [[2, 3]], row_lower=13, integrality=1, names=["vans", "trucks"])


@pytest.fixture(autouse=True)
def without_the_tree(monkeypatch, request):
    """The walk alone, from HiGHS's optimum. Slow tests take the route that a user would."""
    if request.node.get_closest_marker("slow"):
        return

    def by_highs(problem, target, *_):
        x = solve_by_highs(problem).x
        result = Result(Status.OPTIMAL, x=x, objective=problem.objective(x))
        yield Optimum(problem, target, result.replace(found_by="HiGHS", proved_by="HiGHS"))

    monkeypatch.setattr(integer_search, "_FEW_INTEGERS", 0)
    monkeypatch.setattr(integer_search, "search_optimum", by_highs)


def sites(**settings):
    return mc2jax.alternatives(SITES, margin=5, over="integers", count=4, **settings)


def test_plans_are_checked_far_apart_and_begin_with_the_optimum(tmp_path):
    found = sites(output=tmp_path / "plans.npz")
    assert SITES.max_violation(found.x) == 0 and found.objective.max() <= found.ranges.level
    assert found.x[0].tolist() == [1] * 6 + [0] * 6
    # No four plans do better than to split two against two on each of ten sites.
    assert found.mean_distance == pytest.approx(10 * 4 / 6)
    np.testing.assert_array_equal(found.distances, distance.cdist(found.x, found.x, "cityblock"))
    assert found.unchanged == {"x0": 1, "x11": 0} and found.ranges.proved and not found.complete
    assert "2 of 12 decisions, of which 2 are proved" in repr(found) and "x0 = 1" in repr(found)
    assert plots.differences(found).axes[1].get_xlabel() == "the 10 of 12 that change"
    with np.load(tmp_path / "plans.npz") as saved:
        assert saved["unchanged"].sum() == 2 and saved["distances"].shape == (4, 4)
    np.testing.assert_array_equal(sites().x, found.x)


def test_general_integers_without_bounds_are_proved_to_have_few_plans():
    with pytest.warns(ModelWarning, match="Only 4 of the 10 plans asked for exist.*HiGHS"):
        found = mc2jax.alternatives(TRUCKS, margin=2, over="integers", count=10)
    grid = np.array(list(itertools.product(range(9), repeat=2)))
    wanted = grid[(grid @ [2, 3] >= 13) & (grid @ [3, 5] <= 22)]
    assert found.complete and sorted(found.x.tolist()) == wanted.tolist()


def test_plans_that_were_only_found_are_not_called_all(monkeypatch):
    monkeypatch.setattr(walk, "excluding", lambda *_: None)
    with pytest.warns(ModelWarning, match="of the 10 plans asked for were found"):
        assert not mc2jax.alternatives(TRUCKS, margin=2, over="integers", count=10).complete


def test_a_better_point_moves_the_level(monkeypatch):
    def poor(problem, target, *_):
        x = np.roll([1.0] * 6 + [0] * 6, 5)
        yield Optimum(problem, target, Result(Status.FEASIBLE, x=x, objective=problem.objective(x)))

    monkeypatch.setattr(integer_search, "search_optimum", poor)
    monkeypatch.setattr(walk.Walk, "improve", lambda *_: iter(()))
    with pytest.warns(ModelWarning, match="not proved optimal"):
        found = mc2jax.alternatives(SITES, margin=1, over="integers", count=4)
    assert found.objective[0] == found.objective.min() < 60 and len(found) == 4
    assert found.objective.max() <= found.ranges.level == pytest.approx(found.objective[0] + 1)
    assert "in a neighbourhood" in found.ranges.level_source


def test_a_moved_level_drops_its_points_and_narrows_the_ends():
    plans = Plans(TRUCKS, Target(margin=2), sparse.eye_array(2, format="csr"), np.array([0.0, 5]))
    assert plans.offer(np.array([9.0, 0])) and not plans.offer(np.array([10.0, 0]))
    assert plans.offer(np.array([5.0, 1])) and plans.known.ends.level == 22
    assert plans.known.ends.least.tolist() == [5, 1, -5, -1] and len(plans.known.points) == 1


def test_ctrl_c_keeps_the_plans_so_far(monkeypatch, tmp_path):
    take, calls = walk.Walk._take, itertools.count()

    def stopping(*arguments):
        if next(calls) == 12:
            raise KeyboardInterrupt
        return take(*arguments)

    monkeypatch.setattr(walk.Walk, "_take", stopping)
    with pytest.warns(ModelWarning, match="Interrupted"):
        found = sites(output=tmp_path / "plans.npz")
    assert len(found) == 4 and SITES.max_violation(found.x) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "plans.npz")["draws"], found.x)


def test_few_named_quantities_are_spanned_and_many_are_kept_apart():
    over = {"west": ["x1", "x2", "x3"], "cost": SITES.cost}
    found = mc2jax.alternatives(SITES, margin=5, over=over, count=8)
    assert found.ranges["west"] == (0, 3) and found.coverage == pytest.approx(1)
    found = mc2jax.alternatives(SITES, margin=5, over="x*", count=2)
    assert found.distances[0, 1] == 10 and not found.over_integers


def test_the_word_integers_yields_to_a_variable_and_needs_integers():
    named = TRUCKS.replace(names=["integers", "trucks"])
    assert mc2jax.alternatives(named, 0.1, over="integers", count=2).ranges.names == ("integers",)
    with pytest.raises(InputError, match="needs a model with integers"):
        mc2jax.alternatives(Problem([1], upper=1), over="integers")
    with pytest.raises(InputError, match="range is infinite"):
        mc2jax.alternatives(TRUCKS, over="integers")


def test_the_command_reports_distances(tmp_path, cli):
    model, plot = tmp_path / "model.lp", tmp_path / "plans.png"
    model.write_text("min\n c: a + b + 9 c\nst\n d: a + b + c >= 1\nbinary\n a b c\nend\n")
    options = "--margin", "0.5", "--over", "integers", "--count", "2", "--plot", plot, "--json"
    record = json.loads(cli("alternatives", model, *options)[1])
    assert record["distances"] == [[0, 2], [2, 0]] and record["unchanged"] == {"c": 0}
    assert record["mean_distance"] == 2 and plot.stat().st_size


@pytest.mark.parametrize("seed", range(4))
def test_exclusion_removes_just_the_given_plans(seed):
    rng, box = np.random.default_rng(seed), Problem([1, 1], lower=[-1, 0], upper=2, integrality=1)
    grid = rng.permutation(list(itertools.product(range(-1, 3), range(3)))).astype(float)
    weights = sparse.eye_array(2, format="csr")
    assert solve_by_highs(excluding(box, weights, grid[1:])).x[:2].tolist() == grid[0].tolist()
    assert solve_by_highs(excluding(box, weights, grid)).status == Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(3))
def test_no_exchange_betters_the_choice(seed):
    values = np.random.default_rng(seed).integers(2, size=(30, 40)).astype(float)
    chosen = far_apart(np.vstack([values, values]), 4, keeps_first=True)

    def score(rows):
        return np.sqrt(distance.pdist(values[np.array(rows) % 30], "cityblock")).sum()

    assert chosen.labels[0] == 0 and chosen.score == pytest.approx(score(chosen.labels))
    others = itertools.product(itertools.combinations(chosen.labels[1:], 2), range(30))
    assert max(score([0, *kept, new]) for kept, new in others) <= chosen.score + 1e-9


@pytest.mark.slow
def test_a_small_model_is_listed_by_the_tree():
    with pytest.warns(ModelWarning, match="Only 4 of the 10 plans asked for exist.*tree"):
        found = mc2jax.alternatives(TRUCKS, margin=2, count=10)
    assert found.complete and found.ranges.proved and "which our tree listed" in repr(found)


@pytest.mark.slow
def test_a_quadratic_objective_with_integers_is_listed():
    bowl = Problem([0, 0], lower=-3, upper=3, hessian=2 * np.eye(2), integrality=1)
    found = mc2jax.alternatives(bowl, margin=2, over="integers", count=5)
    assert found.x[0].tolist() == [0, 0] and (np.abs(found.x[1:]) == 1).all()
    assert mc2jax.alternatives(bowl, count=4).coverage == pytest.approx(1)


@pytest.mark.slow
def test_a_given_level_needs_no_optimum():
    endless = Problem([-1, 0], upper=[np.inf, 3], integrality=1)
    found = mc2jax.alternatives(endless, level=-2, over="x1", count=4)
    assert sorted(found["x1"]) == [0, 1, 2, 3] and found.objective.max() <= found.ranges.level == -2
