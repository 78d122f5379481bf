import arviz
import numpy as np
import pytest
from scipy import signal

from mc2jax.diagnostics import autocorrelation_time, diagnose


@pytest.mark.parametrize(
    ("correlation", "length", "offset"),
    [(0, 500, 0), (0.9, 401, 0), (-0.7, 300, 0), (0.99, 60, 2), (0.3, 9, 0)],
)
def test_matches_arviz(correlation, length, offset):
    noise = np.random.default_rng(length).normal(size=(4, length))
    series = signal.lfilter([1], [1, -correlation], noise) + offset * np.arange(4)[:, None]
    for draws in (series, np.exp(series / 3), series.round()):
        expected = [
            arviz.ess(draws, method="bulk"),
            arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
            arviz.rhat(draws),
            arviz.mcse(draws),
        ]
        np.testing.assert_allclose(
            np.ravel(diagnose(draws[..., None])),
            np.ravel([float(np.squeeze(e)) for e in expected]),
            rtol=1e-9,
        )


def test_constants_have_no_diagnostics_and_stuck_chains_fail():
    draws = np.stack([np.ones((4, 50)), np.repeat(np.arange(4.0)[:, None], 50, axis=1)], axis=2)
    rhat = diagnose(draws).rhat
    assert np.isnan(rhat[0]) and rhat[1] > 10


def test_a_constant_has_no_autocorrelation_whatever_its_value():
    constants = np.broadcast_to(np.random.default_rng(0).uniform(1, 100, 50), (64, 50, 50))
    np.testing.assert_array_equal(autocorrelation_time(constants), 1)


def test_variables_that_equalities_tie_get_what_each_would_get_alone():
    rng = np.random.default_rng(1)
    walk, counts = rng.normal(size=(4, 300)).cumsum(axis=1), rng.poisson(0.5, (4, 300))
    nearly = walk.copy()
    nearly[3, 290] += 50
    draws = np.stack([walk, 7 - 3 * walk, nearly, counts, -counts, 2 * counts], axis=2)
    alone = [np.ravel(diagnose(draws[:, :, [j]])) for j in range(6)]
    np.testing.assert_allclose(diagnose(draws), np.transpose(alone), rtol=1e-4)


def test_values_that_differ_only_in_their_last_bits_are_ranked_exactly():
    ranks = np.random.default_rng(0).permuted(np.arange(4000.0)).reshape(4, 1000, 1)
    crowded = np.where(ranks > 0, 1 + ranks * 2.0**-52, -1)
    assert diagnose(crowded).ess_bulk == pytest.approx(diagnose(ranks).ess_bulk, rel=1e-12)
