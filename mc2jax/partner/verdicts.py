"""Who a result names, and checked proofs that a model has no optimum."""

import contextlib
from collections.abc import Generator
from typing import TypeAlias

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats, Problem
from mc2jax.partner.highs import solve_by_highs
from mc2jax.presolve.feasibility import find_feasible, improving_ray
from mc2jax.presolve.highs import GeometryError
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.squares import as_squares
from mc2jax.results.incumbent import Infeasible, infeasible, unbounded
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext

HIGHS, OURS, START = "HiGHS", "mc2jax", "the start"
CHECKED = "HiGHS found the proof, and mc2jax checked it."
UNCHECKED = "The proof is HiGHS's own, which mc2jax cannot check."

# Yields results. It returns the last, and what HiGHS did wrong, if that left the model open.
Attempt: TypeAlias = Generator[Result, None, tuple[Result, str]]


def declared_infeasible(problem: Problem) -> Result:
    """The result when HiGHS finds no integer solution, with a checked proof if there is one."""
    unchecked = infeasible(problem, Infeasible(UNCHECKED)).replace(proved_by=HIGHS)
    return _infeasible_relaxation(problem) or unchecked


def without_optimum(problem: Problem, x: Floats | None, run: RunContext) -> Result | None:
    """The result for a model that is infeasible or unbounded, or None if neither can be shown.

    HiGHS often does not say which of the two it is, and gives no certificate after presolving.
    """
    if x is None and (result := _infeasible_relaxation(problem)):
        return result
    squares, ray = as_squares(problem.hessian, problem.num_variables), None
    with contextlib.suppress(GeometryError):
        ray = improving_ray(relaxation(problem), squares)
    if ray is None:
        return None
    if x is None:
        answer = solve_by_highs(problem.without_objective(), seconds=run.budget.remaining)
        if answer.status == Status.INFEASIBLE and problem.integrality.any():
            return declared_infeasible(problem)
        x = answer.x
    if x is None or not certificates.proves_unbounded(problem, x, ray):
        return None
    return _as_checked(unbounded(problem, ray))


def _infeasible_relaxation(problem: Problem) -> Result | None:
    try:
        with contextlib.suppress(GeometryError):
            find_feasible(relaxation(problem))
    except Infeasible as proof:
        result = infeasible(problem, proof)
        return result.replace(proved_by=OURS) if proof.multipliers is None else _as_checked(result)
    return None


def _as_checked(result: Result) -> Result:
    return result.replace(message=f"{result.message} {CHECKED}", proved_by=HIGHS)
