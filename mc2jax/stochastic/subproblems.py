"""Solves the scenarios' *subproblems*: one linear model, with each scenario's data.

A subproblem stores only the basis at which it last ended. It pivots there from a reference tableau
that all share, so rounding never builds up, and the dual simplex method goes on from there. With
integers, a depth-first tree follows. Nothing here is a proof: the caller checks what is found.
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
from mc2jax.geometry.loops import (
    as_one_routine,
    place_of_least,
    places_of,
    put,
    reduce_into,
    take,
    when,
)
from mc2jax.geometry.polytope import EXACT
from mc2jax.runtime.routines import routine_options
from mc2jax.simplex.dual import SOLVED, UNFINISHED, BasicSolution, EntryBounds, dual_simplex

# A value this near a whole number is one, and a better point must gain this share.
_WHOLE, _GAIN = 1e-8, 1e-7
# On the way back to a stored basis, a smaller pivot is skipped.
_SOUND_PIVOT = 1e-7


class Shared(NamedTuple):
    """What the subproblems of a model with n variables and m rows share, in float64.

    Attributes:
        matrix: Shape (m, n).
        reference: A basis of that matrix, near those of the subproblems.
        places: Where each of a subproblem's `changes` goes in the flattened matrix, shape (k,).
        starts_afresh: Whether each builds its tableau from the matrix, as changes to it need.
        has_own_costs: Whether the subproblems' costs differ from the reference's.
        whole: Which variables the tree must make whole, shape (n,).
        tolerance: How far each entry may pass a limit, shape (n + m,).
        far: Where an entry rests while its reduced cost points at a missing limit.
        smallest_pivot, most_work: Limits on a pivot, and on one subproblem's work.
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


class Subproblem(NamedTuple):
    """Costs (n,), changes to the matrix (k,), and the entries' bounds and basis (n + m,)."""

    cost: Array
    changes: Array
    lower: Array
    upper: Array
    is_basic: Array


class Solved(NamedTuple):
    """What was found for one subproblem.

    Attributes:
        x: The best point, shape (n,), or NaN.
        status, duals, is_basic: How the relaxation's pivots ended, the rows' multipliers or a
            Farkas vector, shape (m,), and the basis.
        is_complete: Whether the tree was searched to its end.
        work: What was spent, as `dual_simplex` counts it.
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


class _Tree(NamedTuple):
    """The tree's current node, and the nodes that wait, shape (depth, n)."""

    solution: BasicSolution
    lower: Array
    upper: Array
    waiting_lower: Array
    waiting_upper: Array
    num_waiting: Array
    cutoff: Array
    found: Solved
    is_root: Array
    goes_on: Array


@cache
def subproblem_solver(
    platform: str, depth: int, mesh: Mesh | None
) -> Callable[[Shared, Subproblem, ArrayLike], Solved]:
    """A function that solves the first `counts[d]` subproblems of each device d.

    The subproblems and the answers have shape (devices, slots, ...). At most `depth` nodes wait in
    a tree.
    """
    options = routine_options(platform)

    def on_device(shared: Shared, own: tuple[Subproblem, Array]) -> Solved:
        subproblems, count = jax.tree.map(lambda array: array[0], own)
        if platform == "cpu":
            in_turn = partial(_in_turn, depth)
            found = (as_one_routine(in_turn) if options else in_turn)(shared, subproblems, count)
        else:
            found = jax.vmap(partial(_solve_one, depth, shared))(subproblems)
        return jax.tree.map(lambda array: array[None], found)

    def solve_some(shared: Shared, subproblems: Subproblem, counts: ArrayLike) -> Solved:
        return sharded(on_device, shared, (subproblems, counts), mesh)

    return jax.jit(solve_some, compiler_options=options)


def _in_turn(depth: int, shared: Shared, subproblems: Subproblem, count: Array) -> Solved:
    def solve_next(slot: Array, found: Solved) -> Solved:
        subproblem = jax.tree.map(lambda array: take(array, slot), subproblems)
        one = _solve_one(depth, shared, subproblem)
        return jax.tree.map(lambda array, value: put(array, slot, value), found, one)

    empty = jax.vmap(_nothing_found)(subproblems)
    return lax.fori_loop(jnp.zeros_like(count), count, solve_next, empty)


def _nothing_found(subproblem: Subproblem) -> Solved:
    duals = jnp.zeros(len(subproblem.lower) - len(subproblem.cost))
    x, work = jnp.full_like(subproblem.cost, jnp.nan), jnp.zeros(())
    return Solved(x, jnp.int32(UNFINISHED), duals, subproblem.is_basic, jnp.array(True), work)


def _solve_one(depth: int, shared: Shared, subproblem: Subproblem) -> Solved:
    """Go to the stored basis, pivot to the optimum, and branch on the integers that are left."""

    def afresh(_: BasicSolution) -> BasicSolution:
        matrix = reduce_into(shared.matrix.ravel(), shared.places, subproblem.changes, "add")
        return BasicSolution.at_origin(matrix.reshape(shared.matrix.shape), subproblem.cost)

    solution = when(shared.starts_afresh, afresh, shared.reference)
    solution = when(shared.has_own_costs, lambda old: old.refreshed(subproblem.cost), solution)
    solution = _pivoted_to(solution, subproblem.is_basic)
    waiting, yes = jnp.zeros((depth, len(subproblem.cost))), jnp.array(True)
    bounds = subproblem.lower, subproblem.upper, waiting, waiting, jnp.int32(0)
    tree = _Tree(solution, *bounds, jnp.full((), jnp.inf), _nothing_found(subproblem), yes, yes)
    tree = lax.while_loop(lambda tree: tree.goes_on, partial(_visit, shared, subproblem.cost), tree)
    return tree.found._replace(work=tree.solution.work + shared.matrix.size / 2)


