import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mc2jax import InputError, drivers, kernels
from mc2jax.geometry import Polytope
from mc2jax.geometry.terms import Terms
from tests.helpers import assert_chains_follow, assert_lowers_for_cuda, quick_jit
from tests.kernels.catalogue import kernel_named

KEY = jax.random.key(0)
# In y = SHEAR @ x this is the box [0, 1]², so each y has a law of its own.
SHEAR = np.array([[1.0, 2.0], [1.0, -1.0]])
STARTS = np.tile(np.linalg.solve(SHEAR, [0.5, 0.5]), (40, 1))


def sheared(dtype=float):
    limits = [-np.inf, -np.inf, 0, 0], [np.inf, np.inf, 1, 1]
    return Polytope(*(np.asarray(part, dtype) for part in (SHEAR, *limits)))


def adapted_draws(kernel, kappa):
    kernel, starts = kernels.sparse_gibbs(kernel), STARTS.astype(kernel.slack.dtype)
    kernel, _ = kernel.adapt(starts, kappa)
    return drivers.run_chains(KEY, kernel, starts, kappa, 300).position[:, 20:], kernel.inner.basis


def test_only_the_kept_terms_are_listed():
    rng = np.random.default_rng(0)
    weights = (rng.normal(size=(6, 9)) * (rng.random((6, 9)) < 0.5)).astype(np.float32)
    weights[2], weights[4] = 0, 1
    terms = jax.device_get(quick_jit(Terms.compacted)(np.arange(9)[None], weights, weights != 0))
    assert (np.diff(terms.starts) == -(-(weights != 0).sum(axis=1) // 4)).all()
    for row, (first, end) in enumerate(zip(terms.starts, terms.starts[1:], strict=False)):
        places, values = terms.places[first:end].ravel(), terms.weights[first:end].ravel()
        np.testing.assert_array_equal(np.bincount(places, values, 9), weights[row])


def test_a_linear_law_for_each_of_many_kappas_and_costs():
    def one(rates, kappa):
        kernel = kernels.linear_gibbs(sheared(np.float32), rates @ SHEAR.astype(np.float32))
        return adapted_draws(kernel, kappa)

    rates, kappas = jnp.array([[1.0, 3.0], [2.0, 0.5]]), jnp.array([1.0, 4.0])
    x, basis = quick_jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(rates, kappas)
    assert x.dtype == np.float32 and (np.sort(basis.nonbasic) == [2, 3]).all()
    for cost, kappa, side in np.ndindex(2, 2, 2):
        rate = float(rates[cost, side] * kappas[kappa])
        law = stats.truncexpon(rate, scale=1 / rate)
        assert_chains_follow(np.asarray(x[cost, kappa]) @ SHEAR[side], law.cdf)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["slack", "axes"])
def test_a_quadratic_law(basis, x64):
    mean, precision = np.linalg.solve(SHEAR, [0.2, 1.5]), SHEAR.T @ np.diag([4.0, 1.0]) @ SHEAR
    kernel = kernels.gaussian_gibbs(sheared(), mean, precision=precision, basis=basis)
    x, _ = jax.jit(adapted_draws)(kernel, 4.0)
    assert_chains_follow(x @ SHEAR[0], stats.truncnorm(-0.8, 3.2, 0.2, 0.25).cdf)
    assert_chains_follow(x @ SHEAR[1], stats.truncnorm(-3, -1, 1.5, 0.5).cdf)


@pytest.mark.slow
def test_a_run_in_pieces_or_under_vmap_has_the_same_draws(x64):
    kernel = kernels.sparse_gibbs(kernels.linear_gibbs(sheared(), [1.0, 2.0]))
    whole = drivers.run_chains(KEY, kernel, STARTS, 2.0, 8, thinning=2).position
    rest = drivers.run_chains(KEY, kernel, whole[:, 3], 2.0, 4, thinning=2, first_draw=4)
    np.testing.assert_allclose(rest.position, whole[:, 4:], atol=1e-12)

    def run(key, kappa):
        return drivers.run_chains(key, kernel, STARTS[:5], kappa, 8, thinning=2).position

    both = jax.vmap(run)(jnp.stack([jax.random.key(1), KEY]), jnp.array([9.0, 2.0]))
    np.testing.assert_allclose(both[1], whole[:5], atol=1e-12)
    assert not np.allclose(both[0], both[1])


@pytest.mark.slow
def test_it_runs_under_every_driver(x64):
    kernel = kernels.sparse_gibbs(kernels.linear_gibbs(sheared(), np.ones(2) @ SHEAR))
    law, ladder = stats.truncexpon(8, scale=1 / 8), np.array([0.5, 2.0, 4.0, 8.0])
    tempered = drivers.parallel_tempering(KEY, kernel, STARTS, ladder, 300)
    assert_chains_follow(tempered.draws.position @ SHEAR[0], law.cdf)
    wandering = drivers.simulated_tempering(KEY, kernel, STARTS, ladder)
    assert wandering.log_weights[-1] == pytest.approx(2 * np.log(8 * 0.787 / 0.9997), abs=0.15)
    state, _ = drivers.anneal(KEY, kernel, STARTS, drivers.schedules.Gated(stop=1e6), num_sweeps=16)
    assert state.best.energy < 1e-5
    uniform = np.linalg.solve(SHEAR, np.random.default_rng(0).random((2, 512))).T
    particles, _ = drivers.anneal_particles(KEY, kernel, uniform, 8.0)
    error = particles.log_normalizer - 2 * np.log(-np.expm1(-8) / 8)
    assert abs(error) < 4 * particles.standard_error
    assert drivers.nested_sampling(KEY, kernel, uniform[:64], 20).best.energy < 0.05
    found = drivers.estimate(KEY, kernel, tempered.draws.position[:, -1], 8.0)
    assert abs(found.value - 2 * law.mean()) < 4 * found.standard_error
    assert_lowers_for_cuda(lambda kernel: drivers.run_chains(KEY, kernel, STARTS, 1.0, 3), kernel)


def test_other_kernels_are_refused():
    with pytest.raises(InputError, match="this is a MixedGibbs"):
        kernels.sparse_gibbs(kernel_named("mixed_gibbs"))
