"""Weighted draws of a standard normal vector, one truncated coordinate after another.

The functions take NumPy or JAX arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.checks.numpy_or_jax import Values, fold, special_functions, with_entry
from mc2jax.random.base import exact_products

# Earlier coordinates reach this many later ones in one matrix product.
_BLOCK = 32
# It stands for an infinite limit, whose product with a zero derivative would be NaN.
_FAR = 1e15


class Proposal(NamedTuple):
    """The law of each zₖ given the earlier: N(tiltₖ, 1) within g pairs of limits.

    The limits are `lower[k] <= z[k] + rows[k] @ z <= upper[k]`.

    Attributes:
        rows: Shape (d, g, d). `rows[k]` is zero from column k on.
        lower, upper: Shape (d, g).
        tilt: Shape (d,).
    """

    rows: Values
    lower: Values
    upper: Values
    tilt: Values


class WeightedDraws(NamedTuple):
    """Draws along the last axis, and log weights whose exponentials average to the probability."""

    z: Values
    log_weights: Values


class _Step(NamedTuple):
    """One coordinate's place in its block, its law, its uniforms and what earlier blocks add."""

    place: Values
    law: Proposal
    uniforms: Values
    offsets: Values


def lattice_uniforms(shifts: Values, first: Values, count: int, dtype: np.dtype) -> Values:
    """Points `first` to `first + count` of randomly shifted copies of one even sequence.

    Point i is i times the square roots of the primes, modulo 1. Each point of a shifted copy is
    uniform, and the copies are independent, so their spread gives a standard error.

    Args:
        shifts: Random uint32 values, shape (d, copies).
        first, count: Which points.
        dtype: Of the result.

    Returns:
        Values strictly between 0 and 1, shape (d, copies * count), copy after copy.
    """
    xp = shifts.__array_namespace__()
    strides = (np.sqrt(_primes(len(shifts))) % 1 * 2**32).astype(np.uint32) | 1
    numbers = xp.asarray(first, xp.uint32) + xp.arange(count, dtype=xp.uint32)
    points = shifts[:, :, None] + strides[:, None, None] * numbers[None, None, :]
    # Folding makes the integrand periodic, which such a sequence integrates faster.
    folded = xp.minimum(points, ~points).reshape(len(shifts), -1)
    bits = min(31, xp.finfo(dtype).nmant)
    return ((folded >> (31 - bits)).astype(dtype) + 0.5) * 2.0**-bits


def _primes(count: int) -> np.ndarray:
    limit = 16 + int(2 * count * math.log(count + 1))
    is_prime = np.arange(limit) > 1
    for factor in range(2, math.isqrt(limit) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]


