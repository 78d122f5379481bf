"""The type in which presolve ends. It is built in NumPy, so nothing compiles yet."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import MixedGibbs, mixed_gibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.substitution import Substituted
from mc2jax.problem import Floats


@dataclasses.dataclass(frozen=True)
class PreparedModel:
    """A model as the drivers take it.

    Attributes:
        own_kernel: The Gibbs kernel of its objective, which holds its polytope.
        start: A position inside, shape (d,).
        lift: The way back from positions to the user's variables.
    """

    own_kernel: SweepKernel | MixedGibbs
    start: np.ndarray
    lift: Lift


def prepare_integer(
    model: Substituted, x: Floats, multipliers: Floats | float, seed: int
) -> PreparedModel:
    """From a model's substituted form and a solution `x`. The multipliers are its rows'."""
    kernel = mixed_gibbs(model.problem, multipliers, seed=seed)
    return PreparedModel(kernel, x[model.kept], model.lift)


def prepare_reduced(
    reduction: Reduction,
    dtype: DTypeLike = np.float64,
    factor: float = 1.0,
    shape: tuple[int, int] | None = None,
    *,
    directions: Floats | None = None,
    tilted: bool = False,
    overrelaxation: float | None = None,
) -> PreparedModel:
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
    # Rounding must not carry a point over the model's own limits.
    inside = 1 - 64 * np.finfo(matrix.dtype).eps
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
    return PreparedModel(kernel, np.zeros(shape[1], dtype), reduction.lift.padded(after=more_size))
