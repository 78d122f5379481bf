"""Finds a kernel, a basis and an over-relaxation by pilot runs, then freezes them in a `Plan`."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mc2jax.diagnostics import autocorrelation_time
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.reduction import Reduction
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.problem import Floats
from mc2jax.solvers.cooling import Cooling, energy_scale
from mc2jax.solvers.flights import fitted_billiard
from mc2jax.solvers.plan import Plan
from mc2jax.solvers.reduced import reduced_kernel
from mc2jax.solvers.run import Run

PILOT_DRAWS = 50
# Pilots stop growing at this many tableau updates each, or this many sweeps per draw.
_PILOT_WORK, _PILOT_THINNING = 6e10, 512
# The usual spread, one for quick chains, which can resonate with thinning, and one for slow ones.
_SPREADS = (0.5, 1.0, 0.12)
# What drawing one coordinate costs, in tableau updates.
_DRAW_WORK = {"uniform": 40, "linear": 100, "quadratic": 200}


class Pilot(NamedTuple):
    """A short run, shape (chains, draws, d), and its slowest autocorrelation times in sweeps.

    Over-relaxed chains cross the mean quickly, but R-hat also watches their distance from it,
    whose time is `folded_time`.
    """

    draws: Floats
    time: float
    folded_time: float
    thinning: int

    @property
    def cost(self) -> float:
        """Sweeps per effective draw, where the tails count for less than the bulk."""
        return max(self.time, self.folded_time / 3)

    @property
    def is_resolved(self) -> bool:
        return self.time < PILOT_DRAWS * self.thinning / 8


def run_pilot(plan: Plan, run: Run, stream: int, thinning: int) -> Pilot:
    chunks = plan.chunks(run, stream, thinning, range(PILOT_DRAWS))
    draws = np.concatenate(list(chunks), axis=1, dtype=float)
    x = plan.restore(draws)
    series = x, np.abs(x - x.mean(axis=(0, 1)))
    time, folded_time = (float(autocorrelation_time(one).max()) * thinning for one in series)
    return Pilot(draws, time, folded_time, thinning)


def lengthening_pilots(
    plan_for: Callable[[Pilot | None], Plan],
    run: Run,
    streams: Iterator[int],
    most: int,
    to_beat: float = np.inf,
) -> tuple[Plan, Pilot]:
    """Run longer and longer pilots, each from a plan fitted to the last, until two have mixed.

    They also stop at `most` sweeps per draw, or when the work per effective draw is plainly more
    than `to_beat`.
    """
    pilot, thinning, resolved = None, 1, 0
    while True:
        plan = plan_for(pilot)
        run.report(f"warming up, {PILOT_DRAWS * thinning} sweeps", 0)
        pilot = run_pilot(plan, run, next(streams), thinning)
        resolved += pilot.is_resolved
        work = plan.sweep_work * len(plan.positions) * PILOT_DRAWS * thinning
        beaten = thinning > 1 and pilot.time * plan.sweep_work > 2 * to_beat
        if resolved == 2 or beaten or thinning >= most or 2 * work > _PILOT_WORK:
            return plan, pilot
        thinning *= 1 if pilot.is_resolved else 2


def frozen(plan: Plan, pilot: Pilot) -> Plan:
    """The plan to sample with, going on from its pilot."""
    positions = pilot.draws[:, -1].astype(plan.positions.dtype)
    return plan._replace(positions=positions, sweeps_per_draw=max(pilot.time, pilot.folded_time))


def settled(plan: Plan, run: Run, streams: Iterator[int], most: int) -> Plan:
    """A plan whose kernel needs no more fitting, once pilots have mixed its chains."""

    def continued(pilot: Pilot | None) -> Plan:
        return plan if pilot is None else plan._replace(positions=pilot.draws[:, -1])

    return frozen(*lengthening_pilots(continued, run, streams, most))


class Law(NamedTuple):
    """exp(-κ f) on a reduced model, or the uniform law where the objective reaches `level`."""

    reduction: Reduction
    kappa: float
    level: float | None = None

    def plan(
        self, run: Run, positions: Floats, spread: float, directions: Floats | None = None
    ) -> Plan:
        reduction, problem = self.reduction, self.reduction.problem
        rows, size = reduction.matrix.shape
        rows = -(-rows // 8) * 8
        kernel: Kernel = reduced_kernel(
            reduction,
            run.dtype,
            self.kappa,
            (rows, size),
            directions=directions,
            overrelaxation=spread,
        )
        kind = (
            "uniform" if not self.kappa else "quadratic" if reduction.curvature.any() else "linear"
        )
        work = size * (_DRAW_WORK[kind] + rows + size * (directions is not None))
        if self.level is not None:
            room = problem.sign * (self.level - problem.objective(reduction.origin))
            kernel = LevelSet(kernel, float(self.kappa * room))
        kappa = 1.0 if self.level is None else 0.0
        return Plan(
            kernel, kappa, positions.astype(run.dtype), reduction.origin, reduction.lift, work
        )

    def recentred(self, draws: Floats) -> tuple["Law", Floats]:
        """The law, and the draws, in the slack basis of those draws."""
        reduction, flat = self.reduction, draws.reshape(-1, draws.shape[-1])
        centre = reduction.entries(flat.mean(axis=0))
        slack = np.maximum(np.minimum(centre - reduction.lower, reduction.upper - centre), 1e-14)
        weight = np.hypot(1 / slack, np.sqrt(self.kappa * np.abs(reduction.curvature)))
        reduction, flat = reduction.recentred(flat, 1 / np.where(weight > 0, weight, 1))
        return self._replace(reduction=reduction), flat.reshape(draws.shape)


def cool_to(law: Law, run: Run, chains: int) -> tuple[Law, Floats]:
    """Chains near equilibrium at the law's κ, which may be far from the centre of the set."""
    reduction = law.reduction
    scale = energy_scale(reduction)
    if law.kappa * scale <= 1:
        return law, np.zeros((chains, reduction.dimension))
    schedule = Gated(0.1 / scale, law.kappa, 1.3, 2.0 if reduction.squares.is_convex else 1.05)
    cooling = Cooling(reduction, run, run.key(1), schedule, chains=chains, sweeps=2, tilted=False)
    cooling.settle_at(law.kappa, chunks=2)
    return law._replace(reduction=cooling.reduction), cooling.positions


