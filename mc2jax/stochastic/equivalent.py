"""Solves a stochastic program whose scenarios are listed as one deterministic model."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mc2jax.errors import InputError
from mc2jax.integer.solving import solve_integer
from mc2jax.linear.annealer import solve_continuous
from mc2jax.model.multi_stage import MultiStageProblem
from mc2jax.model.problem import Floats, Problem
from mc2jax.model.two_stage import TwoStageProblem, with_first_stage_fixed
from mc2jax.presolve.reduction import dense_elements, require_size
from mc2jax.results.incumbent import Incumbent
from mc2jax.results.result import Result
from mc2jax.runtime.context import RunContext

# Solves an equivalent in place of our own methods.
Partner = Callable[[Problem, RunContext], Iterator[Result]]


def sampled_equivalent(problem: TwoStageProblem, rng: np.random.Generator, count: int) -> Problem:
    """The deterministic equivalent of a Latin hypercube of `count` equally likely scenarios."""
    scenarios = problem.law.draw(rng, count, stratified=True)
    return problem.equivalent(scenarios, np.full(count, 1 / count))


def by_equivalent(
    problem: TwoStageProblem, run: RunContext, partner: Partner | None = None
) -> Iterator[Result]:
    """Yield ever better first-stage results from the equivalent of every scenario."""
    size, model = problem.num_first, problem.equivalent(*problem.law.listed())
    model = model.replace(
        names=[*problem.names, *(f"recourse {j}" for j in range(model.num_variables - size))]
    )
    if partner is not None:
        results = partner(model, run)
    elif not model.integrality.any():
        require_size(model)
        results = solve_continuous(model, run)
    elif dense_elements(model) > run.policy.scenarios.most_for_tree:
        results = _in_steps(problem, model, run)
    else:
        results = solve_integer(model, run)
    for result in results:
        yield _of_first_stage(result, problem.names, model)


def solve_multi_stage(
    problem: MultiStageProblem, run: RunContext, gap: float, partner: Partner | None = None
) -> Iterator[Result]:
    """Yield ever better first-stage results from the equivalent of the scenario tree."""
    model = problem.equivalent()
    if partner is not None:
        results = partner(model, run)
    elif model.integrality.any():
        results = solve_integer(model, run, gap=gap)
    else:
        try:
            require_size(model)
        except InputError as error:
            raise InputError(f"with its {problem.law.size:.6g} scenarios, {error}") from None
        results = solve_continuous(model, run)
    return (_of_first_stage(result, problem.names, model) for result in results)


def _of_first_stage(result: Result, names: tuple[str, ...], model: Problem) -> Result:
    """An equivalent's result, cut down to the variables that are chosen now."""
    return result.replace(
        x=None if result.x is None else result.x[: len(names)],
        names=names,
        row_names=(),
        interval=None if result.objective is None else (result.objective, result.objective),
        surrogate=model,
        duals=None,
        reduced_costs=None,
        ray=None,
        pool=None,
    )


def _in_steps(problem: TwoStageProblem, model: Problem, run: RunContext) -> Iterator[Result]:
    """Choose x on a small sample, solve every recourse with x fixed, then search from there.

    Gibbs sweeps hardly move an x that is in every scenario's rows. With x fixed, the scenarios
    are independent.
    """
    size, rows, best = problem.num_first, problem.num_first_rows, Incumbent(model)
    count = max(1, int(math.sqrt(run.policy.scenarios.quick_for_tree / problem.stage_elements)))
    found = []
    if count < problem.law.size:
        sample = sampled_equivalent(problem, np.random.default_rng(run.seed), count)
        found = list(_points(sample, run.part(0.4)))
    if found:
        x = found[-1][:size]
        for y in _points(with_first_stage_fixed(model, x, rows), run.part(0.6)):
            best.offer(np.append(x, y))
            yield best.result()
    yield from solve_integer(model, run, start=best.x)


def _points(model: Problem, run: RunContext) -> Iterator[Floats]:
    solve = solve_integer if model.integrality.any() else solve_continuous
    for result in solve(model, run):
        if result.x is not None:
            yield result.x
        if run.budget.remaining < 0:
            return
