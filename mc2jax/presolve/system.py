"""A feasible set as sparse arrays on the host, and its scaling."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.problem import Floats, Mask


class System(NamedTuple):
    """The set `lower <= (x, matrix @ x) <= upper`, sparse and on the host."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def entries(self, x: Floats) -> Floats:
        return np.concatenate([x, self.matrix @ x])

    def normals(self) -> sparse.csr_array:
        """The matrix that takes x to its entries."""
        return sparse.vstack([sparse.eye_array(self.size), self.matrix], format="csr")

    def violation(self, x: Floats) -> Floats:
        entries = self.entries(x)
        return np.maximum(np.maximum(self.lower - entries, entries - self.upper), 0)

    def cone(self, at_lower: Mask, at_upper: Mask) -> "System":
        """The directions that do not cross the marked limits."""
        return System(self.matrix, np.where(at_lower, 0, -np.inf), np.where(at_upper, 0, np.inf))

    def with_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> "System":
        matrix = sparse.vstack([self.matrix, rows], format="csr")
        return System(matrix, np.append(self.lower, lower), np.append(self.upper, upper))

    def equilibrated(self) -> tuple["System", Floats]:
        """A copy with coefficients near 1, and each entry's unit: an exact power of two."""
        triples = self.matrix.tocoo()
        rows, logs = self.matrix.shape[0], np.log2(np.abs(triples.data))
        row_count = np.maximum(np.bincount(triples.row, minlength=rows), 1)
        column_count = np.maximum(np.bincount(triples.col, minlength=self.size), 1)
        column_unit = np.zeros(self.size)
        for _ in range(8):
            row_unit = np.bincount(triples.row, logs + column_unit[triples.col], rows) / row_count
            excess = row_unit[triples.row] - logs
            column_unit = np.bincount(triples.col, excess, self.size) / column_count
        # A very narrow variable is measured by its own width, so that it is not taken as fixed.
        width = (self.upper - self.lower)[: self.size]
        column_unit = np.minimum(column_unit, np.log2(np.where(width > 0, 1e3 * width, np.inf)))
        column_unit = column_unit.round()
        row_unit = np.full(rows, -np.inf)
        np.maximum.at(row_unit, triples.row, logs + column_unit[triples.col])
        unit = 2 ** np.append(column_unit, np.where(np.isinf(row_unit), 0, row_unit.round()))
        return self.in_units(unit), unit

    def in_units(self, unit: Floats) -> "System":
        matrix = sparse.diags_array(1 / unit[self.size :]) @ self.matrix
        matrix = sparse.csr_array(matrix @ sparse.diags_array(unit[: self.size]))
        return System(matrix, self.lower / unit, self.upper / unit)