@exact_products
def draw_in_sequence(proposal: Proposal, uniforms: Values) -> WeightedDraws:
    """Turn uniforms of shape (d, N) into N draws. They are smooth in the proposal."""
    xp, (size, count) = uniforms.__array_namespace__(), uniforms.shape
    blocks = -(-size // _BLOCK)
    length = -(-size // blocks)
    spare = blocks * length - size

    def in_blocks(array: Values, filler: float) -> Values:
        padding = [(0, spare)] + [(0, 0)] * (array.ndim - 1)
        padded = xp.pad(array, padding, constant_values=filler)
        return padded.reshape(blocks, length, *array.shape[1:])

    laws = Proposal(
        in_blocks(xp.pad(proposal.rows, [(0, 0), (0, 0), (0, spare)]), 0),
        in_blocks(xp.maximum(proposal.lower, -_FAR), -_FAR),
        in_blocks(xp.minimum(proposal.upper, _FAR), _FAR),
        in_blocks(proposal.tilt, 0),
    )

    def draw_block(drawn: WeightedDraws, block: tuple[Values, Proposal, Values]) -> WeightedDraws:
        number, law, uniforms = block
        earlier = law.rows.reshape(-1, blocks * length) @ drawn.z.reshape(-1, count)
        within = law._replace(rows=law.rows.reshape(length, -1, blocks, length)[:, :, number])
        steps = _Step(xp.arange(length), within, uniforms, earlier.reshape(length, -1, count))
        new = fold(xp, _draw_next, drawn._replace(z=xp.zeros_like(uniforms)), steps)
        return new._replace(z=with_entry(drawn.z, number, new.z))

    blocked = in_blocks(uniforms, 0.5)
    nothing = WeightedDraws(xp.zeros_like(blocked), xp.zeros_like(uniforms[0]))
    drawn = fold(xp, draw_block, nothing, (xp.arange(blocks), laws, blocked))
    return drawn._replace(z=drawn.z.reshape(-1, count)[:size])


def _draw_next(drawn: WeightedDraws, step: _Step) -> WeightedDraws:
    rows, lower, upper, tilt = step.law
    offsets = step.offsets + rows @ drawn.z
    # Limits are measured from the first row's offset, so that a narrow interval keeps its width.
    relative = offsets - offsets[:1]
    low, high = (lower[:, None] - relative).max(axis=0), (upper[:, None] - relative).min(axis=0)
    noise, log_mass = _draw_truncated(step.uniforms, offsets[0] + tilt, low, high)
    z = with_entry(drawn.z, step.place, tilt + noise)
    return WeightedDraws(z, drawn.log_weights + log_mass - tilt * (tilt / 2 + noise))


def _draw_truncated(
    uniform: Values, centre: Values, low: Values, high: Values
) -> tuple[Values, Values]:
    """Standard normals t with low <= centre + t <= high, and their log weights.

    A weight is its interval's probability. Where erfc would underflow or cancel, t is drawn from
    an exponential law that is nearly the same, and the weight makes up the difference. That costs
    a fraction of `truncated_normal` and its normaliser.
    """
    xp = uniform.__array_namespace__()
    is_mirrored = high - centre < centre - low
    start = xp.where(is_mirrored, centre - high, low - centre)
    end = xp.where(is_mirrored, centre - low, high - centre)
    share = xp.where(is_mirrored, 1 - uniform, uniform)
    is_empty = high <= low
    width = xp.where(is_empty, 1, high - low)
    tail_from, narrow_below = (30, 1e-5) if uniform.dtype == xp.float64 else (8, 1e-2)
    is_extreme = (start > tail_from) | (width < narrow_below) | is_empty

    if xp is np and not is_extreme.any():
        t, log_weight = _by_inversion(share, start, end)
        return np.where(is_mirrored, -t, t), log_weight
    # Each formula gets harmless arguments where it is not used, or its derivative would be NaN.
    usual = _by_inversion(share, xp.where(is_extreme, 0, start), xp.where(is_extreme, 1, end))
    extreme = _by_exponential(share, xp.where(is_extreme, start, 0), width)
    t, log_weight = (xp.where(is_extreme, *pair) for pair in zip(extreme, usual, strict=True))
    return xp.where(is_mirrored, -t, t), xp.where(is_empty, -xp.inf, log_weight)


def _by_inversion(share: Values, start: Values, end: Values) -> tuple[Values, Values]:
    xp = share.__array_namespace__()
    special = special_functions(xp)
    beyond_end = special.erfc(end * math.sqrt(0.5)) / 2
    mass = special.erfc(start * math.sqrt(0.5)) / 2 - beyond_end
    almost_one = 1 - float(xp.finfo(share.dtype).eps)
    return -special.ndtri(xp.minimum(beyond_end + (1 - share) * mass, almost_one)), xp.log(mass)


def _by_exponential(share: Values, start: Values, width: Values) -> tuple[Values, Values]:
    xp = share.__array_namespace__()
    rate = xp.maximum(start, 1)
    within = -xp.expm1(-rate * width)
    energy = -xp.log1p(-share * within)
    t = start + energy / rate
    return t, xp.log(within / rate) + energy - t**2 / 2 - math.log(2 * math.pi) / 2
