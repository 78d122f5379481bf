"""Rewrites a mixed-integer `Problem` as another that sweeps can work on.

A *switch* is a binary that says whether a semi-continuous variable is on. A *pattern* is a value
for each integer and each switch. The tree has a stronger presolve of its own, in `tightening`.
"""

import numpy as np
from scipy import sparse

from mc2jax.integer.presolve.propagation import Propagator, loosened
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Problem
from mc2jax.presolve.matrices import divisors
from mc2jax.presolve.patterns import relaxation, switched
from mc2jax.results.incumbent import Infeasible

_PROPAGATION_ROUNDS = 8


def require_divisible(problem: Problem) -> None:
    """Raise `Infeasible` if a range or a row of whole numbers holds no value that it can take."""
    relaxed = relaxation(problem)
    for at in np.flatnonzero(relaxed.lower > relaxed.upper)[:1]:
        raise Infeasible(f"No allowed value of {problem.names[at]} lies between its bounds.")
    common = divisors(problem.matrix, problem.integrality & INTEGER > 0)
    step = np.maximum(common, 1)
    lower = problem.row_lower - 1e-6 * np.maximum(1, abs(problem.row_lower))
    upper = problem.row_upper + 1e-6 * np.maximum(1, abs(problem.row_upper))
    for at in np.flatnonzero((common > 0) & (np.ceil(lower / step) > upper / step))[:1]:
        name = problem.row_names[at]
        raise Infeasible(
            f"Row {name} is always a multiple of {common[at]:.0f}, and its limits hold none."
        )


def snapped(problem: Problem, points: Floats) -> Floats:
    """Points, shape (k, n) and without any switches, with whole integers and exact zeros."""
    points = np.atleast_2d(points)[:, : problem.num_variables]
    is_whole = problem.integrality & INTEGER > 0
    points = np.where(is_whole, points.round(), points)
    # Zero is told from the range by the gap between them, which may itself be tiny.
    gap = np.abs(np.clip(0, problem.lower, problem.upper))
    is_off = (problem.integrality >= SEMICONTINUOUS) & (abs(points) < np.minimum(1e-7, gap / 2))
    inside = np.where(is_whole, points, np.clip(points, problem.lower, problem.upper))
    return np.where(is_off, 0, inside) + 0.0


def _beyond_every_limit(problem: Problem) -> float:
    """A size far past any that the model's limits ask of a variable."""
    limits = np.abs(np.append(problem.entry_lower, problem.entry_upper))
    smallest = np.abs(problem.matrix.data).min(initial=1.0)
    return float(np.clip(100 * limits[np.isfinite(limits)].max(initial=0) / smallest, 1e6, 1e15))


def with_implied_bounds(problem: Problem) -> Problem:
    """The same solutions, with the bounds that rows imply in place of missing ones."""
    implied = tightened(relaxation(problem))
    return problem.replace(
        lower=np.where(np.isinf(problem.lower), implied.lower, problem.lower),
        upper=np.where(np.isinf(problem.upper), implied.upper, problem.upper),
    )


def with_switches(problem: Problem) -> Problem:
    """The model with a binary after the variables for each semi-continuous one, and its rows."""
    relaxed, size = relaxation(problem), problem.num_variables
    semi = switched(problem)
    count, whole = len(semi), problem.integrality & INTEGER
    if not count:
        return relaxed.replace(integrality=whole)
    pick = sparse.eye_array(size, format="csr")[semi]
    # Only a search may use a model whose switches need a stand-in for a missing bound.
    far = _beyond_every_limit(problem)
    ends = (np.nan_to_num(b[semi], posinf=far, neginf=-far) for b in (problem.lower, problem.upper))
    links = [[pick, sparse.diags_array(-end)] for end in ends]
    zeros, endless = np.zeros(count), np.full(count, np.inf)
    return Problem(
        np.append(problem.cost, zeros),
        sparse.block_array([[problem.matrix, None], *links]),
        np.concatenate([problem.row_lower, zeros, -endless]),
        np.concatenate([problem.row_upper, endless, zeros]),
        np.append(relaxed.lower, zeros),
        np.append(relaxed.upper, zeros + 1),
        hessian=None
        if problem.hessian is None
        else sparse.block_diag([problem.hessian, 0 * links[0][1]]),
        integrality=np.append(whole, zeros + 1),
        sense=problem.sense,
        constant=problem.constant,
    )


def tightened(problem: Problem) -> Problem:
    """The same solutions, with the bounds that rows imply and big-M coefficients cut to size."""
    limits = np.append(problem.row_upper, -problem.row_lower)
    sides = sparse.vstack([problem.matrix, -problem.matrix], format="csr")
    propagator = Propagator(sides, limits, margin=1e-12)
    lower, upper, whole = problem.lower, problem.upper, problem.integrality == INTEGER
    for _ in range(_PROPAGATION_ROUNDS):
        least, most, _ = propagator.implied(lower, upper)
        lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        lower = np.where(whole, np.ceil(lower - 1e-7), lower)
        upper = np.where(whole, np.floor(upper + 1e-7), upper)
        if (lower > upper).any():
            return problem

    # In a one-sided row, a binary's coefficient need be no more than the most the row can exceed.
    count, matrix = problem.num_rows, problem.matrix.tocoo(copy=True)
    side = np.isinf(problem.row_lower) * 1.0 - np.isinf(problem.row_upper)
    limit = np.where(side > 0, limits[:count], limits[count:])
    value, row, column = matrix.data * side[matrix.row], matrix.row, matrix.col
    most = np.where(value > 0, upper[column], np.where(value < 0, lower[column], 0)) * value
    with np.errstate(invalid="ignore"):
        rounding = 1e-14 * np.bincount(row, np.abs(most), count)
        excess = np.bincount(row, most, count) - limit
        excess = np.where(rounding > 1e-9, np.ceil(excess + rounding), excess)[row]
    cut = (whole & (lower == 0) & (upper == 1))[column] & (excess > 1e-6) & (np.abs(value) > excess)
    surplus = np.where(cut, np.abs(value) - np.where(cut, excess, 0), 0)
    matrix.data -= np.sign(matrix.data) * surplus
    shift = side * np.bincount(row, surplus * (value > 0), count)
    # A range that is only rounding is a point.
    pinned = ~whole & (upper - lower < 1e-9) & (lower == problem.lower)
    upper[pinned] = lower[pinned]
    lower = np.where(~whole & (upper - lower < 1e-9), upper, lower)
    kept_lower = np.where(whole | np.isfinite(problem.lower), lower, -np.inf)
    kept_upper = np.where(whole | np.isfinite(problem.upper), upper, np.inf)
    lower, upper = loosened(kept_lower, kept_upper, lower, upper)
    rows = {"row_lower": problem.row_lower - shift, "row_upper": problem.row_upper - shift}
    return problem.replace(matrix=matrix, lower=lower, upper=upper, **rows)


def row_units(problem: Problem) -> Floats:
    """Each row's mean coefficient: about how far one step moves it."""
    return abs(problem.matrix).sum(axis=1) / np.maximum(np.diff(problem.matrix.indptr), 1) + 1e-300


def energy_unit(problem: Problem) -> float:
    """About how much one step changes the objective, or 1 if it never does."""
    sizes = np.abs(problem.cost)
    if problem.hessian is not None:
        sizes = sizes + np.sqrt(problem.hessian.power(2).sum(axis=1))
    return float(sizes[sizes > 0].mean()) if sizes.any() else 1.0
