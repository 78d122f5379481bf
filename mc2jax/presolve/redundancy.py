"""Drops rows that the others imply. They do not change the law, but every sweep pays for them.

Parallel rows are merged in any model. A large one then gets one linear program for all its rows,
and a small one gets a program for each.
"""

import dataclasses
import itertools

import highspy
import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Mask
from mc2jax.presolve.highs import answer_status, load
from mc2jax.presolve.matrices import scaled
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.sparse_tableau import is_large
from mc2jax.presolve.system import System

# Rows are tested from the farthest in, until this many in a row turn out to be needed.
_PATIENCE = 25
# The nonzeros times simplex iterations to spend, which is about what shorter sweeps repay.
_WORK_PER_ELEMENT, _LEAST_WORK, _MOST_WORK = 3e3, 1e8, 2e8


def without_redundant_rows(reduction: Reduction) -> Reduction:
    """The same set with fewer rows. The result no longer gives duals."""
    size, matrix = reduction.dimension, reduction.rows
    lower, upper = reduction.lower.copy(), reduction.upper.copy()
    if not size:
        return reduction
    _merge_parallel(sparse.csr_array(matrix), lower, upper)
    if is_large(*reduction.shape):
        _drop_distant(reduction, lower, upper)
    # The first question takes about as many iterations as there are coordinates.
    if isinstance(matrix, np.ndarray) and 2 * size * np.count_nonzero(matrix) <= _MOST_WORK:
        _drop_implied(matrix, lower, upper)
    kept = np.isfinite(np.minimum(-lower, upper)) | (reduction.curvature != 0)
    kept[:size] = True
    per_entry = {"lower": lower, "upper": upper}
    per_entry |= {name: getattr(reduction, name) for name in ("curvature", "source", "unit")}
    changes = {name: values[kept] for name, values in per_entry.items()}
    return dataclasses.replace(reduction, rows=matrix[kept[size:]], **changes)


def _merge_parallel(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
    """Move the limits of each multiple of an earlier entry onto that entry."""
    size = matrix.shape[1]
    first: dict[bytes, tuple[int, float]] = {}
    matrix = matrix.sorted_indices()
    for entry, (start, stop) in enumerate(itertools.pairwise(matrix.indptr), size):
        support, values = matrix.indices[start:stop], matrix.data[start:stop]
        if not support.size:
            continue
        lead = values[0]
        signature = support.tobytes() + (values / lead).round(12).tobytes()
        twin, twin_lead = (
            (support[0], 1) if len(support) == 1 else first.setdefault(signature, (entry, lead))
        )
        if twin != entry:
            low, high = sorted(np.array([lower[entry], upper[entry]]) * twin_lead / lead)
            lower[twin], upper[twin] = max(lower[twin], low), min(upper[twin], high)
            lower[entry], upper[entry] = -np.inf, np.inf


def _drop_distant(reduction: Reduction, lower: Floats, upper: Floats) -> None:
    """Free the limits that no point reaches, given the coordinates' bounds and total slack.

    That takes one linear program for all the rows.
    """
    size, rows = reduction.dimension, sparse.csr_array(reduction.rows)
    side = np.where(-lower <= upper, 1.0, -1.0)[:size]
    corner, widths = np.where(side > 0, lower[:size], upper[:size]), (upper - lower)[:size]
    has_slack = np.isfinite(corner)
    corner[~has_slack] = 0
    total = _greatest(reduction, side * has_slack) - float(side @ corner)
    rates, at_corner = scaled(rows, np.ones(rows.shape[0]), side), rows @ corner
    is_tested = abs(rows) @ ~has_slack == 0
    for sign, limits in ((1, upper[size:]), (-1, lower[size:])):
        # The allowance keeps the total from ruling out a limit that it depends on.
        rise = _greatest_rise(sign * rates, widths, 1.01 * total)
        limits[is_tested & (rise <= sign * (limits - at_corner))] = sign * np.inf


def _greatest(reduction: Reduction, form: Floats) -> float:
    """The greatest value of `form @ z`, from the model's own sparse rows. Infinite if unsure."""
    system, nonbasic = reduction.system, reduction.source[: reduction.dimension]
    form = (form / reduction.unit[: len(form)]) @ system.normals()[nonbasic]
    cost = -form * reduction.balance[: system.size]
    largest = np.abs(cost).max() or 1.0
    highs = load(system.in_units(reduction.balance), cost / largest)
    if answer_status(highs) != highspy.HighsModelStatus.kOptimal:
        return np.inf
    return float(-largest * highs.getInfo().objective_function_value - form @ reduction.lift.origin)


def _greatest_rise(rates: sparse.csr_array, widths: Floats, total: float) -> Floats:
    """A bound on each element of `rates @ y`, for 0 <= y <= widths with a sum of at most `total`.

    Any price on the sum gives one, and a few prices are tried.
    """
    rates = sparse.coo_array(rates.maximum(0))
    steepest, best = rates.max(axis=1).toarray(), np.full(rates.shape[0], np.inf)
    for share in (0, 0.01, 0.1, 1) if np.isfinite(total) else (0,):
        excess = rates.data - share * steepest[rates.row]
        rising = excess > 0
        rise = np.bincount(rates.row[rising], excess[rising] * widths[rates.col[rising]], len(best))
        best = np.minimum(best, rise + (share and share * total) * steepest)
    return best


def _drop_implied(matrix: Floats, lower: Floats, upper: Floats) -> None:
    """Free each row that cannot be pushed past either limit while the others hold."""
    size = matrix.shape[1]
    limited: Mask = np.isfinite(np.minimum(-lower, upper))
    rows = np.flatnonzero(limited[size:])
    entries = np.append(np.arange(size), size + rows)
    system = System(sparse.csr_array(matrix[rows]), lower[entries], upper[entries])
    highs = load(system)
    highs.setOptionValue("presolve", "off")
    lengths = np.linalg.norm(matrix[rows], axis=1) + 1e-300
    distance = np.minimum(-lower, upper)[size + rows] / lengths
    needed, spent = 0, 0.0
    allowed = np.clip(_WORK_PER_ELEMENT * matrix.size, _LEAST_WORK, _MOST_WORK)

    def can_pass(row: int, low: float, high: float) -> bool:
        nonlocal spent
        highs.changeRowBounds(row, low, high)
        status = answer_status(highs)
        spent += (10 + highs.getInfo().simplex_iteration_count) * system.matrix.nnz
        return status != highspy.HighsModelStatus.kInfeasible

    for row in np.argsort(-distance).tolist():
        if needed >= _PATIENCE or spent > allowed:
            return
        entry = size + rows[row]
        low, high = lower[entry], upper[entry]
        # A row that only touches the set counts as implied; the sliver that this adds is far
        # below the feasibility tolerance.
        beyond = [(-np.inf, low * (1 + 1e-8)), (high * (1 + 1e-8), np.inf)]
        if any(can_pass(row, *ends) for ends in beyond if np.isfinite(ends).any()):
            needed += 1
        else:
            lower[entry], upper[entry], needed = -np.inf, np.inf, 0
        highs.changeRowBounds(row, lower[entry], upper[entry])
