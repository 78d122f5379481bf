"""Finds the variables that are unbounded on a set, and boxes them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.feasibility import as_system
from mc2jax.presolve.squares import Squares, as_squares
from mc2jax.presolve.system import System

# An element of a direction this small beside the largest is taken for rounding.
_ROUNDING = 1e-7


class Boxed(NamedTuple):
    """A model, and which of its variables got new bounds."""

    problem: Problem
    is_capped: Mask


def boxed(problem: Problem, cap: float, *, level_set: bool) -> Boxed:
    """The model with ±cap in place of the infinite bounds of its unbounded variables.

    A variable that the rows bound is left alone, however far it can go. With `level_set`, so is one
    that the objective bounds.
    """
    is_capped = unbounded_variables(problem, level_set=level_set)
    lower = np.where(is_capped & np.isinf(problem.lower), -cap, problem.lower)
    upper = np.where(is_capped & np.isinf(problem.upper), cap, problem.upper)
    for j in np.flatnonzero(is_capped & (lower >= upper))[:1]:
        raise InputError(f"a cap of {cap:g} leaves {problem.names[j]!r} no room; raise it")
    return Boxed(problem.replace(lower=lower, upper=upper), is_capped)


def endless_cone(
    problem: Problem, system: System, squares: Squares, *, level_set: bool
) -> tuple[System, Floats]:
    """The directions in which the set, or its level sets, never end: equilibrated, with units."""
    cone = highs.recession_cone(system, squares.normals() if level_set else None)
    if level_set:
        cost = sparse.csr_array(problem.sign * problem.cost[None])
        cone = cone.with_rows(cost, np.array([-np.inf]), np.zeros(1))
    return cone.equilibrated()


def unbounded_variables(problem: Problem, *, level_set: bool) -> Mask:
    """Which variables move along some endless direction of the set, or of its level sets."""
    size = problem.num_variables
    hessian = None if problem.hessian is None else problem.sign * problem.hessian
    squares = as_squares(hessian if level_set else None, size)
    level_set = level_set and squares.is_convex
    cone, _ = endless_cone(problem, as_system(problem), squares, level_set=level_set)
    is_held = (cone.lower == cone.upper) | (highs.open_cone(cone).pinned != 0)
    is_free = (np.isinf(cone.lower) & np.isinf(cone.upper))[:size]
    if not is_free.any():
        return ~is_held[:size]
    return np.where(is_free, np.abs(_any_direction(cone, is_held)) > _ROUNDING, ~is_held[:size])


def _any_direction(cone: System, is_held: Mask) -> Floats:
    """A random vector of about unit elements, projected on the space that the cone spans."""
    moves, direction = ~is_held[: cone.size], np.zeros(cone.size)
    rows = cone.matrix[is_held[cone.size :]][:, moves]
    vector = np.random.default_rng(0).standard_normal(rows.shape[1])
    if rows.shape[0]:
        # The shift lets rows be dependent, and repeating the projection takes its error off.
        shift = -1e-10 * sparse.eye_array(rows.shape[0])
        blocks = [[sparse.eye_array(len(vector)), rows.T], [rows, shift]]
        factor = linalg.splu(sparse.csc_array(sparse.block_array(blocks)))
        for _ in range(8):
            vector = factor.solve(np.pad(vector, (0, rows.shape[0])))[: len(vector)]
    direction[moves] = vector
    return direction
