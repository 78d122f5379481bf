"""The primal simplex method on a dense tableau, for linear and convex quadratic programs.

Phase one lowers the sum of the basic entries' breaches, and phase two the energy. The steepest edge
leads, and Harris's ratio test picks a large pivot among near ties. With a Hessian, nonbasic entries
may rest between their limits, and those take Newton steps together, as in an active-set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from mc2jax.geometry.polytope import EXACT, Basis, pivot
from mc2jax.geometry.program import Minimisation
from mc2jax.simplex.bases import in_entry_order, nonbasic_of
from mc2jax.simplex.elastic import reduced_hessian


class PivotTolerances(NamedTuple):
    """How far each entry may pass a limit, shape (d + k,), and the least slope that counts.

    `preference`, shape (d + k,), is irregular and near 1. It breaks ties, against cycling.
    """

    give: Array
    slope: Array
    preference: Array


class PrimalState(NamedTuple):
    """Where the steps are, and their last direction in the nonbasic entries.

    `has_stopped` says that no step improves: at an optimum, the least breach, or a ray.
    """

    basis: Basis
    nonbasic_values: Array
    basic_values: Array
    direction: Array
    steps: Array
    has_stopped: Array


def primal_simplex(
    model: Minimisation, tolerances: PivotTolerances, basis: Basis, entries: Array, most: Array
) -> PrimalState:
    """Take at most `most` steps from a point whose nonbasic entries are within their limits."""
    values = entries[nonbasic_of(basis)], entries[basis.basic]
    state = PrimalState(basis, *values, jnp.zeros_like(model.cost), jnp.int32(0), jnp.array(False))
    return lax.while_loop(
        lambda state: ~state.has_stopped & (state.steps < most),
        lambda state: _step(model, tolerances, state),
        state,
    )


def broken_sides(values: Array, lower: Array, upper: Array, give: Array) -> Array:
    """1 where a value is above its upper limit, -1 where it is below its lower one, else 0."""
    above, below = values > upper + give, values < lower - give
    return above.astype(values.dtype) - below.astype(values.dtype)


def _step(model: Minimisation, tolerances: PivotTolerances, state: PrimalState) -> PrimalState:
    # `own` holds the values of the nonbasic entries, and `values` those of the basic ones.
    basis, own, values = state.basis, state.nonbasic_values, state.basic_values
    nonbasic, basic, tableau = nonbasic_of(basis), basis.basic, basis.tableau
    lower, upper, size = model.polytope.lower, model.polytope.upper, len(own)
    low, high, give = lower[basic], upper[basic], tolerances.give[basic]
    sides = broken_sides(values, low, high, give)
    in_phase_one = (sides != 0).any()

    x = own if model.hessian is None else in_entry_order(basis, own, values)[:size]
    gradient = model.entry_gradient(x)
    pull = jnp.where(in_phase_one, sides, gradient[basic])
    slopes = jnp.dot(tableau, pull, precision=EXACT)
    slopes += jnp.where(in_phase_one, 0, gradient[nonbasic])
    lengths = jnp.sqrt(1 + jnp.einsum("ji,ji->j", tableau, tableau, precision=EXACT))
    least = tolerances.slope * jnp.where(in_phase_one, 10, model.gradient_size(x).max())
    has_room = jnp.where(slopes > 0, own > lower[nonbasic], own < upper[nonbasic])
    leads_down = has_room & (jnp.abs(slopes) > least * lengths)
    steepness = jnp.abs(slopes) / lengths * tolerances.preference[nonbasic]
    j = jnp.argmax(jnp.where(leads_down, steepness, 0))
    moving = jnp.arange(size) == j
    direction, lowest = jnp.where(moving, -jnp.sign(slopes), 0), jnp.array(jnp.inf, own.dtype)
    if model.hessian is None:
        rates = direction[j] * tableau[j]
    else:
        between = (own > lower[nonbasic]) & (own < upper[nonbasic])
        moving = jnp.where(in_phase_one, moving, between | (moving & ~(between & leads_down).any()))
        newton, along = _newton(model.hessian, basis, slopes, moving, lengths)
        direction = jnp.where(in_phase_one, direction, newton)
        lowest = jnp.where(in_phase_one, lowest, along)
        rates = jnp.dot(direction, tableau, precision=EXACT)

    # A broken basic entry stops the step where it is mended, and does not if it is getting worse.
    aims = jnp.where(jnp.where(sides == 0, rates > 0, sides > 0), high, low)
    smallest = float(jnp.finfo(own.dtype).eps) ** 0.68 * lengths[j]
    blocks = (jnp.abs(rates) > smallest) & (sides * rates <= 0)
    room = jnp.where(blocks, (aims - values) / rates, jnp.inf)
    farthest = jnp.min(room + 0.5 * give / jnp.abs(rates), where=blocks, initial=jnp.inf)
    i = jnp.argmax(jnp.where(blocks & (room <= farthest), jnp.abs(rates), 0))
    blocked_at = jnp.where(jnp.isfinite(farthest), jnp.maximum(room[i], 0), jnp.inf)
    nonbasic_aims = jnp.where(direction > 0, upper[nonbasic], lower[nonbasic])
    nonbasic_room = jnp.where(direction != 0, (nonbasic_aims - own) / direction, jnp.inf)
    unblocked = jnp.minimum(nonbasic_room.min(), lowest)
    length = jnp.minimum(blocked_at, unblocked)

    goes = leads_down.any() & jnp.isfinite(length)
    length = jnp.where(goes, length, 0)
    own = jnp.where(goes & (nonbasic_room <= length), nonbasic_aims, own + length * direction)
    values = values + length * rates
    swaps = goes & (blocked_at < unblocked)
    if model.hessian is not None:
        j = jnp.argmax(jnp.where(moving, jnp.abs(tableau[:, i]), -1))
    own, values = (
        jnp.where(swaps & (jnp.arange(size) == j), aims[i], own),
        jnp.where(swaps & (jnp.arange(len(values)) == i), own[j], values),
    )
    basis = lax.cond(swaps, lambda: pivot(basis, j, i), lambda: basis)
    direction = jnp.where(leads_down.any(), direction, 0)
    return PrimalState(basis, own, values, direction, state.steps + goes.astype(jnp.int32), ~goes)


def _newton(
    hessian: Array, basis: Basis, slopes: Array, moving: Array, lengths: Array
) -> tuple[Array, Array]:
    """The Newton direction of the moving entries, and how far along it the energy is least.

    A slight ridge makes the system definite. Where the energy slopes without curving, the
    direction is then almost wholly that flat one, and the distance is infinite.
    """
    eps = float(jnp.finfo(slopes.dtype).eps)
    bends = jnp.where(moving[:, None] & moving[None, :], reduced_hessian(hessian, basis), 0)
    largest = jnp.abs(hessian).max()
    scale = jnp.where(largest > 0, largest, 1) * lengths**2
    factor = lax.linalg.cholesky(bends + jnp.diag(eps**0.8 * scale), symmetrize_input=False)
    direction = -cho_solve((factor, True), jnp.where(moving, slopes, 0))
    direction /= jnp.abs(direction).max()
    direction = jnp.where(jnp.abs(direction) > eps**0.7, direction, 0)
    bend = jnp.sum(direction * jnp.dot(bends, direction, precision=EXACT))
    curves = bend > eps * jnp.sum(scale * direction**2)
    return direction, jnp.where(curves, -jnp.sum(slopes * direction) / bend, jnp.inf)
