"""Rounds of pivots, each ending in a check of the program as given.

After a check fails, the basis is built afresh and the pivots go on with other tolerances.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.checks import duality
from mc2jax.checks.duality import without_rounding
from mc2jax.checks.feasibility import FAR_LIMIT, Constraints, violation
from mc2jax.checks.tolerances import SINGLE, tolerances_for
from mc2jax.geometry.loops import for_any_item
from mc2jax.geometry.polytope import EXACT, Basis, Polytope
from mc2jax.geometry.program import Minimisation
from mc2jax.simplex import bases
from mc2jax.simplex.bases import nonbasic_of
from mc2jax.simplex.primal import PivotTolerances, PrimalState, broken_sides, primal_simplex
from mc2jax.simplex.statuses import FEASIBLE, INFEASIBLE, NO_SOLUTION, OPTIMAL, UNBOUNDED, is_proved

# How often the pivots may stop with no proof before they give up.
_ATTEMPTS = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Claim(NamedTuple):
    """A status code and its evidence, for the energy and in the given units."""

    code: Array
    bound: Array
    x: Array
    duals: Array
    ray: Array


class RoundsState(NamedTuple):
    """Where the rounds ended, in scaled units. `attempts` counts the times that pivots stopped."""

    basis: Basis
    entries: Array
    claim: Claim
    pivots: Array
    rounds: Array
    attempts: Array


def nearest_vertex(
    model: Minimisation, basis: Basis, entries: Array, snap: ArrayLike = True
) -> Array:
    """The entries of the point with each nonbasic entry at its nearer limit.

    A free entry goes to zero. With a Hessian, an entry stays where it is unless its slope would
    carry it to that limit. Without `snap`, all are only brought within their limits.
    """
    nonbasic, size = nonbasic_of(basis), len(model.cost)
    lower, upper = model.polytope.lower[nonbasic], model.polytope.upper[nonbasic]
    values = jnp.clip(entries[nonbasic], lower, upper)
    nearer = jnp.where(values - lower <= upper - values, lower, upper)
    nearer = jnp.where(jnp.isfinite(nearer), nearer, 0)
    if model.hessian is not None:
        gradient = model.entry_gradient(entries[:size])
        directions = basis.directions()
        bends = jnp.sum(directions * jnp.dot(model.hessian, directions, precision=EXACT), axis=0)
        step = nearer - values
        snap &= step * (basis.derivative(gradient) + bends * step) <= 0
    return bases.entries_at(basis, jnp.where(snap, nearer, values))


def pivot_and_check(
    given: Minimisation,
    constraints: Constraints,
    model: Minimisation,
    basis: Basis,
    entries: Array,
    max_pivots: Array,
) -> RoundsState:
    """Pivot on the scaled `model`, and check on the `given` one's `constraints`."""
    polytope, dtype, units = model.polytope, entries.dtype, constraints.units

    def rebuilt(basis: Basis) -> Basis:
        return bases.pivoted_to(polytope, bases.is_nonbasic(basis))

    def one_round(state: RoundsState) -> RoundsState:
        basis = lax.cond(for_any_item(state.rounds > 0), rebuilt, lambda same: same, state.basis)
        entries = nearest_vertex(model, basis, state.entries, state.rounds == 0)
        floors = constraints.floors / units
        tolerances = _tolerances(polytope, floors, entries, state.rounds, state.attempts)
        # Under `vmap` an item that is done still runs the round, but must not prolong it.
        most = jnp.where(goes_on(state), jnp.minimum(max_pivots - state.pivots, len(units) + 50), 0)
        change = jnp.where(state.attempts == 1, _perturbation(model, entries), 0)
        perturbed = model._replace(cost=model.cost + change)
        end = primal_simplex(perturbed, tolerances, basis, entries, most)
        entries = bases.entries_at(end.basis, end.nonbasic_values)
        entries = bases.refined(polytope, end.basis, entries)
        claim = _claim(given, constraints, perturbed, end, entries, tolerances.give, state.attempts)
        # The first point at which the pivots stopped gives way only to a proof.
        stands = (state.attempts > 0) & (state.claim.code == FEASIBLE) & ~is_proved(claim.code)
        claim = jax.tree.map(partial(jnp.where, stands), state.claim, claim)
        counts = state.pivots + end.steps, state.rounds + 1
        attempts = state.attempts + end.has_stopped.astype(jnp.int32)
        return RoundsState(end.basis, entries, claim, *counts, attempts)

    def goes_on(state: RoundsState) -> Array:
        has_work = (state.attempts < _ATTEMPTS) & (state.pivots < max_pivots)
        return (state.rounds == 0) | (~is_proved(state.claim.code) & has_work)

    nowhere, zero = jnp.zeros_like(model.cost), jnp.int32(0)
    no_duals = jnp.zeros(len(basis.basic), dtype)
    nothing = Claim(jnp.int32(NO_SOLUTION), jnp.zeros((), dtype), nowhere, no_duals, nowhere)
    first = RoundsState(basis, entries, nothing, zero, zero, zero)
    return lax.while_loop(goes_on, one_round, first)


