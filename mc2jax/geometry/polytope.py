"""A polytope and its sweep bases, in JAX.

A point's *entries* are its d coordinates followed by its k row values. The polytope is a box on
the entries. A basis names d *swept* entries that move one at a time, and its tableau says how the
others, the *followers*, move with them. Sweeping the first d entries is the paper's sampler.
Sweeping the entries nearest their limits is the slack basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.random.base import chex, common_floats

# Products here decide feasibility, so a GPU must not round them to TensorFloat-32.
EXACT = lax.Precision.HIGHEST
# A swap must gain this much volume, so that noise in the weights does not cause pivots.
SWAP_GAIN = 1.5


class Polytope(NamedTuple):
    """The set `lower <= (x, matrix @ x) <= upper`, with shapes (k, d), (d + k,) and (d + k,)."""

    matrix: Array
    lower: Array
    upper: Array

    @classmethod
    def from_inequalities(
        cls,
        matrix: ArrayLike,
        limits: ArrayLike,
        lower: ArrayLike = -jnp.inf,
        upper: ArrayLike = jnp.inf,
    ) -> "Polytope":
        """The set `matrix @ x <= limits` with `lower <= x <= upper`. It needs an interior."""
        matrix, limits, lower, upper = common_floats(matrix, limits, lower, upper)
        chex.assert_rank(matrix, 2)
        chex.assert_shape(limits, matrix.shape[:1])
        lower, upper = (jnp.broadcast_to(bound, matrix.shape[1:]) for bound in (lower, upper))
        unlimited = jnp.full_like(limits, -jnp.inf)
        return cls(matrix, jnp.concatenate([lower, unlimited]), jnp.concatenate([upper, limits]))

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """The set `lower <= x <= upper`."""
        lower, upper = jnp.broadcast_arrays(*common_floats(lower, upper))
        return cls(jnp.zeros((0, len(lower)), lower.dtype), lower, upper)

    @property
    def dimension(self) -> int:
        return self.matrix.shape[-1]

    def entries(self, position: Array) -> Array:
        """Shape (d,) to shape (d + k,)."""
        return jnp.concatenate([position, jnp.dot(self.matrix, position, precision=EXACT)])

    def slack(self, position: Array) -> Array:
        """Each entry's distance to its nearer limit, at least what rounding can resolve."""
        entries = self.entries(position)
        info = jnp.finfo(entries.dtype)
        resolution = float(info.eps) * jnp.abs(entries) + float(info.tiny) ** 0.25
        return jnp.maximum(jnp.minimum(entries - self.lower, self.upper - entries), resolution)


