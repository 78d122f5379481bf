"""A polytope and its sweep bases, in JAX.

A point's *entries* are its d coordinates followed by its k row values. The polytope is a box on
the entries. A basis names d *nonbasic* entries, which a sweep moves one at a time, and its tableau
says how the *basic* ones follow. Sweeping the first d entries is the paper's sampler. Sweeping the
entries nearest their limits is the slack basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.loops import take
from mc2jax.random.base import EXACT, chex, common_floats
from mc2jax.random.derivatives import first_order_only

# A swap must gain this much volume, so that noise in the weights does not cause pivots.
SWAP_GAIN = 1.5
# `Basis.rebased` looks at every direction at most so many times.
_MOST_PASSES = 4


class Polytope(NamedTuple):
    """The set `lower <= (x, matrix @ x) <= upper`, as a pytree.

    A point's *entries* are its d coordinates followed by its k row values. The kernels need a set
    with an interior; `mc2jax.prepare` gives them one for a model with equalities.

    Attributes:
        matrix: The rows, shape (k, d).
        lower: Each entry's lower limit, shape (d + k,). It may be -inf.
        upper: Each entry's upper limit, shape (d + k,). It may be inf.

    Example:
        >>> band = Polytope(jnp.array([[1.0, -1.0]]), -jnp.ones(3), jnp.ones(3))
        >>> band.dimension
        2
    """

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
        """The set `matrix @ x <= limits` with `lower <= x <= upper`.

        Args:
            matrix: Shape (k, d).
            limits: Shape (k,).
            lower: The variables' lower bounds, a scalar or shape (d,).
            upper: Their upper bounds, a scalar or shape (d,).

        Returns:
            The polytope, in the arguments' common floating dtype.

        Raises:
            AssertionError: The shapes of `matrix` and `limits` do not fit.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> triangle.upper.tolist()
            [inf, inf, 4.0]
        """
        matrix, limits, lower, upper = common_floats(matrix, limits, lower, upper)
        chex.assert_rank(matrix, 2)
        chex.assert_shape(limits, matrix.shape[:1])
        lower, upper = (jnp.broadcast_to(bound, matrix.shape[1:]) for bound in (lower, upper))
        unlimited = jnp.full_like(limits, -jnp.inf)
        return cls(matrix, jnp.concatenate([lower, unlimited]), jnp.concatenate([upper, limits]))

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """The set `lower <= x <= upper`, which has no rows.

        Args:
            lower: Shape (d,), or a scalar if `upper` is not. It may be -inf.
            upper: Shape (d,), or a scalar if `lower` is not. It may be inf.

        Returns:
            The polytope, in the arguments' common floating dtype.

        Example:
            >>> Polytope.box([0.0, 0.0], 1.0).upper.tolist()
            [1.0, 1.0]
        """
        lower, upper = jnp.broadcast_arrays(*common_floats(lower, upper))
        return cls(jnp.zeros((0, len(lower)), lower.dtype), lower, upper)

    @property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return self.matrix.shape[-1]

    def entries(self, position: Array) -> Array:
        """A point's coordinates, followed by its row values.

        Args:
            position: Shape (d,).

        Returns:
            Shape (d + k,).

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> triangle.entries(jnp.ones(2)).tolist()
            [1.0, 1.0, 3.0]
        """
        return jnp.concatenate([position, jnp.dot(self.matrix, position, precision=EXACT)])

    def slack(self, position: Array) -> Array:
        """Each entry's distance to its nearer limit, and at least what rounding can resolve.

        Args:
            position: Shape (d,).

        Returns:
            Positive values, shape (d + k,). An entry with no limit has an infinite one.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> triangle.slack(jnp.array([0.5, 1.0])).tolist()
            [0.5, 1.0, 1.5]
        """
        entries = self.entries(position)
        info = jnp.finfo(entries.dtype)
        resolution = float(info.eps) * jnp.abs(entries) + float(info.tiny) ** 0.25
        return jnp.maximum(jnp.minimum(entries - self.lower, self.upper - entries), resolution)


class Basis(NamedTuple):
    """The d directions along which a Gibbs kernel sweeps a polytope with k rows.

    A unit step along direction j moves the jth nonbasic entry by 1, and the basic entries by
    `tableau[j]`.

    Attributes:
        swept: Indices of the nonbasic entries, shape (d,). None for directions that are not tied to
            entries, and then every entry is basic.
        followers: Indices of the basic entries, shape (k,), or (d + k,) if `swept` is None.
        tableau: The rates, with a row for each direction and a column for each basic entry.

    Example:
        >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
        >>> basis = Basis.axes(triangle)
        >>> basis.nonbasic.tolist(), basis.basic.tolist()
        ([0, 1], [2])
    """

    swept: Array | None
    followers: Array
    tableau: Array

    @property
    def nonbasic(self) -> Array | None:
        """`swept`, under the simplex method's name for it."""
        return self.swept

    @property
    def basic(self) -> Array:
        """`followers`, under the simplex method's name for it."""
        return self.followers

    @classmethod
    def axes(cls, polytope: Polytope) -> "Basis":
        """The basis that sweeps one coordinate at a time.

        Args:
            polytope: The set to sweep.

        Returns:
            A basis whose basic entries are the rows.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> Basis.axes(triangle).tableau.tolist()
            [[1.0], [2.0]]
        """
        rows, size = polytope.matrix.shape
        order = jnp.arange(size + rows, dtype=jnp.int32)
        return cls(order[:size], order[size:], polytope.matrix.T)

    @classmethod
    def from_directions(cls, polytope: Polytope, directions: Array) -> "Basis":
        """A basis of any directions, which a kernel then keeps as it is.

        Args:
            polytope: The set to sweep.
            directions: One direction a column, shape (d, d). They must be independent.

        Returns:
            A basis in which every entry is basic.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> Basis.from_directions(triangle, jnp.array([[2.0, 0], [-1, 1]])).tableau.tolist()
            [[2.0, -1.0, 0.0], [0.0, 1.0, 2.0]]
        """
        rates = jnp.concatenate([directions, jnp.dot(polytope.matrix, directions, precision=EXACT)])
        return cls(None, jnp.arange(len(rates), dtype=jnp.int32), rates.T)

    @classmethod
    def from_entries(cls, polytope: Polytope, swept: Array, followers: Array) -> "Basis":
        """The basis that sweeps the given entries, factorised afresh on the smaller side.

        Args:
            polytope: The set to sweep.
            swept: Indices of d entries with independent normals, shape (d,).
            followers: Indices of all the others, shape (k,).

        Returns:
            The basis. Its tableau is not finite if the normals are dependent.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> sweep_the_row = jnp.array([0, 2]), jnp.array([1])
            >>> jax.jit(Basis.from_entries)(triangle, *sweep_the_row).tableau.tolist()
            [[-0.5], [0.5]]
        """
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
        """How the coordinates move along each direction.

        Returns:
            One direction a column, shape (d, d).

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> jax.jit(Basis.directions)(Basis.axes(triangle)).tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        size = len(self.tableau)
        moves = jnp.zeros((size, size), self.tableau.dtype)
        moves = moves.at[self.basic].set(self.tableau.T, mode="drop")
        if self.nonbasic is None:
            return moves
        return moves.at[self.nonbasic, jnp.arange(size)].set(1, mode="drop")

    def derivative(self, gradient: Array) -> Array:
        """The slope of a linear function of the entries along each direction.

        Args:
            gradient: The function's coefficients, shape (d + k,).

        Returns:
            Shape (d,).

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> jax.jit(Basis.derivative)(Basis.axes(triangle), jnp.ones(3)).tolist()
            [2.0, 3.0]
        """
        through_basic = jnp.dot(self.tableau, gradient[self.basic], precision=EXACT)
        return through_basic + (0 if self.nonbasic is None else gradient[self.nonbasic])

    def rebased(self, weight: Array) -> "Basis":
        """Pivot until no basic entry, scaled by `weight`, moves much faster than a nonbasic entry.

        This seeks the d weighted entries of largest volume, as a pivoted QR would, but starts
        from the present basis and pays O(dk) only for each entry that changes.

        Args:
            weight: Positive, shape (d + k,). One over each entry's slack gives the slack basis.

        Returns:
            The new basis, or this one if its directions are not tied to entries.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> tight_row = jnp.array([1.0, 1.0, 100.0])
            >>> jax.jit(Basis.rebased)(Basis.axes(triangle), tight_row).nonbasic.tolist()
            [0, 2]
        """
        if self.nonbasic is None or not self.tableau.size:
            return self

        def try_best(search: _Search) -> _Search:
            basis, best_gain = search
            assert basis.nonbasic is not None
            j = jnp.argmax(best_gain)
            gain = _gains(weight, basis.tableau[j], basis.nonbasic[j], basis.basic)
            i = jnp.argmax(gain)
            basis = lax.cond(gain[i] > SWAP_GAIN, lambda: pivot(basis, j, i), lambda: basis)
            return _Search(basis, best_gain.at[j].set(0))

        def best_gains(basis: Basis) -> Array:
            assert basis.nonbasic is not None
            return _gains(weight, basis.tableau, basis.nonbasic, basis.basic).max(axis=1)

        def could_gain(search: _Search) -> Array:
            return search.best_gain.max() > SWAP_GAIN

        def one_pass(passes: _Passes) -> _Passes:
            search = _Search(passes.basis, best_gains(passes.basis))
            basis = lax.while_loop(could_gain, try_best, search).basis
            return _Passes(basis, could_gain(search), passes.done + 1)

        def goes_on(passes: _Passes) -> Array:
            return passes.pivoted & (passes.done < _MOST_PASSES)

        first = _Passes(self, jnp.array(True), jnp.array(0))
        return lax.while_loop(goes_on, one_pass, first).basis

    def swapped_once(self, weight: Array) -> "Basis":
        """Make the one pivot that most grows the weighted volume of the nonbasic entries, if any.

        Having no loop, it is far quicker than `rebased` under `vmap`.

        Args:
            weight: Positive, shape (d + k,), such as one over each entry's slack.

        Returns:
            The new basis, or this one if no pivot gains enough.

        Example:
            >>> triangle = Polytope.from_inequalities([[1.0, 2.0]], [4.0], lower=0.0)
            >>> tight_row = jnp.array([1.0, 1.0, 100.0])
            >>> jax.jit(Basis.swapped_once)(Basis.axes(triangle), tight_row).nonbasic.tolist()
            [0, 2]
        """
        if self.nonbasic is None or not self.tableau.size:
            return self
        gains = _gains(weight, self.tableau, self.nonbasic, self.basic)
        j = jnp.argmax(gains.max(axis=1))
        i = jnp.argmax(gains[j])
        return lax.cond(gains[j, i] > SWAP_GAIN, lambda: pivot(self, j, i), lambda: self)


class _Search(NamedTuple):
    """A basis, and the best gain that each direction offered when the pass began."""

    basis: Basis
    best_gain: Array


class _Passes(NamedTuple):
    basis: Basis
    pivoted: Array
    done: Array


def _gains(weight: Array, rates: Array, nonbasic: Array, basic: Array) -> Array:
    """The factor by which each swap would grow the weighted volume."""
    smallest_pivot = float(jnp.finfo(weight.dtype).eps) ** 0.7
    size = jnp.where(jnp.abs(rates) > smallest_pivot, jnp.abs(rates), 0)
    return size * jnp.broadcast_to(weight[basic], size.shape) / weight[nonbasic][..., None]


def pivot(basis: Basis, j: Array, i: Array) -> Basis:
    """Swap nonbasic entry j with basic entry i."""
    nonbasic, basic, tableau = basis
    assert nonbasic is not None
    shares, rates = pivot_factors(j, i, tableau[j], tableau[:, i], sign=1)
    swapped = nonbasic.at[j].set(basic[i]), basic.at[i].set(nonbasic[j])
    return Basis(*swapped, without_cross(tableau, j, i) - jnp.outer(shares, rates))


def pivot_factors(i: Array, j: Array, row: Array, column: Array, sign: int) -> tuple[Array, Array]:
    """A pivot on element (i, j) leaves `without_cross` less the outer product of these two.

    `row` and `column` are the tableau's through that element. `sign` is 1 if it has a row for each
    nonbasic entry, and -1 if it has a row for each basic one.
    """
    shares = jnp.where(jnp.arange(len(column)) == i, -sign, column)
    return shares, jnp.where(jnp.arange(len(row)) == j, sign, row) / take(row, j)


def without_cross(tableau: Array, i: Array, j: Array) -> Array:
    """The tableau with zeros in row i and column j."""
    rows, columns = map(jnp.arange, tableau.shape)
    return jnp.where((rows == i)[:, None] | (columns == j)[None, :], 0, tableau)


class Chord(NamedTuple):
    """The least and the greatest step along a line that stay in the set."""

    low: Array
    high: Array


@jax.custom_jvp
def chord(values: Array, rates: Array, lower: Array, upper: Array) -> Chord:
    """The range of t, around 0, for which `lower <= values + t * rates <= upper`."""
    values, rates, lower, upper = first_order_only((values, rates, lower, upper))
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
    return Chord(-back, forward)


@chord.defjvp
def _chord_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Chord, Chord]:
    """Each end moves so as to stay on the limit that it meets, even one that rounding crossed."""
    ends = chord(*primals)
    values, rates, lower, upper = first_order_only(primals)
    d_values, d_rates, d_lower, d_upper = tangents
    if not values.size:
        return ends, jax.tree.map(jnp.zeros_like, ends)

    def tangent(sign: int) -> Array:
        rises = sign * rates > 0
        steps = (jnp.where(rises, upper, lower) - values) / rates
        steps = jnp.where(rates == 0, sign * jnp.inf, steps)
        met = jnp.argmin(sign * steps)
        is_limited = jnp.isfinite(steps[met] / rates[met])
        step, rate = jnp.where(is_limited, steps[met], 0), jnp.where(is_limited, rates[met], 1)
        d_limit = jnp.where(rises[met], d_upper[met], d_lower[met])
        return jnp.where(is_limited, (d_limit - d_values[met] - step * d_rates[met]) / rate, 0)

    return ends, Chord(tangent(-1), tangent(1))
