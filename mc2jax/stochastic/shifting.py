"""The constant that makes a utility positive, and the extra copies that make up for it.

The J-copy chain draws from (E[utility] + shift)^J. Near its peak that is exp(κ E[utility]) with
κ = J / (E[utility] + shift), so a shift flattens the law unless J rises with it.
"""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.model.problem import Floats, Indices

# The chains see more scenarios than a pilot does, so the shift reaches this much further down.
_MARGIN = 0.1
# J rises by at most this factor, and is not raised past this number.
_MOST_FACTOR, _MOST_COPIES = 8, 2**16


class Shift(NamedTuple):
    """What is added to the utility, and what follows from it.

    Attributes:
        level: The mean of the shifted utility, or NaN if the user's own shift is enough.
        factor: By how much J should rise.
    """

    amount: float
    level: float = math.nan
    factor: float = 1.0

    @property
    def is_raised(self) -> bool:
        return not math.isnan(self.level)

    def copies(self, asked: int) -> int:
        return min(round(self.factor * asked), most_copies(asked))


def most_copies(asked: int) -> int:
    """The largest J that any shift makes of the one asked for."""
    return max(asked, min(_MOST_FACTOR * asked, _MOST_COPIES))


def best_tenth(utilities: Floats) -> Indices:
    """The best tenth of some decisions, given a row of utilities in common scenarios for each."""
    return np.argsort(-mean_utilities(utilities), kind="stable")[: -(-len(utilities) // 10)]


def mean_utilities(utilities: Floats) -> Floats:
    """Each row's mean over its finite entries, or -inf if it has none."""
    is_finite = np.isfinite(utilities)
    totals, counts = np.where(is_finite, utilities, 0).sum(axis=1), is_finite.sum(axis=1)
    return np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf)


def fitted_shift(compared: Floats, at_best: Floats, given: float) -> Shift:
    """A shift, from `given` up, under which the best decisions have no negative utility.

    Poor decisions may keep some, which count as 0. Their losses can be so large that a shift for
    their sake would flatten the whole law.

    Args:
        compared: Utilities with a row per decision and a column per scenario.
        at_best: Utilities of the `best_tenth` in many more scenarios.
        given: The user's own shift.
    """
    finite = at_best[np.isfinite(at_best)]
    if not finite.size or (finite.min() + given >= 0 and not _rewards_risk(compared, given)):
        return Shift(given)
    mean, least = float(finite.mean()), float(finite.min())
    means = mean_utilities(compared)
    means = means[np.isfinite(means)]
    # Most chains stay in range even if the scenarios hardly matter.
    lag = float(means.max() - np.median(means)) if means.size else 0.0
    level = max((1 + _MARGIN) * (mean - least), 4 * lag, 1e-9 * abs(least), mean + given, 1e-300)
    while _rewards_risk(compared, level - mean):
        level *= 2
    # κ is kept at J over the size of the utility, which is its spread if its mean is near 0.
    size = max(abs(mean + given), float(finite.std()), level / _MOST_FACTOR)
    return Shift(level - mean, level, max(level / size, 1.0))


def _rewards_risk(compared: Floats, shift: float) -> bool:
    """Whether the decision that looks best has losses that the shift leaves out."""
    shifted = compared + shift
    favourite = shifted[np.argmax(mean_utilities(np.maximum(shifted, 0)))]
    return bool((favourite[np.isfinite(favourite)] < 0).any())
