"""Solves a model under SciPy's options, and tells how it ended in SciPy's codes and phrases."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from mc2jax.errors import warn_caller
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.result import Result, Status
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.budget import IterationLimit, Iterations
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.scipy.vertices import on_its_vertex
from mc2jax.solving import one_stage_results

_EDGE_WEIGHTS = ("dantzig", "devex", "steepest", "steepest-devex")
_SWITCH = "True or False", lambda value: isinstance(value, numbers.Real) and value in (0, 1)
_AMOUNT = "a number from 0 up", lambda value: isinstance(value, numbers.Real) and float(value) >= 0
_COUNT = "a whole number from 0 up", lambda value: _AMOUNT[1](value) and value % 1 == 0
_CHECKS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "disp": _SWITCH,
    "time_limit": _AMOUNT,
    "maxiter": _COUNT,
    "mip_rel_gap": (
        "a finite number from 0 up",
        lambda value: _AMOUNT[1](value) and value < math.inf,
    ),
    # The rest only tune SciPy's solvers, so ignoring them misleads nobody.
    "presolve": _SWITCH,
    "autoscale": _SWITCH,
    "tol": _AMOUNT,
    "primal_feasibility_tolerance": _AMOUNT,
    "dual_feasibility_tolerance": _AMOUNT,
    "ipm_optimality_tolerance": _AMOUNT,
    "simplex_dual_edge_weight_strategy": (
        f"one of {', '.join(_EDGE_WEIGHTS)}",
        lambda value: str(value).lower() in _EDGE_WEIGHTS,
    ),
}
_OUR_OPTIONS = ("seed", "chains", "device", "precision")
_APPLIED = ("disp", "time_limit", "maxiter", "mip_rel_gap", *_OUR_OPTIONS)
_NODE_LIMITS = ("node_limit", "mip_max_nodes")

_SOLVED, _LIMIT_REACHED, _UNPROVED = 0, 1, 4
_SUCCESS = "Optimization terminated successfully."
_PROVED = {
    Status.OPTIMAL: (_SOLVED, _SUCCESS),
    Status.INFEASIBLE: (2, "The problem is infeasible."),
    Status.UNBOUNDED: (3, "The problem is unbounded."),
}


class Ending(NamedTuple):
    """A result, with SciPy's `status`, `message` and `nit` for it."""

    result: Result
    status: int
    message: str
    nit: int = 0

    @classmethod
    def proved(cls, result: Result, nit: int = 0) -> "Ending":
        status, phrase = _PROVED[result.status]
        return cls(result, status, f"{phrase} {result.message}", nit)


def applied_options(
    options: Mapping[str, object] | None, unknown_warning: type[Warning]
) -> dict[str, Any]:
    """The keywords for `solve_within_limits`. As in SciPy, an invalid value only warns."""
    given = {name: _plain(value) for name, value in (options or {}).items()}
    known = (*_CHECKS, *_OUR_OPTIONS, *_NODE_LIMITS)
    if unknown := {name: value for name, value in given.items() if name not in known}:
        warn_caller(f"Unrecognized options detected: {unknown}. They are ignored.", unknown_warning)
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in list(given.items()):
        if name in _NODE_LIMITS:
            message = f"{name} is ignored, as nodes are not counted. Use maxiter or time_limit."
            warn_caller(message, OptimizeWarning)
        elif name in _CHECKS and not _CHECKS[name][1](value):
            message = f"Invalid option value: {name} is {value!r}, but must be {_CHECKS[name][0]}."
            warn_caller(f"{message} Using the default.", OptimizeWarning)
            del given[name]
    return {name: given[name] for name in _APPLIED if name in given}


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def relative_gap(result: Result) -> float:
    """SciPy's `mip_gap`. Unlike `Result.gap`, it is relative to an objective below 1 as well."""
    if result.objective is None or result.bound is None:
        return math.inf
    distance = abs(result.objective - result.bound)
    if result.objective:
        return distance / abs(result.objective)
    return distance if result.status == Status.OPTIMAL else math.inf


@one_call
def solve_within_limits(
    problem: Problem,
    start: Floats | None,
    *,
    disp: bool = False,
    time_limit: float | None = None,
    maxiter: float = math.inf,
    mip_rel_gap: float = 0.0,
    chains: int | None = None,
    **settings: Any,
) -> Ending:
    """Search as `solve` does, until a proof, the gap or a limit. `settings` are `start_run`'s."""
    if time_limit == 0:
        return Ending(Result(Status.NO_SOLUTION), _LIMIT_REACHED, "Time limit reached.")
    has_integers, is_out_of_iterations = problem.integrality.any(), False
    iterations = Iterations("integer search" if has_integers else "annealing", maxiter)
    run = start_run(time_limit=time_limit, progress=bool(disp), **settings)
    run = dataclasses.replace(run, iterations=iterations)
    gap = mip_rel_gap if has_integers else 0.0
    problem, start = _with_lone_variables_fixed(problem, start)
    solver = one_stage_results(problem, run, start, gap, chains)

    def results(solver: Iterator[Result], gap: float) -> Iterator[Result]:
        nonlocal is_out_of_iterations
        try:
            for result in solver:
                yield result
        except IterationLimit:
            is_out_of_iterations = True
            return
        # The search's gap is absolute for an objective below 1, which then needs a smaller one.
        is_content = result.status == Status.FEASIBLE and 0 < (result.gap or 0) <= gap
        if is_content and relative_gap(result) > mip_rel_gap:
            gap = mip_rel_gap * abs(result.objective) if result.objective else gap / 1000
            again = one_stage_results(problem, run, result.x, gap, chains)
            yield from results((one for one in again if one.bound is not None), gap)

    result, nit = best_result(run, results(solver, gap)), iterations.count
    if result.interrupted and result.x is None:
        raise KeyboardInterrupt
    if result.status == Status.OPTIMAL:
        result = on_its_vertex(problem, result)
    if result.status in _PROVED:
        return Ending.proved(result, nit)
    if gap and relative_gap(result) <= gap:
        return Ending(result, _SOLVED, f"{_SUCCESS} A checked bound is within mip_rel_gap.", nit)
    if is_out_of_iterations:
        found = "No feasible point was found" if result.x is None else "The point is feasible"
        message = f"Iteration limit reached. {found}, and nothing is proved."
        return Ending(result, _LIMIT_REACHED, message, nit)
    if result.message.startswith("Stopped at the time limit"):
        return Ending(result, _LIMIT_REACHED, f"Time limit reached. {result.message}", nit)
    return Ending(result, _LIMIT_REACHED if result.interrupted else _UNPROVED, result.message, nit)


def _with_lone_variables_fixed(
    problem: Problem, start: Floats | None
) -> tuple[Problem, Floats | None]:
    """A continuous variable that is in no row goes to its better bound, which takes no search."""
    best = np.where(problem.cost > 0, problem.lower, problem.upper)
    is_lone = (abs(problem.matrix).sum(axis=0) == 0) & (problem.integrality == 0)
    is_fixed = is_lone & (problem.cost != 0) & np.isfinite(best) & (problem.lower <= problem.upper)
    lower, upper = np.where(is_fixed, best, [problem.lower, problem.upper])
    fixed = problem.replace(lower=lower, upper=upper)
    return fixed, None if start is None else np.where(is_fixed, best, start)
