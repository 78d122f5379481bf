import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mc2jax.random.counters import Noise, threefry, uniform, unit_interval, word_of
from tests.helpers import assert_follows, assert_mean, quick_jit


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(key, counter, answer):
    key, counter = np.array([key, counter], np.uint32)
    assert tuple(map(int, quick_jit(threefry)(tuple(key), tuple(counter)))) == answer
    assert tuple(threefry_2x32(key, counter).tolist()) == answer


def test_the_extreme_words_stay_inside_the_unit_interval(dtype):
    words = np.array([2**31, 2**31 - 1], np.uint32)
    least, most = np.asarray(quick_jit(unit_interval, static_argnums=1)(words, dtype))
    assert least.dtype == dtype
    assert 0 < least == 1 - most < 1e-7


def test_noise_is_uniform_and_belongs_to_its_chain():
    @quick_jit
    def uniforms(chains, sweep):
        noise = Noise((np.uint32(1), np.uint32(2)), chains).at(0, sweep)
        places = np.arange(200, dtype=np.uint32)
        words = jax.vmap(lambda place: word_of(noise.words(place // 2), place % 2))(places)
        return unit_interval(words, np.float32)

    chains = np.arange(100, dtype=np.uint32)
    first, second = (jax.device_get(uniforms(chains, sweep)) for sweep in (0, 1))
    np.testing.assert_array_equal(uniforms(chains[::-1], 0), first[:, ::-1])
    assert_follows(first, stats.uniform.cdf)
    for one, other in (first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1]):
        assert_mean(((one - 0.5) * (other - 0.5)).ravel(), 0)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_many_uniforms_are_jaxs_own(make_key, dtype):
    def both(key):
        return uniform(key, (101, 103), dtype), jax.random.uniform(key, (101, 103), dtype)

    ours, jaxs = quick_jit(both)(make_key(7))
    assert ours.dtype == dtype
    np.testing.assert_array_equal(ours, jaxs)
