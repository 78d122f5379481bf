"""Bound propagation on the host: what each row leaves for each of its variables."""

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats

_EPSILON = float(np.finfo(float).eps)


class Propagator:
    """Propagates through `sides @ x <= limits`.

    A bound is loosened by the most that rounding can have tightened it or, given a `margin`, by
    that share of the terms that it comes from.
    """

    def __init__(
        self, sides: sparse.csr_array, limits: Floats, margin: float | None = None
    ) -> None:
        is_limited = np.isfinite(limits)
        sides, self._limits, self._margin = sides[is_limited], limits[is_limited], margin
        lengths = np.diff(sides.indptr)
        self._rounding, self._sizes = _EPSILON * (lengths + 4), np.abs(sides.data)
        # Each element is a positive size, in one side, times one of the *ends* `[x, -x]`.
        self._side = np.repeat(np.arange(len(lengths)), lengths)
        self._end = sides.indices + sides.shape[1] * (sides.data < 0)

    def implied(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, bool]:
        """One round: the bounds that the sides imply, and whether some side cannot hold."""
        side, sizes, limits, count = self._side, self._sizes, self._limits, len(self._limits)
        ends = np.append(lower, -upper)[self._end]
        is_open = np.isinf(ends)
        ends[is_open] = 0
        terms, num_open = sizes * ends, np.bincount(side, is_open, count)
        totals = np.bincount(side, terms, count)
        error = self._rounding * (np.bincount(side, np.abs(terms), count) + np.abs(limits))
        room = limits - totals + error
        if self._margin is None:
            reach = ends + room[side] / sizes
        else:
            others = totals[side] - terms
            spare = self._margin * (np.abs(others) + np.abs(terms))
            reach = (limits[side] - others + spare) / sizes
        # A side limits an end if all its other terms are finite.
        tops = np.full(2 * len(lower), np.inf)
        np.minimum.at(tops, self._end, np.where(num_open[side] == is_open, reach, np.inf))
        most, negated_least = np.split(tops, 2)
        return -negated_least, most, bool(((room < 0) & (num_open == 0)).any())


def loosened(lower: Floats, upper: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """`lower` and `upper`, with bounds well outside the implied ones in place of missing ones.

    The implied bounds themselves, `least` and `most`, would only add degenerate corners.
    """
    return (
        np.where(np.isinf(lower), least - 1 - np.abs(least), lower),
        np.where(np.isinf(upper), most + 1 + np.abs(most), upper),
    )