def warm_up(law: Law, positions: Floats, run: Run, overrelaxation: float | None) -> Plan:
    """The cheapest sampler per effective draw, among those that the pilots tried.

    The slack basis comes first, since it wins wherever the set has corners. If it mixes slowly,
    the whitened basis is tried against it, and then reflecting flights. Cost is counted, not timed,
    so a seed fixes the choice.
    """
    streams = itertools.count(100)
    spreads = _SPREADS if overrelaxation is None else (overrelaxation,)

    def in_slack_basis(pilot: Pilot | None) -> Plan:
        nonlocal law
        law, draws = law.recentred(positions[:, None] if pilot is None else pilot.draws[:, 25:])
        return law.plan(run, draws[:, -1], spreads[0])

    plan, pilot = lengthening_pilots(in_slack_basis, run, streams, 32)
    directions = None
    if pilot.time > 4:
        history = pilot.draws

        def whitened(latest: Pilot | None) -> Plan:
            nonlocal directions, history
            history = history if latest is None else np.hstack([history[:, -25:], latest.draws])
            directions = _whitening(history)
            return law.plan(run, history[:, -1], spreads[0], directions)

        to_beat = pilot.time * plan.sweep_work
        rival, rival_pilot = lengthening_pilots(whitened, run, streams, pilot.thinning, to_beat)
        if rival_pilot.time * rival.sweep_work < to_beat:
            plan, pilot = rival, rival_pilot
            if not pilot.is_resolved:
                plan, pilot = lengthening_pilots(whitened, run, streams, _PILOT_THINNING)
        else:
            directions, positions = None, rival_pilot.draws[:, -1]
            if not pilot.is_resolved:
                plan, pilot = lengthening_pilots(in_slack_basis, run, streams, _PILOT_THINNING)

    for spread in spreads[1:]:
        if (spread > spreads[0]) == (pilot.time < 4):
            rival = law.plan(run, pilot.draws[:, -1], spread, directions)
            rival_pilot = run_pilot(rival, run, next(streams), pilot.thinning)
            if rival_pilot.cost < 0.85 * pilot.cost:
                plan, pilot = rival, rival_pilot
    if overrelaxation is None and pilot.is_resolved and isinstance(plan.kernel, SweepKernel):
        flying = fitted_billiard(law.reduction, law.kappa, plan.kernel.polytope, pilot.draws)
        to_beat = 0.8 * pilot.cost * plan.sweep_work
        # At best a flight gives an independent draw, so most sets need no trial.
        if flying is not None and flying[1] < to_beat:
            rival = frozen(plan, pilot)._replace(kernel=flying[0], sweep_work=flying[1])
            rival_pilot = run_pilot(rival, run, next(streams), 1)
            if rival_pilot.is_resolved and rival_pilot.cost * rival.sweep_work < to_beat:
                plan, pilot = rival, rival_pilot
    return frozen(plan, pilot)


def _whitening(draws: Floats) -> Floats:
    """The symmetric root of the correlation, the whitening that stays nearest the slack basis."""
    flat = draws.reshape(-1, draws.shape[-1])
    spread = np.maximum(flat.std(axis=0), 1e-150)
    standard = (flat - flat.mean(axis=0)) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(flat))
    floor = 1e-12 if len(flat) > 10 * len(values) else 1e-2
    return spread[:, None] * (vectors * np.sqrt(np.maximum(values, floor))) @ vectors.T
