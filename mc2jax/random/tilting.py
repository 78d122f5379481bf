"""The order and the tilt of sequential truncated normal draws.

Write y = Lz for a lower triangular L with a unit diagonal and standard normal z. Given the earlier
z, the limits on yₖ are an interval for zₖ. If zₖ is drawn there from N(μₖ, 1), the draw's weight is
the product of exp(μₖ²/2 - μₖzₖ) and the intervals' probabilities. Every order of the variables and
every tilt μ gives weights with the same mean, so nothing here needs to be exact.

The functions take NumPy or JAX arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.checks.numpy_or_jax import Values, special_functions, while_loop, with_entry
from mc2jax.random.base import exact_products

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_STEP_LENGTHS = (1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-5)
# Newton's method ends when the log of the largest weight changes by less than this.
_LEAST_GAIN, _MOST_STEPS = 1e-4, 60


class IntervalMoments(NamedTuple):
    """An interval's log probability under a normal law, and the mean and variance within it."""

    log_mass: Values
    mean: Values
    variance: Values


def truncated_moments(centre: Values, lower: Values, upper: Values) -> IntervalMoments:
    """The moments of N(centre, 1) on [lower, upper], by quadrature, as closed forms cancel."""
    xp = lower.__array_namespace__()
    nodes, weights = (xp.asarray(part, dtype=lower.dtype) for part in (_NODES, _WEIGHTS))
    mode = xp.minimum(xp.maximum(centre, lower), upper)
    slope = mode - centre
    # Beyond this distance from the mode, the density has fallen by e⁻³⁰.
    reach = 60 / (xp.abs(slope) + xp.hypot(slope, math.sqrt(60)))
    left, right = xp.maximum(lower - mode, -reach), xp.minimum(upper - mode, reach)
    middle, radius = (left + right) / 2, (right - left) / 2
    offsets = middle[..., None] + radius[..., None] * nodes[(None,) * radius.ndim]
    density = xp.exp(-offsets * (slope[..., None] + offsets / 2))
    mass, first, second = (density @ (weights * nodes**power) for power in range(3))
    log_mass = xp.log(mass * radius) - slope**2 / 2 - math.log(2 * math.pi) / 2
    variance = radius**2 * (second / mass - (first / mass) ** 2)
    return IntervalMoments(log_mass, mode + middle + radius * first / mass, variance)


class _Choosing(NamedTuple):
    """The law of all the variables, given those chosen so far at their typical values."""

    chosen: Values
    order: Values
    typical: Values
    is_left: Values
    factor: Values
    mean: Values
    variance: Values


@exact_products
def tightest_first(covariance: Values, lower: Values, upper: Values) -> tuple[Values, Values]:
    """Order centred variables so that each has the least likely interval, given the earlier.

    Returns that order, and a typical z for each draw.
    """
    xp, size = lower.__array_namespace__(), len(lower)
    own = xp.diagonal(covariance)
    least = 16 * float(xp.finfo(lower.dtype).eps) * own

    def choose(now: _Choosing) -> _Choosing:
        scale = xp.sqrt(xp.maximum(now.variance, least))
        low, high = (lower - now.mean) / scale, (upper - now.mean) / scale
        pick = xp.argmin(xp.where(now.is_left, _looseness(low, high), xp.inf))
        typical = truncated_moments(xp.zeros_like(low[pick]), low[pick], high[pick]).mean
        column = (covariance[pick] - now.factor[:, pick] @ now.factor) / scale[pick]
        return _Choosing(
            chosen=now.chosen + 1,
            order=with_entry(now.order, now.chosen, pick),
            typical=with_entry(now.typical, now.chosen, typical),
            is_left=with_entry(now.is_left, pick, False),
            factor=with_entry(now.factor, now.chosen, column),
            mean=now.mean + column * typical,
            variance=now.variance - column**2,
        )

    order, typical, everything = xp.arange(size), xp.zeros_like(lower), xp.ones(size, dtype=bool)
    start = _Choosing(0, order, typical, everything, xp.zeros_like(covariance), 0 * own, own)
    end = while_loop(xp, lambda now: now.chosen < size, choose, start)
    return end.order, end.typical


def _looseness(lower: Values, upper: Values) -> Values:
    """A value that ranks intervals by their standard normal probability."""
    xp = lower.__array_namespace__()
    erfc = special_functions(xp).erfc
    start, end = xp.maximum(lower, -upper), xp.maximum(upper, -lower)
    twice = erfc(start * math.sqrt(0.5)) - erfc(end * math.sqrt(0.5))
    # Where that underflows or cancels, the farthest interval is the tightest.
    return xp.where(twice > 0, twice, xp.where(start > 0, -start, 0))


class _Climb(NamedTuple):
    """Newton's method on the `centres`, the means of the yₖ before truncation."""

    centres: Values
    height: Values
    gain: Values
    steps: Values


@exact_products
def minimax_tilt(factor: Values, lower: Values, upper: Values, typical: Values) -> Values:
    """The tilt μ that makes the largest weight least, for L = `factor`, from a `typical` z.

    The log weight is convex in μ and concave in z. At its saddle point, y is the mean of its
    truncated laws, and y = LL'g for the pulls g, which are those means less their centres. The
    least log weight over μ is concave in y, and serves as the height for a line search.
    """
    xp = lower.__array_namespace__()
    covariance, inverse = factor @ factor.T, xp.linalg.inv(factor)
    lengths = xp.asarray(_STEP_LENGTHS, dtype=lower.dtype)

    def heights(centres: Values) -> Values:
        moments = truncated_moments(centres, lower[None], upper[None])
        pulls, z = moments.mean - centres, moments.mean @ inverse.T
        total = xp.sum(moments.log_mass + (pulls**2 - z**2) / 2, axis=1)
        return xp.where(xp.isfinite(total), total, -xp.inf)

    def climb(now: _Climb) -> _Climb:
        _, mean, variance = truncated_moments(now.centres, lower, upper)
        jacobian = xp.diag(variance) + covariance * xp.maximum(1 - variance, 0)[None]
        step = xp.linalg.solve(jacobian, covariance @ (mean - now.centres) - mean)
        trials = now.centres[None] + xp.outer(lengths, step)
        reached = heights(trials)
        best = xp.argmax(reached)
        gain = reached[best] - now.height
        centres = xp.where(gain > 0, trials[best], now.centres)
        return _Climb(centres, xp.maximum(reached[best], now.height), gain, now.steps + 1)

    def is_climbing(now: _Climb) -> Values:
        return (now.gain > _LEAST_GAIN) & (now.steps < _MOST_STEPS)

    centres = factor @ typical - typical
    height = heights(centres[None])[0]
    start = _Climb(centres, height, xp.ones_like(height), 0)
    centres = while_loop(xp, is_climbing, climb, start).centres
    mean = truncated_moments(centres, lower, upper).mean
    tilt = inverse @ mean - (mean - centres)
    # Nothing follows the last draw, so its own law is best.
    return with_entry(xp.where(xp.all(xp.isfinite(tilt)), tilt, 0), -1, 0)
