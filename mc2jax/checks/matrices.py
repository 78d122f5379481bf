"""A dense and a sparse matrix with the same few operations, so that a check is written once.

*Elements* are arrays laid out like a matrix's `values`.
"""

import copy
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mc2jax.checks.numpy_or_jax import Values

# For more points than this, a dense product is quicker if one element in so many is not zero.
_MANY_POINTS, _SPARSEST = 100, 20


class Dense(NamedTuple):
    """Values of shape (m, n). Products are sums, which no device takes in lower precision."""

    values: Values

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2:]

    @property
    def absolute(self) -> "Dense":
        return Dense(abs(self.values))

    def with_values(self, elements: Values) -> "Dense":
        return Dense(elements)

    def diagonal(self) -> Values:
        return self.values.diagonal(axis1=-2, axis2=-1)

    def of_rows(self, vector: Values) -> Values:
        """For each element, its row's value in the vector."""
        return vector[..., :, None]

    def of_columns(self, vector: Values) -> Values:
        return vector[..., None, :]

    def row_sums(self, elements: Values) -> Values:
        return elements.sum(axis=-1)

    def column_sums(self, elements: Values) -> Values:
        return elements.sum(axis=-2)

    def row_maxima(self, elements: Values) -> Values:
        """Minus infinity where there is no element."""
        return elements.max(axis=-1, initial=-np.inf)

    def column_maxima(self, elements: Values) -> Values:
        return elements.max(axis=-2, initial=-np.inf)

    def times(self, x: Values) -> Values:
        return self.row_sums(self.values * self.of_columns(x))

    def transposed_times(self, y: Values) -> Values:
        return self.column_sums(self.values * self.of_rows(y))


class _Pattern:
    """Where the nonzeros are. Their order by column takes a sort, so it waits until it is used."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.columns, self.row_starts, self._width = matrix.indices, matrix.indptr, matrix.shape[1]
        self.rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))

    @cached_property
    def _by_column(self) -> tuple[Values, Values]:
        lengths = np.bincount(self.columns, minlength=self._width)
        return np.argsort(self.columns, kind="stable"), np.append(0, lengths.cumsum())

    def reduce_rows(self, how: np.ufunc, elements: Values, empty: float) -> Values:
        return reduce_segments(how, np.asarray(elements, float), self.row_starts, empty)

    def reduce_columns(self, how: np.ufunc, elements: Values, empty: float) -> Values:
        order, starts = self._by_column
        return reduce_segments(how, np.asarray(elements[..., order], float), starts, empty)


class Sparse:
    """A pattern of k nonzeros on the host, with values of shape (k,), or (batch, k)."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.values, self.shape, self._pattern = matrix.data, matrix.shape, _Pattern(matrix)

    def with_values(self, elements: Values) -> "Sparse":
        other = copy.copy(self)
        other.values = elements
        for name in ("csr", "absolute"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def absolute(self) -> "Sparse":
        return self.with_values(np.abs(self.values))

    @cached_property
    def csr(self) -> sparse.csr_array:
        """It shares this matrix's arrays."""
        parts = self.values, self._pattern.columns, self._pattern.row_starts
        return sparse.csr_array(parts, self.shape)

    def diagonal(self) -> Values:
        return self.row_sums(np.where(self._pattern.rows == self._pattern.columns, self.values, 0))

    def of_rows(self, vector: Values) -> Values:
        return vector[..., self._pattern.rows]

    def of_columns(self, vector: Values) -> Values:
        return vector[..., self._pattern.columns]

    def row_sums(self, elements: Values) -> Values:
        return self._pattern.reduce_rows(np.add, elements, 0.0)

    def column_sums(self, elements: Values) -> Values:
        return self._pattern.reduce_columns(np.add, elements, 0.0)

    def row_maxima(self, elements: Values) -> Values:
        return self._pattern.reduce_rows(np.maximum, elements, -np.inf)

    def column_maxima(self, elements: Values) -> Values:
        return self._pattern.reduce_columns(np.maximum, elements, -np.inf)

    def times(self, x: Values) -> Values:
        if self.values.ndim > 1:
            return self.row_sums(self.values * self.of_columns(x))
        rows, columns = self.shape
        is_dense = x.size > _MANY_POINTS * columns and _SPARSEST * len(self.values) > rows * columns
        return x @ self.csr.toarray().T if is_dense else (self.csr @ x.T).T

    def transposed_times(self, y: Values) -> Values:
        if self.values.ndim > 1:
            return self.column_sums(self.values * self.of_rows(y))
        return y @ self.csr


Matrix: TypeAlias = Dense | Sparse


def reduce_segments(how: np.ufunc, values: Values, starts: Values, empty: float) -> Values:
    """Reduce each segment of the last axis. `starts` ends with the length of that axis."""
    reduced = np.full((*values.shape[:-1], len(starts) - 1), empty, values.dtype)
    filled = np.flatnonzero(starts[1:] > starts[:-1])
    if filled.size:
        reduced[..., filled] = how.reduceat(values, starts[filled], axis=-1)
    return reduced
