"""Finds plans far out in the space of some quantities, by one warm HiGHS solve for each direction.

The ends of the ranges show each quantity on its own. These plans show the trade-offs between them.
The points that were found span a hull inside the set. The planes at which solves ended enclose it.
The next direction to solve in is the one in which they are farthest apart. Lengths are in units of
the set's range along each axis.
"""

from collections.abc import Callable, Iterator
from functools import partial

import highspy
import numpy as np
from scipy import optimize, sparse

from mc2jax.caching import usable_cores
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.extremes import Extremes
from mc2jax.presolve import highs
from mc2jax.presolve.system import System
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.cores import on_all_cores
from mc2jax.runtime.policy import SECOND
from mc2jax.stopping import stop_if_asked

# Directions for each plan that is wanted, and the fewest and the most in all.
_DIRECTIONS_PER_PLAN, _LEAST_DIRECTIONS, _MOST_DIRECTIONS = 2, 64, 1024
# A time limit takes the place of this. One solve counts for at most that, so that a model of any
# size gets fifteen.
_MOST_WORK, _MOST_COUNTED = 60 * SECOND, 4 * SECOND
# With pivots of this much work, it pays to use every core and to start from the nearest plan.
_SLOW_PIVOT = 1e5
# The set is known once the planes are this near the hull.
_CLOSE_ENOUGH = 0.01
# Points that are nearer than this are the same.
_SAME = 1e-9
# A round tries so many corners of the planes, and takes directions from the farthest of them.
_CORNERS, _DIRECTIONS_PER_ROUND = 48, 16
# In more dimensions a few planes say little, and random directions do as well.
_MOST_DIMENSIONS = 8

# A solve's work, the direction that it was given, and the plan that it found.
_Answer = tuple[float, Floats, Floats | None]


def outlying_plans(
    problem: Problem, weights: sparse.csr_array, known: Floats, count: int, run: RunContext
) -> Iterator[Floats | None]:
    """Yield each checked vertex, shape (n,), whose quantities are new, or None if a solve fails.

    Args:
        problem: A continuous model. Its objective is ignored.
        weights: The quantities, in units of their ranges, shape (k, n).
        known: Plans that attain those ranges, shape (p, n).
        count: How many plans are wanted in the end.
    """
    most = int(np.clip(_DIRECTIONS_PER_PLAN * count, _LEAST_DIRECTIONS, _MOST_DIRECTIONS))
    plans, hull, spent = list(known), Hull(known @ weights.T), 0.0
    first = Extremes(problem, known[0])
    is_large = first.pivot_work > _SLOW_PIVOT

    def tasks() -> Iterator[Callable[[], _Answer]]:
        directions = hull.directions(np.random.default_rng(run.seed))
        for number, direction in zip(range(most), directions, strict=False):
            if spent >= _MOST_WORK:
                return
            run.report("solving for trade-offs", max(number / most, spent / _MOST_WORK))
            form = direction @ weights
            if is_large:
                yield partial(_solved, first.copy(), direction, form, min(plans, key=form.dot))
            else:
                yield partial(_solved, first, direction, form, None)

    for work, direction, plan in on_all_cores(run, tasks(), usable_cores() if is_large else 1):
        spent += 0 if run.budget.is_patient else min(work, _MOST_COUNTED)
        if plan is None:
            yield None
        elif hull.add(weights @ plan, direction):
            plans.append(plan)
            yield plan


def _solved(extremes: Extremes, direction: Floats, form: Floats, start: Floats | None) -> _Answer:
    extremes.work = 0.0
    if start is not None:
        extremes.move_to(start)
    plan = extremes.low_point(form)
    return extremes.work, direction, plan


class Hull:
    """Points of a set, shape (p, k), and planes `normals @ y >= floors` that enclose it.

    The first points must attain the set's range along each axis, which gives the first planes.
    """

    def __init__(self, points: Floats) -> None:
        # Ranges may lie far from 0 for their lengths, so points are kept as offsets.
        self._origin = points[0]
        self._points, self._normals = points - self._origin, list[Floats]()

    def add(self, point: Floats, direction: Floats) -> bool:
        """Take in the point of the set at which `direction @ y` is least. True if it is new."""
        self._normals.append(direction)
        point = point - self._origin
        is_new = bool(np.abs(self._points - point).max(axis=1).min() > _SAME)
        if is_new:
            self._points = np.vstack([self._points, point])
        return is_new

    def directions(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield unit costs, shape (k,), until the set is known. `add` the answer to each."""
        size = self._points.shape[1]
        while size > _MOST_DIMENSIONS:
            yield _unit(rng.standard_normal(size))
        while chosen := self._across_gaps(self._corners(rng.standard_normal((_CORNERS, size)))):
            yield from chosen

    def _across_gaps(self, corners: Floats) -> list[Floats]:
        """The directions from the farthest corners to the hull, without those that are alike."""
        points, chosen = self._points, list[Floats]()
        gaps = np.array([np.linalg.norm(_way_to_hull(points, corner)) for corner in corners])
        while len(chosen) < _DIRECTIONS_PER_ROUND and gaps.max() > _CLOSE_ENOUGH:
            widest = int(np.argmax(gaps))
            way = _way_to_hull(points, corners[widest])
            if np.linalg.norm(way) < 0.99 * gaps[widest]:  # an earlier choice has narrowed it
                gaps[widest] = np.linalg.norm(way)
                continue
            # Supposing that this solve reaches its corner sends the others elsewhere.
            points, gaps[widest] = np.vstack([points, corners[widest]]), 0
            chosen.append(_unit(way))
        return chosen

    def _corners(self, costs: Floats) -> Floats:
        """For each cost, the corner of the planes at which it is least."""
        points, size = self._points, self._points.shape[1]
        normals = np.reshape(self._normals, (-1, size))
        lower = np.append(points.min(axis=0), (points @ normals.T).min(axis=0))
        upper = np.append(points.max(axis=0), np.full(len(normals), np.inf))
        solver, corners = highs.load(System(sparse.csr_array(normals), lower, upper)), []
        for cost in costs:
            solver.changeColsCost(size, np.arange(size, dtype=np.int32), cost)
            is_found = highs.answer_status(solver) == highspy.HighsModelStatus.kOptimal
            corners.append(solver.getSolution().col_value if is_found else points[0])
        return np.array(corners)


def _way_to_hull(points: Floats, start: Floats) -> Floats:
    """The step from `start` to the nearest mix of the points."""
    stop_if_asked()
    # Least squares with a row of ones gives the nearest mix's weights, up to their sum.
    matrix = np.vstack([(points - start).T, np.ones(len(points))])
    weights = optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(points))[0]
    return weights @ points / weights.sum() - start


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)
