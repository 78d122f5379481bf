"""Building blocks for long loops of small steps, such as pivots.

On a CPU, XLA dispatches each operation by itself, which costs more than a small operation does. So
such a loop is compiled into one *routine*. That cannot hold a scatter or a sort, and the other
functions here do without them on a CPU. On an accelerator each turn of a loop is a launch, so there
they scatter.
"""

from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def as_one_routine(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """The same function, which a CPU runs as one routine.

    XLA aborts the process on a routine that has a scatter, an empty array or an unused argument.
    """

    def hinted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> T:
        outputs = jax.jit(function)(*arguments, **keywords)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return hinted


def call_as_routine(function: Callable[..., T], *arguments: Any) -> T:
    """`as_one_routine` for arrays of any size, in a user's `jit` where they may be constants."""
    if not all(array.size for array in jax.tree.leaves(arguments)):
        return function(*arguments)

    def using_every_argument(*arguments: Any) -> tuple[T, Array]:
        # XLA drops what it can do without, such as an index into a single row.
        firsts = [array.ravel()[0].astype(jnp.float32) for array in jax.tree.leaves(arguments)]
        return function(*arguments), sum(firsts[1:], firsts[0])

    # The barriers keep constants from moving in, and the sum from being dropped.
    outputs = as_one_routine(using_every_argument)(*lax.optimization_barrier(arguments))
    return lax.optimization_barrier(outputs)[0]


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

    def in_turn() -> tuple[Array, Array]:
        start = jnp.zeros(len(mask), jnp.int32), jnp.int32(0)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(mask)), note, start)

    def at_once() -> tuple[Array, Array]:
        indices = jnp.arange(len(mask), dtype=jnp.int32)
        ranks = jnp.where(mask, mask.cumsum(dtype=jnp.int32) - 1, len(mask))
        return jnp.zeros_like(indices).at[ranks].set(indices, mode="drop"), mask.sum(
            dtype=jnp.int32
        )

    return lax.platform_dependent(cpu=in_turn, default=at_once)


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
