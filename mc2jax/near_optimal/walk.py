"""Walks from known solutions of a model with integers to plans that are far apart.

Several walkers each stand at a solution. A step frees some of a walker's integers, and HiGHS
minimises a noisy cost that pushes it away from the plans that are farthest apart so far. The cost
also puts a price on the objective. Otherwise the first steps would spend the whole margin on what
they happen to free. Steps that gain nothing are given more work, and their neighbourhoods grow with
it, up to the whole model. The walk follows no law.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats
from mc2jax.near_optimal.distances import FarApart, far_apart, step_units
from mc2jax.near_optimal.exclusion import excluding
from mc2jax.near_optimal.level import energies
from mc2jax.near_optimal.neighbourhoods import Kind, Neighbourhoods
from mc2jax.near_optimal.plans import Plans
from mc2jax.near_optimal.subproblems import (
    Allowance,
    Relaxed,
    Solved,
    Subproblems,
)
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.patterns import relaxation
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.cores import on_all_cores, tasks_at_once
from mc2jax.runtime.policy import SECOND

_MOST_WALKERS = 16
# A step is meant to take at least this work, and at most that share of the stage. It is stopped at
# so many times what it was meant to take.
_LEAST_WORK, _MOST_SHARE, _OVERRUN = 0.04 * SECOND, 0.06, 3
# What a step's work is multiplied by after one that helped, and after one that did not.
_AFTER_SUCCESS, _AFTER_FAILURE = 0.8, 1.1
# The whole margin is priced at a multiple of the plans' mean distance. It stays between these, and
# moves so as to keep the walkers at about that share of the margin.
_LEAST_PRICE, _FIRST_PRICE, _MOST_PRICE, _USUAL_USE = 0.03, 0.4, 3.0, 0.85
_NOISE = 0.15
# A gain is notable if it is this share of the score, or that share of the margin.
_NOTABLE_SCORE, _NOTABLE_MARGIN = 0.005, 0.02
# A stage has stalled after so many steps without one, if they took that share of its allowance or
# several of them solved the whole model.
_PATIENCE, _IDLE_SHARE, _WHOLE_SOLVES = 30, 0.25, 8
# From this share of its time on, the walk looks for no better optimum, as that would move the level
# past plans that there is no time to replace.
_SETTLING = 0.6
# The most plans that a proof excludes one by one.
_MOST_EXCLUDED = 1000

# A task runs on any core. It returns what is then to be done with its answer, on the walk's own.
_Task = Callable[[], Callable[[], None]]


@dataclasses.dataclass(eq=False)
class _Walker:
    x: Floats
    relaxed: Relaxed
    is_busy: bool = False


@dataclasses.dataclass
class _Stage:
    """One aim's allowance and progress, and the work that its next step is meant to take."""

    allowance: Allowance
    work: float = _LEAST_WORK
    steps: int = 0
    last_gain: int = 0
    mark: float = 0.0
    whole_solves: int = 0
    used_at_gain: float = 0.0

    def note(self, has_helped: bool, score: float, notable: float, *, was_whole: bool) -> None:
        most = max(_MOST_SHARE * self.allowance.total, _LEAST_WORK)
        self.work *= _AFTER_SUCCESS if has_helped else _AFTER_FAILURE
        self.work = min(max(self.work, _LEAST_WORK), most)
        self.steps, self.whole_solves = self.steps + 1, self.whole_solves + was_whole
        if score > self.mark + notable:
            self.mark, self.last_gain, self.whole_solves = score, self.steps, 0
            self.used_at_gain = self.allowance.used

    @property
    def idle_steps(self) -> int:
        return self.steps - self.last_gain

    def has_stalled(self, *, is_patient: bool) -> bool:
        is_long = not is_patient and self.allowance.used - self.used_at_gain > _IDLE_SHARE
        return self.idle_steps >= _PATIENCE and (is_long or self.whole_solves >= _WHOLE_SOLVES)


