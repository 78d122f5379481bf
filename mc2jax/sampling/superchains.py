"""Forks warmed-up chains into superchains, so that nested R-hat can end a run of short chains.

A superchain's chains leave one point. While they remember it they agree better with each other
than with other superchains, and nested R-hat measures that. The points are where separate chains
ended their warm-up. If those are still creeping away from their common start, the forks need
many times as long to hide the differences between them, so the superchains disagree.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from mc2jax.checks.convexity import is_convex
from mc2jax.diagnostics import FEWEST_DRAWS, RHAT_LIMIT, superchain_means, superchain_sizes
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Problem
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.frozen import FrozenSampler, chunks_in_step

if TYPE_CHECKING:
    from mc2jax.sampling.collecting import Request, Sampler

# Pilots need no more chains than this, so no more superchains can have starts of their own.
_PILOT_CHAINS = 64
_FEWEST_SUPERCHAINS = 8
# Split R-hat passes at about this many effective draws in each chain.
_ESS_FOR_SPLIT_RHAT = 150
# With no target nothing waits for a pass, so split R-hat needs a margin over that. Superchains
# then aim at this many effective draws in each of their chains.
_AMPLE_FOR_SPLIT_RHAT, _ESS_IN_SUPERCHAINS = 200, 100
# By chance, the worst of thousands of variables seems to have an ESS this many times too low.
_WORST_BY_CHANCE = 3
# A superchain of this many chains passes after a few draws. A larger one needs a longer burn-in.
_AMPLE_MEMBERS = 16
# Burn-in ends when superchains explain at most this many times the variance that chance would,
# or after this many autocorrelation times.
_MOST_OVER_CHANCE, _MOST_STEPS = 1.3, 100
_FIRST_STREAM = 50


def superchains_for(chains: int, target_ess: float | None) -> int | None:
    """How many superchains suit a target. None if split R-hat would pass as soon.

    More superchains give a surer test and surer errors, but raise nested R-hat: at equilibrium its
    square is about 1 + superchains / ESS. So there are as many as the draws pay for anyway.
    """
    if target_ess is None or chains < 2 * _FEWEST_SUPERCHAINS:
        return None
    if _WORST_BY_CHANCE * target_ess > _ESS_FOR_SPLIT_RHAT * chains:
        return None
    paid_for = max(target_ess * (RHAT_LIMIT**2 - 1), chains / _AMPLE_MEMBERS, _FEWEST_SUPERCHAINS)
    return 2 ** int(math.log2(min(paid_for, chains / 2, _PILOT_CHAINS)))


def chunk_length_for(chains: int) -> int:
    """The most draws in a chunk of superchains, which may need only a few."""
    return max(FEWEST_DRAWS, 512 // chains)


def warmed_up(
    warm_up: Callable[[RunContext, "Request"], Sequence["Sampler"]],
    problem: Problem,
    request: "Request",
    run: RunContext,
) -> Sequence["Sampler"]:
    """The samplers of `warm_up`, in superchains if they then pass R-hat sooner."""
    chains, superchains = request.chains, superchains_for(request.chains, request.target_ess)
    if request.target_ess is None:
        return [_forked_if_slow(one, problem, request, run) for one in warm_up(run, request)]
    if superchains is None or not _has_one_mode(problem):
        return warm_up(run, request)
    can_share_pilots = jax.process_count() == 1 or _PILOT_CHAINS % jax.device_count() == 0
    pilots = min(chains, _PILOT_CHAINS) if can_share_pilots else chains
    found = warm_up(run, request._replace(chains=pilots))
    samplers = [sampler for sampler in found if isinstance(sampler, FrozenSampler)]
    per_effective = sum(sampler.sweeps_per_draw * sampler.sweep_work for sampler in samplers)
    if chains == pilots and _ESS_FOR_SPLIT_RHAT * chains * per_effective < SECOND:
        # There is nothing to save, and other tools can check split R-hat.
        return found
    forks = [_forked(sampler, chains, superchains) for sampler in samplers]
    return [_burnt_in(sampler, superchains, run) for sampler in forks]


def thinning_for(sampler: FrozenSampler, draws: int) -> int:
    """Enough sweeps per draw for superchains with that many draws to pass nested R-hat."""
    return int(_ESS_IN_SUPERCHAINS * sampler.sweeps_per_draw / draws) | 1


def _forked_if_slow(
    sampler: "Sampler", problem: Problem, request: "Request", run: RunContext
) -> "Sampler":
    """Superchains, if the draws that were asked for cannot be thinned enough for split R-hat."""
    if not isinstance(sampler, FrozenSampler) or request.thinning is not None:
        return sampler
    sweeps = request.draws * sampler.affordable_thinning(request.draws, run.policy.sampling)
    is_slow = sweeps < _AMPLE_FOR_SPLIT_RHAT * sampler.sweeps_per_draw
    if not (is_slow and request.chains >= 2 * _FEWEST_SUPERCHAINS and _has_one_mode(problem)):
        return sampler
    forked = _forked(sampler, request.chains, _FEWEST_SUPERCHAINS)
    return _burnt_in(forked, _FEWEST_SUPERCHAINS, run)


def _has_one_mode(problem: Problem) -> bool:
    """Whether every law on the model is log-concave. A few starts could all miss another mode."""
    if problem.integrality.any():
        return False
    if problem.hessian is None:
        return True
    curved = np.flatnonzero(abs(problem.hessian).sum(axis=1))
    return bool(is_convex(problem.sign * problem.hessian[curved][:, curved].toarray()))


def _forked(sampler: FrozenSampler, chains: int, superchains: int) -> FrozenSampler:
    """Each superchain starts where the first of its share of the sampler's chains stands."""
    shares = superchain_sizes(len(sampler.positions), superchains)
    starts = sampler.positions[shares.cumsum() - shares]
    return sampler._replace(
        positions=np.repeat(starts, superchain_sizes(chains, superchains), axis=0),
        remarks=sampler.remarks._replace(superchains=superchains),
    )


