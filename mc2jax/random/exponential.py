"""The density proportional to exp(-rate * x) on [lower, upper].

The rate may have any sign or be zero, and an end may be infinite where the density decays.
Arguments broadcast. An empty interval or an improper density gives NaN. Every formula works
from the end that holds the mass, so nothing overflows or cancels.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.random import counters, elementary, sensitivity
from mc2jax.random.base import Shape, broadcast_floats, uniform_for
from mc2jax.random.derivatives import with_partials
from mc2jax.random.sensitivity import PeakedLaw


def truncated_exponential(
    key: Array, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike, shape: Shape = None
) -> Array:
    """Draw from the density proportional to exp(-rate * x) on [lower, upper].

    It inverts the CDF, so it is exact and takes the same time for any parameters. For a fixed
    key a draw is smooth in the parameters, and its derivative is an unbiased one of the law.

    Args:
        key: A JAX random key.
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.
        shape: The shape of the result. By default it is the parameters' broadcast shape.

    Returns:
        Independent draws in the parameters' dtype. A draw is NaN where the interval is empty or the
        density has infinite mass.

    Raises:
        ValueError: The parameters do not broadcast to `shape`.

    Example:
        >>> x = truncated_exponential(jax.random.key(0), -1e9, 0.0, 1.0, (3,))
        >>> bool((x > 0.999).all())
        True
    """
    return from_uniform(uniform_for(key, shape, rate, lower, upper), rate, lower, upper)


def _peaked(rate: Array, lower: Array, upper: Array) -> tuple[Array, PeakedLaw]:
    """The end that holds the mass, and the law of the offset from it."""
    peak = jnp.where(rate < 0, upper, lower)
    return peak, PeakedLaw(rate, jnp.zeros_like(rate), lower - peak, upper - peak)


def _quantile_partials(
    probability: Array, rate: Array, lower: Array, upper: Array
) -> tuple[Array, ...]:
    _, law = _peaked(rate, lower, upper)
    # The quantile itself may have lost its offset from the peak to rounding.
    offset = truncated_exponential_quantile(probability, rate, law.lower, law.upper)
    by_probability, by = sensitivity.quantile_partials(law, probability, offset)
    return by_probability, by.rate, by.lower, by.upper


def _cdf_partials(x: Array, rate: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    peak, law = _peaked(rate, lower, upper)
    density, by = sensitivity.cdf_partials(law, x - peak)
    return density, by.rate, by.lower, by.upper


def _log_normalizer_partials(rate: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    peak, law = _peaked(rate, lower, upper)
    by = sensitivity.log_mass_partials(law)
    return by.rate - peak, by.lower, by.upper


def _mean_partials(rate: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    by = sensitivity.mean_partials(_peaked(rate, lower, upper)[1])
    return by.rate, by.lower, by.upper


@jax.jit
@with_partials(_quantile_partials)
def from_uniform(uniform: ArrayLike, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The quantile function, made cheaper by taking 1 - p as exact, as it is for a uniform."""
    uniform, rate, lower, upper = broadcast_floats(uniform, rate, lower, upper)
    decay, flat = _decay(rate, lower, upper)
    share = jnp.where(rate < 0, 1 - uniform, uniform)
    # Many draws gain from one vectorised loop, and a few from a short compilation.
    library = elementary if uniform.size > counters.FEW else jnp
    evenly = share * jnp.where(rate < 0, lower - upper, upper - lower)
    offset = jnp.where(flat, evenly, -library.log1p(share * library.expm1(-decay)) / rate)
    x = jnp.clip(jnp.where(rate < 0, upper, lower) + offset, lower, upper)
    return _if_proper(x, rate, lower, upper)