class Walk:
    """Adds to `plans`, of a model that HiGHS does not refuse, until `count` of them are far apart.

    Args:
        in_steps: Whether the quantities are integers, in `step_units`. Otherwise a quantity's unit
            is its range so far.

    Attributes:
        has_settled: Whether `spread` ended before its allowance did.
        has_all: Whether HiGHS has proved that no other plan differs in the quantities.
    """

    def __init__(self, plans: Plans, count: int, run: RunContext, *, in_steps: bool) -> None:
        self._plans, self._count, self._run, self._in_steps = plans, count, run, in_steps
        self._problem = problem = plans.problem
        self._subproblems, self._neighbourhoods = Subproblems(problem, run), Neighbourhoods(problem)
        self._rng, self._energy = np.random.default_rng([run.seed, 11]), problem.sign * problem.cost
        self._box, best = relaxation(problem), plans.known.best
        self._root = Relaxed(best, np.zeros(len(best)))
        self._has_varied = np.ptp(plans.known.points, axis=0) > 0
        self._price, self.has_settled = _FIRST_PRICE, False
        self.has_all, self._proof_work, self._next_proof = False, SECOND, 0.0
        self._chosen = FarApart(0, 0, keeps_first=False)
        self._choose_afresh()

    @property
    def points(self) -> Floats:
        """All the known plans, shape (p, n): the best, then the farthest apart, then the rest."""
        known, chosen = self._plans.known, self._chosen.labels.copy()
        points = np.vstack([known.best, *chosen, known.all_points])
        return points[self._plans.holds(points, known.level)]

    @property
    def is_short(self) -> bool:
        """Whether there are fewer than `count` plans that differ."""
        return not self._chosen.is_full

    def improve(self, allowance: Allowance) -> Iterator[None]:
        """Step towards a better objective until that stalls, so that the level settles early."""
        stage = _Stage(allowance, mark=-self._least)
        self._solve_root(allowance)

        def tasks() -> Iterator[_Task]:
            while allowance.left > 0 and not (
                stage.whole_solves or stage.has_stalled(is_patient=False)
            ):
                self._run.report("improving the best solution", allowance.used)
                yield self._descent(stage)

        yield from self._carry_out(tasks())
        self._neighbourhoods.start_afresh()

    def spread(self, allowance: Allowance) -> Iterator[None]:
        """Walk until the plans stop moving apart, or are proved to be all that there are."""
        self._solve_root(allowance)
        self._choose_afresh()
        stage, starts = _Stage(allowance), itertools.cycle(self._chosen.labels[::-1])
        number = max(min(self._count - 1, _MOST_WALKERS), tasks_at_once(self._run) + 1)
        walkers = [_Walker(next(starts), self._root) for _ in range(number)]

        def tasks() -> Iterator[_Task]:
            while allowance.left > 0 and not self.has_all and not self._has_stalled(stage):
                found = len(self._chosen.labels)
                self._run.report(f"walking, {found:,} plans", allowance.used)
                if self._is_proof_due(stage):
                    yield self._another(stage)
                    continue
                walker = next(walker for walker in walkers if not walker.is_busy)
                walkers.append(walkers.pop(walkers.index(walker)))
                yield self._step(walker, stage)
            self.has_settled = self.has_all or allowance.left > 0

        yield from self._carry_out(tasks())

    def _carry_out(self, tasks: Iterator[_Task]) -> Iterator[None]:
        for take_in in on_all_cores(self._run, tasks):
            take_in()
            yield

    def _has_stalled(self, stage: _Stage) -> bool:
        awaits_proof = self.is_short and self._can_exclude
        return not awaits_proof and stage.has_stalled(is_patient=self._run.budget.is_patient)

    @property
    def _least(self) -> float:
        return float(energies(self._problem, self._plans.known.best))

    @property
    def _margin(self) -> float:
        """The energy between the best plan and the level. It is never quite 0, to be divided by."""
        return max(self._plans.ceiling - self._least, 1e-4 * abs(self._least), 1e-12)

    @property
    def _usual_distance(self) -> float:
        """About the plans' mean distance. While that is small, a guess from the best one's size."""
        found, used = len(self._chosen.labels), self._plans.weights @ self._plans.known.best != 0
        return max((2 * self._chosen.score / max(found * (found - 1), 1)) ** 2, used.sum() / 8, 1)

    def _solve_root(self, allowance: Allowance) -> None:
        """The relaxation says which integers are cheap to move, and others go on from its basis."""
        if self._root.basis is None:
            limits = -math.inf, math.inf
            self._root = self._subproblems.relaxed(
                self._energy, limits, allowance.left / 4, self._root
            )
            allowance.spend(self._root.work)

    def _descent(self, stage: _Stage) -> _Task:
        best, least = self._plans.known.best, self._least

        def take_in(solved: Solved, _: Relaxed) -> tuple[float, bool]:
            if solved.x is None:
                return 0.0, False
            before = self._least
            self._take(solved.x)
            return least - float(self._energy @ solved.x), self._least < before

        def note(has_helped: bool, was_whole: bool) -> None:
            notable = _NOTABLE_MARGIN * self._margin
            stage.note(has_helped, -self._least, notable, was_whole=was_whole)

        limits = -math.inf, math.inf
        return self._task(stage, self._energy, limits, _Walker(best, self._root), take_in, note)

    def _step(self, walker: _Walker, stage: _Stage) -> _Task:
        plans, rng, margin = self._plans, self._rng, self._margin
        if self._energy @ walker.x > plans.ceiling + margin:  # the level has left it far behind
            walker.x = plans.known.points[rng.integers(len(plans.known.points))]
        x, energy = walker.x, float(self._energy @ walker.x)
        price = self._price * self._usual_distance * rng.lognormal(0, 0.5)
        price *= 1 if plans.holds(x, plans.known.level) else 4
        slopes = self._chosen.slopes(self._in_units(x), self._ways_off(x))
        aim, noisy = (
            price / margin * self._energy - (pushes / self._units) @ plans.weights
            for pushes in (slopes, slopes + _NOISE * rng.standard_normal(len(slopes)))
        )
        is_settling = plans.target.needs_optimum and stage.allowance.used > _SETTLING
        limits = min(self._least, energy) if is_settling else -math.inf, max(plans.ceiling, energy)

        def take_in(solved: Solved, relaxed: Relaxed) -> tuple[float, bool]:
            walker.is_busy, walker.relaxed = False, relaxed
            if solved.x is None:
                return 0.0, False
            walker.x, has_helped = solved.x, self._take(solved.x)
            use = min((float(self._energy @ walker.x) - self._least) / self._margin, 1.5)
            self._price *= math.exp((use - _USUAL_USE) / 6)
            self._price = min(max(self._price, _LEAST_PRICE), _MOST_PRICE)
            return float(aim @ (x - walker.x)), has_helped

        def note(has_helped: bool, was_whole: bool) -> None:
            score = self._chosen.score
            notable = _NOTABLE_SCORE * score * self._chosen.is_full
            stage.note(has_helped, score, notable, was_whole=was_whole)
            stage.mark = min(stage.mark, score)  # a new level or new units may have lowered it

        walker.is_busy = True
        return self._task(stage, noisy, limits, walker, take_in, note)

    def _task(
        self,
        stage: _Stage,
        cost: Floats,
        limits: tuple[float, float],
        walker: _Walker,
        take_in: Callable[[Solved, Relaxed], tuple[float, bool]],
        note: Callable[[bool, bool], None],
    ) -> _Task:
        """A solve near the walker. `take_in` returns its gain, and whether it helped the aim."""
        kind, (rng,) = self._neighbourhoods.next_kind(self._rng), self._rng.spawn(1)
        drawn, has_varied = dataclasses.replace(kind), self._has_varied.copy()
        x, meant, allowance = walker.x, stage.work, stage.allowance
        most = min(_OVERRUN * meant, allowance.left)
        most_relaxed = min(3 * most, allowance.left / 2)

        def finish(kind: Kind, solved: Solved, relaxed: Relaxed) -> None:
            gain, has_helped = take_in(solved, relaxed)
            kind.learn(max(gain, 0), solved.work + relaxed.work, solved.work / meant)
            allowance.spend(solved.work + relaxed.work)
            note(has_helped, drawn.share == 1 and solved.is_finished)

        def solve() -> Callable[[], None]:
            relaxed = walker.relaxed._replace(work=0.0)
            if drawn.name == "relaxed" and drawn.share < 1:
                relaxed = self._subproblems.relaxed(cost, limits, most_relaxed, relaxed)
            is_free = self._neighbourhoods.freed(drawn, x, relaxed, has_varied, rng)
            solved = self._subproblems.nearby(cost, limits, most, x, is_free)
            return partial(finish, kind, solved, relaxed)

        return solve

    @property
    def _can_exclude(self) -> bool:
        is_few = len(self._chosen.labels) <= _MOST_EXCLUDED
        return is_few and bool(self._plans.is_whole.all()) and self._proof_work > 0

    def _is_proof_due(self, stage: _Stage) -> bool:
        is_stuck = stage.idle_steps >= _PATIENCE / 4 or self._next_proof < 0
        return self.is_short and self._can_exclude and is_stuck and stage.steps >= self._next_proof

    def _another(self, stage: _Stage) -> _Task:
        """A solve of the whole model for a plan that differs from all so far."""
        plans, size, level = self._plans, self._problem.num_variables, self._plans.known.level
        work, limits = min(self._proof_work, stage.allowance.left), (-math.inf, plans.ceiling)
        values = (self._chosen.values * self._units).round()
        good = at_least_as_good(self._problem, None if level is None else level.value)
        self._next_proof = math.inf

        def finish(solved: Solved) -> None:
            stage.allowance.spend(solved.work)
            x, found = None if solved.x is None else solved.x[:size], len(self._chosen.labels)
            if x is not None and certificates.is_feasible(self._problem, x):
                self._take(x)
            # Past 100%, a better optimum widens the level.
            self.has_all = solved.bound == math.inf and plans.ceiling <= limits[1]
            has_helped = len(self._chosen.labels) != found or len(values) != found
            self._next_proof = -1 if has_helped else stage.steps + _PATIENCE / 4
            if not has_helped:
                self._proof_work *= 0 if solved.is_finished else 3

        def solve() -> Callable[[], None]:
            others = excluding(good, plans.weights, values)
            if others is None:
                return partial(finish, Solved(None, -math.inf, True, 0.0))
            subproblems = Subproblems(others, self._run)
            return partial(finish, subproblems.least(others.sign * others.cost, limits, work, None))

        return solve

    def _take(self, x: Floats) -> bool:
        """Take in a checked point. Returns whether the plans are now farther apart."""
        plans, before = self._plans, self._plans.known
        self._has_varied |= x != before.best
        if not plans.offer(x):
            return False
        if (
            plans.known.level is not before.level
            or (self._latest_units() > 1.5 * self._units).any()
        ):
            self._choose_afresh()
            return True
        return self._chosen.offer(self._in_units(x), x)

    def _choose_afresh(self) -> None:
        self._units, points = self._latest_units(), self.points
        keeps_first = self._plans.target.needs_optimum
        chosen = far_apart(self._in_units(points), self._count, keeps_first=keeps_first)
        chosen.labels = list(points[chosen.labels])
        self._chosen = chosen

    def _latest_units(self) -> Floats:
        """For the ranges so far. A quantity that has not moved is measured by its own size."""
        lower, negated_upper = np.split(self._plans.known.ends.least, 2)
        if self._in_steps:
            return step_units(-negated_upper - lower)
        widths, sizes = -negated_upper - lower, np.abs(self._plans.weights @ self._plans.known.best)
        is_wide = np.isfinite(widths) & (widths > 1e-6 * np.maximum(sizes, 1e-3))
        return np.where(is_wide, widths, np.where(self._plans.is_whole | (sizes < 1e-9), 1, sizes))

    def _in_units(self, x: Floats) -> Floats:
        return (self._plans.weights @ x.T).T / self._units

    def _ways_off(self, x: Floats) -> Floats:
        """For each quantity 1 or -1: up or down at random, unless its bounds leave only one way."""
        weights, box = self._plans.weights, self._box
        rising, falling = weights.maximum(0), -weights.minimum(0)
        has_room_above, has_room_below = x < box.upper, x > box.lower
        can_rise = rising @ has_room_above + falling @ has_room_below > 0
        can_fall = rising @ has_room_below + falling @ has_room_above > 0
        return np.where(
            can_rise & can_fall, self._rng.choice([-1, 1], len(can_rise)), 2 * can_rise - 1
        )
