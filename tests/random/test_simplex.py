import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from mc2jax import random
from tests.helpers import assert_follows, assert_lowers_for_cuda, assert_mean, quick_jit

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
METHODS = ["exponentials", "uniform", "gamma", "projected"]
simplex_exponential = quick_jit(random.simplex_exponential, static_argnames=("shape", "method"))
sum_cdf = quick_jit(random.simplex_exponential_sum_cdf)
two_variable_exponential = quick_jit(random.two_variable_exponential, static_argnames="shape")


def exact_mass(rates):
    """The partial fractions, with enough digits to survive their cancellation."""
    with mp.workdps(40 * (len(rates) + 2)):
        nodes = [mp.mpf(float(r)) + i * mp.mpf(10) ** -30 for i, r in enumerate([0, *rates])]
        return mp.fsum(mp.exp(-a) / mp.fprod(b - a for b in nodes if b is not a) for a in nodes)


def exact_mean(rates, j):
    return float(exact_mass([*rates, rates[j]]) / exact_mass(rates))


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(method, marks=pytest.mark.slow) for method in METHODS)]
)
@pytest.mark.parametrize("rates", [[2.0, 2.0, 2.0], [3.0, -2.0, 0.5], [9.0, 7.0, 12.0], [4.0]])
def test_each_method_has_the_exact_law(method, rates):
    draws = np.asarray(simplex_exponential(KEY, rates, 20_000, method=method))
    assert_mean(draws, [exact_mean(rates, j) for j in range(len(rates))])
    assert_follows(draws[:2000].sum(axis=1), lambda y: np.asarray(sum_cdf(y, rates)))


@pytest.mark.parametrize("method", ["auto", "uniform"])
@pytest.mark.slow
def test_rates_that_defeat_kents_methods_still_finish(method):
    rates = [0.0] * 15 + [1e6] * 15
    draws = np.asarray(random.simplex_exponential(KEY, rates, 2000, method=method))
    assert_mean(draws[:, [0, -1]], [exact_mean(rates, 0), exact_mean(rates, -1)])


def test_nan_rates_give_nan_at_once():
    assert np.isnan(simplex_exponential(KEY, [np.nan], 20_000, method="auto")).all()


@pytest.mark.parametrize(
    "rates",
    [
        [2.0] * 3,
        [1, 1 + 1e-9, 1 - 1e-12],
        [1e-8, 1.0, 1e12],
        [-700.0, 3, 900],
        [0.0] * 3,
        [50.0] * 40,
    ],
)
def test_normalizer_is_stable(rates):
    found = float(random.simplex_exponential_log_normalizer(rates))
    assert found == pytest.approx(float(mp.log(exact_mass(rates))), abs=1e-11)


@pytest.mark.slow
def test_law_of_the_sum():
    assert float(random.exponential_sum_cdf(1.0, [2.0] * 3)) == pytest.approx(
        0.3233235838, abs=1e-10
    )
    totals, close = np.array([-1, 0.1, 1.5, 30]), [2.0, 2 + 1e-11, 2 - 1e-11]
    gamma = stats.gamma(3, scale=0.5)
    np.testing.assert_allclose(random.exponential_sum_cdf(totals, close), gamma.cdf(totals))
    np.testing.assert_allclose(
        random.exponential_sum_log_density(totals, close), gamma.logpdf(totals)
    )


@pytest.mark.slow
def test_vaduva_tilts_by_the_cdf():
    def normal(key):
        return jax.random.normal(key, (5000,))

    assert_follows(random.vaduva(KEY, normal, normal), stats.skewnorm(1).cdf)
    assert np.isnan(random.vaduva(KEY, normal, lambda key: normal(key) + 99, max_rounds=3)).all()


@pytest.mark.parametrize("rates", [(1.0, 2.0), (-9.0, -20.0), (0.0, -1.0)])
def test_two_variable_factorisation(rates):
    def integral(weight):
        def integrand(y, x):
            return weight(x, y) * np.exp(-rates[0] * x - rates[1] * y)

        return integrate.dblquad(integrand, 0, 1.5, 0, lambda x: (3 - 2 * x) / 4)[0]

    draws = np.asarray(two_variable_exponential(KEY, rates, [2.0, 4.0], 3.0, 20_000))
    for weight in (lambda x, y: x, lambda x, y: y, lambda x, y: x * y):
        assert_mean(weight(*draws.T), integral(weight) / integral(lambda x, y: 1))


def test_float32_and_cuda():
    def draws(key, rates):
        pair = random.two_variable_exponential(key, rates, rates, rates[0], 3)
        return (
            random.simplex_exponential(key, rates, 3) + pair + random.exponential_sum_cdf(1, rates)
        )

    assert jax.eval_shape(draws, KEY, np.ones(2, np.float32)).dtype == np.float32
    assert_lowers_for_cuda(draws, KEY, np.ones(2, np.float32))
