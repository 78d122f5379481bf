"""The test of convexity, and what it takes for rounding, on NumPy or JAX arrays.

A matrix is judged at a unit diagonal, so the units of its variables play no part.
"""

from typing import Any

import numpy as np


def is_convex(hessian: Any) -> Any:
    """Whether a dense symmetric matrix is positive semidefinite, up to its dtype's rounding.

    The answer is a boolean scalar of the matrix's own library, so it works under `jit` and `vmap`.
    """
    xp, diagonal = hessian.__array_namespace__(), hessian.diagonal()
    # Beside a zero on the diagonal, any entry at all bends the objective down in some direction.
    has_sound_diagonal = ((diagonal > 0) | (hessian == 0).all(axis=1)).all()
    unit = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        # An entry over 1 already settles it, and must not raise the allowance for rounding.
        scaled = xp.clip(hessian / unit[:, None] / unit[None, :], -2, 2)
    shift = eigenvalue_rounding(scaled, float(xp.finfo(scaled.dtype).eps))
    try:
        factor = xp.linalg.cholesky(scaled + shift * xp.eye(len(unit), dtype=scaled.dtype))
    except np.linalg.LinAlgError:  # JAX gives NaN instead
        return np.False_
    return has_sound_diagonal & xp.isfinite(factor).all()


def eigenvalue_rounding(scaled: Any, epsilon: float) -> Any:
    """How far rounding may have moved the eigenvalues of a matrix with a unit diagonal.

    `scaled` is the matrix or its eigenvalues, which have the same Frobenius norm. Entries that are
    off by a few `epsilon` move them by that share of it at most. The second term is for small
    matrices that lost a digit, as in a file with 15 of them.
    """
    return 4 * epsilon * (scaled**2).sum() ** 0.5 + min(64 * epsilon, 1e-5)
