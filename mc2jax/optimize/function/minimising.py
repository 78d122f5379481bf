"""Minimises a user's function with annealed particles and adaptive multipliers."""

import math
from collections.abc import Iterator

import numpy as np
import optax

from mc2jax.incumbent import Incumbent, Infeasible, infeasible
from mc2jax.optimize.function.model import FunctionModel
from mc2jax.optimize.function.modes import distinct_modes, quench
from mc2jax.optimize.function.population import ISLANDS, MOST_STAGES, Population
from mc2jax.problem import Floats
from mc2jax.result import Pool, Result
from mc2jax.runtime.context import RunContext

# Annealing ends when d/κ is this small beside the objective.
_FINEST_GAP = 1e-8
_FEASIBLE = "The point is feasible. Nothing bounds a general function, so it is not proved optimal."


def minimize_function(
    model: FunctionModel,
    run: RunContext,
    particles: int | None,
    sweeps: int,
    optimizer: optax.GradientTransformation | None,
) -> Iterator[Result]:
    """Yield ever better results. Multipliers rise while their constraints stay violated."""
    try:
        reduction = model.reduction
    except Infeasible as proof:
        yield infeasible(model.problem, proof)
        return
    incumbent, best = Incumbent(model.problem), np.zeros(reduction.dimension)

    def offer(positions: Floats) -> tuple[Floats, Floats]:
        nonlocal best
        objectives, violations = model.evaluate(positions)
        breaches = violations.max(axis=1, initial=0)
        for z, objective, breach in zip(positions, objectives, breaches, strict=True):
            if incumbent.improves(objective, breach) and incumbent.offer(
                reduction.candidate(z), objective, float(breach)
            ):
                best = z
        return objectives, violations

    offer(best[None])
    yield _result(incumbent)
    if not reduction.dimension:
        return
    particles = particles or (128 if model.is_traced else 32)
    count = math.ceil(particles / ISLANDS) * ISLANDS
    population = Population(model, run, count, sweeps)
    objectives, violations = offer(population.positions)
    spread = _typical(np.abs(objectives - _typical(objectives)))
    first = np.log(spread / np.array([_typical(column[column > 0]) for column in violations.T]))
    optimizer = optimizer or optax.sgd(0.3)
    log_multipliers, optimizer_state = first, optimizer.init(first)
    visited = [population.positions]

    for _ in range(MOST_STAGES):
        multipliers = np.exp(log_multipliers)
        population.advance(model.energy(1, multipliers), max(4 * population.kappa, 1 / spread))
        visited.append(population.positions)
        objectives, violations = offer(population.positions)
        # In equilibrium, κλ times the violation is about 1 once λ is twice the Lagrange multiplier.
        pressure = population.kappa * multipliers * np.median(violations, axis=0)
        gradient = -np.clip(np.log(pressure + 1e-300), -0.05, 2)
        change, optimizer_state = optimizer.update(gradient, optimizer_state, log_multipliers)
        log_multipliers = np.clip(log_multipliers + np.asarray(change), first - 20, first + 40)
        least = np.min(objectives)
        gap = reduction.dimension / population.kappa / max(min(spread, 1.0), abs(least))
        run.report(f"annealing, objective {least:.8g}", math.log(gap + 1e-300, _FINEST_GAP))
        yield _result(incumbent)
        if gap < _FINEST_GAP and (incumbent.has_solution or gap < 1e-6 * _FINEST_GAP):
            break

    run.report("separating modes", 1)
    kernel = population.kernel.replace(terms=model.energy(1, np.exp(log_multipliers)))
    # Downhill moves jam on slanted or curved limits, and there only annealed points are modes.
    only_bounds = not model.num_constraints and not model.problem.num_rows
    resting = quench(kernel, visited if only_bounds else visited[-1:], run, count // 2)
    offer(resting)
    modes = distinct_modes(model, np.vstack([best, resting]))
    pool = Pool(reduction.candidate(modes), model.evaluate(modes)[0]) if len(modes) else None
    yield _result(incumbent).replace(pool=pool)


def _typical(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite) or np.abs(finite).max() or 1.0) if finite.size else 1.0


def _result(incumbent: Incumbent) -> Result:
    if incumbent.has_solution:
        return incumbent.result(_FEASIBLE)
    if math.isinf(incumbent.breach):
        return incumbent.result("No point gave finite values. Check the functions and the bounds.")
    message = (
        f"The constraints stay violated by {incumbent.breach:.3g}. "
        "They may have no solution; try more particles."
    )
    return incumbent.result(message).replace(max_violation=incumbent.breach)
