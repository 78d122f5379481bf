"""Out-of-sample evaluation: a decision's expected cost on scenarios that did not choose it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from mc2jax.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import TwoStageProblem, is_first_stage_cost
from mc2jax.stochastic.recourse import MOST_ELEMENTS, Recourse

# The pool is a control variate if a dual takes under this many seconds. It then prices up to this
# many scenarios.
_QUICK_DUAL_SECONDS, _MOST_POOLED = 0.05, 400_000


class Evaluation(NamedTuple):
    """An expected cost, its 95% interval's half width, and the share with no feasible recourse."""

    cost: float
    error: float
    infeasible_share: float


def evaluate_decision(
    problem: TwoStageProblem,
    recourse: Recourse,
    x: Floats,
    rng: np.random.Generator,
    run: RunContext,
    is_listed: bool,
) -> Iterator[Evaluation]:
    """Yield the exact cost if the scenarios are listed, and otherwise ever better estimates."""
    law, budget, is_first = problem.law, run.budget, is_first_stage_cost(problem)
    core_cost = problem.first_stage().objective(x)

    def first_cost(scenarios: Floats) -> Floats:
        return core_cost + scenarios[:, is_first] @ x[law.columns[is_first]]

    run.report("evaluating the decision", 0.9)
    if is_listed:
        scenarios, weights = law.listed()
        prices = recourse.annealed(x, scenarios)
        cost = weights @ (prices.values + first_cost(scenarios))
        yield Evaluation(float(cost), 0.0, float(weights @ prices.infeasible))
        return

    # The pool prices many scenarios cheaply, and fewer annealed ones measure what it misses.
    uses_pool = not recourse.has_random_costs and recourse.seconds_each < _QUICK_DUAL_SECONDS
    pooled_mean, pooled_variance, pooled_infeasible = 0.0, 0.0, 0.0
    if uses_pool:
        recourse.grow_pool(x, law.draw(rng, 4 * recourse.batch))
        scenarios = law.draw(rng, min(_MOST_POOLED, MOST_ELEMENTS // recourse.num_duals))
        prices = recourse.pooled(x, scenarios)
        costs = prices.values + first_cost(scenarios)
        pooled_mean, pooled_variance = costs.mean(), costs.var() / len(costs)
        pooled_infeasible = prices.infeasible.mean()

    control, residuals = recourse.frozen(), np.zeros(0)
    affordable = 0.25 * budget.planned / (recourse.seconds_each * recourse.batch)
    rounds = int(np.clip(affordable, 2, 4 if uses_pool else 500))
    # The time per dual is only an estimate, so under a time limit we also watch the clock.
    reserve = max(budget.remaining - 0.25 * budget.planned, 0.05 * budget.planned)
    for done in range(rounds):
        if done >= 2 and budget.remaining < reserve:
            return
        scenarios = law.draw(rng, recourse.batch)
        prices = recourse.annealed(x, scenarios)
        offsets = -control.pooled(x, scenarios).values if uses_pool else first_cost(scenarios)
        residuals = np.append(residuals, prices.values + offsets)
        count = len(residuals)
        variance = pooled_variance + residuals.var(ddof=1) / count
        yield Evaluation(
            cost=float(pooled_mean + residuals.mean()),
            error=float(scipy.special.stdtrit(count - 1, 0.975) * math.sqrt(variance)),
            infeasible_share=float(max(pooled_infeasible, prices.infeasible.sum() / count)),
        )
