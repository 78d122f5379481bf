"""Solves a two-stage program whose scenarios are listed as one deterministic model."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax.incumbent import Incumbent
from mc2jax.optimize.integer.search import solve_integer
from mc2jax.presolve.reduction import dense_elements, require_dense_size
from mc2jax.problem import Floats, Problem
from mc2jax.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import TwoStageProblem
from mc2jax.stochastic.master import solve_model


def sampled_equivalent(problem: TwoStageProblem, rng: np.random.Generator, count: int) -> Problem:
    """The deterministic equivalent of a Latin hypercube of `count` equally likely scenarios."""
    scenarios = problem.law.draw(rng, count, stratified=True)
    return problem.equivalent(scenarios, np.full(count, 1 / count))


def by_equivalent(problem: TwoStageProblem, run: RunContext) -> Iterator[Result]:
    size, model = problem.num_first, problem.equivalent(*problem.law.listed())
    model = model.replace(
        names=[*problem.names, *(f"recourse {j}" for j in range(model.num_variables - size))]
    )
    if not model.integrality.any():
        require_dense_size(model)
    is_large = model.integrality.any() and dense_elements(model) > run.costs.most_for_tree
    results = _in_steps(problem, model, run) if is_large else solve_model(model, run)
    for result in results:
        yield result.replace(
            x=None if result.x is None else result.x[:size],
            names=problem.names,
            row_names=(),
            interval=None if result.objective is None else (result.objective, result.objective),
            surrogate=model,
            **dict.fromkeys(("duals", "reduced_costs", "ray", "pool")),
        )


def _in_steps(problem: TwoStageProblem, model: Problem, run: RunContext) -> Iterator[Result]:
    """A few scenarios choose x, sweeps find every recourse to it, and then all may move.

    Sweeps hardly shift an x that touches every scenario, but with x fixed the scenarios part ways.
    """
    size, rows, best = problem.num_first, problem.num_first_rows, Incumbent(model)
    count = max(1, int(math.sqrt(run.costs.quick_for_tree / problem.stage_elements)))
    found = []
    if count < problem.law.size:
        sample = sampled_equivalent(problem, np.random.default_rng(run.seed), count)
        found = list(_points(sample, run.part(0.4)))
    if found:
        x = found[-1][:size]
        used = model.matrix[rows:, :size] @ x
        later = Problem(
            model.cost[size:],
            model.matrix[rows:, size:],
            model.row_lower[rows:] - used,
            model.row_upper[rows:] - used,
            model.lower[size:],
            model.upper[size:],
            integrality=model.integrality[size:],
            sense=model.sense,
        )
        for y in _points(later, run.part(0.6)):
            best.offer(np.append(x, y))
            yield best.result()
    yield from solve_integer(model, run, start=best.x)


def _points(model: Problem, run: RunContext) -> Iterator[Floats]:
    for result in solve_model(model, run):
        if result.x is not None:
            yield result.x
        if run.budget.remaining < 0:
            return