@jax.jit
@with_partials(_quantile_partials)
def truncated_exponential_quantile(
    probability: ArrayLike, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """The inverse CDF of the density proportional to exp(-rate * x) on [lower, upper].

    Args:
        probability: In [0, 1]; others give NaN. Tiny ones keep their relative precision.
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the density has infinite mass.

    Example:
        >>> round(float(truncated_exponential_quantile(0.5, 1.0, 0.0, jnp.inf)), 4)  # log 2
        0.6931
    """
    probability, rate, lower, upper = broadcast_floats(probability, rate, lower, upper)
    decay, flat = _decay(rate, lower, upper)
    near = jnp.where(rate < 0, 1 - probability, probability)
    far = jnp.where(rate < 0, probability, 1 - probability)
    drop = near * jnp.expm1(-decay)
    fall = -jnp.where(
        drop > -0.5, jnp.log1p(drop), jnp.logaddexp(jnp.log(far), jnp.log(near) - decay)
    )
    from_near = _at_depth(fall / jnp.abs(rate), rate, lower, upper)
    rise = jnp.log1p(far * jnp.expm1(decay))
    from_far = _at_depth(rise / jnp.abs(rate), -rate, lower, upper)
    x = jnp.where(rise < fall, from_far, from_near)
    x = jnp.where(flat, lower + probability * (upper - lower), x)
    x = jnp.where((probability >= 0) & (probability <= 1), jnp.clip(x, lower, upper), jnp.nan)
    return _if_proper(x, rate, lower, upper)


@jax.jit
@with_partials(_cdf_partials)
def truncated_exponential_cdf(
    x: ArrayLike, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """P(X <= x) for the density proportional to exp(-rate * x) on [lower, upper].

    Args:
        x: Any value, inside the interval or not.
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the density has infinite mass.

    Example:
        >>> float(truncated_exponential_cdf(1.0, 0.0, 0.0, 4.0))
        0.25
    """
    x, rate, lower, upper = broadcast_floats(x, rate, lower, upper)
    decay, flat = _decay(rate, lower, upper)
    share = jnp.expm1(-jnp.abs(rate) * (x - lower)) / jnp.expm1(-decay)
    share = share * jnp.exp(jnp.where(rate < 0, rate * (upper - x), 0))
    share = jnp.where(flat, (x - lower) / (upper - lower), share)
    return _if_proper(jnp.where(x >= upper, 1, jnp.where(x <= lower, 0, share)), rate, lower, upper)


@jax.jit
@with_partials(_log_normalizer_partials)
def truncated_exponential_log_normalizer(
    rate: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """The logarithm of the integral of exp(-rate * x) over [lower, upper].

    Args:
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the density has infinite mass.

    Example:
        >>> round(float(truncated_exponential_log_normalizer(1.0, 1000.0, jnp.inf)))
        -1000
    """
    rate, lower, upper = broadcast_floats(rate, lower, upper)
    decay, flat = _decay(rate, lower, upper)
    length = jnp.where(flat, upper - lower, -jnp.expm1(-decay) / jnp.abs(rate))
    peak = -rate * jnp.where(rate < 0, upper, lower)
    return _if_proper(peak + jnp.log(length), rate, lower, upper)


@jax.jit
@with_partials(_mean_partials)
def truncated_exponential_mean(rate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The mean of the density proportional to exp(-rate * x) on [lower, upper].

    Args:
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the density has infinite mass.

    Example:
        >>> float(truncated_exponential_mean(2.0, 1.0, jnp.inf))
        1.5
    """
    rate, lower, upper = broadcast_floats(rate, lower, upper)
    decay, _ = _decay(rate, lower, upper)
    # 1/s - 1/expm1(s) cancels for small s, where its Bernoulli series takes over.
    series = jnp.asarray([1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12], rate.dtype)
    gentle = (upper - lower) * (0.5 - decay * jnp.polyval(series, decay**2))
    steep = (1 - jnp.where(jnp.isinf(decay), 0, decay / jnp.expm1(decay))) / jnp.abs(rate)
    mean = _at_depth(jnp.where(decay < 0.25, gentle, steep), rate, lower, upper)
    return _if_proper(mean, rate, lower, upper)


def _decay(rate: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """How far the log density falls across the interval, and whether that rounds to nothing."""
    decay = jnp.abs(rate) * (upper - lower)
    return decay, decay < jnp.finfo(rate.dtype).eps


def _at_depth(depth: Array, rate: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(rate < 0, upper - depth, lower + depth)


def _if_proper(value: Array, rate: Array, lower: Array, upper: Array) -> Array:
    decays = ((rate > 0) | jnp.isfinite(upper)) & ((rate < 0) | jnp.isfinite(lower))
    return jnp.where(decays & (lower <= upper), value, jnp.nan)
