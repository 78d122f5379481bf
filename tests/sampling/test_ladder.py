import itertools

import numpy as np
import pytest
from scipy import stats

import mc2jax
from mc2jax import InputError, MixingWarning, Problem
from mc2jax.sampling import checkpoints, frozen
from tests.helpers import FARMER, SIGMAS, assert_chains_follow, assert_lowers_for_cuda

CUBE = Problem([1.0, 2.0, -3.0], upper=1, constant=5.0)


def assert_near(values, errors, expected):
    np.testing.assert_array_less(np.abs(values - expected), SIGMAS * errors + 1e-12)


def test_a_ladder_gives_the_gamma_gap_at_each_kappa():
    for samples in mc2jax.sample(FARMER, kappa=[10.0, 1e6]):
        gap = samples.kappa * (6315.625 - FARMER.objective(samples.draws))
        assert_chains_follow(gap, stats.gamma(2).cdf)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_mean_objective_and_log_z_of_a_cube(sense):
    problem, kappas = CUBE.replace(sense=sense), np.array([3.0, 0.0, 1000.0, 40.0])
    ladder = mc2jax.sample(problem, kappas)
    found, cost = ladder.sensitivity, problem.sign * problem.cost
    rates = np.outer(np.maximum(kappas, 1e-6), np.abs(cost))
    least = np.minimum(cost, 0).sum() + problem.sign * 5
    mean = least + (1 / rates + np.exp(-rates) / np.expm1(-rates)) @ np.abs(cost)
    log_z = np.log(-np.expm1(-rates) / rates).sum(axis=1) - kappas * least
    assert [samples.kappa for samples in ladder] == kappas.tolist()
    assert_near(found.mean_objective, found.objective_error, problem.sign * mean)
    assert_near(found.log_normalizer, found.normalizer_error, log_z - log_z[1])
    assert found.normalizer_error.max() < 0.15 and "relative to κ = 0" in repr(ladder)


@pytest.mark.slow
def test_a_ladder_of_a_quadratic_has_the_normal_log_z():
    ladder = mc2jax.sample(Problem([0, 0], lower=-np.inf, hessian=[[2, 1], [1, 3]]), [0.1, 100.0])
    found = ladder.sensitivity
    assert_near(found.mean_objective, found.objective_error, 1 / found.kappa)
    assert_near(found.log_normalizer, found.normalizer_error, np.log(0.1 / found.kappa))


@pytest.mark.slow
def test_a_ladder_of_an_integer_model_matches_enumeration():
    problem = Problem([1, 2, -3], [[1, 1, 1]], 1, 2, upper=1, integrality=1)
    energies = problem.objective([x for x in itertools.product((0, 1), repeat=3) if 0 < sum(x) < 3])
    found = mc2jax.sample(problem, [0.0, 0.5, 1.0]).sensitivity
    log_z = np.log(np.exp(-np.outer(found.kappa, energies)).mean(axis=1))
    assert_near(found.log_normalizer, found.normalizer_error, log_z)


def test_a_uniform_rung_needs_a_bounded_set():
    with pytest.raises(InputError, match="uniform law is improper"):
        mc2jax.sample(Problem([1]), [0.0, 1.0])


def test_ctrl_c_stops_all_rungs_and_resuming_gives_an_unbroken_ladder(tmp_path, monkeypatch):
    add, calls = checkpoints.Checkpoint.append, itertools.count()

    def until_interrupted(*given):
        if next(calls) == 10:
            raise KeyboardInterrupt
        add(*given)

    kappas, output = [3.0, 0.0, 1000.0, 40.0], tmp_path / "draws.npz"
    with monkeypatch.context() as patch, pytest.warns(MixingWarning):
        patch.setattr(checkpoints.Checkpoint, "append", until_interrupted)
        broken = mc2jax.sample(CUBE, kappas, output=output)
    assert [samples.draws.shape[1] for samples in broken] == [150, 150, 100, 100]
    resumed = mc2jax.sample(CUBE, kappas, output=output, resume=True)
    for ours, unbroken in zip(resumed, mc2jax.sample(CUBE, kappas), strict=True):
        np.testing.assert_array_equal(ours.draws, unbroken.draws)
    # The steps between the rungs were not stored, and 40 is too far from 1000 to do without them.
    assert np.isnan(resumed.sensitivity.log_normalizer[2]) and "hardly overlap" in repr(resumed)


@pytest.mark.slow
def test_with_an_accelerators_costs_thousands_of_chains_run_in_one_program(monkeypatch, use_policy):
    program, calls = frozen._run_rungs, []

    def recorded(*given):
        calls.append(given)
        return program(*given)

    use_policy("gpu")
    # As for an objective that is not convex, which leaves only the dense kernel.
    monkeypatch.setattr("mc2jax.sampling.laws.can_sweep_sparsely", lambda *_, **__: False)
    monkeypatch.setattr(frozen, "_run_rungs", recorded)
    ladder = mc2jax.sample(Problem([1.0], upper=1), [0.1, 0.5], draws=200)
    assert ladder[1].draws.shape == (2048, 200, 1) and len(calls) == 4
    assert_chains_follow(ladder[1].draws, stats.truncexpon(0.5, scale=2).cdf)
    key, rungs, *static = calls[0]
    assert_lowers_for_cuda(lambda key, rungs: program(key, rungs, *static), key, rungs)
