"""Bounds the energy in a node: pivots propose multipliers, and the model's own arrays judge them.

Any multipliers give a valid bound, so a tableau that has drifted can cost time but never a
solution. A node whose relaxation fails is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mc2jax.checks.duality import is_rounding, lowest_corner, without_rounding
from mc2jax.geometry.loops import when
from mc2jax.geometry.polytope import EXACT
from mc2jax.integer.nodes.model import Curvature, Domain, NodeModel
from mc2jax.integer.nodes.propagation import propagate
from mc2jax.simplex import dual
from mc2jax.simplex.dual import BasicSolution, EntryBounds

# The tableau is rebuilt at a slight drift if its last rebuild has paid off, and always at a grave
# one. A rebuild has paid off after this many times its work.
_PAYBACK = 10
_SLIGHT_DRIFT, _GRAVE_DRIFT = 1e-9, 1e-6
_GRADIENT_STEPS = 30
# The attempts at a bound: from the tableau as it stands, then with fresh values and finer pivots,
# and then from scratch.
_AS_IT_STANDS, _REFRESHED, _FROM_SCRATCH = range(3)


class Relaxation(NamedTuple):
    """A working tableau, which each node hands on to the next.

    Attributes:
        vertex: The last node's basis.
        paid_at: The work by which the last rebuild will have paid off. Negative forces one.
    """

    vertex: BasicSolution
    paid_at: Array


class Bounded(NamedTuple):
    """What is known of a node.

    Attributes:
        domain: Tightened by the rows and by reduced costs.
        bound: No solution in it has less energy. Infinite if none is within the cutoff.
        x: The relaxation's point, shape (n,).
        is_solved: Whether the pivots reached an optimum, which `x` then is.
        is_leaf: Whether every integer was fixed before the pivots.
    """

    domain: Domain
    bound: Array
    x: Array
    is_solved: Array
    is_leaf: Array


class _Plane(NamedTuple):
    """`constant + slope @ x`, which is at most the energy of every solution in the node."""

    constant: Array
    slope: Array


class _Attempt(NamedTuple):
    vertex: BasicSolution
    status: Array
    bound: Array
    slope: Array
    drift: Array
    number: Array
    goes_on: Array


def bound_node(
    model: NodeModel, relaxation: Relaxation, domain: Domain, cutoff: Array, most_work: Array
) -> tuple[Relaxation, Bounded]:
    """Tighten and bound one node, spending about `most_work` at most on pivots."""
    domain, is_empty, rounds = propagate(model, domain, cutoff)
    is_fixed = domain.lower == domain.upper
    plane, steering = _Plane(jnp.zeros_like(cutoff), model.cost), model.tilted_cost
    if model.curvature is not None:
        plane = _plane_below(model.cost, model.curvature, domain)
        steering = plane.slope + (model.tilted_cost - model.cost)
    limits, vertex = _limits(model, domain), relaxation.vertex
    round_work = 2.0 * (model.by_side.size.size + model.by_end.size.size) + 6 * len(model.lower)
    vertex = vertex._replace(work=vertex.work + (rounds + 3) * round_work)
    began, is_new = vertex.work, relaxation.paid_at < 0
    # The noise in the steering cost must not stop the pivots short of a proof.
    extent = jnp.where(model.whole, jnp.maximum(jnp.abs(domain.lower), jnp.abs(domain.upper)), 0)
    noise = jnp.where(steering == plane.slope, 0, jnp.abs(steering - plane.slope) * extent).sum()
    pivot_cutoff = cutoff - plane.constant + noise + 1e-9 * jnp.abs(cutoff)

    def from_scratch(old: BasicSolution) -> BasicSolution:
        return BasicSolution.at_origin(model.matrix, steering, old.work)

    def attempt(last: _Attempt) -> _Attempt:
        is_first, vertex = last.number == _AS_IT_STANDS, last.vertex
        vertex = when(last.number == _FROM_SCRATCH, from_scratch, vertex)
        is_stale = (last.number == _REFRESHED) | (model.curvature is not None)
        vertex = when(is_stale, lambda old: old.refreshed(steering), vertex)
        stop_at = jnp.where(is_first, pivot_cutoff, jnp.inf)
        smallest_pivot = jnp.where(last.number == _REFRESHED, 1e-11, 1e-7)
        vertex, (status, multipliers) = dual.dual_simplex(
            vertex, limits, stop_at, began + most_work, smallest_pivot
        )
        bound, slope, drift = _proved_bound(model, domain, plane, steering, multipliers, status)
        drift = jnp.maximum(drift, _primal_drift(model, vertex.entries))
        drift = jnp.where(jnp.isnan(drift), jnp.inf, drift)
        is_unproved = (status == dual.BLOCKED) | (status == dual.PAST_CUTOFF)
        allowed = jnp.where(began > relaxation.paid_at, _SLIGHT_DRIFT, _GRAVE_DRIFT)
        goes_on = (drift > allowed) | (is_first & is_unproved)
        goes_on &= (bound <= cutoff) & (bound < jnp.inf) & (status != dual.UNFINISHED)
        number = last.number + 1
        bound = jnp.where(bound > last.bound, bound, last.bound)
        goes_on &= number <= _FROM_SCRATCH
        return _Attempt(vertex, status, bound, slope, drift, number, goes_on)

    unknown, is_point = jnp.full_like(cutoff, -jnp.inf), is_fixed.all()
    number = jnp.where(is_new, _FROM_SCRATCH, _AS_IT_STANDS).astype(jnp.int32)
    skips, zeros = is_empty | is_point, jnp.zeros_like(model.cost)
    start = _Attempt(vertex, jnp.int32(dual.SOLVED), unknown, zeros, unknown, number, ~skips)
    last = lax.while_loop(lambda last: last.goes_on, attempt, start)

    vertex, was_rebuilt = last.vertex, last.number > _FROM_SCRATCH
    paid_at = jnp.where(was_rebuilt, began + _PAYBACK * (vertex.work - began), relaxation.paid_at)
    paid_at = jnp.where(last.drift == jnp.inf, -1, paid_at)
    x = jnp.clip(jnp.nan_to_num(vertex.entries[: len(model.cost)]), domain.lower, domain.upper)
    bound = jnp.where(is_point, _least(model, domain, plane, zeros, zeros), last.bound)
    # Only the last attempt's slope is at hand, and it belongs to a bound that may be lower.
    narrowed = _narrowed(model, domain, last.slope, cutoff - bound)
    took_one_attempt = (last.number == _REFRESHED) | (is_new & was_rebuilt)
    ends = zip(narrowed, domain, strict=True)
    domain = Domain(*(jnp.where(took_one_attempt, new, old) for new, old in ends))
    bound = jnp.where(is_empty | (bound > cutoff), jnp.inf, bound)
    is_leaf = (is_fixed | ~model.whole).all()
    bounded = Bounded(domain, bound, x, last.status == dual.SOLVED, is_leaf)
    return Relaxation(vertex, paid_at), bounded


def _limits(model: NodeModel, domain: Domain) -> EntryBounds:
    """The limits for the pivots, without those that rows imply for continuous variables.

    Those would only add degenerate corners. They count where they leave only zero, so that what a
    big-M switches off is exactly zero.
    """
    size = len(model.cost)
    lower, upper = model.lower[:size], model.upper[:size]
    is_off = (domain.lower == 0) | (domain.upper == 0)
    is_off &= domain.upper - domain.lower <= 10 * model.tolerance[:size]
    lower = jnp.where(model.whole, domain.lower, jnp.where(is_off, 0, lower))
    upper = jnp.where(model.whole, domain.upper, jnp.where(is_off, 0, upper))
    lower, upper = jnp.append(lower, model.lower[size:]), jnp.append(upper, model.upper[size:])
    return EntryBounds(lower, upper, model.tolerance, model.far)


def _proved_bound(
    model: NodeModel,
    domain: Domain,
    plane: _Plane,
    steering: Array,
    multipliers: Array,
    status: Array,
) -> tuple[Array, Array, Array]:
    """The bound that the rows' multipliers prove, its slope, and how far the tableau is off."""
    size, is_blocked = len(model.cost), status == dual.BLOCKED
    duals = without_rounding(multipliers[size:])
    # For a card, XLA would fuse the lines above and below into a kernel that it cannot compile.
    duals = lax.platform_dependent(duals, cpu=lambda duals: duals, default=lax.optimization_barrier)
    weights = jnp.concatenate([-duals, duals, jnp.zeros(1)])
    limits = model.side_limits(jnp.full((), jnp.inf))
    counts = (weights > 0) & jnp.isfinite(limits)
    weights = jnp.where(counts, weights, 0)
    rising, falling = jnp.split(model.by_end.times(weights, 2 * size), 2)
    # A Farkas vector is a bound on the zero objective, and it must clear the rows' leeway.
    constant, cost, steering = (jnp.where(is_blocked, 0, part) for part in (*plane, steering))
    limits += model.rounding * jnp.abs(limits) + jnp.where(is_blocked, model.leeway, 0)
    constant -= jnp.where(counts, weights * limits, 0).sum()
    slope, priced = cost + rising - falling, rising + falling
    bound = _least(model, domain, _Plane(constant, slope), cost, priced)
    bound = jnp.where(is_blocked, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound)
    drift = jnp.abs(steering + rising - falling - multipliers[:size]).max() / (1 + priced.max())
    is_sound = jnp.isfinite(priced).all() & jnp.isfinite(constant) & ~jnp.isnan(bound)
    return jnp.where(is_sound, bound, -jnp.inf), jnp.where(is_blocked, 0, slope), drift


