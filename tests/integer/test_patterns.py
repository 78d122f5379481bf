"""Draws from lists and weighted leaves, and of the continuous part given a pattern."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import mc2jax
from benchmarks.models import binary
from mc2jax import InputError, MixingWarning, ModelWarning, Problem
from mc2jax.geometry.polytope import Polytope
from mc2jax.integer.enumeration.weighing import WorkLimits
from mc2jax.integer.sampling import patterns, routes
from mc2jax.integer.sampling.completions import visit_sets
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.sampling import collecting
from tests.helpers import (
    SIGMAS,
    assert_chain_mean,
    assert_chains_follow,
    assert_counts,
    assert_lowers_for_cuda,
)

# A well costs 1 a unit. A pump costs 2 to install and 1.5 a unit, for up to 4 of the 6 units.
WATER = Problem(
    [1, 1.5, 2],
    [[1, 1, 0], [0, 1, -4]],
    [6, -np.inf],
    [6, 0],
    upper=[9, 9, 1],
    integrality=[0, 0, 1],
    names=["well", "pump", "installed"],
)
COSTS = np.linspace(0.1, 1, 24)


def thinned(samples, name):
    return samples[name][:, ::5]


def test_a_ladder_on_a_list_has_exact_laws_and_log_z():
    problem, kappas = binary([1, 2, 4], sense="max"), np.array([0, 0.3, 50])
    ladder = mc2jax.sample(problem, kappas, draws=200)
    logs = np.logaddexp.reduce(kappas[:, None] * np.arange(8), axis=1)
    np.testing.assert_allclose(ladder.sensitivity.log_normalizer, logs - logs[0])
    values = problem.objective(ladder[1].draws).astype(int).ravel()
    assert_counts(np.bincount(values), np.exp(0.3 * np.arange(8)))
    assert ladder[2].mixed and ladder[2].source == "list" and (ladder[2].draws == 1).all()


def test_unbounded_integers_follow_a_geometric_law():
    samples = mc2jax.sample(Problem([1], integrality=1), 0.5, draws=200)
    assert_chain_mean(samples["x0"], 1 / np.expm1(0.5))


def test_over_integers_weighs_patterns_alike_and_fills_each_to_the_level():
    samples = mc2jax.sample(WATER, margin=3, over="integers")
    is_on = thinned(samples, "installed") == 1
    assert_counts(np.bincount(is_on.ravel()), [1, 1])
    assert (thinned(samples, "pump")[~is_on] == 0).all()
    assert_chains_follow(thinned(samples, "pump")[is_on][None], stats.uniform(0, 2).cdf)


def test_over_integers_at_a_kappa():
    samples = mc2jax.sample(WATER, 0.8, over="integers")
    is_on = thinned(samples, "installed") == 1
    assert_counts(np.bincount(is_on.ravel()), [1, np.exp(-0.8 * 2)])
    given = stats.truncexpon(4 * 0.4, scale=1 / 0.4)
    assert_chains_follow(thinned(samples, "pump")[is_on][None], given.cdf)


@pytest.mark.slow
def test_a_quadratic_level_given_each_pattern():
    problem = Problem(
        [0, 0.75], lower=[-5, 0], upper=[5, 1], hessian=np.diag([2.0, 0]), integrality=[0, 1]
    )
    samples = mc2jax.sample(problem, margin=1, over="integers")
    assert_counts(np.bincount(samples["x1"].astype(int).ravel()), [1, 1])
    assert_chains_follow(samples["x0"] / (1 - samples["x1"] / 2), stats.uniform(-1, 2).cdf)
    normal = mc2jax.sample(problem, 2.0, over="integers")
    assert_chains_follow(normal["x0"], stats.norm(0, 0.5).cdf)


def test_the_default_law_says_that_it_leaves_out_the_optimum():
    with pytest.warns(ModelWarning, match='optimum\'s among them.*over="integers"'):
        samples = mc2jax.sample(WATER, margin=3)
    assert samples.constants == {"installed": 1} and "over=" in samples.notes[0]


def test_with_no_volume_anywhere_the_default_law_falls_back():
    rows = np.block([[np.ones(3), np.zeros(3)], [np.zeros(3), np.ones(3)], [np.eye(3), -np.eye(3)]])
    limits = [1] + [-np.inf] * 4, [1, 2, 0, 0, 0]
    problem = Problem(np.zeros(6), rows, *limits, upper=1, integrality=[0, 0, 0, 1, 1, 1])
    with pytest.warns(ModelWarning, match="No pattern of the integers"):
        samples = mc2jax.sample(problem)
    assert_chain_mean(samples.draws, [1 / 3] * 3 + [1 / 2] * 3)


@pytest.mark.slow
def test_one_pattern_with_volume_among_thousands_is_found():
    problem = Problem(
        np.zeros(24),
        np.hstack([np.eye(12), -np.eye(12)]),
        row_upper=0,
        upper=1,
        integrality=[0] * 12 + [1] * 12,
    )
    with pytest.warns(ModelWarning, match="leave out"):
        samples = mc2jax.sample(problem, draws=400)
    assert_chain_mean(samples.draws, [0.5] * 12 + [1] * 12)


@pytest.mark.slow
def test_weighted_leaves_report_what_they_are_worth(monkeypatch, tmp_path):
    monkeypatch.setattr(routes, "_WORK_FOR_DRAWS", WorkLimits(16, 8, 1e7, 1e10))
    monkeypatch.setattr(routes._Router, "_chains_if_better", lambda *_: None)
    with pytest.warns(MixingWarning, match="more draws will not help"):
        samples = mc2jax.sample(binary(COSTS), 1.0, output=tmp_path / "draws.npz")
    assert samples.source == "weighted leaves" and samples.ess_min < 8 * 2 * 16
    errors = np.abs(samples.mean - 1 / (1 + np.exp(COSTS)))
    assert (errors < SIGMAS * 0.5 / samples.ess_limit**0.5).all()
    assert mc2jax.read_draws(tmp_path / "draws.npz").ess_min == samples.ess_min


@pytest.mark.slow
def test_chains_that_mix_take_over_from_few_leaves(monkeypatch):
    monkeypatch.setattr(routes, "_WORK_FOR_DRAWS", WorkLimits(16, 8, 1e7, 1e10))
    samples = mc2jax.sample(binary(COSTS), 1.0)
    assert samples.source == "chains"
    assert_chain_mean(samples.draws, 1 / (1 + np.exp(COSTS)))


@pytest.mark.slow
def test_too_many_sets_are_water_filled(monkeypatch):
    monkeypatch.setattr(patterns, "_MOST_SETS", 20)
    wedge = Problem([0, 0], [[1, -1]], row_upper=1, upper=[np.inf, 99], integrality=[0, 1])
    with pytest.warns(MixingWarning, match="worth only about 25"):
        assert len(np.unique(mc2jax.sample(wedge, over="integers")["x1"])) == 20


@pytest.mark.filterwarnings("ignore::mc2jax.MixingWarning")
def test_a_resumed_run_gives_the_draws_of_an_unbroken_one(monkeypatch, tmp_path):
    settings = {"margin": 3, "draws": 200, "output": tmp_path / "draws.npz"}
    unbroken = mc2jax.sample(WATER, over="integers", **settings)
    add, calls = collecting.Collector.add_draws, itertools.count()

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        add(*arguments)

    monkeypatch.setattr(collecting.Collector, "add_draws", interrupted)
    assert mc2jax.sample(WATER, over="integers", **settings).draws.shape[1] == 100
    with pytest.raises(InputError, match="made with over"):
        mc2jax.sample(WATER, resume=True, **settings)
    resumed = mc2jax.sample(WATER, over="integers", resume=True, **settings)
    np.testing.assert_array_equal(resumed.draws, unbroken.draws)
    assert resumed.law == unbroken.law != ""


def test_a_wrong_over_is_refused():
    with pytest.raises(InputError, match="over must be"):
        mc2jax.sample(WATER, over="patterns")
    with pytest.raises(InputError, match="over needs"):
        mc2jax.sample(WATER.replace(integrality=0), over="integers")


def test_visits_lower_for_cuda():
    kernels = jax.vmap(lambda top: linear_gibbs(Polytope.box(np.zeros(2), top)))(np.ones((3, 2)))
    starts, visits = np.full((4, 3, 2), 0.5), np.zeros((4, 5), np.int32)
    assert_lowers_for_cuda(visit_sets, jax.random.key(0), kernels, starts, visits, 1.0, 2)
