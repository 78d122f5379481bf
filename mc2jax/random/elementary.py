"""Logarithms and exponentials that a CPU vectorises in float64.

XLA calls the C library for each element of a float64 logarithm, which also keeps the rest of the
fused loop from being vectorised. And it writes out any quotient or exponential that is used twice.
These need neither, so they fuse, and are within a few units in the last place.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)


def log(x: Array) -> Array:
    """The logarithm of positive, finite numbers."""
    if x.dtype != np.float64:
        return lax.log(x)
    exponent, mantissa = _split(x)
    return _log_of_parts(exponent, mantissa - 1)


def log1p(x: Array) -> Array:
    """log(1 + x) for finite x >= -1."""
    if x.dtype != np.float64:
        return lax.log1p(x)
    exponent, mantissa = _split(1 + x)
    return jnp.where(x > -1, _log_of_parts(exponent, jnp.where(exponent, mantissa - 1, x)), -np.inf)


def expm1(x: Array) -> Array:
    """exp(x) - 1 for x <= 0."""
    if x.dtype != np.float64:
        return lax.expm1(x)
    x = jnp.maximum(x, -40)  # the result is -1 from there on
    exponent = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - exponent * math.log(2)
    biased = (exponent.astype(np.int32) + np.int32(1023)).astype(np.int64)
    power = lax.bitcast_convert_type(biased << np.int64(52), np.float64)
    series = rest * _polynomial([1 / math.factorial(order) for order in range(1, 14)], rest)
    return power * series + (power - 1)


def _split(x: Array) -> tuple[Array, Array]:
    """x = mantissa · 2^exponent, with the mantissa between √½ and √2."""
    bits = lax.bitcast_convert_type(x, np.int64)
    above = bits - _ROOT_HALF_BITS
    exponent = lax.shift_right_logical(above, np.int64(32)).astype(np.int32) >> np.int32(20)
    mantissa = lax.bitcast_convert_type(bits - (above & np.int64(-(2**52))), np.float64)
    return exponent.astype(np.float64), mantissa


def _log_of_parts(exponent: Array, excess: Array) -> Array:
    """By log(1 + e) = 2 artanh(e / (2 + e))."""
    # With h = -e/2, the ratio is -h / (1 - h) = -h (1 + h)(1 + h²)(1 + h⁴)..., and |h| < 0.21.
    ratio, power = 0.5 * excess, -0.5 * excess
    for _ in range(5):
        ratio, power = ratio + ratio * power, power * power
    series = _polynomial([2 / power for power in range(1, 20, 2)], ratio * ratio)
    return exponent * math.log(2) + ratio * series


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """With the constant term first."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), np.float64(coefficient))
    return total
