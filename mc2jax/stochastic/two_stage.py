"""Chooses the method for a two-stage program, by its size and its integers alone."""

import dataclasses
from collections.abc import Iterator
from typing import Literal

import numpy as np

from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.model.scenario_laws import COST, Continuous, Table
from mc2jax.model.two_stage import TwoStageProblem
from mc2jax.presolve.large_constants import has_large_constant, with_constant
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.stochastic.decomposition import by_decomposition
from mc2jax.stochastic.equivalent import Partner, by_equivalent
from mc2jax.stochastic.evaluation import MAX_LISTED, ReferenceCosts, Sample, reference_costs
from mc2jax.stochastic.integer_recourse import by_scenarios, has_small_first_stage
from mc2jax.stochastic.recourse import MAX_CORE_ELEMENTS, Recourse, Unbounded, Unsolved

Method = Literal["auto", "dual", "equivalent"]
MAX_EQUIVALENT_NONZEROS = 2_000_000
# An equivalent with up to this many rows times columns is solved whole.
_SMALL_EQUIVALENT = 250_000


def solve_two_stage(
    problem: TwoStageProblem,
    run: RunContext,
    method: Method,
    copies: int | None,
    partner: Partner | None = None,
) -> Iterator[Result]:
    """Yield ever better results for the first stage."""
    if has_large_constant(problem.core):
        plain = dataclasses.replace(problem, core=problem.core.replace(constant=0.0))
        results = solve_two_stage(plain, run, method, copies, partner)
        return (with_constant(result, problem.core) for result in results)
    if _has_integer_recourse(problem) and method == "dual":
        raise InputError("integer recourse has no dual; leave recourse at 'auto'")
    if reason := "a partner" if partner else _why_equivalent(problem, method):
        if not _has_equivalent(problem):
            raise InputError(
                f"{reason} needs the deterministic equivalent, whose limits are {MAX_LISTED:,} "
                f"scenarios and {MAX_EQUIVALENT_NONZEROS:,} nonzeros; this one has "
                f"{problem.law.size:.6g} and {_equivalent_nonzeros(problem):.3g}"
            )
        if copies is not None:
            warn_caller(f"copies has no effect: {reason} takes every scenario", ModelWarning)
        return _solve_equivalent(problem, run, partner)
    if method == "auto" and copies is None and _has_equivalent(problem, _SMALL_EQUIVALENT):
        return _solve_equivalent(problem, run)
    return _by_subproblems(problem, run, copies)


def _why_equivalent(problem: TwoStageProblem, method: Method) -> str | None:
    """What rules out taking the scenarios one by one, if anything does."""
    if method == "equivalent":
        return "this method"
    if not _has_small_core(problem):
        return f"a core model of more than {MAX_CORE_ELEMENTS:,} rows times columns"
    if _has_integer_recourse(problem) and not has_small_first_stage(problem):
        return "integer recourse with this first stage"
    return None


def _has_small_core(problem: TwoStageProblem) -> bool:
    return problem.core.num_rows * problem.core.num_variables <= MAX_CORE_ELEMENTS


def _equivalent_nonzeros(problem: TwoStageProblem) -> float:
    return float(problem.law.size * problem.core.matrix[problem.num_first_rows :].nnz)


def _has_equivalent(problem: TwoStageProblem, most_elements: float = np.inf) -> bool:
    """Whether the equivalent may be built, and has at most so many rows times columns."""
    core, count, n, m = problem.core, problem.law.size, problem.num_first, problem.num_first_rows
    if count > MAX_LISTED or _equivalent_nonzeros(problem) > MAX_EQUIVALENT_NONZEROS:
        return False
    rows, columns = m + count * (core.num_rows - m), n + count * (core.num_variables - n)
    return rows * columns <= most_elements


def _solve_equivalent(
    problem: TwoStageProblem, run: RunContext, partner: Partner | None = None
) -> Iterator[Result]:
    """The equivalent's results. EVPI and VSS come last, or half way through a time limit."""
    references: ReferenceCosts | None = None

    def measured() -> ReferenceCosts:
        if not _has_small_core(problem):
            return ReferenceCosts()
        recourse = Recourse(_minimising(problem), run)
        return reference_costs(recourse, Sample.listed(recourse.problem.law))

    for result in by_equivalent(problem, run, partner):
        yield _with_evpi_and_vss(result, references, problem)
        if references is None and result.success and not run.budget.has_left(0.5):
            references = measured()
            yield _with_evpi_and_vss(result, references, problem)
    if references is None and result.success:
        yield _with_evpi_and_vss(result, measured(), problem)


def _with_evpi_and_vss(
    result: Result, references: ReferenceCosts | None, problem: TwoStageProblem
) -> Result:
    if references is None or result.objective is None:
        return result
    return references.added_to(result, problem.core.sign * result.objective)


def _has_integer_recourse(problem: TwoStageProblem) -> bool:
    return bool(problem.core.integrality[problem.num_first :].any())


def _by_subproblems(
    problem: TwoStageProblem, run: RunContext, copies: int | None
) -> Iterator[Result]:
    """Take the scenarios one by one. What that cannot decide goes to the equivalent, if it may."""
    has_integer_recourse = _has_integer_recourse(problem)
    method = by_scenarios if has_integer_recourse else by_decomposition
    result = Result(Status.NO_SOLUTION)
    try:
        for result in method(Recourse(_minimising(problem), run), copies):
            yield _in_sense(result, problem)
    except Infeasible:
        message = "No first-stage decision has a feasible recourse in every scenario."
        result = Result(Status.INFEASIBLE, message)
    except Unbounded:
        result = Result(Status.NO_SOLUTION, "The cost seems to have no floor. Add a limit.")
    except Unsolved:
        if result.success:
            message = f"{result.message} A later scenario could not be solved, which ended the run."
            result = result.replace(message=message)
        else:
            result = Result(Status.NO_SOLUTION, "A scenario could not be solved. Try rescaling.")
    result = _in_sense(result, problem)
    yield result
    if result.status == Status.NO_SOLUTION and _has_equivalent(problem, MAX_CORE_ELEMENTS):
        yield from _solve_equivalent(problem, run)
    is_unproved = has_integer_recourse and result.status == Status.FEASIBLE and copies is None
    most_elements = run.policy.scenarios.most_for_tree
    if is_unproved and run.budget.limit and _has_equivalent(problem, most_elements):
        yield from _proving(problem, run, result)


def _proving(problem: TwoStageProblem, run: RunContext, known: Result) -> Iterator[Result]:
    """Give the rest of a time limit to the whole equivalent, for a proof or a better decision."""
    if known.objective is None or not known.interval or known.interval[0] < known.interval[1]:
        return
    sign = problem.core.sign
    cost = sign * known.objective
    references = ReferenceCosts(
        None if known.evpi is None else cost - known.evpi,
        None if known.vss is None else cost + known.vss,
    )
    for result in by_equivalent(problem, run):
        is_better = result.objective is not None and sign * result.objective <= cost
        if is_better or result.status == Status.OPTIMAL:
            yield _with_evpi_and_vss(result, references, problem)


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
    sign, fields = problem.core.sign, ("objective", "bound", "sampled_bound", "statistical_bound")
    values = {name: getattr(result, name) for name in fields}
    signed = {name: sign * value for name, value in values.items() if value is not None}
    interval = result.interval and tuple(sorted(sign * end for end in result.interval))
    return result.replace(**signed, interval=interval, names=problem.names)
