"""Building blocks for long loops of small steps, such as pivots.

On a CPU such a loop is compiled into one routine, which cannot hold a scatter or a sort. These
functions do without them there.
"""

from collections.abc import Callable
from typing import Literal, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

T = TypeVar("T")


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if the condition holds, else `state`. Unlike `lax.cond` it copies nothing."""
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, state: change(state), state)


@custom_vmap
def for_any_item(condition: Array) -> Array:
    """The condition itself, or under `vmap` whether it holds for any item.

    A loop or branch on this stays a real one, with one counter for all the items. Its body must
    leave alone the items for which the condition is false.
    """
    return condition


@for_any_item.def_vmap
def _over_items(size: int, is_mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_item(condition.any()), False


def take(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """The slice at one index, which is not negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """A copy with the slice at one index of the first axis replaced."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def place_of_least(values: Array) -> Array:
    """`argmin` of floats that are not negative, ignoring their last log2(n) bits.

    Such floats sort as their bit patterns do, and a minimum of integers is vectorised.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    low_bits = (1 << len(values).bit_length()) - 1
    patterns = lax.bitcast_convert_type(jnp.abs(values), integer)
    labelled = (patterns & ~low_bits) | jnp.arange(len(values), dtype=integer)
    return (labelled.min() & low_bits).astype(jnp.int32)


def places_of(mask: Array) -> tuple[Array, Array]:
    """The indices where `mask` holds, followed by padding, and their number."""

    def note(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        places, count = found
        return put(places, count, index), count + take(mask, index).astype(jnp.int32)

    start = jnp.zeros(len(mask), jnp.int32), jnp.int32(0)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mask)), note, start)


def reduce_into(totals: Array, owners: Array, values: Array, how: Literal["add", "min"]) -> Array:
    """`totals.at[owners].add(values)`, or `.min(values)`."""
    combine = jnp.add if how == "add" else jnp.minimum

    def one(index: Array, totals: Array) -> Array:
        owner = take(owners, index)
        return put(totals, owner, combine(take(totals, owner), take(values, index)))

    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(0, len(owners), one, totals),
        default=lambda: getattr(totals.at[owners], how)(values),
    )
