"""Integer variables of a user's function: the search is continuous, and the function rounds."""

import numpy as np
from numpy.typing import ArrayLike

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Mask, Problem, as_vector, rounded_inwards


def with_integers(problem: Problem, integrality: ArrayLike | None) -> Problem:
    """The model with those variables whole, and their bounds drawn in to whole numbers."""
    if integrality is None:
        return problem
    kinds = as_vector("integrality", integrality, problem.num_variables)
    if not np.isin(kinds, (0, 1)).all():
        raise InputError("integrality must be 1 or True for an integer variable, and otherwise 0")
    return rounded_inwards(problem.replace(integrality=kinds.astype(int)))


def rows_with_integers(problem: Problem) -> Mask:
    """The rows that rounding can break."""
    return abs(problem.matrix) @ _half_cells(problem) > 0


def before_rounding(problem: Problem) -> Problem:
    """A continuous model that holds every point that rounds to a feasible one."""
    if not problem.integrality.any():
        return problem
    half = _half_cells(problem)
    slack = abs(problem.matrix) @ half
    return problem.replace(
        lower=problem.lower - half,
        upper=problem.upper + half,
        row_lower=problem.row_lower - slack,
        row_upper=problem.row_upper + slack,
        integrality=None,
    )


def _half_cells(problem: Problem) -> Floats:
    """How far rounding can move each variable."""
    return np.where((problem.integrality > 0) & (problem.lower < problem.upper), 0.5, 0.0)
