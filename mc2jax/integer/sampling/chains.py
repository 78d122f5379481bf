"""From a model with integers and a target to warmed-up chains."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mc2jax.errors import ModelWarning, warn_caller
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.integer.presolve.rewriting import energy_unit, row_units, tightened
from mc2jax.kernels.mixed import MixedGibbs
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.level import Level
from mc2jax.near_optimal.optimum import find_optimum
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.matrices import scaled
from mc2jax.presolve.patterns import relaxation, switched
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, dense_elements, proper_reduction
from mc2jax.presolve.started_kernels import StartedKernel, prepare_integer
from mc2jax.presolve.substitution import Substituted, without_continuous_equalities
from mc2jax.presolve.units import in_ordinary_units
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.pilots import PILOT_DRAWS, settled
from mc2jax.sampling.targets import Target

# The rungs of the softening ladder, whose last alone holds the rows exactly.
_RUNGS = 8
# The last soft rung is stiffened until it is feasible this often.
_FEASIBLE_SHARE = 0.3


class IntegerTarget(NamedTuple):
    """The model whose solutions make up a target, one of them, and the target's level.

    A linear model's level is one more row. The model keeps its objective.
    """

    problem: Problem
    solution: Floats
    level: float | None
    level_source: str = ""

    @property
    def has_quadratic_level(self) -> bool:
        return self.level is not None and self.problem.hessian is not None


def solved_target(problem: Problem, target: Target, run: RunContext) -> IntegerTarget:
    """Search for a solution, or for the optimum if the target is measured from it."""
    searched = problem if target.is_near_optimal else problem.without_objective()
    optimum = find_optimum(searched, target, run)
    for message in optimum.doubts:
        warn_caller(message, ModelWarning)
    level = optimum.level
    return IntegerTarget(held_to_level(problem, level), optimum.x, level, optimum.source)


def held_to_level(problem: Problem, level: float | None) -> Problem:
    """A linear model with its level as one more row. A quadratic one stays as it is."""
    return at_least_as_good(problem, _loosened(problem, level) if problem.hessian is None else None)


def quadratic_ceiling(problem: Problem, level: float | None) -> float | None:
    """The level that a kernel must hold, because no row can."""
    return None if problem.hessian is None else _loosened(problem, level)


def _loosened(problem: Problem, level: float | None) -> float | None:
    return None if level is None else problem.sign * Level.at(problem, level).cutoff


class Chains:
    """A model made ready for chains at any of `kappas`, which start at `starts`, shape (k, n)."""

    def __init__(
        self,
        problem: Problem,
        level: float | None,
        starts: Floats,
        kappas: Sequence[float],
        run: RunContext,
    ) -> None:
        self._level, self._run = level, run
        self._ceiling = quadratic_ceiling(problem, level)
        held = held_to_level(problem, level)
        is_uniform = not any(kappas) and self._ceiling is None
        run.stopwatch.begin("warmup")
        self._model = model = substituted(held.without_objective() if is_uniform else held)
        self._prepared = prepare_integer(model, starts[0], 1 / row_units(model.problem), run.seed)
        self._starts = model.positions(starts)

    def warmed_up(self, kappa: float, chains: int) -> tuple[FrozenSampler, bool]:
        """The sampler, and whether its chains mixed in the last pilot."""
        run, streams = self._run, itertools.count(100)
        starts = self._starts[np.arange(chains) % len(self._starts)]
        sampler = softening_sampler(
            self._model.problem, self._prepared, kappa, self._ceiling, run, chains, streams, starts
        )
        sampler, has_mixed = settled(sampler, run, streams, 128)
        return sampler._replace(level=self._level), has_mixed


def require_proper(problem: Problem, *, level_set: bool) -> None:
    """Raise `InputError` if the relaxation shows that the law has infinite mass."""
    relaxed = relaxation(problem)
    is_boxed = np.isfinite(relaxed.upper - relaxed.lower).all()
    if not is_boxed and dense_elements(relaxed) <= MAX_DENSE_ELEMENTS:
        proper_reduction(relaxed, None, level_set=level_set)


def substituted(problem: Problem) -> Substituted:
    """The model in the form that sweeps need."""
    problem, units = in_ordinary_units(problem)
    if not switched(problem).size and np.abs(problem.matrix.data).max(initial=0) > 1e5:
        # The kernel's allowance for rounding grows with a big-M.
        problem = tightened(problem)
    model = without_continuous_equalities(problem)
    origin, matrix = model.lift
    lift = Lift(units * origin, scaled(matrix, units, np.ones(matrix.shape[1])))
    return model._replace(lift=lift, units=units[model.kept])


def softening_sampler(
    problem: Problem,
    prepared: StartedKernel,
    kappa: float,
    level: float | None,
    run: RunContext,
    chains: int,
    streams: Iterator[int],
    starts: Floats | None = None,
) -> FrozenSampler:
    """Stiffen a softening ladder by pilot runs. `level` limits a quadratic objective.

    The chains begin at `starts`, shape (chains, d), or else all at the prepared model's start.
    """
    inner, size, unit = prepared.kernel, problem.num_variables, energy_unit(problem)
    assert isinstance(inner, MixedGibbs) and isinstance(prepared.lift, Lift)
    ceilings = None
    if level is not None:
        ceiling = problem.sign * (level - problem.constant)
        ceilings = on_host(np.append(np.full(_RUNGS - 1, np.inf), ceiling))

    def ladder(stiffness: float) -> SofteningLadder:
        top = kappa if level is None else stiffness / unit / 3
        objective = top * np.geomspace(1 / max(1, top * unit), 1, _RUNGS - 1)
        penalty = np.geomspace(0.7, stiffness + 2 * top * unit, _RUNGS - 1)
        weights = on_host(np.append(objective, kappa)), on_host(np.append(penalty, np.inf))
        return SofteningLadder(inner, *weights, ceilings)

    lift = prepared.lift.padded(before=(_RUNGS - 1) * size)
    work = run.policy.sweep.integer_entry * _RUNGS * (inner.work + 100)
    starts = np.tile(prepared.start, (chains, 1)) if starts is None else starts
    sampler = FrozenSampler(ladder(2), 1.0, np.tile(starts, _RUNGS), lift, work)
    for stiffness in 2 * 1.6 ** np.arange(16):
        sampler = sampler._replace(kernel=ladder(stiffness))
        draws = sampler.draws(run, next(streams), 2, PILOT_DRAWS)
        sampler = sampler._replace(positions=draws[:, -1])
        softest = draws[:8, 25::3, -2 * size : -size].reshape(-1, size)
        inside = np.array([problem.max_violation(x) < 1e-9 for x in softest])
        if level is not None:
            inside &= problem.sign * (problem.objective(softest) - level) <= 0
        if inside.mean() >= _FEASIBLE_SHARE:
            break
    return sampler
