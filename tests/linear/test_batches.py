import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from scipy import sparse

import mc2jax
from benchmarks.highs import run_highs
from mc2jax import InputError, Problem, Status
from mc2jax.checks import certificates
from mc2jax.linear.batch import chunks, continuous
from mc2jax.linear.batch.answers import BatchAnswers
from tests.helpers import FARMER, oracle
from tests.programs import PROVED, assert_proved, awkward, stacked


def assert_all_proved(batch, problems):
    for problem, result in zip(problems, batch, strict=True):
        x = result.x
        if result.status == "unbounded":
            x = feasible_point(problem)
        assert_proved(problem, result.status, result.objective, x, result.duals, result.ray)


def feasible_point(problem):
    return np.array(run_highs(problem.without_objective(), 10)["x"])


@pytest.fixture(scope="module")
def problems():
    return [awkward(seed, sense="max") for seed in range(100)]


@pytest.mark.slow
def test_every_field_may_vary(problems):
    fields = stacked(problems)
    fields["matrix"] = [sparse.csr_array(matrix) for matrix in fields["matrix"]]
    batch = mc2jax.solve_batch(problems[1], **fields)
    assert set(batch.status) == set(PROVED)
    assert batch.status[0] is Status(batch.status[0])
    assert (np.isnan(batch.objective) == (batch.status != "optimal")).all()
    assert_all_proved(batch, problems)
    assert f"infeasible  {(batch.status == 'infeasible').sum()}" in repr(batch)


def test_by_default_nothing_is_sampled(problems):
    first = mc2jax.solve_batch(problems[1], **stacked(problems))
    other = mc2jax.solve_batch(problems[1], **stacked(problems), seed=1, precision="float32")
    np.testing.assert_array_equal(first.x, other.x)
    assert first.method == "pivots" and "pivots" in repr(first)


@pytest.mark.slow
def test_the_chain_follows_its_seed_and_reaches_the_same_optima(problems):
    solve = partial(mc2jax.solve_batch, problems[1], **stacked(problems))
    first, again, other = (solve(max_sweeps=None, seed=seed) for seed in (0, 0, 1))
    assert first.method == "pivots, after a chain for 100 of the items"
    assert_all_proved(first, problems)
    np.testing.assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x, equal_nan=True)
    for batch in (other, solve(max_sweeps=1), solve()):
        np.testing.assert_allclose(batch.objective, first.objective, atol=1e-9)


@pytest.mark.slow
def test_bad_items_spoil_nothing(problems):
    fields = stacked(problems)
    clean = mc2jax.solve_batch(problems[1], **fields)
    fields["cost"][0, 3], fields["matrix"][1, 0, 0], fields["row_upper"][2, 4] = (
        np.nan,
        np.inf,
        np.nan,
    )
    fields["lower"][3, 0], fields["upper"][3, 0], fields["row_lower"][4, 0] = 2, 1, np.inf
    batch = mc2jax.solve_batch(problems[1], **fields)
    assert list(batch.status[:5]) == ["no_solution"] * 3 + ["infeasible"] * 2
    assert np.isnan(batch.x[:5]).all()
    np.testing.assert_array_equal(batch.x[5:], clean.x[5:])
    assert batch.refused[2] == batch[2].message == "row_upper[4] is NaN"
    assert "Refused 3 of the items, such as item 0: cost[3] is NaN" in repr(batch)


def test_new_values_and_counts_do_not_compile(problems, caplog):
    mc2jax.solve_batch(problems[1], **stacked(problems))
    with jax.log_compiles():
        for count in (0, 1, 1200):
            fields = {name: values[:count] for name, values in stacked(problems * 12).items()}
            batch = mc2jax.solve_batch(problems[2], **fields)
            assert len(batch) == count
    assert "ompil" not in caplog.text
    np.testing.assert_array_equal(batch.objective[:100], batch.objective[-100:])


def test_stragglers_get_another_round(problems, monkeypatch):
    expected, sizes = mc2jax.solve_batch(problems[1], **stacked(problems)), []
    answers = continuous._Searcher.answers

    def hurried(self, items, key, start, limits):
        sizes.append(len(items))
        limits = limits._replace(max_pivots=1) if len(sizes) == 1 else limits
        return answers(self, items, key, start, limits)

    monkeypatch.setattr(continuous._Searcher, "answers", hurried)
    batch = mc2jax.solve_batch(problems[1], **stacked(problems))
    assert sizes[0] > sizes[1] > sizes[2] == 0
    np.testing.assert_allclose(batch.objective, expected.objective, atol=1e-9)


