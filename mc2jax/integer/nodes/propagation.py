"""Bound propagation inside the compiled program, through the rows and the cutoff."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from mc2jax.geometry.loops import reduce_into
from mc2jax.integer.nodes.model import Domain, NodeModel

_MOST_ROUNDS = 8
# Continuous variables can shrink for ever, so they alone are worth only this many rounds.
_CONTINUOUS_ROUNDS = 2
# A continuous variable has moved if its range is under this share of what it was.
_SHRUNK = 0.9


def propagate(model: NodeModel, domain: Domain, cutoff: Array) -> tuple[Domain, Array, Array]:
    """Shrink a domain without losing a solution whose energy is at most `cutoff`.

    Also returns whether it holds no such solution, and the rounds taken.
    """
    linear_cutoff = cutoff if model.curvature is None else jnp.full_like(cutoff, jnp.inf)
    limits = model.side_limits(linear_cutoff)
    limits += model.leeway + model.rounding * jnp.abs(limits)

    def one_round(carry: tuple) -> tuple[Domain, Array, Array, Array]:
        before, _, rounds, _ = carry
        rounds += 1
        after, is_broken = _tightened(model, _switched_off(model, before), limits)
        is_empty = is_broken | (after.lower > after.upper).any()
        moved = after.upper - after.lower < _SHRUNK * (before.upper - before.lower)
        moved |= model.whole & ((after.lower > before.lower) | (after.upper < before.upper))
        matters = model.whole | (rounds < _CONTINUOUS_ROUNDS)
        goes_on = ~is_empty & (moved & matters).any() & (rounds < _MOST_ROUNDS)
        return after, is_empty, rounds, goes_on

    is_empty = (domain.lower > domain.upper).any()
    start = domain, is_empty, jnp.int32(0), ~is_empty
    domain, is_empty, rounds, _ = lax.while_loop(lambda carry: carry[-1], one_round, start)
    domain = _switched_off(model, domain)
    return domain, is_empty | (domain.lower > domain.upper).any(), rounds


def _switched_off(model: NodeModel, domain: Domain) -> Domain:
    """A semi-continuous variable is 0 if its switch is off. A nonzero one turns its switch on."""
    is_off = (model.switch >= 0) & (domain.upper[model.switch] == 0)
    is_nonzero = (domain.lower > 0) | (domain.upper < 0)
    is_on = (model.switched >= 0) & is_nonzero[model.switched]
    lower = jnp.where(is_off | is_on, jnp.maximum(domain.lower, is_on.astype(float)), domain.lower)
    return Domain(lower, jnp.where(is_off, jnp.minimum(domain.upper, 0), domain.upper))


def _tightened(model: NodeModel, domain: Domain, limits: Array) -> tuple[Domain, Array]:
    """One round over all sides at once. Also says whether some side cannot hold."""
    by_side, by_end, count = model.by_side, model.by_end, len(limits)
    least = jnp.concatenate([domain.lower, -domain.upper])
    is_open = jnp.isinf(least)
    # Rounding is charged to each term, so that no sum overstates.
    modest = jnp.where(is_open, 0, least - model.rounding * jnp.abs(least))
    room = limits - by_side.times(modest, count)
    num_open = by_side.totals(is_open[by_side.place].astype(room.dtype), count)

    # A side limits an end if all its other terms are finite.
    rooms = jnp.concatenate([jnp.where(num_open == own, room, jnp.inf) for own in (0, 1)])
    offset = jnp.where(is_open[by_end.owner], count, 0)
    reach = jnp.where(by_end.size > 0, rooms[by_end.place + offset[None]] / by_end.size, jnp.inf)
    by_slice = reduce(jnp.minimum, reach)
    reach = reduce_into(jnp.full_like(least, jnp.inf), by_end.owner, by_slice, "min")
    upper, negated_lower = jnp.split(jnp.where(is_open, 0, least) + reach, 2)
    upper, negated_lower = (
        jnp.where(model.whole, jnp.floor(most + 1e-9), most) for most in (upper, negated_lower)
    )
    domain = Domain(jnp.maximum(domain.lower, -negated_lower), jnp.minimum(domain.upper, upper))
    return domain, (rooms[:count] < 0).any()
