"""Whether a `Problem` has a point or a ray, with each answer checked."""

import numpy as np
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.checks.models import constraints_of
from mc2jax.checks.specks import without_specks
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.highs import GeometryError
from mc2jax.presolve.squares import Squares
from mc2jax.presolve.system import System
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.tables import leading_terms


def as_system(problem: Problem) -> System:
    """The rows and bounds, without specks, and with fixed variables' terms in the limits."""
    constraints = constraints_of(problem)
    values, matrix = constraints.fixed_values, without_specks(problem, open_too=True)
    if not values.any():
        return System(matrix, problem.entry_lower, problem.entry_upper)
    matrix = matrix.copy()
    matrix.data[values[matrix.indices] != 0] = 0
    matrix.eliminate_zeros()
    lower, upper = constraints.row_limits_without_fixed_terms()
    return System(matrix, np.append(problem.lower, lower), np.append(problem.upper, upper))


def find_feasible(problem: Problem) -> Floats:
    """A point that meets the rows and bounds, with integrality ignored.

    Raises:
        Infeasible: With a checked proof.
        GeometryError: If neither a point nor a proof passes its check.
    """
    for at in np.flatnonzero(problem.entry_lower > problem.entry_upper)[:1]:
        name = (*problem.names, *problem.row_names)[at]
        raise Infeasible(f"The lower limit of {name} is above its upper limit.")
    size = problem.num_variables
    scaled, unit = as_system(problem).equilibrated()
    x = highs.feasible_point(scaled)
    if x is not None:
        return x * unit[:size]
    x, multipliers = highs.least_violation(scaled)
    x, multipliers = x * unit[:size], multipliers / unit[size:]
    if certificates.proves_infeasible(problem, multipliers):
        rows = leading_terms(problem.row_names, multipliers)
        raise Infeasible(
            f"This mix of rows contradicts the bounds; relax one: {rows}.", multipliers
        )
    if not certificates.is_feasible(problem.replace(integrality=None), x):
        raise GeometryError("the model is on the edge of feasibility, and neither side checks")
    return x


def improving_ray(problem: Problem, squares: Squares) -> Floats | None:
    """A direction that stays feasible, has no curvature and improves the objective."""
    cone = highs.recession_cone(as_system(problem), squares.normals())
    return highs.falling_direction(cone, problem.sign * problem.cost)


def at_least_as_good(problem: Problem, level: float | None) -> Problem:
    """The linear model with its objective held to `level`, if there is one, by one more row."""
    if level is None:
        return problem
    # A level that holds a constant has lost its last digits to it, and must not lose the optimum.
    lost = np.spacing(abs(level)) if problem.constant else 0.0
    limits = (-np.inf, level - problem.constant + problem.sign * lost, np.inf)
    return problem.with_rows(problem.cost, *(limits[:2] if problem.sense == "min" else limits[1:]))


def optimal_face(problem: Problem, optimum: Floats) -> Problem:
    """A convex model held to its optima, all of which share the gradient at this one."""
    rows = sparse.csr_array(problem.cost[None])
    rows = rows if problem.hessian is None else sparse.vstack([problem.hessian, rows])
    return problem.with_rows(rows, rows @ optimum, rows @ optimum)
