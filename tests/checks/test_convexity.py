import jax
import numpy as np
import pytest

from mc2jax.checks.convexity import is_convex
from mc2jax.model.validation import as_symmetric
from mc2jax.presolve.squares import as_squares

RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(6, 2))
SINGULAR = FACTORS @ FACTORS.T


def padded(block):
    return np.pad(np.array(block, float), (0, 6 - len(block)))


CASES = [
    (np.zeros((6, 6)), True),
    (SINGULAR, True),
    (np.vectorize(lambda entry: float(f"{entry:.15g}"))(SINGULAR), True),
    (padded([[1, 1], [1, 1]]), True),
    (1e13 + np.eye(6), True),
    (1e13 - np.eye(6), False),
    (SINGULAR - 1e-12 * np.eye(6), False),
    (padded([[1, 0], [0, -1e-200]]), False),
    (padded([[0, 1e-30], [1e-30, 1]]), False),
    (padded([[1e-100, 1], [1, 1e-100]]), False),
    (padded([[0, 1], [1, 0]]), False),
]
UNITS = [np.ones(6), *10 ** RNG.uniform(-10, 10, (5, 6))]


@pytest.mark.parametrize(("matrix", "expected"), CASES)
def test_the_verdict_is_the_same_in_any_units_and_for_the_squares(matrix, expected):
    for unit in UNITS:
        scaled = matrix * np.outer(unit, unit)
        assert is_convex(scaled) == expected
        assert as_squares(as_symmetric("hessian", scaled, 6), 6).is_convex == expected


def test_traced_matrices_get_the_same_verdicts(x64, strict):
    matrices, expected = zip(*CASES, strict=True)
    assert jax.jit(jax.vmap(is_convex))(np.array(matrices)).tolist() == list(expected)


def test_rounding_is_that_of_the_matrix_s_own_dtype():
    single = SINGULAR.astype("float32")
    assert is_convex(single) and not is_convex(single.astype(float))
    assert not is_convex(single - np.float32(1e-3) * np.eye(6, dtype="float32"))


@pytest.mark.parametrize(("size", "rank"), [(3, 1), (40, 39), (300, 5), (300, 200)])
def test_a_product_of_factors_is_convex_and_keeps_its_rank(size, rank):
    factors = np.random.default_rng(size).normal(1, 1, (size, rank))
    squares = as_squares(as_symmetric("hessian", factors @ factors.T, size), size)
    assert is_convex(factors @ factors.T) and squares.is_convex
    assert squares.factors.shape[0] == rank


@pytest.mark.parametrize(
    "hessian",
    [
        1e10 + np.eye(100),
        1e13 + np.eye(2),
        np.array([[1, 0, 0.5, 0], [0, 1, 0, 0], [0.5, 0, 1, 1], [0, 0, 1, 1e-40]]),
    ],
)
def test_slight_curvature_beside_a_steep_one_is_kept(hessian):
    size = len(hessian)
    squares = as_squares(as_symmetric("hessian", hessian, size), size)
    step = np.eye(size)[0] - np.eye(size)[1]
    assert squares.curvature @ np.append(step, squares.factors @ step) ** 2 == pytest.approx(2)
