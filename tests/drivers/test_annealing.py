import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from mc2jax.drivers import anneal, estimate, run_chains, schedules
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry import Polytope
from mc2jax.kernels import gaussian_gibbs, linear_gibbs
from tests.helpers import SIGMAS, assert_follows, assert_lowers_for_cuda, quick_jit

KEY = jax.random.key(0)
ROWS = np.array([[1.0, 1.0], [110.0, 30.0], [120.0, 210.0]])
LIMITS, COST, OPTIMUM = np.array([75.0, 4000.0, 15000.0]), np.array([-143.0, -60.0]), -6315.625


def farmer(cost=COST, limits=LIMITS, **options):
    # JAX remembers the dtype in which it traced an array, so each precision gets its own copies.
    polytope = Polytope.from_inequalities(ROWS.copy(), limits.copy(), lower=0)
    return linear_gibbs(polytope, cost.copy(), **options)


def run(schedule, kernel=None, chains=16, **options):
    return anneal(KEY, kernel or farmer(), jnp.ones((chains, 2)), schedule, **options)


run_quickly = quick_jit(run, static_argnames="chains")


def test_the_gap_at_a_vertex_is_gamma(x64):
    state, _ = run_quickly(Gated(stop=1e3), chains=2000, num_stages=60)
    assert state.kappa == 1e3
    assert_follows(1e3 * (state.chains.energy - OPTIMUM), stats.gamma(2).cdf)


def test_float32_reaches_its_own_precision(strict):
    state, _ = run_quickly(Gated(stop=1e3))
    assert state.best.energy.dtype == jnp.float32
    assert state.best.energy == pytest.approx(OPTIMUM, rel=1e-6)


@pytest.mark.slow
def test_the_axes_jam_in_an_icicle_and_the_slack_basis_does_not(x64):
    icicle = Polytope.from_inequalities(
        [[1.0, -0.999], [-1.0, 1.001], [-1.0, -1.0]], [1e-3, 1e-3, 0.0]
    )
    schedule = schedules.geometric(1.0, 1e6, 100)
    best = {
        basis: quick_jit(anneal)(
            KEY, linear_gibbs(icicle, [-1.0, -1.0], basis=basis), jnp.full((16, 2), 0.01), schedule
        )[0].best.energy
        for basis in ("slack", "axes")
    }
    assert best["slack"] == pytest.approx(-2, abs=1e-5)
    assert best["axes"] > -1.5


@pytest.mark.slow
def test_schedules_set_kappa():
    stages = np.arange(4)
    cases = [
        (schedules.geometric(1.0, 8.0, 4), 2.0**stages),
        (schedules.linear(1.0, 3.0, 3), [1, 2, 3, 3]),
        (schedules.logarithmic(2.0), 2 * np.log(stages + 2)),
        (schedules.ladder([5.0, 6.0]), [5, 6, 6, 6]),
    ]
    for schedule, expected in cases:
        np.testing.assert_allclose([schedule(stage) for stage in stages], expected, rtol=1e-6)
    _, history = quick_jit(
        lambda: run(optax.exponential_decay(1.0, 1, 3.0), num_stages=4, num_records=4)
    )()
    np.testing.assert_allclose(history.kappa, 3.0**stages, rtol=1e-6)


def test_the_gate_waits_for_lagging_chains_but_not_for_ever():
    advance = quick_jit(Gated().advance)
    assert advance(1.0, 5.0, 0) == (1, 1)
    assert advance(1.0, 5.0, 30)[0] > 1
    assert advance(1.0, 1.0, 7) == (pytest.approx(1.3), 0)


@pytest.mark.slow
def test_vmap_matches_separate_runs_and_new_values_do_not_retrace(x64):
    def solve(key, cost, limits, ladder):
        kernel = farmer(cost, limits)
        state, history = anneal(
            key, kernel, jnp.ones((4, 2)), schedules.ladder(ladder), num_stages=30
        )
        return state.chains.position, history.mean_energy

    scales = np.array([[1.0], [1.1], [0.8]])
    batch = (
        jax.random.split(KEY, 3),
        COST * scales ** [1, 9],
        LIMITS * scales,
        np.geomspace(1e-3, 10, 30) * scales,
    )
    chex.clear_trace_counter()
    single = quick_jit(chex.assert_max_traces(solve, n=1))
    separate = [single(*(part[i] for part in batch)) for i in range(3)]
    for together, apart in zip(
        quick_jit(jax.vmap(solve))(*batch), zip(*separate, strict=True), strict=True
    ):
        np.testing.assert_allclose(together, apart, rtol=1e-8)


@pytest.mark.slow
def test_a_continued_run_equals_an_unbroken_one(x64):
    whole, _ = run(Gated(), num_stages=40)
    half, _ = run(Gated(), num_stages=20)
    rest, _ = anneal(KEY, half.kernel, half, num_stages=20)
    np.testing.assert_allclose(rest.chains.position, whole.chains.position, rtol=1e-9)


def test_the_history_does_not_grow_with_the_stages():
    short, long = (jax.eval_shape(lambda n=n: run(Gated(), num_stages=n)) for n in (20, 10**6))
    assert jax.tree.leaves(short) == jax.tree.leaves(long)


@pytest.mark.slow
def test_estimators(x64):
    state, _ = run_quickly(Gated(stop=0.005), chains=64, num_stages=60)
    quick_estimate = quick_jit(estimate)
    cold = quick_estimate(KEY, state.kernel, state.chains.position, 0.5, 5)
    assert cold.bias == 4
    found = quick_estimate(KEY, state.kernel, state.chains.position, 0.005, 400)
    draws = quick_jit(run_chains, static_argnums=4)(
        jax.random.key(1), state.kernel, state.chains.position, 0.005, 400
    )
    plain = draws.energy.mean(axis=1)
    assert found.standard_error < plain.std() / 8
    assert abs(found.value - plain.mean()) < SIGMAS * np.hypot(
        found.standard_error, plain.std() / 8
    )
    assert (
        OPTIMUM
        < found.best_value
        < found.value
        < OPTIMUM + found.bias + SIGMAS * found.standard_error
    )
    assert abs(found.mean @ COST - found.value) < SIGMAS * plain.std() / 8


@pytest.mark.slow
def test_lowers_for_cuda():
    def both(cost):
        gaussian = gaussian_gibbs(farmer().polytope, cost, precision=jnp.eye(2))
        return (
            run(Gated(), farmer(cost))[1].best_energy,
            run(Gated(), gaussian)[1].best_energy,
            estimate(KEY, gaussian, jnp.ones((2, 2)), 1.0).value,
        )

    assert_lowers_for_cuda(jax.vmap(both), jnp.ones((3, 2)))


def test_kappa_never_passes_a_stop_below_the_default_start(strict):
    assert np.asarray(run_quickly(Gated(stop=1e3))[1].kappa)[0] > 1e-6
    _, history = run_quickly(Gated(stop=1e-9))
    np.testing.assert_allclose(history.kappa, 1e-9, rtol=1e-6)
