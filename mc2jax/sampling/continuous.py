"""From a continuous model and a target to a warmed-up sampler."""

import numpy as np

from mc2jax.errors import NoDrawsError
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.optimum import find_optimum, measured_target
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
    law, target = reduced_law(problem, target, run)
    run.stopwatch.begin("warmup")
    if law.reduction.dimension:
        law, positions = starting_chains(law._replace(for_drivers=for_drivers), run, chains)
        sampler = warm_up(law, positions, run, overrelaxation).sampler
    else:
        sampler = single_point(law, run, chains)
    remarks = sampler.remarks._replace(level_source=target.level_source)
    return sampler._replace(level=target.limit, remarks=remarks)


def reduced_law(
    problem: Problem, target: Target, run: RunContext, *, for_any_cost: bool = False
) -> tuple[ReducedLaw, Target]:
    """The target's law without redundant rows, and the target with any margin measured.

    With `for_any_cost` the objective stays even where the law ignores it, and the law need not be
    proper.
    """

    def reduced(model: Problem, feasible: Floats | None, *, level_set: bool) -> Reduction:
        run.report("preparing", 0)
        if for_any_cost:
            return without_redundant_rows(reduce(model, feasible))
        return without_redundant_rows(proper_reduction(model, feasible, level_set=level_set))

    target = measured_target(problem, target, run)
    level = target.limit
    try:
        if level is None:
            reduction = reduced(problem, None, level_set=target.kappa > 0)
            return ReducedLaw(reduction, target.kappa), target
        if problem.hessian is None:
            good = at_least_as_good(problem, level)
            return ReducedLaw(reduced(good, target.start_in(good), level_set=False), 0.0), target
        best = target.start_in(problem) if target.level_source else None
        if best is None:  # the level was given, or a cap rules out the optimum
            best = find_optimum(problem, target._replace(limit=None), run).x
            target.require_reached(problem, best)
        margin = problem.sign * (level - float(problem.objective(best)))
        if margin <= 0:
            face = optimal_face(problem, best)
            return ReducedLaw(reduced(face, best, level_set=False), 0.0), target
        reduction = reduced(problem, best, level_set=True)
        # At this κ the mean excess of a convex objective is under the margin.
        return ReducedLaw(reduction, (reduction.dimension + 1) / margin, level), target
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
