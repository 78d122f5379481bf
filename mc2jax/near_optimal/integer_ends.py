"""Finds the ends of ranges on a model with integers: by a bounded solve for each, or from a list.

A listed solution stands for a *pattern*: the values of its integers. Its continuous variables can
still move, so each pattern is a linear program with ranges of its own.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mc2jax.checks.models import analysis_of
from mc2jax.integer.enumeration.leaves import continuous_variables
from mc2jax.model.problem import Floats, Indices, Mask, Problem
from mc2jax.near_optimal.ends import Ends, prove_ends
from mc2jax.near_optimal.extremes import Extreme, Extremes, least_on_box
from mc2jax.near_optimal.plans import Plans
from mc2jax.near_optimal.subproblems import Allowance, Solved, Subproblems
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.highs import GeometryError
from mc2jax.presolve.patterns import relaxation, with_pattern_of
from mc2jax.results.incumbent import Infeasible
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.cores import on_all_cores
from mc2jax.runtime.policy import SECOND

# The least work of a solve in the first round, and how many times more each later round gives it.
_LEAST_WORK, _GROWTH = SECOND / 2, 4


class _Answer(NamedTuple):
    """A solve for the sum of some ends' forms, with their values and the ceiling when it began."""

    ends: Indices
    before: Floats
    ceiling: float
    solved: Solved


_Task = Callable[[], _Answer]


class EndSolver:
    """Solves for the open ends of `plans`, in rounds that give each of them ever more work.

    Attributes:
        has_failed: The ends whose solve finished with no proof that passed its check.
    """

    def __init__(self, plans: Plans, run: RunContext) -> None:
        self._plans, self._run, self._subproblems = plans, run, Subproblems(plans.problem, run)
        self.has_failed = np.zeros(len(plans.known.ends.least), bool)
        self._may_group = True

    @property
    def is_open(self) -> Mask:
        """The ends that more work may still prove."""
        return ~self._plans.known.ends.is_proved & ~self.has_failed

    def solve(self, allowance: Allowance) -> Iterator[None]:
        """Yield after each solve, until no end is open or the allowance is spent."""
        work = max(allowance.total / max(2 * self.is_open.sum(), 1), _LEAST_WORK)
        while allowance.left > 0 and self.is_open.any():
            self._may_group = True
            for answer in on_all_cores(self._run, self._round(work, allowance)):
                allowance.spend(answer.solved.work)
                self._take_in(*answer)
                yield
            work *= _GROWTH

    def _round(self, work: float, allowance: Allowance) -> Iterator[_Task]:
        for end in np.flatnonzero(self.is_open):
            if allowance.left <= 0:
                return
            self._run.report("ranges", self._plans.known.ends.is_proved.mean())
            if self._may_group and len(stuck := self._stuck()) > 1:
                self._may_group = False
                yield self._task(stuck, min(_GROWTH * work, allowance.left))
            if self.is_open[end]:
                yield self._task(np.array([end]), min(work, allowance.left))

    def _stuck(self) -> Indices:
        """The open ends of quantities that have never left their other, proved end.

        None of their forms can rise, so one solve of their sum moves some of them or proves all.
        """
        ends = self._plans.known.ends
        is_point = ends.least == -_opposite(ends.least)
        return np.flatnonzero(self.is_open & _opposite(ends.is_proved) & is_point)

    def _task(self, chosen: Indices, work: float) -> _Task:
        ends, limits = self._plans.known.ends, (-math.inf, self._plans.ceiling)
        assert ends.plans is not None
        cost, start = ends.forms[chosen].sum(axis=0), ends.plans[int(chosen[0])]
        solve = partial(self._subproblems.least, cost, limits, work, start)
        before = ends.least[chosen]
        return lambda: _Answer(chosen, before, limits[1], solve())

    def _take_in(self, chosen: Indices, before: Floats, ceiling: float, solved: Solved) -> None:
        plans = self._plans
        if solved.x is not None:
            plans.offer(solved.x)
        if plans.ceiling <= ceiling:
            plans.offer_bounds(chosen, solved.bound - (before.sum() - before))
        ends = plans.known.ends
        if len(chosen) > 1:
            self._may_group = bool((ends.least[chosen] < before).any())
        elif solved.is_finished and plans.ceiling == ceiling:
            self.has_failed[chosen] = ~ends.is_proved[chosen]


def prove_infinite_ends(plans: Plans, run: RunContext) -> Iterator[None]:
    """Prove the ends that are infinite, in a model whose objective is linear.

    The data are rational, so some multiple of a ray of the relaxation is whole, and leads from a
    known solution to others without end (Meyer's theorem).
    """
    ends = plans.known.ends
    relaxed = relaxation(at_least_as_good(plans.problem, ends.level))
    may_be_infinite = np.isinf(least_on_box(ends.forms, *analysis_of(relaxed).implied_bounds))
    if not may_be_infinite.any():
        return
    try:
        extremes = Extremes(relaxed)
    except (Infeasible, GeometryError):
        return  # the ends stay open
    may_be_infinite &= np.isinf(extremes.lower_bounds(ends.forms))
    # If forms cannot rise without end and their sum has a least value, then each has one.
    is_capped = may_be_infinite & ~_opposite(may_be_infinite)
    if is_capped.sum() > 1 and extremes.minimise(is_capped @ ends.forms).is_least:
        may_be_infinite &= ~is_capped
    for end in np.flatnonzero(may_be_infinite).tolist():
        run.report("infinite ends", end / len(may_be_infinite))
        if not ends.is_proved[end]:
            # The relaxation's own points are no solutions.
            ends.record(end, Extreme(ray=extremes.minimise(ends.form(end)).ray))
            yield


def widen_by_pattern(
    plans: Plans, patterns: Floats, run: RunContext, *, is_complete: bool
) -> Iterator[None]:
    """Let the continuous variables move in each listed pattern, shape (p, n)."""
    problem, ends = plans.problem, plans.known.ends
    is_open = can_move(ends, problem) & ~ends.is_proved
    good, proved_in_all = at_least_as_good(problem, ends.level), is_open & is_complete
    for number, x in enumerate(patterns if is_open.any() else ()):
        run.report("ranges of each pattern", number / len(patterns))
        own = Ends(plans.weights, keep_plans=True)
        own.is_proved = ~is_open
        own.offer(x)
        try:
            for _ in prove_ends(own, Extremes(with_pattern_of(good, x))):
                _widen(ends, own)
                yield
        except Infeasible:
            continue  # it met the level only by rounding
        except GeometryError:
            pass  # its ends stay open
        proved_in_all &= own.is_proved
    ends.is_proved |= proved_in_all


def _widen(ends: Ends, own: Ends) -> None:
    """Take in what one pattern has reached so far."""
    assert ends.plans is not None and own.plans is not None
    for end in np.flatnonzero(own.least < ends.least).tolist():
        ends.least[end], ends.plans[end] = own.least[end], own.plans[end]
    ends.is_proved |= ends.least == -np.inf


def can_move(ends: Ends, problem: Problem) -> Mask:
    """The ends whose form has a continuous variable."""
    return abs(ends.forms) @ continuous_variables(problem) > 0


def _opposite(values: np.ndarray) -> np.ndarray:
    """For each end, the value at the other end of its range."""
    return np.roll(values, len(values) // 2)