def _pivoted_to(solution: BasicSolution, is_basic: Array) -> BasicSolution:
    """Exchange each basic entry that should be nonbasic, as far as the pivots are sound."""
    leaving, count = places_of(~is_basic[solution.basic])

    def advance(
        turn: Array, carry: tuple[BasicSolution, _Exchange]
    ) -> tuple[BasicSolution, _Exchange]:
        solution, last = carry
        solution = when(last.is_sound, lambda solution: _exchanged(solution, last), solution)
        is_wanted = put(last.is_wanted, last.j, take(last.is_wanted, last.j) & ~last.is_sound)
        i = take(leaving, turn)
        row = take(solution.tableau, i)
        j = place_of_least(jnp.where(is_wanted, 1 / jnp.abs(row), jnp.inf))
        is_sound = take(is_wanted, j) & (jnp.abs(take(row, j)) > _SOUND_PIVOT)
        column = take(solution.tableau, j, axis=1)
        return solution, _Exchange(i, j, row, column, is_sound, is_wanted)

    # Each turn picks the next pivot. Reading the tableau before changing it would make XLA copy it.
    zero, is_wanted = jnp.int32(0), is_basic[solution.nonbasic]
    row, column = solution.nonbasic_values, solution.basic_values
    first = _Exchange(zero, zero, row, column, jnp.array(False), is_wanted)
    return lax.fori_loop(zero, count + 1, advance, (solution, first))[0]


def _exchanged(solution: BasicSolution, exchange: _Exchange) -> BasicSolution:
    work = solution.work + 10 * sum(solution.tableau.shape)
    return solution.exchanged(*exchange[:4])._replace(work=work)


def _visit(shared: Shared, cost: Array, tree: _Tree) -> _Tree:
    """Solve the current node. Then go to its nearer half, or else to the last node that waits."""
    size, depth, found = len(cost), len(tree.waiting_lower), tree.found
    bounds = EntryBounds(tree.lower, tree.upper, shared.tolerance, shared.far)
    solution, (status, multipliers) = dual_simplex(
        tree.solution, bounds, tree.cutoff, shared.most_work, shared.smallest_pivot
    )
    solution = solution._replace(work=solution.work + 20 * len(tree.lower))
    x = jnp.clip(solution.entries[:size], tree.lower[:size], tree.upper[:size])
    energy = jnp.dot(cost, x, precision=EXACT)
    fractions = jnp.where(shared.whole, jnp.abs(x - jnp.round(x)), 0)
    j = place_of_least(1 - fractions)
    is_open = (status == SOLVED) & (energy < tree.cutoff)
    splits = is_open & (take(fractions, j) > _WHOLE)
    is_better, waits = is_open & ~splits, splits & (tree.num_waiting < depth)
    is_spent = (status == UNFINISHED) | (solution.work > shared.most_work)
    has_next = splits | (tree.num_waiting > 0)
    found = found._replace(
        x=jnp.where(is_better, x, found.x),
        status=jnp.where(tree.is_root, status, found.status),
        duals=jnp.where(tree.is_root, multipliers[size:], found.duals),
        is_basic=jnp.where(tree.is_root, solution.place >= size, found.is_basic),
        is_complete=found.is_complete & (status != UNFINISHED) & (waits == splits),
    )

    below, goes_up = jnp.floor(take(x, j)), take(x, j) % 1 >= 0.5
    lower, upper = tree.lower[:size], tree.upper[:size]
    raised, lowered = put(lower, j, below + 1), put(upper, j, below)
    top = jnp.minimum(tree.num_waiting, depth - 1)

    def pushed(stacks: tuple[Array, Array]) -> tuple[Array, Array]:
        return (
            put(stacks[0], top, jnp.where(goes_up, lower, raised)),
            put(stacks[1], top, jnp.where(goes_up, lowered, upper)),
        )

    waiting_lower, waiting_upper = when(waits, pushed, (tree.waiting_lower, tree.waiting_upper))
    last = jnp.maximum(tree.num_waiting - 1, 0)
    lower = jnp.where(splits, jnp.where(goes_up, raised, lower), take(waiting_lower, last))
    upper = jnp.where(splits, jnp.where(goes_up, upper, lowered), take(waiting_upper, last))
    return _Tree(
        solution,
        jnp.concatenate([lower, tree.lower[size:]]),
        jnp.concatenate([upper, tree.upper[size:]]),
        waiting_lower,
        waiting_upper,
        num_waiting=jnp.where(splits, tree.num_waiting + waits.astype(jnp.int32), last),
        cutoff=jnp.where(is_better, energy - _GAIN * jnp.abs(energy) - 1e-12, tree.cutoff),
        found=found._replace(is_complete=found.is_complete & ~(is_spent & has_next)),
        is_root=jnp.array(False),
        goes_on=has_next & ~is_spent,
    )
