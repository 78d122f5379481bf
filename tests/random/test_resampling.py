import jax
import numpy as np
import pytest
from scipy import optimize

from mc2jax import random
from tests.helpers import assert_counts, assert_lowers_for_cuda, assert_mean, quick_jit

KEY = jax.random.key(0)
WEIGHTS = np.array([0.02, 0.4, 0.0, 0.05, 0.25, 0.1, 0.03, 0.15])
water_fill = quick_jit(random.water_fill, static_argnums=2)


def for_many_keys(function):
    run = quick_jit(lambda key: jax.vmap(function)(jax.random.split(key, 20_000)))
    return jax.device_get(run(KEY))


def chances(weights, n):
    alpha = optimize.brentq(lambda a: np.minimum(np.exp(a) * weights, 1).sum() - n, -200, 200)
    return np.minimum(np.exp(alpha) * weights, 1)


def test_unbiased_with_the_least_squared_error(dtype):
    weights = WEIGHTS.astype(dtype)
    indices, kept = for_many_keys(lambda key: random.water_fill(key, weights, 4))
    assert kept.dtype == dtype
    filled = np.zeros((len(kept), len(weights)))
    np.put_along_axis(filled, np.asarray(indices), np.asarray(kept), axis=1)
    assert ((filled > 0).sum(axis=1) == 4).all()
    assert_mean(filled, weights)
    live = weights > 0
    least = (WEIGHTS[live] ** 2 * (1 / chances(WEIGHTS, 4)[live] - 1)).sum()
    assert_mean(((filled - weights) ** 2).sum(axis=1), least)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_survivors_are_distinct_and_weighted_by_the_water_line(seed):
    rng = np.random.default_rng(seed)
    weights = np.exp(seed * rng.normal(size=100_000)) * (rng.random(100_000) < 0.7)
    indices, kept = map(np.asarray, random.water_fill(jax.random.key(seed), weights, 60_000))
    assert len(set(indices.tolist())) == 60_000
    np.testing.assert_allclose(
        kept, weights[indices] / chances(weights, 60_000)[indices], rtol=1e-3
    )


@pytest.mark.parametrize("weights", [[0, 3, 0, 1, 0], [0, 0, 0, 0, 0], [1, 0, 2, 0, 4]])
def test_too_few_live_particles_all_survive(weights):
    indices, kept = jax.device_get(water_fill(KEY, weights, 3))
    assert len(set(indices.tolist())) == 3
    np.testing.assert_allclose(np.bincount(indices, kept, 5), weights, rtol=1e-6)


def test_log_weights_beyond_the_range_of_exp():
    logs = np.array([0, -5000, -5000 + np.log(3), -np.inf])
    indices, kept = for_many_keys(lambda key: random.water_fill(key, logs, 2, log=True))
    assert_counts(np.bincount(indices[:, 1])[1:], [1, 3])
    np.testing.assert_allclose(kept[0], [0, -5000 + np.log(4)], rtol=1e-6)


def test_bad_n_is_refused():
    with pytest.raises(ValueError, match="n must be from 1"):
        random.water_fill(KEY, WEIGHTS, 9)


def test_discrete_draws():
    counts = np.bincount(quick_jit(lambda key: random.discrete(key, WEIGHTS, 100_000))(KEY))
    assert counts[2] == 0
    assert_counts(counts[WEIGHTS > 0], WEIGHTS[WEIGHTS > 0])
    by_logs = quick_jit(lambda key: random.discrete(key, [-900.0, -901.0], 10_000, log=True))
    assert_counts(np.bincount(by_logs(KEY)), [np.e, 1])


def test_ratio_of_expectations():
    f, g = np.cos(np.arange(8.0)), 1 + np.arange(8.0)
    estimates = for_many_keys(lambda key: random.ratio_estimate(key, WEIGHTS, f, g, 3))
    assert_mean(estimates, WEIGHTS @ f / (WEIGHTS @ g))


def test_barker():
    assert_mean(for_many_keys(lambda key: random.barker(key, 0.0, np.log(3))), 0.75)


def test_lowers_for_cuda_without_a_sort():
    def both(key, weights):
        return random.water_fill(key, weights, 3), random.discrete(key, weights, 5)

    assert_lowers_for_cuda(both, KEY, WEIGHTS)
    assert "stablehlo.sort" not in jax.jit(both).lower(KEY, WEIGHTS).as_text()
