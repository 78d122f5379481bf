import numpy as np
import pytest
from scipy import stats

from mc2jax import InputError, sample_truncated_normal
from tests.helpers import assert_chain_mean, assert_chains_follow

CLOSE = np.array([[1, 0.999], [0.999, 1]])


@pytest.mark.parametrize("matrix", [{"covariance": CLOSE}, {"precision": np.linalg.inv(CLOSE)}])
def test_correlation_0999_with_the_mean_30_deviations_outside(matrix):
    x, y = np.moveaxis(
        sample_truncated_normal([0, 0], bounds=[(30, None), (None, None)], **matrix).draws, 2, 0
    )
    assert_chains_follow(x, stats.truncnorm(30, np.inf).cdf)
    assert_chains_follow(y - 0.999 * x, stats.norm(scale=np.sqrt(1 - 0.999**2)).cdf)


@pytest.mark.slow
def test_more_rows_than_variables_against_rejection():
    rng = np.random.default_rng(0)
    rows, limits = rng.normal(size=(7, 2)), rng.uniform(0.5, 2, 7)
    mean, covariance = [0.5, -0.5], [[2, 0.8], [0.8, 1]]
    exact = rng.multivariate_normal(mean, covariance, 10_000_000)
    exact = exact[(exact @ rows.T <= limits).all(axis=1)]
    draws = sample_truncated_normal(mean, covariance, A_ub=rows, b_ub=limits).draws
    assert_chain_mean(draws, exact.mean(axis=0))
    assert_chain_mean(draws.prod(axis=2), exact.prod(axis=1).mean())


@pytest.mark.slow
def test_an_equality_conditions_and_a_singular_covariance_confines():
    on_line = sample_truncated_normal([0, 0], np.eye(2), A_eq=[[1, 1]], b_eq=[2], bounds=(0, None))
    assert_chains_follow(on_line["x0"], stats.truncnorm(-(2**0.5), 2**0.5, 1, 0.5**0.5).cdf)
    singular = sample_truncated_normal([0, 1], [[1, 2], [2, 4]], bounds=(0, None), names=["a", "b"])
    np.testing.assert_allclose(singular["b"], 1 + 2 * singular["a"])
    assert_chains_follow(singular["a"], stats.halfnorm.cdf)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ({"covariance": [[1, 0.5], [0.2, 1]]}, "covariance is not symmetric"),
        ({"precision": [[1, 2], [2, 1]]}, "precision is not positive semidefinite.*-1"),
        ({"covariance": np.eye(3)}, "shape"),
        ({}, "exactly one"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        sample_truncated_normal([0, 0], **matrix)


def smooth(points, others):
    return np.exp(-0.5 * (points[:, None] - others) ** 2 / 0.25**2)


GRID = np.linspace(0, 1, 16)


@pytest.mark.slow
def test_a_far_mean_does_not_change_the_law():
    covariance, rng = smooth(GRID, GRID), np.random.default_rng(0)
    exact = rng.multivariate_normal(0 * GRID, covariance, 4_000_000, method="eigh")
    exact = exact[(exact >= 0).all(axis=1)]
    for mean in (0, 1e7):
        samples = sample_truncated_normal(mean + 0 * GRID, covariance, bounds=(mean, None))
        assert_chain_mean(samples.draws[:, ::3] - mean, exact.mean(axis=0))


@pytest.mark.parametrize("values", [[0.4, 0.1, 0.9], [0.4, 0.0, 0.9]])
@pytest.mark.slow
def test_a_posterior_covariance_with_exact_observations(values):
    seen = GRID[[0, 7, 15]]
    gain = np.linalg.solve(smooth(seen, seen), smooth(seen, GRID))
    mean, covariance = gain.T @ values, smooth(GRID, GRID) - smooth(GRID, seen) @ gain
    mean[[0, 7, 15]] = values
    exact = np.random.default_rng(0).multivariate_normal(mean, covariance, 4_000_000)
    exact = exact[(exact >= -1e-6).all(axis=1)]
    samples = sample_truncated_normal(mean, covariance, bounds=(0, None))
    free = np.setdiff1d(np.arange(16), [0, 7, 15])
    assert_chain_mean(samples.draws[:, ::5, free], exact.mean(axis=0)[free])
    np.testing.assert_allclose(samples.draws[:, :, [0, 7, 15]] - values, 0, atol=1e-6)
