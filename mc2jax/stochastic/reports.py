"""The results of a two-stage model that minimises, by what is known of the decision's cost."""

import math

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats, Problem
from mc2jax.model.two_stage import TwoStageProblem
from mc2jax.results.incumbent import checked_decision
from mc2jax.results.result import Result, Status
from mc2jax.stochastic.evaluation import Estimate

# Scenarios are too few below this number, or if they flatter the cost by more than this share.
_FEWEST_COPIES, _MOST_FLATTERY = 100, 0.01


def unmeasured(first: Problem, x: Floats) -> Result:
    message = "The decision has not been evaluated on fresh scenarios. Try a longer time limit."
    return checked_decision(first, x, message)


def exact(problem: TwoStageProblem, x: Floats, cost: float, bound: float) -> Result:
    """A decision with a checked recourse in every scenario. The bound may be minus infinity."""
    message = "The decision's expected value is that of a checked recourse in every scenario."
    result = checked_decision(problem.first_stage(), x, message)
    if not result.success:
        return result
    result = result.replace(objective=cost, interval=(cost, cost))
    if certificates.closes_gap(problem.core, cost, bound):
        message += " A checked bound closes the gap."
        return result.replace(status=Status.OPTIMAL, message=message, bound=min(bound, cost))
    return result.replace(bound=bound if -math.inf < bound < cost else None)


def estimated(first: Problem, x: Floats, own: Estimate, copies: int, fresh: Estimate) -> Result:
    """A decision with its cost on the `copies` scenarios that chose it, and on fresh ones."""
    message = "The decision's expected value was measured on fresh scenarios, with a 95% interval."
    flattery = fresh.mean - own.mean
    is_flattered = flattery > max(
        2 * math.hypot(own.error, fresh.error), _MOST_FLATTERY * abs(fresh.mean)
    )
    if is_few := is_flattered or copies < _FEWEST_COPIES:
        message += f" Warning: it rests on too few scenarios, only {copies:,}."
        message += f" They made it look better by {flattery:.3g}." * is_flattered
        message += " Try a longer time limit, or more copies."
    result = checked_decision(first, x, message)
    if not result.success:
        return result
    return result.replace(
        objective=fresh.mean, interval=fresh.interval, copies=copies, too_few_scenarios=is_few
    )


def with_statistical_bound(result: Result, low: float) -> Result:
    """A bound that chance has put above the cost's interval is lowered to it, which is safe."""
    if result.interval is None or not math.isfinite(low):
        return result
    return result.replace(statistical_bound=min(low, result.interval[0]))


def without_recourse(share: float) -> Result:
    return Result(
        Status.NO_SOLUTION,
        f"The best decision found has no feasible recourse in {share:.3%} of the scenarios. "
        "Try more copies, or let the second stage buy its way out at a price.",
    )
