"""The checked solutions of a model with integers that have been met, and the level that they set.

A margin is measured from the best of them. When a better one comes, the level moves, and those that
it leaves behind are dropped.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.models import constraints_of
from mc2jax.model.problem import INTEGER, Floats, Mask, Problem
from mc2jax.near_optimal.ends import Ends
from mc2jax.near_optimal.extremes import least_on_box
from mc2jax.near_optimal.level import Level, energies, least_energies
from mc2jax.presolve.patterns import relaxation
from mc2jax.results.result import Result
from mc2jax.runtime.budget import Budget
from mc2jax.sampling.targets import Target

# Past so many values, every other point is forgotten.
_MOST_VALUES = 2**26
_AT_ONCE = 1024
# A gap under this share of the margin is slight, and gets only that share of the time to close.
_SETTLED, _SHARE_FOR_PROOF = 0.05, 0.2
# As shares of the numbers' sizes: how far past the level a vertex that lies on it may come out,
# and how near a bound must be to prove an end.
_VERTEX_ERROR, _PROVING_GAP = 1e-10, 1e-6


def is_level_settled(target: Target, found: Result) -> bool:
    """Whether a search's bound leaves a better optimum almost no room to move the level."""
    if found.objective is None or found.bound is None:
        return False
    return abs(found.objective - found.bound) < _SETTLED * target.margin_at(found.objective)


def may_stop_searching(target: Target, found: Result, budget: Budget) -> bool:
    """Whether the time that a proof of the optimum has had is better spent on the plans."""
    return is_level_settled(target, found) and not budget.has_left(1 - _SHARE_FOR_PROOF)


class Known(NamedTuple):
    """The points within one level, and the ends of the quantities' ranges over them."""

    best: Floats
    level: Level | None
    points: list[Floats]
    ends: Ends

    @property
    def all_points(self) -> Floats:
        """Shape (p, n): the best, those at the ends, and the rest. Some may repeat."""
        at_ends = {id(x): x for x in (self.ends.plans or {}).copy().values()}
        return np.array([self.best, *at_ends.values(), *self.points.copy()])


class Plans:
    """Takes in checked points, and bounds on the ends of some quantities, shape (k, n).

    Attributes:
        known: It is replaced in one step when the level moves, so another thread may read it.
        is_whole: Which quantities take only whole values, shape (k,).
    """

    def __init__(
        self, problem: Problem, target: Target, weights: sparse.csr_array, first: Floats
    ) -> None:
        self.problem, self.target, self.weights = problem, target, weights
        is_integer = problem.integrality & INTEGER > 0
        fractions = weights.copy()
        fractions.data = (weights.data % 1 != 0) | ~is_integer[weights.indices]
        self.is_whole: Mask = fractions.sum(axis=1) == 0
        self._has_vertices = bool(problem.cost[~is_integer].any())
        floors = abs(weights) @ constraints_of(problem).floors[: problem.num_variables]
        self._floors, self._bounds = np.tile(floors, 2), self._bounds_on_box()
        self._seen: set[int] = set()
        self.known = self._measured_from(first, [])

    @property
    def ceiling(self) -> float:
        """The most energy that a point may have."""
        level = self.known.level
        if level is None:
            return math.inf
        # The level's allowance for rounding would only show in the ends.
        stated = self.problem.sign * (level.value - self.problem.constant)
        has_room = stated >= energies(self.problem, self.known.best)
        return float(stated) if self._has_vertices and has_room else level.energy

    def offer(self, x: Floats) -> bool:
        """Take in a point that meets the model's limits. Returns whether it meets the level."""
        known, problem = self.known, self.problem
        if energies(problem, x) < least_energies(problem, known.best):
            if self.target.needs_optimum:
                self.known = self._measured_from(x, list(known.all_points))
                return True
            self.known = known._replace(best=x)
        return self._add_all(self.known, x[None]) > 0

    def offer_all(self, points: Floats) -> None:
        """The same for a list, shape (p, n), which may be long."""
        if not len(points):
            return
        self.offer(points[np.argmin(energies(self.problem, points))])
        self._add_all(self.known, points)

    def offer_bounds(self, ends: np.ndarray, bounds: Floats | float) -> None:
        """Take in proofs that these ends' forms are nowhere less."""
        self._bounds[ends] = np.maximum(self._bounds[ends], bounds)
        self._prove(self.known.ends)

    def holds(self, x: Floats, level: Level | None) -> Mask:
        """Which points, shape (..., n), are as good as the level."""
        error = _VERTEX_ERROR * (np.abs(x) @ np.abs(self.problem.cost)) * self._has_vertices
        return least_energies(self.problem, x) <= (
            math.inf if level is None else level.energy + error
        )

    def _bounds_on_box(self) -> Floats:
        box = relaxation(self.problem)
        return least_on_box(sparse.vstack([self.weights, -self.weights]), box.lower, box.upper)

    def _measured_from(self, best: Floats, others: list[Floats]) -> Known:
        problem, target, level = self.problem, self.target, None
        if target.limit is not None:
            level = Level.at(problem, target.limit)
        elif target.is_near_optimal:
            level = Level.beyond(problem, best, target.margin_at(float(problem.objective(best))))
        ends = Ends(self.weights, keep_plans=True)
        ends.level = None if level is None else level.value
        if others:
            # A ray serves any level. Past 100%, a better optimum widens the level and voids bounds.
            before = self.known
            ends.is_proved = before.ends.least == -np.inf
            ends.least[ends.is_proved] = -np.inf
            if (
                level is not None
                and before.level is not None
                and level.energy > before.level.energy
            ):
                self._bounds = self._bounds_on_box()
        known, self._seen = Known(best, level, [], ends), set()
        self._add_all(known, np.array([best, *others]))
        return known

    def _add_all(self, known: Known, points: Floats) -> int:
        """Keep the points that are within the level and new. Returns how many are within it."""
        points = points[self.holds(points, known.level)]
        if len(known.points) * points.shape[1] > _MOST_VALUES:
            del known.points[1::2]
        for x in points:
            if (key := hash(x.tobytes())) not in self._seen:
                self._seen.add(key)
                known.points.append(x)
        for first in range(0, len(points), _AT_ONCE):
            some = points[first : first + _AT_ONCE]
            for row in np.unique((known.ends.forms @ some.T).argmin(axis=1)):
                known.ends.offer(some[row].copy())
        self._prove(known.ends)
        return len(points)

    def _prove(self, ends: Ends) -> None:
        sizes = np.maximum(np.where(np.isfinite(ends.least), np.abs(ends.least), 0), self._floors)
        gaps = np.where(np.tile(self.is_whole, 2), 0.5, _PROVING_GAP * sizes)
        ends.is_proved |= ends.least <= self._bounds + gaps
