"""Eigenpairs of a symmetric matrix, with the small eigenvalues as exact as its entries."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mc2jax.model.problem import Floats, Mask
from mc2jax.presolve.matrices import power_of_two

EPSILON = float(np.finfo(float).eps)
# An eigenvalue this small beside the largest has lost about half its digits.
INEXACT = 1e-7


class Eigenpairs(NamedTuple):
    """A matrix as U V diag(values) V' U, for U = diag(unit). The values rise."""

    values: Floats
    vectors: Floats
    unit: Floats

    def only(self, which: Mask) -> "Eigenpairs":
        return Eigenpairs(self.values[which], self.vectors[:, which], self.unit)


def scaled_eigenpairs(matrix: Floats, unit: Floats) -> Eigenpairs:
    """All eigenpairs, in units that make the largest entries about 1.

    LAPACK finds each eigenvalue only to the rounding of the largest. So if some are far smaller,
    the small ones are found again, from the matrix on their own subspace.
    """
    values, vectors = linalg.eigh(matrix / unit / unit[:, None])
    sizes = np.abs(values)
    if sizes.min() < INEXACT * sizes.max():
        is_small = sizes < 1e-3 * sizes.max()
        binary = power_of_two(unit)
        basis = vectors[:, is_small] * (binary / unit)[:, None]
        images = _accurate_product(matrix / binary / binary[:, None], basis)
        values[is_small], rotation = linalg.eigh(basis.T @ images)
        vectors[:, is_small] = vectors[:, is_small] @ rotation
    return Eigenpairs(values, vectors, unit)


def _accurate_product(left: Floats, right: Floats) -> Floats:
    """`left @ right` for entries up to about 1, with six more digits where the terms cancel."""
    # Products of the leading 20 bits, and their sums, fit a float exactly.
    left_head, right_head = (np.round(factor * 2**20) / 2**20 for factor in (left, right))
    return left_head @ right_head + (left_head @ (right - right_head) + (left - left_head) @ right)
