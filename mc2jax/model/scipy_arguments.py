"""Builds a `Problem` from the arguments that SciPy's optimisers take."""

from typing import Any

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Problem, as_array, as_matrix, as_vector


def scipy_problem(
    c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any, **options: Any
) -> Problem:
    """`A_ub @ x <= b_ub` and `A_eq @ x == b_eq` within `bounds`, with errors in SciPy's names."""
    cost = as_vector("c", c, finite=True)
    size = len(cost)
    if not size:
        raise InputError("c is empty: the model has no variables")
    below, limits = _rows("ub", A_ub, b_ub, size)
    equal, targets = _rows("eq", A_eq, b_eq, size)
    return Problem(
        cost,
        sparse.vstack([below, equal]),
        np.append(np.full(len(limits), -np.inf), targets),
        np.append(limits, targets),
        *as_bounds(bounds, size),
        **options,
    )


def as_bounds(bounds: Any, size: int | None = None) -> tuple[Floats, Floats]:
    """From one (low, high) pair, a pair per variable, or `scipy.optimize.Bounds`. None is open."""
    if hasattr(bounds, "lb"):
        lower = as_vector("bounds.lb", np.squeeze(bounds.lb), size)
        return lower, as_vector("bounds.ub", np.squeeze(bounds.ub), size)
    pairs = np.atleast_2d(np.array(bounds, dtype=object))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) not in (1, size or len(pairs)):
        wanted = "(low, high) pairs" if size is None else f"one (low, high) pair or {size} of them"
        raise InputError(f"bounds has shape {pairs.shape}; expected {wanted}")
    filled = [[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs]
    lower, upper = np.broadcast_to(as_array("bounds", filled), (size or len(pairs), 2)).T
    return as_vector("the lower bounds", lower), as_vector("the upper bounds", upper)


def _rows(kind: str, matrix: Any, limits: Any, size: int) -> tuple[sparse.csr_array, Floats]:
    if (matrix is None) != (limits is None):
        raise InputError(f"A_{kind} and b_{kind} must be given together")
    rows = as_matrix(f"A_{kind}", matrix, size)
    return rows, as_vector(f"b_{kind}", [] if limits is None else limits, rows.shape[0])
