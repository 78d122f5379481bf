"""From a model with integers and a target to a warmed-up sampler."""

import itertools

import numpy as np

from mc2jax.errors import NoDrawsError
from mc2jax.geometry.lift import on_host
from mc2jax.kernels.mixed import MixedGibbs
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.optimize.integer.search import solve_integer
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.integers import energy_unit, relaxation, row_units, switched, tightened
from mc2jax.presolve.prepared import prepare_integer
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, dense_elements, proper_reduction
from mc2jax.presolve.substitution import without_continuous_equalities
from mc2jax.problem import Problem
from mc2jax.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.pilots import run_pilot, settled
from mc2jax.sampling.targets import Target

_RUNGS = 8
# The last soft rung is stiffened until it is feasible this often.
_FEASIBLE_SHARE = 0.3


def solved_target(
    problem: Problem, target: Target, run: RunContext
) -> tuple[Problem, float | None, Result]:
    """The model whose solutions make up the target, its level, and some of those solutions.

    The model keeps its objective only where the law needs it: for κ, or for a quadratic level.
    """
    plain = problem.without_objective()
    *_, found = solve_integer(problem if target.is_near_optimal else plain, run.hurried())
    if not target.is_near_optimal:
        return problem if target.kappa else plain, None, found
    level = target.level(problem, found)
    level += problem.sign * 1e-12 * max(1.0, abs(level))
    return (
        problem
        if problem.hessian is not None
        else at_least_as_good(problem, level).without_objective(),
        level,
        found,
    )


def integer_sampler(
    problem: Problem, target: Target, run: RunContext, chains: int
) -> FrozenSampler:
    """Find a solution, tune the ladder by pilot runs, and freeze it."""
    model, level, found = solved_target(problem, target, run)
    if found.x is None:
        raise NoDrawsError(found.message)
    relaxed = relaxation(model)
    if (
        np.isinf(relaxed.upper - relaxed.lower).any()
        and dense_elements(relaxed) <= MAX_DENSE_ELEMENTS
    ):
        proper_reduction(relaxed, None, level_set=bool(target.kappa) or model.hessian is not None)
    run.stopwatch.begin("warmup")
    if not switched(model).size and np.abs(model.matrix.data).max(initial=0) > 1e5:
        # The kernel's allowance for rounding grows with a big-M.
        model = tightened(model)
    substituted = without_continuous_equalities(model)
    reduced = substituted.problem
    prepared = prepare_integer(substituted, found.x, 1 / row_units(reduced), run.seed)
    inner = prepared.own_kernel
    assert isinstance(inner, MixedGibbs)
    size, unit = reduced.num_variables, energy_unit(reduced)
    ceilings = None
    if level is not None and reduced.hessian is not None:
        ceilings = np.append(np.full(_RUNGS - 1, np.inf), reduced.sign * (level - reduced.constant))

    def ladder(stiffness: float) -> SofteningLadder:
        top = target.kappa if ceilings is None else stiffness / unit / 3
        objective = top * np.geomspace(1 / max(1, top * unit), 1, _RUNGS - 1)
        penalty = np.geomspace(0.7, stiffness + 2 * top * unit, _RUNGS - 1)
        return SofteningLadder(
            inner,
            on_host(np.append(objective, target.kappa)),
            on_host(np.append(penalty, np.inf)),
            None if ceilings is None else on_host(ceilings),
        )

    lift = prepared.lift.padded(before=(_RUNGS - 1) * size)
    work = run.costs.sparse_entry * _RUNGS * (inner.work + 100)
    sampler = FrozenSampler(
        ladder(2), 1.0, np.tile(prepared.start, (chains, _RUNGS)), lift, work, level=level
    )
    streams = itertools.count(100)
    for stiffness in 2 * 1.6 ** np.arange(16):
        pilot = run_pilot(sampler._replace(kernel=ladder(stiffness)), run, next(streams), 2)
        sampler = sampler._replace(kernel=ladder(stiffness), positions=pilot.draws[:, -1])
        softest = pilot.draws[:8, 25::3, -2 * size : -size].reshape(-1, size)
        inside = np.array([reduced.max_violation(x) < 1e-9 for x in softest])
        if ceilings is not None:
            inside &= reduced.sign * (reduced.objective(softest) - level) <= 0
        if inside.mean() >= _FEASIBLE_SHARE:
            break

    return settled(sampler, run, streams, 128)
