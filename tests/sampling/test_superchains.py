import numpy as np
import pytest
from scipy import stats

from mc2jax import MixingWarning, Problem, read_draws, sample, sample_truncated_normal
from mc2jax.diagnostics import superchain_sizes
from mc2jax.errors import InputError
from mc2jax.runtime.context import start_run
from mc2jax.sampling import collecting
from mc2jax.sampling.collecting import Collector, Request
from mc2jax.sampling.superchains import superchains_for, warmed_up
from mc2jax.sampling.warmup import WarmedUp
from tests.helpers import ALPHA, SIGMAS

SIZE = 20
# Each variable is Beta(1, SIZE).
SIMPLEX = Problem(np.zeros(SIZE), np.ones((1, SIZE)), row_upper=1)
MARGINAL = stats.beta(1, SIZE)


def test_superchains_are_as_many_as_the_draws_pay_for():
    asked = [(16, 400), (64, 1000), (512, 400), (2048, 400), (2048, 50_000), (10**6, 1)]
    assert [superchains_for(*pair) for pair in asked] == [8, 16, 32, 64, 64, 64]
    assert {superchains_for(*pair) for pair in [(2048, None), (8, 100), (64, 5000)]} == {None}
    rng = np.random.default_rng(0)
    for chains in rng.integers(16, 5000, 200).tolist():
        sizes = superchain_sizes(chains, superchains_for(chains, rng.uniform(1, 50 * chains)))
        assert sizes.sum() == chains and sizes.min() >= 2 and np.ptp(sizes) <= 1


def test_many_chains_stop_after_a_few_draws_and_say_how_they_were_judged(tmp_path):
    samples = sample(SIMPLEX, chains=2048, target_ess=1000, output=tmp_path / "draws.npz")
    assert samples.draws.shape[:2] <= (2048, 16) and samples.mixed and not samples.notes
    assert (samples.rhat_kind, samples.superchains) == ("nested", 64)
    assert "nested in 64 superchains" in samples.summary()
    assert stats.kstest(samples.draws[:, 0, 0], MARGINAL.cdf).pvalue > ALPHA
    stored = read_draws(tmp_path / "draws.npz")
    np.testing.assert_array_equal(stored.diagnostics, samples.diagnostics)


def test_a_small_target_still_gives_draws_that_count_as_mixed():
    samples = sample(SIMPLEX, chains=100, target_ess=10)
    assert samples.superchains == 8 and samples.mixed and len(samples.draws) == 100


@pytest.mark.parametrize("settings", [{"target_ess": 400}, {"chains": 128, "draws": 300}])
def test_a_quick_run_or_one_without_a_target_keeps_split_rhat(settings):
    samples = sample(SIMPLEX, **settings)
    assert (samples.rhat_kind, samples.superchains) == ("split", None)
    assert "nested" not in samples.summary()


@pytest.mark.parametrize(
    "problem",
    [
        Problem([0, 0], upper=1, integrality=[1, 0]),
        Problem([0, 0], upper=1, hessian=[[1, 2], [2, 1]]),
        Problem([0, 0], upper=1, hessian=np.eye(2), sense="max"),
    ],
)
def test_a_law_that_may_have_several_modes_is_not_forked(problem):
    request = Request(1000, 2048, None, 400)
    assert warmed_up(lambda _, asked: [asked], problem, request, start_run()) == [request]


def test_a_target_is_not_refused_for_draws_that_it_will_not_take():
    Request(1000, 2048, None, 400).check(3000, streaming=False)
    with pytest.raises(InputError, match="use fewer chains"):
        Request(1000, 2048, None, 400).check(100_000, streaming=False)


