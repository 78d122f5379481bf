"""One call from an uncertain model to a decision."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mc2jax.api.arguments import one_call, require_problem
from mc2jax.api.sampling import sample
from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.problem import Problem, as_array, as_symmetric, as_vector
from mc2jax.result import Result
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.samples import Samples
from mc2jax.stochastic.one_stage import Omega, maximize_utility
from mc2jax.stochastic.portfolio import solve_portfolio


@one_call
def maximize_expectation(
    utility: Callable[[Omega, jax.Array], jax.typing.ArrayLike],
    scenario: Callable[[jax.Array, jax.Array], Omega],
    region: Problem,
    seed: int = 0,
    *,
    copies: int | Sequence[int] = (8, 32, 128, 512, 2048),
    chains: int = 16,
    draws: int = 200,
    shift: float = 0.0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Maximise E[utility(ω, x)] with the J-copy chain, whose draws of x follow E[utility]^J.

    Args:
        utility: A JAX function from a scenario ω and x, shape (n,), to a number. It may be
            negative. NaN counts as the worst outcome, with a warning.
        scenario: A JAX function that draws ω, any pytree, from a random key and x.
        region: A bounded model of the decisions, which may be integers. Its objective is unused.
        seed: Without a time limit, the same seed gives the same answer.
        copies: J, or its schedule. The draws' spread falls as 1/√J.
        chains, draws: How many chains, and draws from each at the last J.
        shift: Added to the utility. If the sum still goes negative, a larger shift is found, J is
            raised up to 8 times to match, and the message says so. A negative shift sharpens
            the law of a utility that is far above 0.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the decision so
            far is returned, and its message says how uncertain it is.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Show a bar on standard error.

    Returns:
        A result that is never `optimal`, with the mean of the draws as `x`, its expected utility
        on fresh scenarios as `objective` with a 95% `interval`, and the draws as `samples`.

    Raises:
        InputError: The region is unbounded, a single point or semi-continuous, the utility has no
            expected value, or a setting is not valid.

    Example:
        >>> result = maximize_expectation(
        ...     lambda demand, x: 1 - (x[0] - demand) ** 2,
        ...     lambda key, x: jax.random.uniform(key),
        ...     Problem([0], upper=1),
        ...     copies=64,
        ... )
        >>> print(result.x.round(1), round(result.objective, 2))
        [0.5] 0.92
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_problem(region)
    schedule = np.atleast_1d(copies).tolist()
    for count in schedule or [None]:
        require_count("copies", count)
    require_count("chains", chains)
    require_count("draws", draws)
    shift = as_vector("shift", shift, 1, finite=True)[0]
    results = maximize_utility(utility, scenario, region, run, schedule, chains, draws, shift)
    return best_result(run, results)


@one_call
def optimize_portfolio(
    mean: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    *,
    returns: ArrayLike | None = None,
    risk_aversion: float = 1.0,
    risk_free: float = 0.0,
    long_only: bool = False,
    budget: float | None = None,
    names: Sequence[str] | None = None,
    copies: int | None = None,
    chains: int = 16,
    draws: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Maximise E[-exp(-γ(r'x + r_f))] for normal excess returns r, by Gibbs sampling.

    This is Polson and Sokolov's portfolio sampler. Without limits the optimum is Σ⁻¹μ/γ.

    Args:
        mean, covariance: μ and Σ of r, shapes (n,) and (n, n).
        returns: In their place, observed excess returns, shape (periods, n).
        risk_aversion: γ, which must be positive.
        risk_free: r_f. It changes the utility, but not the best holdings.
        long_only: Forbid negative holdings.
        budget: What the holdings must add up to. By default there is no such limit.
        names: The assets' names, by default x0, x1, ...
        copies: J. By default it follows from the Sharpe ratio, and is larger with limits.
        chains: How many chains.
        draws: Draws per chain. By default, a fixed amount of work sets them.
        seed: Without a time limit, the same seed gives the same answer.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the best point so
            far is returned.
        progress: Show a bar on standard error.

    Returns:
        A result that is never `optimal`, with the mean of the drawn holdings as `x`, its expected
        utility as `objective` with a 95% `interval`, and the draws as `samples`.

    Raises:
        InputError: Both forms of the data are given or neither is, the covariance is not positive
            definite, the limits leave only one portfolio, or a setting is not valid.

    Example:
        >>> optimize_portfolio([0.08], [[0.04]], risk_aversion=2, draws=200).x.round(1)
        array([1.])
    """
    run = start_run(seed, time_limit, progress=progress)
    if (returns is None) == (mean is None) or (mean is None) != (covariance is None):
        raise InputError("give mean and covariance, or returns")
    if returns is not None:
        history = as_array("returns", returns)
        if history.ndim != 2 or len(history) <= history.shape[1] or not np.isfinite(history).all():
            raise InputError(
                "returns must be finite, with a column per asset and more rows than columns"
            )
        mean, covariance = history.mean(axis=0), np.atleast_2d(np.cov(history.T))
    centre = as_vector("mean", mean, finite=True)
    try:
        root = np.linalg.cholesky(as_symmetric("covariance", covariance, len(centre)).toarray())
    except np.linalg.LinAlgError:
        raise InputError("covariance is not positive definite") from None
    require_positive("risk_aversion", risk_aversion)
    require_positive("budget", budget, or_zero=not long_only)
    require_count("copies", 1 if copies is None else copies)
    require_count("chains", chains)
    require_count("draws", 1 if draws is None else draws)
    region = Problem(np.zeros(len(centre)), lower=0 if long_only else -np.inf, names=names)
    region = region if budget is None else region.with_rows(np.ones(len(centre)), budget, budget)
    return best_result(
        run,
        solve_portfolio(centre, root, risk_aversion, risk_free, region, run, copies, chains, draws),
    )


@one_call
def sample_decisions(result: Result, kappa: float | None = None, **settings: Any) -> Samples:
    """Draw first-stage decisions of a solved two-stage model, from exp(-κ · cost).

    The cost is that of `result.surrogate`, the model that chose the decision.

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

        >>> from mc2jax import Scenario, TwoStageProblem, solve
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