def test_an_interrupt_or_a_time_limit_keeps_the_finished_items(problems, monkeypatch):
    record = BatchAnswers.record

    def record_once(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(BatchAnswers, "record", record_once)
    batch = mc2jax.solve_batch(problems[1], **stacked(problems * 12))
    assert batch.interrupted
    assert batch.message.startswith("Interrupted with")
    assert_all_proved([batch[i] for i in range(20)], problems[:20])
    assert batch.status[-1] == "no_solution"
    late = mc2jax.solve_batch(problems[1], **stacked(problems), time_limit=1e-9)
    assert late.message == "Stopped at the time limit with 100 of the items unfinished."


@pytest.mark.slow
@pytest.mark.parametrize("max_sweeps", ["auto", None])
def test_hessians_may_vary_and_must_be_convex(max_sweeps):
    problems = [awkward(seed, quadratic=True) for seed in range(60)]
    fields = stacked(problems)
    fields["hessian"][0], fields["hessian"][1, 0, 1] = -fields["hessian"][0], 17.0
    base = problems[2].replace(hessian=None)
    batch = mc2jax.solve_batch(base, **fields, max_sweeps=max_sweeps, precision="float32")
    assert batch.refused[0] == "the objective is not convex"
    assert "not symmetric" in batch.refused[1]
    assert_all_proved([batch[i] for i in range(2, 60)], problems[2:])


@pytest.mark.slow
def test_a_quadratic_that_pivots_leave_unproved_gets_a_chain():
    problems = [awkward(seed, quadratic=True) for seed in (1, 2, 65, 212, 264)]
    batch = mc2jax.solve_batch(problems[0], **stacked(problems), seed=3)
    assert "after a chain" in batch.method and "for 5" not in batch.method
    assert_all_proved(batch, problems)


@pytest.mark.slow
def test_a_model_without_rows_and_a_field_for_all_items():
    batch = mc2jax.solve_batch(Problem([1.0, 1.0]), cost=[[1, -2], [-1, 1]], upper=[np.inf, 3])
    assert list(batch.status) == ["optimal", "unbounded"]
    assert batch.x[0].tolist() == [0, 3]
    assert batch.duals.shape == (2, 0)
    assert batch.rays[1][0] > 0


@pytest.mark.slow
def test_integer_items_each_get_a_checked_status():
    rng = np.random.default_rng(0)
    knapsack = Problem(np.ones(8), rng.integers(1, 9, (2, 8)), upper=1, integrality=1, sense="max")
    cost, room = rng.integers(1, 20, (6, 8)).astype(float), rng.integers(9, 25, (6, 2))
    cost[0, 0], room[1, 0] = np.nan, -1
    batch = mc2jax.solve_batch(knapsack, cost=cost, row_upper=room)
    assert list(batch.status[:2]) == ["no_solution", "infeasible"]
    assert list(batch.refused) == [0]
    for i in range(2, 6):
        item = knapsack.replace(cost=cost[i], row_upper=room[i])
        assert certificates.is_feasible(item, batch.x[i])
        assert batch.objective[i] == pytest.approx(oracle(item)[1])
        assert batch.status[i] == "optimal"
        assert batch.bound[i] == pytest.approx(batch.objective[i])


@pytest.mark.slow
def test_several_devices_share_the_items():
    script = (
        "import jax, mc2jax, numpy as np; from tests.helpers import FARMER\n"
        "scales = np.linspace(1, 2, 1601)\n"
        "batch = mc2jax.solve_batch(FARMER, row_upper=scales[:, None] * FARMER.row_upper)\n"
        "assert jax.device_count() == 3 and np.allclose(batch.objective, 6315.625 * scales)"
    )
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("max_sweeps", [0, None])
def test_an_accelerators_program_lowers_for_cuda(max_sweeps, monkeypatch, use_policy):
    def lower(layout, mesh, dtype):
        def export(*arguments):
            program = chunks.chunk_search(layout, mesh, dtype)
            raise LookupError(jax.export.export(program, platforms=["cuda"])(*arguments))

        return export

    monkeypatch.setattr(continuous, "chunk_search", lower)
    use_policy("gpu")
    with pytest.raises(LookupError) as caught:
        mc2jax.solve_batch(FARMER, cost=np.ones((2, 2)), max_sweeps=max_sweeps)
    assert "tensor<64x2x3xf64>" in caught.value.args[0].mlir_module()
    assert "callback" not in caught.value.args[0].mlir_module()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "nothing varies"),
        ({"cost": [1, 2]}, "nothing varies"),
        ({"cost": np.ones((4, 3))}, r"cost has shape \(4, 3\); expected \(items, 2\)"),
        ({"cost": np.ones((4, 2)), "upper": np.ones((5, 2))}, "cost has 4, upper has 5"),
        ({"cost": [["a", "b"]]}, "cost must be an array of real numbers"),
        ({"cost": np.ones((4, 2)), "hessian": np.eye(2)}, "not concave"),
        ({"cost": np.ones((4, 2)), "max_sweeps": -1}, "max_sweeps"),
    ],
)
def test_bad_arguments_are_named(fields, message):
    with pytest.raises(InputError, match=message):
        mc2jax.solve_batch(FARMER, **fields)
