"""The branching tree against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from mc2jax import InputError, Problem
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.passes import BranchingTree, Leaves, Pass
from mc2jax.near_optimal.level import Level
from mc2jax.runtime.context import start_run
from tests.helpers import assert_mean
from tests.integer_models import KINDS, enumerated, pattern_of, random_mip

pytestmark = pytest.mark.usefixtures("x64")

WEIGHTS, VALUES = np.random.default_rng(0).integers(1, 30, (2, 12))
KNAPSACK = Problem(VALUES, [WEIGHTS], row_upper=70, upper=1, integrality=1, sense="max")
SUBSETS = np.array(list(itertools.product([0, 1], repeat=12)))
PACKED_VALUES = SUBSETS[SUBSETS @ WEIGHTS <= 70] @ VALUES


def finished(tree, size=10_000, score=scores.for_counting, seed=0):
    tree_pass = Pass(tree, size, score, seed)
    return Leaves.joined([Leaves.empty(tree.problem.num_variables), *tree_pass.run()]), tree_pass


def assert_lists(problem, expected, level=None):
    cutoff = np.inf if level is None else Level.at(problem, level).cutoff
    leaves, tree_pass = finished(BranchingTree(problem, start_run(), cutoff))
    found = {pattern_of(problem, x): value for x, value in zip(*leaves[:2], strict=True)}
    assert tree_pass.is_complete and len(found) == len(leaves.x) and not leaves.log_weight.any()
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pass_that_drops_nothing_lists_every_solution(kind):
    for seed in range(6):
        problem, twin = random_mip(seed, kind)
        best = enumerated(twin)
        assert_lists(problem, best)
        if best:
            # The level is one solution's own objective, and that solution counts.
            level = sorted(best.values())[len(best) // 2]
            within = {key: v for key, v in best.items() if problem.sign * (v - level) < 1e-9}
            assert_lists(problem, within, level)


@pytest.mark.parametrize("is_convex", [True, False])
@pytest.mark.slow
def test_quadratic_objectives_are_listed_within_a_level(is_convex):
    for seed in range(6):
        problem, _ = random_mip(seed, "pure")
        root = np.random.default_rng(seed).integers(-3, 4, (problem.num_variables,) * 2)
        hessian = problem.sign * root @ root.T if is_convex else root + root.T
        problem = problem.replace(hessian=hessian)
        best = enumerated(problem)
        level = np.median([*best.values(), 0]) + 0.01
        within = {key: v for key, v in best.items() if problem.sign * (v - level) < 0}
        assert_lists(problem, within, level)


def test_few_particles_estimate_counts_and_boltzmann_sums_without_bias():
    tree = BranchingTree(KNAPSACK, start_run())
    for kappa, score in ((0, scores.for_counting), (0.1, scores.for_boltzmann(0.1))):
        passes = [finished(tree, 8, score, seed) for seed in range(60)]
        sums = [np.exp(leaves.log_weight + kappa * leaves.objective).sum() for leaves, _ in passes]
        assert_mean(sums, np.exp(kappa * PACKED_VALUES).sum())
        assert not any(tree_pass.is_complete for _, tree_pass in passes)


def test_the_frontier_bounds_what_a_pass_has_not_given():
    for seed in range(5):
        tree_pass = Pass(BranchingTree(KNAPSACK, start_run()), 2, scores.for_counting, seed)
        left, bounds = sorted(PACKED_VALUES), []
        for leaves in tree_pass.run(chunk=1):
            for value in leaves.objective:
                left.remove(value)
            bounds.append(tree_pass.bound)
            assert -np.inf < bounds[-1] <= -left[-1]
        assert bounds == sorted(bounds)


def test_a_seed_fixes_a_pass():
    first, again, other = (
        finished(BranchingTree(KNAPSACK, start_run()), 8, seed=s)[0] for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)


@pytest.mark.parametrize("least", [2e6, 3e10])
def test_a_semi_continuous_variable_has_no_hidden_limit(least):
    problem = Problem([1], lower=least, integrality=2)
    assert_lists(problem, {(0,): 0, (1,): least})
    assert_lists(problem.with_rows([[1]], 5, np.inf), {(1,): least})


def test_integers_far_beyond_the_pivots_own_box_are_found():
    # Propagation cannot bound these, and the solutions lie at 1e9.
    rows = [[1, 1], [1, -1]]
    problem = Problem([1, 0], rows, [2e9, 0], [2e9 + 1, 1], -np.inf, integrality=1)
    assert_lists(problem, {(1e9, 1e9): 1e9, (1e9 + 1, 1e9): 1e9 + 1})


def test_endless_solutions_are_never_called_complete():
    tree = BranchingTree(Problem([0], lower=2, integrality=3), start_run())
    tree_pass = Pass(tree, 4, scores.for_counting)
    found = Leaves.joined(list(itertools.islice(tree_pass.run(), 20)))
    assert len(np.unique(found.x)) == len(found.x) > 2 and not tree_pass.is_complete


def test_a_model_too_large_for_a_tableau_is_refused():
    with pytest.raises(InputError, match="too large for the tree"):
        BranchingTree(
            Problem(np.ones(5000), sparse.eye_array(5000), 0, 1, integrality=1), start_run()
        )
