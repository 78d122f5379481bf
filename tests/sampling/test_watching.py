import numpy as np
from scipy import signal

from mc2jax import Samples
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.watching import TargetWatch


def test_checks_follow_the_slowest_variable_and_few_are_needed():
    draws = np.random.default_rng(0).normal(size=(32, 6000, 40))
    draws[:, :, 17] = signal.lfilter([1], [1, -0.8], draws[:, :, 17], axis=1)
    watch, checks = TargetWatch(400), []
    first = Samples(draws[:, :100], tuple(map(str, range(40))))
    assert not watch.is_met(first, 100)
    watch.note_worst(first)
    assert 17 in watch.suspects and len(watch.suspects) <= 12
    while not checks or not watch.is_met(Samples(draws[:, : checks[-1], [17]], ("x",)), checks[-1]):
        checks.append(watch.next_check)
    # The autocorrelation time is 9, so R-hat passes at about 800 draws.
    assert len(checks) <= 4 and 500 < checks[-1] < 1600


def test_dearer_draws_are_thinned_more():
    sampler = FrozenSampler(None, 0.0, np.zeros((4, 1)), None, 100.0, 40.0)
    # For slow chains the best thinning is near the cube root of 1.5 · time² · the ratio of works.
    assert [sampler.quickest_thinning(work) for work in (0, 100, 1000)] == [1, 13, 27]
    quicker = sampler._replace(sweeps_per_effective=1.5)
    assert [quicker.quickest_thinning(100, for_rhat=flag) for flag in (False, True)] == [1, 13]
