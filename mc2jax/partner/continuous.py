"""Takes a continuous model's point and duals from HiGHS, and checks that they prove it optimal."""

import queue
from collections.abc import Iterator

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats, Problem
from mc2jax.partner.highs import HighsAnswer, HighsForm, Options, solve_by_highs
from mc2jax.partner.process import HighsProcess, Message, is_small, next_message
from mc2jax.partner.verdicts import CHECKED, HIGHS, START, Attempt
from mc2jax.results.incumbent import Incumbent
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.side_by_side import SoonerSignal

_STRICT: Options = {
    "qp_regularization_value": 0.0,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
}
# HiGHS's active-set method can cycle, so it gets this many steps for each variable and row.
_STEPS_PER_ENTRY = 50


def solve_and_certify(problem: Problem, run: RunContext, start: Floats | None) -> Attempt:
    """Solve by HiGHS, and again with stricter settings if its duals prove too little."""
    incumbent, finder = Incumbent(problem), START

    def result() -> Result:
        message = f"The point is feasible and a bound closes the gap. {CHECKED}"
        found = incumbent.result(message * incumbent.is_optimal)
        return found.replace(
            found_by=None if found.x is None else finder,
            bound_by=None if found.bound is None else HIGHS,
            proved_by=HIGHS,
        )

    if start is not None:
        incumbent.offer(start)
    yield result()
    for answer in _answers(problem, run):
        if answer.x is not None and incumbent.offer(answer.x):
            finder = HIGHS
            yield result()
        if answer.x is not None and answer.duals is not None:
            bound = certificates.dual_bound(problem, answer.duals, answer.x)
            if incumbent.offer_certified(answer.x, answer.duals, bound):
                finder = HIGHS
            incumbent.offer_bound(bound, answer.duals)
        yield result()
        if incumbent.is_optimal:
            return result(), ""
        if answer.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            break
    return result(), "gave no proof that passes the checks"


def _answers(problem: Problem, run: RunContext) -> Iterator[HighsAnswer]:
    steps = min(_STEPS_PER_ENTRY * (problem.num_variables + problem.num_rows + 20), 2**31 - 1)
    # Presolve's rounding can spoil the duals of a linear program.
    attempts = [{}, _STRICT] + [{**_STRICT, "presolve": "off"}] * (problem.hessian is None)
    for options in attempts:
        yield _answer(problem, run, {**options, "qp_iteration_limit": steps})


def _answer(problem: Problem, run: RunContext, options: Options) -> HighsAnswer:
    # Only the simplex method can be interrupted on a thread.
    if problem.hessian is None or is_small(problem):
        return solve_by_highs(problem, seconds=run.budget.remaining, seed=run.seed, options=options)
    form, signal = HighsForm(problem), SoonerSignal(run.budget)
    inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
    with HighsProcess(form, {**form.options(run.seed, 0), **options}, None, signal, inbox.put):
        while run.budget.remaining > 0:
            match next_message(inbox):
                case ("end", *ending):
                    return form.answer(*ending)
                case ("lost",):
                    break
    return HighsAnswer(Status.NO_SOLUTION)
