"""Shares the time of `ranges` or `alternatives` on a model with integers among their methods.

The optimum comes first. Then HiGHS solves for the ends of the ranges, the walk looks for plans that
are far apart, and the tree lists the solutions where the model is small or HiGHS cannot take it.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.errors import InputError, ModelWarning, NoDrawsError, warn_caller
from mc2jax.integer.enumeration.listing import Listing, list_from
from mc2jax.integer.tree.passes import fits
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.distances import Wanted
from mc2jax.near_optimal.ends import Ends
from mc2jax.near_optimal.integer_ends import (
    EndSolver,
    can_move,
    prove_infinite_ends,
    widen_by_pattern,
)
from mc2jax.near_optimal.level import energies
from mc2jax.near_optimal.optimum import Optimum, search_optimum
from mc2jax.near_optimal.plans import Plans, is_level_settled, may_stop_searching
from mc2jax.near_optimal.subproblems import Allowance
from mc2jax.near_optimal.walk import Walk
from mc2jax.partner.highs import why_highs_refuses
from mc2jax.partner.verdicts import HIGHS, OURS
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.runtime.side_by_side import if_in_time
from mc2jax.runtime.supervisor import Outcome, despite_ctrl_c, supervise
from mc2jax.sampling.targets import Target

# Each stage's share of the time that is left when it begins, and its work if there is no limit.
_OPTIMUM_SHARE, _BRIEF_LISTING_SHARE, _LISTING_SHARE = 0.35, 0.3, 0.7
_IMPROVING = 0.25, 20 * SECOND
_FIRST_ENDS, _LAST_ENDS, _SPARE_ENDS = (0.4, 30 * SECOND), (0.97, 60 * SECOND), (0.5, 10 * SECOND)
_SHORT_WALK, _LAST_WALK = (0.4, 20 * SECOND), (0.98, 60 * SECOND)
# The tree is tried on a model with at most so many rows times variables, and so many integers.
_SMALL_TABLEAU, _FEW_INTEGERS = 100_000, 600
_MOST_LISTED = 100_000
# A walk that only serves to widen the ranges keeps so many plans apart.
_PLANS_FOR_RANGES = 24


class IntegerPlans(NamedTuple):
    """The solutions that a search met.

    Attributes:
        x: Shape (p, n), the best first.
        source: Who found them.
        is_spanning: Whether the plans to return can and should reach every end of the ranges.
        prover: Who proved that no other solution differs in the quantities, if anyone did.
    """

    x: Floats
    source: str
    is_spanning: bool
    prover: str


def search_integers(
    problem: Problem,
    target: Target,
    weights: sparse.csr_array,
    run: RunContext,
    wanted: Wanted | None,
) -> tuple[Outcome[Ends], IntegerPlans | None]:
    """Search under supervision, and warn of doubts on the level. Nothing is lost to a stop."""
    search = _IntegerSearch(problem, target, weights, run, wanted)
    steps = supervise(run, search.steps())
    if steps.last is None:
        return Outcome(interrupted=steps.interrupted), None
    (ends, plans, doubts), was_stopped = despite_ctrl_c(search.found)
    for message in doubts:
        warn_caller(message, ModelWarning)
    return Outcome(ends, steps.finished, steps.interrupted or was_stopped), plans


class _IntegerSearch:
    """Exhaust `steps`, and read `found` whenever one of them has been taken.

    Args:
        weights: The quantities, shape (k, n).
        wanted: None if only the ranges are.
    """

    def __init__(
        self,
        problem: Problem,
        target: Target,
        weights: sparse.csr_array,
        run: RunContext,
        wanted: Wanted | None,
    ) -> None:
        self._problem = problem if target.is_near_optimal else problem.without_objective()
        self._target, self._weights, self._run, self._wanted = target, weights, run, wanted
        self._limit, self._listed, self._is_listed = target.limit, np.zeros((0, 0)), False
        self._walk: Walk | None = None
        self._why_unproved = "HiGHS's solves ran out of their share of the work."

    def steps(self) -> Iterator[bool]:
        """Yield True after each piece of work, from the first solution on.

        Raises:
            InputError: The model is unbounded, and the level is to be measured from its optimum.
            NoDrawsError: No solution was found.
        """
        for stage in (self._find_optimum, self._search):
            for _ in stage():
                yield True

    def found(self) -> tuple[Ends, IntegerPlans, tuple[str, ...]]:
        """The ends, the solutions, and what the user should know of the level."""
        known, optimum = self._plans.known, self._latest_optimum()
        x = known.all_points if self._walk is None else self._walk.points
        ends = copy.copy(known.ends)
        ends.why_unproved, ends.level_source = self._why_unproved, optimum.source
        ends.level = ends.level if self._limit is None else self._limit
        ends.optimum = known.best if self._target.needs_optimum else None
        prover = HIGHS if self._walk is not None and self._walk.has_all else ""
        if self._is_listed and not can_move(ends, self._problem).any():
            prover = "the tree's complete list"
        source = f"{len(known.points):,} solutions that HiGHS and our searches met"
        if self._is_listed:
            source = f"all {len(self._listed):,} solutions, which our tree listed"
            source += ", and HiGHS's ends of the ranges" * (not prover)
        elif self._walk is not None:
            source = f"{len(known.points):,} solutions of a walk whose steps HiGHS solved"
        return ends, IntegerPlans(x, source, self._is_spanning, prover), optimum.doubts

    @property
    def _is_spanning(self) -> bool:
        if self._wanted is None or self._wanted.in_steps or self._problem.hessian is not None:
            return self._wanted is None
        return self._is_listed or 2 * self._weights.shape[0] <= self._wanted.plans

    @property
    def _is_small(self) -> bool:
        problem = self._problem
        is_narrow = np.count_nonzero(problem.integrality) <= _FEW_INTEGERS
        return bool(is_narrow and problem.num_rows * problem.num_variables <= _SMALL_TABLEAU)

    @cached_property
    def _end_solver(self) -> EndSolver:
        return EndSolver(self._plans, self._run)

    def _find_optimum(self) -> Iterator[None]:
        try:
            yield from self._take_solutions()
        except InputError:
            if self._limit is None or self._problem.hessian is not None:
                raise
            # The objective falls without end, but a level that was given needs no optimum.
            self._problem = at_least_as_good(self._problem, self._limit).without_objective()
            self._target = self._target._replace(limit=None)
            yield from self._take_solutions()

    def _take_solutions(self) -> Iterator[None]:
        problem, target, best = self._problem, self._target, None
        for optimum in search_optimum(problem, target, self._run, _OPTIMUM_SHARE):
            result = optimum.result
            if result.x is not None and target.is_reached(problem, result.x):
                if best is None or not np.array_equal(best, result.x):
                    # The last point may be an earlier one made exact, and so a little worse.
                    self._plans, best = Plans(problem, target, self._weights, result.x), result.x
                self._optimum, others = optimum, optimum.solutions
                is_worse = energies(problem, others) >= energies(problem, best)
                self._plans.offer_all(others[is_worse])
                yield
                if may_stop_searching(target, result, self._run.budget):
                    break
        if best is not None:
            return
        if result.status in (Status.INFEASIBLE, Status.OPTIMAL):
            why = result.message if result.x is None else f"The optimum is {result.objective:.10g}."
            raise NoDrawsError(f"{target.subject} is infeasible. {why}")
        target.require_reached(problem, optimum.x)

    def _latest_optimum(self) -> Optimum:
        """A later stage may have bettered the search's point, and a complete list proves it."""
        result, best = self._optimum.result, self._plans.known.best
        objective = float(self._problem.objective(best))
        if not certificates.closes_gap(self._problem, objective, result.objective):
            finder = OURS if self._is_listed else f"{HIGHS} in a neighbourhood"
            bound = None if result.status == Status.OPTIMAL else result.bound
            result = result.replace(status=Status.FEASIBLE, found_by=finder, bound=bound)
        if self._is_listed and result.status != Status.OPTIMAL:
            result = result.replace(status=Status.OPTIMAL, proved_by=OURS)
        return self._optimum._replace(result=result.replace(x=best, objective=objective))

    def _search(self) -> Iterator[None]:
        plans, wanted = self._plans, self._wanted
        if self._problem.hessian is None:
            yield from prove_infinite_ends(plans, self._run)
        is_bounded = bool(np.isfinite(plans.known.ends.least).all())
        if wanted is not None and not is_bounded:
            return  # no plans can span these ranges
        if refusal := why_highs_refuses(self._problem):
            self._why_unproved = (
                f"HiGHS cannot take {refusal}, and the tree's list is not complete."
            )
            yield from self._by_list()
            return
        if wanted is None:
            yield from self._ranges(may_walk=is_bounded)
        else:
            yield from self._alternatives(wanted)
        if self._end_solver.has_failed.any():
            self._why_unproved = Ends(self._weights).why_unproved
            yield from self._by_list() if self._is_small and self._is_spanning else ()

    def _ranges(self, *, may_walk: bool) -> Iterator[None]:
        """Where whole solves are too slow to reach the ends, the walk comes nearer to them."""
        yield from self._improve(Wanted(_PLANS_FOR_RANGES, False)) if may_walk else ()
        yield from self._solve_ends(*_FIRST_ENDS)
        if may_walk and self._end_solver.is_open.any():
            yield from self._spread(Wanted(_PLANS_FOR_RANGES, False), *_SHORT_WALK)
        yield from self._solve_ends(*_LAST_ENDS)

    def _alternatives(self, wanted: Wanted) -> Iterator[None]:
        yield from self._list(is_brief=True) if self._is_small else ()
        if not self._is_listed:
            yield from self._improve(wanted)
            yield from self._solve_ends(*_FIRST_ENDS) if self._is_spanning else ()
            yield from self._spread(wanted, *(_SHORT_WALK if self._is_small else _LAST_WALK))
            walk = self._walk_for(wanted)
            if self._is_small and not walk.has_settled:
                yield from self._list(is_brief=False) if walk.is_short else ()
                yield from () if self._is_listed else self._spread(wanted, *_LAST_WALK)
            if not (walk.has_settled or self._is_listed):
                return
        # There is time to spare for the ends, whose solves may open new ground to the walk.
        before = self._plans.known.ends.least.copy()
        yield from self._solve_ends(*(_LAST_ENDS if self._is_spanning else _SPARE_ENDS))
        if not self._is_listed and (self._plans.known.ends.least != before).any():
            yield from self._spread(wanted, *_LAST_WALK)

    def _walk_for(self, wanted: Wanted) -> Walk:
        if self._walk is None:
            self._walk = Walk(self._plans, wanted.plans, self._run, in_steps=wanted.in_steps)
        return self._walk

    def _improve(self, wanted: Wanted) -> Iterator[None]:
        """A better point moves a measured level now and not later, and gives a stated one room."""
        is_useful = self._target.needs_optimum or (self._wanted and self._target.is_near_optimal)
        is_settled = self._optimum.is_proved or is_level_settled(self._target, self._optimum.result)
        if is_useful and not is_settled:
            yield from self._walk_for(wanted).improve(Allowance(self._run, *_IMPROVING))

    def _spread(self, wanted: Wanted, share: float, work: float) -> Iterator[None]:
        walk = self._walk_for(wanted)
        yield from walk.spread(Allowance(self._run, share, work))
        if walk.has_all:
            self._plans.known.ends.is_proved[:] = True

    def _solve_ends(self, share: float, work: float) -> Iterator[None]:
        yield from self._end_solver.solve(Allowance(self._run, share, work))

    def _by_list(self) -> Iterator[None]:
        yield from () if self._is_listed or not fits(self._problem) else self._list(is_brief=False)
        patterns = self._listed if len(self._listed) else self._plans.known.best[None]
        yield from widen_by_pattern(self._plans, patterns, self._run, is_complete=self._is_listed)

    def _list(self, *, is_brief: bool) -> Iterator[None]:
        plans, run = (
            self._plans,
            self._run.part(_BRIEF_LISTING_SHARE if is_brief else _LISTING_SHARE),
        )
        listings = list_from(self._latest_optimum(), run, _MOST_LISTED, is_brief=is_brief)
        last: Listing | None = None
        if is_brief:
            # Compilation heeds no clock, and the walk should not wait for it.
            last = if_in_time(run, lambda: [None, *listings][-1], run.budget)
        else:
            for listing in listings:
                if listing.parts and (last is None or listing.parts is not last.parts):
                    plans.offer_all(listing.parts[-1].x)
                last = listing
                yield
        if last is not None:
            listed = last.solutions("", 0.0)
            plans.offer_all(listed.x)
            self._listed, self._is_listed = listed.x, listed.complete
            ends = plans.known.ends
            ends.is_proved |= listed.complete & ~can_move(ends, self._problem)
            yield
