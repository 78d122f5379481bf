"""Awkward programs of one shape, and the host's checks of what is claimed about them."""

import numpy as np
import pytest

from mc2jax import Problem
from mc2jax.checks import certificates
from tests.helpers import oracle

ROWS, SIZE = 7, 9
FIELDS = ("cost", "matrix", "row_lower", "row_upper", "lower", "upper")


def awkward(seed, quadratic=False, decades=0.0, sense="min"):
    """Degenerate, with a redundant equality and free and fixed variables; often not solvable."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (ROWS, SIZE)) * (rng.random((ROWS, SIZE)) < 0.6)
    matrix[2] = matrix[0] - 2 * matrix[1]
    point = rng.integers(-2, 3, SIZE)

    def limits(values):
        gaps = rng.choice([0, 0, 1, 3, np.inf, np.inf], (2, len(values)))
        return values - gaps[0], values + gaps[1]

    values = matrix @ point + rng.integers(-4, 5, ROWS) * (seed % 4 == 0)
    row_lower, row_upper = limits(values)
    if seed % 2:
        row_lower[:3] = row_upper[:3] = values[:3]
    cost = rng.integers(-3, 4, SIZE) * (rng.random(SIZE) < 0.8)
    lower, upper = limits(point)
    factors = rng.integers(-2, 3, (rng.integers(1, 5), SIZE)) * (rng.random(SIZE) < 0.6)
    factors[0, 0] = 1
    rows, columns = (10 ** rng.uniform(-decades, decades, count) for count in (ROWS, SIZE))
    sign = 1 if sense == "min" else -1
    return Problem(
        sign * cost * columns,
        rows[:, None] * matrix * columns,
        rows * row_lower,
        rows * row_upper,
        lower / columns,
        upper / columns,
        hessian=sign * (factors * columns).T @ (factors * columns) if quadratic else None,
        sense=sense,
        constant=2.0,
    )


def stacked(problems):
    """The problems' fields, each with a leading axis."""
    names = FIELDS if problems[0].hessian is None else (*FIELDS, "hessian")

    def dense(value):
        return value.toarray() if hasattr(value, "toarray") else value

    return {name: np.stack([dense(getattr(p, name)) for p in problems]) for name in names}


def assert_proved(problem, status, objective, x, duals, ray, twin=None):
    """The claim passes the host's checks, and for a linear program HiGHS agrees on its `twin`."""
    if status == "optimal":
        assert certificates.is_feasible(problem, x)
        assert objective == pytest.approx(problem.objective(x), rel=1e-9, abs=1e-9)
        bound = certificates.dual_bound(problem, duals, x)
        assert certificates.closes_gap(problem, objective, bound)
    elif status == "infeasible":
        assert certificates.proves_infeasible(problem, ray)
    else:
        assert status == "unbounded"
        assert certificates.proves_unbounded(problem, x, ray)
    if problem.hessian is None:
        expected, value = oracle(twin or problem)
        assert status == expected or (status != "optimal" and expected not in PROVED)
        assert status != "optimal" or objective == pytest.approx(value, rel=1e-7, abs=1e-7)


PROVED = ("optimal", "infeasible", "unbounded")
