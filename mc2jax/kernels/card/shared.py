"""The fused sweep for few chains: a warp has a few of them, and shares out their nonzeros.

With a chain to a thread, two thousand chains would leave nearly all of a card idle, and each would
wait for one nonzero after another. This needs gathers, which only the Triton back end has.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.pallas import triton

from mc2jax.geometry.terms import Term, Terms
from mc2jax.kernels.card.memory import Rows, Table
from mc2jax.kernels.sparse_sweep import SparseSweep

_TERMS_AT_ONCE = 32


def shared_by_warp(sweep: SparseSweep, entries: Rows, interpret: bool) -> tuple[SparseSweep, Rows]:
    """The same sweep over the same memory, whose threads wait for each other's stores."""

    def shared(node: Any) -> Any:
        return _SharedTerms(*node) if isinstance(node, Terms) else node

    sweep = jax.tree.map(shared, sweep, is_leaf=lambda node: isinstance(node, Terms))
    # The interpreter has one thread, and no barrier.
    return sweep, entries if interpret else dataclasses.replace(entries, wait=triton.debug_barrier)


class _SharedTerms(Terms):
    """Takes a tile of a row's terms at a time, for all the warp's chains."""

    def dot(self, row: Array, values: Any) -> Array:
        def add(totals: Array, tile: Term) -> Array:
            return totals + tile.weight * values.memory[_at(values, tile.place)]

        return self._fold_tiles(row, values, add, 0).sum(axis=0)

    def least(self, row: Array, values: Any) -> Array:
        def nearer(least: Array, tile: Term) -> Array:
            return jnp.minimum(least, tile.distance(values.memory[_at(values, tile.place)]))

        return self._fold_tiles(row, values, nearer, np.inf).min(axis=0)

    def added(self, row: Array, step: Array, values: Any) -> Any:
        spare_row = np.uint32(values.memory.shape[1] - 1)

        def move(unused: Array, tile: Term) -> Array:
            # A term that only fills a tile up must not write where another thread does.
            at = _at(values, jnp.where(tile.weight == 0, spare_row, tile.place))
            values.memory[at] = values.memory[at] + tile.weight * step[None]
            return unused

        values.wait()
        self._fold_tiles(row, values, move, 0)
        values.wait()
        return values

    def _fold_tiles(
        self, row: Array, values: Rows, include: Callable[[Array, Term], Array], start: float
    ) -> Array:
        """A tile's arrays have shape (terms, 1), and the totals (terms, lanes)."""
        places: Any = self.places
        group = np.int32(places.memory.shape[-1])
        first, end = (self.starts[at].astype(np.int32) * group for at in (row, row + 1))

        def one_tile(number: Array, totals: Array) -> Array:
            slots = first + number * _TERMS_AT_ONCE + lax.iota(np.int32, _TERMS_AT_ONCE)[:, None]
            is_own, slots = slots < end, jnp.minimum(slots, end - 1)

            def read(table: Table | Any, fill: float) -> Array:
                loaded = table.memory[*table.indices, lax.div(slots, group), lax.rem(slots, group)]
                return jnp.where(is_own, loaded, table.dtype.type(fill))

            offsets = None if self.offsets is None else read(self.offsets, np.inf)
            return include(totals, Term(read(self.places, 0), read(self.weights, 0), offsets))

        tiles = lax.div(end - first + (_TERMS_AT_ONCE - 1), np.int32(_TERMS_AT_ONCE))
        totals = jnp.full((_TERMS_AT_ONCE, len(values.zeros)), start, self.weights.dtype)
        return lax.fori_loop(np.int32(0), tiles, one_tile, totals)


def _at(rows: Rows, places: Array) -> tuple[Array, Array, Array]:
    lanes = rows.lanes.start + lax.iota(np.int32, len(rows.zeros))
    return rows.group, places.astype(np.int32), lanes[None]
