import itertools

import jax
import numpy as np
import pytest
from scipy import sparse, stats

from mc2jax import InputError, Problem, random
from mc2jax.drivers import run_chains
from mc2jax.kernels import exponential_slice, mixed_gibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.softening import SofteningLadder
from tests.helpers import (
    assert_counts,
    assert_follows,
    assert_mean,
    quick_jit,
)

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def ends(kernel, start, kappa):
    run = quick_jit(lambda kernel, starts: run_chains(KEY, kernel, starts, kappa, 1, thinning=40))
    return np.asarray(run(kernel, np.tile(start, (6000, 1))).position)[:, 0]


def test_truncated_geometric():
    draw = quick_jit(lambda *parameters: random.truncated_geometric(KEY, *parameters, 10_000))
    draws = np.asarray(draw(-0.4, -2.5, 3.0), int)
    assert_counts(np.bincount(draws + 2), np.exp(0.4 * np.arange(6)))
    assert_follows(draw(1e-9, 0.0, np.inf), stats.expon(scale=1e9).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda kernel: kernel, exponential_slice], ids=["gibbs", "slice"])
def test_binaries_and_integers_with_soft_and_hard_rows_and_a_quadratic(wrap):
    hessian = np.array([[0, 1, -0.5], [1, -0.4, 0.3], [-0.5, 0.3, 0.6]])
    rows = np.array([[2, 1, -1.5], [1, 1, 1]])
    problem = Problem(
        [0.5, -0.3, 0.2],
        rows,
        [0.2, -np.inf],
        [1.1, 4],
        [0, 0, -1],
        [1, 3, 2],
        hessian=hessian,
        integrality=1,
    )
    points = np.array(
        [p for p in itertools.product(range(2), range(4), range(-1, 3)) if sum(p) <= 4]
    )
    row = points @ rows[0]
    energy = problem.objective(points) + 0.7 * np.maximum(np.maximum(0.2 - row, row - 1.1), 0)
    draws = ends(wrap(mixed_gibbs(problem, [0.7, np.inf])), [0, 0, 0], 0.6)
    counts = (draws[:, None] == points).all(axis=2).sum(axis=0)
    assert counts.sum() == len(draws)
    assert_counts(counts, np.exp(-0.6 * energy))


def test_a_convex_quadratic_is_uniform_at_kappa_zero():
    kernel = mixed_gibbs(Problem([0], upper=5, integrality=1, hessian=[[1]]))
    assert_counts(np.bincount(ends(kernel, [2], 0.0)[:, 0].astype(int), minlength=6), np.ones(6))


def test_a_level_set_refuses_a_start_above_it():
    kernel = LevelSet(mixed_gibbs(Problem([1], upper=5, integrality=1)), 2.5)
    assert kernel.init([2.0]).energy == 2
    with pytest.raises(InputError, match="outside"):
        kernel.init([3.0])


def test_a_softening_ladder_keeps_its_last_rung_under_a_ceiling():
    inner = mixed_gibbs(
        Problem([1, 2, 3], [[1, 1, 1]], 1, 1, upper=1, integrality=1), 1.0, num_pairs=0
    )
    ladder = SofteningLadder(inner, np.ones(2), np.array([0.5, np.inf]), None)
    draws = ends(LevelSet(ladder, 2.5), [1, 0, 0] * 2, 0.3)[:, 3:]
    assert (draws.sum(axis=1) == 1).all() and not draws[:, 2].any()
    assert_counts(draws[:, :2].sum(axis=0), np.exp([-0.3, -0.6]))


def test_a_wide_range_is_not_enumerated():
    problem = Problem([0], [[1]], 5e11, 5e11, upper=1e12, integrality=1)
    assert_follows(ends(mixed_gibbs(problem, 1e-9), [0], 1.0), stats.laplace(5e11, 1e9).cdf)


def test_a_semi_continuous_variable_has_an_atom_at_zero():
    draws = ends(
        mixed_gibbs(Problem([1], [[1]], row_upper=2, lower=1, upper=3, integrality=2), 1.0),
        [0],
        1.0,
    )
    masses = [1, np.exp(-1) - np.exp(-2), (np.exp(-2) - np.exp(-4)) / 2]
    assert_counts(np.histogram(draws, [0, 1e-300, 2, 3])[0], masses)
    assert_mean(draws[(draws > 0) & (draws < 2)], 2 - 1 / (np.e - 1))


def test_a_dense_row_and_column_do_not_blow_up_the_padding():
    matrix = sparse.eye_array(3000, format="lil")
    matrix[0, :], matrix[:, 0] = 1, 1
    kernel = mixed_gibbs(
        Problem(np.ones(3000), matrix, row_upper=9, upper=1, integrality=1), num_pairs=0
    )
    assert sum(group.rates.size for group in kernel.groups) < 4 * matrix.nnz
