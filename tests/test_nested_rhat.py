import numpy as np
import pytest
from scipy import stats

from mc2jax import InputError
from mc2jax.diagnostics import RHAT_LIMIT, diagnose
from tests.helpers import ALPHA


def autoregression(rng, starts, correlation, length, burn_in=0):
    """Chains whose law tends to N(0, 1), from starts of shape (chains, variables)."""
    x, draws = starts, []
    for _ in range(burn_in + length):
        x = correlation * x + np.sqrt(1 - correlation**2) * rng.normal(size=starts.shape)
        draws.append(x)
    return np.stack(draws[burn_in:], axis=1)


def forks(rng, superchains, members, variables):
    return np.repeat(rng.normal(size=(superchains, variables)), members, axis=0)


def nested_rhat(draws, superchains):
    return diagnose(draws, superchains=superchains).rhat


def test_it_is_the_published_statistic_of_the_ranks_or_the_folded_ranks():
    def published(values):
        scores = stats.norm.ppf((stats.rankdata(values) - 0.375) / (values.size + 0.25))
        x = scores.reshape(8, 16, 6)
        within = x.mean(axis=2).var(axis=1, ddof=1) + x.var(axis=2, ddof=1).mean(axis=1)
        return np.sqrt(1 + x.mean(axis=(1, 2)).var(ddof=1) / within.mean())

    rng = np.random.default_rng(0)
    noise, starts = rng.normal(size=(128, 6, 1)), 0.5 * forks(rng, 8, 16, 1)[:, None]
    for draws in (np.exp(noise + starts), noise * np.exp(starts)):
        expected = max(published(draws), published(np.abs(draws - np.median(draws))))
        assert nested_rhat(draws, 8)[0] == pytest.approx(expected, rel=1e-9)
        assert expected > 1.03


@pytest.mark.parametrize(("superchains", "members", "length"), [(16, 16, 4), (8, 4, 16)])
def test_stationary_chains_pass_at_the_expected_rate(superchains, members, length):
    draws = np.random.default_rng(1).normal(size=(superchains * members, length, 600))
    allowed, free = (RHAT_LIMIT**2 - 1) * (1 + 1 / length), superchains - 1
    agree = stats.chi2.cdf(allowed * members * length * free, free)
    steady = stats.chi2.cdf(allowed * draws[..., 0].size / 2, 1)
    # The ranks and the folded ranks are uncorrelated, and each must pass.
    rate = (agree * steady) ** 2
    assert 0.3 < rate < 0.9
    passed = np.count_nonzero(nested_rhat(draws, superchains) <= RHAT_LIMIT)
    assert stats.binomtest(passed, 600, rate).pvalue > ALPHA


@pytest.mark.slow
def test_the_worst_of_ten_thousand_variables_passes_unless_it_remembers_its_start():
    rng = np.random.default_rng(2)
    draws = rng.normal(size=(512, 6, 10_000))
    draws[:, :, :100] += 0.5 * forks(rng, 8, 64, 100)[:, None]
    rhat = nested_rhat(draws, 8)
    assert rhat[100:].max() <= RHAT_LIMIT < np.quantile(rhat[:100], 0.03)


def test_short_chains_that_have_mixed_pass_where_split_rhat_cannot():
    rng = np.random.default_rng(3)
    draws = autoregression(rng, forks(rng, 16, 128, 20), 0.3, 4, burn_in=4)
    assert nested_rhat(draws, 16).max() <= RHAT_LIMIT < diagnose(draws).rhat.min()


@pytest.mark.parametrize("correlation", [0.9, 0.99, 1.0])
def test_slow_or_stuck_chains_are_flagged(correlation):
    rng = np.random.default_rng(4)
    draws = autoregression(rng, forks(rng, 16, 32, 20), correlation, 16)
    assert nested_rhat(draws, 16).min() > 1.02


