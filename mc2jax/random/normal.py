"""The normal law N(mean, scale²) restricted to [lower, upper].

Arguments broadcast, and either end may be infinite. An empty interval or a scale that is not
positive gives NaN.

The interval is mirrored so that its midpoint is at or above the mean. In standard units it then
starts at a and has width w, and the offset t from its start has density exp(-at - t²/2). Three
formulas share the work: erfc and its inverse in the body, the series of Mills' ratio in the far
tail, and a Taylor polynomial on narrow intervals. The last two give t itself, so a draw keeps
its precision however far away the mean is.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from mc2jax.random import sensitivity
from mc2jax.random.base import EXACT, Shape, broadcast_floats, common_floats, uniform_for
from mc2jax.random.derivatives import with_partials
from mc2jax.random.sensitivity import Partials, PeakedLaw

# The far tail is half the work. From this many draws on, it is skipped if no interval is there.
_MANY = 100_000


def truncated_normal(
    key: Array,
    mean: ArrayLike,
    scale: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Shape = None,
) -> Array:
    """Draw from N(mean, scale²) restricted to [lower, upper].

    It inverts the CDF, so it is exact however far the interval is from the mean. For a fixed key a
    draw is smooth in the parameters, and its derivative is an unbiased one of the law.

    Args:
        key: A JAX random key.
        mean: The mean before truncation.
        scale: The standard deviation before truncation.
        lower: The interval's start, which may be -inf.
        upper: Its end, which may be inf.
        shape: The shape of the result. By default it is the parameters' broadcast shape.

    Returns:
        Independent draws in the parameters' dtype. A draw is NaN where the interval is empty or the
        scale is not positive.

    Raises:
        ValueError: The parameters do not broadcast to `shape`.

    Example:
        >>> x = truncated_normal(jax.random.key(0), 0.0, 1.0, 1000.0, jnp.inf, (3,))
        >>> bool(((x >= 1000) & (x < 1000.02)).all())
        True
    """
    uniform = uniform_for(key, shape, mean, scale, lower, upper)
    return truncated_normal_quantile(uniform, mean, scale, lower, upper)


def _peaked(mean: Array, scale: Array, lower: Array, upper: Array) -> tuple[Array, PeakedLaw]:
    """The mode, and the law of the offset from it in units of `scale`."""
    mode = jnp.clip(mean, lower, upper)
    ends = (lower - mode) / scale, (upper - mode) / scale
    return mode, PeakedLaw((mode - mean) / scale, jnp.ones_like(mean), *ends)


def _by_parameters(by: Partials, law: PeakedLaw) -> tuple[Array, ...]:
    """Derivatives by the mean, the scale and the ends, all in units of the scale."""
    return -by.rate, -2 * (law.rate * by.rate + by.precision), by.lower, by.upper


def _quantile_partials(
    probability: Array, mean: Array, scale: Array, lower: Array, upper: Array
) -> tuple[Array, ...]:
    _, law = _peaked(mean, scale, lower, upper)
    # The quantile itself may have lost its offset from the mode to rounding.
    offset = truncated_normal_quantile(probability, -law.rate, 1.0, law.lower, law.upper)
    by_probability, by = sensitivity.quantile_partials(law, probability, offset)
    return scale * by_probability, *_by_parameters(by, law)


def _cdf_partials(x: Array, mean: Array, scale: Array, lower: Array, upper: Array) -> list[Array]:
    mode, law = _peaked(mean, scale, lower, upper)
    density, by = sensitivity.cdf_partials(law, (x - mode) / scale)
    return [slope / scale for slope in (density, *_by_parameters(by, law))]


def _log_normalizer_partials(mean: Array, scale: Array, lower: Array, upper: Array) -> list[Array]:
    _, law = _peaked(mean, scale, lower, upper)
    by = sensitivity.log_mass_partials(law)
    by_mean, by_scale, *_ = _by_parameters(by, law)
    by_mean, by_scale = by_mean + law.rate, by_scale + law.rate**2 - 1
    # Where nearly all the mass is inside, the moments cancel and the densities at the ends do not.
    wide = (law.lower < -1) & (law.upper > 1)
    outwards = jnp.nan_to_num(law.lower) * by.lower + jnp.nan_to_num(law.upper) * by.upper
    by_mean = jnp.where(wide, -by.lower - by.upper, by_mean)
    by_scale = jnp.where(wide, -outwards, by_scale)
    return [slope / scale for slope in (by_mean, by_scale, by.lower, by.upper)]


def _mean_partials(mean: Array, scale: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    _, law = _peaked(mean, scale, lower, upper)
    return _by_parameters(sensitivity.mean_partials(law), law)


@jax.jit
@with_partials(_quantile_partials)
def truncated_normal_quantile(
    probability: ArrayLike, mean: ArrayLike, scale: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """The inverse CDF of N(mean, scale²) restricted to [lower, upper].

    Args:
        probability: In [0, 1]; others give NaN.
        mean: The mean before truncation.
        scale: The standard deviation before truncation.
        lower: The interval's start, which may be -inf.
        upper: Its end, which may be inf.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the scale is not positive.

    Example:
        >>> round(float(truncated_normal_quantile(0.5, 0.0, 1.0, 0.0, jnp.inf)), 4)
        0.6745
    """
    given = common_floats(probability, mean, scale, lower, upper)

    def quantile(*given: Array, with_tail: bool) -> Array:
        probability, mean, scale, lower, upper = broadcast_floats(*given)
        span = _standardize(mean, scale, lower, upper)
        near = jnp.where(span.mirrored, 1 - probability, probability)
        far = jnp.where(span.mirrored, probability, 1 - probability)
        offset = _narrow_quantile(near, span)
        if with_tail:
            offset = jnp.where(span.tail, _tail_quantile(near, far, span), offset)
        x = jnp.where(
            span.narrow | span.tail,
            span.anchor + span.unit * offset,
            mean + span.unit * _body_quantile(near, far, span),
        )
        valid = span.valid & (probability >= 0) & (probability <= 1)
        return jnp.where(valid, jnp.clip(x, lower, upper), jnp.nan)

    if jnp.broadcast_arrays(*given)[0].size < _MANY:
        return quantile(*given, with_tail=True)
    has_tail = _standardize(*broadcast_floats(*given[1:])).tail.any()
    branches = (partial(quantile, with_tail=flag) for flag in (True, False))
    return lax.cond(has_tail, *branches, *given)


@jax.jit
@with_partials(_cdf_partials)
def truncated_normal_cdf(
    x: ArrayLike, mean: ArrayLike, scale: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """P(X <= x) for N(mean, scale²) restricted to [lower, upper].

    Args:
        x: Any value, inside the interval or not.
        mean: The mean before truncation.
        scale: The standard deviation before truncation.
        lower: The interval's start, which may be -inf.
        upper: Its end, which may be inf.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the scale is not positive.

    Example:
        >>> round(float(truncated_normal_cdf(1.0, 0.0, 1.0, 0.0, jnp.inf)), 4)
        0.6827
    """
    x, mean, scale, lower, upper = broadcast_floats(x, mean, scale, lower, upper)
    span = _standardize(mean, scale, lower, upper)
    offset, z = (x - span.anchor) / span.unit, (x - mean) / span.unit

    ends = [(point, _beyond(point)) for point in (span.start, z, span.end)]
    body = jnp.where(span.mirrored, _between(*ends[1], *ends[2]), _between(*ends[0], *ends[1]))
    body = body / _between(*ends[0], *ends[2])

    here, whole = (_hazard(_energy(t, span.start), span.start) for t in (offset, span.width))
    tail = jnp.where(span.mirrored, jnp.exp(-here) * jnp.expm1(here - whole), jnp.expm1(-here))
    tail = tail / jnp.expm1(-whole)

    narrow = _narrow_mass(offset, span.start) / _narrow_mass(span.width, span.start)
    narrow = jnp.where(span.mirrored, 1 - narrow, narrow)

    share = jnp.clip(jnp.where(span.narrow, narrow, jnp.where(span.tail, tail, body)), 0, 1)
    return jnp.where(span.valid, jnp.where(x >= upper, 1, jnp.where(x <= lower, 0, share)), jnp.nan)


@jax.jit
@with_partials(_log_normalizer_partials)
def truncated_normal_log_normalizer(
    mean: ArrayLike, scale: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """The log probability that a draw of N(mean, scale²) falls in [lower, upper].

    Args:
        mean: The mean before truncation.
        scale: The standard deviation before truncation.
        lower: The interval's start, which may be -inf.
        upper: Its end, which may be inf.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the scale is not positive.

    Example:
        >>> round(float(truncated_normal_log_normalizer(0.0, 1.0, 40.0, jnp.inf)), 1)
        -804.6
    """
    span = _standardize(*broadcast_floats(mean, scale, lower, upper))
    mass, _ = _moments_about_mode(span)
    peak = -0.5 * jnp.maximum(span.start, 0) ** 2 - 0.5 * math.log(2 * math.pi)
    return jnp.where(span.valid, peak + jnp.log(mass), jnp.nan)


@jax.jit
@with_partials(_mean_partials)
def truncated_normal_mean(
    mean: ArrayLike, scale: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """The mean of N(mean, scale²) restricted to [lower, upper].

    Args:
        mean: The mean before truncation.
        scale: The standard deviation before truncation.
        lower: The interval's start, which may be -inf.
        upper: Its end, which may be inf.

    Returns:
        An array of the arguments' broadcast shape and dtype. It is NaN where the interval
        is empty or the scale is not positive.

    Example:
        >>> round(float(truncated_normal_mean(0.0, 1.0, 0.0, jnp.inf)), 4)  # √(2/π)
        0.7979
    """
    mean, scale, lower, upper = broadcast_floats(mean, scale, lower, upper)
    span = _standardize(mean, scale, lower, upper)
    _, offset = _moments_about_mode(span)
    return jnp.where(span.valid, jnp.clip(mean, lower, upper) + span.unit * offset, jnp.nan)


class _Span(NamedTuple):
    """The interval in mirrored standard units: x = anchor + unit * t for t in [0, width]."""

    start: Array
    end: Array
    width: Array
    anchor: Array
    unit: Array
    mirrored: Array
    narrow: Array
    tail: Array
    valid: Array


def _standardize(mean: Array, scale: Array, lower: Array, upper: Array) -> _Span:
    mirrored = upper - mean < mean - lower
    anchor, unit = jnp.where(mirrored, upper, lower), jnp.where(mirrored, -scale, scale)
    start, width = (anchor - mean) / unit, (upper - lower) / scale
    end = (jnp.where(mirrored, lower, upper) - mean) / unit
    # The tail begins before erfc underflows; each series is exact to rounding where it is used.
    tail_from, narrow_below = (30, 0.01) if mean.dtype == jnp.float64 else (8, 0.1)
    tail = start > tail_from
    narrow = ~tail & (width * jnp.maximum(1, start) < narrow_below)
    valid = (lower <= upper) & (scale > 0)
    return _Span(start, end, width, anchor, unit, mirrored, narrow, tail, valid)


def _beyond(z: Array) -> Array:
    """The standard normal's mass further from zero than z, on z's side."""
    return 0.5 * lax.erfc(jnp.abs(z) * math.sqrt(0.5))


def _between(low: Array, beyond_low: Array, high: Array, beyond_high: Array) -> Array:
    one_side = jnp.abs(beyond_low - beyond_high)
    return jnp.where((low < 0) & (high > 0), 1 - beyond_low - beyond_high, one_side)


def _body_quantile(near: Array, far: Array, span: _Span) -> Array:
    at_start, at_end = _beyond(span.start), _beyond(span.end)
    above = far * jnp.where(span.start < 0, 1 - at_start, at_start) + near * at_end
    below = far * jnp.where(span.start < 0, at_start, 1 - at_start) + near * (1 - at_end)
    z = ndtri(jnp.minimum(above, below))
    return jnp.where(above < below, -z, z)


def _energy(offset: Array, start: Array) -> Array:
    return offset * (start + 0.5 * offset)


def _hazard(energy: Array, start: Array) -> Array:
    """-log P(Z > a + t | Z > a) for large a, as a function of the energy at + t²/2.

    The log of Mills' ratio at x is -log x - 1/x² + 5/(2x⁴) - 37/(3x⁶) + 353/(4x⁸) - ...
    Its change from u = 1/a² to v = 1/(a + t)² is factored so that small t does not cancel.
    """
    u = 1 / start**2
    growth = 2 * energy * u
    v = u / (1 + growth)
    slope = -1 + 2.5 * (u + v) - 37 / 3 * (u * u + u * v + v * v)
    slope += 353 / 4 * (u + v) * (u * u + v * v)
    return jnp.where(jnp.isinf(energy), energy, energy + jnp.log1p(growth) / 2 + growth * v * slope)


def _tail_quantile(near: Array, far: Array, span: _Span) -> Array:
    whole = _hazard(_energy(span.width, span.start), span.start)
    drop = near * jnp.expm1(-whole)
    target = -jnp.where(drop > -0.5, jnp.log1p(drop), jnp.log(far + near * jnp.exp(-whole)))
    # The hazard is so nearly linear in the energy that one Newton step reaches rounding.
    u = 1 / span.start**2
    energy = target / (1 + u)
    v = u / (1 + 2 * energy * u)
    energy -= (_hazard(energy, span.start) - target) / (1 + v * (1 - v * (2 - 10 * v)))
    offset = 2 * energy / (span.start * (1 + jnp.sqrt(1 + 2 * energy * u)))
    return jnp.where(jnp.isinf(target), target, offset)


def _narrow_density(offset: Array, start: Array) -> Array:
    e = _energy(offset, start)
    return 1 - e * (1 - e / 2 * (1 - e / 3))


def _narrow_mass(offset: Array, start: Array) -> Array:
    """The integral of exp(-at - t²/2) from 0, by its series in Hermite polynomials of a."""
    previous, term, total = jnp.zeros_like(offset), offset, offset
    for n in range(1, 6):
        previous, term = term, -offset * (start * term + offset * previous) / n
        total += term / (n + 1)
    return total


def _narrow_quantile(near: Array, span: _Span) -> Array:
    target, offset = near * _narrow_mass(span.width, span.start), near * span.width
    for _ in range(2):
        offset -= (_narrow_mass(offset, span.start) - target) / _narrow_density(offset, span.start)
    return offset


def _moments_about_mode(span: _Span) -> tuple[Array, Array]:
    """The mass under the density scaled to 1 at its mode, and the mean offset from the mode.

    The closed forms cancel in the tails and on narrow intervals. Gauss-Legendre quadrature on
    each side of the mode, out to where the density is e⁻⁴⁰, is exact to rounding everywhere.
    """
    nodes, weights = np.polynomial.legendre.leggauss(32)
    slope = jnp.maximum(span.start, 0)
    reach = 80 / (slope + jnp.hypot(slope, math.sqrt(80)))
    right = jnp.minimum(jnp.where(span.start < 0, span.end, span.width), reach)
    left = jnp.minimum(jnp.maximum(-span.start, 0), reach)

    def side(length: Array) -> tuple[Array, Array]:
        fraction = jnp.asarray((nodes + 1) / 2, length.dtype)
        density = jnp.exp(
            -_energy(jnp.tensordot(length, fraction, 0, precision=EXACT), slope[..., None])
        )
        weight = jnp.asarray(weights / 2, length.dtype)
        mass = jnp.dot(density, weight, precision=EXACT)
        return length * mass, length * jnp.dot(density, weight * fraction, precision=EXACT)

    (right_mass, right_moment), (left_mass, left_moment) = side(right), side(left)
    mass = right_mass + left_mass
    offset = right / mass * right_moment - left / mass * left_moment
    return mass, jnp.where(mass > 0, offset, 0)
