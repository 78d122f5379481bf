"""One call from a user's function to its global minimum, by annealing a population of particles.

The particles follow exp(-κ(f + λ · violation)) as κ rises. In d dimensions f is then about d/κ
above its minimum, and that over the objective's size is called the *gap*.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
import optax
from numpy.typing import ArrayLike

from mc2jax.errors import require_count
from mc2jax.functions.model import Bounds, Constraints, Function, FunctionModel
from mc2jax.functions.modes import distinct_modes, quench
from mc2jax.functions.population import ISLANDS, MOST_GROWTH, MOST_STAGES, Population
from mc2jax.functions.separation import separating_directions
from mc2jax.model.problem import Floats
from mc2jax.results.incumbent import Incumbent, Infeasible, infeasible
from mc2jax.results.result import Pool, Result
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import best_result

# Annealing ends at the first gap, or at the second if no point is feasible yet.
_FINEST_GAP = 1e-8
_HOPELESS_GAP = 1e-6 * _FINEST_GAP
# Above this the particles may still change modes, and their basis is learned every few stages.
_SEARCH_GAP, _STAGES_PER_BASIS = 1e-4, 8
_LEAST_PARTICLES, _MOST_PARTICLES = 16, 2048
# The default numbers of particles, for a function that JAX compiles and one that Python calls.
_TRACED_PARTICLES, _UNTRACED_PARTICLES = 128, 32
# A run of twice the size is started only with this many times the last run's seconds left.
_ROOM_TO_DOUBLE = 2.5
# The limits on the rise of log λ that a stage asks for, and on its whole rise. λ falls slowly.
_STAGE_RISE, _WHOLE_RISE = (-0.05, 2), (-20, 40)
_FEASIBLE = "The point is feasible. Nothing bounds a general function, so it is not proved optimal."


@one_call
def minimize(
    fun: Function,
    bounds: Bounds,
    constraints: Constraints = (),
    seed: int = 0,
    *,
    integrality: ArrayLike | None = None,
    time_limit: float | None = None,
    particles: int | None = None,
    sweeps: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise any JAX function with annealed particles. It needs no gradient and no start.

    It suits a few dozen variables. For a linear or quadratic model, `solve` is far stronger.

    Args:
        fun: From x of shape (n,) to a number. NaN counts as infeasible, with a warning. A function
            that JAX cannot trace is called from Python, slowly.
        bounds: A (low, high) pair per variable, with None for no limit, or SciPy's `Bounds`.
        constraints: Functions g with g(x) <= 0, or SciPy's `LinearConstraint`,
            `NonlinearConstraint` and dictionaries. Particles never leave the bounds or the linear
            constraints on continuous variables. Any other adds λ times its violation to `fun`, and
            its λ rises while it stays violated. Only a point that meets them all is returned.
        seed: Without a time limit, the same seed gives the same answer.
        integrality: True or 1 for each integer variable, shape (n,), or a scalar for all. The
            functions get whole numbers there, as floats. Particles stay continuous and are
            rounded, which suits a few integers.
        time_limit: Seconds, compilation included. They are all used, on ever larger annealing
            runs; without a limit there is one run. Ctrl-C also returns the best point so far.
        particles: How many, at least 16. More find more modes. The default is 128, or 32 for a
            function that is called from Python.
        sweeps: Slice sweeps of each new particle at each stage. More help in long curved valleys.
        optimizer: Updates log λ; `optax.sgd(0.3)` by default.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A result that is never `optimal`. Its `pool` holds the distinct modes found, best first.

    Raises:
        InputError: `fun` does not return one number, or another argument is not valid.

    Example:
        >>> result = minimize(lambda x: x.sum(), [(-2, 2)] * 2, [lambda x: x @ x - 1])
        >>> print(result.status, result.x.round(3))
        feasible [-0.707 -0.707]
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    if particles is not None:
        require_count("particles", particles, minimum=_LEAST_PARTICLES)
    require_count("sweeps", sweeps)
    model = FunctionModel(fun, bounds, constraints, integrality)
    return best_result(run, _improving_results(model, run, particles, sweeps, optimizer))


class _Findings:
    """The best point and the distinct modes of all runs so far."""

    def __init__(self, model: FunctionModel) -> None:
        self._model, self.incumbent = model, Incumbent(model.problem)
        self._best = np.zeros(model.reduction.dimension)
        self._modes: list[Floats] = []
        self._pool: Pool | None = None
        self._saw_finite = False
        self.offer(self._best[None])

    def offer(self, positions: Floats) -> tuple[Floats, Floats]:
        """Keep the best of these positions. Returns their objectives and violations."""
        model, incumbent = self._model, self.incumbent
        objectives, violations = model.evaluate(positions)
        breaches = violations.max(axis=1, initial=0)
        self._saw_finite |= bool(np.isfinite(objectives + breaches).any())
        for z, objective, breach in zip(positions, objectives, breaches, strict=True):
            is_better = incumbent.improves(objective, breach)
            if is_better and incumbent.offer(model.candidate(z), objective, float(breach)):
                self._best = z
        return objectives, violations

    def add_modes(self, resting: Floats) -> None:
        """Merge positions that have run downhill into the pool."""
        self.offer(resting)
        modes = distinct_modes(self._model, np.vstack([self._best, *self._modes, resting]))
        if len(modes):
            self._modes = list(modes)
            self._pool = Pool(self._model.candidate(modes), self._model.evaluate(modes)[0])

    def result(self) -> Result:
        incumbent = self.incumbent
        if incumbent.has_solution:
            result = incumbent.result(_FEASIBLE)
            return result.replace(pool=_led_by(result, self._pool))
        if not self._saw_finite:
            message = "No point gave finite values. Check the functions and the bounds."
            return incumbent.result(message)
        advice = "They may have no solution; try more particles."
        if math.isinf(incumbent.breach):
            return incumbent.result(f"No integers met the linear constraints. {advice}")
        message = f"The constraints stay violated by {incumbent.breach:.3g}. {advice}"
        return incumbent.result(message).replace(max_violation=incumbent.breach)


def _improving_results(
    model: FunctionModel,
    run: RunContext,
    particles: int | None,
    sweeps: int,
    optimizer: optax.GradientTransformation | None,
) -> Iterator[Result]:
    """Yield ever better results: from one annealing run, or from ever larger ones if given time."""
    try:
        dimension = model.reduction.dimension
    except Infeasible as proof:
        yield infeasible(model.problem, proof)
        return
    findings = _Findings(model)
    yield findings.result()
    if not dimension:
        return
    particles = particles or (_TRACED_PARTICLES if model.is_traced else _UNTRACED_PARTICLES)
    particles = math.ceil(particles / ISLANDS) * ISLANDS
    quenched, seeds = particles // 2, np.random.default_rng(run.seed)
    for runs_done in itertools.count(1):
        started = run.budget.elapsed
        population = Population(model, run, particles, sweeps)
        yield from _anneal(model, run, population, optimizer or optax.sgd(0.3), findings, quenched)
        if not run.budget.is_patient:
            return
        # A run that the limit cuts short finds little, so it grows only if it should fit.
        if run.budget.remaining > _ROOM_TO_DOUBLE * (run.budget.elapsed - started):
            # Sweeps double first, as a new number of particles costs a compilation.
            if runs_done % 2 or 2 * particles > _MOST_PARTICLES:
                sweeps *= 2
            else:
                particles *= 2
        run = dataclasses.replace(run, seed=int(seeds.integers(2**62)))


def _anneal(
    model: FunctionModel,
    run: RunContext,
    population: Population,
    optimizer: optax.GradientTransformation,
    findings: _Findings,
    quenched: int,
) -> Iterator[Result]:
    """One run from κ = 0, after which `quenched` particles run downhill to find the modes.

    Multipliers rise while their constraints stay violated.
    """
    objectives, violations = findings.offer(population.positions)
    spread = _typical(np.abs(objectives - _typical(objectives)))
    first = np.log(spread / np.array([_typical(column[column > 0]) for column in violations.T]))
    log_multipliers, optimizer_state = first, optimizer.init(first)
    lowest, highest = (first + rise for rise in _WHOLE_RISE)
    visited, learned, gap = [population.positions], None, math.inf
    only_bounds = not model.num_constraints and not model.problem.num_rows

    for stage in range(MOST_STAGES):
        is_searching = gap > _SEARCH_GAP
        if is_searching and stage % _STAGES_PER_BASIS == 0:
            learned = separating_directions(model, population.positions)
        # Only the slack basis slides along tight limits, so where those matter it keeps its turns.
        lines = learned if (is_searching and only_bounds) or stage % 2 else None
        multipliers = np.exp(log_multipliers)
        goal = max(MOST_GROWTH * population.kappa, 1 / spread)
        population.advance(model.energy(1, multipliers), goal, lines)
        visited.append(population.positions)
        objectives, violations = findings.offer(population.positions)
        # In equilibrium, κλ times the violation is about 1 once λ is twice the Lagrange multiplier.
        pressure = population.kappa * multipliers * np.median(violations, axis=0)
        gradient = -np.clip(np.log(pressure + 1e-300), *_STAGE_RISE)
        change, optimizer_state = optimizer.update(gradient, optimizer_state, log_multipliers)
        log_multipliers = np.clip(log_multipliers + np.asarray(change), lowest, highest)
        least = np.min(objectives)
        gap = model.reduction.dimension / population.kappa / max(min(spread, 1.0), abs(least))
        run.report(f"annealing, objective {least:.8g}", math.log(gap + 1e-300, _FINEST_GAP))
        yield findings.result()
        if gap < _FINEST_GAP and (findings.incumbent.has_solution or gap < _HOPELESS_GAP):
            break

    run.report("separating modes", 1)
    kernel = population.kernel.replace(terms=model.energy(1, np.exp(log_multipliers)))
    # Downhill moves jam on slanted or curved limits, and there only annealed points are modes.
    findings.add_modes(quench(kernel, visited if only_bounds else visited[-1:], run, quenched))
    yield findings.result()


def _typical(values: Floats) -> float:
    """The median of the finite values. If that is 0, their largest size, or else 1."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite) or np.abs(finite).max() or 1.0) if finite.size else 1.0


def _led_by(result: Result, pool: Pool | None) -> Pool | None:
    """The pool, with the result's point in front if an unfinished run has clearly beaten it."""
    if pool is None or result.x is None or result.objective is None:
        return pool
    if pool.objective[0] <= result.objective + 1e-6 * max(1.0, abs(result.objective)):
        return pool
    return Pool(np.vstack([result.x, pool.x]), np.append(result.objective, pool.objective))
