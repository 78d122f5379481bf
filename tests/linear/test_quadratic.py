import itertools

import numpy as np
import pytest
from scipy import optimize

import mc2jax
from mc2jax import Problem
from tests.helpers import oracle, random_lp


@pytest.mark.parametrize("seed", range(40))
def test_random_convex_programs_meet_the_kkt_conditions(seed):
    linear, rng = random_lp(4 * seed + 1 + seed % 2), np.random.default_rng(seed)
    size = linear.num_variables
    root = rng.integers(-2, 3, (rng.integers(1, size + 1), size))
    problem = linear.replace(
        hessian=linear.sign * root.T @ root,
        lower=np.maximum(linear.lower, -50),
        upper=np.minimum(linear.upper, 50),
    )
    result = mc2jax.solve(problem, seed)
    assert result.status == "optimal"
    # A feasible point of a convex program is optimal when it also solves the tangent LP.
    gradient = problem.gradient(result.x)
    tangent = problem.replace(cost=gradient, hessian=None, constant=0)
    assert oracle(tangent) == ("optimal", pytest.approx(gradient @ result.x, abs=1e-5))


def test_least_squares_with_free_and_non_negative_variables():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(30, 12)), rng.normal(size=30)
    problem = Problem(-design.T @ target, hessian=design.T @ design)
    np.testing.assert_allclose(mc2jax.solve(problem).x, optimize.nnls(design, target)[0], atol=1e-9)
    free = mc2jax.solve(problem.replace(lower=-np.inf))
    np.testing.assert_allclose(free.x, np.linalg.lstsq(design, target)[0], atol=1e-9)


def test_a_flat_falling_direction_is_unbounded():
    result = mc2jax.solve(Problem([-1, -1], hessian=[[1, -1], [-1, 1]]))
    assert result.status == "unbounded"
    np.testing.assert_allclose(result.ray, [1, 1])


@pytest.mark.slow
def test_a_concave_objective_finds_the_best_corner_but_is_never_optimal():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(8, 8))
    problem = Problem(rng.normal(size=8), lower=-1, upper=1, hessian=-root.T @ root)
    result = mc2jax.solve(problem)
    corners = np.array(list(itertools.product([-1, 1], repeat=8)))
    assert (result.status, result.bound) == ("feasible", None)
    assert "not convex" in result.message
    assert result.objective == pytest.approx(problem.objective(corners).min())


@pytest.mark.slow
def test_negative_curvature_along_a_ray_is_unbounded():
    assert (
        mc2jax.solve(Problem([1, 0], upper=[np.inf, 1], hessian=-np.eye(2))).status == "unbounded"
    )
