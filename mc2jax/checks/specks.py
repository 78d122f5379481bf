"""Finds a model's specks: coefficients such as 1e-16, which rounding leaves in place of zeros.

Searches go better without them. Every claim is still checked against the model as given.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.matrices import Sparse
from mc2jax.checks.models import constraints_of, reach_of
from mc2jax.checks.scaling import is_speck
from mc2jax.model.problem import Floats, Mask, Problem

# Over its variable's whole reach, a speck may move its row by this share of the row's floor.
_NEGLIGIBLE = 1e-11


class _Specks(NamedTuple):
    """Masks over the stored coefficients. An open speck is on a variable with no known end."""

    is_negligible: Mask
    is_open: Mask


def without_specks(problem: Problem, *, open_too: bool = False) -> sparse.csr_array:
    """The matrix without the negligible specks. A proof may rest on it, unless `open_too`."""
    found = _specks(problem)
    is_dropped = found.is_negligible | (found.is_open & open_too)
    if not is_dropped.any():
        return problem.matrix
    matrix = problem.matrix.copy()
    matrix.data[is_dropped] = 0
    matrix.eliminate_zeros()
    return matrix


def cost_specks(problem: Problem) -> Mask:
    """The costs that are specks beside the largest, in the variables' units too."""
    sizes = np.abs(problem.cost)
    is_slight = is_speck(sizes, sizes.max())
    if is_slight.any():
        scaled = sizes * constraints_of(problem).units[: len(sizes)]
        is_slight &= scaled < _NEGLIGIBLE * scaled.max()
    return is_slight


def speck_warning(problem: Problem) -> str:
    """Names a speck that may stand in the way of a proof, if there is one."""
    rows, columns = problem.matrix.tocoo().coords
    places = [
        (problem.matrix.data[at], columns[at], problem.row_names[rows[at]])
        for at in np.flatnonzero(_specks(problem).is_open)[:1]
    ]
    is_slight = cost_specks(problem)
    if not places and is_slight.any():
        open_costs = np.flatnonzero(is_slight & np.isinf(_reach(problem)))
        places = [(problem.cost[j], j, "the objective") for j in open_costs[:1]]
    return "".join(
        f"The coefficient {value:.2g} of {problem.names[column]} in {where} looks like a rounded "
        "zero, but it counts, as no limit on that variable is known. Make such coefficients 0, or "
        "bound their variables."
        for value, column, where in places
    )


def _specks(problem: Problem) -> _Specks:
    constraints = constraints_of(problem)
    matrix, sizes = constraints.matrix, np.abs(problem.matrix.data)
    assert isinstance(matrix, Sparse)
    is_slight = is_speck(sizes, matrix.of_rows(matrix.row_maxima(sizes)))
    units, row_units = np.split(constraints.units, [problem.num_variables])
    is_slight &= sizes * matrix.of_columns(units) < _NEGLIGIBLE * matrix.of_rows(row_units)
    if not is_slight.any():
        return _Specks(is_slight, is_slight)
    effects = sizes * matrix.of_columns(_reach(problem))
    floors = matrix.of_rows(constraints.floors[problem.num_variables :])
    return _Specks(is_slight & (effects <= _NEGLIGIBLE * floors), is_slight & np.isinf(effects))


def _reach(problem: Problem) -> Floats:
    """How large each variable can be, as far as the rows show."""
    return np.abs(reach_of(problem)).max(axis=0)