def _burnt_in(sampler: FrozenSampler, superchains: int, run: RunContext) -> FrozenSampler:
    """The chains once they have forgotten their starts, or once that has cost too much.

    It has to be measured. Over-relaxed chains swing about the mean, so they can remember a start
    for a hundred autocorrelation times. Whatever they still remember shows in the diagnostics.
    """
    work = len(sampler.positions) * sampler.sweep_work
    step = max(math.ceil(sampler.sweeps_per_draw), 2)
    most = min(_MOST_STEPS * step, run.policy.sampling.most_pilot / work)
    done, passes, streams = 0, 0, itertools.count(_FIRST_STREAM)
    # One pass may be luck.
    while passes < 2 and done < most:
        run.report(f"warming up, {superchains} superchains", done / most)
        sweeps = math.ceil(min(max(step, done / 3), most - done))
        sampler = sampler._replace(positions=_advanced(sampler, sweeps, run, next(streams)))
        passes = passes + 1 if _have_forgotten(sampler.positions, superchains) else 0
        done += sweeps
    return sampler


def _advanced(sampler: FrozenSampler, sweeps: int, run: RunContext, stream: int) -> np.ndarray:
    """The positions after at least that many sweeps."""
    chains = len(sampler.positions)
    chunks = math.ceil(sweeps * chains * sampler.sweep_work / run.policy.sampling.chunk)
    if isinstance(sampler.kernel, SparseSweep):
        last = sampler.draws(run, stream, math.ceil(sweeps / chunks), chunks)
    else:
        # A chunk's length is compiled in, so this takes the one that the draws are likely to have.
        length = chunk_length_for(chains)
        thinning = math.ceil(sweeps / (chunks * length))
        stepping = sampler._replace(thinning=thinning, chunk_length=length)
        *_, (_, last) = chunks_in_step([stepping], [range(chunks * length)], run, stream=stream)
    return last[:, -1].astype(sampler.positions.dtype)


def _have_forgotten(positions: np.ndarray, superchains: int) -> bool:
    """Whether superchains differ little more than by chance, on average over the coordinates."""
    chains, moving = len(positions), positions[:, np.ptp(positions, axis=0) > 0].T.astype(float)
    if not moving.size:
        return True
    means = superchain_means(moving, superchains)
    shared = np.repeat(means, superchain_sizes(chains, superchains), axis=1)
    explained = np.mean(shared.var(axis=1) / moving.var(axis=1))
    return bool(explained <= _MOST_OVER_CHANCE * (superchains - 1) / (chains - 1))
