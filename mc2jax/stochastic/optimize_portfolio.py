"""The paper's Gibbs sampler for the portfolio of utility K - exp(-γ(r'x + r_f)), r normal.

The utility is the integral of γ exp(-γw) over w from -log(K)/γ to r'x + r_f. With one w per copy,
w is a truncated exponential, r a truncated normal, and x uniform on a polytope. Given every w,
x can move only about √(K/J) of its own spread, so each sweep ends with Metropolis moves of x in
which w is integrated out.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.model.problem import Floats, Problem, as_array, as_symmetric, as_vector
from mc2jax.presolve.reduction import reduce
from mc2jax.random.exponential import truncated_exponential
from mc2jax.random.normal import truncated_normal
from mc2jax.results.result import Result
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.stochastic.copies import is_inside
from mc2jax.stochastic.one_stage import (
    CHUNK,
    advance_chains,
    copy_samples,
    evaluated,
    with_mixing_advice,
)

# The largest J that is chosen by default.
_MOST_COPIES = 20_000
# By default, draws go on until this many copies have been swept.
_SWEPT_COPIES = 2e7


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
    progress: bool | None = None,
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
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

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
    results = _results(centre, root, risk_aversion, risk_free, region, run, copies, chains, draws)
    return best_result(run, results)


class _Market(NamedTuple):
    """The wealth γ r'x at a position z is (drift + e @ exposure) @ [z, 1], for a standard normal e.

    Attributes:
        polytope: The positions allowed.
        directions: Columns are the directions in which z moves, shape (d, d).
        drift, exposure: Shapes (d + 1,) and (assets, d + 1).
        floor: -log K, the wealth at which the utility is zero.
    """

    polytope: Polytope
    directions: Array
    drift: Array
    exposure: Array
    floor: Array | float


class _Chain(NamedTuple):
    """The position z, shape (d,), and each copy's e, shape (J, assets)."""

    position: Array
    shocks: Array


def _sweep(market: _Market, chain: _Chain, key: Array) -> tuple[_Chain, Array]:
    """Draw every w, then every return given its w, then the position."""
    level_key, shock_key, tail_key, gibbs_key, move_key = jax.random.split(key, 5)
    extended = jnp.append(chain.position, 1)
    mean, loadings = market.drift @ extended, market.exposure @ extended
    deviation = jnp.linalg.norm(loadings) + 1e-300
    ceilings = jnp.maximum(mean + chain.shocks @ loadings, market.floor)
    levels = truncated_exponential(level_key, 1.0, market.floor, ceilings)

    # A level w limits only the component of the shocks along the loadings.
    shocks = jax.random.normal(shock_key, chain.shocks.shape)
    component = truncated_normal(tail_key, 0.0, 1.0, (levels - mean) / deviation, jnp.inf)
    shocks += jnp.outer(component - shocks @ loadings / deviation, loadings / deviation)

    wealth = market.drift + shocks @ market.exposure
    allowed = Polytope(
        jnp.vstack([market.polytope.matrix, wealth[:, :-1]]),
        jnp.append(market.polytope.lower, levels - wealth[:, -1]),
        jnp.append(market.polytope.upper, jnp.full_like(levels, jnp.inf)),
    )
    basis = Basis.from_directions(allowed, market.directions)
    kernel = linear_gibbs(allowed, basis=basis, overrelaxation=0.5)
    state, _ = kernel.step(gibbs_key, kernel.init(chain.position), 0.0)
    position = _collapsed_moves(move_key, market, wealth, state.position)
    return _Chain(position, shocks), position


