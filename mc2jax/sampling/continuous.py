"""From a continuous model and a target to a warmed-up sampler."""

import numpy as np
from scipy import sparse

from mc2jax.errors import NoDrawsError
from mc2jax.geometry.polytope import Polytope
from mc2jax.incumbent import Infeasible
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.optimize.continuous.annealer import solve_continuous
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.highs import GeometryError
from mc2jax.presolve.reduction import proper_reduction
from mc2jax.presolve.redundancy import without_redundant_rows
from mc2jax.problem import Problem
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.laws import ReducedLaw, cool_to
from mc2jax.sampling.targets import Target
from mc2jax.sampling.warmup import warm_up


def continuous_sampler(
    problem: Problem, target: Target, run: RunContext, chains: int, overrelaxation: float | None
) -> FrozenSampler:
    """Prepare the geometry and warm up.

    Raises:
        InputError: The law is improper.
        NoDrawsError: The set is empty.
    """
    try:
        law, level = _law(problem, target, run)
    except Infeasible as proof:
        raise NoDrawsError(f"The model is infeasible. {proof}") from None
    except GeometryError as error:
        raise NoDrawsError(f"{error}; try rescaling the model") from None
    law = law._replace(reduction=without_redundant_rows(law.reduction))
    run.stopwatch.begin("warmup")
    if not law.reduction.dimension:
        kernel = linear_gibbs(Polytope.box(np.zeros(1), 1.0))
        lift = law.reduction.lift.padded(after=1)
        return FrozenSampler(kernel, 0.0, np.full((chains, 1), 0.5), lift, 1, 1, level)
    law, positions = cool_to(law, run, chains)
    while law.level is not None:
        objective = problem.objective(law.reduction.candidate(positions))
        inside = np.flatnonzero(problem.sign * (objective - law.level) < 0)
        if inside.size:
            positions = positions[np.resize(inside, chains)]
            break
        if law.kappa > 1e30:
            raise NoDrawsError("no chain came as near the optimum as asked; widen the margin")
        law, positions = cool_to(law._replace(kappa=100 * law.kappa), run, chains)
    return warm_up(law, positions, run, overrelaxation)._replace(level=level)


def _law(problem: Problem, target: Target, run: RunContext) -> tuple[ReducedLaw, float | None]:
    if not target.is_near_optimal:
        return ReducedLaw(
            proper_reduction(problem, None, level_set=target.kappa > 0), target.kappa
        ), None
    *_, best = solve_continuous(problem, run)
    level = target.level(problem, best)
    assert best.x is not None and best.objective is not None
    if problem.hessian is None:
        return ReducedLaw(
            proper_reduction(at_least_as_good(problem, level), best.x, level_set=False), 0.0
        ), level
    if level == best.objective:
        # All optima of a convex quadratic share its gradient.
        rows = sparse.vstack([problem.hessian, sparse.csr_array(problem.cost[None])])
        face = problem.with_rows(rows, rows @ best.x, rows @ best.x)
        return ReducedLaw(proper_reduction(face, best.x, level_set=False), 0.0), level
    reduction = proper_reduction(problem, best.x, level_set=True)
    # At this κ the mean excess of a convex objective is under the margin.
    return ReducedLaw(
        reduction, (reduction.dimension + 1) / abs(level - best.objective), level
    ), level
