"""The dual simplex method on a dense tableau, for relaxations whose limits keep changing.

The entries are the n variables followed by the m rows' values. The n *nonbasic* entries rest on a
limit, and the tableau gives the m *basic entries* from them. A change of limits leaves the reduced
costs as they were, so the last basis is a warm start. Nothing here is a proof: callers recompute
what they need from the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.loops import place_of_least, places_of, put, take, when
from mc2jax.geometry.polytope import EXACT

SOLVED, BLOCKED, PAST_LEVEL, UNFINISHED, _BEGUN = range(5)
# A difference this small beside its terms is an exact zero, which keeps the tableau sparse.
_CANCELLED = 1e-11
# A smaller reduced cost does not say which limit its entry belongs on.
_FLAT = 1e-9
# Added to each reduced cost in the ratio test, so that ties go to the largest pivot.
_TIE = 1e-12
# Visiting an element by its index costs this many elements of a dense update.
_SPARSE_COST = 3
# A tableau with more elements than this is not in a fast cache, and costs more to work on.
_CACHED = 500_000


class BasicSolution(NamedTuple):
    """A basis with its point.

    Attributes:
        nonbasic, basic: The entries' indices, shapes (n,) and (m,).
        place: Where each entry stands in `nonbasic` followed by `basic`, shape (n + m,).
        tableau: The basic entries' derivatives by the nonbasic entries, shape (m, n).
        norms: One more than each row's sum of squares, for steepest-edge pricing, shape (m,).
        reduced: The nonbasic entries' reduced costs, shape (n,).
        own, values: The values of the nonbasic entries and of the basic entries.
        work: What has been spent on this tableau, in about a nanosecond of one CPU core.
    """

    nonbasic: Array
    basic: Array
    place: Array
    tableau: Array
    norms: Array
    reduced: Array
    own: Array
    values: Array
    work: Array

    @classmethod
    def at_origin(cls, matrix: Array, cost: Array, work: ArrayLike = 0.0) -> "BasicSolution":
        """The basis that sweeps the variables, for a matrix (m, n) and their costs (n,)."""
        rows, size = matrix.shape
        order = jnp.arange(size + rows, dtype=jnp.int32)
        norms = 1 + (matrix * matrix).sum(axis=1)
        origin = jnp.zeros_like(cost), jnp.zeros_like(norms)
        work = jnp.asarray(work, cost.dtype)
        return cls(order[:size], order[size:], order, matrix, norms, cost, *origin, work)

    @property
    def entries(self) -> Array:
        """The point, shape (n + m,)."""
        return jnp.concatenate([self.own, self.values])[self.place]

    def refreshed(self, cost: Array) -> "BasicSolution":
        """With values and reduced costs computed afresh, for the variables' costs (n,)."""
        cost = jnp.concatenate([cost, jnp.zeros_like(self.values)])
        through_basic = jnp.dot(cost[self.basic], self.tableau, precision=EXACT)
        return self._replace(
            reduced=cost[self.nonbasic] + through_basic,
            values=jnp.dot(self.tableau, self.own, precision=EXACT),
            work=self.work + self.tableau.size / 2,
        )


class EntryBounds(NamedTuple):
    """The box on the entries, and how to treat it.

    Attributes:
        lower, upper: Shape (n + m,). They may be infinite.
        tolerance: How far each entry may stray outside, shape (n + m,).
        far: Where a nonbasic entry rests if its reduced cost points at a missing limit.
    """

    lower: Array
    upper: Array
    tolerance: Array
    far: Array


class PivotReport(NamedTuple):
    """How the pivots ended.

    Attributes:
        status: `SOLVED`; `BLOCKED` by a basic entry that cannot reach its limits; `PAST_LEVEL`; or
            `UNFINISHED` when the work ran out.
        multipliers: The entries' reduced costs, or if blocked a Farkas vector, shape (n + m,).
    """

    status: Array
    multipliers: Array


