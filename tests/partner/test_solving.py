import itertools
import json
import subprocess
import sys

import numpy as np
import pytest

import mc2jax
from mc2jax import InputError, ModelWarning, Problem, Status, solve
from mc2jax.cli import main
from mc2jax.partner import continuous, exchange
from mc2jax.partner.highs import HighsAnswer
from mc2jax.partner.solving import solve_with_highs
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result

KNAPSACK = Problem([5, 4, 3], [[4, 3, 2]], row_upper=5, upper=1, integrality=1, sense="max")
FARM = Problem([143, 60], [[1, 1], [110, 30], [120, 210]], row_upper=[75, 4000, 15000], sense="max")


def market_split():
    """Hopeless for any tree, though points are easy to find. The last variables are the misses."""
    rows = np.random.default_rng(0).integers(100, size=(7, 60))
    half, is_choice = rows.sum(axis=1) // 2, np.arange(74) < 60
    matrix, upper = np.hstack([rows, np.eye(7), -np.eye(7)]), np.where(is_choice, 1, np.inf)
    return Problem(~is_choice, matrix, half, half, upper=upper, integrality=is_choice)


@pytest.fixture
def processes(monkeypatch):
    """Sends even small models to a process, and lists those that are started."""
    started, start = [], subprocess.Popen

    def noted(*arguments, **settings):
        started.append(start(*arguments, **settings))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    for module in (exchange, continuous):
        monkeypatch.setattr(module, "is_small", lambda _: False)
    return started


def names_in(result):
    return result.found_by, result.bound_by, result.proved_by


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    rows, sense = rng.integers(-4, 5, (3, 5)), ("min", "max")[seed % 2]
    lower = rng.integers(-9, 6, 3)
    problem = Problem(
        rng.normal(size=5), rows, lower, lower + 2, [0, 0, -1, 2, 0], [1, 2, 1, 3, 1],
        integrality=[1, 1, 1, 3, 1], sense=sense, constant=rng.choice([0, 7, 1e10]),
    )  # fmt: skip
    points = itertools.product([0, 1], range(3), [-1, 0, 1], [0, 2, 3], [0, 1])
    values = [problem.objective(x) for x in points if not problem.max_violation(x)]
    result = solve(problem, partner="highs")
    assert result.status == ("optimal" if values else "infeasible") and result.proved_by
    if values:
        best = {"min": min, "max": max}[sense](values)
        assert result.objective == pytest.approx(best, abs=1e-5)
        assert problem.max_violation(result.x) == 0


