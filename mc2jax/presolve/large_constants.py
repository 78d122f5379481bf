"""Keeps a large constant out of a solver, where it would cost the objective its last digits."""

import functools
from collections.abc import Callable, Iterator
from typing import Concatenate, ParamSpec

import numpy as np

from mc2jax.checks import certificates
from mc2jax.checks.models import constraints_of
from mc2jax.model.problem import Problem
from mc2jax.results.result import Pool, Result, Status

Settings = ParamSpec("Settings")
Solver = Callable[Concatenate[Problem, Settings], Iterator[Result]]

# A constant is large if it is so many times the size of the other terms, which cannot cancel it.
_LARGE = 2.0**20
_VALUES = ("objective", "bound", "sampled_bound", "statistical_bound")


def has_large_constant(problem: Problem) -> bool:
    if not problem.constant:
        return False
    sizes = constraints_of(problem).units[: problem.num_variables]
    sizes = sizes + np.abs(np.clip(0, problem.lower, problem.upper))
    terms = np.abs(problem.cost) @ sizes
    if problem.hessian is not None:
        terms += sizes @ abs(problem.hessian) @ sizes
    return bool(abs(problem.constant) > _LARGE * terms > 0)


def with_constant(result: Result, problem: Problem) -> Result:
    """A result for the model without its constant, as one for the model itself."""
    constant, pool, surrogate = problem.constant, result.pool, result.surrogate
    values = {name: getattr(result, name) for name in _VALUES}
    result = result.replace(
        **{name: value + constant for name, value in values.items() if value is not None},
        interval=result.interval and tuple(end + constant for end in result.interval),
        pool=pool and Pool(pool.x, pool.objective + constant),
        surrogate=surrogate and surrogate.replace(constant=surrogate.constant + constant),
    )
    if result.status != Status.OPTIMAL or result.objective is None:
        return result
    if certificates.closes_gap(problem, result.objective, result.bound):
        return result
    message = "The constant cancels the objective, and the bound is too loose for what is left."
    return result.replace(status=Status.FEASIBLE, message=message)


def apart_from_large_constant(solver: Solver[Settings]) -> Solver[Settings]:
    """Give a solver the model without its constant, if that is large, and add it to the results."""

    @functools.wraps(solver)
    def solve(
        problem: Problem, /, *arguments: Settings.args, **settings: Settings.kwargs
    ) -> Iterator[Result]:
        if not has_large_constant(problem):
            return solver(problem, *arguments, **settings)
        results = solver(problem.replace(constant=0.0), *arguments, **settings)
        return (with_constant(result, problem) for result in results)

    return solve
