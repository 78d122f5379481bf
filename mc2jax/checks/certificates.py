"""Checks points, bounds and rays of a `Problem`, in float64 and in the model's own sense."""

from collections.abc import Iterator

import numpy as np

from mc2jax.checks import duality, feasibility
from mc2jax.checks.matrices import Sparse
from mc2jax.checks.models import Analysis, analysis_of, constraints_of
from mc2jax.checks.tolerances import DOUBLE
from mc2jax.errors import NoDrawsError
from mc2jax.model.problem import SEMICONTINUOUS, Floats, Mask, Problem

FEASIBILITY_TOLERANCE, GAP_TOLERANCE = DOUBLE.feasibility, DOUBLE.gap


def is_feasible(problem: Problem, x: Floats) -> bool:
    """Whether a point, or each of several, may be returned as a solution."""
    return bool(are_feasible(problem, x).all())


def are_feasible(problem: Problem, x: Floats) -> Mask:
    """Which of the points, shape (k, n), may be returned as solutions."""
    return feasibility.is_feasible(constraints_of(problem), np.asarray(x, dtype=float))


def dual_bound(problem: Problem, duals: Floats, x: Floats | None = None) -> float | None:
    """The bound that row multipliers prove on the objective, or None if they prove none.

    `duals` are derivatives of the objective by the rows' limits. A convex quadratic lies above
    its tangent, so it is bounded by way of the tangent at `x`, which need not be feasible.
    """
    gradient, sizes, constant = problem.cost, None, problem.constant
    if problem.hessian is not None:
        assert x is not None
        gradient = problem.gradient(x)
        sizes = duality.gradient_sizes(problem.cost, _energy_hessian(problem), x)
        constant = problem.objective(x) - gradient @ x
    bound = _first_finite_bound(problem, problem.sign * gradient, problem.sign * duals, sizes).value
    return float(constant + problem.sign * bound) if np.isfinite(bound) else None


def proves_infeasible(problem: Problem, multipliers: Floats) -> bool:
    """Whether this combination of the rows contradicts the variables' bounds (Farkas)."""
    nothing = np.zeros(problem.num_variables)
    return bool(_first_finite_bound(problem, nothing, multipliers, None).is_contradiction)


def proves_unbounded(problem: Problem, x: Floats, ray: Floats) -> bool:
    """Whether `x + t * ray` keeps the limits for all t >= 0 and improves without end."""
    constraints, cost = constraints_of(problem), problem.sign * problem.cost
    ray = duality.without_rounding(ray, constraints.units[: len(ray)])
    is_ray = duality.is_improving_ray(constraints, cost, _energy_hessian(problem), x, ray)
    return bool(is_ray and feasibility.is_feasible(constraints, np.asarray(x, dtype=float)).all())


def closes_gap(problem: Problem, objective: float, bound: float | None) -> bool:
    """Whether a bound proves an objective value optimal."""
    if bound is None:
        return False
    return bool(duality.closes_gap(objective, bound, np.float64(gap_scale(problem, objective))))


def gap_scale(problem: Problem, objective: float) -> float:
    """The size that makes an absolute gap a relative one; see `duality.gap_scale`."""
    parts = problem.cost, _energy_hessian(problem), objective - problem.constant, problem.constant
    size = duality.gap_scale(constraints_of(problem), *parts)
    # Values that hold the constant have lost their last digits to it.
    return float(max(size, 2 * np.spacing(abs(problem.constant)) / GAP_TOLERANCE * bool(size)))


def checked_draws(problem: Problem, draws: Floats) -> tuple[Floats, float]:
    """Check draws and clip them to the bounds in place. Also returns their worst violation.

    Raises:
        NoDrawsError: A draw is outside the set by more than the tolerance.
    """
    violation = problem.max_violation(draws)
    if 0 < violation <= FEASIBILITY_TOLERANCE:
        semi = problem.integrality >= SEMICONTINUOUS
        limits = np.where(semi, -np.inf, problem.lower), np.where(semi, np.inf, problem.upper)
        np.clip(draws, *limits, out=draws)
        if violation > 1e3 * DOUBLE.rounding:
            violation = problem.max_violation(draws)
    require_feasible_draws(violation)
    return draws, violation


def require_feasible_draws(violation: float) -> None:
    """Raise `NoDrawsError` if the draws' worst violation is more than the tolerance."""
    if violation > FEASIBILITY_TOLERANCE:
        raise NoDrawsError(
            f"a draw breaks the model's limits by {violation:.2g}; "
            "use float64, or try rescaling the model"
        )


def _first_finite_bound(
    problem: Problem, cost: Floats, duals: Floats, cost_sizes: Floats | None
) -> duality.Bound:
    """Any multipliers give a valid bound, so if these give none, try them with rounding zeroed."""
    analysis = analysis_of(problem)
    constraints = analysis.constraints
    units = 1 / constraints.units[problem.num_variables :]
    for noise, bounds in _attempts(analysis):
        tried = duality.without_rounding(duals, units, noise)
        bound = duality.dual_bound(constraints, cost, tried, cost_sizes=cost_sizes, reach=bounds)
        if np.isfinite(bound.value):
            break
    return bound


def _attempts(analysis: Analysis) -> Iterator[tuple[float, tuple[Floats, Floats] | None]]:
    """How much rounding to take out of the duals, and what bounds to use, the cheapest first."""
    yield from ((noise, analysis.constraints.box) for noise in (0.0, 0.01))
    yield from ((noise, analysis.implied_bounds) for noise in (0.01, 1.0))
    yield 0.01, None  # bounds that the objective implies too


def _energy_hessian(problem: Problem) -> Sparse | None:
    return None if problem.hessian is None else Sparse(problem.sign * problem.hessian)
