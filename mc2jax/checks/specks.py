"""Finds a model's specks, the coefficients that look like rounded zeros.

Searches go better without them. Every claim is still checked against the model as given.
"""

import numpy as np
from scipy import sparse

from mc2jax.checks.models import Analysis, analysis_of, constraints_of
from mc2jax.checks.scaling import is_speck
from mc2jax.model.problem import Floats, Mask, Problem

# A speck is negligible if, over its variable's range, it moves its row by this share of its floor.
_NEGLIGIBLE = 1e-11


def without_specks(problem: Problem, *, open_too: bool = False) -> sparse.csr_array:
    """The matrix without the negligible specks. A proof may rest on it, unless `open_too`."""
    is_negligible, is_open = _specks(problem)
    is_dropped = is_negligible | (is_open & open_too)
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
    """A sentence that names a speck which may stand in the way of a proof, or else ""."""
    (rows, columns), (_, is_open) = problem.matrix.tocoo().coords, _specks(problem)
    places = [
        (problem.matrix.data[at], columns[at], problem.row_names[rows[at]])
        for at in np.flatnonzero(is_open)[:1]
    ]
    is_slight = cost_specks(problem)
    if not places and is_slight.any():
        open_costs = np.flatnonzero(is_slight & np.isinf(_largest_sizes(analysis_of(problem))))
        places = [(problem.cost[j], j, "the objective") for j in open_costs[:1]]
    return "".join(
        f"The coefficient {value:.2g} of {problem.names[column]} in {where} looks like a rounded "
        "zero, but it counts, as no limit on that variable is known. Make such coefficients 0, or "
        "bound their variables."
        for value, column, where in places
    )


def _specks(problem: Problem) -> tuple[Mask, Mask]:
    """Which coefficients are negligible specks, and which are *open*: on unbounded variables."""
    analysis, sizes = analysis_of(problem), np.abs(problem.matrix.data)
    constraints, matrix = analysis.constraints, analysis.constraints.matrix
    is_slight = is_speck(sizes, matrix.of_rows(matrix.row_maxima(sizes)))
    units, row_units = np.split(constraints.units, [problem.num_variables])
    is_slight &= sizes * matrix.of_columns(units) < _NEGLIGIBLE * matrix.of_rows(row_units)
    if not is_slight.any():
        return is_slight, is_slight
    effects = sizes * matrix.of_columns(_largest_sizes(analysis))
    floors = matrix.of_rows(constraints.floors[problem.num_variables :])
    return is_slight & (effects <= _NEGLIGIBLE * floors), is_slight & np.isinf(effects)


def _largest_sizes(analysis: Analysis) -> Floats:
    """How large each variable can be, as far as the rows show."""
    return np.abs(analysis.implied_bounds).max(axis=0)
