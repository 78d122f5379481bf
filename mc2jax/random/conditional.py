"""The step of a Gibbs update under a quadratic energy: exp(-rate·t - precision·t²/2) on a chord.

It is a truncated normal where the energy is curved, and a truncated exponential where it is not.
Its derivatives are by the rate and the precision, as those by a normal's mean and scale are
infinite in the flat limit.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.random import exponential, normal, sensitivity
from mc2jax.random.base import overrelax
from mc2jax.random.derivatives import with_partials
from mc2jax.random.sensitivity import Partials, PeakedLaw


def draw_conditional(
    uniform: Array,
    rate: Array,
    precision: Array,
    low: Array,
    high: Array,
    overrelaxation: ArrayLike | None = None,
) -> Array:
    """A step from t = 0, within [low, high]. A negative precision counts as none."""
    if overrelaxation is not None:
        uniform = overrelax(_cdf_at_zero(rate, precision, low, high), uniform, overrelaxation)
    return _quantile(uniform, rate, precision, low, high)


def _is_curved(rate: Array, precision: Array) -> Array:
    info = jnp.finfo(rate.dtype)
    return precision > jnp.maximum(rate**2 * float(info.eps) ** 2, float(info.tiny) ** 0.5)


def _peaked(rate: Array, precision: Array, low: Array, high: Array) -> tuple[Array, PeakedLaw]:
    curved = _is_curved(rate, precision)
    precision = jnp.where(curved, precision, 0)
    peak = jnp.clip(jnp.where(curved, -rate / precision, jnp.where(rate < 0, high, low)), low, high)
    slope = jnp.where((low < peak) & (peak < high), 0, rate + precision * peak)
    return peak, PeakedLaw(slope, precision, low - peak, high - peak)


def _by_arguments(partials: Partials, peak: Array, precision: Array) -> Partials:
    by_precision = partials.precision + peak * partials.rate
    return partials._replace(precision=jnp.where(precision < 0, 0, by_precision))


def _cdf_partials(rate: Array, precision: Array, low: Array, high: Array) -> Partials:
    peak, law = _peaked(rate, precision, low, high)
    return _by_arguments(sensitivity.cdf_partials(law, -peak)[1], peak, precision)


def _quantile_partials(
    uniform: Array, rate: Array, precision: Array, low: Array, high: Array
) -> tuple[Array, ...]:
    peak, law = _peaked(rate, precision, low, high)
    by_uniform, partials = sensitivity.quantile_partials(law, uniform, _quantile(uniform, *law))
    return by_uniform, *_by_arguments(partials, peak, precision)


@with_partials(_cdf_partials)
def _cdf_at_zero(rate: Array, precision: Array, low: Array, high: Array) -> Array:
    zero = jnp.zeros_like(rate)
    curved = normal.truncated_normal_cdf(zero, -rate / precision, lax.rsqrt(precision), low, high)
    flat = exponential.truncated_exponential_cdf(zero, rate, low, high)
    return jnp.where(_is_curved(rate, precision), curved, flat)


@with_partials(_quantile_partials)
def _quantile(uniform: Array, rate: Array, precision: Array, low: Array, high: Array) -> Array:
    mean, scale = -rate / precision, lax.rsqrt(precision)
    curved = normal.truncated_normal_quantile(uniform, mean, scale, low, high)
    flat = exponential.from_uniform(uniform, rate, low, high)
    return jnp.where(_is_curved(rate, precision), curved, flat)
