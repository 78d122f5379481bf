"""All the solutions of a target if the tree holds them, or else weighted samples of them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.passes import Leaves, Pass
from mc2jax.model.problem import Floats
from mc2jax.near_optimal.level import least_energies
from mc2jax.presolve.patterns import relaxation
from mc2jax.results.log_estimate import LogEstimate
from mc2jax.runtime.budget import Budget

_PILOT_SIZE, _LEAST_SIZE = 64, 16
# A pass that is to list everything may be this many times the size of the others.
_ROOM_TO_LIST = 64
# The most values of the leaves' points to keep in memory.
_MOST_VALUES = 2**25
# An estimate is trusted with this many passes and effective leaves, and at most this error.
_LEAST_PASSES, _LEAST_LEAVES, MOST_ERROR = 5, 50, 0.12
# One with more than this error must still be trusted after as many passes again.
_SAFE_ERROR = 0.08
# exp(-κ f) is cut off where all that lies beyond has under e⁻²⁰ of its mass.
_NEGLIGIBLE = 20.0


class WorkLimits(NamedTuple):
    """What `weigh_leaves` may spend.

    Attributes:
        particles: The size of each weighted pass, at most.
        passes: How many of those, unless the estimate needs confirming.
        listing_work: For the attempt to list everything.
        weighing_work: For the weighted passes together.
    """

    particles: int
    passes: int
    listing_work: float
    weighing_work: float


class WeightedLeaves(NamedTuple):
    """The leaves of independent passes, or of one that dropped nothing.

    Attributes:
        sign: Turns their objectives into energies.
        has_lost_weight: Whether some solutions had no chance to be among them.
    """

    passes: tuple[Leaves, ...]
    sign: float
    is_complete: bool = False
    has_lost_weight: bool = False

    @property
    def is_empty(self) -> bool:
        return not any(len(leaves.objective) for leaves in self.passes)

    def log_masses(self, kappa: float) -> list[Floats]:
        """For each pass, the logarithm of each leaf's weight times exp(-κ f)."""
        return [part.log_weight - kappa * self.sign * part.objective for part in self.passes]

    def shares(self, kappa: float) -> Floats:
        """Each leaf's probability, over all passes."""
        return special.softmax(np.concatenate(self.log_masses(kappa)))

    def effective_leaves(self, kappa: float) -> float:
        """Their effective number, in which a leaf that was sure to be kept adds no noise."""
        log_weight = np.concatenate([leaves.log_weight for leaves in self.passes])
        noise = float(self.shares(kappa) ** 2 @ -np.expm1(-log_weight))
        return 1 / noise if noise > 0 else math.inf

    def total(self, kappa: float = 0.0) -> LogEstimate:
        """The sum of exp(-κ f) over the solutions, which at κ = 0 is their number."""
        if self.is_empty:
            return LogEstimate(-math.inf, 0.0 if self.is_complete else math.inf)
        logs = np.array([np.logaddexp.reduce(part) for part in self.log_masses(kappa)])
        if self.is_complete:
            count = len(self.passes[0].objective)
            return LogEstimate(float(logs[0]) if kappa else math.log(count), 0.0)
        log_value, error = mean_of_replicates(logs)
        # Passes can agree exactly, and still have missed what one leaf in so many would show.
        return LogEstimate(log_value, max(error, 1 / self.effective_leaves(kappa), 1e-12))

    def doubt(self, kappa: float = 0.0) -> str:
        """Why `total` and its error cannot be trusted. Empty if they can."""
        if self.is_complete:
            return ""
        if self.is_empty:
            return "no particle reached a solution"
        if self.has_lost_weight:
            return "the tree could not follow every branch to its end"
        if len(self.passes) < _LEAST_PASSES:
            return f"only {len(self.passes)} of the tree's passes finished"
        if (effective := self.effective_leaves(kappa)) < _LEAST_LEAVES:
            return f"it rests on about {effective:.0f} effective leaves"
        if (error := self.total(kappa).standard_error) > MOST_ERROR:
            return f"its passes disagree, with an error of {error:.0%}"
        return ""

    def needs_confirming(self, kappa: float) -> bool:
        """Whether it is only just trusted. Skewed passes may agree because none was heavy."""
        return not self.doubt(kappa) and self.total(kappa).standard_error > _SAFE_ERROR


def mean_of_replicates(logs: Floats) -> LogEstimate:
    """The mean of independent estimates, from their logarithms.

    The error is widened by Student's t, so that three of it cover as often as three true ones.
    """
    values, count = np.exp(logs - logs.max()), len(logs)
    error = math.inf
    if count > 1:
        widening = special.stdtrit(count - 1, special.ndtr(3)) / 3
        error = widening * values.std(ddof=1) / values.mean() / math.sqrt(count)
    return LogEstimate(float(logs.max() + np.log(values.mean())), float(error))