def test_every_output_names_who_did_what(tmp_path, capsys):
    result = solve(KNAPSACK, partner="highs")
    assert names_in(result) == ("HiGHS",) * 3 and "cannot check" in result.message
    assert "proved by      HiGHS" in repr(result) and "found by" in result._repr_html_()
    mc2jax.write_solution(result, tmp_path / "best.json")
    assert json.loads((tmp_path / "best.json").read_text())["proved_by"] == "HiGHS"
    (tmp_path / "m.lp").write_text("max\n x\nst\n 2 x <= 5\ngeneral\n x\nend\n")
    assert main(["solve", str(tmp_path / "m.lp"), "--partner", "highs", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["objective"], record["found_by"], record["bound_by"]) == (2, "HiGHS", "HiGHS")


def test_a_start_that_nobody_beats_gets_the_credit():
    assert solve(KNAPSACK, partner="highs", start=[0, 1, 1]).found_by == "the start"
    assert solve(KNAPSACK, partner="highs", start=[1, 0, 0]).found_by == "HiGHS"


def test_a_continuous_optimum_has_checked_duals():
    result = solve(FARM, partner="highs")
    assert result.status == "optimal" and "mc2jax checked" in result.message
    np.testing.assert_allclose(result.duals, [28.875, 1.0375, 0], atol=1e-9)


def test_wrong_duals_prove_nothing(monkeypatch):
    wrong = HighsAnswer(Status.OPTIMAL, np.array([1.0, 1.0]), duals=np.zeros(3))
    monkeypatch.setattr(continuous, "solve_by_highs", lambda *_, **__: wrong)
    result = solve(FARM, partner="highs")
    assert names_in(result) == ("mc2jax",) * 3 and "went on alone" in result.message
    assert result.objective == pytest.approx(6315.625)


@pytest.mark.parametrize(
    "wrong",
    [
        HighsAnswer(Status.INFEASIBLE),
        HighsAnswer(Status.OPTIMAL, np.array([0.0, 0, 1]), bound=3.0),
        HighsAnswer(Status.OPTIMAL, np.array([0.0, 0, 1]), bound=9.0),
    ],
)
def test_a_verdict_that_checked_points_contradict_is_not_passed_on(monkeypatch, wrong):
    monkeypatch.setattr(exchange, "solve_by_highs", lambda *_, **__: wrong)
    result = solve(KNAPSACK, partner="highs", start=[1, 0, 0])
    assert (result.objective, names_in(result)) == (7, ("mc2jax",) * 3)


@pytest.mark.parametrize("integrality", [0, 1])
def test_models_without_an_optimum_get_checked_rays(integrality):
    endless = Problem([-1, 0], [[1, -1]], row_upper=1, integrality=integrality)
    empty = endless.with_rows([[1, -1]], 2, np.inf)
    for problem, status in ((endless, "unbounded"), (empty, "infeasible")):
        result = solve(problem, partner="highs")
        assert (result.status, result.proved_by) == (status, "HiGHS")
        assert result.ray is not None and "mc2jax checked" in result.message


def test_infeasible_integers_are_highs_word():
    result = solve(KNAPSACK.replace(row_lower=1, row_upper=1), partner="highs")
    assert (result.status, result.proved_by, result.ray) == ("infeasible", "HiGHS", None)
    assert "cannot check" in result.message


@pytest.mark.slow
def test_a_model_that_highs_refuses_is_ours_alone():
    with pytest.warns(ModelWarning, match="quadratic objective with integers"):
        result = solve(KNAPSACK.replace(hessian=-np.eye(3)), partner="highs")
    assert (result.objective, names_in(result)) == (6, ("mc2jax",) * 3)


@pytest.mark.parametrize("partner", ["gurobi", "", True, ["highs"]])
def test_an_unknown_partner_is_refused(partner):
    with pytest.raises(InputError, match="partner must be 'highs' or None"):
        solve(KNAPSACK, partner=partner)


def test_ending_with_nothing_suggests_the_partner():
    result = solve(market_split(), time_limit=1e-9)
    assert "--partner highs" in result.message and names_in(result) == (None,) * 3
    assert "--partner" not in solve(market_split(), time_limit=1e-9, partner="highs").message


@pytest.mark.slow
def test_two_stages_are_solved_as_their_equivalent():
    order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
    demands = [mc2jax.Scenario(right_side=[0, demand]) for demand in (10, 20)]
    problem = mc2jax.TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
    result, own = solve(problem, partner="highs"), solve(problem)
    assert result.proved_by == "HiGHS" and result.values == pytest.approx(own.values)
    assert (result.objective, result.evpi) == pytest.approx((own.objective, own.evpi))
    with pytest.raises(InputError, match="equivalent"):
        solve(problem, partner="highs", recourse="dual")


def test_a_process_solves_and_is_gone(processes):
    assert solve(KNAPSACK, partner="highs").objective == 7
    bowl = solve(Problem([-1, -4], [[1, 1]], row_upper=1, hessian=np.eye(2)), partner="highs")
    assert (bowl.objective, bowl.proved_by) == (pytest.approx(-3.5), "HiGHS")
    assert [process.returncode is not None for process in processes] == [True, True]


def test_our_points_reach_highs(processes, monkeypatch):
    """Only the planted point, which HiGHS would never find, lets it finish."""
    problem, planted = market_split(), np.append(np.arange(60) % 2, np.zeros(14))
    sums = problem.matrix @ planted
    monkeypatch.setattr(exchange, "_HEAD_START_WITHOUT_LIMIT", 0)
    monkeypatch.setattr(exchange, "improvements", lambda *_: [planted])
    result = solve(problem.replace(row_lower=sums, row_upper=sums), partner="highs")
    assert (result.objective, names_in(result)) == (0, ("mc2jax", "HiGHS", "HiGHS"))


def test_ctrl_c_keeps_highs_point_and_ends_its_process(processes):
    problem, run = market_split(), start_run()

    def until_a_point():
        for result in solve_with_highs(problem, run):
            yield result
            if result.success:
                raise KeyboardInterrupt

    result = best_result(run, until_a_point())
    assert result.interrupted and (result.status, result.found_by) == ("feasible", "HiGHS")
    assert problem.max_violation(result.x) < 1e-6 and result.proved_by is None
    assert processes[0].wait(timeout=60) != 0


def test_a_gap_ends_the_search_unproved():
    problem = market_split().replace(constant=1e4)
    result = solve(problem, partner="highs", gap=0.05)
    assert result.status == "feasible" and 0 < result.gap <= 0.05
    assert (result.bound_by, result.proved_by) == ("HiGHS", None)


def test_without_a_process_we_go_on_alone(processes, monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    result = solve(KNAPSACK, partner="highs")
    assert (result.objective, result.proved_by) == (7, "mc2jax")
