"""Solves a two-stage program whose scenarios are listed as one deterministic model."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax.geometry.reduction import require_dense_size
from mc2jax.problem import Floats, Problem
from mc2jax.result import Incumbent, Result
from mc2jax.scenarios import TwoStageProblem
from mc2jax.solvers.integer import refitting
from mc2jax.solvers.integer.search import solve_integer
from mc2jax.solvers.run import Run
from mc2jax.stochastic.master import solve_model

# Rows times columns of an equivalent that block moves search well in seconds.
_SMALL_ELEMENTS = 250_000


def by_equivalent(problem: TwoStageProblem, run: Run) -> Iterator[Result]:
    size, model = problem.num_first, problem.equivalent(*problem.law.listed())
    model = model.replace(
        names=[*problem.names, *(f"recourse {j}" for j in range(model.num_variables - size))]
    )
    if not model.integrality.any():
        require_dense_size(model)
    is_large = model.integrality.any() and not refitting.suits(model)
    results = (
        _in_steps(problem, model, run) if is_large else solve_model(model, run, use_all_time=True)
    )
    for result in results:
        yield result.replace(
            x=None if result.x is None else result.x[:size],
            names=problem.names,
            row_names=(),
            interval=None if result.objective is None else (result.objective, result.objective),
            surrogate=model,
            **dict.fromkeys(("duals", "reduced_costs", "ray", "pool")),
        )


def _in_steps(problem: TwoStageProblem, model: Problem, run: Run) -> Iterator[Result]:
    """A few scenarios choose x, sweeps find every recourse to it, and then all may move.

    Sweeps hardly shift an x that touches every scenario, but with x fixed the scenarios part ways.
    """
    size, rows, best = problem.num_first, problem.num_first_rows, Incumbent(model)
    count = max(1, int(math.sqrt(_SMALL_ELEMENTS / problem.stage_elements)))
    few = problem.law.draw(np.random.default_rng(run.seed), count, stratified=True)
    sample = problem.equivalent(few, np.full(count, 1 / count))
    found = list(_points(sample, run.part(0.4))) if count < problem.law.size else []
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


def _points(model: Problem, run: Run) -> Iterator[Floats]:
    for result in solve_model(model, run, use_all_time=True):
        if result.x is not None:
            yield result.x
        if run.remaining < 0:
            return
