import itertools

import jax
import numpy as np
import pytest
from scipy import sparse

from mc2jax import Problem
from mc2jax.integer.presolve.tightening import presolve
from mc2jax.integer.tree.packing import Shape
from mc2jax.integer.tree.passes import fits
from mc2jax.partner import improving
from mc2jax.partner.highs import Completer, solve_by_highs
from mc2jax.results.incumbent import Incumbent
from mc2jax.runtime.context import start_run


def depots(sites, customers, seed=0):
    """Which sites to open, and then the share of each customer that each site serves."""
    rng, size = np.random.default_rng(seed), sites * customers
    opening = sparse.kron(sparse.eye_array(sites), -np.ones((customers, 1)))
    serving = sparse.hstack([sparse.eye_array(customers)] * sites)
    matrix = sparse.block_array([[opening, sparse.eye_array(size)], [None, serving]])
    cost = np.append(rng.uniform(2, 4, sites), rng.uniform(0, 2, size))
    upper = np.append(np.zeros(size), np.ones(customers))
    lower, is_site = np.where(upper, 1, -np.inf), np.arange(sites + size) < sites
    return Problem(cost, matrix, lower, upper, upper=1, integrality=is_site)


def with_every_site_open(problem):
    shared = Incumbent(problem)
    assert shared.offer(Completer(problem).completed(np.ones(problem.num_variables)))
    return shared


def test_one_completion_after_another_is_the_cheapest_service():
    problem = depots(4, 5)
    completer, prices = Completer(problem), problem.cost[4:].reshape(4, 5)
    for pattern in itertools.product([1, 0], repeat=4):
        x, is_open = completer.completed(np.append(pattern, np.zeros(20))), np.array(pattern) > 0
        if not is_open.any():
            assert x is None
            continue
        least = problem.cost[:4] @ pattern + prices[is_open].min(axis=0).sum()
        assert problem.objective(x) == pytest.approx(least)


def test_the_shape_is_the_models_own_or_else_cheap():
    small, large = presolve(depots(4, 5)), presolve(depots(60, 80))
    assert Shape.needed_by(small).fits_in(improving._affordable_shape(small, 1))
    cheap, dearer = (improving._affordable_shape(large, scale).child_work for scale in (1, 2))
    assert cheap < dearer < Shape.needed_by(large).child_work


@pytest.mark.slow
@pytest.mark.parametrize("search", ["_neighbourhoods", "_ejections", "_sweeps"])
def test_each_search_reaches_the_optimum_from_a_poor_point(search):
    problem = depots(5, 6).replace(integrality=1)
    least = problem.objective(solve_by_highs(problem).x)
    improver = improving._Improver(Incumbent(problem), start_run(), None)
    improver.offer(with_every_site_open(depots(5, 6)).x[None])
    with jax.enable_x64(True):
        for points in itertools.islice(getattr(improver, search)(), 40):
            improver.offer(points)
            if improver.best.energy < least + 1e-9:
                break
    assert improver.best.energy == pytest.approx(least)


@pytest.mark.slow
def test_a_model_too_large_for_the_tree_is_improved(monkeypatch):
    monkeypatch.setattr(improving, "suits_ejection", lambda *_: False)
    problem = depots(60, 80)
    shared = with_every_site_open(problem)
    with jax.enable_x64(True):
        points = list(itertools.islice(improving.improvements(shared, start_run(), None), 1))
    assert not fits(problem) and problem.max_violation(points) < 1e-6
    assert (np.diff([shared.energy, *problem.objective(points)]) < 0).all()
