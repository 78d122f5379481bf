"""Writing a model another way does not change its answer."""

import itertools

import numpy as np
import pytest
from scipy import stats

import mc2jax
from mc2jax import InputError, Problem
from tests.helpers import assert_chains_follow, oracle, random_lp


def shifted(problem, shift):
    """The model in x + shift."""
    moved = problem.matrix @ shift
    return problem.replace(
        row_lower=problem.row_lower + moved,
        row_upper=problem.row_upper + moved,
        lower=problem.lower + shift,
        upper=problem.upper + shift,
        constant=problem.constant - problem.cost @ shift,
    )


def with_rows_scaled(problem, factors):
    return problem.replace(
        matrix=problem.matrix.toarray() * factors[:, None],
        row_lower=problem.row_lower * factors,
        row_upper=problem.row_upper * factors,
    )


def small_mixed(seed):
    """Three binaries, an integer and two continuous variables, all of one shape."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(1, 6, (3, 6)) * rng.choice([-1, 1], (3, 6))
    values = matrix @ np.append(rng.integers(0, 2, 4), rng.uniform(0, 3, 2))
    return Problem(
        rng.integers(-9, 10, 6),
        matrix,
        np.floor(values) - [0, 2, np.inf],
        np.add(np.ceil(values), [1, np.inf, 0]),
        upper=[1, 1, 1, 3, 4, 4],
        integrality=[1, 1, 1, 1, 0, 0],
    )


def by_enumeration(problem):
    whole = np.flatnonzero(problem.integrality)
    best = np.inf
    for values in itertools.product(*(range(int(problem.upper[j]) + 1) for j in whole)):
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[whole] = upper[whole] = values
        status, value = oracle(problem.replace(lower=lower, upper=upper, integrality=None))
        best = min(best, value) if status == "optimal" else best
    return best


@pytest.mark.parametrize("seed", range(30))
def test_shifting_a_linear_program(seed):
    problem, rng = random_lp(seed), np.random.default_rng(seed)
    status, objective = oracle(problem)
    result = mc2jax.solve(shifted(problem, rng.integers(-(10**6), 10**6, problem.num_variables)))
    assert result.status == status
    assert status != "optimal" or result.objective == pytest.approx(objective, abs=1e-5)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_small_mixed_models_agree_with_enumeration_however_written(seed):
    problem, rng = small_mixed(seed), np.random.default_rng(seed)
    best = by_enumeration(problem)
    forms = (
        problem,
        shifted(problem, rng.integers(-(10**7), 10**7, 6)),
        with_rows_scaled(problem, 10.0 ** rng.choice([-9, -4, 5, 9], 3)),
    )
    for form in forms:
        assert mc2jax.solve(form).objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e12])
def test_the_size_of_a_big_m(big):
    # Make up to 400.5 of x, or take a prize y of 250, but not both. z is made only if it pays 30.
    rows = [[1, big, 0, 0], [0, 0, 1, -big], [1, 0, 1, 0]]
    problem = Problem(
        [1, 250, 2, -30],
        rows,
        row_upper=[big, 0, 420.25],
        upper=[400.5, 1, 70, 1],
        integrality=[0, 1, 0, 1],
        sense="max",
    )
    result = mc2jax.solve(problem)
    np.testing.assert_allclose(result.x, [350.25, 0, 70, 1], atol=1e-6)


def test_a_budget_is_kept_to_the_last_unit():
    prices = [[50_000_002, 30_000_001, 20_000_001]]
    problem = Problem([6, 4, 3], prices, row_upper=1e8, upper=1, integrality=1, sense="max")
    assert mc2jax.solve(problem).objective == 10


@pytest.mark.slow
def test_draws_keep_a_big_m_row():
    problem = Problem([0, 0], [[1, 1e12]], row_upper=1e12 + 1, upper=[3, 1], integrality=[0, 1])
    samples = mc2jax.sample(problem)
    assert_chains_follow(samples["x0"] / (3 - 2 * samples["x1"]), stats.uniform.cdf)


@pytest.mark.parametrize("least", [3e6, 4e10])
def test_a_semi_continuous_variable_has_no_hidden_limit(least):
    problem = Problem([1], [[1]], row_lower=7, lower=least, integrality=2)
    assert mc2jax.solve(problem).objective == pytest.approx(least)
    with pytest.raises(InputError, match="no finite range"):
        mc2jax.count(problem.replace(integrality=3))


@pytest.mark.slow
def test_a_concave_objective_reaches_a_far_row():
    problem = Problem([0, 0], [[1, 1]], row_upper=1e7, hessian=-np.diag([2.0, 1.0]))
    np.testing.assert_allclose(mc2jax.solve(problem).x, [1e7, 0], atol=1e-2)
