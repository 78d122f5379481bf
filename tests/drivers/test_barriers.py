"""Every driver on two far modes of weights 0.8 and 0.2, with a kernel that cannot leap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from mc2jax import drivers, kernels
from mc2jax.geometry import Polytope
from tests.helpers import SIGMAS, assert_mean, quick_jit

KEY = jax.random.key(0)
LADDER = np.geomspace(1e-3, 1, 8)
LOG_Z = -np.log(12)  # of a normalised density, relative to the uniform law on [-6, 6]


def energy(x):
    left, right = (jax.scipy.stats.norm.logpdf(x[0], *mode) for mode in ((-3, 0.1), (3, 0.2)))
    return -jnp.logaddexp(jnp.log(0.8) + left, jnp.log(0.2) + right)


def kernel(leap=0.0):
    return kernels.neal_slice(Polytope.box(jnp.full(1, -6.0), 6.0), energy, width=0.5, leap=leap)


def uniform(key, count):
    return jax.random.uniform(key, (count, 1), minval=-6, maxval=6)


@pytest.mark.slow
def test_a_plain_chain_stays_trapped():
    run = quick_jit(
        lambda kernel: drivers.run_chains(KEY, kernel, jnp.full((8, 1), 3.0), 1.0, 2000)
    )
    assert (np.asarray(run(kernel()).position) > 0).all()


@pytest.mark.slow
def test_parallel_tempering():
    found = drivers.parallel_tempering(KEY, kernel(), jnp.full((32, 1), 3.0), LADDER)
    assert_mean((found.draws.position[..., 0] < 0).mean(axis=1), 0.8)
    assert found.round_trips.min() > 10
    assert np.ptp(found.swap_rates) < 0.08
    assert found.ladder[-1] == 1 and not np.allclose(found.ladder, LADDER)


@pytest.mark.slow
# Each chain crosses only a few times, and the error below is taken from their spread.
@pytest.mark.filterwarnings("ignore:The chains have not settled")
def test_simulated_tempering():
    found = drivers.simulated_tempering(KEY, kernel(), jnp.full((64, 1), 3.0), LADDER, 4000)
    cold = found.rungs == len(LADDER) - 1
    assert_mean((cold * ((found.draws.position[..., 0] < 0) - 0.8)).mean(axis=1), 0)
    grid = jax.vmap(energy)(jnp.linspace(-6, 6, 20_001)[:, None])
    exact = -special.logsumexp(-LADDER[:, None] * np.asarray(grid), axis=1)
    np.testing.assert_allclose(found.log_weights, exact - exact[0], atol=0.2)
    assert found.visits.min() > 0.8 / len(LADDER)


@pytest.mark.slow
def test_annealed_particles_with_honest_error_bars():
    def one(key):
        found, _ = drivers.anneal_particles(key, kernel(), uniform(key, 256), 1.0, max_stages=6)
        share = found.weights @ (found.states.position[:, 0] < 0)
        return share, (found.log_normalizer - LOG_Z) / found.standard_error, found.kappa

    shares, scores, kappas = jax.vmap(one)(jax.random.split(KEY, 32))
    assert (kappas == 1).all()
    assert_mean(shares, 0.8)
    assert_mean(scores, 0)
    assert abs(scores.std() - 1) < SIGMAS / 8


@pytest.mark.slow
def test_nested_sampling_gives_every_kappa_from_one_run():
    def one(key, leap):
        found = drivers.nested_sampling(key, kernel(leap), uniform(key, 256), 20)
        share = found.weights(1.0) @ (found.points.position[:, 0] < 0)
        cold = np.log(0.64 / 0.1 + 0.04 / 0.2) - np.log(2 * np.sqrt(np.pi)) + LOG_Z
        errors = [
            (found.log_normalizer(k) - z) / found.standard_error(k)
            for k, z in ((1.0, LOG_Z), (2.0, cold))
        ]
        return share, jnp.array(errors), found.best.position

    runs, keys = jax.jit(jax.vmap(one, (0, None))), jax.random.split(KEY, 32)
    shares, scores, best = runs(keys, 0.0)
    assert_mean(shares, 0.8)
    assert_mean(scores, 0)
    # The error bar is for a kernel that mixes within each level, so this one may leap.
    assert (np.abs(runs(keys, 1.0)[1].std(axis=0) - 1) < SIGMAS / 8).all()
    np.testing.assert_allclose(best, -3, atol=1e-3)


@pytest.mark.slow
def test_nested_sampling_of_a_linear_cost_on_a_cube():
    cube = kernels.linear_gibbs(Polytope.box(jnp.zeros(20), 1.0), jnp.ones(20))
    found = drivers.nested_sampling(KEY, cube, jax.random.uniform(KEY, (500, 20)), 70)
    exact = 20 * np.log(-np.expm1(-10) / 10)
    assert abs(found.log_normalizer(10.0) - exact) < SIGMAS * found.standard_error(10.0)
