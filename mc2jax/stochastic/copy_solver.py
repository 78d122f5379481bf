"""Solves copies of one linear model, each from the basis at which it last ended.

A copy stores only its basis. It pivots there from a reference tableau that all share, so rounding
never builds up, and the dual simplex method goes on from there. With integers, a depth-first tree
follows. Nothing here is a proof: the caller checks the points and the multipliers.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import sharded
from mc2jax.geometry.loops import place_of_least, places_of, put, reduce_into, take, when
from mc2jax.geometry.polytope import EXACT
from mc2jax.runtime.routines import as_one_routine, routine_options
from mc2jax.simplex.dual import SOLVED, UNFINISHED, BasicSolution, EntryBounds, dual_simplex, pivot

# A value this near a whole number is one, and a better point must gain this share.
_WHOLE, _GAIN = 1e-8, 1e-7


class Core(NamedTuple):
    """What the copies of a model with n variables and m rows share, in float64.

    Attributes:
        matrix: Shape (m, n).
        reference: A basis of that matrix, near those of the copies.
        places: Where each of a copy's `changes` goes in the flattened matrix, shape (k,).
        starts_afresh: Whether copies build their tableau from the matrix, as changes to it need.
        has_own_costs: Whether the copies' costs differ from the reference's.
        whole: Which variables the tree must make whole, shape (n,).
        tolerance: How far each entry may pass a limit, shape (n + m,).
        far: Where an entry rests while its reduced cost points at a missing limit.
        smallest_pivot, most_work: EntryBounds on a pivot, and on one copy's work.
    """

    matrix: Array
    reference: BasicSolution
    places: Array
    starts_afresh: Array
    has_own_costs: Array
    whole: Array
    tolerance: Array
    far: Array
    smallest_pivot: Array
    most_work: Array


class Copy(NamedTuple):
    """One copy's costs (n,), changes to the matrix (k,), and limits and basis (n + m,)."""

    cost: Array
    changes: Array
    lower: Array
    upper: Array
    is_basic: Array


class Solved(NamedTuple):
    """What was found for one copy.

    Attributes:
        x: The best point, shape (n,), or NaN.
        status, duals, is_follower: How the relaxation's pivots ended, the rows' multipliers or a
            Farkas vector, shape (m,), and the basis.
        is_complete: Whether the tree was searched to its end.
        work: What was spent, in about a nanosecond of one CPU core.
    """

    x: Array
    status: Array
    duals: Array
    is_basic: Array
    is_complete: Array
    work: Array


class _Exchange(NamedTuple):
    """A pivot on row i and column j, and the nonbasic entries that should still become basic."""

    i: Array
    j: Array
    row: Array
    column: Array
    is_sound: Array
    is_wanted: Array


class _Dive(NamedTuple):
    """The tree's current box, and the boxes that wait, shape (depth, n)."""

    vertex: BasicSolution
    lower: Array
    upper: Array
    waiting_lower: Array
    waiting_upper: Array
    num_waiting: Array
    level: Array
    found: Solved
    is_root: Array
    goes_on: Array


@cache
def copies_solver(
    platform: str, depth: int, mesh: Mesh | None
) -> Callable[[Core, Copy, ArrayLike], Solved]:
    """A function that solves the first `counts[d]` copies of each device d.

    Copies and answers have shape (devices, slots, ...). At most `depth` boxes wait in a tree.
    """
    options = routine_options(platform)

    def on_device(core: Core, own: tuple[Copy, Array]) -> Solved:
        copies, count = jax.tree.map(lambda array: array[0], own)
        if platform == "cpu":
            in_turn = partial(_in_turn, depth)
            found = (as_one_routine(in_turn) if options else in_turn)(core, copies, count)
        else:
            found = jax.vmap(partial(solve_copy, depth, core))(copies)
        return jax.tree.map(lambda array: array[None], found)

    def solve_copies(core: Core, copies: Copy, counts: ArrayLike) -> Solved:
        return sharded(on_device, core, (copies, counts), mesh)

    return jax.jit(solve_copies, compiler_options=options)


