import numpy as np
import pytest

from mc2jax import Problem
from mc2jax.checks import certificates
from mc2jax.partner.highs import HighsForm, solve_by_highs, why_highs_refuses
from mc2jax.stopping import SIGNAL, Stopped, StopSignal

KNAPSACK = Problem([5, 4, 3], [[4, 3, 2]], row_upper=5, upper=1, integrality=1, sense="max")


@pytest.mark.parametrize("scale", [1, 1e-9])
@pytest.mark.parametrize("hessian", [None, [[-2, 1], [1, -4]]])
def test_duals_prove_a_continuous_optimum(hessian, scale):
    hessian = hessian and scale * np.array(hessian)
    cost, rows = scale * np.array([143, 60]), [[1, 1], [110, 30]]
    farm = Problem(cost, rows, row_upper=[75, 4000], hessian=hessian, sense="max", constant=scale)
    answer = solve_by_highs(farm)
    bound = certificates.dual_bound(farm, answer.duals, answer.x)
    assert answer.status == "optimal"
    assert bound == pytest.approx(farm.objective(answer.x), rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_an_integer_optimum_and_its_bound_are_in_the_models_sense(scale):
    answer = solve_by_highs(KNAPSACK.replace(cost=scale * KNAPSACK.cost, constant=10 * scale))
    assert (answer.status, answer.x.tolist()) == ("optimal", [0, 1, 1])
    assert answer.bound == pytest.approx(17 * scale, abs=0)


def test_semi_continuous_variables_may_be_negative_or_large():
    limits = {"lower": [-5, 2e5], "upper": [-2, 3e5], "integrality": 2}
    problem = Problem([-1, 1], np.eye(2), [-np.inf, 1], [-1, np.inf], **limits)
    assert solve_by_highs(problem).x.tolist() == [-2, 2e5]


def test_with_no_time_the_start_comes_back_unproved():
    answer = solve_by_highs(KNAPSACK, seconds=0, start=np.array([1.0, 0, 0]))
    assert (answer.status, answer.x.tolist()) == ("feasible", [1, 0, 0])


def test_an_infeasible_model_has_no_point():
    answer = solve_by_highs(KNAPSACK.replace(row_lower=1, row_upper=1))
    assert answer.status == "infeasible" and answer.x is None


def test_a_point_that_leaks_through_a_big_m_is_repaired_or_refused():
    rows = [[1, 0, -1e7], [1, 1, 0]]
    problem = Problem([1, 5, 9], rows, [-np.inf, 1], [0, np.inf], integrality=[0, 0, 1])
    leaking = np.array([1, 0, 1e-7])
    assert HighsForm(problem).checked_point(leaking).tolist() == [0, 1, 0]
    assert HighsForm(problem.replace(upper=[9, 0, 1])).checked_point(leaking) is None


def test_a_point_gains_nothing_from_the_tolerance():
    problem = Problem([1, 1], [[1, 1]], row_lower=2.5, integrality=[0, 1])
    assert HighsForm(problem).checked_point(np.array([0.5 - 5e-7, 2])).tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hessian": -np.eye(3)}, "quadratic objective with integers"),
        ({"hessian": np.eye(3), "integrality": 0}, "not convex"),
        ({"lower": 1, "upper": np.inf, "integrality": 2}, "without a bound"),
        ({"matrix": [[1e16, 1, 1]]}, "coefficient"),
    ],
)
def test_refusals_name_their_cause(changes, cause):
    assert cause in why_highs_refuses(KNAPSACK.replace(**changes))
    assert not why_highs_refuses(KNAPSACK)


def test_it_stops_with_the_call():
    signal = StopSignal()
    signal.is_set, token = True, SIGNAL.set(signal)
    with pytest.raises(Stopped):
        solve_by_highs(KNAPSACK)
    SIGNAL.reset(token)
