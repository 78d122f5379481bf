"""Finds a kernel, a basis and an over-relaxation by pilot runs, then freezes them."""

import itertools

import numpy as np

from mc2jax.kernels.sweep import SweepKernel
from mc2jax.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.laws import ReducedLaw
from mc2jax.sampling.pilots import Pilot, frozen, lengthening_pilots, run_pilot
from mc2jax.sampling.trajectories import fitted_billiard

# Pilots stop growing at this many sweeps per draw.
_PILOT_THINNING = 512
# The usual spread, one for quick chains, which can resonate with thinning, and one for slow ones.
_SPREADS = (0.5, 1.0, 0.12)


def warm_up(
    law: ReducedLaw, positions: Floats, run: RunContext, overrelaxation: float | None
) -> tuple[FrozenSampler, ReducedLaw]:
    """The cheapest sampler per effective draw, among those that the pilots tried, and its law.

    The slack basis comes first, since it wins wherever the set has corners. If it mixes slowly,
    the whitened basis is tried against it, and then billiard trajectories. Cost is counted, not
    timed, so a seed fixes the choice.
    """
    streams = itertools.count(100)
    spreads = _SPREADS if overrelaxation is None else (overrelaxation,)

    def in_slack_basis(pilot: Pilot | None) -> FrozenSampler:
        nonlocal law
        law, draws = law.recentred(positions[:, None] if pilot is None else pilot.draws[:, 25:])
        return law.sampler(run, draws[:, -1], spreads[0])

    sampler, pilot = lengthening_pilots(in_slack_basis, run, streams, 32)
    directions = None
    if pilot.time > 4:
        history = pilot.draws

        def whitened(latest: Pilot | None) -> FrozenSampler:
            nonlocal directions, history
            history = history if latest is None else np.hstack([history[:, -25:], latest.draws])
            directions = whitening(history)
            return law.sampler(run, history[:, -1], spreads[0], directions)

        to_beat = pilot.time * sampler.sweep_work
        rival, rival_pilot = lengthening_pilots(whitened, run, streams, pilot.thinning, to_beat)
        if rival_pilot.time * rival.sweep_work < to_beat:
            sampler, pilot = rival, rival_pilot
            if not pilot.is_resolved:
                sampler, pilot = lengthening_pilots(whitened, run, streams, _PILOT_THINNING)
        else:
            directions, positions = None, rival_pilot.draws[:, -1]
            if not pilot.is_resolved:
                sampler, pilot = lengthening_pilots(in_slack_basis, run, streams, _PILOT_THINNING)

    for spread in spreads[1:]:
        if (spread > spreads[0]) == (pilot.time < 4):
            rival = law.sampler(run, pilot.draws[:, -1], spread, directions)
            rival_pilot = run_pilot(rival, run, next(streams), pilot.thinning)
            if rival_pilot.cost < 0.85 * pilot.cost:
                sampler, pilot = rival, rival_pilot
    if overrelaxation is None and pilot.is_resolved and isinstance(sampler.kernel, SweepKernel):
        fitted = fitted_billiard(law, sampler.kernel.polytope, pilot.draws, run.costs)
        to_beat = 0.8 * pilot.cost * sampler.sweep_work
        # At best a trajectory gives an independent draw, so most sets need no trial.
        if fitted is not None and fitted[1] < to_beat:
            rival = frozen(sampler, pilot)._replace(kernel=fitted[0], sweep_work=fitted[1])
            rival_pilot = run_pilot(rival, run, next(streams), 1)
            if rival_pilot.is_resolved and rival_pilot.cost * rival.sweep_work < to_beat:
                sampler, pilot = rival, rival_pilot
    return frozen(sampler, pilot), law


def whitening(draws: Floats) -> Floats:
    """The symmetric root of the correlation, the whitening that stays nearest the slack basis."""
    flat = draws.reshape(-1, draws.shape[-1])
    spread = np.maximum(flat.std(axis=0), 1e-150)
    standard = (flat - flat.mean(axis=0)) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(flat))
    floor = 1e-12 if len(flat) > 10 * len(values) else 1e-2
    return spread[:, None] * (vectors * np.sqrt(np.maximum(values, floor))) @ vectors.T
