"""Counts solutions by splitting.

Particles start uniform on the variables' box, whose size is known. Rows are soft, and as their
penalty rises the particles that break them least are split and the others dropped. The count is
the box's size, times the normaliser that they carry, times the share that are solutions.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np

from mc2jax.drivers.particles import anneal_particles
from mc2jax.errors import InputError, NoDrawsError
from mc2jax.incumbent import Infeasible
from mc2jax.kernels.mixed import mixed_gibbs
from mc2jax.presolve.feasibility import find_feasible
from mc2jax.presolve.integers import (
    energy_unit,
    relaxation,
    require_divisible,
    row_units,
    tightened,
    with_implied_bounds,
    with_switches,
)
from mc2jax.problem import INTEGER, Problem
from mc2jax.result import LogEstimate
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.integer import solved_target
from mc2jax.sampling.targets import Target
from mc2jax.stopping import stop_if_asked

_ISLANDS, _MOST_STAGES = 32, 2000


def count_solutions(
    problem: Problem, target: Target, run: RunContext, count: int
) -> Iterator[LogEstimate]:
    for at in np.flatnonzero(
        (problem.integrality & INTEGER == 0) & (problem.lower < problem.upper)
    )[:1]:
        raise InputError(f"{problem.names[at]} is continuous, so the solutions cannot be counted")
    try:
        require_divisible(problem)
        find_feasible(relaxation(problem))
    except Infeasible:
        yield LogEstimate(-math.inf, 0.0)
        return
    model, level = problem.without_objective(), None
    if target.is_near_optimal:
        solved = solved_target(problem, target, run)
        level = solved.level
        model = solved.problem if solved.has_quadratic_level else solved.problem.without_objective()
    model = with_implied_bounds(model)
    for at in np.flatnonzero(~(model.upper - model.lower < 2**52))[:1]:
        raise InputError(f"no finite range follows for {problem.names[at]}; give it bounds")
    model = tightened(with_switches(model))
    sizes = model.upper - model.lower + 1

    unit, is_quadratic = energy_unit(model), model.hessian is not None
    kernel = mixed_gibbs(
        model, (10 * unit if is_quadratic else 1) / row_units(model), seed=run.seed
    )
    count = -(-count // _ISLANDS) * _ISLANDS
    particles = model.lower + np.random.default_rng(run.seed).integers(
        sizes.astype(int), size=(count, len(sizes))
    )
    kappa = 0.0
    for _ in range(_MOST_STAGES):
        goal = max(2 * kappa, 1 / unit)
        found, _ = anneal_particles(
            run.key(5),
            kernel,
            particles,
            goal,
            children=4,
            ess_fraction=0.7,
            islands=_ISLANDS,
            max_stages=1,
            mesh=run.mesh_for(count),
        )
        particles = found = jax.device_get(found)
        kappa, (x, energy) = float(found.kappa), found.states
        entries = model.entries(x)
        is_solution = ((entries >= kernel.lower) & (entries <= kernel.upper)).all(axis=1)
        if is_quadratic:
            is_solution &= model.sign * (model.objective(x) - level) <= 0
        stop_if_asked()
        run.report(f"splitting, least violation {energy.min():.3g}", 2 * is_solution.mean())
        if is_solution.mean() > 0.5 or kappa * unit > 1e9:
            break
    if not is_solution.any():
        raise NoDrawsError("No particle reached a solution. There may be none; try more particles.")
    logs = np.where(is_solution, found.log_weights.ravel() + kappa * energy, -np.inf)
    islands = np.exp(logs - logs.max()).reshape(_ISLANDS, -1).sum(axis=1)
    error = islands.std(ddof=1) / islands.mean() / math.sqrt(_ISLANDS)
    yield LogEstimate(
        float(np.log(sizes).sum() + logs.max() + np.log(islands.mean())), float(error)
    )
