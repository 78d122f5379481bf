"""Threefry-2x32 with 20 rounds, JAX's own generator, written out over a counter.

On a CPU JAX rolls the rounds into a loop, which passes over memory five times. Written out, they
fuse with their neighbours into one vectorised loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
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

    def pair(self, place: Array) -> Array:
        """Two words for each chain, shape (lanes,), which `word_of` takes apart.

        XLA computes each array by a loop of its own, so two arrays would take two runs of the
        generator. The words travel as the bits of one complex number instead.
        """
        words = threefry(self.key, (self.chains, jnp.broadcast_to(place, self.chains.shape)))
        return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words))


def word_of(pair: Array, half: ArrayLike) -> Array:
    """Word 0 or word 1 of each pair."""
    first, second = (lax.bitcast_convert_type(part, np.uint32) for part in (pair.real, pair.imag))
    # A mask, unlike a choice by a scalar, leaves no branch in a vectorised loop.
    mask = jnp.asarray(half, np.uint32) - np.uint32(1)
    return (first & mask) | (second & ~mask)