def _least(model: NodeModel, domain: Domain, plane: _Plane, cost: Array, priced: Array) -> Array:
    """A plane's least value in the node, less what rounding in its slope could have added."""
    is_flat = is_rounding(plane.slope, jnp.abs(cost), priced)
    corner, is_open = lowest_corner(plane.slope, is_flat, *domain)
    error = model.rounding * (jnp.abs(plane.slope) + jnp.abs(cost) + priced) * jnp.abs(corner)
    return plane.constant + jnp.where(is_open, -jnp.inf, plane.slope * corner - error).sum()


def _primal_drift(model: NodeModel, entries: Array) -> Array:
    """How far the tableau's values of the rows are from the model's own."""
    x, rows = entries[: len(model.cost)], entries[len(model.cost) :]
    limits = model.side_limits(jnp.full((), jnp.inf))
    sides = model.by_side.times(jnp.concatenate([x, -x]), len(limits))
    error = jnp.abs(sides - jnp.concatenate([rows, -rows, jnp.zeros(1)]))
    return jnp.where(jnp.isinf(limits), 0, error).max() / (1 + 1e-3 * jnp.abs(x).max())


def _narrowed(model: NodeModel, domain: Domain, slope: Array, spare: Array) -> Domain:
    """Fixing by reduced costs: no integer can move so far that it alone uses up what is spare."""
    steps = jnp.floor(spare / jnp.abs(slope) * (1 + 1e-9) + 1e-6)
    steps = jnp.where(model.whole & (steps >= 0), steps, jnp.inf)
    lower = jnp.where((slope < 0) & jnp.isfinite(domain.upper), domain.upper - steps, -jnp.inf)
    upper = jnp.where((slope > 0) & jnp.isfinite(domain.lower), domain.lower + steps, jnp.inf)
    return Domain(jnp.maximum(domain.lower, lower), jnp.minimum(domain.upper, upper))


