"""Solves two-stage programs: by the deterministic equivalent, or by annealed duals and cuts."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Literal

import numpy as np

from mc2jax.errors import InputError, ModelWarning
from mc2jax.incumbent import Infeasible, checked_decision
from mc2jax.optimize.continuous.cooling import PaddedShapes
from mc2jax.presolve.feasibility import find_feasible
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, require_dense_size
from mc2jax.problem import Floats, Problem
from mc2jax.result import Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import COST, Continuous, Table, TwoStageProblem
from mc2jax.stochastic.equivalent import by_equivalent, sampled_equivalent
from mc2jax.stochastic.evaluation import evaluate_decision
from mc2jax.stochastic.master import Master, solve_model
from mc2jax.stochastic.recourse import Recourse

Method = Literal["auto", "dual", "equivalent"]
MAX_LISTED, MAX_EQUIVALENT_NONZEROS = 10_000, 2_000_000
_DEFAULT_COPIES, _MOST_AVERAGED = 20_000, 30
_NOT_EVALUATED = "The decision has not been evaluated on fresh scenarios. Try a longer time limit."
_NO_RECOURSE = "No first-stage decision has a feasible recourse in every scenario."


def solve_two_stage(
    problem: TwoStageProblem, run: RunContext, method: Method, copies: int | None
) -> Iterator[Result]:
    """Yield ever better results for the first stage."""
    core, law, n, m = problem.core, problem.law, problem.num_first, problem.num_first_rows
    if reason := _why_equivalent(problem, method):
        nonzeros = law.size * core.matrix[m:].nnz
        if method == "dual" or law.size > MAX_LISTED or nonzeros > MAX_EQUIVALENT_NONZEROS:
            raise InputError(
                f"{reason} needs the deterministic equivalent, whose limits are {MAX_LISTED:,} "
                f"scenarios and {MAX_EQUIVALENT_NONZEROS:,} nonzeros; this one has "
                f"{law.size:.6g} and {nonzeros:.3g}"
            )
        if copies is not None:
            message = f"copies has no effect: {reason} takes every scenario"
            warnings.warn(message, ModelWarning, stacklevel=4)
        return by_equivalent(problem, run)
    require_dense_size(core)
    if method == "auto" and copies is None and law.size <= MAX_LISTED:
        elements = (m + law.size * (core.num_rows - m)) * (n + law.size * (core.num_variables - n))
        # Past its size limit the equivalent is refused, and with integers it is searched poorly.
        largest = run.costs.most_for_tree if core.integrality.any() else MAX_DENSE_ELEMENTS
        seconds = law.size**2 * problem.stage_elements * run.costs.annealing_seconds_per_element
        if elements <= largest and seconds < 0.5 * run.budget.planned:
            return by_equivalent(problem, run)
    results = _by_dual(_minimising(problem), run.hurried(), copies)
    return (_in_sense(result, problem) for result in results)


def _why_equivalent(problem: TwoStageProblem, method: Method) -> str | None:
    """What rules out the duals, if anything does."""
    law, size = problem.law, problem.num_first
    if problem.core.integrality[size:].any():
        return "integer recourse"
    if ((law.rows != COST) & (law.columns >= size)).any():
        return "random recourse"
    return "this method" if method == "equivalent" else None


def _minimising(problem: TwoStageProblem) -> TwoStageProblem:
    core, law = problem.core, problem.law
    if core.sense == "min":
        return problem
    signs, draw = np.where(law.rows == COST, -1.0, 1.0), law.sampler
    factors: list[Table | Continuous] = []
    for factor in law.factors:
        sign = signs[factor.elements]
        if isinstance(factor, Table):
            factors.append(factor._replace(changes=sign * factor.changes))
        else:
            factors.append(factor._replace(centre=sign[0] * factor.centre))
    sampler = None if draw is None else lambda rng: signs * draw(rng)
    law = dataclasses.replace(law, factors=tuple(factors), sampler=sampler)
    core = core.replace(cost=-core.cost, constant=-core.constant, sense="min")
    return dataclasses.replace(problem, core=core, law=law)


def _in_sense(result: Result, problem: TwoStageProblem) -> Result:
    """A result of the minimising model, in the sense of the model as given."""
    sign = problem.core.sign
    values = {name: getattr(result, name) for name in ("objective", "bound", "sampled_bound")}
    signed = {name: sign * value for name, value in values.items() if value is not None}
    interval = result.interval and tuple(sorted(sign * end for end in result.interval))
    return result.replace(**signed, interval=interval, names=problem.names)


@dataclasses.dataclass
class _Decision:
    """The first-stage decision so far, the model that chose it, and the bounds known."""

    first: Problem
    x: Floats
    surrogate: Problem
    bound: float | None = None
    sampled_bound: float | None = None

    def result(self, message: str = _NOT_EVALUATED) -> Result:
        return checked_decision(self.first, self.x, message).replace(
            surrogate=self.surrogate, bound=self.bound, sampled_bound=self.sampled_bound
        )


def _by_dual(problem: TwoStageProblem, run: RunContext, copies: int | None) -> Iterator[Result]:
    """Start from a small equivalent, improve x under Benders cuts, and evaluate it."""
    law, size, seconds = problem.law, problem.num_first, run.budget.planned
    rng, recourse = np.random.default_rng(run.seed), Recourse(problem, run)
    affordable = min(MAX_LISTED, 0.25 * seconds / recourse.seconds_each)
    is_listed = law.size <= affordable and copies is None
    # A pool that gains only a few duals a round bounds the cost too loosely to choose x.
    is_cheap = recourse.batch >= 8 and recourse.seconds_each < 1e-3 * seconds
    uses_pool = copies is not None or is_listed or is_cheap

    # The equivalent of a small sample gives the start. Without a pool, it gets most of the time.
    in_time = 0.5 * seconds / run.costs.annealing_seconds_per_element
    elements = min(in_time, 0.4 * MAX_DENSE_ELEMENTS)
    count = 1 if uses_pool else max(1, int(math.sqrt(elements / problem.stage_elements)))
    start, mean, shapes = sampled_equivalent(problem, rng, count), law.mean(), PaddedShapes()
    mean_model = None if mean is None else problem.equivalent(mean[None], np.ones(1))
    if count == 1 and mean_model is not None:
        start = mean_model
    *_, found = solve_model(start.replace(integrality=None) if uses_pool else start, run, shapes)
    if found.status == Status.INFEASIBLE:
        # A decision that suited every scenario would suit these, and their mean too.
        yield Result(Status.INFEASIBLE, _NO_RECOURSE)
        return
    if found.x is None:
        message = f"A sample of the scenarios is {found.status}. Check its limits."
        yield Result(Status.NO_SOLUTION, message)
        return
    decision = _Decision(problem.first_stage(), found.x[:size], start)
    yield decision.result()
    if not uses_pool and not start.integrality.any():
        yield from _averaged(problem, decision, count, rng, run)
    if mean_model is not None and not (law.rows == COST).any():
        # The recourse cost is convex in h and T, so the mean scenario bounds it (Jensen).
        if count > 1:
            *_, found = solve_model(mean_model.replace(integrality=None), run)
        decision.bound = found.bound

    try:
        if uses_pool:
            scenarios, weights = (
                law.listed() if is_listed else _sampled(problem, recourse, rng, run, copies)
            )
            master = Master(problem, recourse, scenarios, weights, run, shapes)
            yield from _descend(master, decision, run)
            bound = master.minimize(None, np.inf, relaxed=True).bound
            decision.surrogate = master.model()
            if is_listed:
                decision.bound = bound
            else:
                decision.sampled_bound = bound
        yield from _evaluated(problem, recourse, decision, rng, run, is_listed)
    except Infeasible:
        yield Result(Status.NO_SOLUTION, "The recourse is unbounded in some scenario. Add a limit.")


def _evaluated(
    problem: TwoStageProblem,
    recourse: Recourse,
    decision: _Decision,
    rng: np.random.Generator,
    run: RunContext,
    is_listed: bool,
) -> Iterator[Result]:
    """Yield the decision with ever better estimates of its expected cost."""
    how = "over all scenarios" if is_listed else "on fresh scenarios, with a 95% interval"
    unsettled = recourse.unsettled
    for found in evaluate_decision(problem, recourse, decision.x, rng, run, is_listed):
        if found.infeasible_share:
            yield _without_recourse(problem, found.infeasible_share)
            return
        message = (
            f"The decision's expected value was measured {how}. It comes from the recourse's "
            "duals, so it is a lower bound on a cost, or an upper bound on a profit."
        )
        if loose := recourse.unsettled - unsettled:
            message += f" It may be loose: {loose} duals did not settle."
        interval = found.cost - found.error, found.cost + found.error
        yield decision.result(message).replace(objective=found.cost, interval=interval)


def _averaged(
    problem: TwoStageProblem,
    decision: _Decision,
    count: int,
    rng: np.random.Generator,
    run: RunContext,
) -> Iterator[Result]:
    """Average the decisions of more samples, as time allows. By convexity, it tends to help."""
    budget = run.budget
    found, seconds_each = [decision.x], budget.elapsed
    while budget.limit and count > 1 and budget.remaining - seconds_each > 0.45 * budget.limit:
        started = budget.elapsed
        *_, result = solve_model(sampled_equivalent(problem, rng, count), run)
        if result.x is None or len(found) == _MOST_AVERAGED:
            return
        found.append(result.x[: problem.num_first])
        decision.x, seconds_each = np.mean(found, axis=0), budget.elapsed - started
        yield decision.result()


def _sampled(
    problem: TwoStageProblem,
    recourse: Recourse,
    rng: np.random.Generator,
    run: RunContext,
    copies: int | None,
) -> tuple[Floats, Floats]:
    """The J copies and their weights. With random q each needs its own dual, so they are fewer."""
    few = int(np.clip(0.01 * run.budget.planned / recourse.seconds_each, 16, 256))
    count = copies or (few if recourse.has_random_costs else _DEFAULT_COPIES)
    # The extreme scenarios get little weight. They keep x where their recourse is feasible.
    scenarios = np.vstack([problem.law.draw(rng, count, stratified=True), problem.law.extremes()])
    weights = np.append(np.ones(count), np.full(len(scenarios) - count, 1e-2))
    return scenarios, weights / weights.sum()


def _descend(master: Master, decision: _Decision, run: RunContext) -> Iterator[Result]:
    """Improve the decision with its integers relaxed, and then with them whole."""
    seconds = run.budget.planned
    for relaxed in (True, False) if decision.first.integrality.any() else (True,):
        reserve = 0.5 if relaxed else 0.35
        for x, value in master.descend(decision.x, relaxed=relaxed, reserve=reserve):
            run.report(f"annealing the first stage, cost {value:.8g}", run.budget.elapsed / seconds)
            decision.x = x
            yield decision.result()


def _without_recourse(problem: TwoStageProblem, share: float) -> Result:
    """The result when the decision fails in some scenarios: infeasible, if all decisions do."""
    if problem.law.size * problem.core.matrix.nnz <= MAX_EQUIVALENT_NONZEROS:
        try:
            find_feasible(problem.equivalent(*problem.law.listed()).replace(integrality=None))
        except Infeasible:
            return Result(Status.INFEASIBLE, _NO_RECOURSE)
    return Result(
        Status.NO_SOLUTION,
        f"The best decision found has no feasible recourse in {share:.3%} of the scenarios. "
        "Try more copies, or let the second stage buy its way out at a price.",
    )
