import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from mc2jax import random
from tests.helpers import assert_follows, assert_lowers_for_cuda, assert_mean, quick_jit
from tests.random.laws import CASES, EXPONENTIALS, INF, LAWS, exponential_mass, normal_mean

truncated_exponential = quick_jit(random.truncated_exponential, static_argnames="shape")
truncated_normal = quick_jit(random.truncated_normal, static_argnames="shape")


@pytest.mark.parametrize(("law", "case"), CASES, ids=str)
def test_functions_match_mpmath(law, case, dtype, strict):
    def call(name, *first):
        value = getattr(random, f"truncated_{law}_{name}")(*first, *parameters)
        assert value.dtype == dtype
        return float(value)

    parameters = np.array(case, dtype)
    exact = [mp.mpf(float(value)) for value in parameters]
    mass, mean = LAWS[law]
    eps = float(np.finfo(dtype).eps)
    # erfc magnifies the rounding of z by z², which is largest where the tail formula takes over.
    tolerance = (200 if dtype == "float32" else 2000) * eps

    def cdf(x):
        return float(mass(*exact[:-1], min(max(mp.mpf(x), exact[-2]), exact[-1])) / mass(*exact))

    for probability in np.array([1e-6, 0.03, 0.5, 0.9, 0.9999], dtype):
        x = call("quantile", probability)
        rounding = 2 * eps * abs(x)
        assert cdf(x - rounding) - tolerance <= probability <= cdf(x + rounding) + tolerance
        assert call("cdf", np.array(x, dtype)) == pytest.approx(cdf(x), abs=tolerance)
    spread = call("quantile", np.array(0.9, dtype)) - call("quantile", np.array(0.1, dtype))
    assert call("mean") == pytest.approx(float(mean(*exact)), rel=4 * eps, abs=tolerance * spread)
    assert call("log_normalizer") == pytest.approx(
        float(mp.log(mass(*exact))), rel=16 * eps, abs=tolerance
    )


@pytest.mark.parametrize("case", [(3.0, 0.0, 1.0), (-3.0, 0.0, 1.0), (-2.0, -INF, 0.0)])
def test_exponential_quantile_is_relatively_exact_for_tiny_probabilities(case, x64):
    x = float(random.truncated_exponential_quantile(1e-25, *case))
    rate, lower, upper = map(mp.mpf, case)
    found = exponential_mass(rate, lower, mp.mpf(x)) / exponential_mass(rate, lower, upper)
    assert float(found) == pytest.approx(1e-25, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("ends", "mean", "variance"),
    [
        ((5.5, 1e6), 5.6714103, 0.0278618),
        ((-1e6, -5.5), -5.6714103, 0.0278618),
        ((9, INF), 9.1085231, 0.0115148),
        ((1000, INF), 1000.000999998, 9.99994e-7),
    ],
)
@pytest.mark.slow
def test_normal_tail_moments(ends, mean, variance, dtype):
    parameters = np.array([0, 1, *ends], dtype)
    draws = np.asarray(random.truncated_normal(jax.random.key(1), *parameters, (100_000,)), float)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


@pytest.mark.slow
def test_many_draws_at_once_equal_the_same_draws_in_parts(dtype):
    probability = np.linspace(0.001, 0.999, 100_000).astype(dtype)
    for last in (3, 50):
        lower = np.linspace(-3, last, 100_000).astype(dtype)
        whole = random.truncated_normal_quantile(probability, 0, 1, lower, lower + 1)
        part = random.truncated_normal_quantile(probability[::9], 0, 1, lower[::9], lower[::9] + 1)
        np.testing.assert_allclose(whole[::9], part, atol=500 * np.finfo(dtype).eps)


def test_normal_with_its_mean_outside_stays_inside_in_float32():
    draws = np.asarray(truncated_normal(jax.random.key(2), 1.1, 0.005, -1.0, 1.0, (100_000,)))
    assert draws.dtype == jnp.float32
    assert ((draws >= -1) & (draws <= 1)).all()
    assert_mean(draws, float(normal_mean(*map(mp.mpf, (1.1, 0.005, -1, 1)))))


@pytest.mark.parametrize("case", EXPONENTIALS, ids=str)
def test_exponential_draws_follow_the_law(case, dtype):
    draws = truncated_exponential(jax.random.key(3), *np.array(case, dtype), (2000,))
    rate, lower, upper = map(mp.mpf, case)
    whole = exponential_mass(rate, lower, upper)
    assert_follows(
        draws, np.vectorize(lambda x: float(exponential_mass(rate, lower, mp.mpf(x)) / whole))
    )


def test_a_steep_rise_to_one_lands_on_one(dtype):
    steep = np.array([-1e9, 0, 1], dtype)
    draws = np.asarray(truncated_exponential(jax.random.key(4), *steep, (2000,)))
    assert ((draws <= 1) & (draws >= 1 - 1e-7)).all()


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_random_intervals_give_points_inside(law, dtype):
    rng = np.random.default_rng(5)
    size = 20_000
    wild = rng.choice([-1, 1], (3, size)) * 10 ** rng.uniform(-10, 10, (3, size))
    first = [wild[0]] if law == "exponential" else [wild[0], 10 ** rng.uniform(-6, 6, size)]
    parameters = np.array([*first, wild[1], wild[1] + np.abs(wild[2])], dtype)
    draws = getattr(random, f"truncated_{law}")(jax.random.key(5), *parameters)
    means = getattr(random, f"truncated_{law}_mean")(*parameters)
    for values in (draws, means):
        assert ((values >= parameters[-2]) & (values <= parameters[-1])).all()


@pytest.mark.slow
def test_broadcasting_under_jit_and_vmap_and_for_cuda():
    def both(key, lower):
        upper = jnp.array([[2.0], [3.0]])
        exponential = random.truncated_exponential(key, -1, lower, upper, (4, 2, 3))
        return exponential + random.truncated_normal(key, 0, 1, lower, upper)

    keys, lowers = jax.random.split(jax.random.key(6), 5), jnp.linspace(-1, 1, 15).reshape(5, 3)
    batch = quick_jit(jax.vmap(both))(keys, lowers)
    np.testing.assert_allclose(batch[2], quick_jit(both)(keys[2], lowers[2]), rtol=1e-5)
    assert_lowers_for_cuda(both, keys[0], lowers[0])
    with pytest.raises(ValueError, match="do not broadcast"):
        random.truncated_normal(keys[0], jnp.zeros((2, 3)), 1, 0, 1, (3,))


def test_improper_or_empty_laws_give_nan():
    key = jax.random.key(7)
    assert np.isnan(truncated_exponential(key, [0, -1, 1], [0, 0, 2], [INF, INF, 1])).all()
    assert np.isnan(truncated_normal(key, 0, [1, 0], [2, 0], 1)).all()
