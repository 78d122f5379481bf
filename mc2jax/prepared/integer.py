"""Prepares a model with integers."""

import itertools
import math

import jax
import numpy as np

from mc2jax.errors import InputError
from mc2jax.geometry.lift import on_host
from mc2jax.integer.enumeration.listing import all_solutions
from mc2jax.integer.presolve.rewriting import energy_unit, row_units, tightened
from mc2jax.integer.sampling import chains
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.mixed import MixedGibbs
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.kernels.tuned_ladder import TunedLadder
from mc2jax.model.problem import SEMICONTINUOUS, Floats, Problem
from mc2jax.near_optimal.level import Level
from mc2jax.prepared.arrays import Limits, Objective
from mc2jax.prepared.laws import ChainLaw, ListedLaw, most_sweeps
from mc2jax.prepared.model import Law, PreparedModel, for_drivers
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.started_kernels import StartedKernel, prepare_integer
from mc2jax.presolve.substitution import Substituted
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.targets import Target

_PILOT_CHAINS = 16
# Up to these sizes a sum over all the solutions is quicker than chains are.
_MOST_LISTED, _MOST_LISTED_VALUES = 2**16, 2**22


def prepared_integer(problem: Problem, target: Target, run: RunContext) -> PreparedModel:
    solved = chains.solved_target(problem, target, run)
    ceiling = chains.quadratic_ceiling(problem, solved.level)
    is_bounded = _is_proper(solved.problem, level_set=False)
    is_proper = is_bounded or _is_proper(solved.problem, level_set=True)
    started = _for_drivers(solved, ceiling, run, is_bounded=is_bounded)
    source: ChainLaw | ListedLaw
    points = _listed(solved, run) if is_bounded else None
    if points is not None:
        source = ListedLaw(on_host(points))
    else:
        is_bounded |= is_proper and ceiling is not None
        source = _chain_law(problem, solved, ceiling, run, is_bounded=is_bounded)
    return for_drivers(started, problem, Law(Objective.of(problem), source, is_bounded, is_proper))


def _is_proper(problem: Problem, *, level_set: bool) -> bool:
    try:
        chains.require_proper(problem, level_set=level_set)
    except InputError:
        return False
    return True


def _for_drivers(
    solved: chains.IntegerTarget, level: float | None, run: RunContext, *, is_bounded: bool
) -> StartedKernel:
    """A softening ladder whose soft rungs ignore the objective.

    The law of a whole position is then exp(-κ f) of its last rung times a factor without κ or the
    cost, as drivers that change κ, or compare energies, need.
    """
    model = chains.substituted(solved.problem)
    if not is_bounded:  # soft rungs would wander off without an objective
        hard = _started(model, solved.solution, np.inf, run)
        if level is None:
            return hard
        return hard._replace(kernel=LevelSet(hard.kernel, _room(model, level)))
    multipliers = _multipliers(model)
    pilot = prepare_integer(model, solved.solution, multipliers, run.seed)
    tuned = chains.softening_sampler(
        model.problem, pilot, 0.0, level, run, _PILOT_CHAINS, itertools.count(100)
    )
    assert isinstance(tuned.kernel, SofteningLadder)
    rungs = tuned.positions.shape[1] // len(pilot.start)
    inner = _started(model, solved.solution, multipliers, run).kernel
    kernel = tuned.kernel.replace(inner=inner, objective=np.eye(rungs)[-1])
    return StartedKernel(kernel, on_host(np.tile(pilot.start, rungs)), tuned.lift)


def _listed(solved: chains.IntegerTarget, run: RunContext) -> Floats | None:
    problem = solved.problem
    limit = min(_MOST_LISTED, _MOST_LISTED_VALUES // problem.num_variables)
    points = all_solutions(problem, run, limit)
    if points is None or solved.level is None:
        return points
    return points[Level.at(problem, solved.level).holds(points)]


def _chain_law(
    problem: Problem,
    solved: chains.IntegerTarget,
    level: float | None,
    run: RunContext,
    *,
    is_bounded: bool,
) -> ChainLaw:
    # Bounds that only the rows imply would not hold the soft rungs.
    model = chains.substituted(_bounded(solved.problem))
    inner, start, lift = _started(model, solved.solution, _multipliers(model), run)
    assert isinstance(inner, MixedGibbs)
    size, hessian = model.problem.num_variables, model.problem.hessian
    # The swaps that a ladder refuses grow as the root of the number of variables.
    rungs = int(np.clip(4 + 2 * math.sqrt(size), 8, 32))
    ceilings = None
    if level is not None:
        ceilings = on_host(np.append(np.full(rungs - 1, np.inf), _room(model, level)))
    curvature = np.zeros(size) if hessian is None else np.sqrt(hessian.power(2).sum(axis=1))
    places = on_host(np.linspace(0, 1, rungs - 1))
    ladder = TunedLadder(inner, places, on_host(np.ones(())), on_host(curvature), ceilings)
    starts, lift = on_host(np.tile(start, rungs)), lift.padded(before=(rungs - 1) * size)
    own = for_drivers(StartedKernel(ladder, starts, lift), problem)
    work = run.policy.sweep.integer_entry * rungs * (inner.work + 100)
    return ChainLaw(
        ladder,
        starts,
        own.lift,
        own.quadratic_slope,
        Limits.of(relaxation(solved.problem)),
        None,
        0.0 if is_bounded else 1 / energy_unit(model.problem),
        inner.cost,
        most_sweeps(work, run.policy),
        takes_turns=run.policy.routine_options is not None,
    )


def _bounded(problem: Problem) -> Problem:
    is_open = np.isinf(problem.upper - problem.lower).any()
    return (
        tightened(problem) if is_open and (problem.integrality < SEMICONTINUOUS).all() else problem
    )


def _started(
    model: Substituted, x: Floats, multipliers: Floats | float, run: RunContext
) -> StartedKernel:
    # The kernel's allowance for rounding follows the precision that it is built in.
    with jax.enable_x64(run.dtype == np.float64):
        return prepare_integer(model, x, multipliers, run.seed)


def _multipliers(model: Substituted) -> Floats:
    return np.minimum(1 / row_units(model.problem), 1e30)  # float32 must hold them


def _room(model: Substituted, level: float) -> float:
    """A level as a ceiling on the kernel's energy."""
    return model.problem.sign * (level - model.problem.constant)
