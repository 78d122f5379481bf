"""Minimises a user's function with annealed particles and adaptive multipliers."""

import math
from collections.abc import Iterator

import numpy as np
import optax

from mc2jax.certificates import FEASIBILITY_TOLERANCE
from mc2jax.geometry.reduction import Infeasible
from mc2jax.problem import Floats
from mc2jax.result import Pool, Result, Status
from mc2jax.solvers.continuous import infeasible
from mc2jax.solvers.nonlinear.model import FunctionModel
from mc2jax.solvers.nonlinear.modes import distinct_modes, quench
from mc2jax.solvers.nonlinear.population import ISLANDS, MOST_STAGES, Population
from mc2jax.solvers.run import Run

# Annealing ends when d/κ is this small beside the objective.
_FINEST_GAP = 1e-8
_FEASIBLE = "The point is feasible. Nothing bounds a general function, so it is not proved optimal."


def minimize_function(
    model: FunctionModel,
    run: Run,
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
    best = _Best(model)
    best.offer(np.zeros((1, reduction.dimension)))
    yield best.result()
    if not reduction.dimension:
        return
    count = -(-(particles or (128 if model.is_traced else 32)) // ISLANDS) * ISLANDS
    population = Population(model, run, count, sweeps)
    objectives, violations = best.offer(population.positions)
    spread = _typical(np.abs(objectives - _typical(objectives)))
    first = np.log(spread / np.array([_typical(column[column > 0]) for column in violations.T]))
    optimizer = optimizer or optax.sgd(0.3)
    logs, memory = first, optimizer.init(first)
    visited = [population.positions]

    for _ in range(MOST_STAGES):
        population.advance(model.energy(1, np.exp(logs)), max(4 * population.kappa, 1 / spread))
        visited.append(population.positions)
        objectives, violations = best.offer(population.positions)
        # In equilibrium, κλ times the violation is about 1 once λ is twice the Lagrange multiplier.
        pressure = population.kappa * np.exp(logs) * np.median(violations, axis=0)
        change, memory = optimizer.update(
            -np.clip(np.log(pressure + 1e-300), -0.05, 2), memory, logs
        )
        logs = np.clip(logs + np.asarray(change), first - 20, first + 40)
        gap = (
            reduction.dimension / population.kappa / max(min(spread, 1.0), abs(np.min(objectives)))
        )
        run.report(
            f"annealing, objective {np.min(objectives):.8g}", math.log(gap + 1e-300, _FINEST_GAP)
        )
        yield best.result()
        if gap < _FINEST_GAP and (best.is_feasible or gap < 1e-6 * _FINEST_GAP):
            break

    run.report("separating modes", 1)
    kernel = population.kernel.replace(terms=model.energy(1, np.exp(logs)))
    # Downhill moves jam on slanted or curved limits, and there only annealed points are modes.
    only_bounds = not model.num_constraints and not model.problem.num_rows
    resting = quench(kernel, visited if only_bounds else visited[-1:], run, count // 2)
    best.offer(resting)
    modes = distinct_modes(model, np.vstack([best.position, resting]))
    pool = Pool(reduction.candidate(modes), model.evaluate(modes)[0]) if len(modes) else None
    yield best.result().replace(pool=pool)


def _typical(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite) or np.abs(finite).max() or 1.0) if finite.size else 1.0


class _Best:
    """The best feasible point so far, or else the least infeasible."""

    def __init__(self, model: FunctionModel) -> None:
        self._model, self._rank = model, (np.inf, np.inf)
        self.position, self._violation = np.zeros(model.reduction.dimension), np.inf

    @property
    def is_feasible(self) -> bool:
        return self._violation <= FEASIBILITY_TOLERANCE

    def offer(self, positions: Floats) -> tuple[Floats, Floats]:
        objectives, violations = self._model.evaluate(positions)
        worst = np.where(np.isfinite(objectives), violations.max(axis=1, initial=0), np.inf)
        # Well inside the tolerance, so that the objective gains nothing visible from using it.
        excess = np.maximum(worst, 1e-2 * FEASIBILITY_TOLERANCE)
        at = np.lexsort((objectives, excess))[0]
        if (excess[at], objectives[at]) < self._rank:
            self._rank, self.position = (excess[at], objectives[at]), positions[at]
            linear = self._model.problem.max_violation(
                self._model.reduction.candidate(self.position)
            )
            self._violation = max(float(worst[at]), linear)
        return objectives, violations

    def result(self) -> Result:
        names, violation = self._model.problem.names, self._violation
        if self.is_feasible:
            x, objective = self._model.reduction.candidate(self.position), float(self._rank[1])
            return Result(
                Status.FEASIBLE, _FEASIBLE, x, objective, max_violation=violation, names=names
            )
        if math.isinf(violation):
            return Result(
                Status.NO_SOLUTION,
                "No point gave finite values. Check the functions and the bounds.",
            )
        message = (
            f"The constraints stay violated by {violation:.3g}. "
            "They may have no solution; try more particles."
        )
        return Result(Status.NO_SOLUTION, message, max_violation=violation, names=names)
