"""Small seeded mixed-integer models, and all their solutions by enumeration."""

import itertools

import numpy as np
from scipy import optimize

from mc2jax import Problem

KINDS = ("pure", "mixed", "scaled", "big_m", "semi", "open")


def random_mip(seed, kind):
    """A model, and a well-scaled twin with finite integer bounds and the same objective values.

    About one in five has no solution.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    integers, rows = rng.integers(2, 5), rng.integers(1, 6)
    size = integers + (0 if kind == "pure" else rng.integers(1, 4))
    whole = np.arange(size) < integers
    matrix = 1.0 * rng.integers(-4, 5, (rows, size)) * (rng.random((rows, size)) < 0.7)
    lower = 1.0 * rng.integers(-2, 1, size)
    upper = lower + rng.integers(1, 3, size) + 4 * ~whole
    activity = matrix @ rng.integers(lower, upper + 1) + rng.integers(-6, 7, rows) * (seed % 3 == 0)
    gaps = rng.choice([0, 1.5, 4, np.inf, np.inf], (2, rows))
    twin = Problem(
        rng.integers(-9, 10, size) / (1 + seed % 4 // 2 * 6),
        matrix,
        activity - gaps[0],
        activity + gaps[1],
        lower,
        upper,
        integrality=whole,
        sense=("min", "max")[seed % 2],
        constant=seed % 3,
    )
    return _VARIANTS[kind](twin, rng) if kind in _VARIANTS else (twin, twin)


def _scaled(twin, rng):
    unit = np.where(twin.integrality, 1, 10.0 ** rng.integers(-3, 6, twin.num_variables))
    factor = 10.0 ** rng.integers(-3, 6, twin.num_rows)
    return twin.replace(
        cost=twin.cost / unit,
        matrix=twin.matrix.toarray() / unit * factor[:, None],
        row_lower=twin.row_lower * factor,
        row_upper=twin.row_upper * factor,
        lower=twin.lower * unit,
        upper=twin.upper * unit,
    ), twin


def _big_m(twin, rng):
    """The first variable switches the last, whose other limit is hidden in a row or missing."""
    lower, upper, cost = twin.lower.copy(), twin.upper.copy(), twin.cost.copy()
    lower[[0, -1]], upper[[0, -1]], cost[-1] = 0, (1, np.inf), twin.sign * abs(cost[-1])
    twin, is_reversed = twin.replace(lower=lower, upper=upper, cost=cost), rng.integers(2)

    def linked(big):
        link = np.zeros(twin.num_variables)
        link[[0, -1]] = (big if is_reversed else -big), 1
        return twin.with_rows(link, -np.inf, big * is_reversed)

    return linked(10.0 ** rng.integers(6, 13)), linked(1e4)


def _semi(twin, rng):
    lower, upper, cost = twin.lower.copy(), twin.upper.copy(), twin.cost.copy()
    lower[-1], upper[-1] = rng.integers(1, 3), rng.choice([4, np.inf])
    cost[-1], codes = twin.sign * abs(cost[-1]), twin.integrality.copy()
    lower[0], upper[0], codes[[0, -1]] = 2, 3, (3, 2)
    twin = twin.replace(lower=lower, upper=upper, cost=cost, integrality=codes)
    return twin, twin


def _open(twin, rng):
    """No variable has bounds. Rows of sums and differences stand for those of the first two."""
    size = twin.num_variables
    rows = np.eye(size)
    rows[:2, :2] = [[1, 1], [1, -1]]
    low, high = twin.lower.copy(), twin.upper.copy()
    low[:2], high[:2] = -1.5, 2.5
    closed = twin.with_rows(rows, low, high)
    wide = np.where(np.arange(size) < 2, 3, 0)
    lower, upper = np.where(wide, -wide, twin.lower), np.where(wide, wide, twin.upper)
    return closed.replace(lower=-np.inf, upper=np.inf), closed.replace(lower=lower, upper=upper)


_VARIANTS = {"scaled": _scaled, "big_m": _big_m, "semi": _semi, "open": _open}


def pattern_of(problem, x):
    """The integers' values, and which semi-continuous variables are on."""
    return tuple(np.where(problem.integrality & 1, np.round(x), x != 0)[problem.integrality > 0])


def enumerated(problem):
    """The best objective of each pattern that has a solution. Mixed models must be linear."""
    choices = []
    for low, high, code in zip(problem.lower, problem.upper, problem.integrality, strict=True):
        ranges = [(v, v) for v in np.arange(low, high + 1)] if code & 1 else [(low, high)]
        choices.append(ranges + [(0, 0)] * int(code >= 2))
    best, rows = {}, (problem.matrix, problem.row_lower, problem.row_upper)
    for box in itertools.product(*choices):
        low, high = np.array(box, float).T
        if (low == high).all():
            x = low if problem.max_violation(low) < 1e-9 else None
        else:
            x = optimize.milp(problem.sign * problem.cost, bounds=(low, high), constraints=rows).x
        if x is not None:
            best[pattern_of(problem, x)] = float(problem.objective(x))
    return best


def queens(size):
    """One queen in each row and column, and at most one on each diagonal."""
    row, column = np.divmod(np.arange(size * size), size)
    lines = [row, column, row + column, row - column + size - 1]
    matrix = np.vstack([line == np.arange(line.max() + 1)[:, None] for line in lines])
    lower = np.where(np.arange(len(matrix)) < 2 * size, 1, -np.inf)
    return Problem(np.zeros(size * size), matrix, lower, 1, upper=1, integrality=1)


def fixed_charge(seed, nodes=4, arcs=7):
    """A flow from node 0 to the others, where an arc costs something to open and to use."""
    rng = np.random.default_rng(seed)
    tails = np.append(np.arange(nodes - 1), rng.integers(nodes, size=arcs - nodes + 1))
    heads = (
        tails + np.append(np.ones(nodes - 1, int), rng.integers(1, nodes, arcs - nodes + 1))
    ) % nodes
    balance = (np.eye(nodes)[:, heads] - np.eye(nodes)[:, tails])[1:]
    demand, capacity = rng.integers(1, 9, nodes - 1), rng.integers(10, 30, arcs) + 15
    return Problem(
        np.append(rng.integers(20, 60, arcs), rng.integers(1, 4, arcs)),
        np.block([[0 * balance, balance], [-np.diag(capacity), np.eye(arcs)]]),
        np.append(demand, np.full(arcs, -np.inf)),
        np.append(demand, np.zeros(arcs)),
        upper=np.repeat([1, np.inf], arcs),
        integrality=np.repeat([1, 0], arcs),
    )
