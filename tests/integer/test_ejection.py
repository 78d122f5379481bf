"""Ejection chains keep to the solutions, and reach those that single steps cannot."""

import itertools

import numpy as np
import pytest

from benchmarks.models import binary
from mc2jax import Problem
from mc2jax.integer.search.ejecting import EjectionSearch, suits_ejection
from mc2jax.integer.search.ejection_chain import run_ejections
from mc2jax.runtime.context import start_run
from tests.helpers import assert_lowers_for_cuda

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 6
EYE, ONES = np.eye(SIZE), np.ones((1, SIZE))
LINES = np.vstack([np.kron(EYE, ONES), np.kron(ONES, EYE)])


def test_chains_cross_equalities_to_the_best_assignment():
    for seed in range(3):
        costs = np.random.default_rng(seed).integers(1, 100, (SIZE, SIZE))
        problem = binary(costs.ravel(), LINES, 1, 1, sense="max")
        points = EjectionSearch(problem, start_run(seed)).advance(EYE.ravel(), 1e8)
        orders = list(itertools.permutations(range(SIZE)))
        assert problem.max_violation(points) == 0
        assert problem.objective(points).max() == costs[np.arange(SIZE), orders].sum(axis=1).max()


def test_general_integers_keep_their_bounds_and_rows():
    rng = np.random.default_rng(0)
    matrix = LINES * rng.uniform(0.5, 3, LINES.shape) * rng.choice([-1, 1], LINES.shape)
    problem = Problem(rng.normal(size=SIZE**2), matrix, -2, 7, lower=-3.5, upper=9, integrality=1)
    points = EjectionSearch(problem, start_run()).advance(np.zeros(SIZE**2), 1e8)
    assert problem.max_violation(points) < 1e-8 and problem.objective(points).max() < -10


def test_a_flow_follows_the_switch_that_is_kicked():
    # Two pipes carry 2.5 units, and the dearer one is open. Each has a flow and a switch.
    rows = [[1, 1, 0, 0], [1, 0, -9, 0], [0, 1, 0, -9]]
    limits = [2.5, -np.inf, -np.inf], [2.5, 0, 0]
    problem = Problem([1, 1, 7, 3], rows, *limits, upper=[9, 9, 1, 1], integrality=[0, 0, 1, 1])
    points = EjectionSearch(problem, start_run()).advance(np.array([2.5, 0, 1, 0]), 1e8)
    assert problem.max_violation(points) < 1e-9
    assert problem.objective(points).min() == pytest.approx(5.5)


def test_only_linear_models_without_semi_variables_suit():
    problem, run = binary(np.ones(SIZE**2), LINES, 1, 1), start_run(device="cpu")
    assert suits_ejection(problem, run)
    assert not suits_ejection(problem.replace(integrality=np.arange(SIZE**2) % 3), run)
    assert not suits_ejection(problem.replace(hessian=np.eye(SIZE**2)), run)


def test_ejections_lower_for_cuda():
    model = EjectionSearch(binary(np.ones(SIZE**2), LINES, 1, 1), start_run())._model
    kicks, uniforms = np.arange(SIZE**2, dtype=np.int32), np.full(8, 0.5)
    assert_lowers_for_cuda(
        run_ejections, model, EYE.ravel(), np.ones(2 * SIZE), kicks, uniforms, 1.0, 1000
    )
