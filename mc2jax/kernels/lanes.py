"""Runs chains of the sparse sweep, in such a way that `vmap` puts more chains into its lanes.

Chains that share their tables form a group, however many `vmap`s they come from. A ladder's rungs
are several groups. A CPU takes the groups' blocks of chains in turn, and a card all at once.
"""

import math
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import ArrayLike

from mc2jax.geometry.loops import call_as_routine, take
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import Terms, repeat
from mc2jax.kernels.base import whole_batch
from mc2jax.kernels.sparse_sweep import Block, Outline, SparseSweep
from mc2jax.kernels.sweep_batch import Chains, Groups, Stretch
from mc2jax.random.counters import Noise

# A block has a whole number of vectors, and no more lanes than stay in the cache.
_LANES_IN_A_VECTOR, _MOST_LANES = 8, 32


def sparse_draws(
    sweep: SparseSweep,
    key: Array,
    positions: Array,
    numbers: Array,
    kappa: ArrayLike,
    stretch: Stretch,
    outline: Outline,
) -> Array:
    """From positions of shape (chains, d) to draws of shape (chains, draws, d)."""
    words = jax.random.key_data(key)
    # Some generators have keys of four words.
    words = words[:2] ^ words[2:][::-1] if len(words) == 4 else words
    words = jnp.column_stack([jnp.tile(words, (len(numbers), 1)), numbers])
    kappas = jnp.full((len(numbers), 1), kappa, positions.dtype)
    counts = jax.tree.map(lambda count: jnp.asarray(count).astype(np.uint32), stretch)
    one_group = Groups(sweep, counts, outline), Chains(words, positions, kappas)
    return _draw_groups(*jax.tree.map(lambda array: jnp.asarray(array)[None], one_group))[0]


@jax.jit
def _on_any_device(groups: Groups, chains: Chains) -> Array:
    arrays, structure = jax.tree.flatten((groups, chains))
    return _draws_p.bind(*arrays, structure=structure)


def _shape_of_draws(*arrays: Any, structure: Any) -> Any:
    groups, chains = structure.unflatten(arrays)
    *leading, size = chains.position.shape
    return jax.core.ShapedArray((*leading, groups.stretch.num_draws, size), chains.position.dtype)


def _lowered(platform: str, context: Any, *values: Any, structure: Any) -> Any:
    # An exported program may run on any card, not only the one that proved the fused kernel.
    if platform == "cuda" and context.module_context.lowering_parameters.for_export:
        platform = "other"

    def draws(*arrays: Array) -> Array:
        return _draws_on(platform, *structure.unflatten(arrays))

    lower = mlir.lower_fun(draws, multiple_results=False)
    if platform != "cuda":
        return lower(context, *values)
    # Newer JAX warns that its Triton back end will go, which no user can act on.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Pallas Triton backend is deprecated")
        return lower(context, *values)


def _draws_on(platform: str, groups: Groups, chains: Chains) -> Array:
    if platform == "cpu":
        return _in_blocks(groups, chains)
    from mc2jax.kernels.card.choosing import card_draws

    return card_draws(groups, chains, is_cuda=platform == "cuda")


# The device is known only when a program is lowered. As a primitive the sweep is traced then, for
# that device alone, where `lax.platform_dependent` would make a CPU wait for every form of it.
_draws_p = Primitive("sparse_draws")
_draws_p.def_abstract_eval(_shape_of_draws)
_draws_p.def_impl(lambda *arrays, structure: _in_blocks(*structure.unflatten(arrays)))
for _platform in ("cpu", "cuda", None):
    mlir.register_lowering(_draws_p, partial(_lowered, _platform or "other"), _platform)


def _in_blocks(groups: Groups, chains: Chains) -> Array:
    num_groups, num_chains, size = chains.position.shape
    lanes = min(round_up(num_chains, _LANES_IN_A_VECTOR), _MOST_LANES)
    blocks = math.ceil(num_chains / lanes)

    def by_block(array: Array) -> Array:
        if blocks * lanes > num_chains:
            # Spare lanes repeat the last chain, and their draws are dropped.
            array = jnp.pad(array, ((0, 0), (0, blocks * lanes - num_chains), (0, 0)), mode="edge")
        return array.reshape(num_groups * blocks, lanes, -1)

    def one_block(numbered: tuple[Array, Chains]) -> Array:
        group = _group(groups, numbered[0])
        return call_as_routine(_draw_block, group.sweep, group.stretch, numbered[1])

    numbered = np.arange(num_groups).repeat(blocks), jax.tree.map(by_block, chains)
    if num_groups * blocks == 1:
        drawn = one_block(jax.tree.map(lambda array: array[0], numbered))
    else:
        drawn = lax.map(one_block, numbered)
    return drawn.reshape(num_groups, blocks * lanes, -1, size)[:, :num_chains]


def _group(groups: Groups, group: Array) -> Groups:
    """One group's tables. Their nonzeros are not copied: only the rows' starts are moved on."""

    def one(node: Any) -> Any:
        if not isinstance(node, Terms):
            return take(node, group)
        starts = take(node.starts, group) + jnp.uint32(group * node.places.shape[1])
        joined = jax.tree.map(lambda table: table.reshape(-1, table.shape[-1]), node[1:])
        return Terms(starts, *joined)

    return jax.tree.map(one, groups, is_leaf=lambda node: isinstance(node, Terms))


def _draw_block(sweep: SparseSweep, stretch: Stretch, chains: Chains) -> Array:
    (lanes, size), (*key, numbers) = chains.position.shape, chains.words.T
    noise, kappa = Noise((key[0], key[1]), numbers), chains.kappa.T

    def draw(number: Array, state: tuple[Block, Array]) -> tuple[Block, Array]:
        block = sweep.advance(noise, stretch.first_draw + number, state[0], kappa, stretch.thinning)
        return block, lax.dynamic_update_index_in_dim(state[1], block.entries[:size].T, number, 1)

    entries = jnp.pad(chains.position.T, ((0, len(sweep.rows.starts) - 1), (0, 0)))
    block = Block(entries, jnp.zeros((size, lanes), np.complex64))
    draws = jnp.zeros((lanes, stretch.num_draws, size), entries.dtype)
    return repeat(jnp.uint32(stretch.count), draw, (block, draws))[1]


_draw_groups = custom_vmap(_on_any_device)


@_draw_groups.def_vmap
def _draw_batch(
    size: int, is_batched: list[Any], groups: Groups, chains: Chains
) -> tuple[Array, bool]:
    chains = whole_batch(size, chains, is_batched[1])
    if any(jax.tree.leaves(is_batched[0])):
        stacked = whole_batch(size, groups, is_batched[0]), chains
        drawn = _draw_groups(*jax.tree.map(lambda array: lax.collapse(array, 0, 2), stacked))
        return drawn.reshape(size, -1, *drawn.shape[1:]), True
    more_chains = jax.tree.map(lambda array: lax.collapse(array.swapaxes(0, 1), 1, 3), chains)
    drawn = _draw_groups(groups, more_chains)
    return drawn.reshape(len(drawn), size, -1, *drawn.shape[2:]).swapaxes(0, 1), True
