"""The paper's Gibbs sampler for the portfolio of utility K - exp(-γ(r'x + r_f)), r normal.

The utility is the integral of γ exp(-γw) over w from -log(K)/γ to r'x + r_f. With one w per copy,
w is a truncated exponential, r a truncated normal, and x uniform on a polytope. Given every w,
x can move only about √(K/J) of its own spread, so each sweep ends with Metropolis moves of x in
which w is integrated out.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import chain_keys
from mc2jax.errors import InputError
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.presolve.reduction import reduce
from mc2jax.problem import Floats, Problem
from mc2jax.random.exponential import truncated_exponential
from mc2jax.random.normal import truncated_normal
from mc2jax.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.stochastic.one_stage import copy_samples, evaluated, with_mixing_advice
from mc2jax.stopping import stop_if_asked

_CHUNK, _MOST_COPIES = 25, 20_000
# By default, draws go on until this many copies have been swept.
_WORK = 2e7


@partial(jax.jit, static_argnames="mesh")
def _sweeps(key: Array, model: Any, chains: tuple[Array, Array], mesh: Mesh | None) -> Any:
    """Wealth is γ(r'x), which is drift(z) + exposure(z)'e for a standard normal e."""

    def one(model: Any, chain: Any) -> Any:
        polytope, directions, drift, exposure, floor = model

        def sweep(carry: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
            (z, shocks), keys = carry, jax.random.split(key, 5)
            extended = jnp.append(z, 1)
            mean, along = drift @ extended, exposure @ extended
            size = jnp.linalg.norm(along) + 1e-300
            w = truncated_exponential(
                keys[0], 1.0, floor, jnp.maximum(mean + shocks @ along, floor)
            )
            shocks = jax.random.normal(keys[1], shocks.shape)
            component = truncated_normal(keys[2], 0.0, 1.0, (w - mean) / size, jnp.inf)
            shocks += jnp.outer(component - shocks @ along / size, along / size)
            wealth = drift + shocks @ exposure
            limits = (
                jnp.append(polytope.lower, w - wealth[:, -1]),
                jnp.append(polytope.upper, jnp.full_like(w, jnp.inf)),
            )
            allowed = Polytope(jnp.vstack([polytope.matrix, wealth[:, :-1]]), *limits)
            kernel = linear_gibbs(
                allowed, basis=Basis.from_directions(allowed, directions), overrelaxation=0.5
            )
            z = kernel.step(keys[3], kernel.init(z), 0.0)[0].position
            z = _collapsed_moves(keys[4], polytope, directions, wealth, floor, z)
            return (z, shocks), z

        return lax.scan(sweep, chain[1], jax.random.split(chain[0], _CHUNK))

    return replicated(map_batch(one, model, (chain_keys(key, len(chains[0])), chains), mesh), mesh)


def _collapsed_moves(
    key: Array, polytope: Polytope, directions: Array, wealth: Array, floor: Array, z: Array
) -> Array:
    """One Metropolis move per direction, under the product of the copies' utilities."""

    def log_density(z: Array) -> Array:
        entries = polytope.entries(z)
        inside = ((entries >= polytope.lower) & (entries <= polytope.upper)).all()
        shares = jnp.maximum(1 - jnp.exp(floor - wealth @ jnp.append(z, 1)), 1e-300)
        return jnp.where(inside, jnp.log(shares).sum(), -jnp.inf)

    def move(carry: tuple[Array, Array], data: tuple[Array, Array]) -> tuple[Any, None]:
        (z, density), (direction, (length, test)) = carry, data
        # Steps of about two deviations either way waste the fewest tries.
        trial = z + (jnp.sign(length - 0.5) + 4 * (length - 0.5)) * direction
        new = log_density(trial)
        takes = jnp.log(test) < new - density
        return (jnp.where(takes, trial, z), jnp.where(takes, new, density)), None

    uniforms = jax.random.uniform(key, (len(z), 2))
    return lax.scan(move, (z, log_density(z)), (directions.T, uniforms))[0][0]


def solve_portfolio(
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
    """`root` is the covariance's Cholesky factor. `region` holds the user's limits."""
    size, sharpe = len(mean), float(np.linalg.norm(np.linalg.solve(root, mean)))
    is_limited = bool(region.num_rows or np.isfinite(region.lower).any())
    # The target is improper without a box. This one is far beyond any draw.
    risks = aversion * np.linalg.norm(root, axis=1)
    far = (10 + 3 * sharpe) * np.linalg.norm(np.linalg.inv(root), axis=0) / aversion + np.abs(
        np.nan_to_num(region.row_upper)
    ).sum()
    reduction = reduce(region.replace(lower=np.maximum(region.lower, -far), upper=far))
    lift, origin = reduction.lift.matrix.toarray(), reduction.lift.origin
    affine = aversion * np.column_stack([lift, origin])
    drift, exposure = mean @ affine, root.T @ affine
    if not reduction.dimension:
        raise InputError("the limits leave one portfolio, so there is nothing to decide")
    whitening = np.linalg.inv(np.linalg.qr(exposure[:, :-1])[1])

    # K must exceed the loss exp(-γr'x) in all but 1e-4 of the returns, wherever the chains go.
    ratio = 800 if is_limited else 50
    least_risk = (
        float(np.abs(np.nan_to_num(region.row_upper)).sum() * risks.mean())
        if region.num_rows
        else 0.0
    )
    reach = math.hypot(max(sharpe, least_risk), math.sqrt(size / ratio))
    log_k = max(3.7 * reach - sharpe**2, 2.0)
    last = copies or int(min(ratio * math.exp(min(log_k + sharpe**2 / 2, 20)), _MOST_COPIES))
    polytope = Polytope(*map(on_host, (reduction.matrix, reduction.lower, reduction.upper)))
    # The chains start near the least risky portfolio, where the utility is surely positive.
    safest: Any = -np.linalg.lstsq(exposure[:, :-1], exposure[:, -1])[0]
    moves = reduction.entries(safest)
    safest *= min(
        1.0, 0.999 / max((moves / reduction.lower).max(), (moves / reduction.upper).max(), 1e-9)
    )
    rng, streams = np.random.default_rng(run.seed), itertools.count(100)
    schedule = (last // 64 + 1, last // 8 + 1, last) if is_limited else (last,)
    directions: Any = whitening * math.exp(log_k / 2) / math.sqrt(schedule[0])
    state: Any = np.tile(safest, (chains, 1)), None

    def advance(count: int, sweeps: int) -> Floats:
        nonlocal state
        if state[1] is None or state[1].shape[1] != count:
            state = state[0], rng.normal(size=(chains, count, size))
        taken = []
        for done in range(0, sweeps, _CHUNK):
            run.report(f"sampling with J = {count}", done / sweeps)
            model = polytope, directions, drift, exposure, -log_k
            state, positions = jax.device_get(
                _sweeps(run.key(next(streams)), model, state, run.mesh_for(chains))
            )
            taken.append(positions)
            stop_if_asked()
        return np.hstack(taken)[:, :sweeps]

    def decide(positions: Floats, count: int) -> Result:
        samples = copy_samples(region, reduction.lift.restore(positions), count)
        best = samples.mean
        wealth = rng.normal(best @ mean + risk_free, np.linalg.norm(root.T @ best), 1_000_000)
        return evaluated(region, best, samples, -np.exp(-aversion * wealth))

    for count in schedule:
        for _ in range(2 if count == last else 4):
            recent = advance(count, _CHUNK)[:, _CHUNK // 2 :]
            spread = np.atleast_2d(np.cov(recent.reshape(-1, reduction.dimension).T))
            directions = np.linalg.cholesky(spread + 0.02 * directions @ directions.T)
        yield decide(recent, count)
    yield with_mixing_advice(
        decide(advance(last, draws or max(100, int(_WORK / (last * chains)))), last)
    )