def pivot(tableau: Array, i: Array, j: Array, row: Array, column: Array) -> tuple[Array, Array]:
    """Exchange basic i with nonbasic j in a tableau (m, n), given that row and column.

    Returns the new tableau, and the changed rows' products with its new row i, for their norms.
    """
    rows, size = tableau.shape
    in_row, in_column = jnp.arange(rows) == i, jnp.arange(size) == j
    rates = jnp.where(in_column, -1, row) / take(row, j)
    shares = jnp.where(in_row, 1, column)

    def updated(old: Array, change: Array) -> Array:
        return jnp.where(jnp.abs(old - change) > _CANCELLED * jnp.abs(old), old - change, 0)

    def element(tableau: Array, at: tuple[Array, Array]) -> Array:
        return lax.dynamic_slice(tableau, at, (1, 1), allow_negative_indices=False)

    def densely(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.where(in_row[:, None] | in_column[None, :], 0, state[0])
        tableau = updated(kept, shares[:, None] * rates[None, :])
        return tableau, -jnp.dot(tableau, rates, precision=EXACT)

    def sparsely(state: tuple[Array, Array]) -> tuple[Array, Array]:
        touched_rows, num_rows = places_of(shares != 0)
        touched_columns, num_columns = places_of(rates != 0)

        def update_row(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            r = take(touched_rows, turn)
            share = take(shares, r)

            def update_element(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                tableau, product = carry
                at = r, take(touched_columns, turn)
                rate = take(rates, at[1])
                old = jnp.where((r == i) | (at[1] == j), 0, element(tableau, at))
                new = updated(old, share * rate)
                tableau = lax.dynamic_update_slice(tableau, new, at, allow_negative_indices=False)
                # Using `new` here would read the old tableau again, and XLA would then copy it.
                return tableau, product - element(tableau, at)[0, 0] * rate

            start = state[0], jnp.zeros_like(share)
            tableau, product = lax.fori_loop(0, num_columns, update_element, start)
            return tableau, put(state[1], r, product)

        return lax.fori_loop(0, num_rows, update_row, state)

    def by_the_cheaper(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_dense = _update_work(row, column) >= tableau.size
        return when(~is_dense, sparsely, when(is_dense, densely, state))

    start = tableau, jnp.zeros_like(column)
    return lax.platform_dependent(start, cpu=by_the_cheaper, default=densely)


def _update_work(row: Array, column: Array) -> Array:
    touched = (row != 0).sum(dtype=jnp.int32) * (column != 0).sum(dtype=jnp.int32)
    return jnp.minimum(_SPARSE_COST * touched, row.size * column.size).astype(row.dtype)


def _element_work(tableau: Array) -> float:
    return 0.7 if tableau.size < _CACHED else 2.0


def _column_work(tableau: Array) -> float:
    return len(tableau) * (1.5 if tableau.size < _CACHED else 10.0)


def _rested(vertex: BasicSolution, limits: EntryBounds) -> tuple[BasicSolution, Array, Array]:
    """Put each nonbasic entry on the limit that its reduced cost favours, and return those."""
    low, high, reduced = (
        limits.lower[vertex.nonbasic],
        limits.upper[vertex.nonbasic],
        vertex.reduced,
    )
    nearest = jnp.clip(0, low, high)
    low = jnp.where(jnp.isinf(low) & (reduced > _FLAT), nearest - limits.far, low)
    high = jnp.where(jnp.isinf(high) & (reduced < -_FLAT), nearest + limits.far, high)
    at_low = jnp.where(jnp.abs(reduced) > _TIE, reduced > 0, vertex.own - low <= high - vertex.own)
    own = jnp.where(jnp.isinf(high) | (at_low & jnp.isfinite(low)), low, high)
    own = jnp.where(jnp.isinf(own), 0, own)
    shift = own - vertex.own
    moved, count = places_of(shift != 0)

    def follow(turn: Array, values: Array) -> Array:
        j = take(moved, turn)
        return values + take(shift, j) * take(vertex.tableau, j, axis=1)

    values = lax.fori_loop(0, count, follow, vertex.values)
    work = vertex.work + count * _column_work(vertex.tableau)
    return vertex._replace(own=own, values=values, work=work), low, high


class _Walk(NamedTuple):
    """The loop's state. Limits are gathered by place, as are the basic tolerances."""

    vertex: BasicSolution
    own_low: Array
    own_high: Array
    low: Array
    high: Array
    tolerance: Array
    energy: Array


class _Step(NamedTuple):
    """Basic entry i, with this tableau row, is `need` short of its limit. Entry j makes it up.

    `own`, `values` and `energy` are those after the flips that come first.
    """

    i: Array
    j: Array
    row: Array
    column: Array
    need: Array
    own: Array
    values: Array
    energy: Array
    flips: Array
    status: Array


def _next_step(walk: _Walk, level: Array, smallest_pivot: Array) -> _Step:
    """Price by steepest edge, and run the ratio test, flipping entries that are too short."""
    vertex = walk.vertex
    needs = jnp.clip(vertex.values, walk.low, walk.high) - vertex.values
    strays = jnp.abs(needs) > walk.tolerance + 1e-14 * jnp.abs(vertex.values)
    i = place_of_least(jnp.where(strays, vertex.norms / (needs * needs), jnp.inf))
    row, need, is_solved = take(vertex.tableau, i), take(needs, i), ~take(strays, i)
    rises = row * need > 0
    room = jnp.where(rises, walk.own_high, walk.own_low) - vertex.own
    price = jnp.maximum(jnp.where(rises, vertex.reduced, -vertex.reduced), 0) + _TIE
    helps = (jnp.abs(row) > smallest_pivot) & (room != 0)
    ratios = jnp.where(helps, price / jnp.abs(row), jnp.inf)
    tolerance = take(walk.tolerance, i)

    def falls_short(carry: tuple[_Step, Array]) -> Array:
        step, ratios = carry
        reach = jnp.abs(take(row, step.j) * take(room, step.j))
        is_open = ~is_solved & jnp.isfinite(take(ratios, step.j)) & (step.energy <= level)
        return is_open & (reach < jnp.abs(step.need) - tolerance)

    def flip(carry: tuple[_Step, Array]) -> tuple[_Step, Array]:
        step, ratios = carry
        j, move = step.j, take(room, step.j)
        other_end = jnp.where(move > 0, take(walk.own_high, j), take(walk.own_low, j))
        ratios = put(ratios, j, jnp.inf)
        step = step._replace(
            j=place_of_least(ratios),
            need=step.need - move * take(row, j),
            own=put(step.own, j, other_end),
            values=step.values + move * take(vertex.tableau, j, axis=1),
            energy=step.energy + move * take(vertex.reduced, j),
            flips=step.flips + 1,
        )
        return step, ratios

    first, zero = place_of_least(ratios), jnp.int32(0)
    step = _Step(i, first, row, needs, need, vertex.own, vertex.values, walk.energy, zero, zero)
    step, ratios = lax.while_loop(falls_short, flip, (step, ratios))
    is_blocked = ~jnp.isfinite(take(ratios, step.j))
    energy = step.energy + take(vertex.reduced, step.j) * step.need / take(row, step.j)
    status = jnp.where(is_blocked, BLOCKED, jnp.where(energy > level, PAST_LEVEL, UNFINISHED))
    return step._replace(
        column=take(vertex.tableau, step.j, axis=1),
        energy=energy,
        status=jnp.where(is_solved, SOLVED, status).astype(jnp.int32),
    )


def _stepped(walk: _Walk, step: _Step, limits: EntryBounds) -> _Walk:
    vertex, (i, j, row, column) = walk.vertex, step[:4]
    rows, size = vertex.tableau.shape
    entering, leaving, rate = take(vertex.nonbasic, j), take(vertex.basic, i), take(row, j)
    low, high, move = take(limits.lower, leaving), take(limits.upper, leaving), step.need / rate
    tableau, products = pivot(vertex.tableau, i, j, row, column)
    length = (1 + jnp.dot(row, row, precision=EXACT)) / (rate * rate)
    norms = vertex.norms + column * (2 * products - column * length)
    price = take(vertex.reduced, j) / rate
    work = 300 + 6 * (rows + size) + (1 + step.flips) * (_column_work(tableau) + size / 2)
    work += _element_work(tableau) * _update_work(row, column)
    vertex = BasicSolution(
        nonbasic=put(vertex.nonbasic, j, leaving),
        basic=put(vertex.basic, i, entering),
        place=put(put(vertex.place, leaving, j), entering, size + i),
        tableau=tableau,
        norms=put(jnp.maximum(norms, 1), i, length),
        reduced=put(vertex.reduced - price * row, j, price),
        own=put(step.own, j, jnp.where(step.need > 0, low, high)),
        values=put(step.values + move * column, i, take(step.own, j) + move),
        work=vertex.work + work,
    )
    return _Walk(
        vertex,
        own_low=put(walk.own_low, j, low),
        own_high=put(walk.own_high, j, high),
        low=put(walk.low, i, take(limits.lower, entering)),
        high=put(walk.high, i, take(limits.upper, entering)),
        tolerance=put(walk.tolerance, i, take(limits.tolerance, entering)),
        energy=step.energy,
    )


def dual_simplex(
    vertex: BasicSolution,
    limits: EntryBounds,
    level: Array,
    most_work: Array,
    smallest_pivot: Array,
) -> tuple[BasicSolution, PivotReport]:
    """Pivot from any basis to the one of least energy within the limits, in float64.

    The energy only rises on the way, so the pivots stop once it would pass `level`. They also
    stop when `vertex.work` reaches `most_work`, and a later call can go on from there.
    """
    vertex, own_low, own_high = _rested(vertex, limits)
    low, high, tolerance = (part[vertex.basic] for part in limits[:3])
    energy = jnp.dot(vertex.reduced, vertex.own, precision=EXACT)
    walk = _Walk(vertex, own_low, own_high, low, high, tolerance, energy)

    def goes_on(carry: tuple[_Walk, _Step]) -> Array:
        walk, step = carry
        return (step.status == _BEGUN) | (step.status == UNFINISHED) & (
            walk.vertex.work < most_work
        )

    def advance(carry: tuple[_Walk, _Step]) -> tuple[_Walk, _Step]:
        walk, step = carry
        walk = when(step.status != _BEGUN, lambda walk: _stepped(walk, step, limits), walk)
        return walk, _next_step(walk, level, smallest_pivot)

    # Starting with no step keeps a second copy of the ratio test out of the program.
    own, values, zero = vertex.own, vertex.values, jnp.int32(0)
    no_step = _Step(zero, zero, own, values, energy, own, values, energy, zero, jnp.int32(_BEGUN))
    walk, step = lax.while_loop(goes_on, advance, (walk, no_step))

    # The last step is taken by the multipliers alone: the tableau would only have to undo it.
    vertex, is_blocked = walk.vertex, step.status == BLOCKED
    price = take(vertex.reduced, step.j) / take(step.row, step.j)
    price = jnp.where(step.status == PAST_LEVEL, price, is_blocked * jnp.sign(step.need))
    of_nonbasic = jnp.where(is_blocked, 0, vertex.reduced) - price * step.row
    of_basic = put(jnp.zeros_like(vertex.values), step.i, price)
    return vertex, PivotReport(step.status, jnp.concatenate([of_nonbasic, of_basic])[vertex.place])
