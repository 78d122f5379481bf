"""Tells solutions apart by their patterns: the integers, and which semi variables are on."""

import numpy as np

from mc2jax.integer.tree.passes import Leaves
from mc2jax.model.problem import INTEGER, Floats, Mask, Problem, gapped_variables
from mc2jax.near_optimal.level import Level


def continuous_variables(problem: Problem) -> Mask:
    """The variables that a pattern of the integers can leave free."""
    return (problem.integrality & INTEGER == 0) & (problem.lower < problem.upper)


def distinct_patterns(problem: Problem, x: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first row of `x` with each pattern, and the number of each row's pattern."""
    switches = gapped_variables(problem) & (problem.integrality & INTEGER == 0)
    return distinct_rows(np.hstack([x[:, problem.integrality & INTEGER > 0], x[:, switches] != 0]))


def distinct_rows(rows: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row, and which of those each row is."""
    # Compared as bytes, rows sort many times faster than with an axis.
    padded = np.ascontiguousarray(np.column_stack([rows + 0.0, np.zeros(len(rows))]))
    as_bytes = padded.view(f"V{padded.shape[1] * padded.itemsize}").ravel()
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


def within(leaves: Leaves, level: Level | None) -> Leaves:
    return leaves if level is None else leaves.only(level.holds(leaves.x))
