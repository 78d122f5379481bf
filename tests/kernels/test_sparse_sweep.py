"""The sweep in lanes against exact laws, and its check of draws against the host's."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import sparse, stats

from mc2jax import Problem
from mc2jax.checks.models import constraints_of
from mc2jax.drivers.card_draws import card_tables
from mc2jax.drivers.sparse_draws import Readout
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.sparse_sweep import sparse_sweep
from mc2jax.kernels.sweep_batch import Chains, Groups, Stretch
from mc2jax.presolve.sparse_sweeps import sparse_sweep_work
from mc2jax.runtime.context import start_run
from mc2jax.runtime.policy import SparseSweepCosts
from mc2jax.runtime.sparse_chains import SparseChains
from mc2jax.sampling.encoding import decode, encode, require_sound
from mc2jax.sampling.frozen import FrozenSampler
from tests.helpers import assert_chains_follow
from tests.kernels.cards import QUICK_FORMS, card_sweep

SKEW = np.array([[1, 0.3, 0], [-0.5, 1, 0.2], [0.1, 0, -2]])
SIMPLEX = np.ones((1, 3)), np.array([0, 0, 0, -np.inf]), np.array([np.inf] * 3 + [1])


def sampler_of(sweep, start, chains=64, kappa=1.0):
    positions = np.tile(np.asarray(start, sweep.spread.dtype), (chains, 1))
    return FrozenSampler(sweep, kappa, positions, Lift.identity(len(start)), 1.0)


def by_the_cpu(sweep, start, kappa=1.0):
    return sampler_of(sweep, start, kappa=kappa).draws(start_run(), 0, 5, 350)[:, 50:]


def by_a_card(form, sweep, start, kappa=1.0):
    """The same draws, by one of a card's sweeps. Pallas interprets the fused ones."""
    words = np.column_stack([np.tile(start_run().key(), (64, 1)), np.arange(64, dtype=np.uint32)])
    dtype = sweep.spread.dtype
    chains = Chains(words, np.tile(start, (64, 1)).astype(dtype), np.full((64, 1), kappa, dtype))
    groups = Groups(card_tables(sweep), Stretch(350, np.uint32(5), np.uint32(0)), sweep.outline())
    with jax.enable_x64(True):
        drawn = card_sweep(form)(*jax.tree.map(lambda array: array[None], (groups, chains)))
    return np.asarray(drawn, float)[0, :, 50:]


@pytest.fixture(
    params=["cpu", *(pytest.param(form, marks=pytest.mark.slow) for form in QUICK_FORMS)]
)
def draws_of(request):
    return by_the_cpu if request.param == "cpu" else partial(by_a_card, request.param)


@pytest.mark.parametrize("spread", [None, 0.5])
@pytest.mark.parametrize("directions", [None, SKEW])
def test_uniform_on_a_simplex(spread, directions, draws_of):
    x = draws_of(sparse_sweep(*SIMPLEX, directions=directions, overrelaxation=spread), [0.2] * 3)
    assert_chains_follow(x, stats.beta(1, 3).cdf)
    assert_chains_follow(x.sum(axis=2), stats.beta(3, 1).cdf)


@pytest.mark.parametrize("spread", [None, 0.5])
@pytest.mark.parametrize("directions", [None, SKEW])
def test_linear_law_in_a_slanted_box(spread, directions, dtype, draws_of):
    """The rows are independent truncated exponentials, of which one has no upper limit."""
    widths, rates = np.array([1, 2, np.inf]), np.array([30, -0.7, 2])
    limits = np.append([-np.inf] * 3, np.zeros(3)), np.append([np.inf] * 3, widths)
    law = {"cost": rates @ SKEW / 8, "tilt": rates @ SKEW / 2, "overrelaxation": spread}
    sweep = sparse_sweep(SKEW, *limits, directions=directions, dtype=dtype, **law)
    rows = draws_of(sweep, np.linalg.solve(SKEW, [0.1] * 3), kappa=4.0) @ SKEW.T
    assert_chains_follow(rows, lambda row: np.expm1(-rates * row) / np.expm1(-rates * widths))


@pytest.mark.parametrize("spread", [None, 0.5])
@pytest.mark.parametrize("directions", [None, SKEW])
def test_quadratic_law_in_a_slanted_box(spread, directions, dtype, draws_of):
    """The rows are independent normals: one cut in its tail, one on both sides, and one whole."""
    low, high, scale = np.array([[5, -1, -np.inf], [np.inf, 0.5, np.inf], [1, 2, 0.5]])
    mean, nothing = np.array([1, 0, -2]), np.zeros(3)
    sweep = sparse_sweep(
        sparse.csr_array(SKEW),
        np.append(nothing - np.inf, low),
        np.append(nothing + np.inf, high),
        directions=directions,
        curvature=np.append(nothing, 0.5 / scale**2),
        centre=np.append(nothing, mean),
        overrelaxation=spread,
        dtype=dtype,
    )
    rows = draws_of(sweep, np.linalg.solve(SKEW, [5.1, 0, -2]), kappa=2.0) @ SKEW.T
    exact = stats.truncnorm((low - mean) / scale, (high - mean) / scale, mean, scale)
    assert_chains_follow(rows, exact.cdf)


