"""Ranges of models with integers, against SciPy's branch and bound on each end."""

import functools

import numpy as np
import pytest
from scipy import optimize

import mc2jax
from mc2jax import ModelWarning, NoDrawsError, Problem
from mc2jax.near_optimal import ranges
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


def test_an_incomplete_list_proves_only_ends_at_bounds(monkeypatch):
    monkeypatch.setattr(ranges, "solutions", functools.partial(mc2jax.solutions, limit=1))
    with pytest.warns(ModelWarning, match="not complete"):
        found = mc2jax.ranges(plants(), within=0.1)
    assert found.lower_proved.any() and not found.upper_proved[:3].any()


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
@pytest.mark.filterwarnings("ignore:The list of integer solutions is not complete")
def test_whole_numbers_without_end(problem, settings, lower, upper, monkeypatch):
    monkeypatch.setattr(ranges, "solutions", functools.partial(mc2jax.solutions, limit=200))
    found = mc2jax.ranges(problem, **settings)
    for ends, proved, wanted in (
        (found.lower, found.lower_proved, np.array(lower)),
        (found.upper, found.upper_proved, np.array(upper)),
    ):
        np.testing.assert_array_equal(np.isinf(ends), np.isinf(wanted))
        np.testing.assert_array_equal(ends[proved], wanted[proved])
        assert proved[np.isinf(wanted)].all()


def test_ctrl_c_while_the_list_is_taken_in_keeps_the_ends(monkeypatch):
    widen_to_listed, stops = ranges.widen_to_listed, [KeyboardInterrupt]

    def stopping(*arguments):
        if stops:
            raise stops.pop()
        widen_to_listed(*arguments)

    monkeypatch.setattr(ranges, "widen_to_listed", stopping)
    with pytest.warns(ModelWarning, match="Interrupted"):
        found = mc2jax.ranges(plants())
    assert found.upper[3:6].tolist() == [1, 1, 1] and found.upper_proved[3:6].all()


def test_a_level_that_no_solution_meets():
    with pytest.raises(NoDrawsError, match="held to that level"):
        mc2jax.ranges(plants(), level=1)
