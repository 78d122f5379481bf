"""The checker gives the same verdicts on sparse NumPy arrays and on dense ones under `jit`."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mc2jax import Problem
from mc2jax.checks import certificates, duality
from mc2jax.checks.feasibility import Constraints, limit_table, violation, worst_violation
from mc2jax.checks.matrices import Dense
from mc2jax.checks.models import constraints_of
from tests.helpers import FARMER, quick_jit, random_lp

INF = np.inf


@quick_jit
def dense_constraints(matrix, lower, upper):
    return Constraints.of(Dense(matrix), lower, upper)


@cache
def compiled(question):
    return quick_jit(jax.vmap(lambda constraints, own: question(constraints, *own), (None, 0)))


@pytest.fixture(params=["numpy", "jax"])
def ask(request, x64):
    """Calls `question(constraints, *arrays)` on a batch of one, and returns that one's answer."""

    def ask(problem, question, *arrays):
        arrays = [np.array([array], float) for array in arrays]
        if request.param == "numpy":
            return question(constraints_of(problem), *arrays)[0]
        model = problem.matrix.toarray(), problem.entry_lower, problem.entry_upper
        return np.asarray(compiled(question)(dense_constraints(*model), arrays))[0]

    return ask


def bound(constraints, cost, duals):
    return duality.dual_bound(constraints, cost, duals).value


def contradicts(constraints, nothing, duals):
    return duality.dual_bound(constraints, nothing, duals).is_contradiction


def is_ray(constraints, cost, ray):
    return duality.is_improving_ray(constraints, cost, None, 0 * ray, ray)


def test_only_the_right_duals_meet_the_optimum(ask):
    cost, duals = -FARMER.cost, np.array([-28.875, -1.0375, 0])
    assert ask(FARMER, bound, cost, duals) == pytest.approx(-6315.625)
    assert ask(FARMER, bound, cost, 1.001 * duals) == pytest.approx(-1.001 * 6315.625)
    assert ask(FARMER, bound, cost, 0.999 * duals) == -INF


def test_a_slight_slope_is_charged_over_its_whole_reach(ask):
    held = Problem([1e9, -1e-5, 0], [[0, 1, -1]], row_upper=1e6, upper=[INF, INF, 2])
    assert ask(held, bound, held.cost, [0]) == pytest.approx(-1e-5 * (1e6 + 2))
    assert ask(held.replace(upper=INF), bound, held.cost, [0]) == -INF


def test_a_slope_that_almost_cancels_still_counts(ask):
    far = Problem([1, -1 - 1e-10], [[1, -1], [1, 0]], [0, -INF], [INF, 1e12])
    assert ask(far, bound, far.cost, [1, 0]) == pytest.approx(-100, rel=1e-5)


def test_a_contradiction_needs_the_bounds_to_hold_it(ask):
    short = Problem([0, 0], [[1, 1e-14]], row_lower=2, upper=[1, 5])
    assert ask(short, contradicts, [0, 0], [1])
    assert not ask(short.replace(upper=[1, INF]), contradicts, [0, 0], [1])
    assert not ask(short, contradicts, [0, 0], [-1])


def test_a_ray_may_not_creep_past_a_limit(ask):
    assert ask(Problem([-1, 0], [[1, -1]], row_upper=1), is_ray, [-1, 0], [1, 1])
    assert not ask(Problem([-1, 0], [[1, -1 + 1e-10]], row_upper=1), is_ray, [-1, 0], [1, 1])
    assert not ask(Problem([1, 0], [[1, -1]], row_upper=1), is_ray, [1, 0], [1, 1])


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_a_breach_shows_in_any_unit(ask, unit):
    column = Problem([0, 0], [[1 / unit, 1]], row_upper=3, upper=[unit, 2])
    assert ask(column, violation, [-0.5 * unit, 0]) > 0.01
    assert ask(column, violation, [1.5 * unit, 0]) > 0.01
    assert ask(column, violation, [unit, 2]) < 1e-12
    switch = Problem([0, 0], [[unit, 1e9 * unit]], row_upper=1e9 * unit, lower=[0, 1], upper=[9, 1])
    assert ask(switch, violation, [0.5, 1]) > 0.4


def test_rounding_in_large_units_is_no_breach():
    row = Problem([0] * 3, 1e10 * np.array([[1, 1, -1]]), 0, 0)
    assert certificates.is_feasible(row, np.array([1, 1, 2 + 4e-15]))
    assert not certificates.is_feasible(row, np.array([1, 1, 2 + 1e-11]))


@pytest.mark.parametrize("seed", range(10))
def test_the_quick_ways_agree_with_the_plain_one(seed):
    problem = random_lp(seed)
    constraints = constraints_of(problem)
    points = np.random.default_rng(seed).normal(size=(5, problem.num_variables))
    points = np.clip(points, problem.lower, problem.upper)
    worst = violation(constraints, points).max()
    assert worst_violation(constraints, points) == pytest.approx(worst)
    lower, upper, below, above = limit_table(constraints, points[0]).T
    moving = np.where(constraints.is_fixed, 0, points)
    entries = np.hstack([points, moving @ problem.matrix.T])
    assert max(((lower - entries) / below).max(), ((entries - upper) / above).max(), 0) == (
        pytest.approx(worst)
    )


def test_checks_promote_nothing(strict):
    def check(matrix, lower, upper, x):
        constraints = Constraints.of(Dense(matrix), lower, upper)
        return violation(constraints, x), bound(constraints, x, jnp.ones(3))

    model = FARMER.matrix.toarray(), FARMER.entry_lower, FARMER.entry_upper, np.ones(2)
    assert [shape.dtype for shape in jax.eval_shape(check, *model)] == [jnp.float32] * 2
