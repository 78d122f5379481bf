"""Threefry-2x32 with 20 rounds, JAX's own generator, written out over a counter.

On a CPU JAX rolls the rounds into a loop, which passes over memory five times. Written out, they
fuse with their neighbours into one vectorised loop.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# For this few numbers the rolled loop is quick enough, and compiles sooner.
FEW = 10_000
Words = tuple[Array, Array]


def threefry(key: Words, counter: Words) -> Words:
    """Two random words for each counter. All four arrays are uint32, of one shape or scalars."""
    # `lax` traces several times faster than the operators do.
    schedule = (key[0], key[1], lax.bitwise_xor(lax.bitwise_xor(key[0], key[1]), _PARITY))
    first, second = lax.add(counter[0], schedule[0]), lax.add(counter[1], schedule[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = lax.add(first, second)
            left = lax.shift_left(second, np.uint32(bits))
            right = lax.shift_right_logical(second, np.uint32(32 - bits))
            second = lax.bitwise_xor(lax.bitwise_or(left, right), first)
        first = lax.add(first, schedule[group % 3])
        second = lax.add(second, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return first, second


def uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """The same numbers as `jax.random.uniform`, and for many of them in far less time."""
    dtype, count = jax.dtypes.canonicalize_dtype(dtype), math.prod(shape)
    is_typed = jax.dtypes.issubdtype(getattr(key, "dtype", np.uint32), jax.dtypes.prng_key)
    generator = jax.random.key_impl(key) if is_typed else jax.config.values["jax_default_prng_impl"]
    is_counted = generator == "threefry2x32" and jax.config.values["jax_threefry_partitionable"]
    if not (is_counted and FEW < count < 2**32 and dtype in (np.float32, np.float64)):
        return jax.random.uniform(key, shape, dtype)
    return _fused_uniform(jax.random.key_data(key), tuple(shape), dtype)


@partial(jax.jit, static_argnums=(1, 2))
def _fused_uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if key.shape != (2,):
        raise ValueError(f"expected a single key, not an array of shape {key.shape[:-1]}")
    places = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    first, second = threefry((key[0], key[1]), (jnp.zeros_like(places), places))
    # The leading bits fill the mantissa of a number between 1 and 2.
    if dtype == np.float32:
        bits = (first ^ second) >> np.uint32(9) | np.float32(1).view(np.uint32)
    else:
        bits = first.astype(np.uint64) << np.uint64(20) | second.astype(np.uint64) >> np.uint64(12)
        bits |= np.float64(1).view(np.uint64)
    return lax.bitcast_convert_type(bits, dtype) - 1


def unit_interval(word: Array, dtype: DTypeLike) -> Array:
    """The middle of one of 2³² equal parts of (0, 1), or of 2²³ in float32."""
    bits = min(32, jnp.finfo(dtype).nmant)
    # Processors convert signed integers the fastest.
    signed = lax.bitcast_convert_type(word, np.int32) >> np.int32(32 - bits)
    return (signed.astype(dtype) + 0.5) * 2.0**-bits + 0.5


class Noise(NamedTuple):
    """Random numbers for many chains. Each depends on the key, its chain and its place alone.

    Attributes:
        key: Two uint32 scalars.
        chains: The chains' numbers, uint32 of shape (lanes,).
    """

    key: Words
    chains: Array

    def at(self, first: ArrayLike, second: ArrayLike = 0) -> "Noise":
        """An independent source for each pair of numbers, such as a draw's and a sweep's."""
        counter = jnp.asarray(first).astype(np.uint32), jnp.asarray(second).astype(np.uint32)
        return self._replace(key=threefry(self.key, counter))

    def words(self, place: Array) -> Words:
        """Two words for each chain, each with shape (lanes,)."""
        return threefry(self.key, (self.chains, jnp.broadcast_to(place, self.chains.shape)))


def packed(words: Words) -> Array:
    """Both words as the bits of one complex number.

    A CPU computes each array by a loop of its own, so two would take two runs of the generator.
    """
    return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words))


def unpacked(pair: Array) -> Words:
    first, second = (lax.bitcast_convert_type(part, np.uint32) for part in (pair.real, pair.imag))
    return first, second


def word_of(words: Words, half: Array) -> Array:
    """Word 0 or word 1 of each pair."""
    # A mask, unlike a choice by a scalar, leaves no branch in a vectorised loop.
    mask = jnp.asarray(half, np.uint32) - np.uint32(1)
    return (words[0] & mask) | (words[1] & ~mask)
