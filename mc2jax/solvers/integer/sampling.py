"""From a model with integers and a request for draws to a warmed-up `Plan`."""

import itertools
from typing import Any

import numpy as np

from mc2jax.errors import NoDrawsError
from mc2jax.geometry.reduction import MAX_DENSE_ELEMENTS, dense_elements
from mc2jax.kernels.mixed import mixed_gibbs
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.problem import Problem
from mc2jax.result import Result
from mc2jax.solvers.integer import preparation
from mc2jax.solvers.integer.search import solve_integer
from mc2jax.solvers.plan import Plan, last_rung
from mc2jax.solvers.run import Run
from mc2jax.solvers.targets import Target, at_least_as_good, proper_reduction
from mc2jax.solvers.warmup import run_pilot, settled

_RUNGS = 8
# The last soft rung is stiffened until it is feasible this often.
_FEASIBLE_SHARE = 0.3


def solved_for(problem: Problem, target: Target, run: Run) -> tuple[Problem, float | None, Result]:
    """The model whose solutions make up the target, its level, and some of those solutions.

    The model keeps its objective only where the law needs it: for κ, or for a quadratic level.
    """
    plain = problem.without_objective()
    *_, found = solve_integer(problem if target.is_near_optimal else plain, run, use_all_time=False)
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


def integer_plan(problem: Problem, target: Target, run: Run, chains: int) -> Plan:
    """Find a solution, tune the ladder by pilot runs, and freeze it."""
    model, level, found = solved_for(problem, target, run)
    if found.x is None:
        raise NoDrawsError(found.message)
    relaxed = preparation.relaxation(model)
    if (
        np.isinf(relaxed.upper - relaxed.lower).any()
        and dense_elements(relaxed) <= MAX_DENSE_ELEMENTS
    ):
        proper_reduction(relaxed, None, level_set=bool(target.kappa) or model.hessian is not None)
    run.begin_warmup()
    if not preparation.switched(model).size and np.abs(model.matrix.data).max(initial=0) > 1e5:
        # The kernel's allowance for rounding grows with a big-M.
        model = preparation.tightened(model)
    reduced, origin, lift, kept = preparation.without_continuous_equalities(model)
    inner = mixed_gibbs(reduced, 1 / preparation.row_units(reduced), seed=run.seed)
    size, unit = reduced.num_variables, preparation.energy_unit(reduced)
    ceilings = None
    if level is not None and reduced.hessian is not None:
        ceilings = np.append(np.full(_RUNGS - 1, np.inf), reduced.sign * (level - reduced.constant))

    def ladder(stiffness: float) -> Any:
        top = target.kappa if ceilings is None else stiffness / unit / 3
        objective = top * np.geomspace(1 / max(1, top * unit), 1, _RUNGS - 1)
        penalty = np.geomspace(0.7, stiffness + 2 * top * unit, _RUNGS - 1)
        rungs: Any = np.append(objective, target.kappa), np.append(penalty, np.inf), ceilings
        return SofteningLadder(inner, *rungs)

    lift = last_rung(lift, _RUNGS)
    work = 10 * _RUNGS * (inner.work + 100)
    plan = Plan(
        ladder(2), 1.0, np.tile(found.x[kept], (chains, _RUNGS)), origin, lift, work, level=level
    )
    streams = itertools.count(100)
    for stiffness in 2 * 1.6 ** np.arange(16):
        pilot = run_pilot(plan._replace(kernel=ladder(stiffness)), run, next(streams), 2)
        plan = plan._replace(kernel=ladder(stiffness), positions=pilot.draws[:, -1])
        softest = pilot.draws[:8, 25::3, -2 * size : -size].reshape(-1, size)
        inside = np.array([reduced.max_violation(x) < 1e-9 for x in softest])
        if ceilings is not None:
            inside &= reduced.sign * (reduced.objective(softest) - level) <= 0
        if inside.mean() >= _FEASIBLE_SHARE:
            break

    return settled(plan, run, streams, 128)
