import numpy as np
import pytest

from mc2jax.random import elementary
from tests.helpers import quick_jit

SIZES = np.append(np.geomspace(1e-300, 1e300, 2000), np.linspace(0.001, 3, 3000))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("log", np.append(SIZES, 1 + np.linspace(-1e-9, 1e-9, 11))),
        ("log1p", np.concatenate([SIZES, -SIZES[SIZES <= 1], 1e-16 * np.arange(99) - 1, [0]])),
        ("expm1", np.concatenate([SIZES[SIZES < 700], -SIZES, [0, -np.inf]])),
    ],
)
def test_within_a_few_units_in_the_last_place(name, arguments, x64):
    with np.errstate(divide="ignore"):
        exact = getattr(np, name)(arguments)
    np.testing.assert_allclose(quick_jit(getattr(elementary, name))(arguments), exact, rtol=1e-15)
