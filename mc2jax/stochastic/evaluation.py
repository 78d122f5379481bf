"""Out-of-sample evaluation: a decision's expected cost on scenarios that did not choose it."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from mc2jax.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import COST, RIGHT_SIDE, TwoStageProblem
from mc2jax.stochastic.recourse import Recourse


def evaluate_decision(
    problem: TwoStageProblem,
    recourse: Recourse,
    x: Floats,
    rng: np.random.Generator,
    run: RunContext,
    is_listed: bool,
) -> Iterator[tuple[float, float, float]]:
    """The expected cost, its interval's half width, and the share with no feasible recourse."""
    law, size = problem.law, problem.num_first
    early = (law.rows == COST) & (law.columns < size) & (law.columns != RIGHT_SIDE)

    def first_cost(scenarios: Floats) -> Floats:
        return problem.first_stage().objective(x) + scenarios[:, early] @ x[law.columns[early]]

    run.report("evaluating the decision", 0.9)
    if is_listed:
        scenarios, weights = law.listed()
        values, _, broken = recourse.annealed(x, scenarios)[0]
        yield float(weights @ (values + first_cost(scenarios))), 0.0, float(weights @ broken)
        return
    # The pool prices many scenarios cheaply, and fewer annealed ones measure what it misses.
    uses_pool = not recourse.has_random_costs and recourse.seconds_each < 0.05
    cheap, cheap_variance, failing = 0.0, 0.0, 0.0
    if uses_pool:
        recourse.annealed(x, law.draw(rng, 4 * recourse.batch))
        scenarios = law.draw(
            rng, min(400_000, 4_000_000 // len(recourse.objectives(x, law.extremes()).T))
        )
        values, _, broken = recourse.pooled(x, scenarios)
        values = values + first_cost(scenarios)
        cheap, cheap_variance, failing = values.mean(), values.var() / len(values), broken.mean()
    control, rest = recourse.frozen(), np.zeros(0)
    rounds = int(
        np.clip(
            0.25 * run.budget.planned / (recourse.seconds_each * recourse.batch),
            2,
            4 if uses_pool else 500,
        )
    )
    # A dual's cost is only a guess, so under a time limit the clock has the last word.
    until = max(run.budget.remaining - 0.25 * run.budget.planned, 0.05 * run.budget.planned)
    for done in range(rounds):
        if done >= 2 and run.budget.remaining < until:
            return
        scenarios = law.draw(rng, recourse.batch)
        values, _, broken = recourse.annealed(x, scenarios)[0]
        rest = np.append(
            rest,
            values - control.pooled(x, scenarios).values
            if uses_pool
            else values + first_cost(scenarios),
        )
        error = scipy.special.stdtrit(len(rest) - 1, 0.975) * math.sqrt(
            cheap_variance + rest.var(ddof=1) / len(rest)
        )
        yield (
            float(cheap + rest.mean()),
            float(error),
            float(max(failing, broken.sum() / len(rest))),
        )
