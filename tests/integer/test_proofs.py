"""What `solve` claims about integer models, against enumeration and HiGHS."""

import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import mc2jax
from mc2jax import InputError, ModelWarning, Problem
from mc2jax.integer.search import portfolio
from mc2jax.integer.solving import solve_integer
from mc2jax.runtime.context import start_run
from tests.helpers import FARMER, load_highs, oracle
from tests.integer_models import KINDS, enumerated, fixed_charge, random_mip

ASSIGNMENT = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])


def knapsack(size, rows):
    rng = np.random.default_rng(size)
    weights = rng.integers(100, 1000, (rows, size))
    values = weights.mean(axis=0).round() + rng.integers(0, 100, size)
    limits = weights.sum(axis=1) // 2
    return Problem(values, weights, row_upper=limits, upper=1, integrality=1, sense="max")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(6, 10), pytest.param(range(10, 30), marks=pytest.mark.slow)]
)
def test_random_models_are_proved_as_enumeration_says(kind, seeds):
    for seed in seeds:
        problem, twin = random_mip(seed, kind)
        energies = sorted(problem.sign * value for value in enumerated(twin).values())
        result = mc2jax.solve(problem)
        assert result.status == ("optimal" if energies else "infeasible")
        if energies:
            assert problem.sign * result.objective == pytest.approx(energies[0], abs=1e-5)
            assert np.nanmax(problem.sign * result.history.bound) <= energies[0] + 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_fixed_charge_models_are_proved_with_cuts(seed):
    problem = fixed_charge(seed)
    result = mc2jax.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(oracle(problem)[1]))


def test_tied_optima_and_the_next_best_reach_the_pool():
    tied = mc2jax.solve(Problem(np.ones(16), ASSIGNMENT, 1, 1, upper=1, integrality=1))
    assert tied.pool.objective.tolist() == [4] * 20 and len(np.unique(tied.pool.x, axis=0)) == 20
    cost = np.random.default_rng(1).integers(1, 20, 16)
    problem = Problem(cost, ASSIGNMENT, 1, 1, upper=1, integrality=1)
    values = sorted(problem.objective(x) for x in mc2jax.solve(problem).pool.x)
    every = sorted(cost.reshape(4, 4)[range(4), p].sum() for p in itertools.permutations(range(4)))
    assert values == every[:20]


def test_a_gap_stops_the_search_early_and_claims_no_more(cli, tmp_path):
    problem = knapsack(36, 4)
    result = mc2jax.solve(problem, gap=0.05)
    assert result.status == "feasible" and 0 < result.gap <= 0.05 and "0.05" in result.message
    assert result.objective <= oracle(problem)[1] <= result.bound
    load_highs(problem).writeModel(str(tmp_path / "model.mps"))
    shown = json.loads(cli("solve", tmp_path / "model.mps", "--gap", 0.05, "--json")[1])
    assert shown["objective"] == result.objective
    with pytest.raises(InputError, match="gap"):
        mc2jax.solve(problem, gap=-0.1)
    with pytest.warns(ModelWarning, match="gap"):
        mc2jax.solve(FARMER, gap=0.1)


def test_an_infeasible_relaxation_names_its_rows():
    rows = [[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]]
    problem = Problem(np.ones(3), rows, [2, 2, 2, 0], [9, 9, 9, 2], integrality=1)
    result = mc2jax.solve(problem)
    assert result.status == "infeasible" and "r3" in result.message and result.ray is not None


def test_endless_integers_are_not_called_infeasible_by_a_box(x64):
    # The row is 3(x - y) + z + w / 10⁹ = 2, so it has solutions only where w is 1.2·10⁹ or more.
    rows, upper = [[3, -3, 1, 1e-9]], [np.inf, np.inf, 0.8, np.inf]
    problem = Problem([0, 0, 0, 1], rows, 2, 2, [0, 0, 0.2, 0], upper, integrality=[1, 1, 0, 1])
    results = itertools.islice(solve_integer(problem, start_run()), 6)
    found = next(result for result in results if result.status != "no_solution")
    assert found.success and found.objective >= 1.199e9
    far = Problem([1, 0], [[1, -1e9]], 0.5, 1.5, lower=[0, 7], integrality=1)
    assert mc2jax.solve(far).objective == 7e9 + 1


@pytest.mark.slow
def test_all_three_searches_together_are_fixed_by_a_seed(monkeypatch):
    monkeypatch.setattr(portfolio, "_HEAD_START", 0)
    problem = knapsack(36, 4)
    first, again = mc2jax.solve(problem), mc2jax.solve(problem)
    assert (first.status, first.objective) == ("optimal", pytest.approx(oracle(problem)[1]))
    np.testing.assert_array_equal(first.pool.x, again.pool.x)
    np.testing.assert_array_equal(first.history.bound, again.history.bound)
    bounds = first.history.bound[~np.isnan(first.history.bound)]
    assert (np.diff(bounds) <= 0).all()


@pytest.mark.slow
def test_on_three_cores_the_tree_spans_two_while_another_search_runs():
    script = """
import mc2jax
from mc2jax.integer.search import portfolio
from tests.integer.test_proofs import knapsack
portfolio._HEAD_START, turns, spans = 0, portfolio.side_by_side, set()
portfolio.side_by_side = lambda run, tasks: spans.add(len(run.devices)) or turns(run, tasks)
search = portfolio.TreeSearch
portfolio.TreeSearch = lambda tree: print(len(tree.run.devices)) or search(tree)
result = mc2jax.solve(knapsack(36, 4))
print(*spans, result.status, result.objective)
"""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    *shown, objective = output.split()
    assert shown == ["2", "1", "optimal"]
    assert float(objective) == pytest.approx(oracle(knapsack(36, 4))[1])
