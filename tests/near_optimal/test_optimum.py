"""The optimum behind `within` and `margin`: who finds it, the start, and the share of time."""

import json
import pickle

import numpy as np
import pytest
from scipy import sparse

import mc2jax
from mc2jax import InputError, ModelWarning, Problem, Result, Status
from mc2jax.near_optimal import ends
from mc2jax.near_optimal.extremes import Extremes
from mc2jax.near_optimal.optimum import find_optimum
from mc2jax.partner import solving
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.runtime.context import start_run
from mc2jax.sampling.room import require_room_for_chains
from mc2jax.sampling.targets import Target

SUPPLY = Problem([2, 3], [[1, 1]], row_lower=10, names=["wind", "gas"])
KNAPSACK = Problem([6, 4, 3], [[5, 3, 2]], row_upper=5, upper=1, integrality=1, sense="max")
CHECKED = "20, found by HiGHS; proved optimal by HiGHS, and mc2jax checked that"


def packing(seed):
    rng = np.random.default_rng(seed)
    return Problem(rng.random(30), rng.random((20, 30)), row_upper=1, sense="max")


def storage(hours, **changes):
    """A stock that is bought or drawn on in each hour."""
    change = sparse.eye_array(hours) - sparse.eye_array(hours, k=-1)
    matrix = sparse.hstack([change, -sparse.eye_array(hours)])
    return Problem(np.ones(2 * hours), matrix, -1, -1).replace(**changes)


def test_results_say_who_found_and_proved_the_optimum():
    found = mc2jax.ranges(SUPPLY, within=0.1)
    assert found.level_source == CHECKED and CHECKED in repr(found)
    assert mc2jax.sample(SUPPLY, within=0.1).level_source == CHECKED
    assert mc2jax.ranges(SUPPLY, level=22).level_source == ""
    counted = pickle.loads(pickle.dumps(mc2jax.count(KNAPSACK, margin=1)))
    assert tuple(counted) == (np.log(2), 0) and "HiGHS" in counted.level_source
    assert "cannot check" in mc2jax.solutions(KNAPSACK, margin=1).level_source


def test_a_start_that_is_optimal_is_kept_and_named():
    target = Target(margin=1).starting_at(KNAPSACK, {"x1": 1, "x2": 1})
    optimum = find_optimum(KNAPSACK, target, start_run())
    assert optimum.level == 6 and optimum.source.startswith("7, given as the start; proved")
    assert optimum.solutions[0].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    "name", ["sample", "ranges", "alternatives", "solutions", "count", "prepare"]
)
def test_every_call_checks_its_start(name):
    with pytest.raises(InputError, match="'coal'"):
        getattr(mc2jax, name)(KNAPSACK, within=0.1, start={"coal": 1})


def test_an_infeasible_start_is_set_aside():
    with pytest.warns(ModelWarning, match="start breaks"):
        assert mc2jax.ranges(SUPPLY, within=0.1, start=[1, 1]).level == pytest.approx(22)


def test_a_command_reads_a_start(cli, tmp_path):
    model, start = tmp_path / "plan.lp", tmp_path / "plan.sol"
    model.write_text("max\n 2 a + b\nst\n a + b <= 1\nbinary\n a b\nend\n")
    assert cli("solve", model, "--partner", "highs", "--output", start)[0] == 0
    code, out, _ = cli("ranges", model, "--margin", 1, "--start", start, "--json")
    assert code == 0 and "given as the start" in json.loads(out)["level_source"]


def test_the_share_of_time_binds_only_once_there_is_a_point(monkeypatch):
    left = []

    def search(problem, run, **_):
        yield Result(Status.NO_SOLUTION)
        left.append(run.budget.remaining)
        x = np.array([1.0, 0, 0])
        yield Result(Status.FEASIBLE, "", x, 6.0, 8.0, found_by="mc2jax", bound_by="HiGHS")
        left.append(run.budget.remaining)

    monkeypatch.setattr(solving, "solve_with_highs", search)
    optimum = find_optimum(KNAPSACK, Target(margin=1), start_run(time_limit=1e6), share=0.25)
    assert left == pytest.approx([1e6, 2.5e5], rel=0.01)
    assert optimum.source == "6, found by mc2jax; not proved optimal, and HiGHS's bound is 8"
    assert optimum.level == 5 and "not proved" in optimum.doubts[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_ends_begin_at_the_optimum_without_a_pivot(seed):
    problem = packing(seed)
    optimum = find_optimum(problem, Target(within=0.05), start_run())
    extremes = Extremes(at_least_as_good(problem, optimum.level), optimum.x)
    np.testing.assert_allclose(extremes.low_point(np.zeros(30)), optimum.x, atol=1e-9)
    assert extremes.work == extremes.pivot_work


def test_ends_on_several_cores_are_those_on_one(monkeypatch):
    alone = mc2jax.ranges(packing(0), within=0.05)
    monkeypatch.setattr(ends, "_LEAST_WORK", 1)
    monkeypatch.setattr(ends, "usable_cores", lambda: 3)
    shared, again = (mc2jax.ranges(packing(0), within=0.05) for _ in range(2))
    assert shared.proved and shared.upper.tolist() == again.upper.tolist()
    np.testing.assert_allclose([shared.lower, shared.upper], [alone.lower, alone.upper], atol=1e-8)


@pytest.mark.parametrize("call", [mc2jax.sample, mc2jax.prepare])
def test_a_long_storage_model_is_refused_before_its_optimum_is_sought(call, monkeypatch):
    monkeypatch.setattr(solving, "solve_with_highs", None)
    with pytest.raises(InputError, match=r"too large.*`ranges` and `alternatives`"):
        call(storage(20_000), within=0.01)


def test_a_large_model_of_separate_parts_is_not_refused():
    pairs = sparse.hstack([sparse.eye_array(20_000)] * 2)
    assert require_room_for_chains(storage(20_000, matrix=pairs)) is None
    assert require_room_for_chains(storage(20_000, upper=3)) is None