def test_chains_that_are_stuck_apart_are_flagged_though_their_superchains_agree():
    draws = np.repeat(np.random.default_rng(5).normal(size=(2048, 1, 5)), 8, axis=1)
    found = diagnose(draws, superchains=8)
    assert found.rhat.min() > 10 and found.ess_bulk.max() <= 2048


def test_one_stuck_superchain_is_flagged():
    draws = np.random.default_rng(6).normal(size=(512, 8, 7))
    draws[:64] = np.linspace(-1.5, 1.5, 7)
    assert nested_rhat(draws, 8).min() > RHAT_LIMIT


def test_forks_of_chains_that_have_hardly_left_their_common_start_are_flagged():
    rng = np.random.default_rng(7)
    # The slow part has a thousandth of its variance, and the quick part lets each chain move.
    ends = autoregression(rng, np.zeros((16, 20)), 0.99999, 1, burn_in=50)[:, 0]
    slow = autoregression(rng, np.repeat(ends, 32, axis=0), 0.99999, 8, burn_in=10)
    draws = slow + 0.05 * rng.normal(size=slow.shape)
    assert nested_rhat(draws, 16).min() > 1.02


@pytest.mark.parametrize("start", [0.0, 5.0], ids=["spreading", "drifting"])
def test_chains_that_all_share_one_start_and_remember_it_are_flagged(start):
    rng = np.random.default_rng(8)
    slow = autoregression(rng, np.full((1024, 20), start), 0.97, 12)
    draws = slow + 0.5 * rng.normal(size=slow.shape)
    assert nested_rhat(draws, 8).min() > RHAT_LIMIT


@pytest.mark.parametrize(
    ("correlation", "length", "burn_in"), [(0.5, 4, 10), (-0.5, 5, 10), (0.8, 4, 0), (0.6, 20, 0)]
)
def test_errors_cover_the_truth_whether_or_not_the_starts_are_forgotten(
    correlation, length, burn_in
):
    rng = np.random.default_rng(9)
    draws = autoregression(rng, forks(rng, 32, 8, 500), correlation, length, burn_in)
    found, means = diagnose(draws, superchains=32), draws.mean(axis=(0, 1))
    # The variance of such a mean of squares is 2/500, and the larger of two errors is 10% high.
    assert 0.65 < np.mean((means / found.standard_error) ** 2) < 1 + 4 * np.sqrt(2 / 500)
    assert 0.65 < np.mean(means**2) * np.median(found.ess_bulk) < 1 + 4 * np.sqrt(2 / 500)


@pytest.mark.parametrize("length", [4, 8])
def test_many_very_short_chains_have_an_honest_ess_without_superchains_too(length):
    rng, lags = np.random.default_rng(11), np.arange(length)
    draws = autoregression(rng, rng.normal(size=(2048, 10)), 0.5, length)
    exact = 2048 / np.mean(0.5 ** abs(lags - lags[:, None]))
    np.testing.assert_allclose(diagnose(draws).ess_bulk, exact, rtol=4 * np.sqrt(2 / 2048))


def test_superchains_of_unequal_sizes_have_the_same_floor():
    draws = np.random.default_rng(10).normal(size=(21, 8, 400))
    found = diagnose(draws + 3 * (np.arange(21) < 2)[:, None, None], superchains=8)
    assert found.rhat.min() > 1.1
    errors = diagnose(draws, superchains=8).standard_error
    assert 1 <= np.median(errors) * np.sqrt(21 * 8) < 1.25


def test_constants_and_too_few_draws_have_no_diagnostics():
    assert np.isnan(diagnose(np.ones((16, 8, 2)), superchains=8)).all()
    assert np.isnan(diagnose(np.arange(48.0).reshape(16, 3, 1), superchains=8)).all()


@pytest.mark.parametrize("superchains", [0, 1, 9, 2.5, "8"])
def test_a_wrong_number_of_superchains_is_refused(superchains):
    with pytest.raises(InputError, match="superchains"):
        diagnose(np.zeros((16, 8, 1)), superchains=superchains)
