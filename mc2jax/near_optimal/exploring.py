"""Finds plans far out in the space of some quantities, by one warm HiGHS solve for each direction.

The ends of the ranges show each quantity on its own. These plans show the trade-offs between them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.extremes import Extremes
from mc2jax.near_optimal.hulls import Hull
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND

# Directions for each plan that is wanted, and the fewest and the most in all.
_DIRECTIONS_PER_PLAN, _LEAST_DIRECTIONS, _MOST_DIRECTIONS = 2, 64, 1024
# A time limit takes the place of this.
_MOST_WORK = 60 * SECOND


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
    extremes, hull = Extremes(problem), Hull(known @ weights.T)
    directions = hull.directions(np.random.default_rng(run.seed))
    for number, direction in zip(range(most), directions, strict=False):
        spent = 0.0 if run.budget.is_patient else extremes.work / _MOST_WORK
        if spent >= 1:
            return
        run.report("solving for trade-offs", max(number / most, spent))
        plan = extremes.low_point(direction @ weights)
        if plan is None or hull.add(weights @ plan, direction):
            yield plan
