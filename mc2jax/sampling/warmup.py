"""Finds a kernel, a basis and an over-relaxation by pilot runs, then freezes them."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mc2jax.kernels.billiard import Billiard, billiard
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats
from mc2jax.presolve.started_kernels import prepare_reduced
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.laws import ReducedLaw
from mc2jax.sampling.pilots import PILOT_DRAWS, Pilot, frozen, lengthening_pilots, run_pilot

# The kernel holds a number for every pair of walls.
_MOST_WALLS = 2000

# Sweeps per draw at which pilots in the slack basis pause for a rival, and at which all stop.
_FIRST_THINNING, _LAST_THINNING = 32, 512
# The usual spread, one for quick chains, which can resonate with thinning, and one for slow ones.
_SPREADS = (0.5, 1.0, 0.12)
# Whitening does little for chains that are this quick already.
_QUICK_TIME = 4


class WarmedUp(NamedTuple):
    """A sampler, the law in its coordinates, and whether its directions are whitened."""

    sampler: FrozenSampler
    law: ReducedLaw
    is_whitened: bool


class _Trial(NamedTuple):
    """A sampler, its latest pilot, and its directions unless they are the slack basis."""

    sampler: FrozenSampler
    pilot: Pilot
    directions: Floats | None = None

    @property
    def work(self) -> float:
        """Per effective draw."""
        return self.pilot.cost * self.sampler.sweep_work


def warm_up(
    law: ReducedLaw, positions: Floats, run: RunContext, overrelaxation: float | None
) -> WarmedUp:
    """The cheapest sampler per effective draw, among those that the pilots tried.

    The slack basis comes first, since it wins wherever the set has corners. If it mixes slowly,
    the whitened basis is tried against it, and then billiard trajectories. Each pilot goes on from
    the chains of the last. Cost is counted, not timed, so a seed fixes the choice.
    """
    trials = _Trials(law, run, overrelaxation or _SPREADS[0])
    best = trials.in_slack_basis(positions[:, None], 1, _FIRST_THINNING)
    if best.pilot.time > _QUICK_TIME:
        best = trials.against_whitened(best)
    if not best.pilot.is_resolved:
        best = trials.lengthened(best)
    if overrelaxation is None:
        best = trials.against_billiard(trials.against_other_spread(best))
    return WarmedUp(frozen(best.sampler, best.pilot), trials.law, best.directions is not None)


class _Trials:
    """The pilots of one law. `law` is in the coordinates of the latest."""

    def __init__(self, law: ReducedLaw, run: RunContext, spread: float) -> None:
        self.law, self._run, self._spread = law, run, spread
        self._streams = itertools.count(100)

    def in_slack_basis(self, start: Floats, first: int, most: int) -> _Trial:
        def refitted(pilot: Pilot | None) -> FrozenSampler:
            self.law, draws = self.law.recentred(start if pilot is None else _later(pilot.draws))
            return self.law.sampler(self._run, draws[:, -1], self._spread)

        return _Trial(*lengthening_pilots(refitted, self._run, self._streams, most, first=first))

    def whitened(self, history: Floats, first: int, most: int, to_beat: float = np.inf) -> _Trial:
        directions = None

        def refitted(pilot: Pilot | None) -> FrozenSampler:
            nonlocal directions, history
            history = history if pilot is None else np.hstack([_later(history), pilot.draws])
            directions = whitening(history)
            return self.law.sampler(self._run, history[:, -1], self._spread, directions)

        found = lengthening_pilots(refitted, self._run, self._streams, most, to_beat, first)
        return _Trial(*found, directions)

    def against_whitened(self, best: _Trial) -> _Trial:
        run, pilot = self._run, best.pilot
        to_beat, work = pilot.time * best.sampler.sweep_work, self.law.whitened_work(run)
        # A dense direction soon meets one of the near walls. An unresolved time is only a floor.
        least_time = 2 + self.law.near_walls(pilot.draws) / 10
        could_win = work * least_time < to_beat * (1 if pilot.is_resolved else 10)
        if (
            not could_win
            or 4 * work * len(pilot.draws) * PILOT_DRAWS > run.policy.sampling.most_pilot
        ):
            return best
        rival = self.whitened(pilot.draws, 1, pilot.thinning, to_beat)
        if rival.pilot.time * rival.sampler.sweep_work < to_beat:
            return rival
        return best

    def lengthened(self, best: _Trial) -> _Trial:
        """The same kind of sampler, after longer pilots if they can be afforded."""
        pilot, first = best.pilot, 2 * best.pilot.thinning
        work = best.sampler.sweep_work * len(pilot.draws) * PILOT_DRAWS * first
        if work > self._run.policy.sampling.most_pilot:
            return best
        if best.directions is None:
            return self.in_slack_basis(_later(pilot.draws), first, _LAST_THINNING)
        return self.whitened(pilot.draws, first, _LAST_THINNING)

    def against_other_spread(self, best: _Trial) -> _Trial:
        is_quick = best.pilot.time < _QUICK_TIME
        if not is_quick and self.law.near_walls(best.pilot.draws) > best.pilot.draws.shape[-1] / 4:
            return best  # in a corner a narrow spread keeps chains on their orbits
        spread = _SPREADS[1] if is_quick else _SPREADS[2]
        sampler = self.law.sampler(self._run, best.pilot.draws[:, -1], spread, best.directions)
        pilot = run_pilot(sampler, self._run, next(self._streams), best.pilot.thinning)
        rival = _Trial(sampler, pilot, best.directions)
        return rival if rival.work < 0.85 * best.work else best

    def against_billiard(self, best: _Trial) -> _Trial:
        if not best.pilot.is_resolved:
            return best
        fitted = fitted_billiard(self.law, best.pilot.draws, self._run)
        # At best a trajectory gives an independent draw, so most sets need no trial.
        if fitted is None or fitted[1] > 0.8 * best.work:
            return best
        sampler = frozen(best.sampler, best.pilot)._replace(kernel=fitted[0], sweep_work=fitted[1])
        rival = _Trial(sampler, run_pilot(sampler, self._run, next(self._streams), 1))
        return rival if rival.pilot.is_resolved and rival.work < 0.8 * best.work else best


def _later(draws: Floats) -> Floats:
    return draws[:, -(PILOT_DRAWS // 2) :]


def whitening(draws: Floats) -> Floats:
    """The symmetric root of the correlation, the whitening that stays nearest the slack basis."""
    flat = draws.reshape(-1, draws.shape[-1])
    spread = np.maximum(flat.std(axis=0), 1e-150)
    standard = (flat - flat.mean(axis=0)) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(flat))
    floor = 1e-12 if len(flat) > 10 * len(values) else 1e-2
    return spread[:, None] * (vectors * np.sqrt(np.maximum(values, floor))) @ vectors.T


def fitted_billiard(
    law: ReducedLaw, draws: Floats, run: RunContext
) -> tuple[Billiard, float] | None:
    """The kernel and a step's work, if the law is uniform or a proper normal within walls."""
    reduction, kappa, costs = law.reduction, law.kappa, run.policy.sweep
    flat = draws.reshape(-1, reduction.dimension)
    walls = np.isfinite([reduction.lower, reduction.upper]).sum()
    if not 0 < walls <= _MOST_WALLS or len(flat) < 10 * reduction.dimension:
        return None
    if law.level is not None:
        return None
    uniform = prepare_reduced(reduction, run.dtype, 0.0).kernel
    assert isinstance(uniform, SweepKernel)
    try:
        if kappa:
            normals = np.vstack([np.eye(reduction.dimension), reduction.matrix])
            precision = kappa * (normals.T * reduction.curvature) @ normals
            values = np.linalg.eigvalsh(precision)
            if values[0] <= 1e-8 * values[-1]:
                return None
            covariance = np.linalg.inv(precision)
            centre = -kappa * covariance @ reduction.cost
        else:
            centre, covariance = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        kernel = billiard(uniform.polytope, centre, covariance, normal=bool(kappa))
    except np.linalg.LinAlgError:
        return None
    count, whitened = len(kernel.limits), (flat - centre) @ np.asarray(kernel.unroot).T
    gaps = np.asarray(kernel.limits) - whitened @ np.asarray(kernel.gauges)[:, :count]
    # A wall is hit at the rate of the density beside it, times the mean speed towards it.
    depth = 0.05 * gaps.std(axis=0) + 1e-12
    rate = ((gaps < depth).mean(axis=0) / depth).sum() / math.sqrt(2 * math.pi)
    duration = min(float(np.asarray(kernel.duration)), 5 * float(whitened.std(axis=0).max()))
    most = math.ceil(rate * duration + 1.5 * math.sqrt(rate * duration)) + 3
    work = most * (costs.harmonic_leg if kappa else costs.straight_leg) * kernel.kicks.shape[1]
    return kernel.replace(duration=duration, most_bounces=most), work
