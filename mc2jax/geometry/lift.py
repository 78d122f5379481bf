"""The way back from a sampler's coordinates to the user's variables."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from mc2jax.geometry.polytope import EXACT
from mc2jax.model.problem import Floats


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

    def as_pytree(self) -> "TracedLift":
        """Still on the host. The matrix stays sparse if it is large and mostly zero."""
        if math.prod(self.matrix.shape) <= max(1_000_000, 16 * self.matrix.nnz):
            return TracedLift(on_host(self.origin), on_host(self.matrix.toarray()), None)
        listed = self.matrix.tocoo()
        places = on_host(listed.row), on_host(listed.col)
        return TracedLift(on_host(self.origin), on_host(listed.data), places)


class TracedLift(NamedTuple):
    """A `Lift` in JAX. `values` is the dense matrix, or the nonzeros at `places`."""

    origin: Array
    values: Array
    places: tuple[Array, Array] | None

    @property
    def absolute(self) -> "TracedLift":
        """The map from the coordinates' sizes to those of the terms that make up each variable."""
        return TracedLift(jnp.abs(self.origin), jnp.abs(self.values), self.places)

    def matrix(self, dimension: int) -> sparse.csr_array:
        """Back on the host, from concrete arrays."""
        values = np.asarray(self.values, float)
        if self.places is None:
            return sparse.csr_array(values)
        places = tuple(map(np.asarray, self.places))
        return sparse.csr_array((values, places), (len(self.origin), dimension))

    def restore(self, positions: Array) -> Array:
        """Shape (..., d) to (..., n)."""

        def one(position: Array) -> Array:
            if self.places is None:
                return self.origin + jnp.dot(self.values, position, precision=EXACT)
            rows, columns = self.places
            return self.origin.at[rows].add(self.values * position[columns])

        flat = positions.reshape(-1, positions.shape[-1])
        # A sparse product holds a term per nonzero and position, so positions go in blocks.
        x = jax.vmap(one)(flat) if self.places is None else lax.map(one, flat, batch_size=64)
        return x.reshape(*positions.shape[:-1], len(self.origin))

    def pull_back(self, cost: Array, dimension: int) -> Array:
        """A cost on the variables, shape (n,), as one on the coordinates, shape (d,)."""
        if self.places is None:
            return jnp.dot(cost, self.values, precision=EXACT)
        rows, columns = self.places
        return jnp.zeros(dimension, cost.dtype).at[columns].add(self.values * cost[rows])


def on_host(values: np.ndarray) -> Array:
    """A NumPy array for a pytree's field. `jit` takes it, and making it compiled nothing."""
    return cast(Array, values)
