"""Keeps the few of many plans that are farthest apart.

The distance between two plans is the sum of their quantities' absolute differences, each in its
unit. A set's *score* is the sum of the square roots of its distances. Without the roots, two
clusters of near copies would score as well as plans that all differ.
"""

from typing import Any, NamedTuple

import numpy as np

from mc2jax.model.problem import Floats, Indices

# The most comparisons of values in one choice, and the fewest candidates for each plan wanted.
_MOST_COMPARISONS, _LEAST_CHOICE = 5e8, 3
# Plans that are nearer than this are the same.
_SAME = 1e-6


class Wanted(NamedTuple):
    """How many plans, and whether the quantities are in `step_units` or in shares of ranges."""

    plans: int
    in_steps: bool


class FarApart:
    """Up to `count` different plans, given as their quantities in units, with a label each.

    With `keeps_first`, the first that is offered is never replaced.
    """

    def __init__(self, count: int, size: int, *, keeps_first: bool) -> None:
        self._values, self._totals = np.zeros((count, size)), np.zeros(count)
        self.labels: list[Any] = []
        self._keeps_first = keeps_first

    @property
    def values(self) -> Floats:
        return self._values[: len(self.labels)]

    @property
    def is_full(self) -> bool:
        return len(self.labels) == len(self._values)

    @property
    def score(self) -> float:
        return float(self._totals.sum()) / 2

    def offer(self, values: Floats, label: Any) -> bool:
        """Take a plan in if there is room, or if it is better than one that it then replaces."""
        roots, place = _roots(self.values, values), len(self.labels)
        if (roots < _SAME**0.5).any():
            return False
        if self.is_full:
            gains = roots.sum() - roots - self._totals
            gains[0] *= not self._keeps_first
            place = int(np.argmax(gains))
            if gains[place] <= 1e-9 * roots.sum():
                return False
            self._totals -= _roots(self._values, self._values[place])
            self.labels[place], roots[place] = label, 0
        else:
            self.labels.append(label)
        self._totals[: len(roots)] += roots
        self._values[place], self._totals[place] = values, roots.sum()
        return True

    def slopes(self, values: Floats, ties: Floats) -> Floats:
        """How a plan's mean distance from the others grows with each quantity, the near ones most.

        Where it ties with another, either way leads off, and `ties` gives the sign. The plan that
        it would replace does not count, so the set can settle.
        """
        others, roots = self.values, _roots(self.values, values)
        weights, nearest = 1 / np.maximum(roots, roots.mean() / 4 + _SAME), int(np.argmin(roots))
        if self.is_full and len(others) > 1 and (nearest or not self._keeps_first):
            weights[nearest] = 0
        signs = np.where(np.abs(values - others) < _SAME, ties, np.sign(values - others))
        return weights @ signs / weights.sum()


def step_units(widths: Floats) -> Floats:
    """The units of integers with these ranges. In plain steps, one wide integer would drown a
    thousand binaries. In shares, ten trucks more would count for no more than one switch."""
    return np.sqrt(np.maximum(widths, 1))


def far_apart(values: Floats, count: int, *, keeps_first: bool) -> FarApart:
    """Choose among plans, shape (p, k): greedily, and then by exchanges. Labels are their rows.

    The first rows may hold an earlier choice, which takes the greedy one's place if it is better.
    """
    chosen, earlier = (FarApart(count, values.shape[1], keeps_first=keeps_first) for _ in range(2))
    for row in range(min(count + 1, len(values))):
        earlier.offer(values[row], row)
    varies = np.ptp(values, axis=0) > 0
    most = max(int(_MOST_COMPARISONS / count / max(varies.sum(), 1)), _LEAST_CHOICE * count)
    rows = np.linspace(0, len(values) - 1, min(len(values), most)).astype(np.intp)
    candidates, totals, pick = np.ascontiguousarray(values[rows][:, varies]), np.zeros(len(rows)), 0
    while totals[pick] > -np.inf and not chosen.is_full:
        chosen.offer(values[rows[pick]], int(rows[pick]))
        roots = _roots(candidates, candidates[pick])
        totals += np.where(roots < _SAME**0.5, -np.inf, roots)
        pick = int(np.argmax(totals))
    if len(earlier.labels) >= len(chosen.labels) and earlier.score > chosen.score:
        chosen = earlier
    for row in _worth_exchanging(rows, totals, most * varies.sum() // values.shape[1]):
        chosen.offer(values[row], int(row))
    return chosen


def _worth_exchanging(rows: Indices, totals: Floats, most: int) -> Indices:
    """The candidates, the farthest from the greedy choice first, and then once more."""
    order = np.argsort(-totals, kind="stable")[: min(most // 4, 1000)]
    return np.tile(rows[order], 2)


def _roots(others: Floats, values: Floats) -> Floats:
    from scipy.spatial import distance  # slow to load, and `ranges` imports this module

    return np.sqrt(distance.cdist(others, values[None], "cityblock")[:, 0])
