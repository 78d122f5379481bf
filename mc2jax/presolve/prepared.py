"""The type in which presolve ends. It is built in NumPy, so nothing compiles yet."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mc2jax.errors import InputError, require_count
from mc2jax.geometry.lift import Lift, TracedLift, on_host
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.base import Kernel, pytree
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import MixedGibbs, mixed_gibbs
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.substitution import Substituted


@pytree
class PreparedModel:
    """A model as the drivers take it: no equalities, a start inside, and the way back.

    It comes from `mc2jax.prepare`. It is a pytree, so it can be an argument of a jitted function,
    and its methods work under `jit` and `vmap`. Chains move in d coordinates of its own.

    Attributes:
        own_kernel: The Gibbs kernel of the model's objective. A continuous one holds the polytope.
        start: A position inside, shape (d,).
        lift: The map from positions to the model's n variables.
        sign: 1 for a minimum, and -1 for a maximum.
        quadratic_slope: The part of the kernel's linear term that comes from a Hessian.

    Example:
        >>> from mc2jax import Problem, prepare
        >>> model = prepare(Problem([1.0, 2.0], [[1, 1]], 1, 1))
        >>> model.starts(3).shape, model.restore(model.starts(3)).shape
        ((3, 1), (3, 2))
    """

    own_kernel: Kernel
    start: Array
    lift: Lift | TracedLift
    sign: ArrayLike = 1.0
    quadratic_slope: ArrayLike = 0.0

    def kernel(self, cost: ArrayLike | None = None) -> Kernel:
        """Make a Gibbs kernel for exp(-κ f) on the model's feasible set, for any driver.

        Its energy f is the objective less a constant, and negated for a maximum.

        Args:
            cost: Shape (n,), in the model's own variables and sense, in place of its own cost.
                It may be traced. A Hessian stays as it is.

        Returns:
            The kernel.

        Raises:
            InputError: The cost has another shape, or would move a quadratic model's level.
        """
        if cost is None:
            return self.own_kernel
        assert isinstance(self.lift, TracedLift)
        cost = jnp.asarray(cost, self.start.dtype)
        if cost.shape != self.lift.origin.shape:
            expected = f"expected {self.lift.origin.shape}; use jax.vmap for several costs"
            raise InputError(f"cost has shape {cost.shape}; {expected}")
        pulled = self.lift.pull_back(cost, len(self.start))
        return _with_cost(self.own_kernel, pulled * self.sign + self.quadratic_slope)

    def starts(self, chains: int) -> Array:
        """Give that many chains a feasible position, the same for all.

        Args:
            chains: How many.

        Returns:
            Positions of shape (chains, d).
        """
        require_count("chains", chains)
        return jnp.tile(self.start, (chains, 1))

    def restore(self, positions: ArrayLike) -> Array:
        """Take positions back to the model's own variables.

        Args:
            positions: Shape (..., d).

        Returns:
            Points of shape (..., n), feasible up to the rounding of their precision.
        """
        assert isinstance(self.lift, TracedLift)
        positions = jnp.asarray(positions, self.start.dtype)
        if positions.shape[-1:] != self.start.shape:
            raise InputError(
                f"positions has shape {positions.shape}; expected (..., {len(self.start)})"
            )
        return self.lift.restore(positions)


def for_jax(model: PreparedModel, problem: Problem, dtype: DTypeLike) -> PreparedModel:
    """The model with all its arrays on the device, ready for other costs than `problem`'s."""
    lift = model.lift
    assert isinstance(lift, Lift)
    slope = problem.sign * (problem.gradient(lift.origin) - problem.cost) @ lift.matrix

    def on_device(values: np.ndarray) -> Array:
        return jnp.asarray(
            values, dtype if jnp.issubdtype(jnp.result_type(values), np.floating) else None
        )

    signed = dataclasses.replace(model, lift=lift.for_jax(dtype), sign=problem.sign)
    return jax.tree.map(on_device, dataclasses.replace(signed, quadratic_slope=slope))


def _with_cost(kernel: Kernel, cost: Array) -> Kernel:
    if isinstance(kernel, LevelSet) or getattr(kernel, "ceilings", None) is not None:
        raise InputError("a quadratic model that was prepared with a level takes no other cost")
    if isinstance(kernel, SofteningLadder):
        return kernel.replace(inner=_with_cost(kernel.inner, cost[-len(kernel.inner.cost) :]))
    if not isinstance(kernel, MixedGibbs):
        return kernel.replace(cost=cost)
    over_entries = jnp.zeros_like(kernel.lower).at[: len(cost)].set(cost)
    groups = tuple(
        group._replace(slope=(group.rates * over_entries[group.entries]).sum(axis=-1))
        for group in kernel.groups
    )
    return kernel.replace(cost=cost, groups=groups)


def prepare_integer(
    model: Substituted, x: Floats, multipliers: Floats | float, seed: int
) -> PreparedModel:
    """From a model's substituted form and a solution `x`. The multipliers are its rows'."""
    kernel = mixed_gibbs(model.problem, multipliers, seed=seed)
    return PreparedModel(kernel, on_host(model.positions(x)), model.lift)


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
    return PreparedModel(
        kernel, on_host(np.zeros(shape[1], dtype)), reduction.lift.padded(after=more_size)
    )
