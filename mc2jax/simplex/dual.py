"""The dual simplex method on a dense tableau, for relaxations whose limits keep changing.

The entries are the n variables followed by the m rows' values. The n *nonbasic* entries rest on a
limit, and the tableau gives the m *basic* ones from them. A change of limits leaves the reduced
costs as they were, so the last basis is a warm start. Nothing here is a proof: callers recompute
what they need from the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.loops import place_of_least, places_of, put, take, when
from mc2jax.geometry.polytope import EXACT, pivot_factors, without_cross

SOLVED, BLOCKED, PAST_CUTOFF, UNFINISHED, _BEGUN = range(5)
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
        nonbasic_values, basic_values: The point, shapes (n,) and (m,).
        work: What has been spent on this tableau, in nanoseconds.
    """

    nonbasic: Array
    basic: Array
    place: Array
    tableau: Array
    norms: Array
    reduced: Array
    nonbasic_values: Array
    basic_values: Array
    work: Array

    @classmethod
    def at_origin(cls, matrix: Array, cost: Array, work: ArrayLike = 0.0) -> "BasicSolution":
        """With the variables nonbasic, for a matrix (m, n) and their costs (n,)."""
        rows, size = matrix.shape
        order = jnp.arange(size + rows, dtype=jnp.int32)
        norms = 1 + (matrix * matrix).sum(axis=1)
        origin = jnp.zeros_like(cost), jnp.zeros_like(norms)
        work = jnp.asarray(work, cost.dtype)
        return cls(order[:size], order[size:], order, matrix, norms, cost, *origin, work)

    @property
    def entries(self) -> Array:
        """The point, shape (n + m,)."""
        return jnp.concatenate([self.nonbasic_values, self.basic_values])[self.place]

    def refreshed(self, cost: Array) -> "BasicSolution":
        """With values and reduced costs computed afresh, for the variables' costs (n,)."""
        cost = jnp.concatenate([cost, jnp.zeros_like(self.basic_values)])
        through_basic = jnp.dot(cost[self.basic], self.tableau, precision=EXACT)
        return self._replace(
            reduced=cost[self.nonbasic] + through_basic,
            basic_values=jnp.dot(self.tableau, self.nonbasic_values, precision=EXACT),
            work=self.work + self.tableau.size / 2,
        )

    def exchanged(self, i: Array, j: Array, row: Array, column: Array) -> "BasicSolution":
        """The same point, with basic entry i and nonbasic entry j swapped. No work is counted.

        `row` and `column` are the tableau's. Reading them here would make XLA copy the tableau.
        """
        entering, leaving, rate = take(self.nonbasic, j), take(self.basic, i), take(row, j)
        tableau, products = _pivoted(self.tableau, i, j, row, column)
        norm = (1 + jnp.dot(row, row, precision=EXACT)) / (rate * rate)
        norms = self.norms + column * (2 * products - column * norm)
        price = take(self.reduced, j) / rate
        return BasicSolution(
            nonbasic=put(self.nonbasic, j, leaving),
            basic=put(self.basic, i, entering),
            place=put(put(self.place, leaving, j), entering, len(row) + i),
            tableau=tableau,
            norms=put(jnp.maximum(norms, 1), i, norm),
            reduced=put(self.reduced - price * row, j, price),
            nonbasic_values=put(self.nonbasic_values, j, take(self.basic_values, i)),
            basic_values=put(self.basic_values, i, take(self.nonbasic_values, j)),
            work=self.work,
        )


class EntryBounds(NamedTuple):
    """The entries' bounds, and how to treat them.

    Attributes:
        lower, upper: Shape (n + m,). They may be infinite.
        tolerance: How far each entry may stray outside, shape (n + m,).
        far: Where a nonbasic entry rests if its reduced cost points at a missing limit.
    """

    lower: Array
    upper: Array
    tolerance: Array
    far: Array