def _collapsed_moves(key: Array, market: _Market, wealth: Array, z: Array) -> Array:
    """One Metropolis move per direction, under the product of the copies' utilities."""

    def log_density(z: Array) -> Array:
        utilities = jnp.maximum(1 - jnp.exp(market.floor - wealth @ jnp.append(z, 1)), 1e-300)
        return jnp.where(is_inside(market.polytope, z), jnp.log(utilities).sum(), -jnp.inf)

    def move(
        carry: tuple[Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        z, old = carry
        direction, (length, uniform) = inputs
        # Steps of about two deviations either way waste the fewest tries.
        trial = z + (jnp.sign(length - 0.5) + 4 * (length - 0.5)) * direction
        new = log_density(trial)
        accepted = jnp.log(uniform) < new - old
        return (jnp.where(accepted, trial, z), jnp.where(accepted, new, old)), None

    uniforms = jax.random.uniform(key, (len(z), 2))
    (z, _), _ = lax.scan(move, (z, log_density(z)), (market.directions.T, uniforms))
    return z


def _results(
    mean: Floats,
    root: Floats,
    aversion: float,
    risk_free: float,
    region: Problem,
    run: RunContext,
    copies: int | None,
    chains: int,
    draws: int | None,
) -> Iterator[Result]:
    """Yield a portfolio after the warm-up at each J, and then one from the final draws.

    `root` is the covariance's Cholesky factor. `region` holds the user's limits.
    """
    size, sharpe = len(mean), float(np.linalg.norm(np.linalg.solve(root, mean)))
    is_limited = bool(region.num_rows or np.isfinite(region.lower).any())
    budget = float(np.abs(region.row_upper).sum())
    # The target is improper without a box. This one is far beyond any draw.
    far = (10 + 3 * sharpe) * np.linalg.norm(np.linalg.inv(root), axis=0) / aversion + budget
    reduction = reduce(region.replace(lower=np.maximum(region.lower, -far), upper=far))
    lift, origin = reduction.lift.matrix.toarray(), reduction.lift.origin
    affine = aversion * np.column_stack([lift, origin])
    drift, exposure = mean @ affine, root.T @ affine
    if not reduction.dimension:
        raise InputError("the limits leave one portfolio, so there is nothing to decide")
    whitening = np.linalg.inv(np.linalg.qr(exposure[:, :-1])[1])

    # K must exceed the loss exp(-γr'x) in all but 1e-4 of the returns, wherever the chains go.
    effective_kappa = 800 if is_limited else 50
    risks = aversion * np.linalg.norm(root, axis=1)
    reach = math.hypot(max(sharpe, budget * risks.mean()), math.sqrt(size / effective_kappa))
    log_k = max(3.7 * reach - sharpe**2, 2.0)
    needed = effective_kappa * math.exp(min(log_k + sharpe**2 / 2, 20))
    last = copies or int(min(needed, _MOST_COPIES))
    schedule = (last // 64 + 1, last // 8 + 1, last) if is_limited else (last,)

    # The chains start near the least risky portfolio, where the utility is surely positive.
    safest: np.ndarray = -np.linalg.lstsq(exposure[:, :-1], exposure[:, -1])[0]
    entries = reduction.entries(safest)
    overshoot = max((entries / reduction.lower).max(), (entries / reduction.upper).max(), 1e-9)
    starts = np.tile(safest * min(1.0, 0.999 / overshoot), (chains, 1))
    state = _Chain(on_host(starts), on_host(np.zeros((chains, 0, size))))
    polytope = Polytope(*map(on_host, (reduction.matrix, reduction.lower, reduction.upper)))
    directions: np.ndarray = whitening * math.exp(log_k / 2) / math.sqrt(schedule[0])
    rng, keys = np.random.default_rng(run.seed), map(run.key, itertools.count(100))

    def advance(count: int, sweeps: int) -> Floats:
        nonlocal state
        if state.shocks.shape[1] != count:
            state = state._replace(shocks=on_host(rng.normal(size=(chains, count, size))))
        market = _Market(polytope, on_host(directions), on_host(drift), on_host(exposure), -log_k)
        phase = f"sampling with J = {count}"
        state, positions = advance_chains(_sweep, market, state, sweeps, run, keys, phase)
        return positions

    def decide(positions: Floats, count: int) -> Result:
        samples = copy_samples(region, reduction.lift.restore(positions), count)
        best = samples.mean
        wealth = rng.normal(best @ mean + risk_free, np.linalg.norm(root.T @ best), 1_000_000)
        return evaluated(region, best, samples, -np.exp(-aversion * wealth))

    for count in schedule:
        for _ in range(2 if count == last else 4):
            recent = advance(count, CHUNK)[:, CHUNK // 2 :]
            spread = np.atleast_2d(np.cov(recent.reshape(-1, reduction.dimension).T))
            directions = np.linalg.cholesky(spread + 0.02 * directions @ directions.T)
        yield decide(recent, count)
    draws = draws or max(100, int(_SWEPT_COPIES / (last * chains)))
    yield with_mixing_advice(decide(advance(last, draws), last))
