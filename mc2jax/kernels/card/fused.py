"""The sparse sweep as one Pallas kernel, which takes all the draws of a chunk in one launch.

The tables and the chains' entries lie in the card's global memory, with the chains side by side.
The kernel's body is `SparseSweep`'s own loops, over references in place of arrays. Usually each
thread is a chain, and none reads what another wrote. `shared.py` has the way for few chains.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl

from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import repeat, row_of, with_row
from mc2jax.kernels.card.memory import Reference, Rows, Table
from mc2jax.kernels.sweep_batch import Chains, Groups
from mc2jax.random.counters import Noise

# From the group's number and the block's, and a reference for each operand and each result.
Body: TypeAlias = Callable[[Array, Array, Sequence[Reference]], None]
# A block of Mosaic's is a warpgroup. Triton's is one warp, which spreads the chains more widely.
_LANES = {"mosaic": 128, "triton": 32}
# The least that a card reads from its memory, and so the chains of a warp that shares.
_SECTOR_BYTES = 32


class _Memory(NamedTuple):
    """The kernel's operands, and then its two results."""

    groups: Groups
    chains: Chains
    entries: Reference
    draws: Reference


def fused_draws(
    groups: Groups,
    chains: Chains,
    launcher: Literal["mosaic", "triton", "triton_shared"],
    *,
    interpret: bool = False,
) -> Array:
    """Draws with shape (G, C, draws, d). With `interpret`, Pallas runs the kernel on any device."""
    num_groups, num_chains, size = chains.position.shape
    dtype, num_draws = chains.position.dtype, groups.stretch.num_draws
    lanes = _LANES.get(launcher, _SECTOR_BYTES // dtype.itemsize)
    width = round_up(num_chains, lanes)

    def by_lane(array: Array) -> Array:
        # Spare lanes repeat the last chain, and their draws are dropped.
        return jnp.pad(array, ((0, 0), (0, width - num_chains), (0, 0)), mode="edge").mT

    # The last row of the entries is spare.
    heights = size + groups.sweep.rows.starts.shape[1], num_draws * size
    results = tuple(jax.ShapeDtypeStruct((num_groups, rows, width), dtype) for rows in heights)
    arrays, structure = jax.tree.flatten(_Memory(groups, jax.tree.map(by_lane, chains), *results))

    def body(group: Array, block: Array, references: Sequence[Reference]) -> None:
        memory, own = jax.tree.unflatten(structure, references), pl.Slice(block * lanes, lanes)
        _draw_block(memory, group, own, launcher == "triton_shared", interpret)

    launch = _mosaic_kernel if launcher == "mosaic" else _triton_kernel
    _, drawn = launch(body, (num_groups, width // lanes), results, interpret)(*arrays[:-2])
    return drawn.mT[:, :num_chains].reshape(num_groups, num_chains, num_draws, size)


def _draw_block(
    memory: _Memory, group: Array, lanes: pl.Slice, is_shared: bool, interpret: bool
) -> None:
    own = jax.tree.map(lambda table: Table(table, ())[group], memory.groups)
    *key, numbers = (memory.chains.words[group, word, lanes] for word in range(3))
    noise, kappa = Noise((key[0], key[1]), numbers), memory.chains.kappa[group, 0, lanes]
    sweep, stretch, zeros = own.sweep, own.stretch, (numbers & np.uint32(0)).astype(np.int32)
    start, entries, draws = (
        Rows(array, group, lanes, zeros)
        for array in (memory.chains.position, memory.entries, memory.draws)
    )
    if is_shared:
        from mc2jax.kernels.card.shared import shared_by_warp

        sweep, entries = shared_by_warp(sweep, entries, interpret)

    def copy_position(source: Any, target: Any, first_row: Array) -> None:
        def copy(row: Array, target: Any) -> Any:
            return with_row(target, first_row + row, row_of(source, row))

        repeat(sweep.dimension, copy, target)

    def draw(number: Array, entries: Any) -> Any:
        def one_sweep(index: Array, entries: Any) -> Any:
            words_at = noise.at(stretch.first_draw + number, index).words
            return sweep.swept(entries, words_at, kappa, _sqrt)

        entries = repeat(stretch.thinning, one_sweep, sweep.with_fresh_rows(entries))
        copy_position(entries, draws, number * sweep.dimension)
        return entries

    copy_position(start, entries, jnp.uint32(0))
    repeat(jnp.uint32(stretch.count), draw, entries)


def _sqrt(x: Array) -> Array:
    """Mosaic has only the reciprocal."""
    return x * lax.rsqrt(x)


def _mosaic_kernel(
    body: Body, grid: tuple[int, int], results: Any, interpret: bool
) -> Callable[..., Any]:
    from jax.experimental.pallas import mosaic_gpu

    def fused_sweep(*references: Reference) -> None:
        body(lax.axis_index("group"), lax.axis_index("block"), references)

    options: dict[str, Any] = {}
    if interpret:
        # JAX has no public switch for Mosaic's interpreter yet. Only tests come this way.
        from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

        options["interpret"] = InterpretGPUParams()
    names = "group", "block"
    return mosaic_gpu.kernel(fused_sweep, out_type=results, grid=grid, grid_names=names, **options)


def _triton_kernel(
    body: Body, grid: tuple[int, int], results: Any, interpret: bool
) -> Callable[..., Any]:
    from jax.experimental.pallas import triton

    def fused_sweep(*references: Reference) -> None:
        body(pl.program_id(0), pl.program_id(1), references)

    # More stages would load entries ahead of the stores that change them.
    options = triton.CompilerParams(num_warps=1, num_stages=1)
    return pl.pallas_call(
        fused_sweep, results, grid=grid, compiler_params=options, interpret=interpret
    )
