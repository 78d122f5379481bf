"""From a continuous model and a target to a warmed-up sampler."""

import numpy as np

from mc2jax.errors import NoDrawsError
from mc2jax.linear.annealer import solve_continuous
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.feasibility import at_least_as_good, optimal_face
from mc2jax.presolve.reduction import Reduction, proper_reduction, reduce
from mc2jax.presolve.redundancy import without_redundant_rows
from mc2jax.presolve.started_kernels import prepare_reduced
from mc2jax.results.incumbent import Infeasible
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.laws import ReducedLaw, cool_to
from mc2jax.sampling.targets import Target
from mc2jax.sampling.warmup import warm_up


def continuous_sampler(
    problem: Problem,
    target: Target,
    run: RunContext,
    chains: int,
    overrelaxation: float | None,
    *,
    for_drivers: bool = False,
) -> FrozenSampler:
    """Prepare the geometry and warm up. `for_drivers` is as in `ReducedLaw`.

    Raises:
        InputError: The law is improper.
        NoDrawsError: The set is empty.
    """
    law, level = reduced_law(problem, target, run)
    run.stopwatch.begin("warmup")
    if not law.reduction.dimension:
        return single_point(law, run, chains)._replace(level=level)
    law, positions = starting_chains(law._replace(for_drivers=for_drivers), run, chains)
    return warm_up(law, positions, run, overrelaxation).sampler._replace(level=level)


def reduced_law(
    problem: Problem, target: Target, run: RunContext, *, for_any_cost: bool = False
) -> tuple[ReducedLaw, float | None]:
    """The target's law without redundant rows, and its level if it has one.

    With `for_any_cost` the objective stays even where the law ignores it, and the law need not be
    proper.
    """

    def reduced(model: Problem, feasible: Floats | None, *, level_set: bool) -> Reduction:
        if for_any_cost:
            return without_redundant_rows(reduce(model, feasible))
        return without_redundant_rows(proper_reduction(model, feasible, level_set=level_set))

    try:
        if not target.is_near_optimal:
            reduction = reduced(problem, None, level_set=target.kappa > 0)
            return ReducedLaw(reduction, target.kappa), None
        if problem.hessian is None and target.limit is not None:
            good = at_least_as_good(problem, target.limit)
            return ReducedLaw(reduced(good, None, level_set=False), 0.0), target.limit
        *_, best = solve_continuous(problem, run)
        level = target.level(problem, best)
        assert best.x is not None and best.objective is not None
        if problem.hessian is None:
            good = at_least_as_good(problem, level)
            return ReducedLaw(reduced(good, best.x, level_set=False), 0.0), level
        if problem.sign * (level - best.objective) <= 0:
            face = optimal_face(problem, best.x)
            return ReducedLaw(reduced(face, best.x, level_set=False), 0.0), level
        reduction = reduced(problem, best.x, level_set=True)
        # At this κ the mean excess of a convex objective is under the margin.
        kappa = (reduction.dimension + 1) / abs(level - best.objective)
        return ReducedLaw(reduction, kappa, level), level
    except Infeasible as proof:
        raise NoDrawsError(f"{target.subject} is infeasible. {proof}") from None


def starting_chains(law: ReducedLaw, run: RunContext, chains: int) -> tuple[ReducedLaw, Floats]:
    """Chains near equilibrium at the law's κ, and inside its level if it has one."""
    problem = law.reduction.problem
    law, positions = cool_to(law, run, chains)
    while law.level is not None:
        objective = problem.objective(law.reduction.candidate(positions))
        inside = np.flatnonzero(problem.sign * (objective - law.level) < 0)
        if inside.size:
            return law, positions[np.resize(inside, chains)]
        if law.kappa > 1e30:
            raise NoDrawsError("no chain came as near the optimum as asked; widen the margin")
        law, positions = cool_to(law._replace(kappa=100 * law.kappa), run, chains)
    return law, positions


def single_point(law: ReducedLaw, run: RunContext, chains: int) -> FrozenSampler:
    """The sampler of a set without dimensions. Its one coordinate is padding."""
    model = prepare_reduced(law.reduction, run.dtype, 0.0, (0, 1))
    lift = law.reduction.lift.padded(after=1)
    return FrozenSampler(model.kernel, 0.0, np.tile(model.start, (chains, 1)), lift, 1)
