import numpy as np
import pytest

from mc2jax.random import elementary, exponential
from tests.helpers import quick_jit

SIZES = np.append(np.geomspace(1e-300, 1e300, 2000), np.linspace(0.001, 3, 3000))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("log", np.append(SIZES, 1 + np.linspace(-1e-9, 1e-9, 11))),
        ("log1p", np.concatenate([SIZES, -SIZES[SIZES <= 1], 1e-16 * np.arange(99) - 1, [0]])),
        ("expm1", np.concatenate([-SIZES, [0, -np.inf]])),
    ],
)
def test_within_a_few_units_in_the_last_place(name, arguments, x64):
    with np.errstate(divide="ignore"):
        exact = getattr(np, name)(arguments)
    np.testing.assert_allclose(quick_jit(getattr(elementary, name))(arguments), exact, rtol=1e-15)


def test_many_exponential_draws_are_the_exact_quantiles(x64):
    rates = np.array([0, 1e-20, 1e-9, -0.3, 1, -50, 1e12, 2, 0, np.nan])
    upper = np.array([3, 3, 3, 3, 3, 3, 3, np.inf, np.inf, 3])
    uniforms = np.linspace(1e-6, 1 - 1e-6, 1200)[:, None]
    drawn = exponential.from_uniform(uniforms, rates, 0.0, upper)
    exact = exponential.truncated_exponential_quantile(uniforms, rates, 0.0, upper)
    np.testing.assert_allclose(drawn[:, rates >= 0], exact[:, rates >= 0], rtol=1e-10)
    np.testing.assert_allclose(drawn, exact, atol=1e-9)
    assert np.isnan(drawn[:, -2:]).all() and np.isfinite(drawn[:, :-2]).all()
