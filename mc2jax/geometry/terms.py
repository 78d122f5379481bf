"""Sparse matrices for loops that visit one nonzero at a time, for many chains at once.

Values have shape (rows, lanes), with a chain in each lane, so that a nonzero costs one pass over a
short row that is in cache. The loops' lengths are data, and padding the tables costs nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy import sparse

from mc2jax.geometry.lift import on_host
from mc2jax.geometry.loops import take
from mc2jax.geometry.padding import roomy_size

T = TypeVar("T")
_ZERO = np.uint32(0)
# Tables are padded to at least these sizes, so that all small models share a compiled program.
LEAST_ROWS, _LEAST_GROUPS = 512, 8192


class Term(NamedTuple):
    """One nonzero: its column, its value, and a second number if the table has them."""

    place: Array
    weight: Array
    offset: Array | None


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
            places, weights = take(self.places, group), take(self.weights, group)
            offsets = None if self.offsets is None else take(self.offsets, group)
            for at in range(len(places)):
                offset = None if offsets is None else offsets[at]
                total = include(total, Term(places[at], weights[at], offset))
            return total

        return lax.fori_loop(take(self.starts, row), take(self.starts, row + 1), one_group, start)

    def dot(self, row: Array, values: Array) -> Array:
        """A row times the values, shape (1, lanes), in the weights' precision."""

        def add(total: Array, term: Term) -> Array:
            return total + term.weight * row_of(values, term.place).astype(total.dtype)

        return self.fold(row, add, lax.full((1, values.shape[1]), 0, self.weights.dtype))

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


def row_of(values: Array, row: Array) -> Array:
    """Shape (1, lanes). XLA updates a row in place only if it keeps both axes."""
    shape = 1, values.shape[1]
    return lax.dynamic_slice(values, (row, _ZERO), shape, allow_negative_indices=False)


def with_row(values: Array, row: Array, new: Array) -> Array:
    return lax.dynamic_update_slice(values, new, (row, _ZERO), allow_negative_indices=False)


def repeat(count: Array, body: Callable[[Array, T], T], start: T) -> T:
    """A loop from zero with an unsigned index, which is the cheapest to check."""
    return lax.fori_loop(_ZERO, count, body, start)
