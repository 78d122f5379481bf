"""Short runs that measure how fast a sampler mixes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mc2jax.diagnostics import autocorrelation_time
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler

PILOT_DRAWS = 50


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


def run_pilot(sampler: FrozenSampler, run: RunContext, stream: int, thinning: int) -> Pilot:
    draws = sampler.draws(run, stream, thinning, PILOT_DRAWS)
    return Pilot(draws, *slowest_times(sampler.lift.restore(draws), thinning), thinning)


def slowest_times(x: Floats, thinning: int) -> tuple[float, float]:
    """A `Pilot`'s `time` and `folded_time`, from draws of shape (chains, draws, variables)."""
    series = x, np.abs(x - x.mean(axis=(0, 1)))
    time, folded_time = (float(autocorrelation_time(one).max()) * thinning for one in series)
    return time, folded_time


def lengthening_pilots(
    sampler_for: Callable[[Pilot | None], FrozenSampler],
    run: RunContext,
    streams: Iterator[int],
    most: int,
    to_beat: float = np.inf,
    first: int = 1,
) -> tuple[FrozenSampler, Pilot]:
    """Run longer and longer pilots, each from a sampler fitted to the last, until two have mixed.

    They start at `first` sweeps per draw. They also stop at `most`, or when the work per effective
    draw is plainly more than `to_beat`.
    """
    pilot, thinning, resolved = None, first, 0
    while True:
        sampler = sampler_for(pilot)
        run.report(f"warming up, {PILOT_DRAWS * thinning} sweeps", 0)
        pilot = run_pilot(sampler, run, next(streams), thinning)
        resolved += pilot.is_resolved
        work = sampler.sweep_work * len(sampler.positions) * PILOT_DRAWS * thinning
        # A first fit is rough, so it must be further behind.
        beaten = pilot.time * sampler.sweep_work > (2 if thinning > 1 else 4) * to_beat
        # A long pilot that has mixed was itself fitted to long ones, so it is not repeated.
        is_long = thinning >= 4 and work > run.policy.sampling.long_pilot
        if (
            resolved >= 2 - is_long
            or beaten
            or thinning >= most
            or 2 * work > run.policy.sampling.most_pilot
        ):
            return sampler, pilot
        if not pilot.is_resolved:
            is_far_off = pilot.time > PILOT_DRAWS * thinning / 2.5
            can_leap = 4 * thinning <= most and 4 * work <= run.policy.sampling.most_pilot
            thinning *= 4 if is_far_off and can_leap else 2


def frozen(sampler: FrozenSampler, pilot: Pilot) -> FrozenSampler:
    """The sampler to sample with, going on from its pilot."""
    positions = pilot.draws[:, -1].astype(sampler.positions.dtype)
    return sampler._replace(
        positions=positions,
        sweeps_per_draw=max(pilot.time, pilot.folded_time),
        sweeps_per_effective=pilot.cost,
    )


def settled(
    sampler: FrozenSampler, run: RunContext, streams: Iterator[int], most: int
) -> tuple[FrozenSampler, bool]:
    """A sampler whose kernel needs no more fitting, after pilots, and whether they mixed."""

    def continued(pilot: Pilot | None) -> FrozenSampler:
        return sampler if pilot is None else sampler._replace(positions=pilot.draws[:, -1])

    last, pilot = lengthening_pilots(continued, run, streams, most)
    return frozen(last, pilot), pilot.is_resolved
