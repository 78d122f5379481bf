"""Water-filling, and exact draws from a discrete law, in linear time and with no sort."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.random.base import Shape, as_shape, chex, common_floats
from mc2jax.random.derivatives import not_differentiable

_CHOOSES = "its random choice jumps as the weights change"


class _Filling(NamedTuple):
    """Which particles are above the water line, and whether the last pass added any."""

    above: Array
    grew: Array


class _Range(NamedTuple):
    """The first and last index that a binary search has not ruled out."""

    low: Array
    high: Array


@not_differentiable("water_fill", _CHOOSES)
def water_fill(key: Array, weights: ArrayLike, n: int, *, log: bool = False) -> tuple[Array, Array]:
    """Keep exactly n of M weighted particles, without bias and with the least squared error.

    Particle j survives with probability min(α q_j, 1), where α makes these add up to n. Those
    above 1/α keep their weight and the other survivors get 1/α, so the total is unchanged. If
    fewer than n weights are positive, all of those survive and the rest have weight zero.

    Args:
        key: A JAX random key.
        weights: q, shape (M,), not negative. They need not add up to 1.
        n: The number of survivors, at most M.
        log: Whether weights come and go as logarithms.

    Returns:
        The survivors' distinct indices and their new weights, each of shape (n,).

    Raises:
        ValueError: n is not from 1 to M.

    Example:
        >>> indices, kept = water_fill(jax.random.key(0), [0.7, 0.1, 0.1, 0.1], 2)
        >>> int(indices[0]), [round(float(weight), 3) for weight in kept]
        (0, [0.7, 0.3])
    """
    (weights,) = common_floats(weights)
    chex.assert_rank(weights, 1)
    if not 1 <= n <= len(weights):
        raise ValueError(f"n must be from 1 to the number of weights, {len(weights)}, not {n}")
    return _water_fill(key, weights, n, log)


@partial(jax.jit, static_argnums=(2, 3))
def _water_fill(key: Array, weights: Array, n: int, log: bool) -> tuple[Array, Array]:
    count, logs = len(weights), weights if log else jnp.log(weights)
    live = logs > -jnp.inf
    # The water line lies between the nth largest weight and M times it. In that unit, nothing
    # that matters overflows or underflows.
    unit = _nth_largest(jnp.where(live, logs, -jnp.inf), n)
    scaled = jnp.where(live, jnp.exp(logs - unit), 0)

    def line(above: Array) -> Array:
        below = jnp.where(above, 0, scaled).sum()
        return below / jnp.maximum(n - above.sum(), 1).astype(logs.dtype)

    def lower_line(filling: _Filling) -> _Filling:
        above = filling.above | (scaled > jnp.maximum(line(filling.above), 1))
        return _Filling(above, (above != filling.above).any())

    first = _Filling(scaled > count, jnp.array(True))
    certain = lax.while_loop(lambda filling: filling.grew, lower_line, first).above
    level, others = line(certain), live & ~certain
    num_certain, num_live = certain.sum(), live.sum()

    # Certain particles first, then the other live ones, then the dead.
    place = jnp.where(others, num_certain + jnp.cumsum(others), num_live + jnp.cumsum(~live))
    place = jnp.where(certain, jnp.cumsum(certain), place) - 1
    order = jnp.zeros(count, place.dtype).at[place].set(jnp.arange(count, dtype=place.dtype))
    # Systematic selection: one uniform, then steps of 1 through the summed chances.
    reached = jnp.cumsum(jnp.where(others, scaled / level, 0)[order])
    reached += jax.random.uniform(key, (), reached.dtype)
    slots = jnp.minimum(num_certain + reached.astype(place.dtype), n)
    chosen = jnp.cumsum(jnp.bincount(slots, length=n + 1))[:n]
    slot = jnp.arange(n, dtype=chosen.dtype)
    # Rounding in the sum must neither repeat a particle nor reach a dead one.
    skipped = lax.cummax(jnp.where(slot < num_certain, 0, chosen - slot))
    indices = order[slot + jnp.clip(skipped, 0, jnp.maximum(num_live - n, 0))]

    raised = jnp.log(level) + unit
    return indices, jnp.where(others[indices], raised if log else jnp.exp(raised), weights[indices])


def _nth_largest(values: Array, n: int) -> Array:
    """By bisection on the floats' bit patterns: one counting pass per bit."""
    bits = 8 * values.dtype.itemsize
    signed = jnp.dtype(f"int{bits}")

    def ordered(patterns: Array) -> Array:
        return jnp.where(patterns < 0, patterns ^ jnp.iinfo(signed).max, patterns)

    keys = ordered(lax.bitcast_convert_type(values, signed))

    def set_bit(index: Array, low: Array) -> Array:
        trial = low + (jnp.ones((), signed) << (bits - 1 - index).astype(signed))
        return jnp.where((keys >= trial).sum() >= n, trial, low)

    found = lax.fori_loop(0, bits, set_bit, jnp.array(jnp.iinfo(signed).min, signed))
    return lax.bitcast_convert_type(ordered(found), values.dtype)


