"""Solves any model with HiGHS as the partner, and says who found the point and who proved it."""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats, Problem
from mc2jax.partner.continuous import solve_and_certify
from mc2jax.partner.highs import why_highs_refuses
from mc2jax.partner.verdicts import HIGHS, OURS, START, without_optimum
from mc2jax.presolve.large_constants import apart_from_large_constant
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext

if TYPE_CHECKING:
    from mc2jax.integer.tree.packing import TreeShapes

_PROVED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def solve_with_highs(
    problem: Problem,
    run: RunContext,
    *,
    start: Floats | None = None,
    gap: float = 0.0,
    chains: int | None = None,
    tree_shapes: "TreeShapes | None" = None,
) -> Generator[Result, None, None]:
    """Yield ever better results, until one is proved or within `gap`, or the budget ends.

    Our own solver takes over if HiGHS refuses the model, or ends with an answer that fails our
    checks. `start` must be feasible.
    """
    for result in _solved(problem, run, start, gap, chains, tree_shapes):
        yield result if result.status in _PROVED else result.replace(proved_by=None)
        if run.budget.remaining <= 0:
            return


@apart_from_large_constant
def _solved(
    problem: Problem,
    run: RunContext,
    start: Floats | None,
    gap: float,
    chains: int | None,
    tree_shapes: "TreeShapes | None",
) -> Iterator[Result]:
    has_integers, finder = problem.integrality.any(), START
    if refusal := why_highs_refuses(problem):
        note = f"HiGHS cannot take {refusal}, so mc2jax worked alone."
    else:
        if has_integers:
            # Each search is imported where it begins, so that a linear program waits for none.
            from mc2jax.partner.exchange import Exchange

            last, fault = yield from Exchange(problem, run, start, gap, chains).results()
        else:
            last, fault = yield from solve_and_certify(problem, run, start)
        if not fault or run.budget.remaining <= 0:
            return
        if verdict := without_optimum(problem, last.x, run):
            yield verdict
            return
        from mc2jax.linear.annealer import annealing_seconds

        if not has_integers and annealing_seconds(problem, run) == float("inf"):
            yield last.replace(message=f"{last.message} HiGHS {fault}.")
            return
        note = f"HiGHS {fault}, so mc2jax went on alone."
        start, finder = last.x, last.found_by or HIGHS
    if has_integers:
        from mc2jax.integer.solving import solve_integer

        own = solve_integer(
            problem, run, chains=chains, start=start, gap=gap, tree_shapes=tree_shapes
        )
    else:
        from mc2jax.linear.annealer import solve_continuous
        from mc2jax.presolve.reduction import require_size

        require_size(problem)
        own = solve_continuous(problem, run, chains=chains, start=start)
    for result in own:
        is_start = start is not None and _has_objective_of(problem, result, start)
        yield result.replace(
            message=f"{result.message} {note}",
            found_by=None if result.x is None else finder if is_start else OURS,
            bound_by=None if result.bound is None else OURS,
            proved_by=OURS,
        )


def _has_objective_of(problem: Problem, result: Result, x: Floats) -> bool:
    return certificates.closes_gap(problem, float(problem.objective(x)), result.objective)
