"""Sparse matrices for loops that visit one nonzero at a time, for many chains at once.

Values have shape (rows, lanes), with a chain in each lane, so that a nonzero costs one pass over a
short row that is in cache. The loops' lengths are data, and padding the tables costs nothing.

The loops touch memory only through the four functions at the end. The fused sweep registers a
card's memory with those, and so runs the same loops.
"""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from scipy import sparse

from mc2jax.geometry.lift import on_host
from mc2jax.geometry.loops import put, take
from mc2jax.geometry.padding import roomy_size, round_up

T = TypeVar("T")
_ZERO = np.uint32(0)
# Tables are padded to at least these sizes, so that all small models share a compiled program.
LEAST_ROWS, _LEAST_GROUPS = 512, 8192


class Term(NamedTuple):
    """One nonzero: its column, its value, and a second number if the table has them."""

    place: Array
    weight: Array
    offset: Array | None

    def distance(self, value: Array) -> Array:
        """For a wall, how far off it is when its entry has this value."""
        assert self.offset is not None
        return self.offset - self.weight * value


class Terms(NamedTuple):
    """A matrix by rows, with each row's nonzeros in groups that one pass of a loop takes together.

    Attributes:
        starts: Each row's first group, and then the number of groups.
        places, weights, offsets: Shape (groups, terms in a group). A row's last group is filled up
            with zero weights and infinite offsets.
    """

    starts: Array
    places: Array
    weights: Array
    offsets: Array | None = None

    @classmethod
    def of(
        cls,
        matrix: sparse.csr_array,
        dtype: DTypeLike,
        group: int = 4,
        offsets: np.ndarray | None = None,
    ) -> "Terms":
        """On the host. `offsets` go with `matrix.data`."""
        starts = np.append(0, np.cumsum(-(-np.diff(matrix.indptr) // group)))
        shifts = np.repeat(group * starts[:-1] - matrix.indptr[:-1], np.diff(matrix.indptr))
        slots = np.arange(matrix.nnz) + shifts

        def grouped(values: np.ndarray, fill: float, dtype: DTypeLike) -> Array:
            table = np.full(group * starts[-1], fill, dtype)
            table[slots] = values
            return on_host(table.reshape(-1, group))

        return cls(
            on_host(starts.astype(np.uint32)),
            grouped(matrix.indices, 0, np.uint32),
            grouped(matrix.data, 0, dtype),
            None if offsets is None else grouped(offsets, np.inf, dtype),
        )

    @classmethod
    def compacted(
        cls,
        places: Array,
        weights: Array,
        is_kept: Array,
        group: int = 4,
        offsets: Array | None = None,
    ) -> "Terms":
        """In JAX, the kept terms of arrays of shape (rows, width), with room for all of them.

        On a CPU it is a loop over the elements, which is quick only inside a routine.
        """
        if not weights.size:
            return cls.empty(len(weights), weights.dtype)
        given = Term(jnp.broadcast_to(places, weights.shape).astype(np.uint32), weights, offsets)
        starts, tables = lax.platform_dependent(
            given,
            is_kept,
            cpu=partial(_compacted_in_turn, group=group),
            default=partial(_compacted_at_once, group=group),
        )
        return cls(starts, *jax.tree.map(lambda table: table.reshape(-1, group), tables))

    @classmethod
    def empty(cls, rows: int, dtype: DTypeLike) -> "Terms":
        """Rows with no terms. One unused group stays, as a routine cannot hold an empty array."""
        shape = 1, 4
        return cls(
            jnp.zeros(rows + 1, np.uint32), jnp.zeros(shape, np.uint32), jnp.zeros(shape, dtype)
        )

    def padded(self) -> "Terms":
        """On the host, the same with one of a few standard shapes."""
        return Terms(
            pad_rows(self.starts),
            pad_rows(self.places, _LEAST_GROUPS),
            pad_rows(self.weights, _LEAST_GROUPS),
            None if self.offsets is None else pad_rows(self.offsets, _LEAST_GROUPS),
        )

    def fold(self, row: Array, include: Callable[[T, Term], T], start: T) -> T:
        """Include each of a row's terms in turn."""

        def one_group(group: Array, total: T) -> T:
            places, weights = item_of(self.places, group), item_of(self.weights, group)
            offsets = None if self.offsets is None else item_of(self.offsets, group)
            for at in range(len(places)):
                offset = None if offsets is None else offsets[at]
                total = include(total, Term(places[at], weights[at], offset))
            return total

        first, end = item_of(self.starts, row), item_of(self.starts, row + 1)
        return lax.fori_loop(first, end, one_group, start)

    def dot(self, row: Array, values: Array) -> Array:
        """A row times the values, shape (1, lanes), in the weights' precision."""

        def add(total: Array, term: Term) -> Array:
            return total + term.weight * row_of(values, term.place).astype(total.dtype)

        return self.fold(row, add, full_row(values, 0, self.weights.dtype))

    def least(self, row: Array, values: Array) -> Array:
        """The distance to the nearest of a row's walls, shape (1, lanes)."""

        def nearer(least: Array, wall: Term) -> Array:
            distance = wall.distance(row_of(values, wall.place))
            # One instruction, where `minimum` takes three to pass a NaN on.
            return lax.select(distance < least, distance, least)

        return self.fold(row, nearer, full_row(values, np.inf, self.weights.dtype))

    def added(self, row: Array, step: Array, values: Array) -> Array:
        """The values, with each lane moved by its step times a row."""

        def move(values: Array, term: Term) -> Array:
            return with_row(values, term.place, row_of(values, term.place) + term.weight * step)

        return self.fold(row, move, values)

    @property
    def longest_row(self) -> int:
        """On the host, the most terms in a row of a table that is not padded."""
        return int(np.diff(self.starts).max(initial=0)) * self.places.shape[1]

    def require_sound(self, rows: int, columns: int) -> None:
        """Raise `ValueError` unless these are the tables of a matrix of that shape."""
        starts = np.asarray(self.starts, np.int64)
        shapes = {table.shape for table in self[1:] if table is not None}
        if len(starts) != rows + 1 or len(shapes) > 1 or starts[-1] != len(self.places):
            raise ValueError("a table has the wrong shape")
        if (np.diff(starts) < 0).any() or (np.asarray(self.places) >= columns).any():
            raise ValueError("an index is out of range")


def pad_rows(table: Array | np.ndarray, least: int = LEAST_ROWS) -> Array:
    """On the host, a table with rows of zeros up to a standard size."""
    padded = np.zeros((roomy_size(len(table), least), *table.shape[1:]), table.dtype)
    padded[: len(table)] = table
    return on_host(padded)


def _room_for(given: Term, group: int) -> int:
    rows, width = given.weight.shape
    return rows * round_up(width, group) + group


def _fillers(given: Term) -> Term:
    return Term._make((0, 0, None if given.offset is None else np.inf))


def _compacted_in_turn(given: Term, is_kept: Array, group: int) -> tuple[Array, Term]:
    rows, width = is_kept.shape

    def one_row(row: Array, listed: tuple[Array, Term]) -> tuple[Array, Term]:
        def one_term(column: Array, state: tuple[Array, Term]) -> tuple[Array, Term]:
            # Every term is written, and one that is not kept is then written over.
            at, (end, tables) = row * width + column, state
            tables = jax.tree.map(lambda t, g: put(t, end, take(g.ravel(), at)), tables, given)
            return end + take(is_kept.ravel(), at).astype(np.uint32), tables

        def filled_up(table: Array, fill: float) -> Array:
            fills = jnp.full(group, fill, table.dtype)
            return lax.dynamic_update_slice(table, fills, [end], allow_negative_indices=False)

        starts, tables = listed
        end, tables = repeat(np.uint32(width), one_term, (take(starts, row) * group, tables))
        starts = put(starts, row + 1, lax.div(end + (group - 1), np.uint32(group)))
        return starts, jax.tree.map(filled_up, tables, _fillers(given))

    empty = jax.tree.map(lambda array: jnp.zeros(_room_for(given, group), array.dtype), given)
    return repeat(np.uint32(rows), one_row, (jnp.zeros(rows + 1, np.uint32), empty))


def _compacted_at_once(given: Term, is_kept: Array, group: int) -> tuple[Array, Term]:
    counts, room = lax.cumsum(is_kept.astype(np.uint32), axis=1), _room_for(given, group)
    groups = lax.div(counts[:, -1] + (group - 1), np.uint32(group))
    starts = lax.pad(lax.cumsum(groups), _ZERO, [(1, 0, 0)])
    slots = lax.select(is_kept, group * starts[:-1, None] + counts - 1, lax.full_like(counts, room))

    def scattered(values: Array, fill: float) -> Array:
        return lax.full((room,), fill, values.dtype).at[slots].set(values, mode="drop")

    return starts, jax.tree.map(scattered, given, _fillers(given))


def repeat(count: ArrayLike, body: Callable[[Array, T], T], start: T) -> T:
    """A loop from zero with an unsigned index, which is the cheapest to check."""
    return lax.fori_loop(_ZERO, count, body, start)


@singledispatch
def item_of(table: Any, index: Array) -> Array:
    return take(table, index)


@singledispatch
def row_of(values: Any, row: Array) -> Array:
    """Shape (1, lanes). XLA updates a row in place only if it keeps both axes."""
    shape = 1, values.shape[1]
    return lax.dynamic_slice(values, (row, _ZERO), shape, allow_negative_indices=False)


@singledispatch
def with_row(values: Any, row: Array, new: Array) -> Any:
    return lax.dynamic_update_slice(values, new, (row, _ZERO), allow_negative_indices=False)


@singledispatch
def full_row(values: Any, fill: float, dtype: DTypeLike) -> Array:
    """One number for all the lanes, in the shape of a row."""
    return lax.full((1, values.shape[1]), fill, dtype)
