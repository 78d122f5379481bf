"""Rounds a relaxation's point to solutions, where that takes no search."""

import numpy as np

from mc2jax.integer.presolve.tightening import Presolved
from mc2jax.model.problem import Floats

# An integer that rows hold from both sides goes up from each of these fractions in turn.
_THRESHOLDS = np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6])


class Rounder:
    """Sends each integer the way that no row opposes, and tries a few thresholds on the rest."""

    def __init__(self, model: Presolved) -> None:
        sides, limits = model.rows.sides()
        is_limited = np.isfinite(limits)
        self._sides, self._limits = sides[is_limited], limits[is_limited] + 1e-6
        self._model = model
        opposes_up, opposes_down = (
            np.bincount(self._sides.indices, sign * self._sides.data > 0, len(model.cost)) > 0
            for sign in (1, -1)
        )
        unopposed = np.where(opposes_up, _THRESHOLDS[-1], _THRESHOLDS[0])
        self._thresholds = np.where(opposes_up == opposes_down, _THRESHOLDS[:, None], unopposed)

    def round(self, z: Floats) -> Floats:
        """The best rounding of `z` that keeps the rows, shape (1, n), or none, shape (0, n)."""
        points = np.where(self._model.whole, np.ceil(z - self._thresholds), z)
        points = points[(self._sides @ points.T <= self._limits[:, None]).all(axis=0)]
        return points[np.argsort(points @ self._model.cost)[:1]]
