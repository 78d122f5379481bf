"""The kernel of a presolved model. It is built in NumPy, so nothing compiles yet."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import mixed_gibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.substitution import Substituted


class StartedKernel(NamedTuple):
    """A kernel, a position inside its set, and the way back to the model's variables."""

    kernel: Kernel
    start: Array
    lift: Lift


def prepare_integer(
    model: Substituted, x: Floats, multipliers: Floats | float, seed: int
) -> StartedKernel:
    """From a model's substituted form and a solution `x`. The multipliers are its rows'."""
    kernel = mixed_gibbs(model.problem, multipliers, seed=seed)
    return StartedKernel(kernel, on_host(model.positions(x)), model.lift)


def prepare_reduced(
    reduction: Reduction,
    dtype: DTypeLike = np.float64,
    factor: float = 1.0,
    shape: tuple[int, int] | None = None,
    *,
    directions: Floats | None = None,
    tilted: bool = False,
    overrelaxation: float | None = None,
) -> StartedKernel:
    """From a continuous model, with `factor` times its energy.

    Args:
        shape: Rows and coordinates to pad to. Extra rows are zero, and extra coordinates are
            uniform on [-1, 1].
        directions: A fixed basis, one direction a column. By default it is the slack basis.
        tilted: Whether to add the reduction's weak cost, which κ does not scale.
    """
    shape = shape or (len(reduction.matrix), reduction.dimension)
    rows, size = reduction.matrix.shape
    more_rows, more_size = shape[0] - rows, shape[1] - size

    def over_entries(values: Floats, fill: float = 0.0) -> Array:
        parts = (values[:size], np.full(more_size, fill), values[size:], np.full(more_rows, fill))
        return on_host(np.concatenate(parts).astype(dtype))

    def over_coordinates(values: Floats) -> Array:
        return on_host(np.pad(values, (0, more_size)).astype(dtype))

    matrix = on_host(np.pad(reduction.matrix, ((0, more_rows), (0, more_size))).astype(dtype))
    order = on_host(np.arange(sum(shape), dtype=np.int32))
    basis = Basis(order[: shape[1]], order[shape[1] :], matrix.T.copy())
    if directions is not None:
        steps = np.eye(shape[1], dtype=dtype)
        steps[:size, :size] = directions.T
        basis = Basis(None, order, on_host(np.hstack([steps, steps @ matrix.T])))
    lower, upper = reduction.inner_limits(matrix.dtype)
    limits = over_entries(lower, -1), over_entries(upper, 1)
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
    kernel: SweepKernel
    if factor == 0 or not reduction.curvature.any():
        kernel = LinearGibbs(**fields, cost=cost if factor else None, tilt=tilt if tilted else None)
    else:
        kernel = GaussianGibbs(
            **fields,
            cost=cost,
            curvature=over_entries(factor * reduction.curvature),
            centre=zeros,
            tilt=tilt,
            convex=reduction.squares.is_convex,
        )
    return StartedKernel(
        kernel, on_host(np.zeros(shape[1], dtype)), reduction.lift.padded(after=more_size)
    )