class Basis(NamedTuple):
    """Sweep directions: a unit step of direction j moves `followers` by `tableau[j]`.

    It also moves entry `swept[j]` by one. `swept` is None for directions that are not tied to
    entries, and then every entry is a follower.
    """

    swept: Array | None
    followers: Array
    tableau: Array

    @classmethod
    def axes(cls, polytope: Polytope) -> "Basis":
        """The coordinate axes."""
        rows, size = polytope.matrix.shape
        order = jnp.arange(size + rows, dtype=jnp.int32)
        return cls(order[:size], order[size:], polytope.matrix.T)

    @classmethod
    def from_directions(cls, polytope: Polytope, directions: Array) -> "Basis":
        """The columns of `directions`, shape (d, d)."""
        rates = jnp.concatenate([directions, jnp.dot(polytope.matrix, directions, precision=EXACT)])
        return cls(None, jnp.arange(len(rates), dtype=jnp.int32), rates.T)

    @classmethod
    def from_entries(cls, polytope: Polytope, swept: Array, followers: Array) -> "Basis":
        """The basis that sweeps the given entries, factorised afresh on the smaller side."""
        rows, size = polytope.matrix.shape
        identity = jnp.eye(min(rows, size), dtype=polytope.matrix.dtype)
        if size <= rows:
            normals = jnp.concatenate([identity, polytope.matrix])
            tableau = jnp.linalg.solve(normals[swept].T, normals[followers].T)
        else:
            relations = jnp.concatenate([-polytope.matrix.T, identity])
            tableau = -jnp.linalg.solve(relations[followers].T, relations[swept].T).T
        return cls(swept, followers, tableau)

    def directions(self) -> Array:
        """The directions as the columns of a (d, d) matrix."""
        size = len(self.tableau)
        moves = jnp.zeros((size, size), self.tableau.dtype)
        moves = moves.at[self.followers].set(self.tableau.T, mode="drop")
        if self.swept is None:
            return moves
        return moves.at[self.swept, jnp.arange(size)].set(1, mode="drop")

    def derivative(self, gradient: Array) -> Array:
        """A gradient over the entries, shape (d + k,), as one along the directions, (d,)."""
        through_followers = jnp.dot(self.tableau, gradient[self.followers], precision=EXACT)
        return through_followers + (0 if self.swept is None else gradient[self.swept])

    def rebased(self, weight: Array) -> "Basis":
        """Pivot until no follower, scaled by `weight`, moves much faster than a swept entry.

        This seeks the d weighted entries of largest volume, as a pivoted QR would, but starts
        from the present basis and pays O(dk) only for each entry that changes.
        """
        if self.swept is None or not self.tableau.size:
            return self

        def try_best(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            basis, promise = carry
            assert basis.swept is not None
            j = jnp.argmax(promise)
            gain = _gains(weight, basis.tableau[j], basis.swept[j], basis.followers)
            i = jnp.argmax(gain)
            basis = lax.cond(gain[i] > SWAP_GAIN, lambda: pivot(basis, j, i), lambda: basis)
            return basis, promise.at[j].set(0)

        def promises(basis: Basis) -> Array:
            assert basis.swept is not None
            return _gains(weight, basis.tableau, basis.swept, basis.followers).max(axis=1)

        def one_pass(carry: tuple[Basis, Array, int]) -> tuple[Basis, Array, int]:
            basis, _, passes = carry
            promise = promises(basis)
            basis, _ = lax.while_loop(lambda c: c[1].max() > SWAP_GAIN, try_best, (basis, promise))
            return basis, promise.max() > SWAP_GAIN, passes + 1

        return lax.while_loop(lambda c: c[1] & (c[2] < 4), one_pass, (self, jnp.array(True), 0))[0]

    def swapped_once(self, weight: Array) -> "Basis":
        """Only the best of those swaps. Having no loop, it is far quicker under `vmap`."""
        if self.swept is None or not self.tableau.size:
            return self
        gains = _gains(weight, self.tableau, self.swept, self.followers)
        j = jnp.argmax(gains.max(axis=1))
        i = jnp.argmax(gains[j])
        return lax.cond(gains[j, i] > SWAP_GAIN, lambda: pivot(self, j, i), lambda: self)


def _gains(weight: Array, rates: Array, swept: Array, followers: Array) -> Array:
    """The factor by which each swap would grow the weighted volume."""
    smallest_pivot = float(jnp.finfo(weight.dtype).eps) ** 0.7
    size = jnp.where(jnp.abs(rates) > smallest_pivot, jnp.abs(rates), 0)
    return size * jnp.broadcast_to(weight[followers], size.shape) / weight[swept][..., None]


def pivot(basis: Basis, j: Array, i: Array) -> Basis:
    """Swap swept entry j with follower i."""
    swept, followers, tableau = basis
    assert swept is not None
    in_row, in_column = jnp.arange(len(swept)) == j, jnp.arange(len(followers)) == i
    row = jnp.where(in_column, 1, tableau[j]) / tableau[j, i]
    column = jnp.where(in_row, -1, tableau[:, i])
    kept = jnp.where(in_row[:, None] | in_column[None, :], 0, tableau)
    swapped = swept.at[j].set(followers[i]), followers.at[i].set(swept[j])
    return Basis(*swapped, kept - jnp.outer(column, row))


def chord(values: Array, rates: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The range of t, around 0, for which `lower <= values + t * rates <= upper`."""
    still = rates == 0
    inverse = 1 / jnp.where(still, 1, rates)
    behind = jnp.where(still, -jnp.inf, jnp.where(rates > 0, lower, upper))
    ahead = jnp.where(still, jnp.inf, jnp.where(rates > 0, upper, lower))
    # Non-negative floats sort as their bit patterns do, and XLA reduces integers three times
    # faster on a CPU. A limit that rounding has crossed sorts first and is clamped to zero.
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    room = ((values - behind) * inverse, (ahead - values) * inverse)
    endless = lax.bitcast_convert_type(jnp.array(jnp.inf, values.dtype), integer)
    least = lax.reduce(
        tuple(lax.bitcast_convert_type(side, integer) for side in room),
        (endless, endless),
        lambda a, b: (lax.min(a[0], b[0]), lax.min(a[1], b[1])),
        (0,),
    )
    back, forward = (lax.bitcast_convert_type(jnp.maximum(x, 0), values.dtype) for x in least)
    return -back, forward
