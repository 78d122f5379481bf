"""Brings the variables and rows that are in extreme units to ordinary ones, and leaves the rest.

The integer methods count in whole steps, so their allowances for rounding are absolute.
"""

import numpy as np
from scipy import sparse

from mc2jax.checks.models import constraints_of
from mc2jax.checks.specks import without_specks
from mc2jax.checks.tolerances import DOUBLE
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.matrices import power_of_two, row_reduce, scaled

# A unit is extreme if it is more than this factor from 1.
_EXTREME = 2.0**10


def in_ordinary_units(problem: Problem) -> tuple[Problem, Floats]:
    """The model in `x / units` and without specks, and those units. Only continuous ones change."""
    size = problem.num_variables
    units = constraints_of(problem).units[:size]
    is_extreme = (np.maximum(units, 1 / units) > _EXTREME) & (problem.integrality == 0)
    units, hessian = np.where(is_extreme, units, 1), problem.hessian
    problem = problem.replace(
        cost=problem.cost * units,
        matrix=scaled(without_specks(problem), np.ones(problem.num_rows), units),
        lower=problem.lower / units,
        upper=problem.upper / units,
        hessian=None if hessian is None else scaled(hessian, units, units),
    )
    floors = constraints_of(problem).floors[size:]
    rows = large_row_units(problem.matrix, problem.row_lower, problem.row_upper)
    rows = np.where(floors < 1 / _EXTREME, power_of_two(floors), rows)
    limits = {"row_lower": problem.row_lower / rows, "row_upper": problem.row_upper / rows}
    return problem.replace(matrix=scaled(problem.matrix, 1 / rows, np.ones(size)), **limits), units


def large_row_units(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Floats:
    """A divisor for each row whose numbers are large and not whole, and 1 for the others."""
    sizes = np.abs(matrix.data)
    is_inexact = row_reduce(np.maximum, matrix, sizes % 1, 0.0) > 0
    is_inexact |= (lower != lower.round()) | (upper != upper.round())
    # A coefficient that is rounding beside the largest does not show the row's unit.
    least = row_reduce(np.minimum, matrix, sizes, 1.0)
    least = np.maximum(least, DOUBLE.cancellation * row_reduce(np.maximum, matrix, sizes, 1.0))
    return np.where(is_inexact & (least > _EXTREME), power_of_two(least), 1)
