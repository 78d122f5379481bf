"""The compiled program that searches a chunk of a batch.

A chunk gives each device a fixed number of slots, in blocks, and a block is one `vmap`. Only the
blocks that hold items run, so on a CPU the program does not depend on the size of the batch. An
accelerator has one block, in the least of a few sizes that holds the items.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import sharded
from mc2jax.geometry.loops import as_one_routine
from mc2jax.geometry.program import Program
from mc2jax.runtime.policy import BatchLayout
from mc2jax.runtime.routines import routine_options
from mc2jax.simplex.search import (
    Answer,
    Factorised,
    SearchLimits,
    Start,
    scale_and_factorise,
    search,
)

Fields = Mapping[str, ArrayLike]


class Shared(NamedTuple):
    """What all the items of a chunk have in common.

    `program` gives the fields that do not vary. `key` is the chain's, or None for no chain.
    """

    key: Array | None
    program: Program
    start: Start
    limits: SearchLimits


@cache
def chunk_search(
    layout: BatchLayout, mesh: Mesh | None, sweep_dtype: np.dtype
) -> Callable[[Shared, Fields, ArrayLike], Answer]:
    """A function that searches the first `counts[d]` items of each device d.

    Its arguments are what the items share, their own fields, and `counts`. Fields and answers
    have shape (devices, slots, ...).
    """

    def on_device(shared: Shared, own: tuple[Fields, Array]) -> Answer:
        fields, count = jax.tree.map(lambda array: array[0], own)
        search_slots: Callable[..., Answer] = partial(_search_slots, layout, sweep_dtype)
        if layout.block is None:
            search_slots = as_one_routine(search_slots)
        return jax.tree.map(lambda array: array[None], search_slots(shared, fields, count))

    def search_chunk(shared: Shared, fields: Fields, counts: ArrayLike) -> Answer:
        return sharded(on_device, shared, (fields, counts), mesh)

    options = routine_options("cpu") if layout.block is None else None
    return jax.jit(search_chunk, compiler_options=options)


def _search_slots(
    layout: BatchLayout, sweep_dtype: np.dtype, shared: Shared, fields: Fields, count: Array
) -> Answer:
    common: Factorised | None = None
    if "matrix" not in fields:
        common = scale_and_factorise(shared.program, shared.start)

    def search_one(own: Fields) -> Answer:
        program = shared.program._replace(**own)
        factorised = common or scale_and_factorise(program, shared.start)
        return search(shared.key, program, factorised, shared.limits, sweep_dtype)

    block = layout.block or 1

    @jax.jit
    def search_block(first: Array) -> Answer:
        own = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, block), fields)
        if block > 1:
            return jax.vmap(search_one)(own)
        return jax.tree.map(lambda a: a[None], search_one(jax.tree.map(lambda a: a[0], own)))

    def next_block(number: Array, found: Answer) -> Answer:
        place = partial(lax.dynamic_update_slice_in_dim, start_index=number * block, axis=0)
        return jax.tree.map(place, found, search_block(number * block))

    shapes = jax.eval_shape(search_block, count)
    empty = jax.tree.map(lambda s: jnp.zeros((layout.slots, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), -(-count // block), next_block, empty)
