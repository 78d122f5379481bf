"""Whether chains start inside their set, and whether that set has an interior.

The checks take NumPy or JAX arrays. Concrete starts are checked in NumPy, so that nothing compiles
and no device is waited for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mc2jax.errors import InputError
from mc2jax.geometry.polytope import Polytope
from mc2jax.random.base import exact_products

AnyArray = Array | np.ndarray
_ADVICE = "mc2jax.prepare(problem) gives a kernel, starts and `restore` for any model"
_MOST_ITERATIONS = 2000


class StartCheck(NamedTuple):
    """What is wrong with the starts of some chains.

    Attributes:
        outside: Whether each is outside the set by more than rounding, shape (chains,).
        no_interior: Whether the set was found to have no interior, so that chains cannot move.
    """

    outside: AnyArray
    no_interior: AnyArray | bool = False

    def require(self) -> None:
        """Raise `InputError` if anything is wrong. The arrays must be concrete."""
        if self.no_interior:
            raise InputError(
                "the set has no interior, so chains cannot move in it: some limits are equal or "
                f"crossed, or together imply an equality. {_ADVICE}."
            )
        (outside,) = np.nonzero(self.outside)
        if outside.size:
            others = f", as are {outside.size - 1} more" if outside.size > 1 else ""
            raise InputError(f"start {outside[0]} is outside the set{others}. {_ADVICE}.")


def tolerance(*arrays: AnyArray) -> float:
    """The share of a value's size by which it may miss a limit, at the coarsest precision here."""
    return 1e-7 if _epsilon(*arrays) < 1e-10 else 1e-4


def _epsilon(*arrays: AnyArray) -> float:
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    return max(float(jnp.finfo(jax.dtypes.canonicalize_dtype(t)).eps) for t in [float, *floats])


def require_dimension(positions: AnyArray, dimension: int) -> None:
    """Raise `InputError` unless the starts have shape (chains, dimension)."""
    if positions.shape[1:] != (dimension,):
        raise InputError(f"starts must have shape (chains, {dimension}), not {positions.shape}")


@exact_products
def check_polytope(
    polytope: Polytope, positions: AnyArray, magnitudes: AnyArray | None = None
) -> StartCheck:
    """Check starts of shape (chains, d), whose rounding is in proportion to `magnitudes`."""
    require_dimension(positions, polytope.dimension)
    xp = positions.__array_namespace__()
    matrix, lower, upper = (xp.asarray(part) for part in polytope)
    share, epsilon = tolerance(matrix, positions), _epsilon(matrix, positions)
    positions = positions.astype(matrix.dtype)
    magnitudes = xp.abs(positions) if magnitudes is None else magnitudes
    lower, upper = lower[None], upper[None]

    def entries(points: AnyArray, rows: AnyArray) -> AnyArray:
        return xp.concatenate([points, points @ rows.T], axis=1)

    # A coordinate near zero may carry the rounding of the others, or of the set's own size.
    limits = xp.abs(xp.concatenate([lower, upper]))
    extent = xp.where(xp.isfinite(limits), limits, 0).max(initial=0)
    least = xp.where(extent > 0, xp.minimum(extent, 1), 1)
    floor = least + 0.01 * magnitudes.max(axis=1, keepdims=True, initial=0)
    absolute = xp.abs(matrix)
    lengths = entries(xp.ones_like(positions[:1]), absolute)
    values, sizes = entries(positions, matrix), entries(magnitudes, absolute)
    scales = xp.where(lengths > 0, sizes + floor * lengths, 1)
    breach = (xp.maximum(lower - values, values - upper) / scales).max(axis=1, initial=0)

    # Limits that imply an equality hold every point of the set, so they hold all the starts.
    near = 16 * epsilon * sizes + 2 * xp.minimum(breach, share)[:, None] * scales
    at_lower = ((values - lower <= near) & (lengths > 0)).all(axis=0)
    at_upper = ((upper - values <= near) & (lengths > 0)).all(axis=0)
    outside = ~(breach <= share)
    no_interior = ((lower > upper) | ((lower == upper) & (lengths > 0))).any()
    if xp is jnp or at_lower.sum() + at_upper.sum() > 1:
        no_interior = no_interior | (_are_opposed(matrix, at_lower, at_upper) & ~outside.all())
    return StartCheck(outside, no_interior)


class _Search(NamedTuple):
    direction: Array
    velocity: Array
    iterations: Array
    opposed: Array
    done: Array


@jax.jit
@exact_products
def _are_opposed(matrix: Array, at_lower: Array, at_upper: Array) -> Array:
    """Whether no direction leaves all the tight limits. False if the search cannot tell.

    Accelerated gradient descent seeks a direction that leaves each at unit speed. If there is
    none, the shortfalls become weights under which the limits' normals cancel, which proves it.
    """
    size, dtype = matrix.shape[1], matrix.dtype
    matrix = jnp.where((at_lower | at_upper)[size:, None], matrix, 0)
    # Equal scales keep a large coefficient from making two limits look parallel.
    for axis in (0, 1):
        lengths = jnp.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix /= jnp.where(lengths > 0, lengths, 1)
    count = at_lower.sum(dtype=dtype) + at_upper.sum(dtype=dtype)

    def iterate(search: _Search) -> _Search:
        ahead = search.direction + search.velocity
        speeds = jnp.concatenate([ahead, matrix @ ahead])
        up = jnp.where(at_lower, jnp.maximum(1 - speeds, 0), 0)
        down = jnp.where(at_upper, jnp.maximum(1 + speeds, 0), 0)
        pull = (up - down)[:size] + (up - down)[size:] @ matrix
        leaves = (up + down).max() < 0.9
        opposed = ~leaves & (jnp.linalg.norm(pull) <= 0.1 * tolerance(matrix) * (up + down).sum())
        step = search.velocity + pull / count
        # The momentum restarts whenever it points uphill.
        velocity = jnp.where(pull @ step > 0, step, 0)
        iterations = search.iterations + 1
        done = leaves | opposed | (iterations >= _MOST_ITERATIONS)
        return _Search(search.direction + step, velocity, iterations, opposed, done)

    zeros = jnp.zeros(size, dtype)
    first = _Search(zeros, zeros, jnp.int32(0), jnp.array(False), count < 2)
    return lax.while_loop(lambda search: ~search.done, iterate, first).opposed
