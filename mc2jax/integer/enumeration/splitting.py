"""Counts the solutions of a pure integer model by splitting, where the tree cannot.

Particles start uniform on the variables' box, whose size is known. Rows are soft, and as their
penalty rises the particles that break them least are split and the others dropped. The count is
the box's size, times the normaliser that they carry, times the share that are solutions.
"""

import math

import jax
import numpy as np

from mc2jax.drivers.particles import anneal_particles
from mc2jax.geometry.padding import round_up
from mc2jax.integer.enumeration.weighing import mean_of_replicates
from mc2jax.integer.presolve.rewriting import (
    energy_unit,
    row_units,
    tightened,
    with_implied_bounds,
    with_switches,
)
from mc2jax.kernels.mixed import mixed_gibbs
from mc2jax.model.problem import Problem
from mc2jax.results.log_estimate import LogEstimate
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# The islands never mix, so their spread gives the error.
_ISLANDS, _MOST_STAGES = 32, 2000
# Cooling ends when this share of the particles are solutions, or at this κ in units of energy.
_ENOUGH_SOLUTIONS, _COLDEST = 0.5, 1e9


def count_by_splitting(
    model: Problem, level: float | None, run: RunContext, count: int
) -> LogEstimate | None:
    """From `count` particles, or None if there is no box to start in or none finds a solution.

    A `level` limits the model's quadratic objective. Otherwise it must have no objective.
    """
    model = with_implied_bounds(model)
    if not (model.upper - model.lower < 2**52).all():
        return None
    model = tightened(with_switches(model))
    sizes = model.upper - model.lower + 1

    unit, is_quadratic = energy_unit(model), model.hessian is not None
    weights = (10 * unit if is_quadratic else 1) / row_units(model)
    kernel, count = mixed_gibbs(model, weights, seed=run.seed), round_up(count, _ISLANDS)
    steps = np.random.default_rng(run.seed).integers(sizes.astype(int), size=(count, len(sizes)))
    particles = model.lower + steps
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
        if is_solution.mean() > _ENOUGH_SOLUTIONS or kappa * unit > _COLDEST:
            break
    if not is_solution.any():
        return None
    logs = np.where(is_solution, found.log_weights.ravel() + kappa * energy, -np.inf)
    log_share, error = mean_of_replicates(np.logaddexp.reduce(logs.reshape(_ISLANDS, -1), axis=1))
    return LogEstimate(math.fsum(np.log(sizes)) + log_share, max(error, 1 / count))
