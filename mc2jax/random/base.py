"""What the exact draws share: argument handling, uniforms and over-relaxation."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import lazy_loader
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mc2jax.random import counters

# It loads a test framework, which a command that checks no shapes should not wait for.
chex = lazy_loader.load("chex")
Shape = int | Sequence[int] | None
# By default a GPU rounds the factors of a float32 product to TensorFloat-32, about three digits.
EXACT = lax.Precision.HIGHEST
P = ParamSpec("P")
T = TypeVar("T")


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """Give every `@` in a function the precision `EXACT`."""

    @functools.wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return exact


def common_floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of one floating dtype."""
    arrays = [jnp.asarray(value) for value in values]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    dtype = jnp.result_type(float, *floats)
    return [array.astype(dtype) for array in arrays]


def broadcast_floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of one shape and one floating dtype."""
    return list(jnp.broadcast_arrays(*common_floats(*values)))


def as_shape(shape: Shape) -> tuple[int, ...]:
    return (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape or ())


def open_uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Uniforms that are never 0 or 1, whose quantiles would be infinite."""
    return counters.uniform(key, shape, dtype) + float(jnp.finfo(dtype).eps) / 2


def uniform_for(key: Array, shape: Shape, *parameters: ArrayLike) -> Array:
    """One uniform per draw, in the parameters' dtype. No `shape` means their own."""
    like = broadcast_floats(*parameters)[0]
    if shape is None:
        return open_uniform(key, like.shape, like.dtype)
    wanted = as_shape(shape)
    if np.broadcast_shapes(wanted, like.shape) != wanted:
        raise ValueError(f"parameters of shape {like.shape} do not broadcast to shape {wanted}")
    return open_uniform(key, wanted, like.dtype)


def overrelax(probability: Array, uniform: Array, spread: ArrayLike) -> Array:
    """Move a CDF value p to 1 - p + spread * (u - 1/2), reflected into (0, 1).

    The move is symmetric, so it keeps the uniform law. A spread of 2 forgets p altogether.
    """
    moved = 1 - jnp.abs(1 - jnp.abs(1 - probability + spread * (uniform - 0.5)))
    margin = float(jnp.finfo(moved.dtype).eps) / 2
    return jnp.clip(moved, margin, 1 - margin)
