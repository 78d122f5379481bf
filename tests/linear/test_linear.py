import _thread
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import mc2jax
from mc2jax import InputError, Problem
from mc2jax.checks import certificates
from mc2jax.examples import REFINERY
from mc2jax.linear import sparse_cooling
from tests.helpers import FARMER, SIGMAS, oracle, random_lp


def test_the_farmers_recourse():
    result = mc2jax.solve(FARMER)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6315.625))
    np.testing.assert_allclose(result.x, [21.875, 53.125])
    np.testing.assert_allclose(result.duals, [28.875, 1.0375, 0])
    np.testing.assert_allclose(result.reduced_costs, 0, atol=1e-10)
    assert result.gap < 1e-12
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize(
    ("cost", "value", "mean"), [((3, 2), 12, (4, 0)), ((1, 5), 10, (0, 2)), ((1, 2), 4, (2, 1))]
)
def test_pincus_primal_and_dual(cost, value, mean):
    problem = Problem(cost, [[1, 2]], 4, 4, sense="max")
    for model in (problem, problem.dual()):
        assert mc2jax.solve(model).objective == pytest.approx(value)
    primal, dual = (mc2jax.estimate(problem, 1e3, dual=flag) for flag in (False, True))
    tie = 2 * cost[0] == cost[1]
    # On a tie the draws are uniform on the segment, whose x₁ has a deviation of 4/√12.
    np.testing.assert_allclose(
        primal.mean, mean, atol=SIGMAS * 1.16 / (64 * 200) ** 0.5 if tie else 1e-3
    )
    assert primal.value == pytest.approx(value + (0 if tie else primal.bias), abs=1e-9)
    assert (dual.bias, dual.value - dual.bias) == (1e-3, pytest.approx(value))
    assert dual.best == pytest.approx(value / 4, abs=1e-5)


def test_pincus_with_the_papers_slack_matrix():
    problem = Problem(
        [3, 2, 0, 0], [[1, 2, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]], [2, 1, 1], [2, 1, 1], sense="max"
    )
    found = mc2jax.estimate(problem, dual=True)
    assert abs(found.value - found.bias - 4) < SIGMAS * found.standard_error + 1e-9
    np.testing.assert_allclose(found.mean, [1, 2, 0], atol=1e-3)


@pytest.mark.parametrize("seed", range(120))
def test_random_programs_agree_with_highs(seed):
    problem = random_lp(seed)
    status, objective = oracle(problem)
    result = mc2jax.solve(problem, seed)
    assert result.status == status
    if status == "optimal":
        assert result.objective == pytest.approx(objective, abs=1e-7)
        assert oracle(problem.dual()) == ("optimal", pytest.approx(objective, abs=1e-7))
        normals = np.vstack([np.eye(problem.num_variables), problem.matrix.toarray()])
        limits, entries = (
            np.array([problem.entry_lower, problem.entry_upper]),
            problem.entries(result.x),
        )
        tight, limited = (
            (np.abs(limits - entries) < 1e-8).any(axis=0),
            np.isfinite(limits).any(axis=0),
        )
        assert np.linalg.matrix_rank(normals * tight[:, None]) == np.linalg.matrix_rank(
            normals * limited[:, None]
        )


def test_the_random_programs_cover_every_status():
    assert {oracle(random_lp(seed))[0] for seed in range(120)} == {
        "optimal",
        "infeasible",
        "unbounded",
    }


@pytest.mark.parametrize("seed", range(1, 40, 2))
def test_bad_scaling_changes_nothing(seed):
    problem, rng = random_lp(seed), np.random.default_rng(seed)
    rows, columns = (10 ** rng.uniform(-4, 4, size) for size in problem.matrix.shape)
    scaled = problem.replace(
        cost=problem.cost * columns,
        matrix=problem.matrix.toarray() * columns * rows[:, None],
        row_lower=problem.row_lower * rows,
        row_upper=problem.row_upper * rows,
        lower=problem.lower / columns,
        upper=problem.upper / columns,
    )
    (status, objective), result = oracle(problem), mc2jax.solve(scaled)
    assert result.status == status
    assert status != "optimal" or result.objective == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize("cost", [[1e-12, -2e-12, 1e-12], [1e12, -1, 1e-3]])
def test_tiny_and_widely_spread_costs(cost):
    result = mc2jax.linprog(cost, [[0, 1, -1]], [1], bounds=(0, 5))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, [0, 5, 4], atol=1e-9)


def test_linprog_takes_scipys_arguments():
    arguments = {
        "A_ub": sparse.csr_matrix([[-3, 1, 0], [1, 2, 0]]),
        "b_ub": [6, 4],
        "A_eq": [[1, 0, 1]],
        "b_eq": [12],
        "bounds": [(None, None), (-3, None), (0, 8)],
        "method": "highs",
    }
    ours, theirs = (
        solver([-1, 4, 1], **arguments) for solver in (mc2jax.linprog, optimize.linprog)
    )
    assert ours.success and ours.fun == pytest.approx(theirs.fun)
    np.testing.assert_allclose(
        ours.duals, [*theirs.ineqlin.marginals, *theirs.eqlin.marginals], atol=1e-9
    )
    assert mc2jax.linprog([1, 1]).x.tolist() == [0, 0]
    assert mc2jax.linprog([1], bounds=optimize.Bounds(2, 3)).fun == 2


def test_proofs_come_with_the_status():
    crossed = mc2jax.solve(Problem([1], lower=2, upper=1, names=["width"]))
    assert crossed.status == "infeasible" and "width" in crossed.message
    problem = Problem(
        [1, 1], [[1, 1], [1, 1]], [3, -np.inf], [np.inf, 2], row_names=["need", "have"]
    )
    result = mc2jax.solve(problem)
    assert certificates.proves_infeasible(problem, result.ray) and "need" in result.message
    assert mc2jax.linprog([-1, 0], [[1, -1]], [0]).ray.tolist() == [1, 1]


@pytest.mark.slow
def test_the_seed_fixes_the_answer_and_other_settings_reach_it():
    problem = mc2jax.read(REFINERY)
    first, second = (mc2jax.solve(problem, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.x, second.x)
    assert mc2jax.solve(problem, precision="float32").objective == pytest.approx(first.objective)
    assert mc2jax.solve(FARMER, basis="axes").status == "optimal"


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_limit_or_ctrl_c_returns_the_best_point_so_far(interrupt, monkeypatch, request):
    # A background job starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    release = threading.Event()

    def hang(_):
        if interrupt:
            _thread.interrupt_main()
        release.wait(60)
        raise RuntimeError("nobody is listening any more")

    monkeypatch.setattr(sparse_cooling.SparseCooling, "advance", hang)
    result = mc2jax.solve(FARMER, time_limit=None if interrupt else 2)
    release.set()
    assert (result.status, result.interrupted) == ("feasible", interrupt)
    assert result.message.startswith("Interrupted" if interrupt else "Stopped at the time limit")
    assert FARMER.max_violation(result.x) == 0


def test_a_model_whose_hessian_fills_too_large_a_tableau_is_refused():
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    with pytest.raises(InputError, match="limit is 20,000,000"):
        mc2jax.solve(Problem(np.ones(5000), hessian=chain))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_limit": -1}, "time_limit"),
        ({"seed": 0.5}, "seed"),
        ({"precision": "half"}, "precision"),
        ({"device": "tpu"}, "no TPU"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        mc2jax.solve(FARMER, **settings)
