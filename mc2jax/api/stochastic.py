"""One call from an uncertain model to a decision."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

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
from mc2jax.stochastic.one_stage import maximize_utility
from mc2jax.stochastic.portfolio import solve_portfolio


@one_call
def maximize_expectation(
    utility: Callable[[Any, Any], Any],
    scenario: Callable[[Any, Any], Any],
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
        utility: A JAX function of a scenario and x. It should not be negative.
        scenario: A JAX function that draws a scenario from a key and x.
        region: A bounded model of the decisions, which may be integers. Its objective is unused.
        copies: J, or its schedule. The draws' spread falls as 1/√J.
        chains, draws: How many chains, and draws from each at the last J.
        shift: Added to the utility. Keep it as small as makes the utility positive, since the
            effective κ is J over the shifted utility.
        seed, time_limit, device, progress: As for `solve`.

    Returns:
        The mean of the draws as `x`, its expected utility as `objective` with an `interval`, and
        the draws as `samples`.
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_problem(region)
    schedule = np.atleast_1d(copies).tolist()
    for name, values in (("copies", schedule or [None]), ("chains", [chains]), ("draws", [draws])):
        for value in values:
            require_count(name, value)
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
    """Maximise E[-exp(-γ(r'x + r_f))] for normal excess returns r, by the paper's Gibbs sampler.

    Args:
        mean, covariance: Of r, shapes (n,) and (n, n).
        returns: In their place, observed excess returns, shape (periods, n).
        risk_aversion, risk_free: γ and r_f.
        long_only: Forbid negative holdings.
        budget: What the holdings must add up to.
        copies: J. By default it follows from the Sharpe ratio, and is larger with limits.
        draws: Per chain. By default, a fixed amount of work sets them.
        names, chains, seed, time_limit, progress: As for `maximize_expectation`.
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
    for name, value in (
        ("copies", 1 if copies is None else copies),
        ("chains", chains),
        ("draws", 1 if draws is None else draws),
    ):
        require_count(name, value)
    region = Problem(np.zeros(len(centre)), lower=0 if long_only else -np.inf, names=names)
    region = region if budget is None else region.with_rows(np.ones(len(centre)), budget, budget)
    return best_result(
        run,
        solve_portfolio(centre, root, risk_aversion, risk_free, region, run, copies, chains, draws),
    )


@one_call
def sample_decisions(result: Result, kappa: float | None = None, **settings: Any) -> Samples:
    """Draws of the first-stage decision of a solved two-stage model, from exp(-κ · cost).

    The cost is that of `result.surrogate`, the model that chose the decision. By default κ puts
    the draws about 1% above the optimum. Other keywords go to `sample`.
    """
    if result.surrogate is None or result.objective is None:
        raise InputError("expected the result of solving a two-stage model")
    size = len(result.names)
    kappa = (
        result.surrogate.num_variables / (0.01 * max(1.0, abs(result.objective)))
        if kappa is None
        else kappa
    )
    samples = sample(result.surrogate, kappa, **settings)
    return dataclasses.replace(samples, draws=samples.draws[:, :, :size], names=result.names)
