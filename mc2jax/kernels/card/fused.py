"""The sparse sweep as one Pallas kernel, which takes all the draws of a chunk in one launch.

Each thread is a chain. The tables and the chains' entries lie in the card's global memory, with
the chains side by side, so that a warp reads one nonzero and one run of entries. No thread reads
what another wrote, and so none waits for another.

The kernel's body is `SparseSweep`'s own loops, over references in place of arrays. Two thin
launchers hand it to the two back ends of Pallas.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.typing import DTypeLike

from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import full_row, item_of, repeat, row_of, with_row
from mc2jax.kernels.sweep_batch import Chains, Groups
from mc2jax.random.counters import Noise

BackEnd: TypeAlias = Literal["mosaic", "triton"]
Reference: TypeAlias = Any
# From the group's number and the block's, and a reference for each operand and each result.
Body: TypeAlias = Callable[[Array, Array, Sequence[Reference]], None]
# A block of Mosaic's is a warpgroup. Triton's is one warp, which spreads the chains more widely.
_LANES = {"mosaic": 128, "triton": 32}


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """An array in the card's memory with its first indices fixed. The last index loads a number."""

    memory: Reference
    indices: tuple[Array | int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.memory.dtype

    def __len__(self) -> int:
        return self.memory.shape[len(self.indices)]

    def __getitem__(self, index: Array | int) -> Any:
        indices = *self.indices, _signed(index)
        is_number = len(indices) == self.memory.ndim
        return self.memory[indices] if is_number else _Table(self.memory, indices)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Rows:
    """A block's lanes of one group, in an array of shape (G, rows, C). A loop carries nothing."""

    memory: Reference
    group: Array
    lanes: pl.Slice
    zeros: Array


def _signed(index: Array | int) -> Array | int:
    return index if isinstance(index, int) else index.astype(np.int32)


@item_of.register
def _(table: _Table, index: Array) -> Any:
    return table[index]


@row_of.register
def _(rows: _Rows, row: Array) -> Array:
    return rows.memory[rows.group, _signed(row), rows.lanes]


@with_row.register
def _(rows: _Rows, row: Array, new: Array) -> _Rows:
    rows.memory[rows.group, _signed(row), rows.lanes] = new
    return rows


@full_row.register
def _(rows: _Rows, fill: float, dtype: DTypeLike) -> Array:
    # Mosaic holds a constant in another layout than a loaded row, and a loop must keep to one.
    return rows.zeros.astype(dtype) + fill


class _Memory(NamedTuple):
    """The kernel's operands, and then its two results."""

    groups: Groups
    chains: Chains
    entries: Reference
    draws: Reference


def fused_draws(
    groups: Groups, chains: Chains, back_end: BackEnd, *, interpret: bool = False
) -> Array:
    """Draws with shape (G, C, draws, d). With `interpret`, Pallas runs the kernel on any device."""
    num_groups, num_chains, size = chains.position.shape
    lanes, dtype, num_draws = _LANES[back_end], chains.position.dtype, groups.stretch.num_draws
    width = round_up(num_chains, lanes)

    def by_lane(array: Array) -> Array:
        # Spare lanes repeat the last chain, and their draws are dropped.
        return jnp.pad(array, ((0, 0), (0, width - num_chains), (0, 0)), mode="edge").mT

    height = size + groups.sweep.rows.starts.shape[1] - 1
    entries, draws = (
        jax.ShapeDtypeStruct((num_groups, rows, width), dtype) for rows in (height, num_draws * size)
    )
    arrays, structure = jax.tree.flatten(
        _Memory(groups, jax.tree.map(by_lane, chains), entries, draws)
    )

    def body(group: Array, block: Array, references: Sequence[Reference]) -> None:
        _draw_block(structure.unflatten(references), group, pl.ds(block * lanes, lanes))

    launcher = _mosaic_kernel if back_end == "mosaic" else _triton_kernel
    kernel = launcher(body, (num_groups, width // lanes), (entries, draws), interpret)
    _, drawn = kernel(*arrays[:-2])
    return drawn.mT[:, :num_chains].reshape(num_groups, num_chains, num_draws, size)


def _draw_block(memory: _Memory, group: Array, lanes: pl.Slice) -> None:
    sweep, stretch = jax.tree.map(lambda table: _Table(table, ())[group], memory.groups)
    *key, numbers = (memory.chains.words[group, word, lanes] for word in range(3))
    noise, kappa = Noise((key[0], key[1]), numbers), memory.chains.kappa[group, 0, lanes]
    zeros = (numbers & np.uint32(0)).astype(np.int32)
    start, entries, draws = (
        _Rows(array, group, lanes, zeros)
        for array in (memory.chains.position, memory.entries, memory.draws)
    )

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