def _pivoted(tableau: Array, i: Array, j: Array, row: Array, column: Array) -> tuple[Array, Array]:
    """Exchange basic i with nonbasic j in a tableau (m, n), given that row and column.

    Returns the new tableau, and the changed rows' products with its new row i, for their norms.
    """
    shares, rates = pivot_factors(i, j, row, column, sign=-1)

    def updated(old: Array, change: Array) -> Array:
        return jnp.where(jnp.abs(old - change) > _CANCELLED * jnp.abs(old), old - change, 0)

    def element(tableau: Array, at: tuple[Array, Array]) -> Array:
        return lax.dynamic_slice(tableau, at, (1, 1), allow_negative_indices=False)

    def densely(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau = updated(without_cross(state[0], i, j), shares[:, None] * rates[None, :])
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


def _on_bounds(solution: BasicSolution, bounds: EntryBounds) -> tuple[BasicSolution, Array, Array]:
    """Put each nonbasic entry on the bound that its reduced cost favours. Also returns both."""
    low, high = bounds.lower[solution.nonbasic], bounds.upper[solution.nonbasic]
    reduced, old = solution.reduced, solution.nonbasic_values
    nearest = jnp.clip(0, low, high)
    low = jnp.where(jnp.isinf(low) & (reduced > _FLAT), nearest - bounds.far, low)
    high = jnp.where(jnp.isinf(high) & (reduced < -_FLAT), nearest + bounds.far, high)
    at_low = jnp.where(jnp.abs(reduced) > _TIE, reduced > 0, old - low <= high - old)
    nonbasic_values = jnp.where(jnp.isinf(high) | (at_low & jnp.isfinite(low)), low, high)
    nonbasic_values = jnp.where(jnp.isinf(nonbasic_values), 0, nonbasic_values)
    shift = nonbasic_values - old
    moved, count = places_of(shift != 0)

    def follow(turn: Array, values: Array) -> Array:
        j = take(moved, turn)
        return values + take(shift, j) * take(solution.tableau, j, axis=1)

    values = lax.platform_dependent(
        solution.basic_values,
        cpu=lambda values: lax.fori_loop(0, count, follow, values),
        default=lambda values: values + jnp.dot(solution.tableau, shift, precision=EXACT),
    )
    work = solution.work + count * _column_work(solution.tableau)
    solution = solution._replace(nonbasic_values=nonbasic_values, basic_values=values, work=work)
    return solution, low, high


class _State(NamedTuple):
    """The loop's state. `low`, `high` and `tolerance` are those of the basic entries."""

    solution: BasicSolution
    nonbasic_low: Array
    nonbasic_high: Array
    low: Array
    high: Array
    tolerance: Array
    energy: Array


class _Step(NamedTuple):
    """Basic entry i, with this tableau row, is `need` short of its limit. Entry j makes it up.

    The values and `energy` are those after the bound flips that come first.
    """

    i: Array
    j: Array
    row: Array
    column: Array
    need: Array
    nonbasic_values: Array
    basic_values: Array
    energy: Array
    flips: Array
    status: Array


def _next_step(state: _State, cutoff: Array, smallest_pivot: Array) -> _Step:
    """Price by steepest edge, and run the ratio test, flipping entries that are too short."""
    solution = state.solution
    needs = jnp.clip(solution.basic_values, state.low, state.high) - solution.basic_values
    strays = jnp.abs(needs) > state.tolerance + 1e-14 * jnp.abs(solution.basic_values)
    i = place_of_least(jnp.where(strays, solution.norms / (needs * needs), jnp.inf))
    row, need, is_solved = take(solution.tableau, i), take(needs, i), ~take(strays, i)
    rises = row * need > 0
    room = jnp.where(rises, state.nonbasic_high, state.nonbasic_low) - solution.nonbasic_values
    price = jnp.maximum(jnp.where(rises, solution.reduced, -solution.reduced), 0) + _TIE
    helps = (jnp.abs(row) > smallest_pivot) & (room != 0)
    ratios = jnp.where(helps, price / jnp.abs(row), jnp.inf)
    tolerance = take(state.tolerance, i)

    def falls_short(carry: tuple[_Step, Array]) -> Array:
        step, ratios = carry
        reach = jnp.abs(take(row, step.j) * take(room, step.j))
        is_open = ~is_solved & jnp.isfinite(take(ratios, step.j)) & (step.energy <= cutoff)
        return is_open & (reach < jnp.abs(step.need) - tolerance)

    def flip(carry: tuple[_Step, Array]) -> tuple[_Step, Array]:
        step, ratios = carry
        j, move = step.j, take(room, step.j)
        other_end = jnp.where(move > 0, take(state.nonbasic_high, j), take(state.nonbasic_low, j))
        ratios = put(ratios, j, jnp.inf)
        step = step._replace(
            j=place_of_least(ratios),
            need=step.need - move * take(row, j),
            nonbasic_values=put(step.nonbasic_values, j, other_end),
            basic_values=step.basic_values + move * take(solution.tableau, j, axis=1),
            energy=step.energy + move * take(solution.reduced, j),
            flips=step.flips + 1,
        )
        return step, ratios

    first, zero = place_of_least(ratios), jnp.int32(0)
    point = solution.nonbasic_values, solution.basic_values, state.energy
    step = _Step(i, first, row, needs, need, *point, zero, zero)
    step, ratios = lax.while_loop(falls_short, flip, (step, ratios))
    is_blocked = ~jnp.isfinite(take(ratios, step.j))
    energy = step.energy + take(solution.reduced, step.j) * step.need / take(row, step.j)
    status = jnp.where(is_blocked, BLOCKED, jnp.where(energy > cutoff, PAST_CUTOFF, UNFINISHED))
    return step._replace(
        column=take(solution.tableau, step.j, axis=1),
        energy=energy,
        status=jnp.where(is_solved, SOLVED, status).astype(jnp.int32),
    )


def _stepped(state: _State, step: _Step, bounds: EntryBounds) -> _State:
    solution, (i, j, row, column) = state.solution, step[:4]
    tableau, (rows, size) = solution.tableau, solution.tableau.shape
    entering, leaving = take(solution.nonbasic, j), take(solution.basic, i)
    low, high = take(bounds.lower, leaving), take(bounds.upper, leaving)
    move = step.need / take(row, j)
    work = 300 + 6 * (rows + size) + (1 + step.flips) * (_column_work(tableau) + size / 2)
    work += _element_work(tableau) * _update_work(row, column)
    entered = take(step.nonbasic_values, j) + move
    solution = solution.exchanged(i, j, row, column)._replace(
        nonbasic_values=put(step.nonbasic_values, j, jnp.where(step.need > 0, low, high)),
        basic_values=put(step.basic_values + move * column, i, entered),
        work=solution.work + work,
    )
    return _State(
        solution,
        nonbasic_low=put(state.nonbasic_low, j, low),
        nonbasic_high=put(state.nonbasic_high, j, high),
        low=put(state.low, i, take(bounds.lower, entering)),
        high=put(state.high, i, take(bounds.upper, entering)),
        tolerance=put(state.tolerance, i, take(bounds.tolerance, entering)),
        energy=step.energy,
    )


def dual_simplex(
    solution: BasicSolution,
    bounds: EntryBounds,
    cutoff: Array,
    most_work: Array,
    smallest_pivot: Array,
) -> tuple[BasicSolution, tuple[Array, Array]]:
    """Pivot from any basis to the one of least energy within the bounds, in float64.

    The energy only rises on the way, so the pivots stop once it would pass `cutoff`. They also
    stop when `solution.work` reaches `most_work`, and a later call can go on from there.

    Returns:
        The last basis, and a status with the entries' reduced costs, shape (n + m,). The status is
        `SOLVED`, `PAST_CUTOFF`, `UNFINISHED` if the work ran out, or `BLOCKED` by a basic entry
        that cannot reach its bounds, and then a Farkas vector takes the reduced costs' place.
    """
    solution, nonbasic_low, nonbasic_high = _on_bounds(solution, bounds)
    low, high, tolerance = (part[solution.basic] for part in bounds[:3])
    energy = jnp.dot(solution.reduced, solution.nonbasic_values, precision=EXACT)
    state = _State(solution, nonbasic_low, nonbasic_high, low, high, tolerance, energy)

    def goes_on(carry: tuple[_State, _Step]) -> Array:
        state, step = carry
        has_work = state.solution.work < most_work
        return (step.status == _BEGUN) | (step.status == UNFINISHED) & has_work

    def advance(carry: tuple[_State, _Step]) -> tuple[_State, _Step]:
        state, step = carry
        state = when(step.status != _BEGUN, lambda state: _stepped(state, step, bounds), state)
        return state, _next_step(state, cutoff, smallest_pivot)

    # Starting with no step keeps a second copy of the ratio test out of the program.
    point, zero = (solution.nonbasic_values, solution.basic_values, energy), jnp.int32(0)
    no_step = _Step(zero, zero, *point, *point, zero, jnp.int32(_BEGUN))
    state, step = lax.while_loop(goes_on, advance, (state, no_step))

    # The last step is taken by the multipliers alone: the tableau would only have to undo it.
    solution, is_blocked = state.solution, step.status == BLOCKED
    price = take(solution.reduced, step.j) / take(step.row, step.j)
    price = jnp.where(step.status == PAST_CUTOFF, price, is_blocked * jnp.sign(step.need))
    of_nonbasic = jnp.where(is_blocked, 0, solution.reduced) - price * step.row
    of_basic = put(jnp.zeros_like(solution.basic_values), step.i, price)
    return solution, (step.status, jnp.concatenate([of_nonbasic, of_basic])[solution.place])
