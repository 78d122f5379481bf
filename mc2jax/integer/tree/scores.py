"""Node scores: what each node is thought to be worth, which sets its chance of being kept.

Every score leaves the estimates unbiased. The nearer it is to the sum over a node's own solutions,
the less they vary.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mc2jax.model.problem import Floats


class NodeFeatures(NamedTuple):
    """A generation's children, with energies in the model's own units.

    Attributes:
        bound: The least energy that each could hold. It may be -inf.
        shortfall: A guess at how far its best solution lies above that.
        fractionality: How many of its integers are fractional, over that number for the root.
        log_volume: The logarithm of the number of integer points in its domain.
        log_weight: Its weight so far.
        cutoff: The most energy that a solution may have. It may be inf.
        root_bound: The bound of the whole model.
    """

    bound: Floats
    shortfall: Floats
    fractionality: Floats
    log_volume: Floats
    log_weight: Floats
    cutoff: float
    root_bound: float


# Returns the scores' logarithms, which must be finite.
NodeScore = Callable[[NodeFeatures], Floats]

# A node's solutions grow about as this power of its volume.
_VOLUME_POWER = 0.3
# They grow as this power of its room under the cutoff, plus an offset that keeps them above 0.
_ROOM_POWER, _ROOM_OFFSET = 4, 0.2
# Optimising, the best child is worth e to this power times the median one.
_GREED = 12.0
# The weights of two estimates of a node's best solution: by pseudo-costs, and best projection.
_SHORTFALL, _PROJECTION = 0.5, 0.4


def for_counting(children: NodeFeatures) -> Floats:
    """For the number of solutions: large nodes, with much room under the cutoff."""
    log_score = _VOLUME_POWER * children.log_volume
    gap = children.cutoff - children.root_bound
    if not 0 < gap < np.inf:
        return log_score
    room = np.clip((children.cutoff - children.bound) / gap, 0, 1)
    return log_score + _ROOM_POWER * np.log(room + _ROOM_OFFSET)


def for_boltzmann(kappa: float) -> NodeScore:
    """For the sum of exp(-κ · energy) over the solutions."""

    def score(children: NodeFeatures) -> Floats:
        return for_counting(children) - kappa * _finite(children.bound)

    return score


def for_optimising(children: NodeFeatures) -> Floats:
    """For the best solution: exp(-κ · its likely energy), with κ set by the children's spread."""
    bound = _finite(children.bound)
    # The poorer the best point so far, the more it is worth to be nearly whole.
    gap = children.cutoff - children.root_bound
    gap = gap if gap < np.inf else np.abs(bound).max() + 1
    likely = bound + _SHORTFALL * children.shortfall + _PROJECTION * gap * children.fractionality
    excess = likely - likely.min()
    scale = np.median(excess) or excess.max() or 1.0
    return -_GREED * np.minimum(excess / scale, 10) - children.log_weight


def _finite(bound: Floats) -> Floats:
    known = np.isfinite(bound)
    return np.where(known, bound, bound[known].min() if known.any() else 0)
