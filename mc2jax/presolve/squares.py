"""Writes a Hessian as a sum of squares, each of a variable or of an extra row."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mc2jax.checks.convexity import eigenvalue_rounding, is_convex
from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.model.problem import Floats, Indices, Problem, as_symmetric
from mc2jax.presolve.covariances import EPSILON, Eigenpairs, Factored, factored, scaled_eigenpairs

# Each round of balancing halves the logarithm of an entry that is far from 1.
_MOST_BALANCINGS = 12


class Squares(NamedTuple):
    """x'Hx = Σ curvature · entry², over the variables and then the rows of `factors`."""

    factors: sparse.csr_array
    curvature: Floats

    @property
    def is_convex(self) -> bool:
        return bool((self.curvature >= 0).all())

    def normals(self) -> sparse.csr_array:
        """Rows whose null space is the Hessian's."""
        rows = sparse.vstack([sparse.eye_array(self.factors.shape[1]), self.factors], format="csr")
        return rows[np.flatnonzero(self.curvature)]


def coupled_variables(hessian: sparse.csr_array) -> Indices:
    """The variables with a term off the diagonal."""
    return np.flatnonzero(np.diff(hessian.indptr) > (hessian.diagonal() != 0))


def as_squares(hessian: sparse.csr_array | None, size: int) -> Squares:
    """Uncoupled variables keep their own square; the others go through eigenvectors."""
    if hessian is None:
        return Squares(sparse.csr_array((0, size)), np.zeros(size))
    curvature = hessian.diagonal()
    coupled = coupled_variables(hessian)
    values, vectors, unit = _real_curvature(hessian[coupled][:, coupled].toarray())
    block = sparse.csr_array(np.where(np.abs(vectors) > 1e-14, vectors, 0).T * unit)
    factors = block.data, coupled[block.indices], block.indptr
    curvature[coupled] = 0
    return Squares(sparse.csr_array(factors, (len(values), size)), np.append(curvature, values))


def _real_curvature(hessian: Floats) -> Eigenpairs:
    """The eigenpairs that are more than rounding. One is negative unless `is_convex` holds."""
    if not hessian.size:
        return Eigenpairs(np.zeros(0), hessian, np.zeros(0))
    pairs = scaled_eigenpairs(hessian, _balanced_units(hessian))
    rounding = eigenvalue_rounding(pairs.values, EPSILON)
    if is_convex(hessian):
        return pairs.only(pairs.values > rounding)
    pairs.values[0] = min(pairs.values[0], -rounding)
    return pairs.only(np.abs(pairs.values) >= rounding)


def _balanced_units(hessian: Floats) -> Floats:
    """Units in which each row's largest entry is about 1. If convex, that is the diagonal's."""
    sizes = np.abs(hessian)
    unit = np.sqrt(sizes.diagonal())
    beside_curved = (sizes / np.where(unit > 0, unit, np.inf)).max(axis=1)
    unit = np.where(unit > 0, unit, beside_curved)
    unit = np.where(unit > 0, unit, np.sqrt(sizes.max(axis=1)))
    unit = np.where(unit > 0, unit, 1)
    for _ in range(_MOST_BALANCINGS):
        largest = (sizes / unit).max(axis=1) / unit
        is_off = (largest > 2) | ((largest < 0.5) & (largest > 0))
        if not is_off.any():
            break
        unit = unit * np.sqrt(np.where(is_off, largest, 1))
    return unit


def normal_as_energy(size: int, covariance: Any, precision: Any) -> tuple[Floats, Floats]:
    """A normal law's Hessian, and rows along which a singular covariance does not vary."""
    if (covariance is None) == (precision is None):
        raise InputError("give exactly one of covariance and precision")
    if covariance is None:
        root = factored("precision", precision, size).root
        matrix = as_symmetric("precision", precision, size).toarray()
        return matrix if is_convex(matrix) else root @ root.T, np.zeros((0, size))
    values, vectors, unit = _invertible(factored("covariance", covariance, size))
    root = vectors / np.sqrt(values) / unit[:, None]
    still = linalg.null_space(vectors.T) if len(values) else np.eye(size)
    return root @ root.T, np.where(np.abs(still) > 1e-14, still, 0).T / unit


def _invertible(covariance: Factored) -> Eigenpairs:
    """Leave out variances so small that their inverses would round away those of the largest."""
    values, size = covariance.pairs.values, len(covariance.blur)
    is_kept = values > 4e-15 * max(size, 50) ** 0.5 * values.max(initial=0)
    # The tail of a smooth kernel is no loss. What lies beyond a wide gap is a scale of its own.
    if not is_kept.all() and values[is_kept][0] > 1e6 * values[~is_kept][-1]:
        warn_caller(
            f"The covariance has a variance of {values[~is_kept][-1] / values[-1]:.1g} of its "
            "largest, which is too little for float64. The draws do not vary in that direction. "
            "If they should, give the large common part a variable of its own.",
            ModelWarning,
        )
    return covariance.pairs.only(is_kept)


def is_plainly_nonconvex(problem: Problem) -> bool:
    """Whether a 2 by 2 minor already shows it, which spares a QUBO its eigenvalues."""
    if problem.hessian is None:
        return False
    listed, diagonal = problem.hessian.tocoo(), problem.sign * problem.hessian.diagonal()
    minors = diagonal[listed.row] * diagonal[listed.col] - (1 - 1e-9) * listed.data**2
    return bool((diagonal < 0).any() or (minors < 0).any())
