"""Warms up a continuous model at every κ of a ladder, from one preparation.

The chains walk up from the least κ in steps small enough for neighbouring laws to overlap. That
keeps them near equilibrium, and the energies on the way give log Z between the rungs.
"""

import itertools
from collections.abc import Iterator, Sequence

from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.reduction import endless_direction, proper_reduction
from mc2jax.results.ladder import Station
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.continuous import reduced_law, single_point, starting_chains
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.laws import ReducedLaw, cool_to
from mc2jax.sampling.pilots import PILOT_DRAWS
from mc2jax.sampling.targets import Target
from mc2jax.sampling.warmup import WarmedUp, warm_up, whitening

# A step in κ moves the mean energy by about this many deviations.
_STEP = 1.5
_MOST_STEPS_BETWEEN_RUNGS = 500


def ladder_samplers(
    problem: Problem,
    kappas: Sequence[float],
    run: RunContext,
    chains: int,
    spread: float,
    stations: list[Station],
) -> list[FrozenSampler]:
    """Samplers of one shape, in the order of `kappas`. Steps between rungs join `stations`."""
    law, _ = reduced_law(problem, Target(max(kappas)), run)
    if not all(kappas) and endless_direction(law.reduction, level_set=False) is not None:
        proper_reduction(problem, None, level_set=False)  # raises, and names the direction
    run.stopwatch.begin("warmup")
    if not law.reduction.dimension:
        return [single_point(law, run, chains)] * len(kappas)
    # A κ that is not quite 0 gives the uniform law the same kernel as the other rungs.
    least = 1e-20 / (law.reduction.energy_scale or 1.0)
    rising, streams = sorted({max(kappa, least) for kappa in kappas}), itertools.count(10_000)
    law, positions = starting_chains(law._replace(kappa=rising[0], one_shape=True), run, chains)
    samplers: dict[float, FrozenSampler] = {}
    for kappa, following in itertools.zip_longest(rising, rising[1:]):
        rung = warm_up(law, positions, run, spread)
        samplers[kappa] = rung.sampler
        if following is not None:
            law, positions = _walk(rung, following, spread, run, streams, stations)
    return [samplers[max(kappa, least)] for kappa in kappas]


def _walk(
    rung: WarmedUp,
    goal: float,
    spread: float,
    run: RunContext,
    streams: Iterator[int],
    stations: list[Station],
) -> tuple[ReducedLaw, Floats]:
    """Carry a rung's chains to within a step of `goal`."""
    sampler, law, is_whitened = rung
    problem = law.reduction.problem
    thinning = round(sampler.sweeps_per_draw / 4) | 1
    for step in range(_MOST_STEPS_BETWEEN_RUNGS):
        run.report(f"warming up, κ = {law.kappa:.3g}", 0)
        draws = sampler.draws(run, next(streams), thinning, PILOT_DRAWS)[:, PILOT_DRAWS // 2 :]
        energies = problem.sign * problem.objective(sampler.lift.restore(draws))
        if step:
            stations.append(Station(law.kappa, energies))
        if (goal - law.kappa) * energies.std() <= _STEP:
            return law._replace(kappa=goal), draws[:, -1]
        law, draws = law.recentred(draws)
        law = law._replace(kappa=law.kappa + _STEP / energies.std())
        sampler = law.sampler(run, draws[:, -1], spread, whitening(draws) if is_whitened else None)
    return cool_to(law._replace(kappa=goal), run, len(draws))