class _KeptPass:
    """A pass and the leaves that it has given, with the first `width` variables of each."""

    def __init__(self, enumerator: Enumerator, tree_pass: Pass, width: int) -> None:
        self._enumerator, self.tree_pass, self._width = enumerator, tree_pass, width
        self._parts, self._energies, self._values = [Leaves.empty(width)], [np.zeros(0)], 0

    def run(self, work: float, budget: Budget, *, may_drop: bool = True) -> None:
        for leaves in self._enumerator.advance(self.tree_pass, work, budget):
            self._energies.append(least_energies(self._enumerator.problem, leaves.x))
            self._parts.append(leaves._replace(x=leaves.x[:, : self._width].copy()))
            self._values += self._parts[-1].x.size
            if not (may_drop or self.may_complete):
                return

    @property
    def leaves(self) -> Leaves:
        """Those within the level as it now stands."""
        leaves, level = Leaves.joined(self._parts), self._enumerator.level
        if level is None:
            return leaves
        return leaves.only(np.concatenate(self._energies) <= level.energy)

    @property
    def may_complete(self) -> bool:
        return not self.tree_pass.has_dropped and self._values <= _MOST_VALUES


def weigh_leaves(
    enumerator: Enumerator,
    kappa: float,
    limits: WorkLimits,
    budget: Budget,
    *,
    keeps_points: bool = True,
) -> Iterator[WeightedLeaves]:
    """Yield ever better leaves for exp(-κ f), or none if the tree is too slow for the model.

    A short attempt to list everything comes first, and then a small pilot pass. The attempt goes
    on if the pilot found few solutions. Otherwise the pilot's cost sizes the weighted passes.
    """
    score = scores.for_boltzmann(kappa) if kappa else scores.for_counting
    ceiling, run = _negligible_energy(enumerator, kappa), enumerator.run
    width = enumerator.problem.num_variables * keeps_points

    def begin(size: int) -> _KeptPass:
        return _KeptPass(enumerator, enumerator.start(size, score, lambda: ceiling), width)

    def gathered(*finished: _KeptPass) -> WeightedLeaves:
        passes = tuple(one.leaves for one in finished)
        has_lost_weight = any(one.tree_pass.has_lost_weight for one in finished)
        is_complete = finished[0].tree_pass.is_complete
        return WeightedLeaves(passes, enumerator.problem.sign, is_complete, has_lost_weight)

    def busy_seconds() -> float:
        return budget.elapsed - run.stopwatch.seconds()["compile"]

    run.report("listing solutions", 0)
    wide = begin(_ROOM_TO_LIST * limits.particles)
    wide.run(limits.listing_work / 10, budget.part(0.4), may_drop=False)
    if wide.tree_pass.is_complete:
        yield gathered(wide)
        return
    pilot, started = begin(_PILOT_SIZE), busy_seconds()
    pilot.run(limits.weighing_work / 3, budget)
    if not pilot.tree_pass.is_done:
        return
    work_per_second = pilot.tree_pass.work / max(busy_seconds() - started, 1e-3)
    yield (first := gathered(pilot))
    if first.is_complete:
        return
    if wide.may_complete and first.total().value <= wide.tree_pass.size:
        wide.run(limits.listing_work, budget.part(0.6), may_drop=False)
        if wide.tree_pass.is_complete:
            yield gathered(wide)
            return
    del wide

    work = min(limits.weighing_work, 0.8 * budget.remaining * work_per_second)
    affordable = _PILOT_SIZE * work / (limits.passes * pilot.tree_pass.work)
    in_memory = _MOST_VALUES / (2 * limits.passes * max(width, 1))
    size = int(max(min(limits.particles, affordable, in_memory), _LEAST_SIZE))
    finished: list[_KeptPass] = []
    for number in range(2 * limits.passes):
        if number == limits.passes and not gathered(*finished).needs_confirming(kappa):
            return
        run.report(f"weighing, {size} particles", number % limits.passes / limits.passes)
        latest = begin(size)
        latest.run(math.inf, budget)
        if latest.tree_pass.is_complete:
            yield gathered(latest)
        if latest.tree_pass.is_complete or not latest.tree_pass.is_done:
            return
        finished.append(latest)
        yield gathered(*finished)


def _negligible_energy(enumerator: Enumerator, kappa: float) -> float:
    """The energy past which even a box full of solutions would add nothing to exp(-κ f)."""
    if not kappa:
        return math.inf
    relaxed = relaxation(enumerator.problem)
    widths = (relaxed.upper - relaxed.lower)[enumerator.problem.integrality > 0]
    log_volume = float(np.log1p(np.clip(widths, 1, 1e15)).sum())
    size = abs(enumerator.best_energy)
    return enumerator.best_energy + (log_volume + _NEGLIGIBLE) / kappa + 1e-6 * size
