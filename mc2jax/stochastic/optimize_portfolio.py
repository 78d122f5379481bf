"""One call from assets' returns to the portfolio of greatest expected utility."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.model.problem import Problem, as_array, as_symmetric, as_vector
from mc2jax.results.result import Result
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.stochastic.portfolio import solve_portfolio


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
