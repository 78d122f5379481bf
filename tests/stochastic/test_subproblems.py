"""Two-stage models whose scenarios are solved one by one, against HiGHS and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import mc2jax
from mc2jax import Problem, Scenario, TwoStageProblem
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE, Continuous, Law, Table
from mc2jax.runtime.context import start_run
from mc2jax.stochastic import master, recourse, two_stage
from mc2jax.stochastic.evaluation import Sample
from mc2jax.stochastic.recourse import Recourse, Subproblems
from mc2jax.stochastic.subproblems import subproblem_solver
from tests.helpers import assert_follows, oracle
from tests.lowering import cuda_module, rounded_products


def random_model(seed, sense="min", first_whole=0, later_whole=0, count=12):
    """Random q, h, T and W, with a recourse that some decisions lack."""
    rng, sign = np.random.default_rng(seed), 1 if sense == "min" else -1
    core = Problem(
        sign * np.append(rng.uniform(1, 2, 2), [3, 4, 2.5]),
        [[1, 1, 0, 0, 0], [1, 0.2, 1, 2, 0], [0.3, 1, 0, 1, 1]],
        [-np.inf, 10, 10],
        [30, np.inf, 30],
        upper=[np.inf, np.inf, 3, 2, 9],
        integrality=[first_whole] * 2 + [later_whole] * 3,
        sense=sense,
        constant=5,
    )
    rows = np.array([COST, COST, 1, 2, 1, 2])
    columns = np.array([0, 3, RIGHT_SIDE, RIGHT_SIDE, 0, 4])
    changes = rng.uniform(-1, 1, (count, 6)) * [0.5, 2, 6, 6, 0.4, 0.4]
    table = Table(np.arange(6), changes, rng.dirichlet(np.ones(count)))
    return TwoStageProblem(core, 2, 1, Law(rows, columns, (table,)))


def newsvendor(whole=0):
    """Order at 1 and sell at 3, to a demand uniform on [0, 30]. An order of 20 earns 20."""
    core = Problem([1, -3], [[-1, 1], [0, 1]], row_upper=0, integrality=[0, whole])
    demand = Continuous(np.array([0]), 15.0, 15.0, is_normal=False)
    return TwoStageProblem(core, 1, 0, Law(np.array([1]), np.array([RIGHT_SIDE]), (demand,)))


def with_x(model, x):
    size = len(x)
    return model.replace(
        lower=np.append(x, model.lower[size:]), upper=np.append(x, model.upper[size:])
    )


def least(model):
    status, value = oracle(model)[:2]
    return np.inf if status == "infeasible" else value


@pytest.mark.parametrize("whole", [0, 1])
def test_each_subproblem_matches_highs_as_the_decision_moves(whole, x64):
    problem, rng = random_model(0, later_whole=whole, count=8), np.random.default_rng(0)
    scenarios, _ = problem.law.listed()
    subproblems = Subproblems(Recourse(problem, start_run()), scenarios)
    decisions = rng.uniform(0, 9, (4, 2))
    found = [subproblems.price(x, 1e7 * whole) for x in decisions]
    for x, prices in zip(decisions, found, strict=True):
        expected = [least(with_x(problem.realised(scenario), x)) for scenario in scenarios]
        assert prices.costs == pytest.approx(expected) and prices.is_complete.all()
    assert 0 < np.mean([prices.is_infeasible for prices in found]) < 1
    # A cut from one decision holds at every other.
    for (x, here), (other, there) in itertools.permutations(zip(decisions, found, strict=True), 2):
        heights, is_known = here.bounds + here.slopes @ (other - x), there.costs < np.inf
        assert (heights <= np.where(here.is_infeasible, 0, there.costs) + 1e-9)[is_known].all()


def test_a_wrong_answer_from_the_pivots_is_caught_and_mended(x64, monkeypatch):
    problem = newsvendor()
    solver = Recourse(problem, start_run())
    program = solver._program

    def careless(*arguments):
        found = program(*arguments)
        return found._replace(x=np.asarray(found.x) * 1.1)

    monkeypatch.setattr(solver, "_program", careless)
    assert Subproblems(solver, np.array([[10.0]])).price(np.array([20.0])).costs == pytest.approx(
        [-10]
    )


@pytest.mark.parametrize(
    ("seed", "sense", "whole"),
    [
        *((seed, "min", 0) for seed in range(3)),
        (3, "max", 0),
        pytest.param(0, "min", 1, marks=pytest.mark.slow),
    ],
)
def test_listed_scenarios_give_a_proof_and_the_exact_evpi(seed, sense, whole):
    problem = random_model(seed, sense, first_whole=whole)
    scenarios, weights = problem.law.listed()
    model, sign = problem.equivalent(scenarios, weights), problem.core.sign
    result, exact = mc2jax.solve(problem, recourse="dual"), least(model)
    assert result.status == "optimal"
    assert (result.objective, result.bound) == pytest.approx((exact, exact))
    with_foresight = weights @ [least(problem.realised(scenario)) for scenario in scenarios]
    assert result.evpi == pytest.approx(sign * (exact - with_foresight))
    assert result.vss >= 0


def test_sampled_scenarios_give_a_bound_and_the_worth_of_information():
    result = mc2jax.solve(newsvendor(), copies=2000)
    assert result.x[0] == pytest.approx(20, abs=0.3)
    assert result.interval[0] < -20 < result.interval[1]
    assert -20.5 < result.statistical_bound < -20 and result.bound == pytest.approx(-30)
    assert (result.copies, result.too_few_scenarios) == (2000, False)
    # Foresight earns 30, and an order of the mean demand 18.75.
    assert (result.evpi, result.vss) == pytest.approx((10, 1.25), abs=0.02)
    assert 0 < result.statistical_gap < 0.03 and "95% bound" in result.summary()


def test_a_decision_from_few_scenarios_says_so():
    result = mc2jax.solve(newsvendor(), copies=3)
    assert result.too_few_scenarios and "too few scenarios, only 3" in result.message


@pytest.mark.slow
def test_the_statistical_bound_keeps_its_confidence():
    shop = newsvendor()
    # A sampler's draws are independent, so the error is not overstated as a hypercube's is.
    law = Law(shop.law.rows, shop.law.columns, sampler=lambda rng: 30 * rng.random(1))
    problem = TwoStageProblem(shop.core.replace(cost=[-1, 3], sense="max"), 1, 0, law)
    bounds = np.array([mc2jax.solve(problem, k, copies=64).statistical_bound for k in range(20)])
    assert (bounds < 20).sum() <= stats.binom(20, 0.05).ppf(0.99)
    assert bounds.mean() < 28


def test_each_slice_is_a_latin_hypercube_and_so_is_the_whole():
    law, rng = newsvendor().law, np.random.default_rng(0)
    demands = law.draw_sliced(rng, 24, 4)[:, 0] / 30
    assert sorted((24 * demands).astype(int)) == list(range(24))
    for start in range(4):
        assert sorted((6 * demands[start::4]).astype(int)) == list(range(6))
    last = [Sample.drawn(law, rng, 33).scenarios[32, 0] for _ in range(300)]
    assert_follows(np.array(last), stats.uniform(0, 30).cdf)


def test_a_model_without_a_decision_or_a_floor_says_so():
    problem = random_model(0)
    capped = problem.core.replace(row_upper=[1, np.inf, 30])
    infeasible = TwoStageProblem(capped, 2, 1, problem.law)
    assert mc2jax.solve(infeasible, recourse="dual").status == "infeasible"
    shop = newsvendor()
    paid = TwoStageProblem(shop.core.replace(cost=[-1, -3]), 1, 0, shop.law)
    assert "no floor" in mc2jax.solve(paid).message


def test_the_time_limit_does_not_choose_the_method(monkeypatch):
    second = Problem(np.ones(20), np.eye(20), 0)
    demands = [Scenario(right_side=np.full(20, demand)) for demand in range(300)]
    problem = TwoStageProblem.from_stages(Problem([1.0]), second, np.ones((20, 1)), demands)
    routed = mc2jax.Result(mc2jax.Status.FEASIBLE, "by subproblems")
    monkeypatch.setattr(two_stage, "by_decomposition", lambda *_: iter([routed]))
    for limit in (None, 5, 1e6):
        assert mc2jax.solve(problem, time_limit=limit).message == "by subproblems"


@pytest.mark.parametrize("first_whole", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_integer_recourse_scenario_by_scenario(first_whole, monkeypatch):
    monkeypatch.setattr(two_stage, "_SMALL_EQUIVALENT", 0)
    problem = random_model(1, first_whole=first_whole, later_whole=1, count=10)
    result = mc2jax.solve(problem)
    model = problem.equivalent(*problem.law.listed())
    assert result.objective == pytest.approx(least(with_x(model, result.x)))
    assert result.objective == pytest.approx(least(model), rel=1e-9 if first_whole else 1e-2)
    assert result.bound < result.objective and result.evpi > 0


@pytest.mark.slow
def test_integer_recourse_with_a_continuous_law():
    # Only whole units sell, so an order of k earns 3 k - k (k + 1) / 20 - k: 19 at 19 or 20.
    result = mc2jax.solve(newsvendor(whole=1), copies=512)
    order = np.floor(result.x[0] + 1e-6)
    earned = 3 * order - order * (order + 1) / 20 - result.x[0]
    assert earned > 18.8 and result.interval[0] < -earned < result.interval[1]
    assert result.statistical_bound < -19


def test_the_subproblems_and_the_master_lower_for_cuda(x64, monkeypatch):
    def hand_back(*arguments):
        raise StopIteration(arguments)

    monkeypatch.setattr(recourse, "subproblem_solver", lambda *_: hand_back)
    problem = random_model(0, later_whole=1)
    with pytest.raises(StopIteration) as call:
        Subproblems(Recourse(problem, start_run()), problem.law.listed()[0]).price(None)
    cuts = master.Master(problem.first_stage(), start_run())
    arguments = jax.random.key(0), cuts._program(np.zeros(2), 1.0), cuts._start
    for module in (
        cuda_module(subproblem_solver("gpu", 8, None), *call.value.value),
        cuda_module(master._anneal, *arguments),
    ):
        assert "callback" not in module and rounded_products(module, ("f32", "f64")) == []


def test_a_recourse_is_checked_as_strictly_as_any_solution(x64):
    core = Problem([0, -1], [[0, 1]], row_upper=1e9, upper=[1, np.inf])
    law = Law(
        np.array([0]), np.array([RIGHT_SIDE]), (Table(np.arange(1), np.zeros((1, 1)), np.ones(1)),)
    )
    checker = Recourse(TwoStageProblem(core, 1, 0, law), start_run())
    data = checker.data(np.zeros((2, 1)), np.zeros(1))
    points = np.array([[0, 1e9], [0, 1e9 + 10]])
    prices = checker._checked(data, points, -np.ones((2, 1)), np.zeros(2, bool))
    assert prices.costs.tolist() == [-1e9, np.inf]


def test_only_solve_takes_a_model_with_stages():
    with pytest.raises(mc2jax.InputError, match="has stages"):
        mc2jax.sample(newsvendor())