def _in_turn(depth: int, core: Core, copies: Copy, count: Array) -> Solved:
    def solve_next(slot: Array, found: Solved) -> Solved:
        one = solve_copy(depth, core, jax.tree.map(lambda array: take(array, slot), copies))
        return jax.tree.map(lambda array, value: put(array, slot, value), found, one)

    empty = jax.vmap(_nothing_found)(copies)
    return lax.fori_loop(jnp.zeros_like(count), count, solve_next, empty)


def _nothing_found(copy: Copy) -> Solved:
    duals = jnp.zeros(len(copy.lower) - len(copy.cost))
    x, work = jnp.full_like(copy.cost, jnp.nan), jnp.zeros(())
    return Solved(x, jnp.int32(UNFINISHED), duals, copy.is_basic, jnp.array(True), work)


def solve_copy(depth: int, core: Core, copy: Copy) -> Solved:
    """Go to the copy's basis, pivot to its optimum, and branch on the integers that are left."""

    def afresh(_: BasicSolution) -> BasicSolution:
        matrix = reduce_into(core.matrix.ravel(), core.places, copy.changes, "add")
        return BasicSolution.at_origin(matrix.reshape(core.matrix.shape), copy.cost)

    vertex = when(core.starts_afresh, afresh, core.reference)
    vertex = when(core.has_own_costs, lambda vertex: vertex.refreshed(copy.cost), vertex)
    vertex = _rebased(vertex, copy.is_basic)
    waiting, yes = jnp.zeros((depth, len(copy.cost))), jnp.array(True)
    boxes = copy.lower, copy.upper, waiting, waiting, jnp.int32(0)
    dive = _Dive(vertex, *boxes, jnp.full((), jnp.inf), _nothing_found(copy), yes, yes)
    dive = lax.while_loop(lambda dive: dive.goes_on, partial(_visit, core, copy.cost), dive)
    return dive.found._replace(work=dive.vertex.work + core.matrix.size / 2)


def _rebased(vertex: BasicSolution, is_basic: Array) -> BasicSolution:
    """Exchange each basic entry that should be nonbasic, as far as the pivots are sound."""
    leaving, count = places_of(~is_basic[vertex.basic])

    def advance(
        turn: Array, carry: tuple[BasicSolution, _Exchange]
    ) -> tuple[BasicSolution, _Exchange]:
        vertex, last = carry
        vertex = when(last.is_sound, lambda vertex: _exchanged(vertex, last), vertex)
        is_wanted = put(last.is_wanted, last.j, take(last.is_wanted, last.j) & ~last.is_sound)
        i = take(leaving, turn)
        row = take(vertex.tableau, i)
        j = place_of_least(jnp.where(is_wanted, 1 / jnp.abs(row), jnp.inf))
        is_sound = take(is_wanted, j) & (jnp.abs(take(row, j)) > 1e-7)
        return vertex, _Exchange(i, j, row, take(vertex.tableau, j, axis=1), is_sound, is_wanted)

    # Each turn picks the next pivot. Reading the tableau before changing it would make XLA copy it.
    zero, is_wanted = jnp.int32(0), is_basic[vertex.nonbasic]
    first = _Exchange(zero, zero, vertex.own, vertex.values, jnp.array(False), is_wanted)
    return lax.fori_loop(zero, count + 1, advance, (vertex, first))[0]


