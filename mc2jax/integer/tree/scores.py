"""Promises: what each particle of the tree is thought to be worth, which decides who survives.

Every promise leaves the estimates unbiased. The nearer it is to the sum over a particle's own
solutions, the less they vary.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mc2jax.model.problem import Floats


class Prospects(NamedTuple):
    """A generation's children, with energies in the model's own units.

    Attributes:
        bound: The least energy that each could hold. It may be -inf.
        shortfall: A guess at how far its best solution lies above that.
        fractionality: How many of its integers are fractional, over that number for the root.
        log_volume: The logarithm of the number of integer points in its box.
        log_weight: Its weight so far.
        level: The most energy that a solution may have. It may be inf.
        floor: The bound of the whole model.
    """

    bound: Floats
    shortfall: Floats
    fractionality: Floats
    log_volume: Floats
    log_weight: Floats
    level: float
    floor: float


# Returns the promises' logarithms, which must be finite.
Promise = Callable[[Prospects], Floats]

# A box's solutions grow about as this power of its volume.
_VOLUME_POWER = 0.3
# Optimising, the best child is worth e to this power times the median one.
_GREED = 12.0
# How much two guesses at the rise still to come count: by pseudo-costs, and by projection.
_SHORTFALL, _PROJECTION = 0.5, 0.4


def for_counting(children: Prospects) -> Floats:
    """For the number of solutions: large boxes, with much room under the level."""
    log_promise = _VOLUME_POWER * children.log_volume
    depth = children.level - children.floor
    if not 0 < depth < np.inf:
        return log_promise
    room = np.clip((children.level - children.bound) / depth, 0, 1)
    return log_promise + 4 * np.log(room + 0.2)


def for_boltzmann(kappa: float) -> Promise:
    """For the sum of exp(-κ · energy) over the solutions."""

    def promise(children: Prospects) -> Floats:
        return for_counting(children) - kappa * _finite(children.bound)

    return promise


def for_optimising(children: Prospects) -> Floats:
    """For the best solution: exp(-κ · its likely energy), with κ set by the children's spread."""
    bound = _finite(children.bound)
    # The poorer the best point so far, the more it is worth to be nearly whole.
    depth = children.level - children.floor
    depth = depth if depth < np.inf else np.abs(bound).max() + 1
    likely = bound + _SHORTFALL * children.shortfall + _PROJECTION * depth * children.fractionality
    excess = likely - likely.min()
    scale = np.median(excess) or excess.max() or 1.0
    return -_GREED * np.minimum(excess / scale, 10) - children.log_weight


def _finite(bound: Floats) -> Floats:
    known = np.isfinite(bound)
    return np.where(known, bound, bound[known].min() if known.any() else 0)