def _plane_below(cost: Array, curvature: Curvature, domain: Domain) -> _Plane:
    """A plane under a quadratic energy in the node, which is exact when the domain is a point.

    A convex energy lies above its tangent, here near its least point in the node. Any other is
    expanded about the lower corner, with each negative product replaced by its worst case.
    """
    hessian, is_convex = curvature
    spread = jnp.abs(hessian).sum(axis=1)
    nearest = jnp.clip(0, domain.lower, domain.upper)

    def descend(_: Array, x: Array) -> Array:
        gradient = cost + jnp.dot(hessian, x, precision=EXACT)
        return jnp.clip(x - gradient / jnp.where(spread > 0, spread, jnp.inf), *domain)

    anchor = jnp.where(is_convex | jnp.isinf(domain.lower), nearest, domain.lower)
    anchor = lax.fori_loop(0, jnp.where(is_convex, _GRADIENT_STEPS, 0), descend, anchor)
    width = jnp.where(is_convex | (spread == 0), 0, domain.upper - domain.lower)
    is_endless = jnp.isinf(width)
    sag = jnp.dot(jnp.minimum(hessian, 0), jnp.where(is_endless, 0, width), precision=EXACT) / 2
    bend = jnp.dot(hessian, anchor, precision=EXACT)
    terms = -(bend / 2 + sag) * anchor
    error = 1e-13 * (jnp.abs(anchor) * spread).sum() * jnp.abs(anchor * (spread > 0)).max()
    constant = jnp.where(is_endless.any(), -jnp.inf, terms.sum() - error)
    return _Plane(constant, cost + bend + sag)
