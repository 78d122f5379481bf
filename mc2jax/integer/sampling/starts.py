"""Starts for chains on a model whose solutions the tree cannot list: plans that are far apart.

Chains that all left one point could agree without having moved. From these, they cannot.
"""

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.distances import far_apart, step_units
from mc2jax.near_optimal.plans import Plans
from mc2jax.near_optimal.subproblems import Allowance
from mc2jax.near_optimal.walk import Walk
from mc2jax.partner.highs import why_highs_refuses
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.targets import Target

_PLANS = 16
# Each stage's share of the time that is left, and its work if there is no limit.
_IMPROVING, _WALKING = (0.1, 5 * SECOND), (0.25, 15 * SECOND)


def far_apart_starts(
    problem: Problem, target: Target, known: Floats, run: RunContext, *, is_settled: bool
) -> Floats:
    """Walk from known solutions, shape (p, n), the best first, to others that the law could draw.

    The best comes first again. It may be a better one, from which a margin must then be measured.
    Unless the level `is_settled`, such a one is looked for first.
    """
    if why_highs_refuses(problem):
        return known
    integers = np.flatnonzero(problem.integrality)
    if target.kappa:
        # The energy of so many free decisions varies by about this much.
        target = Target(margin=len(integers) ** 0.5 / target.kappa)
    decisions = sparse.eye_array(problem.num_variables, format="csr")[integers]
    plans = Plans(problem, target, decisions, known[0])
    plans.offer_all(known)
    walk = Walk(plans, _PLANS, run, in_steps=True)
    if target.needs_optimum and not is_settled:
        list(walk.improve(Allowance(run, *_IMPROVING)))
    list(walk.spread(Allowance(run, *_WALKING)))
    points = walk.points
    values = points[:, integers] / step_units(np.ptp(points[:, integers], axis=0))
    return points[far_apart(values, _PLANS, keeps_first=True).labels]
