"""Finds the optimum from which `within` and `margin` are measured.

Here the optimum is only an input, so HiGHS goes first. Its point is checked, and so is its
certificate on a continuous model. Our own searches work beside it on a model with integers, and
take over a model that it cannot take or whose answer fails its check.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mc2jax.checks.certificates import is_feasible
from mc2jax.errors import InputError, ModelWarning, NoDrawsError, warn_caller
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.near_optimal.level import Level
from mc2jax.presolve.patterns import with_pattern_of
from mc2jax.results.result import Result, Status
from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.targets import Target

if TYPE_CHECKING:
    from mc2jax.integer.tree.packing import TreeShapes


class Optimum(NamedTuple):
    """The best that a search has found so far, and the target's level as measured from it."""

    problem: Problem
    target: Target
    result: Result

    @property
    def x(self) -> Floats:
        """The best checked point, shape (n,).

        Raises:
            NoDrawsError: There is none.
        """
        if self.result.x is None:
            raise NoDrawsError(self.result.message)
        return self.result.x

    @property
    def is_proved(self) -> bool:
        return self.result.status == Status.OPTIMAL

    @property
    def level(self) -> float | None:
        """The worst objective value that counts, unless the target is the whole feasible set."""
        if not self.target.needs_optimum:
            return self.target.limit
        objective = float(self.problem.objective(self.x))
        return objective + self.problem.sign * self.target.margin_at(objective)

    @property
    def solutions(self) -> Floats:
        """`x`, and then the other points met that are within the level, shape (k, n)."""
        pool, level = self.result.pool, self.level
        others = np.empty((0, len(self.x))) if pool is None else pool.x
        others = others[(others != self.x).any(axis=1)]
        if level is not None:
            others = others[Level.at(self.problem, level).holds(others)]
        return np.vstack([self.x, others])

    @property
    def source(self) -> str:
        """What the level rests on, if it was measured from an optimum."""
        if not self.target.needs_optimum or self.result.x is None:
            return self.target.level_source
        return level_source(self.problem, self.result)

    @property
    def doubts(self) -> tuple[str, ...]:
        """What to warn of."""
        if not self.target.needs_optimum or self.result.objective is None:
            return ()
        return self.target.doubts(self.result.objective, is_proved=self.is_proved)


def search_optimum(
    problem: Problem,
    target: Target,
    run: RunContext,
    share: float = 0.5,
    *,
    tree_shapes: "TreeShapes | None" = None,
) -> Iterator[Optimum]:
    """Yield ever better solutions, from the target's start if it has one.

    A search that has not proved its point ends after `share` of the time left, unless it has none
    yet. If the target states its level, the search ends at the first point that reaches it, and
    may take all the time for that.

    Raises:
        InputError: The model is unbounded.
    """
    # A call without a margin should not wait for this to load.
    from mc2jax.partner.solving import solve_with_highs

    has_integers, whole = problem.integrality.any(), run.budget
    budget = _Share(whole.part(share).limit, is_hurried=True, whole=whole)
    run.report("finding the optimum", 0)
    results = solve_with_highs(
        problem,
        dataclasses.replace(run, budget=budget),
        start=target.start_in(problem),
        tree_shapes=tree_shapes,
    )
    with contextlib.closing(results):  # which ends HiGHS's process
        for number, result in enumerate(results):
            if result.status == Status.UNBOUNDED:
                raise InputError(f"there is no optimum to be near. {result.message}")
            yield Optimum(problem, target, result)
            if result.x is None or not target.is_reached(problem, result.x):
                continue
            if target.limit is not None:
                return
            # The first is only the start, and a linear program that is cut short gives nothing.
            if has_integers or number:
                budget.has_point.set()
    if (completed := _completed(problem, result)) is not None:
        yield Optimum(problem, target, completed)


@dataclasses.dataclass(frozen=True)
class _Share(Budget):
    """A part of a budget, which lasts as long as the whole until `has_point` is set."""

    whole: Budget = dataclasses.field(default_factory=Budget)
    has_point: threading.Event = dataclasses.field(default_factory=threading.Event)

    @property
    def remaining(self) -> float:
        return super().remaining if self.has_point.is_set() else self.whole.remaining


def _completed(problem: Problem, result: Result) -> Result | None:
    """The result with the best continuous part for its integers, if it has both kinds.

    A point that leans on HiGHS's tolerance would set a level that the exact optimum misses.
    """
    from mc2jax.partner.highs import solve_by_highs, why_highs_refuses

    is_mixed = problem.integrality.any() and not (problem.integrality & INTEGER).all()
    if result.x is None or not is_mixed or why_highs_refuses(problem):
        return None
    rest = with_pattern_of(problem, result.x)
    status, x, *_ = solve_by_highs(rest, options={"primal_feasibility_tolerance": 1e-9})
    if status != Status.OPTIMAL or x is None or not is_feasible(problem, x):
        return None
    return result.replace(x=x, objective=float(problem.objective(x)))


def find_optimum(problem: Problem, target: Target, run: RunContext, share: float = 0.5) -> Optimum:
    """The last of `search_optimum`.

    Raises:
        InputError: The model is unbounded.
        NoDrawsError: No point was found, or none that reaches a level which the target states.
    """
    *_, optimum = search_optimum(problem, target, run, share)
    target.require_reached(problem, optimum.x)
    return optimum


def measured_target(problem: Problem, target: Target, run: RunContext) -> Target:
    """The target with any margin turned into a level, and the optimum as its start.

    It warns of the optimum's `doubts`.
    """
    if not target.needs_optimum:
        return target
    optimum = find_optimum(problem, target, run)
    for message in optimum.doubts:
        warn_caller(message, ModelWarning)
    target = target._replace(within=None, margin=None, limit=optimum.level)
    return target._replace(start=tuple(optimum.x.tolist()), level_source=optimum.source)


def level_source(problem: Problem, result: Result) -> str:
    """The best objective, who found it, and who proved it or how far off it may be."""
    from mc2jax.partner.verdicts import HIGHS, START

    finder = "given as the start" if result.found_by == START else f"found by {result.found_by}"
    found = f"{result.objective:.10g}, {finder}"
    if result.status != Status.OPTIMAL and result.bound is None:
        return f"{found}; not proved optimal, and no bound is known"
    if result.status != Status.OPTIMAL:
        return f"{found}; not proved optimal, and {result.bound_by}'s bound is {result.bound:.10g}"
    proved = f"{found}; proved optimal by {result.proved_by}"
    if result.proved_by != HIGHS:
        return proved
    return f"{proved}, and mc2jax {'cannot check' if problem.integrality.any() else 'checked'} that"
