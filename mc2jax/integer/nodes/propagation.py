"""Tightens a box by what each row, and the level, leaves for each of its variables."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mc2jax.geometry.loops import reduce_into
from mc2jax.integer.nodes.model import Box, BoxModel

_MOST_ROUNDS = 8
# Continuous variables can shrink for ever, so they alone are worth only this many rounds.
_CONTINUOUS_ROUNDS = 2


class Propagated(NamedTuple):
    """The tighter box, whether it holds no solution, and the rounds taken."""

    box: Box
    is_empty: Array
    rounds: Array


def propagate(model: BoxModel, box: Box, level: Array) -> Propagated:
    """Shrink a box without losing a solution whose energy is at most `level`."""
    linear_level = level if model.curvature is None else jnp.full_like(level, jnp.inf)
    limits = model.side_limits(linear_level)
    limits += model.leeway + model.rounding * jnp.abs(limits)

    def one_round(carry: tuple[Propagated, Array]) -> tuple[Propagated, Array]:
        before, rounds = carry[0].box, carry[0].rounds + 1
        after, is_broken = _tightened(model, _switched_off(model, before), limits)
        is_empty = is_broken | (after.lower > after.upper).any()
        moved = after.upper - after.lower < 0.9 * (before.upper - before.lower)
        moved |= model.whole & ((after.lower > before.lower) | (after.upper < before.upper))
        matters = model.whole | (rounds < _CONTINUOUS_ROUNDS)
        goes_on = ~is_empty & (moved & matters).any() & (rounds < _MOST_ROUNDS)
        return Propagated(after, is_empty, rounds), goes_on

    is_empty = (box.lower > box.upper).any()
    start = Propagated(box, is_empty, jnp.int32(0)), ~is_empty
    found, _ = lax.while_loop(lambda carry: carry[1], one_round, start)
    box = _switched_off(model, found.box)
    return Propagated(box, found.is_empty | (box.lower > box.upper).any(), found.rounds)


def _switched_off(model: BoxModel, box: Box) -> Box:
    """A semi-continuous variable is zero when its switch is, and so the reverse."""
    is_off = (model.switch >= 0) & (box.upper[model.switch] == 0)
    is_nonzero = (box.lower > 0) | (box.upper < 0)
    is_on = (model.switched >= 0) & is_nonzero[model.switched]
    lower = jnp.where(is_off | is_on, jnp.maximum(box.lower, is_on.astype(float)), box.lower)
    return Box(lower, jnp.where(is_off, jnp.minimum(box.upper, 0), box.upper))


def _tightened(model: BoxModel, box: Box, limits: Array) -> tuple[Box, Array]:
    """One round over all sides at once. Also says whether some side cannot hold."""
    by_side, by_end, count = model.by_side, model.by_end, len(limits)
    least = jnp.concatenate([box.lower, -box.upper])
    is_open = jnp.isinf(least)
    # Rounding is charged to each term, so that no sum overstates.
    modest = jnp.where(is_open, 0, least - model.rounding * jnp.abs(least))
    room = limits - by_side.times(modest, count)
    num_open = by_side.totals(is_open[by_side.place].astype(room.dtype), count)

    # A side limits an end if all its other terms are finite.
    rooms = jnp.concatenate([jnp.where(num_open == own, room, jnp.inf) for own in (0, 1)])
    offset = jnp.where(is_open[by_end.owner], count, 0)
    reach = jnp.where(by_end.size > 0, rooms[by_end.place + offset[None]] / by_end.size, jnp.inf)
    reach = reduce_into(
        jnp.full_like(least, jnp.inf), by_end.owner, reduce(jnp.minimum, reach), "min"
    )
    upper, negated_lower = jnp.split(jnp.where(is_open, 0, least) + reach, 2)
    upper, negated_lower = (
        jnp.where(model.whole, jnp.floor(most + 1e-9), most) for most in (upper, negated_lower)
    )
    box = Box(jnp.maximum(box.lower, -negated_lower), jnp.minimum(box.upper, upper))
    return box, (rooms[:count] < 0).any()
