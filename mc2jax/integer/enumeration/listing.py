"""Lists the solutions of a target, by ever larger passes of the tree."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mc2jax.errors import InputError
from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.enumeration.leaves import continuous_variables, distinct_patterns, within
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.passes import Leaves, fits
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.level import Level, energies, rounding
from mc2jax.near_optimal.optimum import Optimum
from mc2jax.results.result import Result
from mc2jax.results.solutions import Solutions
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.targets import Target

_MOST_LISTED_VALUES = 2**26
# A pass gives its leaves near its end. So one with room for everything gets only a short trial,
# and then small ones come first, which leaves something to show at a time limit.
_ROOM_FOR_ALL = 2**20
_TRIAL_WORK, _SIZES = 3 * SECOND, tuple(32 * 4**step for step in range(9))


class Listing(NamedTuple):
    """A list in the making. Sorting waits for `solutions`, so that it is cheap to yield.

    Attributes:
        parts: Solutions, which may repeat or be past the level.
        is_proved: Whether a pass has shown that no solution is missing but for the limit.
        doubts, level_source: What the user should know of the level, and what it rests on.
    """

    problem: Problem
    limit: int
    parts: tuple[Leaves, ...] = ()
    level: Level | None = None
    is_proved: bool = False
    doubts: tuple[str, ...] = ()
    level_source: str = ""

    def best(self) -> Leaves:
        """The best distinct ones within the level, in order: one more than the limit at most."""
        leaves = Leaves.joined([Leaves.empty(self.problem.num_variables), *self.parts])
        leaves = within(leaves, self.level)
        leaves = leaves.only(np.argsort(energies(self.problem, leaves.x), kind="stable"))
        first, _ = distinct_patterns(self.problem, leaves.x)
        order = np.argsort(energies(self.problem, leaves.x[first]), kind="stable")
        return leaves.only(first[order[: self.limit + 1]])

    def solutions(self, stopped: str, seconds: float) -> Solutions:
        """`stopped` says why the work ended early, if it did."""
        x, objective, _ = self.best()
        is_cut, stopped = len(x) > self.limit, stopped or "The tree is too large to finish."
        if self.is_proved and is_cut:
            message = (
                f"There are more than the limit of {self.limit:,}, and none left out is better."
            )
        elif self.is_proved:
            message = "These are all the solutions." if len(x) else "The model is infeasible."
        elif not len(x):
            message = (
                f"{stopped} No solution was found, and none "
                "was ruled out. Try a longer time limit or another seed."
            )
        else:
            more = f"are more than the limit of {self.limit:,}" if is_cut else "may be more"
            message = (
                f"{stopped} There {more}, and some may be "
                "better than these. Try a narrower margin, a lower limit or a longer time limit."
            )
        complete = self.is_proved and not is_cut
        listed = x[: self.limit], objective[: self.limit]
        level = None if self.level is None else self.level.value
        names = self.problem.names
        return Solutions(*listed, complete, names, level, message, seconds, self.level_source)


def list_solutions(
    problem: Problem, target: Target, run: RunContext, limit: int
) -> Iterator[Listing]:
    """Yield ever longer lists, of at most `limit` solutions."""
    enumerator = Enumerator(problem, target, run)
    # A time limit may cut off every pass before its leaves, and the solver is quicker to a point.
    searches_first = target.is_near_optimal or bool(run.budget.limit)
    for _ in _search(enumerator) if searches_first else ():
        yield _listing(enumerator, limit, enumerator.searched)
    listing = _listing(enumerator, limit)
    if enumerator.is_infeasible:
        yield listing._replace(is_proved=True)
        return
    for listing in _by_passes(enumerator, limit, _SIZES):
        yield listing
    if not (searches_first or listing.is_proved or len(listing.parts[0].x)):
        for _ in _search(enumerator):
            yield _listing(enumerator, limit, enumerator.searched)


def list_from(
    optimum: Optimum, run: RunContext, limit: int, *, is_brief: bool
) -> Iterator[Listing]:
    """The same, once the optimum has been searched for. A brief attempt is one short pass."""
    enumerator = Enumerator(optimum.problem, optimum.target, run)
    enumerator.take(optimum.result)
    return _by_passes(enumerator, limit, () if is_brief else _SIZES)


def _listing(enumerator: Enumerator, limit: int, *parts: Leaves) -> Listing:
    problem, level = enumerator.problem, enumerator.level
    limit = max(min(limit, _MOST_LISTED_VALUES // problem.num_variables), 1)
    return Listing(problem, limit, parts, level, False, enumerator.doubts, enumerator.level_source)


def _by_passes(enumerator: Enumerator, limit: int, sizes: tuple[int, ...]) -> Iterator[Listing]:
    """Past `limit`, passes look only for solutions that would get in."""
    problem, run, updated = enumerator.problem, enumerator.run, partial(_listing, enumerator, limit)
    listing = updated(enumerator.searched)
    has_objective = problem.cost.any() or problem.hessian is not None
    score = scores.for_optimising if has_objective else scores.for_counting
    work_left = math.inf if run.budget.limit else run.budget.planned * SECOND / 2
    ceiling, unsorted = math.inf, 0

    def current_ceiling() -> float:
        return ceiling

    for size in (_ROOM_FOR_ALL, *sizes):
        is_trial = size == _ROOM_FOR_ALL
        tree_pass = enumerator.start(size, score, current_ceiling)
        work = _TRIAL_WORK if is_trial else work_left
        budget = run.budget.part(0.4) if is_trial and sizes else run.budget
        for leaves in enumerator.advance(tree_pass, work, budget):
            if len(leaves.x):
                listing, unsorted = updated(*listing.parts, leaves), unsorted + len(leaves.x)
            if unsorted > listing.limit / 2:
                listing, unsorted = updated(listing.best()), 0
                ceiling = min(ceiling, _ceiling(listing))
                if ceiling < math.inf and not has_objective:
                    yield listing._replace(is_proved=True)
                    return
            yield listing
        listing, work_left = updated(listing.best()), work_left - tree_pass.work
        is_complete, ceiling = tree_pass.is_complete, min(ceiling, _ceiling(listing))
        run.report(f"listing, {len(listing.parts[0].x):,} solutions", 0)
        yield listing._replace(is_proved=is_complete)
        is_last = not is_trial and (not tree_pass.is_done or tree_pass.size < size)
        if is_complete or is_last:
            return


def _search(enumerator: Enumerator) -> Iterator[Result]:
    """Only a margin needs the model to have an optimum."""
    try:
        yield from enumerator.search()
    except InputError:
        if enumerator.target.is_near_optimal:
            raise


def _ceiling(listing: Listing) -> float:
    """The most energy that a new solution may have and still change a sorted list."""
    problem, (x, objective, _) = listing.problem, listing.parts[0]
    if len(objective) <= listing.limit:
        return math.inf
    # Just under the last, so that ties are not searched for.
    last = problem.sign * objective[-1]
    return float(last - 100 * rounding(problem, x[-1]) - 4 * np.spacing(abs(last)) * bool(last))


def all_solutions(problem: Problem, run: RunContext, limit: int) -> Floats | None:
    """Every solution of a pure integer model, if a short pass finds them and they are so few."""
    if continuous_variables(problem).any() or not fits(problem):
        return None
    enumerator, found = Enumerator(problem.without_objective(), Target(), run), []
    tree_pass = enumerator.start(_ROOM_FOR_ALL, scores.for_counting, lambda: math.inf)
    for leaves in enumerator.advance(tree_pass, _TRIAL_WORK, run.budget.part(0.4)):
        found.append(leaves.x)
        if sum(map(len, found)) > limit:
            return None
    if not tree_pass.is_complete:
        return None
    points = np.concatenate(found)
    return points[distinct_patterns(problem, points)[0]]
