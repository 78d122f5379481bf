"""One call from a two-stage result to draws of nearly optimal decisions."""

import dataclasses
from typing import Any

from mc2jax.errors import InputError
from mc2jax.results.result import Result
from mc2jax.results.samples import Samples
from mc2jax.runtime.arguments import one_call
from mc2jax.sampling.sample import sample


@one_call
def sample_decisions(result: Result, kappa: float | None = None, **settings: Any) -> Samples:
    """Draw first-stage decisions of a solved two-stage model, from exp(-κ · cost).

    The cost is that of `result.surrogate`, the model that chose the decision. For a large model it
    is made of Benders cuts, which understate the cost away from `result.x`.

    Args:
        result: What `solve` returned for a `TwoStageProblem`.
        kappa: κ. By default it puts the draws about 1% above the optimum.
        **settings: Keywords of `sample`, such as `draws`, `chains`, `seed` and `time_limit`.

    Returns:
        Draws of the first-stage variables, shape (chains, draws, n₁).

    Raises:
        InputError: The result holds no evaluated two-stage decision, or a setting is not valid.
        NoDrawsError: A limit came before the first draw.

    Example:
        Order at 1 a unit and sell at 3, to a demand of 10 or 20. The best order is 20:

        >>> from mc2jax import Problem, Scenario, TwoStageProblem, solve
        >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
        >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
        >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
        >>> sample_decisions(solve(shop)).mean.round()
        array([20.])
    """
    if result.surrogate is None or result.objective is None:
        raise InputError("expected the result of solving a two-stage model")
    size = len(result.names)
    if kappa is None:
        kappa = result.surrogate.num_variables / (0.01 * max(1.0, abs(result.objective)))
    samples = sample(result.surrogate, kappa, **settings)
    return dataclasses.replace(samples, draws=samples.draws[:, :, :size], names=result.names)
