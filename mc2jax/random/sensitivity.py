"""Partial derivatives of the density p(t) ∝ exp(-rate·t - precision·t²/2) on an interval.

Truncated exponentials and normals are both of this form. If the energy has the derivative w(t) by
some parameter, the CDF F at t has the derivative F(1 - F)(E[w | above t] - E[w | below t]), and a
quantile moves so as to keep F fixed. The closed forms of those means cancel in the tails, on narrow
intervals and at small rates. Quadrature outwards from the peak keeps its precision everywhere.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Quadrature reaches out to where the log density has fallen by this much, with this many nodes.
_FALL_AND_NODES = {"float32": (25, 20), "float64": (45, 32)}


class PeakedLaw(NamedTuple):
    """The law, in coordinates that put its highest point in the interval at t = 0."""

    rate: Array
    precision: Array
    lower: Array
    upper: Array

    def rise(self, start: Array, end: Array) -> Array:
        """The energy at `end` less that at `start`; infinite at an infinite end."""
        rise = (end - start) * (self.rate + self.precision * (start + end) / 2)
        return jnp.where(jnp.isinf(end), jnp.inf, rise)

    def height(self, t: Array) -> Array:
        """The density at t over that at the peak."""
        return jnp.exp(-self.rise(jnp.zeros_like(t), t))


class Partials(NamedTuple):
    """The derivatives of one quantity by each field of a `PeakedLaw`."""

    rate: Array
    precision: Array
    lower: Array
    upper: Array


class Moments(NamedTuple):
    """The integral of `PeakedLaw.height` over an interval, and the means of t, t² and t³ there."""

    mass: Array
    first: Array
    second: Array
    third: Array


def quantile_partials(law: PeakedLaw, probability: Array, t: Array) -> tuple[Array, Partials]:
    """The derivatives of the quantile t, by its probability and by the law."""
    t = jnp.where(probability == 0, law.lower, jnp.where(probability == 1, law.upper, t))
    below, above = moments(law, law.lower, t), moments(law, t, law.upper)
    # One over the density may overflow where its product with a tiny probability does not.
    log_stretch = jnp.log(below.mass + above.mass) + law.rise(jnp.zeros_like(t), t)
    log_below, log_above = jnp.log(probability), jnp.log1p(-probability)
    weight = jnp.exp(log_below + log_above + log_stretch)
    return jnp.exp(log_stretch), Partials(
        rate=weight * (below.first - above.first),
        precision=weight * (below.second - above.second) / 2,
        lower=jnp.exp(log_above - law.rise(t, law.lower)),
        upper=jnp.exp(log_below - law.rise(t, law.upper)),
    )


def cdf_partials(law: PeakedLaw, t: Array) -> tuple[Array, Partials]:
    """The derivatives of the CDF, by t and by the law. At an end they are those from inside."""
    inside = (law.lower <= t) & (t <= law.upper) & (law.lower < law.upper) & jnp.isfinite(t)
    below, above = moments(law, law.lower, t), moments(law, t, law.upper)
    mass = below.mass + above.mass
    share_below, share_above = below.mass / mass, above.mass / mass
    weight = share_below * share_above
    partials = Partials(
        rate=jnp.where(weight > 0, weight * (above.first - below.first), 0),
        precision=jnp.where(weight > 0, weight * (above.second - below.second) / 2, 0),
        lower=-share_above * law.height(law.lower) / mass,
        upper=-share_below * law.height(law.upper) / mass,
    )
    density = jnp.where(inside, law.height(t) / mass, 0)
    return density, Partials(*(jnp.where(inside, partial, 0) for partial in partials))


def mean_partials(law: PeakedLaw) -> Partials:
    """The derivatives of the mean of t."""
    mass, first, second, third = moments(law, law.lower, law.upper)

    def by_end(end: Array) -> Array:
        pull = jnp.where(jnp.isinf(end), 0, law.height(end) * jnp.abs(end - first) / mass)
        return jnp.where(mass > 0, pull, 0.5)

    return Partials(
        first**2 - second, (first * second - third) / 2, by_end(law.lower), by_end(law.upper)
    )


def log_mass_partials(law: PeakedLaw) -> Partials:
    """The derivatives of the log of the integral of exp(-rate·t - precision·t²/2)."""
    mass, first, second, _ = moments(law, law.lower, law.upper)
    return Partials(
        -first, -second / 2, -law.height(law.lower) / mass, law.height(law.upper) / mass
    )


def moments(law: PeakedLaw, start: Array, end: Array) -> Moments:
    """By Gauss-Legendre quadrature on each side of the highest point of [start, end]."""
    fall, count = _FALL_AND_NODES.get(start.dtype.name, _FALL_AND_NODES["float32"])
    nodes, weights = np.polynomial.legendre.leggauss(count)
    top = jnp.clip(0, start, end)
    slope = jnp.abs(law.rate + law.precision * top)
    reach = 2 * fall / (slope + jnp.hypot(slope, math.sqrt(2 * fall) * jnp.sqrt(law.precision)))
    left, right = jnp.minimum(top - start, reach), jnp.minimum(end - top, reach)
    # In units of the length covered, no power of an offset underflows before it is averaged.
    length = left + right
    unit = jnp.where(length > 0, length, 1)

    def per_node(values: np.ndarray) -> Array:
        return jnp.asarray(values, start.dtype).reshape((1,) * start.ndim + (-1,))

    side = jnp.where(
        per_node(np.repeat([1, 0], count)) > 0, -(left / unit)[..., None], (right / unit)[..., None]
    )
    offset = side * per_node(np.tile(nodes + 1, 2) / 2)
    distance = jnp.abs(offset) * unit[..., None]
    energy = distance * (slope[..., None] + law.precision[..., None] * distance / 2)
    share = jnp.exp(-energy) * jnp.abs(side) * per_node(np.tile(weights, 2) / 2)
    # One reduction with four results fuses, so the values at the nodes are never stored.
    total, *sums = lax.reduce(
        tuple(share * offset**power for power in range(4)),
        (jnp.zeros((), start.dtype),) * 4,
        lambda these, those: tuple(map(lax.add, these, those)),
        (start.ndim,),
    )
    first, second, third = (
        jnp.where(length > 0, value / total * unit**power, 0) for power, value in enumerate(sums, 1)
    )
    return Moments(
        mass=law.height(top) * total * length,
        first=top + first,
        second=top * (top + 2 * first) + second,
        third=top * (top * (top + 3 * first) + 3 * second) + third,
    )
