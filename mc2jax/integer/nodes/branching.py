"""Chooses the integer on which to split a node, by what earlier splits have gained."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mc2jax.geometry.loops import place_of_least, put, take
from mc2jax.integer.nodes.bounding import Bounded
from mc2jax.integer.nodes.model import Domain, NodeModel

_FRACTIONAL = 1e-6
# An integer nearer than this to a whole number is exactly whole.
_ROUNDING = 1e-13
# Beside the pseudo-costs, a split's score counts its rate of empty children and its fraction.
_FAILURE_WEIGHT, _FRACTION_WEIGHT = 0.1, 1e-3


class Split(NamedTuple):
    """One child has `x[variable] <= at`, and the other `x[variable] >= at + 1`.

    `fraction` is how far above `at` the relaxation was, or 0 if it was not between the two.
    """

    variable: Array
    at: Array
    fraction: Array

    def child(self, domain: Domain, is_up: Array) -> Domain:
        chosen = jnp.arange(len(domain.lower)) == self.variable
        return Domain(
            jnp.where(chosen & is_up, jnp.maximum(domain.lower, self.at + 1), domain.lower),
            jnp.where(chosen & ~is_up, jnp.minimum(domain.upper, self.at), domain.upper),
        )


class PseudoCosts(NamedTuple):
    """The record of splits down, then up, on each variable. All have shape (2n,).

    Attributes:
        gain: The summed rises of the bound, per unit that the variable was moved.
        trials: How many rises were summed.
        failures: How many children were empty.
    """

    gain: Array
    trials: Array
    failures: Array

    def after(self, split: Split, is_up: Array, rise: Array, has_failed: Array) -> "PseudoCosts":
        """With one more child, whose bound rose by `rise`. An infinite rise is not counted."""
        at = split.variable + jnp.where(is_up, len(self.gain) // 2, 0)
        distance = jnp.where(is_up, 1 - split.fraction, split.fraction)
        was_fractional = split.fraction > 0
        counts = was_fractional & jnp.isfinite(rise)
        gain = jnp.where(counts, jnp.maximum(rise, 0) / jnp.maximum(distance, 1e-3), 0)
        additions = gain, counts, was_fractional & has_failed
        return PseudoCosts(
            *(put(old, at, take(old, at) + new) for old, new in zip(self, additions, strict=True))
        )


def choose_split(
    model: NodeModel, record: PseudoCosts, bounded: Bounded
) -> tuple[Split, Array, Array]:
    """Split on a fractional integer if there is one, or else on any that is not fixed.

    If all are fixed, the split is on the padding, so that the node itself is the only child.
    Also returns the node's `shortfall` and `num_fractional`, as in `program.Children`.
    """
    (lower, upper), size = bounded.domain, len(model.cost)
    x, is_free = jnp.clip(bounded.x, lower, upper), model.whole & (lower < upper)
    # A switch that is off while its variable is on has no row to make it fractional.
    leaks = (model.switched >= 0) & (x < _FRACTIONAL) & (x[model.switched] != 0)
    x = jnp.where(leaks & is_free, 0.5, x)
    fraction = x - jnp.floor(x)
    distance = jnp.where(is_free, jnp.minimum(fraction, 1 - fraction), 0)
    is_fractional = distance > _FRACTIONAL

    tried = record.trials > 0
    rates = record.gain / jnp.maximum(record.trials, 1)
    usual = rates.sum() / jnp.maximum(tried.sum(), 1)
    down, up = jnp.split(jnp.where(tried, rates, usual), 2)
    share = jnp.where(is_fractional, fraction, 0.5)
    down, up = down * share, up * (1 - share)
    shortfall = jnp.where(is_fractional, jnp.minimum(down, up), 0).sum()

    unit = jnp.where(usual > 0, usual, 1)
    fails_down, fails_up = jnp.split(record.failures / (record.trials + record.failures + 1), 2)
    down = down / unit + _FAILURE_WEIGHT * fails_down + _FRACTION_WEIGHT * share
    up = up / unit + _FAILURE_WEIGHT * fails_up + _FRACTION_WEIGHT * (1 - share)
    score = down * up
    # Under a big-M, an integer at 1e-9 is not 0, so such ones come before the exactly whole.
    rank = jnp.where(is_fractional, 1, jnp.where(distance > _ROUNDING, 1e100, 1e200))
    variable = place_of_least(jnp.where(is_free, rank / jnp.clip(score, 1e-40, 1e40), jnp.inf))
    variable = jnp.where(is_free.any(), variable, size - 1)

    value, low, high = (take(part, variable) for part in (x, lower, upper))
    is_between = take(distance, variable) > _ROUNDING
    at = jnp.where(is_between, jnp.floor(value), _halfway(jnp.round(value), low, high))
    split = Split(variable, at, jnp.where(take(is_fractional, variable), value - at, 0))
    return split, shortfall, is_fractional.sum(dtype=jnp.int32)


def _halfway(value: Array, low: Array, high: Array) -> Array:
    """The middle of a range. An endless one is cut so that the finite pieces double in length."""
    from_high = jnp.where(jnp.isfinite(high), high - jnp.abs(high) - 1, value)
    inward = jnp.where(jnp.isfinite(low), low + jnp.abs(low), from_high)
    return jnp.where(jnp.isfinite(high - low), jnp.floor((low + high) / 2), inward)