def test_chains_that_warm_up_left_near_their_common_start_are_flagged(monkeypatch):
    # Steps along the axes creep along this band, and warm-up is made to think that they mix.
    band = Problem([0, 0], [[1, -1]], row_lower=-0.002, row_upper=0.002, upper=1)

    def fooled(law, positions, run, _):
        sampler = law.sampler(
            run, positions, 2.0, np.linalg.inv(law.reduction.lift.matrix.toarray())
        )
        ends = sampler.draws(run, 100, 50, 1)[:, -1]
        return WarmedUp(sampler._replace(positions=ends), law, True)

    monkeypatch.setattr("mc2jax.sampling.continuous.warm_up", fooled)
    monkeypatch.setattr(collecting, "_MOST_DRAWS_FOR_A_TARGET", 100)
    with pytest.warns(MixingWarning) as caught:
        samples = sample(band, chains=512, target_ess=400, thinning=1)
    assert samples.draws.std() < 0.1 and not samples.mixed and samples.rhat_max > 1.5
    assert any("nested R-hat is" in str(warning.message) for warning in caught)


def test_a_resumed_run_keeps_its_superchains_and_repeats_an_unbroken_one(tmp_path, monkeypatch):
    settings = {"chains": 128, "target_ess": 2000, "output": tmp_path / "draws.npz"}
    unbroken, keep = sample(SIMPLEX, **settings), Collector._keep

    def until_interrupted(self, draws, violation):
        keep(self, draws, violation)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(MixingWarning):
        patch.setattr(Collector, "_keep", until_interrupted)
        assert sample(SIMPLEX, **settings).draws.shape[1] < unbroken.draws.shape[1]
    resumed = sample(SIMPLEX, resume=True, **settings)
    assert resumed.superchains == unbroken.superchains == 32
    np.testing.assert_array_equal(resumed.draws, unbroken.draws)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [128, 512])
def test_errors_and_ess_of_short_runs_are_calibrated(chains):
    runs = [sample(SIMPLEX, chains=chains, target_ess=400, seed=seed) for seed in range(25)]
    misses = np.array([run.mean - MARGINAL.mean() for run in runs])
    scores = misses / [run.diagnostics.standard_error for run in runs]
    below = np.array([(run.draws < MARGINAL.ppf(0.05)).mean(axis=(0, 1)) for run in runs])
    tails = (below - 0.05) ** 2 / (0.05 * 0.95) * [run.diagnostics.ess_tail for run in runs]
    # Each is a mean of 500 χ² values. Errors may be a little high, and never low.
    for ratio in (np.mean(scores**2), tails.mean()):
        assert 0.5 < ratio < 1 + SIGMAS * np.sqrt(2 / misses.size)


@pytest.mark.slow
def test_a_ladder_of_superchains_has_honest_means_and_normalisers():
    kappas = np.array([1.0, 4.0, 30.0])
    ladder = sample(Problem(np.ones(5)), kappa=kappas, chains=512, target_ess=1000)
    table = ladder.sensitivity
    assert {rung.superchains for rung in ladder} == {32} and "nested R-hat" in ladder.summary()
    limit = stats.t.isf(ALPHA, 31)
    assert (abs(table.mean_objective - 5 / kappas) < limit * table.objective_error).all()
    assert (abs(table.log_normalizer + 5 * np.log(kappas)) <= limit * table.normalizer_error).all()
    assert table.normalizer_error.max() < 0.2


@pytest.mark.slow
def test_the_dense_kernels_are_forked_too(monkeypatch):
    monkeypatch.setattr("mc2jax.sampling.laws.can_sweep_sparsely", lambda *_, **__: False)
    samples = sample(SIMPLEX, chains=512, target_ess=400, precision="float32")
    assert samples.superchains == 32 and samples.mixed and samples.draws.shape[1] < 50
    assert stats.kstest(samples.draws[:, 0, 0], MARGINAL.cdf).pvalue > ALPHA


def test_a_truncated_normal_takes_superchains():
    samples = sample_truncated_normal([0.0], [[1.0]], bounds=(0, None), chains=512, target_ess=400)
    assert samples.superchains == 32
    assert abs(samples.mean - stats.halfnorm.mean()) < SIGMAS * samples.diagnostics.standard_error