def _exchanged(vertex: BasicSolution, exchange: _Exchange) -> BasicSolution:
    """The same point in the next basis."""
    (rows, size), (i, j, row, column) = vertex.tableau.shape, exchange[:4]
    tableau, products = pivot(vertex.tableau, i, j, row, column)
    entering, leaving, rate = take(vertex.nonbasic, j), take(vertex.basic, i), take(row, j)
    length = (1 + jnp.dot(row, row, precision=EXACT)) / (rate * rate)
    norms = vertex.norms + column * (2 * products - column * length)
    price = take(vertex.reduced, j) / rate
    return BasicSolution(
        nonbasic=put(vertex.nonbasic, j, leaving),
        basic=put(vertex.basic, i, entering),
        place=put(put(vertex.place, leaving, j), entering, size + i),
        tableau=tableau,
        norms=put(jnp.maximum(norms, 1), i, length),
        reduced=put(vertex.reduced - price * row, j, price),
        own=put(vertex.own, j, take(vertex.values, i)),
        values=put(vertex.values, i, take(vertex.own, j)),
        work=vertex.work + 10 * (rows + size),
    )


def _visit(core: Core, cost: Array, dive: _Dive) -> _Dive:
    """Solve the current box. Then go to its nearer half, or else to the last box that waits."""
    size, depth, found = len(cost), len(dive.waiting_lower), dive.found
    limits = EntryBounds(dive.lower, dive.upper, core.tolerance, core.far)
    vertex, (status, multipliers) = dual_simplex(
        dive.vertex, limits, dive.level, core.most_work, core.smallest_pivot
    )
    vertex = vertex._replace(work=vertex.work + 20 * len(dive.lower))
    x = jnp.clip(vertex.entries[:size], dive.lower[:size], dive.upper[:size])
    energy = jnp.dot(cost, x, precision=EXACT)
    fractions = jnp.where(core.whole, jnp.abs(x - jnp.round(x)), 0)
    j = place_of_least(1 - fractions)
    is_open = (status == SOLVED) & (energy < dive.level)
    splits = is_open & (take(fractions, j) > _WHOLE)
    is_better, waits = is_open & ~splits, splits & (dive.num_waiting < depth)
    is_spent = (status == UNFINISHED) | (vertex.work > core.most_work)
    has_next = splits | (dive.num_waiting > 0)
    found = found._replace(
        x=jnp.where(is_better, x, found.x),
        status=jnp.where(dive.is_root, status, found.status),
        duals=jnp.where(dive.is_root, multipliers[size:], found.duals),
        is_basic=jnp.where(dive.is_root, vertex.place >= size, found.is_basic),
        is_complete=found.is_complete & (status != UNFINISHED) & (waits == splits),
    )

    below, goes_up = jnp.floor(take(x, j)), take(x, j) % 1 >= 0.5
    lower, upper = dive.lower[:size], dive.upper[:size]
    raised, lowered = put(lower, j, below + 1), put(upper, j, below)
    top = jnp.minimum(dive.num_waiting, depth - 1)

    def pushed(stacks: tuple[Array, Array]) -> tuple[Array, Array]:
        return (
            put(stacks[0], top, jnp.where(goes_up, lower, raised)),
            put(stacks[1], top, jnp.where(goes_up, lowered, upper)),
        )

    waiting_lower, waiting_upper = when(waits, pushed, (dive.waiting_lower, dive.waiting_upper))
    last = jnp.maximum(dive.num_waiting - 1, 0)
    lower = jnp.where(splits, jnp.where(goes_up, raised, lower), take(waiting_lower, last))
    upper = jnp.where(splits, jnp.where(goes_up, upper, lowered), take(waiting_upper, last))
    return _Dive(
        vertex,
        jnp.concatenate([lower, dive.lower[size:]]),
        jnp.concatenate([upper, dive.upper[size:]]),
        waiting_lower,
        waiting_upper,
        num_waiting=jnp.where(splits, dive.num_waiting + waits.astype(jnp.int32), last),
        level=jnp.where(is_better, energy - _GAIN * jnp.abs(energy) - 1e-12, dive.level),
        found=found._replace(is_complete=found.is_complete & ~(is_spent & has_next)),
        is_root=jnp.array(False),
        goes_on=has_next & ~is_spent,
    )