def test_an_improper_direction_stays(draws_of):
    x = draws_of(sparse_sweep(np.zeros((0, 2)), np.zeros(2), np.array([1, np.inf])), [0.5, 0.5])
    assert (x[..., 1] == 0.5).all() and x[..., 0].std() > 0.2


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def either_policy(request, use_policy):
    use_policy(request.param)


def test_draws_do_not_depend_on_the_other_chains_or_on_the_chunks(either_policy):
    sweep, run = sparse_sweep(*SIMPLEX, overrelaxation=0.5), start_run()
    whole = sampler_of(sweep, [0.2] * 3, chains=70).draws(run, 0, 2, 3000)
    sampler, parts = sampler_of(sweep, [0.2] * 3, chains=13), np.empty((13, 3000, 3))
    for start, end in (0, 7), (7, 3000):
        chains = sampler.sparse_chains(run, Readout.of(sampler.lift))
        chains.fill(parts[:, start:end], start, 2, 1.0)
        sampler = sampler._replace(positions=chains.positions)
    np.testing.assert_array_equal(parts, whole[:13])
    assert len(np.unique(whole[:, 0, 0])) == 70


@pytest.mark.parametrize("seed", range(5))
def test_the_check_on_the_device_is_the_hosts(seed, either_policy):
    rng, run = np.random.default_rng(seed), start_run()
    matrix = rng.normal(size=(6, 5)) * 10.0 ** rng.integers(-3, 3, (6, 1))
    row_limits = np.sort(rng.choice([-np.inf, -20, -0.01, 0.02, 30, np.inf], (2, 6)), axis=0)
    row_limits = np.minimum(row_limits[0], 1), np.maximum(row_limits[1], 1)
    problem = Problem(np.zeros(5), matrix, *row_limits, [3, -2, 0, -np.inf, -5], [3, 2, 9, 0, 5])
    lift = Lift(np.array([3.0, 0, 0, 0, 0]), sparse.csr_array(rng.normal(0, 4, (5, 3))))
    sweep, starts = sparse_sweep(*SIMPLEX), np.full((5, 3), 0.2)
    draws, raw = np.empty((2, 5, 20, 5))
    readout = Readout.of(lift, constraints_of(problem))
    breach = SparseChains(sweep, starts, run, run.key(), readout).fill(draws, 0, 1, 1.0)
    SparseChains(sweep, starts, run, run.key(), Readout.of(lift)).fill(raw, 0, 1, 1.0)
    np.testing.assert_array_equal(draws, raw.clip(problem.lower, problem.upper))
    bounds = Problem(np.zeros(5), lower=problem.lower, upper=problem.upper)
    assert breach.trimmed == pytest.approx(bounds.max_violation(raw)) and breach.trimmed > 0
    assert breach.left == pytest.approx(problem.max_violation(draws))


def test_a_draw_that_is_not_finite_is_a_breach(either_policy):
    run, starts = start_run(), np.full((2, 3), 0.2)
    starts[1, 0] = np.nan
    chains = SparseChains(
        sparse_sweep(*SIMPLEX), starts, run, run.key(), Readout.of(Lift.identity(3))
    )
    assert chains.fill(np.empty((2, 2, 3)), 0, 1, 1.0).trimmed > 1


def test_the_counted_cost_follows_the_nonzeros_and_the_spare_lanes():
    limits, work = (
        (-np.ones(200), np.ones(200)),
        partial(sparse_sweep_work, costs=SparseSweepCosts()),
    )
    diagonal, full = (
        sparse_sweep(matrix, *limits) for matrix in (np.eye(100), np.ones((100, 100)))
    )
    assert 5 * work(diagonal, 64) < work(full, 64) == work(full, 640) < work(full, 4) / 2


def test_a_stored_sweep_is_the_same_and_is_checked():
    sampler, arrays = sampler_of(sparse_sweep(*SIMPLEX, cost=np.ones(3)), [0.2] * 3), {}
    stored = decode(encode(sampler, arrays), arrays)
    require_sound(stored)
    np.testing.assert_array_equal(*(one.draws(start_run(), 0, 1, 5) for one in (sampler, stored)))
    stored.kernel.walls.places[0, 0] = 4
    with pytest.raises(ValueError, match="out of range"):
        require_sound(stored)
