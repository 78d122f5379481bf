"""Recomputes a linear model's optimum from the limits that it sits on."""

import numpy as np
from scipy.sparse.linalg import splu

from mc2jax.checks.certificates import closes_gap
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.results.result import Result

# A limit counts as met within this share of max(1, |limit|). A wrong guess fails the check.
_NEAR = 1e-9
_ROUNDING = 1e-12


def on_its_vertex(problem: Problem, result: Result) -> Result:
    """The result at the vertex beside its point, if the same bound proves that one optimal.

    Variables then equal their bounds exactly, and the digits no longer depend on the search's path.
    """
    assert result.x is not None and result.bound is not None
    x = _limit_met(result.x, problem.lower, problem.upper)
    is_discrete = (problem.integrality & INTEGER > 0) | (problem.integrality > 0) & (result.x == 0)
    x[is_discrete] = result.x[is_discrete]
    targets = _limit_met(problem.matrix @ result.x, problem.row_lower, problem.row_upper)
    basic = np.flatnonzero(np.isnan(x))
    x[basic] = 0
    tight = np.flatnonzero(~np.isnan(targets) & (abs(problem.matrix[:, basic]).sum(axis=1) > 0))
    if len(tight) != len(basic):
        return result
    if len(basic):
        rows = problem.matrix[tight]
        try:
            x[basic] = splu(rows[:, basic].tocsc()).solve(targets[tight] - rows @ x)
        except RuntimeError:  # the tight rows are dependent
            return result
    objective, violation = float(problem.objective(x)), problem.max_violation(x)
    is_as_feasible = violation <= max(result.max_violation or 0, _ROUNDING)
    if not (is_as_feasible and closes_gap(problem, objective, result.bound)):
        return result
    bound = problem.sign * min(problem.sign * result.bound, problem.sign * objective)
    return result.replace(
        x=x + 0.0, objective=objective + 0.0, bound=bound, max_violation=violation
    )


def _limit_met(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """The nearer limit of each value that is at one, and NaN for the others."""
    nearer = np.where(values - lower <= upper - values, lower, upper)
    return np.where(np.isclose(values, nearer, rtol=_NEAR, atol=_NEAR), nearer, np.nan)
