"""A card's memory, in the forms that the loops of `geometry/terms.py` read and write."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.experimental import pallas as pl
from jax.typing import DTypeLike

from mc2jax.geometry.terms import full_row, item_of, row_of, with_row

Reference: TypeAlias = Any


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """An array with its first indices fixed. The last index loads a number."""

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
        return self.memory[indices] if is_number else Table(self.memory, indices)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A block's lanes of one group, in an array of shape (G, rows, C). A loop carries nothing.

    Attributes:
        zeros: One for each lane.
        wait: Follows each store, if other threads are to see it.
    """

    memory: Reference
    group: Array
    lanes: pl.Slice
    zeros: Array
    wait: Callable[[], None] = lambda: None


def _signed(index: Array | int) -> Array | int:
    return index if isinstance(index, int) else index.astype(np.int32)


@item_of.register
def _item_of(table: Table, index: Array) -> Any:
    return table[index]


@row_of.register
def _row_of(rows: Rows, row: Array) -> Array:
    return rows.memory[rows.group, _signed(row), rows.lanes]


@with_row.register
def _with_row(rows: Rows, row: Array, new: Array) -> Rows:
    rows.memory[rows.group, _signed(row), rows.lanes] = new
    rows.wait()
    return rows


@full_row.register
def _full_row(rows: Rows, fill: float, dtype: DTypeLike) -> Array:
    # Mosaic holds a constant in another layout than a loaded row, and a loop must keep to one.
    return rows.zeros.astype(dtype) + fill
