import itertools
import json

import highspy
import numpy as np
import pytest
from scipy import stats

import mc2jax
from benchmarks.models import binary
from mc2jax import InputError, ModelWarning, Problem
from mc2jax.integer.presolve.rewriting import tightened
from tests.helpers import (
    assert_chain_mean,
    assert_chains_follow,
    assert_counts,
    load_highs,
    oracle,
)

RNG = np.random.default_rng(0)
WEIGHTS = RNG.integers(1, 30, (2, 12))
KNAPSACK = binary(RNG.integers(1, 40, 12), WEIGHTS, row_upper=WEIGHTS.sum(axis=1) // 2, sense="max")
COUPLING = np.triu(RNG.integers(-5, 6, (8, 8)), 1)
QUBO = binary(RNG.integers(-5, 6, 8), hessian=COUPLING + COUPLING.T)
# Three depots with fixed costs serve four customers; the last variable is a semi-continuous supply.
DEPOTS = Problem(
    [30, 22, 41, *RNG.integers(1, 9, 12), 0.5],
    np.block(
        [
            [np.zeros((4, 3)), np.tile(np.eye(4), 3), np.eye(4, 1)],
            [-12 * np.eye(3), np.kron(np.eye(3), np.ones(4)), np.zeros((3, 1))],
        ]
    ),
    [5, 4, 6, 3.5, *[-np.inf] * 3],
    [5, 4, 6, 3.5, 0, 0, 0],
    [0] * 15 + [2],
    [1] * 3 + [np.inf] * 12 + [4],
    integrality=[1] * 3 + [0] * 12 + [2],
)


def solutions(problem):
    ranges = (
        range(int(low), int(high) + 1)
        for low, high in zip(problem.lower, problem.upper, strict=True)
    )
    return np.array([x for x in itertools.product(*ranges) if problem.max_violation(x) < 1e-9])


def test_a_knapsack_with_its_pool_and_bound():
    result = mc2jax.solve(KNAPSACK)
    assert (result.status, result.objective) == oracle(KNAPSACK)
    assert result.bound == result.objective
    assert len(np.unique(result.pool.x, axis=0)) == len(result.pool.x) > 1
    assert (
        KNAPSACK.max_violation(result.pool.x) == 0 and (np.diff(result.pool.objective) <= 0).all()
    )
    np.testing.assert_array_equal(mc2jax.solve(KNAPSACK).pool.x, result.pool.x)


def test_switches_equalities_and_a_semi_continuous_variable():
    assert mc2jax.solve(DEPOTS).objective == pytest.approx(oracle(DEPOTS)[1])


def test_a_small_qubo_is_proved():
    result = mc2jax.solve(QUBO)
    assert (result.status, result.objective) == ("optimal", QUBO.objective(solutions(QUBO)).min())


def test_statuses_need_proofs():
    assert mc2jax.linprog([-1, -1], [[2, 2]], [7], integrality=1).status == "optimal"
    assert "multiple of 2" in mc2jax.linprog([1, 1], A_eq=[[2, 4]], b_eq=[7], integrality=1).message
    assert mc2jax.linprog([1], [[1]], [-1], integrality=1).status == "infeasible"
    assert mc2jax.linprog([-1, 0], [[1, -1]], [0.5], integrality=1).status == "unbounded"
    assert mc2jax.linprog([1, 1], A_eq=[[3, 5]], b_eq=[7], integrality=1).status == "infeasible"


@pytest.mark.parametrize("seed", range(30))
def test_tightening_keeps_exactly_the_solutions(seed):
    rng = np.random.default_rng(seed)
    limits = np.where(rng.random((2, 3)) < 0.5, rng.integers(0, 12, (2, 3)), np.inf)
    problem = Problem(
        np.zeros(5),
        rng.integers(-9, 10, (3, 5)),
        -limits[0],
        limits[1],
        upper=[1, 1, 1, 2, 3],
        integrality=1,
    )
    np.testing.assert_array_equal(solutions(tightened(problem)), solutions(problem))


@pytest.mark.slow
def test_highs_and_mc2jax_start_from_each_other(cli, tmp_path):
    model, ours, theirs = (str(tmp_path / name) for name in ("model.mps", "ours.sol", "theirs.sol"))
    highs = load_highs(KNAPSACK)
    highs.writeModel(model)
    best = json.loads(cli("solve", model, "--json", "--output", ours)[1])
    assert highs.readSolution(ours, 0) == highspy.HighsStatus.kOk
    assert list(highs.getSolution().col_value) == list(best["x"].values())
    highs.run()
    highs.writeSolution(theirs, 0)
    assert (
        mc2jax.solve(KNAPSACK, start=mc2jax.read_solution(theirs)).history.objective[0]
        == best["objective"]
    )
    assert cli("solve", model, "--start", theirs)[0] == 0
    with pytest.warns(ModelWarning, match="start breaks"):
        mc2jax.solve(KNAPSACK, start=np.ones(12))
    with pytest.raises(InputError, match="'typo'"):
        mc2jax.solve(KNAPSACK, start={"typo": 1})


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (binary([0, 0], [[1, 1]], 1, 1), {}),
        (Problem([1, -1, 2, 0], [[3, 5, 7, 2]], 17, 17, upper=4, integrality=1), {"kappa": 0.3}),
        (KNAPSACK, {"within": 0.05}),
        (QUBO, {"margin": 6}),
    ],
    ids=["choose one", "lattice equality", "near-optimal knapsack", "near-optimal qubo"],
)
@pytest.mark.filterwarnings("ignore:measuring from")
def test_draws_match_enumeration(problem, law):
    points = solutions(problem)
    energy = problem.sign * problem.objective(points)
    if "within" in law or "margin" in law:
        near = energy <= energy.min() + law.get("margin", 0) + law.get("within", 0) * abs(
            energy.min()
        )
        points, energy = points[near], energy[near]
    draws = mc2jax.sample(problem, **law).draws[:, ::25].reshape(-1, 1, points.shape[1])
    counts = (draws == points).all(axis=2).sum(axis=0)
    assert counts.sum() == len(draws) and len(points) > 1
    assert_counts(counts, np.exp(-law.get("kappa", 0) * energy))


@pytest.mark.slow
def test_a_mixed_set_with_an_equality_weighs_each_slice_by_its_length(tmp_path):
    problem = Problem(
        [0, 0, 0], [[1, 1, -1]], 1, 1, upper=[np.inf, np.inf, 2], integrality=[0, 0, 1]
    )
    samples = mc2jax.sample(problem, output=tmp_path / "draws.npz")
    assert_counts(np.bincount(samples["x2"][:, ::25].astype(int).ravel()), [1, 2, 3])
    assert_chains_follow(samples["x0"] / (1 + samples["x2"]), stats.uniform.cdf)
    assert_chain_mean(samples["x2"], 4 / 3)
    with pytest.raises(InputError, match="improper"):
        mc2jax.sample(problem.replace(upper=np.inf))
