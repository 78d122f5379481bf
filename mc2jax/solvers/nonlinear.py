"""Minimises and samples users' functions with annealed particles and slice sweeps."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from scipy import sparse

from mc2jax.certificates import FEASIBILITY_TOLERANCE
from mc2jax.drivers.particles import Particles, anneal_particles
from mc2jax.errors import InputError, ModelWarning, NoDrawsError
from mc2jax.geometry.reduction import Infeasible
from mc2jax.kernels.exchange import ReplicaExchange
from mc2jax.problem import Floats
from mc2jax.result import Pool, Result, Status
from mc2jax.solvers.continuous import infeasible
from mc2jax.solvers.functions import FunctionModel
from mc2jax.solvers.modes import distinct_modes, quench
from mc2jax.solvers.plan import Plan
from mc2jax.solvers.run import Run
from mc2jax.solvers.warmup import settled

_ISLANDS, _CHILDREN, _MOST_STAGES = 8, 4, 1500
# Annealing ends when d/κ is this small beside the objective.
_FINEST_GAP = 1e-8
_FEASIBLE = "The point is feasible. Nothing bounds a general function, so it is not proved optimal."


class _Population:
    """Particles on a user's function, advanced one stage at a time."""

    def __init__(self, model: FunctionModel, run: Run, count: int, sweeps: int) -> None:
        self.model, self._run, self._sweeps, self._warned = model, run, sweeps, False
        self._mesh = run.mesh_for(count) if model.is_traced else None
        self.kernel = model.kernel(model.energy(0, np.zeros(model.num_constraints)))
        self.particles: Any = np.zeros((count, model.reduction.dimension))
        # Stages with a negligible rise in κ spread the particles out from the centre.
        for stage in range(1, 4 if model.is_bounded else 9):
            self.advance(model.energy(0, np.zeros(model.num_constraints)), stage * 1e-300)

    @property
    def positions(self) -> Floats:
        return self.particles.states.position

    @property
    def kappa(self) -> float:
        return float(self.particles.kappa)

    def advance(self, energy: Any, goal: float) -> None:
        run = self._run
        particles, _ = anneal_particles(
            run.key(1),
            self.kernel.replace(terms=energy),
            self.particles,
            goal,
            children=_CHILDREN,
            num_sweeps=self._sweeps,
            islands=_ISLANDS,
            max_stages=1,
            mesh=self._mesh,
        )
        self.particles = jax.device_get(particles)
        self.kernel = self.particles.kernel
        self._revive_islands()
        if particles.saw_nan and not self._warned:
            self._warned = True
            warnings.warn(
                "a function returned NaN; such points count as infeasible",
                ModelWarning,
                stacklevel=2,
            )
        run.check()

    def _revive_islands(self) -> None:
        """An island whose particles were all infeasible starts again."""
        logs = self.particles.log_weights
        alive = np.isfinite(logs)
        fill = logs[alive].min() if alive.any() else 0.0
        self.particles = self.particles._replace(
            log_weights=np.where(alive.any(axis=1, keepdims=True), logs, fill)
        )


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
    count = -(-(particles or (128 if model.is_traced else 32)) // _ISLANDS) * _ISLANDS
    population = _Population(model, run, count, sweeps)
    objectives, violations = best.offer(population.positions)
    spread = _typical(np.abs(objectives - _typical(objectives)))
    first = np.log(spread / np.array([_typical(column[column > 0]) for column in violations.T]))
    optimizer = optimizer or optax.sgd(0.3)
    logs, memory = first, optimizer.init(first)
    visited = [population.positions]

    for _ in range(_MOST_STAGES):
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
    pool = Pool(reduction.restore(modes), model.evaluate(modes)[0]) if len(modes) else None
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
            linear = self._model.problem.max_violation(self._model.reduction.restore(self.position))
            self._violation = max(float(worst[at]), linear)
        return objectives, violations

    def result(self) -> Result:
        names, violation = self._model.problem.names, self._violation
        if self.is_feasible:
            x, objective = self._model.reduction.restore(self.position), float(self._rank[1])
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


def function_plan(model: FunctionModel, kappa: float, run: Run, chains: int, rungs: int) -> Plan:
    """Anneal particles to κ, then continue them as tempered chains. Constraints are hard."""
    try:
        reduction = model.reduction
    except Infeasible as proof:
        raise NoDrawsError(f"The linear constraints are infeasible. {proof}") from None
    if not reduction.dimension:
        raise InputError("the bounds and linear constraints leave a single point")
    if any(np.equal(lower, upper).any() for _, lower, upper in model.functions.constraints):
        raise InputError("a nonlinear equality leaves no volume to sample; give it a range")
    if kappa == 0 and not model.is_bounded and not model.num_constraints:
        raise InputError("the uniform law is improper: the set is unbounded. Give finite bounds.")
    run.begin_warmup()
    population = _Population(model, run, 256 if model.is_traced else 32, 1)
    ones = np.ones(model.num_constraints)
    while (model.evaluate(population.positions)[1].sum(axis=1) > 0).mean() > 0.5:
        if population.kappa > 1e15:
            raise NoDrawsError("No point that meets the constraints was found.")
        population.advance(model.energy(0, ones), max(4 * population.kappa, 1e-6))
    population.particles = population.particles._replace(kappa=np.float64(0))
    hard = model.energy(1, np.inf * ones)
    visited: list[float] = []
    while not visited or population.kappa < kappa:
        population.advance(hard, max(kappa, 1e-300))
        visited.append(max(population.kappa, 1e-300))
        if len(visited) > _MOST_STAGES or not np.isfinite(population.particles.states.energy).any():
            raise NoDrawsError(
                "The particles never reached κ: the function is not finite, or not bounded below."
            )

    # The stages' κ values are evenly spaced in difficulty. An open set has no law near κ = 0.
    hottest = visited[0] / 3 if model.is_bounded else max(visited[0], visited[-1] / 30)
    path = np.log([hottest, *(value for value in visited[:-1] if value > hottest), visited[-1]])
    ladder = np.exp(
        np.interp(np.linspace(len(path) - 1, 0, rungs)[::-1], np.arange(len(path)), path - path[-1])
    )
    particles: Particles = population.particles
    weights = np.asarray(particles.weights)
    chosen = np.random.default_rng(run.seed).choice(len(weights), chains, p=weights / weights.sum())
    size = reduction.dimension
    lift = sparse.hstack(
        [sparse.csr_array((len(reduction.origin), size * (rungs - 1))), reduction.lift],
        format="csr",
    )
    work = rungs * size * (size + 20) * (200 if model.is_traced else 100_000)
    kernel = ReplicaExchange(population.kernel.replace(base=None), ladder)
    plan = Plan(
        kernel, kappa, np.tile(population.positions[chosen], rungs), reduction.origin, lift, work
    )
    return settled(plan, run, itertools.count(100), 16)
