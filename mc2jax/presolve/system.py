"""A feasible set as sparse arrays on the host, and its scaling."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.matrices import Sparse
from mc2jax.checks.scaling import units_of
from mc2jax.model.problem import Floats, Mask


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
        unit = units_of(Sparse(self.matrix), self.lower, self.upper)
        return self.in_units(unit), unit

    def in_units(self, unit: Floats) -> "System":
        matrix = sparse.diags_array(1 / unit[self.size :]) @ self.matrix
        matrix = sparse.csr_array(matrix @ sparse.diags_array(unit[: self.size]))
        return System(matrix, self.lower / unit, self.upper / unit)
