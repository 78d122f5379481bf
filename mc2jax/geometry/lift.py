"""The way back from a sampler's coordinates to the user's variables."""

import math
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from scipy import sparse

from mc2jax.problem import Floats


class Lift(NamedTuple):
    """x = origin + matrix @ z, with shapes (n,) and (n, d)."""

    origin: Floats
    matrix: sparse.csr_array

    @classmethod
    def identity(cls, size: int) -> "Lift":
        return cls(np.zeros(size), sparse.eye_array(size, format="csr"))

    @property
    def dimension(self) -> int:
        return self.matrix.shape[1]

    def restore(self, positions: np.ndarray) -> Floats:
        """Shape (..., d) to (..., n), on the host. Nothing is clipped or checked."""
        flat = np.reshape(positions, (math.prod(positions.shape[:-1]), self.dimension))
        is_dense = 8 * self.matrix.nnz > math.prod(self.matrix.shape) or self.dimension <= 64
        x = flat @ (self.matrix.toarray() if is_dense and len(flat) > 16 else self.matrix).T
        x += self.origin
        return x.reshape(*positions.shape[:-1], -1)

    def padded(self, before: int = 0, after: int = 0) -> "Lift":
        """The same for positions with more coordinates, which play no part in x."""
        rows = len(self.origin)
        parts = sparse.csr_array((rows, before)), self.matrix, sparse.csr_array((rows, after))
        return Lift(self.origin, sparse.hstack(parts, format="csr"))


def on_host(values: np.ndarray) -> Array:
    """A NumPy array for a pytree's field. `jit` takes it, and making it compiled nothing."""
    return cast(Array, values)
