"""Finds the optimum from which `within` and `margin` are measured.

Here the optimum is only an input, so HiGHS goes first. Its point is checked, and so is its
certificate on a continuous model. Our own searches work beside it on a model with integers, and
take over a model that it cannot take or whose answer fails its check.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mc2jax.checks import certificates
from mc2jax.errors import InputError, ModelWarning, NoDrawsError, warn_caller
from mc2jax.linear.annealer import annealing_seconds, solve_continuous
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.extremes import Extremes
from mc2jax.near_optimal.level import Level
from mc2jax.presolve.highs import GeometryError
from mc2jax.results.incumbent import Incumbent, Infeasible, infeasible, unbounded
from mc2jax.results.result import Result, Status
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

    A search that cannot prove its point ends after `share` of the time left, unless it has none
    yet. If the target states its level, the search ends at the first point that reaches it, and
    may take all the time for that.

    Raises:
        InputError: The model is unbounded.
    """
    start, allowed = target.start_in(problem), run.part(share).hurried()
    run.report("finding the optimum", 0)
    if problem.integrality.any():
        # A continuous model should not wait for the integer searches to load.
        from mc2jax.integer.solving import solve_integer

        results = solve_integer(problem, allowed, start=start, tree_shapes=tree_shapes)
    else:
        results = _continuous_results(problem, allowed, start)
    for result in results:
        if result.status == Status.UNBOUNDED:
            raise InputError(f"there is no optimum to be near. {result.message}")
        yield Optimum(problem, target, result)
        has_point = result.x is not None and target.is_reached(problem, result.x)
        if has_point and (target.limit is not None or allowed.budget.remaining <= 0):
            return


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
    found = f"{result.objective:.10g}, found by {result.found_by}"
    if result.status != Status.OPTIMAL:
        known = "no bound is known" if result.bound is None else f"the bound is {result.bound:.10g}"
        return f"{found} and not proved optimal: {known}"
    if result.proved_by != HIGHS:
        return f"{found} and proved optimal by {result.proved_by}"
    if problem.integrality.any():
        return f"{found} and proved optimal by HiGHS, whose proof cannot be checked"
    return f"{found} and proved optimal by its certificate, which mc2jax checked"


def _continuous_results(
    problem: Problem, run: RunContext, start: Floats | None
) -> Iterator[Result]:
    """HiGHS's answer, and then the annealer's if that is not proved."""
    if problem.hessian is None:
        result = _linear_result(problem, start)
    else:
        result = _quadratic_result(problem, start)
    yield result
    can_wait = annealing_seconds(problem, run) < run.budget.planned
    # A quadratic may be far from its optimum, where a linear program lacks only its proof.
    is_open = result.status == Status.FEASIBLE and (can_wait or problem.hessian is not None)
    if is_open or result.status == Status.NO_SOLUTION:
        for annealed in solve_continuous(problem, run, start=result.x):
            is_same = result.x is not None and np.array_equal(annealed.x, result.x)
            yield annealed.replace(found_by=result.found_by) if is_same else annealed


def _linear_result(problem: Problem, start: Floats | None) -> Result:
    incumbent, energy = Incumbent(problem), problem.sign * problem.cost
    try:
        extremes = Extremes(problem, start, first_form=energy)
    except Infeasible as proof:
        return infeasible(problem, proof)
    except GeometryError:
        return incumbent.result()
    found = extremes.minimise(energy)
    if found.ray is not None:
        return unbounded(problem, found.ray)
    incumbent.offer(extremes.start if found.x is None else found.x)
    if found.duals is not None:
        incumbent.offer_bound(certificates.dual_bound(problem, problem.sign * found.duals))
    return incumbent.result().replace(found_by=HIGHS, proved_by=HIGHS)
