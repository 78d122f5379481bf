"""Mixes outlying plans, and picks among the mixes so that they fill the ranges evenly."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Indices

# A stretch of a range is worth a plan of its own if its middle is this far from every value so far.
_WORTH_FILLING = 0.06
# Mixes to choose from for each plan wanted, and the most comparisons of values in all. Then the
# fewest mixes that are worth making, and the fewest for each plan whatever they cost.
_CHOICE, _MOST_COMPARISONS = 50, 2e8
_LEAST_MIXES, _LEAST_CHOICE = 2000, 3
# A caller in a hurry gets this many times fewer comparisons.
_HURRY = 100
# The most plans in a mix, besides the one that it starts from.
_MOST_PARTS = 6
# Of the mixes whose gap is at least this share of the widest, the farthest from all picks is next.
_NEARLY_WIDEST = 0.75


def spread_out(
    values: Floats, groups: Indices, count: int, seed: int, *, is_hurried: bool = False
) -> Iterator[tuple[Indices, Floats]]:
    """Yield up to `count` different mixes of some plans: which plans, and their weights.

    The most telling come first, so the caller may stop early.

    Args:
        values: The plans' quantities, shape (p, k), scaled so that each range is [0, 1].
            The first plan is always picked, if the ends of the ranges leave room for it.
        groups: A label for each plan. Only plans with the same label may be mixed.
        is_hurried: Whether to choose among few mixes.
    """
    if not values.shape[1]:
        yield np.zeros(1, np.intp), np.ones(1)
        return
    affordable = int(_MOST_COMPARISONS / (_HURRY if is_hurried else 1) / (count * values.shape[1]))
    tries = max(min(max(_CHOICE * count, _LEAST_MIXES), affordable), _LEAST_CHOICE * count)
    mixes = _mixes(values, groups, tries, np.random.default_rng(seed))
    weights = sparse.vstack([sparse.eye_array(len(values)), mixes], format="csr")
    for row in itertools.islice(_picks(weights @ values, len(values), count), count):
        span = slice(weights.indptr[row], weights.indptr[row + 1])
        yield weights.indices[span], weights.data[span]


def _mixes(
    values: Floats, groups: Indices, count: int, rng: np.random.Generator
) -> sparse.csr_array:
    """Points on the lines from a plan to a random mix of a few others of its group."""
    order = np.argsort(groups, kind="stable")
    first, past = (np.searchsorted(groups[order], groups, side) for side in ("left", "right"))
    has_partner = past - first > 1
    if not has_partner.any():
        return sparse.csr_array((0, len(values)))
    anchors = rng.choice(np.flatnonzero(has_partner), count)
    # Half of the lines start at the first plan or at the end of a range. Few mixes come near those.
    ends = np.append(values.argmin(axis=0), [0, *values.argmax(axis=0)])
    if has_partner[ends].any():
        anchors[::2] = rng.choice(ends[has_partner[ends]], len(anchors[::2]))
    others = order[rng.integers(first[anchors, None], past[anchors, None], (count, _MOST_PARTS))]
    is_used = np.arange(_MOST_PARTS) <= rng.integers(_MOST_PARTS, size=(count, 1))
    shares = rng.exponential(size=others.shape) * is_used
    own = rng.uniform(size=(count, 1))
    shares = np.hstack([own, (1 - own) * shares / shares.sum(axis=1, keepdims=True)])
    rows = np.repeat(np.arange(count), _MOST_PARTS + 1)
    columns = np.column_stack([anchors, others]).ravel()
    return sparse.csr_array((shares.ravel(), (rows, columns)), (count, len(values)))


def _picks(values: Floats, unmixed: int, count: int) -> Iterator[int]:
    """Reach the ends of the ranges, then fill their gaps, then go far from all the rest.

    The first `unmixed` candidates hold the ends. The picks end when no others differ.
    """
    outermost = int(np.argmax(np.abs(values[:unmixed] - 0.5).sum(axis=1)))
    pick = 0 if count > 2 * values.shape[1] else outermost
    low = high = values[pick]
    # From each candidate to its nearest pick: in each quantity alone, and squared in all together.
    apart, distance = np.full(values.shape, np.inf), np.full(len(values), np.inf)
    has_gaps = True
    while True:
        yield pick
        latest = values[pick]
        low, high, offsets = np.minimum(low, latest), np.maximum(high, latest), values - latest
        distance = np.minimum(distance, np.einsum("ij,ij->i", offsets, offsets))
        beyond = np.maximum(low - values[:unmixed], values[:unmixed] - high).clip(0).sum(axis=1)
        if has_gaps:
            gaps = np.minimum(apart, np.abs(offsets), out=apart).max(axis=1)
            has_gaps = gaps.max() > _WORTH_FILLING
        if beyond.max() > 1e-9:
            pick = int(np.argmax(beyond))
        elif has_gaps:
            pick = int(np.argmax(distance * (gaps >= _NEARLY_WIDEST * gaps.max())))
        elif distance.max() > 1e-18:
            pick = int(np.argmax(distance))
        else:
            return
