"""Checks and factors covariances and Hessians, which may be singular or rounded."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mc2jax.checks.convexity import eigenvalue_rounding
from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Mask
from mc2jax.model.validation import as_symmetric, epsilon_of
from mc2jax.presolve.matrices import power_of_two

EPSILON = float(np.finfo(float).eps)
# An eigenvalue this small beside the largest has lost about half its digits.
_INEXACT = 1e-7


class Eigenpairs(NamedTuple):
    """A matrix as U V diag(values) V' U, for U = diag(unit). The values rise."""

    values: Floats
    vectors: Floats
    unit: Floats

    def only(self, which: Mask) -> "Eigenpairs":
        return Eigenpairs(self.values[which], self.vectors[:, which], self.unit)


class Factored(NamedTuple):
    """A semidefinite matrix, as those of its eigenpairs that are more than rounding.

    Attributes:
        blur: For each variable, the deviation of an independent noise that rounding could hide.
        may_be_definite: Whether the eigenvalues that were left out are all positive as given.
        epsilon: The machine epsilon of the dtype that the matrix came in.
    """

    pairs: Eigenpairs
    blur: Floats
    may_be_definite: bool
    epsilon: float

    @property
    def root(self) -> Floats:
        """R, of shape (size, rank), such that R R' is the matrix."""
        values, vectors, unit = self.pairs
        return vectors * np.sqrt(values) * unit[:, None]


def factored(name: str, given: Any, size: int) -> Factored:
    """Factor a matrix that may be indefinite by the rounding of its dtype, as a posterior's is."""
    matrix, epsilon = as_symmetric(name, given, size).toarray(), epsilon_of(given)
    diagonal = matrix.diagonal()
    is_zero = ~matrix.any(axis=1)
    if ((diagonal > 0) | is_zero).all() and _has_correlations(matrix):
        pairs = scaled_eigenpairs(matrix, np.sqrt(np.where(is_zero, 1, diagonal)))
        values = pairs.values
        if values[0] >= -max(1e-10, eigenvalue_rounding(values, epsilon)):
            # Rounding scatters eigenvalues to both sides of 0, so the negative ones show its size.
            is_real = values > max(4 * epsilon, -3 * values[0])
            solver_error = 2 * EPSILON * min(values[-1], abs(values[0]) / _INEXACT)
            noise = epsilon + solver_error + np.abs(values[~is_real]).max(initial=0)
            blur = np.sqrt(noise * diagonal)
            return Factored(pairs.only(is_real), blur, values[0] > epsilon / 4, epsilon)
    # A variance that cancelled is all rounding, and a unit diagonal magnifies that.
    largest = np.abs(diagonal).max()
    for share in (1e-12, 1e-8, 1e-4, 1) if largest else ():
        unit = np.sqrt(np.maximum(diagonal, share * largest))
        scaled = matrix / unit / unit[:, None]
        values = linalg.eigvalsh(scaled)
        noise = max(-values[0], epsilon)
        allowed = max(1e-10, eigenvalue_rounding(values, epsilon))
        if noise < allowed or (share == 1 and noise < np.clip(1e3 * epsilon, 1e-7, 1e-2)):
            varies = scaled.diagonal() > 10 * noise
            values, vectors = linalg.eigh(scaled * np.outer(varies, varies))
            pairs = Eigenpairs(values, vectors * varies[:, None], unit)
            cut = max(10 * noise, eigenvalue_rounding(values, EPSILON))
            blur = np.sqrt(cut) * unit * ~is_zero
            return Factored(pairs.only(values > cut), blur, False, epsilon)
    least = linalg.eigvalsh(matrix)[0]
    raise InputError(f"{name} is not positive semidefinite: it has an eigenvalue of {least:.3g}")


def _has_correlations(matrix: Floats) -> bool:
    """Whether no entry is far past what the diagonal allows, so that scaling cannot overflow."""
    deviations = np.sqrt(matrix.diagonal())
    return bool((np.abs(matrix) <= 2 * np.outer(deviations, deviations)).all())


def scaled_eigenpairs(matrix: Floats, unit: Floats) -> Eigenpairs:
    """All eigenpairs, in units that make the largest entries about 1.

    LAPACK finds each eigenvalue only to the rounding of the largest. So if some are far smaller,
    the small ones are found again, from the matrix on their own subspace.
    """
    values, vectors = linalg.eigh(matrix / unit / unit[:, None])
    sizes = np.abs(values)
    if sizes.min() < _INEXACT * sizes.max():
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
