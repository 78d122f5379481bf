"""Runs chains of the sparse sweep, in such a way that `vmap` puts more chains into its lanes.

Chains that share their tables go into blocks, however many `vmap`s they come from. Those with
other tables, such as the rungs of a ladder, take turns.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from mc2jax.geometry.loops import call_as_routine, take
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import Terms, repeat
from mc2jax.kernels.base import pytree, static, whole_batch
from mc2jax.kernels.sparse_sweep import Block, SparseSweep
from mc2jax.random.counters import Noise

# A block has a whole number of vectors, and no more lanes than stay in the cache.
_LANES_IN_A_VECTOR, _MOST_LANES = 8, 32


@pytree
class Stretch:
    """Which draws to take. Each depends on the key, on its own number and on its chain's."""

    num_draws: int = static()
    thinning: ArrayLike = 1
    first_draw: ArrayLike = 0


class _Groups(NamedTuple):
    """G sets of tables, each with the draws that its chains are to take."""

    sweep: SparseSweep
    stretch: Stretch


class _Chains(NamedTuple):
    """C chains in each group, with shape (G, C, ...).

    Attributes:
        words: Two of the chain's key, and then its number.
    """

    words: Array
    position: Array
    kappa: Array


def sparse_draws(
    sweep: SparseSweep,
    key: Array,
    positions: Array,
    numbers: Array,
    kappa: ArrayLike,
    stretch: Stretch,
) -> Array:
    """From positions of shape (chains, d) to draws of shape (chains, draws, d)."""
    words = jax.random.key_data(key)
    # Some generators have keys of four words.
    words = words[:2] ^ words[2:][::-1] if len(words) == 4 else words
    words = jnp.column_stack([jnp.tile(words, (len(numbers), 1)), numbers])
    kappas = jnp.full((len(numbers), 1), kappa, positions.dtype)
    counts = jax.tree.map(lambda count: jnp.asarray(count).astype(np.uint32), stretch)
    one_group = _Groups(sweep, counts), _Chains(words, positions, kappas)
    return _draw_groups(*jax.tree.map(lambda array: jnp.asarray(array)[None], one_group))[0]


@jax.jit
def _in_blocks(groups: _Groups, chains: _Chains) -> Array:
    num_groups, num_chains, size = chains.position.shape
    lanes = min(round_up(num_chains, _LANES_IN_A_VECTOR), _MOST_LANES)
    blocks = math.ceil(num_chains / lanes)

    def by_block(array: Array) -> Array:
        if blocks * lanes > num_chains:
            # Spare lanes repeat the last chain, and their draws are dropped.
            array = jnp.pad(array, ((0, 0), (0, blocks * lanes - num_chains), (0, 0)), mode="edge")
        return array.reshape(num_groups * blocks, lanes, -1)

    def one_block(numbered: tuple[Array, _Chains]) -> Array:
        return call_as_routine(_draw_block, *_group(groups, numbered[0]), numbered[1])

    numbered = np.arange(num_groups).repeat(blocks), jax.tree.map(by_block, chains)
    if num_groups * blocks == 1:
        drawn = one_block(jax.tree.map(lambda array: array[0], numbered))
    else:
        drawn = lax.map(one_block, numbered)
    return drawn.reshape(num_groups, blocks * lanes, -1, size)[:, :num_chains]


def _group(groups: _Groups, group: Array) -> _Groups:
    """One group's tables. Their nonzeros are not copied: only the rows' starts are moved on."""

    def one(node: Any) -> Any:
        if not isinstance(node, Terms):
            return take(node, group)
        starts = take(node.starts, group) + jnp.uint32(group * node.places.shape[1])
        joined = jax.tree.map(lambda table: table.reshape(-1, table.shape[-1]), node[1:])
        return Terms(starts, *joined)

    return jax.tree.map(one, groups, is_leaf=lambda node: isinstance(node, Terms))


def _draw_block(sweep: SparseSweep, stretch: Stretch, chains: _Chains) -> Array:
    (lanes, size), (*key, numbers) = chains.position.shape, chains.words.T
    noise, kappa = Noise((key[0], key[1]), numbers), chains.kappa.T

    def draw(number: Array, state: tuple[Block, Array]) -> tuple[Block, Array]:
        block = sweep.advance(noise, stretch.first_draw + number, state[0], kappa, stretch.thinning)
        return block, lax.dynamic_update_index_in_dim(state[1], block.entries[:size].T, number, 1)

    entries = jnp.pad(chains.position.T, ((0, len(sweep.rows.starts) - 1), (0, 0)))
    block = Block(entries, jnp.zeros((size, lanes), np.complex64))
    draws = jnp.zeros((lanes, stretch.num_draws, size), entries.dtype)
    return repeat(np.uint32(stretch.num_draws), draw, (block, draws))[1]


_draw_groups = custom_vmap(_in_blocks)


@_draw_groups.def_vmap
def _draw_batch(
    size: int, is_batched: list[Any], groups: _Groups, chains: _Chains
) -> tuple[Array, bool]:
    chains = whole_batch(size, chains, is_batched[1])
    if any(jax.tree.leaves(is_batched[0])):
        stacked = whole_batch(size, groups, is_batched[0]), chains
        drawn = _draw_groups(*jax.tree.map(lambda array: lax.collapse(array, 0, 2), stacked))
        return drawn.reshape(size, -1, *drawn.shape[1:]), True
    more_chains = jax.tree.map(lambda array: lax.collapse(array.swapaxes(0, 1), 1, 3), chains)
    drawn = _draw_groups(groups, more_chains)
    return drawn.reshape(len(drawn), size, -1, *drawn.shape[2:]).swapaxes(0, 1), True