@not_differentiable("discrete", _CHOOSES)
def discrete(key: Array, weights: ArrayLike, shape: Shape = None, *, log: bool = False) -> Array:
    """Draw indices with probability in proportion to `weights`.

    A table of M equal slices of the CDF leaves one candidate per draw on average, so N draws take
    O(M + N) expected time.

    Args:
        key: A JAX random key.
        weights: Shape (M,), not negative and not all zero. They need not add up to 1.
        shape: The shape of the result. By default it is one index.
        log: Whether the weights are given as logarithms.

    Returns:
        Independent integers from 0 to M - 1.

    Example:
        >>> discrete(jax.random.key(0), [0.0, 2.0, 0.0], 3).tolist()
        [1, 1, 1]
    """
    (weights,) = common_floats(weights)
    chex.assert_rank(weights, 1)
    return _discrete(key, jnp.exp(weights - weights.max()) if log else weights, as_shape(shape))


@partial(jax.jit, static_argnums=2)
def _discrete(key: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    count = len(weights)
    edges = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    edges = edges / edges[-1] * count
    before = jnp.cumsum(jnp.bincount(edges.astype(jnp.int32) + 1, length=count + 2))
    points = jax.random.uniform(key, shape, weights.dtype) * count
    cell = points.astype(jnp.int32)

    def halve(ends: _Range) -> _Range:
        low, high = ends
        middle = (low + high) // 2
        beyond = (edges[middle] <= points) & (low < high)
        return _Range(jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle))

    candidates = _Range(before[cell], before[cell + 1])
    return lax.while_loop(lambda ends: (ends.low < ends.high).any(), halve, candidates).low


@not_differentiable("ratio_estimate", _CHOOSES)
def ratio_estimate(
    key: Array, weights: ArrayLike, numerator: ArrayLike, denominator: ArrayLike, n: int
) -> Array:
    """Estimate E[f] / E[g] without bias from n of M weighted particles.

    The weights q·g are water-filled, and the estimate is their survivors' weighted mean of f / g.

    Args:
        key: A JAX random key.
        weights: q, shape (M,), not negative.
        numerator: f at each particle, shape (M,).
        denominator: g at each particle, shape (M,), positive.
        n: The number of particles to use.

    Returns:
        The estimate, a scalar.

    Raises:
        ValueError: n is not from 1 to M.

    Example:
        >>> g = jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> round(float(ratio_estimate(jax.random.key(0), jnp.ones(4), 3 * g, g, 2)), 3)
        3.0
    """
    weights, numerator, denominator = common_floats(weights, numerator, denominator)
    indices, kept = water_fill(key, weights * denominator, n)
    return jnp.where(kept > 0, kept * (numerator / denominator)[indices], 0).sum() / kept.sum()


@not_differentiable("barker", _CHOOSES)
def barker(key: Array, log_current: ArrayLike, log_proposed: ArrayLike) -> Array:
    """Accept or refuse a proposal by Barker's rule, which water-fills two particles to one.

    Args:
        key: A JAX random key.
        log_current: log q, the log weight of the current point, a scalar.
        log_proposed: log q', that of the proposal.

    Returns:
        A boolean scalar that is true with probability q' / (q + q').

    Example:
        >>> bool(barker(jax.random.key(0), -50.0, 0.0))
        True
    """
    logs = jnp.stack(common_floats(log_current, log_proposed))
    return water_fill(key, logs, 1, log=True)[0][0] == 1
