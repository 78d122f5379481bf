import numpy as np
import pytest
from scipy import sparse

import mc2jax
from mc2jax import InputError, Problem
from mc2jax.checks import certificates
from mc2jax.results.incumbent import Incumbent
from tests.helpers import FARMER


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": [1, np.nan]}, r"c\[1\] is NaN"),
        ({"c": []}, "no variables"),
        ({"c": ["a"]}, "real numbers"),
        ({"c": [1, 1], "A_ub": [[1, 1, 1]], "b_ub": [1]}, "A_ub has shape .* expected 2 columns"),
        ({"c": [1, 1], "A_ub": [[1, 1]], "b_ub": [1, 2]}, "b_ub has shape"),
        ({"c": [1, 1], "A_eq": [[1, np.inf]], "b_eq": [1]}, r"A_eq\[0, 1\] is infinite"),
        ({"c": [1, 1], "A_eq": [[1, 1]]}, "given together"),
        ({"c": [1, 1], "bounds": [(0, 1)] * 3}, "bounds has shape"),
        ({"c": [1, 1], "bounds": (np.nan, 1)}, "NaN"),
        ({"c": [1, 1], "integrality": [0, 7]}, "integrality"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        mc2jax.linprog(**arguments)


def test_repeated_names_are_refused():
    with pytest.raises(InputError, match="'a' more than once"):
        Problem([1, 1], names=["a", "a"])


def test_violation_is_relative_and_covers_integrality():
    problem = Problem([0, 0], [[1, 1]], row_upper=100, lower=[0, 2], integrality=[1, 2])
    points = {
        (1, 0): 0,
        (1, 2): 0,
        (1.25, 2): 0.25,
        (1, 0.2): 0.2,
        (0, 102): 0.02,
        (100, 2): 2,
        (np.nan, 0): np.inf,
    }
    assert {point: problem.max_violation(point) for point in points} == pytest.approx(points)


def test_wrong_certificates_fail():
    assert certificates.dual_bound(FARMER, np.array([28.875, 1.0375, 0])) == pytest.approx(6315.625)
    assert certificates.dual_bound(FARMER, np.array([28.0, 1.0375, 0])) is None
    assert not certificates.proves_infeasible(FARMER, -np.ones(3))
    assert not certificates.proves_unbounded(FARMER, np.zeros(2), np.ones(2))
    incumbent = Incumbent(FARMER)
    assert not incumbent.offer(np.array([22.0, 53.2]))
    assert not Incumbent(Problem([1], lower=1e9)).offer(np.array([1e9 - 1]))
    assert not incumbent.offer_certified(np.array([21.8, 53.1]), np.zeros(3), 6315.625)


def test_names_stay_text_in_summaries():
    result = mc2jax.solve(Problem([-1, -1], upper=1, names=["<b>", "a\x1b[2J"]))
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert "\x1b" not in repr(result)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e12])
def test_a_large_limit_hides_no_violation(big):
    switch = Problem([0, 0], [[1, big]], row_upper=big, integrality=[0, 1])
    assert switch.max_violation([0.01, 1]) == pytest.approx(0.01)
    assert switch.max_violation([[0.01, 1 - 1e-9]] * 200) == pytest.approx(0.01)
    fixed = switch.replace(integrality=0, lower=[0, 1], upper=[np.inf, 1])
    assert fixed.max_violation([0.01, 1]) == pytest.approx(0.01)
    budget = Problem([0, 0], [[0.6 * big + 3, 0.4 * big + 4]], row_upper=big, integrality=1)
    assert budget.max_violation([1, 1]) == pytest.approx(1, abs=1e-3)
    assert Problem([0], upper=big, integrality=1).max_violation([big + 1]) == 1


def test_small_coefficients_hide_no_violation_and_rounding_makes_none():
    assert Problem([0, 0], [[1e-9, 1e-9]], row_lower=1e-9).max_violation([0, 0]) == 1
    thirds = Problem([0] * 3, [[1e12 / 3 + 0.1] * 3], 1e12 + 0.3, 1e12 + 0.3, integrality=1)
    assert thirds.max_violation([1, 1, 1]) == 0


def test_an_edit_in_place_counts_and_is_checked():
    problem = FARMER.replace()
    assert mc2jax.solve(problem).objective == pytest.approx(6315.625)
    problem.row_upper[0] = 30
    assert problem.max_violation([21.875, 53.125]) == 1.5
    assert mc2jax.solve(problem).objective == pytest.approx(30 * 143)
    problem.cost[0] = np.nan
    with pytest.raises(InputError, match=r"cost\[0\] is NaN"):
        mc2jax.solve(problem)


def test_a_bound_that_the_point_beats_proves_nothing():
    incumbent = Incumbent(Problem([1], lower=1e3, constant=-1e3))
    incumbent.offer(np.array([1e3 - 5e-4]))
    incumbent.offer_bound(0.0)
    result = incumbent.result()
    assert (result.status, result.bound) == ("feasible", None)
    assert "only within the tolerance" in result.message


def test_minus_zero_is_no_second_solution():
    incumbent = Incumbent(Problem([1], upper=1, integrality=1), pool_size=2)
    incumbent.offer_all(np.array([[-0.0], [0.0], [1.0]]))
    assert incumbent.pool_threshold == 1


def test_a_complex_sparse_matrix_is_refused():
    with pytest.raises(InputError, match="complex"):
        Problem([1], sparse.csr_array([[1j]]))
