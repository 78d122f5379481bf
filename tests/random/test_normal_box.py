import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks.probabilities import equicorrelated
from mc2jax import InputError, normal_probability
from mc2jax.random import normal_box_log_probability
from tests.helpers import SIGMAS, assert_lowers_for_cuda, assert_mean, quick_jit

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_batch_of_orthants_tails_and_boxes_without_volume(x64, strict):
    cases = [equicorrelated(40, level) for level in (0, 3, 15, 60)]
    covariances = np.array([case.covariance for case in cases] + [np.eye(40), -np.eye(40)])
    levels = np.array([case.level for case in cases] + [np.inf, 0])

    def batch(covariances, levels):
        estimate = jax.vmap(normal_box_log_probability, (None, None, 0, 0))
        return estimate(KEY, 0.0, covariances, levels)

    arguments = covariances.astype("float32"), levels.astype("float32")
    values, errors = map(np.asarray, quick_jit(batch)(*arguments))
    assert values.dtype == errors.dtype == "float32"
    exact = np.array([case.log_probability for case in cases])
    rounding = 8 * np.finfo("float32").eps * np.abs(exact)
    np.testing.assert_array_less(np.abs(values[:4] - exact), SIGMAS * errors[:4] + rounding)
    assert errors[:4].max() < 0.03
    assert (values[4], errors[4]) == (-np.inf, 0) and np.isnan([values[5], errors[5]]).all()
    assert_lowers_for_cuda(batch, *arguments)


def bivariate(key, parameters):
    mean, correlation, lower, upper = parameters
    covariance = correlation + (1 - correlation) * jnp.eye(2)
    limits = jnp.array([lower, -jnp.inf]), jnp.array([upper, 0.0])
    return normal_box_log_probability(key, jnp.array([mean, 0]), covariance, *limits).log_value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("correlation", "lower", "upper"),
    [(0.6, -math.inf, 0.5), (-0.7, -1.0, 2.0), (-0.02, 35.0, math.inf), (0.5, 1.0, 1.000001)],
)
def test_derivatives_against_closed_forms(correlation, lower, upper, x64):
    parameters = jnp.array([0.0, correlation, lower, upper])
    values, slopes = _values_and_slopes(jax.random.split(KEY, 64), parameters)
    scale = math.sqrt(1 - correlation**2)

    def on_face(limit):
        """The mass on the face x₀ = limit, and the density at its corner."""
        if math.isinf(limit):
            return np.zeros(2)
        given = stats.norm(correlation * limit, scale)
        return stats.norm.pdf(limit) * np.array([given.cdf(0), given.pdf(0)])

    (low_face, low_corner), (high_face, high_corner) = on_face(lower), on_face(upper)
    exact = np.array([low_face - high_face, high_corner - low_corner, -low_face, high_face])
    unit = np.abs(exact).max()
    assert_mean(np.exp(values)[:, None] * slopes / unit, exact / unit)


_values_and_slopes = quick_jit(jax.vmap(jax.value_and_grad(bivariate, 1), (0, None)))


@pytest.mark.slow
def test_the_second_derivative_of_an_orthant_by_its_correlation(x64):
    def probability(correlation, key):
        return jnp.exp(bivariate(key, jnp.array([0.0, correlation, -jnp.inf, 0.0])))

    second = quick_jit(jax.vmap(jax.jacfwd(jax.jacfwd(probability)), (None, 0)))
    # The probability is 1/4 + arcsin(ρ) / 2π.
    assert_mean(second(0.6, jax.random.split(KEY, 64)), 0.6 / (2 * math.pi * 0.8**3))


@pytest.mark.slow
def test_the_gradient_lowers_for_cuda():
    assert_lowers_for_cuda(jax.grad(bivariate, 1), KEY, jnp.array([0.0, 0.5, -1.0, 1.0]))


@pytest.mark.slow
def test_the_error_allows_for_regions_that_no_draw_met():
    case = equicorrelated(5, -3.5, 0.99)
    estimate = quick_jit(jax.vmap(normal_box_log_probability, (0, None, None, None)))
    values, errors = estimate(jax.random.split(KEY, 200), 0.0, case.covariance, case.level)
    np.testing.assert_array_less(np.abs(values - case.log_probability), SIGMAS * errors)
    assert errors.max() < 0.003


@pytest.mark.slow
def test_a_covariance_may_be_indefinite_by_its_rounding():
    points = np.linspace(0, 1, 12)
    covariance = np.exp(-((points[:, None] - points) ** 2))
    wanted = normal_probability(np.zeros(12), covariance, bounds=(None, 0.5), relative_error=1e-3)
    found = normal_box_log_probability(KEY, 0.0, covariance.astype("float32"), upper=0.5)
    assert found.standard_error < 0.03
    assert abs(found.log_value - wanted.log_value) < SIGMAS * found.standard_error


def test_shapes_must_agree():
    with pytest.raises(InputError, match=r"upper has shape \(3, 2\).*vmap"):
        normal_box_log_probability(KEY, 0.0, jnp.eye(2), upper=jnp.zeros((3, 2)))
    with pytest.raises(InputError, match="covariance has shape"):
        normal_box_log_probability(KEY, 0.0, jnp.ones(2))
