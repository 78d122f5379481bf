"""Builds the Gibbs kernel of a reduced model. It does so in NumPy, so nothing compiles yet."""

import math
from typing import Any

import numpy as np

from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.geometry.reduction import Reduction
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.problem import Floats


def padded_size(size: int) -> int:
    """The next of a few standard sizes, so that similar models share one compilation."""
    step = 32 if size <= 256 else 2 ** (math.ceil(math.log2(size)) - 4)
    return max(1, math.ceil(size / step)) * step


def reduced_kernel(
    reduction: Reduction,
    dtype: Any,
    factor: float,
    shape: tuple[int, int],
    *,
    directions: Floats | None = None,
    tilted: bool = False,
    overrelaxation: float | None = None,
) -> SweepKernel:
    """The kernel for `factor` times the model's energy.

    Args:
        shape: Rows and coordinates to pad to. Extra rows are zero, and extra coordinates are
            uniform on [-1, 1].
        directions: A fixed basis, one direction a column. By default it is the slack basis.
    """
    rows, size = reduction.matrix.shape
    more_rows, more_size = shape[0] - rows, shape[1] - size

    def over_entries(values: Floats, fill: float = 0.0) -> Any:
        parts = (values[:size], np.full(more_size, fill), values[size:], np.full(more_rows, fill))
        return np.concatenate(parts).astype(dtype)

    def over_coordinates(values: Floats) -> Any:
        return np.pad(values, (0, more_size)).astype(dtype)

    matrix: Any = np.pad(reduction.matrix, ((0, more_rows), (0, more_size))).astype(dtype)
    order: Any = np.arange(sum(shape), dtype=np.int32)
    basis = Basis(order[: shape[1]], order[shape[1] :], matrix.T.copy())
    if directions is not None:
        steps: Any = np.eye(shape[1], dtype=dtype)
        steps[:size, :size] = directions.T
        basis = Basis(None, order, np.hstack([steps, steps @ matrix.T]))  # type: ignore[arg-type]
    # Rounding must not carry a point over the model's own limits.
    inside = 1 - 64 * np.finfo(dtype).eps
    limits = over_entries(inside * reduction.lower, -1), over_entries(inside * reduction.upper, 1)
    zeros = over_entries(np.zeros(rows + size))
    fields: dict[str, Any] = {
        "polytope": Polytope(matrix, *limits),
        "basis": basis,
        "slack": zeros,
        "adaptive": directions is None,
        "overrelaxation": overrelaxation,
    }
    cost, tilt = (
        over_coordinates(factor * reduction.cost),
        over_coordinates(tilted * reduction.tilt),
    )
    if factor == 0 or not reduction.curvature.any():
        return LinearGibbs(**fields, cost=cost if factor else None, tilt=tilt if tilted else None)
    return GaussianGibbs(
        **fields,
        cost=cost,
        curvature=over_entries(factor * reduction.curvature),
        centre=zeros,
        tilt=tilt,
        convex=reduction.squares.is_convex,
    )
