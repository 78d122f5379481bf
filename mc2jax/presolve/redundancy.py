"""Drops rows that the others imply. They do not change the law, but every sweep pays for them."""

import dataclasses

import highspy
import numpy as np
from scipy import sparse

from mc2jax.presolve.highs import answer_status, load
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.system import System
from mc2jax.problem import Floats, Mask

# Rows are tested from the farthest in, until this many in a row turn out to be needed.
_PATIENCE = 25
# The nonzeros times simplex iterations to spend, which is about what shorter sweeps repay.
_WORK_PER_ELEMENT, _LEAST_WORK, _MOST_WORK = 3e3, 1e8, 3e9


def without_redundant_rows(reduction: Reduction) -> Reduction:
    """The same set with fewer rows. The result no longer gives duals."""
    size, matrix = reduction.dimension, reduction.matrix
    lower, upper = reduction.lower.copy(), reduction.upper.copy()
    if not size:
        return reduction
    _merge_parallel(matrix, lower, upper)
    _drop_implied(matrix, lower, upper)
    kept = np.isfinite(np.minimum(-lower, upper)) | (reduction.curvature != 0)
    kept[:size] = True
    per_entry = {"lower": lower, "upper": upper}
    per_entry |= {name: getattr(reduction, name) for name in ("curvature", "source", "unit")}
    changes = {name: values[kept] for name, values in per_entry.items()}
    return dataclasses.replace(reduction, matrix=matrix[kept[size:]], **changes)


def _merge_parallel(matrix: Floats, lower: Floats, upper: Floats) -> None:
    """Move the limits of each multiple of an earlier entry onto that entry."""
    size = matrix.shape[1]
    first: dict[bytes, tuple[int, float]] = {}
    for entry, row in enumerate(matrix, size):
        support = np.flatnonzero(row)
        if not support.size:
            continue
        lead = row[support[0]]
        signature = support.tobytes() + (row[support] / lead).round(12).tobytes()
        twin, twin_lead = (
            (support[0], 1) if len(support) == 1 else first.setdefault(signature, (entry, lead))
        )
        if twin != entry:
            low, high = sorted(np.array([lower[entry], upper[entry]]) * twin_lead / lead)
            lower[twin], upper[twin] = max(lower[twin], low), min(upper[twin], high)
            lower[entry], upper[entry] = -np.inf, np.inf


def _drop_implied(matrix: Floats, lower: Floats, upper: Floats) -> None:
    """Free each row that cannot be pushed past either limit while the others hold."""
    size = matrix.shape[1]
    limited: Mask = np.isfinite(np.minimum(-lower, upper))
    rows = np.flatnonzero(limited[size:])
    entries = np.append(np.arange(size), size + rows)
    system = System(sparse.csr_array(matrix[rows]), lower[entries], upper[entries])
    highs = load(system)
    highs.setOptionValue("presolve", "off")
    distance = np.minimum(-lower, upper)[size + rows] / (
        np.linalg.norm(matrix[rows], axis=1) + 1e-300
    )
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