def _perturbation(model: Minimisation, entries: Array) -> Array:
    """A slight change of cost, whose duals price each variable at its nearer bound.

    Otherwise rounding in a reduced cost, times a bound such as 1e10, leaves the gap open.
    """
    size = len(model.cost)
    x = entries[:size]
    below, above = x - model.polytope.lower[:size], model.polytope.upper[:size] - x
    farther = jnp.maximum(below, above)
    is_far = jnp.isfinite(farther) & (farther > 1e3 * jnp.abs(x).max())
    slight = 100 * tolerances_for(x).rounding * model.gradient_size(x).max()
    return jnp.where(is_far, jnp.where(below < above, -slight, slight), 0)


def _tolerances(
    polytope: Polytope, floors: Array, entries: Array, rounds: Array, attempts: Array
) -> PivotTolerances:
    """Each failed attempt lets limits give more, and makes smaller slopes count."""
    dtype = entries.dtype
    if dtype == jnp.float64:
        gives, slopes = (1e-10, 1e-9, 1e-8, 1e-7), (1e-11, 1e-13, 1e-14, 1e-15)
    else:
        gives, slopes = (2e-6, 5e-6, 2e-5, 5e-5), (1e-6, 2e-7, 1e-7, 3e-8)
    limits = jnp.minimum(jnp.abs(polytope.lower), jnp.abs(polytope.upper))
    size = jnp.maximum(jnp.where(jnp.isinf(limits), 0, limits), jnp.minimum(1, floors))
    rounding = 2 * float(jnp.finfo(dtype).eps) * jnp.abs(entries).max()
    give = jnp.asarray(gives, dtype)[attempts] * size + rounding
    turns = jnp.arange(len(floors), dtype=dtype) * (1 + rounds).astype(dtype) * _GOLDEN_RATIO
    preference = 1 + 0.2 * (turns - jnp.floor(turns))
    return PivotTolerances(give, jnp.asarray(slopes, dtype)[attempts], preference)


def _claim(
    given: Minimisation,
    constraints: Constraints,
    model: Minimisation,
    end: PrimalState,
    entries: Array,
    give: Array,
    attempts: Array,
) -> Claim:
    """The strongest claim that the pivots' `end` proves about the model as given."""
    polytope, basis, size = model.polytope, end.basis, len(model.cost)
    strict, basic, units = tolerances_for(entries), basis.basic, constraints.units
    limits = polytope.lower[basic], polytope.upper[basic]
    sides = broken_sides(end.basic_values, *limits, give[basic])
    is_broken = (sides != 0).any()
    gradient = jnp.where(is_broken, 0, model.gradient(entries[:size]))
    duals = without_rounding(bases.duals_of(polytope, basis, gradient, -sides), factor=0.01)

    x = entries[:size] * units[:size]
    lower, upper = given.polytope.lower[:size], given.polytope.upper[:size]
    inside = jnp.clip(x, lower, upper)
    is_rounding = jnp.abs(x - inside) <= strict.rounding * jnp.abs(entries).max() * units[:size]
    x = jnp.where(is_rounding | (lower == upper), inside, x)
    breach = violation(constraints, x, FAR_LIMIT)

    def check_ray() -> tuple[Array, Array]:
        ray = bases.refined(polytope, basis, bases.entries_at(basis, end.direction))
        ray = without_rounding(ray[:size], factor=10.0) * units[:size]
        return ray, duality.is_improving_ray(constraints, given.cost, given.curvature, x, ray)

    has_ray = for_any_item(end.has_stopped & (end.direction != 0).any())
    ray, is_unbounded = lax.cond(has_ray, check_ray, lambda: (jnp.zeros_like(x), jnp.array(False)))

    # While a limit is broken, the multipliers are those of a zero cost.
    tangent, sizes = given.gradient(x), given.gradient_size(x)
    bound = duality.dual_bound(
        constraints,
        jnp.where(is_broken, 0, tangent),
        duals / units[size:],
        cost_sizes=jnp.where(is_broken, 0, sizes),
        near=x,
        for_any_item=for_any_item,
    )
    # A slight breach may be only the rounding of the data, so the limits first get to give more.
    is_empty = is_broken & ((breach > 0.1 * strict.feasibility) | (attempts == _ATTEMPTS - 1))
    # The constant is left out, as it would cost these their last digits.
    value = jnp.sum(x * (given.cost + tangent)) / 2
    least = bound.value + jnp.sum(x * (given.cost - tangent)) / 2
    gap_scale = duality.gap_scale(constraints, given.cost, given.curvature, value, given.constant)
    if strict is SINGLE:
        gap_scale = jnp.maximum(gap_scale, 1e-2 * jnp.sum(sizes * jnp.abs(x)))
    code = jnp.select(
        [
            is_empty & bound.is_contradiction,
            ~(breach <= strict.feasibility),
            ~is_broken & duality.closes_gap(value, least, gap_scale),
            is_unbounded & end.has_stopped,
        ],
        [INFEASIBLE, NO_SOLUTION, OPTIMAL, UNBOUNDED],
        FEASIBLE,
    )
    return Claim(code.astype(jnp.int32), given.constant + least, x, bound.duals, ray)
