"""Presolving and cutting lose no solution."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse

from mc2jax import Problem
from mc2jax.integer.presolve.tightening import known_parities, presolve
from mc2jax.integer.tree.cuts import rounding_cuts
from mc2jax.results.incumbent import Infeasible
from tests.integer_models import enumerated, fixed_charge, random_mip


def least_point(model, cost, integrality):
    bounds = model.lower, model.upper
    rows = tuple(model.rows) if len(model.rows.lower) else None
    return optimize.milp(cost, integrality=integrality, bounds=bounds, constraints=rows)


def test_presolving_keeps_exactly_the_solutions():
    for seed in range(40):
        problem, _ = random_mip(seed, "pure")
        try:
            model = presolve(problem)
        except Infeasible:
            assert not enumerated(problem)
            continue
        grid = list(itertools.product(*map(np.arange, model.lower, model.upper + 1)))
        z = np.array(grid).reshape(len(grid), -1)
        values = z @ model.rows.matrix.T
        z = z[
            ((values >= model.rows.lower - 1e-9) & (values <= model.rows.upper + 1e-9)).all(axis=1)
        ]
        energies = problem.sign * (model.constant + z @ model.cost)
        found = dict(zip(map(tuple, model.restore(z)), energies, strict=True))
        assert found == pytest.approx(enumerated(problem))


@pytest.mark.parametrize("big", [1e3, 1e12])
def test_a_big_m_shrinks_to_what_it_switches(big):
    problem = Problem([1, 1], [[big, 1]], row_upper=big, upper=[1, 400.25], integrality=[1, 0])
    rows = presolve(problem).rows
    np.testing.assert_allclose([*rows.matrix.toarray()[0], *rows.upper], [400.25, 1, 400.25])


def test_parities_are_those_that_all_solutions_share():
    grid, refusals = np.array(list(itertools.product([0, 1], repeat=5))), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        matrix, targets = rng.integers(-3, 4, (5, 5)), rng.integers(-3, 4, 5)
        fitting = grid[((grid @ matrix.T - targets) % 2 == 0).all(axis=1)]
        if not len(fitting):
            with pytest.raises(Infeasible):
                known_parities(sparse.csr_array(matrix), targets)
            refusals += 1
            continue
        shared = np.flatnonzero(np.ptp(fitting, axis=0) == 0)
        found = known_parities(sparse.csr_array(matrix), targets)
        assert dict(zip(*found, strict=True)) == dict(zip(shared, fitting[0, shared], strict=True))
    assert refusals


def test_cuts_pass_the_relaxation_and_no_solution():
    checked, rng = 0, np.random.default_rng(0)
    problems = [random_mip(seed, kind)[0] for seed in range(1, 20) for kind in ("pure", "mixed")]
    for problem in [*problems, *map(fixed_charge, range(4))]:
        try:
            model = presolve(problem)
        except Infeasible:
            continue
        if not len(model.rows.lower) or least_point(model, model.cost, model.whole).x is None:
            continue
        z = least_point(model, model.cost, 0).x
        mixes = sparse.csr_array(rng.integers(-2, 3, (20, len(model.rows.lower))) / 3)
        cuts = rounding_cuts(model, z, mixes, rng)
        for normal, limit in zip(cuts.matrix.toarray(), cuts.upper, strict=True):
            assert -least_point(model, -normal, model.whole).fun - 1e-5 <= limit < normal @ z
            checked += 1
    assert checked > 20
