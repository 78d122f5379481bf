"""Removes the equalities of a mixed-integer model that hold a continuous variable."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.geometry.lift import Lift
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, require_dense_shape
from mc2jax.presolve.tableau import SMALLEST_PIVOT, Tableau


class Substituted(NamedTuple):
    """A model in fewer variables z, which are those `kept` of the original, in `units`."""

    problem: Problem
    lift: Lift
    kept: Indices
    units: Floats | float = 1.0

    def positions(self, x: Floats) -> Floats:
        """The z of points of shape (..., n)."""
        return x[..., self.kept] / self.units


def without_continuous_equalities(problem: Problem, *, strict: bool = True) -> Substituted:
    """Solve each equality for a continuous variable, if it has one: no random draw would meet it.

    If they are too many for a dense tableau, that is an error when `strict`, or else they stay.
    """
    size = problem.num_variables
    solvable = (problem.integrality == 0) & (problem.lower < problem.upper)
    rows = np.flatnonzero(
        (problem.row_lower == problem.row_upper) & (abs(problem.matrix) @ solvable > 0)
    )
    if not rows.size or (not strict and len(rows) * size > MAX_DENSE_ELEMENTS):
        return Substituted(problem, Lift.identity(size), np.arange(size))
    require_dense_shape(len(rows), size)
    unit = abs(problem.matrix[rows]).max(axis=1).toarray().ravel()
    rates = (problem.matrix[rows].toarray().T / unit).copy()
    tableau = Tableau(np.arange(size), size + np.arange(len(rows)), rates)
    for i in range(len(rows)):
        sizes = np.abs(tableau.rates[:, i]) * (solvable & (tableau.nonbasic < size))
        if sizes.max() > SMALLEST_PIVOT:
            tableau.pivot(int(np.argmax(sizes)), i)
    directions, kept = tableau.directions(size), np.flatnonzero(tableau.nonbasic < size)
    used = np.flatnonzero(tableau.nonbasic >= size)
    solved = tableau.nonbasic[used] - size
    origin = directions[:, used] @ (problem.row_lower[rows] / unit)[solved]
    lift, others = directions[:, kept], np.setdiff1d(np.arange(problem.num_rows), rows[solved])
    limited = np.append(used, size + others)
    matrix = sparse.vstack([lift[used], problem.matrix[others] @ lift], format="csr")
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    offset = problem.entries(origin)[limited]
    reduced = Problem(
        problem.gradient(origin) @ lift,
        matrix,
        problem.entry_lower[limited] - offset,
        problem.entry_upper[limited] - offset,
        problem.lower[kept],
        problem.upper[kept],
        hessian=None if problem.hessian is None else lift.T @ problem.hessian @ lift,
        integrality=problem.integrality[kept],
        sense=problem.sense,
        constant=problem.objective(origin),
    )
    return Substituted(reduced, Lift(origin, lift), kept)
