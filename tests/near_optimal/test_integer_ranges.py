"""Ranges of models with integers, against SciPy's branch and bound on each end."""

import numpy as np
import pytest
from scipy import optimize

import mc2jax
from mc2jax import ModelWarning, NoDrawsError, Problem
from mc2jax.near_optimal import integer_search
from mc2jax.near_optimal.subproblems import Solved, Subproblems
from mc2jax.presolve.feasibility import at_least_as_good

pytestmark = pytest.mark.slow


def plants():
    """Three plants with fixed costs, and a purchase that is 0 or at least 2, meet a demand."""
    links = np.hstack([np.eye(3), -np.diag([6, 5, 4]), np.zeros((3, 1))])
    return Problem(
        [1, 2, 3, 9, 5, 2, 4.5],
        np.vstack([links, [1, 1, 1, 0, 0, 0, 1]]),
        [-np.inf] * 3 + [8],
        [0, 0, 0, np.inf],
        [0] * 6 + [2],
        [np.inf] * 3 + [1, 1, 1, 5],
        integrality=[0, 0, 0, 1, 1, 1, 2],
    )


def exact_ranges(problem):
    def least(cost):
        return optimize.milp(
            cost,
            constraints=(problem.matrix, problem.row_lower, problem.row_upper),
            bounds=(problem.lower, problem.upper),
            integrality=problem.integrality,
        ).fun

    axes = np.eye(problem.num_variables)
    return [least(axis) for axis in axes], [-least(-axis) for axis in axes]


@pytest.mark.parametrize("settings", [{"within": 0.1}, {"level": 27}, {}])
def test_continuous_variables_move_within_each_pattern(settings):
    found = mc2jax.ranges(plants(), **settings)
    good = plants() if found.level is None else at_least_as_good(plants(), found.level)
    assert found.proved
    np.testing.assert_allclose([found.lower, found.upper], exact_ranges(good), atol=1e-5)


def test_solves_that_are_cut_short_prove_only_ends_at_bounds(monkeypatch):
    monkeypatch.setattr(Subproblems, "least", lambda *_: Solved(None, -np.inf, False, 1e10))
    with pytest.warns(ModelWarning, match="ran out"):
        found = mc2jax.ranges(plants(), within=0.1)
    assert found.lower_proved.any() and not found.upper_proved[:3].any()
    lower, upper = np.array(exact_ranges(at_least_as_good(plants(), found.level)))
    assert (found.lower >= lower - 1e-5).all() and (found.upper <= upper + 1e-5).all()


@pytest.mark.parametrize("fault", ["refusal", "failure"])
def test_the_list_takes_over_from_highs(fault, monkeypatch):
    if fault == "refusal":
        monkeypatch.setattr(integer_search, "why_highs_refuses", lambda _: "this")
    monkeypatch.setattr(Subproblems, "least", lambda *_: Solved(None, -np.inf, True, 1.0))
    found = mc2jax.ranges(plants(), level=27)
    assert found.proved
    wanted = exact_ranges(at_least_as_good(plants(), 27))
    np.testing.assert_allclose([found.lower, found.upper], wanted, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_random_mixed_models(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 6, (4, 8))
    problem = Problem(
        rng.integers(1, 9, 8),
        matrix,
        row_upper=rng.integers(8, 20, 4),
        upper=rng.integers(1, 5, 8),
        integrality=[1] * 6 + [0] * 2,
        sense="max",
    )
    found = mc2jax.ranges(problem, within=0.05)
    wanted = exact_ranges(at_least_as_good(problem, found.level))
    assert found.proved
    np.testing.assert_allclose([found.lower, found.upper], wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("problem", "settings", "lower", "upper"),
    [
        (Problem([3, 5], [[2, 3]], row_lower=7, integrality=1), {}, [0, 0], [np.inf] * 2),
        (
            Problem([0, 0], [[3, -7]], 1, 1, -np.inf, integrality=1),
            {},
            [-np.inf] * 2,
            [np.inf] * 2,
        ),
        (
            Problem([1, 0], [[1, 2]], 3, upper=[2, np.inf], integrality=1),
            {"level": 5},
            [0, 1],
            [2, np.inf],
        ),
    ],
)
def test_whole_numbers_without_end(problem, settings, lower, upper):
    found = mc2jax.ranges(problem, **settings)
    assert found.proved and [found.lower.tolist(), found.upper.tolist()] == [lower, upper]


def test_ctrl_c_among_the_solves_keeps_the_ends(monkeypatch):
    def stopping(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Subproblems, "least", stopping)
    with pytest.warns(ModelWarning, match="Interrupted"):
        found = mc2jax.ranges(plants(), within=0.1)
    assert (found.lower <= found.at_optimum).all() and (found.at_optimum <= found.upper).all()
    assert found.lower_proved.any() and not found.proved


def test_a_level_that_no_solution_meets():
    with pytest.raises(NoDrawsError, match="held to that level"):
        mc2jax.ranges(plants(), level=1)
