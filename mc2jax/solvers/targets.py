"""From a continuous model and a request for draws to a warmed-up `Plan`."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError, ModelWarning, NoDrawsError
from mc2jax.geometry.feasibility import GeometryError
from mc2jax.geometry.polytope import Polytope
from mc2jax.geometry.reduction import Infeasible, Reduction, endless_direction, reduce
from mc2jax.geometry.redundancy import without_redundant_rows
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.problem import Floats, Problem
from mc2jax.result import Result, Status, leading_terms
from mc2jax.solvers.continuous import solve_continuous
from mc2jax.solvers.cooling import energy_scale
from mc2jax.solvers.plan import Plan
from mc2jax.solvers.run import Run
from mc2jax.solvers.warmup import Law, cool_to, warm_up


class Target(NamedTuple):
    """exp(-κ f), or with `within` or `margin` the uniform law on the near-optimal solutions."""

    kappa: float = 0.0
    within: float | None = None
    margin: float | None = None

    @property
    def is_near_optimal(self) -> bool:
        return self.within is not None or self.margin is not None

    def level(self, problem: Problem, best: Result) -> float:
        """The worst objective value that counts as near the optimum."""
        if best.status == Status.UNBOUNDED:
            raise InputError(f"there is no optimum to be near. {best.message}")
        if best.objective is None:
            raise NoDrawsError(best.message)
        if best.status != Status.OPTIMAL:
            message = f"measuring from {best.objective:.10g}, which is not proved optimal"
            warnings.warn(message, ModelWarning, stacklevel=2)
        if self.within and self.margin is None and abs(best.objective) < 1e-9:
            message = "the optimum is 0, so any fraction of it is too: give an absolute margin"
            warnings.warn(message, ModelWarning, stacklevel=2)
        room = max((self.within or 0) * abs(best.objective), self.margin or 0)
        return best.objective + problem.sign * room


def at_least_as_good(problem: Problem, level: float) -> Problem:
    """The linear model with its objective held to `level` by one more row."""
    limits = (-np.inf, level - problem.constant, np.inf)
    return problem.with_rows(problem.cost, *(limits[:2] if problem.sense == "min" else limits[1:]))


def continuous_plan(
    problem: Problem, target: Target, run: Run, chains: int, overrelaxation: float | None
) -> Plan:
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
    run.begin_warmup()
    if not law.reduction.dimension:
        kernel = linear_gibbs(Polytope.box(np.zeros(1), 1.0))
        lift = sparse.csr_array((problem.num_variables, 1))
        return Plan(kernel, 0.0, np.full((chains, 1), 0.5), law.reduction.origin, lift, 1, 1, level)
    law, positions = cool_to(law, run, chains)
    while law.level is not None:
        objective = problem.objective(law.reduction.restore(positions))
        inside = np.flatnonzero(problem.sign * (objective - law.level) < 0)
        if inside.size:
            positions = positions[np.resize(inside, chains)]
            break
        if law.kappa > 1e30:
            raise NoDrawsError("no chain came as near the optimum as asked; widen the margin")
        law, positions = cool_to(law._replace(kappa=100 * law.kappa), run, chains)
    return warm_up(law, positions, run, overrelaxation)._replace(level=level)


def _law(problem: Problem, target: Target, run: Run) -> tuple[Law, float | None]:
    if not target.is_near_optimal:
        return Law(proper_reduction(problem, None, level_set=target.kappa > 0), target.kappa), None
    *_, best = solve_continuous(problem, run)
    level = target.level(problem, best)
    assert best.x is not None and best.objective is not None
    if problem.hessian is None:
        return Law(
            proper_reduction(at_least_as_good(problem, level), best.x, level_set=False), 0.0
        ), level
    if level == best.objective:
        # All optima of a convex quadratic share its gradient.
        rows = sparse.vstack([problem.hessian, sparse.csr_array(problem.cost[None])])
        face = problem.with_rows(rows, rows @ best.x, rows @ best.x)
        return Law(proper_reduction(face, best.x, level_set=False), 0.0), level
    reduction = proper_reduction(problem, best.x, level_set=True)
    # At this κ the mean excess of a convex objective is under the margin.
    return Law(reduction, (reduction.dimension + 1) / abs(level - best.objective), level), level


def proper_reduction(problem: Problem, feasible: Floats | None, *, level_set: bool) -> Reduction:
    """The reduction for a law that depends on the objective or not, if that law is proper."""
    if not level_set:
        problem = problem.without_objective()
    reduction = reduce(problem, feasible)
    convex = reduction.squares.is_convex
    direction = endless_direction(reduction, level_set=level_set and convex)
    if direction is None:
        return reduction
    if not convex:
        why = "a non-convex objective is sampled only on a bounded set, and this one is unbounded"
    elif level_set and energy_scale(reduction):
        why = "the law is improper: the objective never worsens on the set, which is unbounded"
    else:
        why = "the uniform law is improper: the set is unbounded"
    along = leading_terms(problem.names, direction)
    raise InputError(f"{why} in the direction {along}. Add a limit that stops it.")
