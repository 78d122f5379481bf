"""Effective sample sizes, R-hat and standard errors.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ
computes them. Many short chains get their ESS from the spread of their means instead, and can be
judged by the nested R-hat of Margossian and others (2024). Draws have shape (chains, draws,
variables). A variable that never changes has no diagnostics, and gets NaN.
"""

import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from mc2jax.caching import usable_cores
from mc2jax.errors import InputError, require_count
from mc2jax.model.problem import Floats, Indices, Mask

__all__ = ["Diagnostics", "diagnose"]

# Chains count as mixed below this R-hat and above this many effective draws.
RHAT_LIMIT, LEAST_ESS = 1.01, 400
FEWEST_DRAWS = 4
_FEW_LAGS = 15
# Fewer draws than this have too few lags to sum. This many chains show the error by their spread.
_DRAWS_FOR_LAGS, _CHAINS_FOR_SPREAD = 16, 32
# Up to this many quantiles take less time one by one than loading `scipy.special` does.
_QUICKER_THAN_IMPORTING = 50_000


class Diagnostics(NamedTuple):
    """How far draws can be trusted. Each field has a value per variable, shape (variables,).

    Attributes:
        ess_bulk: The effective sample size of the rank-normalised draws: how many independent ones
            would locate the centre as well. Over-relaxed draws can be worth more than their number.
        ess_tail: The lesser of those for the 5% and 95% quantiles.
        rhat: The rank-normalised split R-hat, which compares the spread of all draws with that
            within each half of a chain. It falls to 1 as they agree. With superchains it is the
            nested R-hat, which compares it with that within each superchain.
        standard_error: Of the mean.

    Example:
        >>> diagnose(np.random.default_rng(0).normal(size=(4, 100, 3))).rhat.shape
        (3,)
    """

    ess_bulk: Floats
    ess_tail: Floats
    rhat: Floats
    standard_error: Floats


def diagnose(draws: ArrayLike, *, superchains: int | None = None) -> Diagnostics:
    """Compute each variable's effective sample sizes, R-hat and standard error.

    Args:
        draws: Shape (chains, draws, variables).
        superchains: For nested R-hat, the number of equal groups of consecutive chains. A group's
            chains must have left one point, and the groups' points must be independent and
            dispersed. Groups of unrelated chains agree whether or not they have mixed.

    Returns:
        `Diagnostics`. They are NaN for a variable that never changes, or under four draws.

    Raises:
        InputError: The draws do not have three axes, or the chains do not make that many groups.

    Example:
        >>> independent = np.random.default_rng(0).normal(size=(4, 1000, 1))
        >>> bool(diagnose(independent).rhat[0] < 1.01)
        True
    """
    draws = np.asarray(draws, dtype=float)
    if draws.ndim != 3:
        raise InputError(f"draws must have shape (chains, draws, variables), not {draws.shape}")
    chains, length, size = draws.shape
    if superchains is not None:
        require_count("superchains", superchains, minimum=2)
        if chains < 2 * superchains:
            raise InputError(f"{superchains} superchains need two chains each; there are {chains}")
    table = np.full((4, size), np.nan)
    if length < FEWEST_DRAWS:
        return Diagnostics(*table)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    twins, ratios = _twins(draws, varying)
    distinct = varying[twins == varying]
    count = chains * (length if superchains else length // 2 * 2)
    scores = _scores_of_ranks(count)
    # A block should stay in cache, and every thread should get one.
    threads = min(usable_cores(), 8)
    block = max(1, min(250_000 // max(count, 1), -(-len(distinct) // threads)))

    def fill(start: int) -> None:
        chosen = distinct[start : start + block]
        series = np.moveaxis(draws[:, :, chosen], 2, 0).copy()
        table[:, chosen] = _diagnose_block(series, scores, superchains)

    # Sorts and transforms release the interpreter's lock.
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(0, len(distinct), block)))
    table[:, varying] = table[:, twins]
    table[-1, varying] *= ratios
    return Diagnostics(*table)


def autocorrelation_time(draws: Floats) -> Floats:
    """Draws per effective draw for each variable's mean: quicker, as it needs no ranks."""
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    twins, _ = _twins(draws, varying)
    distinct, times = varying[twins == varying], np.ones(draws.shape[2])
    if distinct.size:
        halves = _split(np.moveaxis(draws[:, :, distinct], 2, 0))
        times[distinct] = halves[0].size / _ess(halves)
        times[varying] = times[twins]
    return times


def superchain_sizes(chains: int, superchains: int) -> Indices:
    """The chains in each superchain. They differ by at most one."""
    return np.diff(np.arange(superchains + 1) * chains // superchains)


def superchain_means(by_chain: Floats, superchains: int) -> Floats:
    """The mean of each superchain's chains, which lie along the last axis."""
    sizes = superchain_sizes(by_chain.shape[-1], superchains)
    return np.add.reduceat(by_chain, sizes.cumsum() - sizes, axis=-1) / sizes


def _scores_of_ranks(count: int) -> Floats:
    """The normal quantile for each rank. Ties share their mean rank, so ranks come in halves."""
    shares = (np.arange(2, count + 2) / 2 - 0.375) / (count + 0.25)
    if count > _QUICKER_THAN_IMPORTING:
        lower_half = scipy.special.ndtri(shares)
    else:
        lower_half = np.fromiter(map(statistics.NormalDist().inv_cdf, shares.tolist()), float)
    return np.append(lower_half, -lower_half[-2::-1])


def _twins(draws: Floats, varying: Indices) -> tuple[Indices, Floats]:
    """For each variable, the first that it is a linear function of, and their spreads' ratio.

    Equalities tie many variables so, and twins have the same diagnostics. They are found by a few
    random contrasts of all the draws.
    """
    if not varying.size:
        return varying, np.ones(0)
    flat = draws.reshape(-1, draws.shape[2])
    weights = np.random.default_rng(0).uniform(size=(5, len(flat)))
    with np.errstate(all="ignore"):
        contrasts = ((weights - weights.mean(axis=1, keepdims=True)) @ flat)[:, varying]
        patterns = (contrasts / contrasts[0]).round(8)
        # With ties the two tails differ, and a variable cannot stand in for its mirror image.
        has_ties = (np.diff(np.sort(flat[:1000, varying], axis=0), axis=0) == 0).any(axis=0)
        patterns[0] = has_ties * np.sign(contrasts[0])
        first: dict[tuple[float, ...], int] = {}
        twins = [first.setdefault(tuple(pattern), at) for at, pattern in enumerate(patterns.T)]
        return varying[twins], np.nan_to_num(np.abs(contrasts[0] / contrasts[0, twins]), nan=1.0)


def _diagnose_block(series: Floats, scores: Floats, superchains: int | None) -> Floats:
    """`series` has shape (variables, chains, draws)."""
    _, chains, length = series.shape
    # Splitting drops an odd draw, which a short chain cannot spare.
    judged = series if superchains else _split(series)
    ranked, folded = np.empty_like(judged), np.empty_like(judged)
    quantiles = np.empty((2, len(series), 1, 1))
    for number, values in enumerate(judged.reshape(len(series), -1)):
        order, rising = _sorted(values)
        ranked[number].ravel()[order] = _normal_scores(rising, scores)
        # The distances from the median fall and then rise, so a merge sorts them.
        distances = np.abs(rising - _quantile(rising, 0.5))
        merged = np.argsort(distances, kind="stable")
        folded[number].ravel()[order[merged]] = _normal_scores(distances[merged], scores)
        whole = rising if len(rising) == series[number].size else np.sort(series[number], axis=None)
        quantiles[:, number, 0, 0] = _quantile(whole, 0.05), _quantile(whole, 0.95)

    def rhat(part: Floats) -> Floats:
        return _rhat(part) if superchains is None else _nested_rhat(part, superchains)

    def ess(part: Floats) -> Floats:
        if superchains:
            return _nested_ess(part, superchains)
        if chains >= _CHAINS_FOR_SPREAD and length < _DRAWS_FOR_LAGS:
            return _nested_ess(np.concatenate(np.split(part, 2, axis=1), axis=2), chains)
        return _ess(part)

    tail = np.minimum(*(ess((judged <= quantile).astype(float)) for quantile in quantiles))
    error = series.std(axis=(1, 2), ddof=1) / np.sqrt(ess(judged))
    return np.array([ess(ranked), tail, np.fmax(rhat(ranked), rhat(folded)), error])


def _sorted(values: Floats) -> tuple[Indices, Floats]:
    """`argsort` and the sorted values. A plain sort is quicker, so the last bits carry places."""
    low_bits = (1 << len(values).bit_length()) - 1
    # Floats that are not negative sort as their bit patterns do.
    labelled = (values - values.min()).view(np.int64)
    labelled &= ~low_bits
    labelled |= np.arange(len(values))
    labelled.sort()
    order = labelled & low_bits
    rising = values[order]
    if (rising[1:] < rising[:-1]).any():
        mended = np.argsort(rising, kind="stable")
        return order[mended], rising[mended]
    return order, rising


def _split(series: Floats) -> Floats:
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


def _normal_scores(rising: Floats, scores: Floats) -> Floats:
    steps = rising[1:] != rising[:-1]
    if steps.all():
        return scores[::2]
    edges = np.flatnonzero(np.concatenate([[True], steps, [True]]))
    return np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))


def _quantile(rising: Floats, probability: float) -> float:
    below, share = divmod(probability * (len(rising) - 1), 1)
    low, high = rising[int(below)], rising[min(int(below) + 1, len(rising) - 1)]
    # The mean of the middle two is equally far from both, which must stay a tie.
    return float((low + high) / 2 if share == 0.5 else low + share * (high - low))


def _rhat(series: Floats) -> Floats:
    length = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1)
    between = series.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


class _Variances(NamedTuple):
    """Each variable's variance at each level of superchains, shape (variables,).

    Attributes:
        draws: Between the draws of a chain.
        members: Between the means of a superchain's chains.
        chains, superchains: Between the means of all chains, and of the superchains.
        halves: Between the mean of all first halves and that of all second halves.
    """

    draws: Floats
    members: Floats
    chains: Floats
    superchains: Floats
    halves: Floats

    @classmethod
    def of(cls, series: Floats, superchains: int) -> "_Variances":
        size, chains, _ = series.shape
        centred = series - series[:, :1, :1]
        means = centred.mean(axis=2)
        centred -= means[:, :, None]
        flat, sizes = centred.reshape(size, -1), superchain_sizes(chains, superchains)
        shared = np.repeat(superchain_means(means, superchains), sizes, axis=1)
        return cls(
            np.vecdot(flat, flat) / (flat.shape[1] - chains),
            np.square(means - shared).sum(axis=1) / max(chains - superchains, 1),
            means.var(axis=1, ddof=1),
            shared.var(axis=1) * superchains / (superchains - 1),
            _split(centred.mean(axis=1, keepdims=True)).mean(axis=2).var(axis=1, ddof=1),
        )


def _nested_rhat(series: Floats, superchains: int) -> Floats:
    """Nested R-hat, raised where the chains fail in a way that all superchains share."""
    variance = _Variances.of(series, superchains)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Chains that drift together agree with each other, but not with their own past.
        between = np.maximum(variance.superchains, variance.halves)
        nested = between / (variance.members + variance.draws)
        # Chains that stand still would be hidden by their superchain's mean.
        unnested = variance.chains / variance.draws
    return np.sqrt(1 + np.where(unnested > 1, np.maximum(nested, unnested), nested))


def _nested_ess(series: Floats, superchains: int) -> Floats:
    """The ESS by the spread of the chains' means, which needs no lags however short they are.

    Only superchains are independent for certain, but they are few, and their spread is rough. So
    the least estimate counts: theirs, the chains', and that from the lags if there are enough.
    """
    variance = _Variances.of(series, superchains)
    (chains, length), count = series.shape[1:], series[0].size
    total = variance.chains + variance.draws * (length - 1) / length
    of_mean = np.maximum(variance.chains / chains, variance.superchains / superchains)
    time = np.where(total > 0, count * of_mean / np.where(total > 0, total, 1), 1)
    ess = count / np.maximum(time, 1 / np.log10(count))
    return np.minimum(ess, _ess(_split(series))) if length >= _DRAWS_FOR_LAGS else ess


def _ess(series: Floats) -> Floats:
    """Geyer's initial monotone sequence estimate, over all chains."""
    size, chains, length = series.shape
    # The mean of a constant can be off by rounding, which would look like a stuck chain.
    centred = series - series[:, :1, :1]
    means = centred.mean(axis=2, keepdims=True)
    centred -= means
    between = means.var(axis=1, ddof=1)
    time, pending = np.empty(size), np.ones(size, bool)
    if length > 4 * _FEW_LAGS:
        # Chains that mix well need only the first lags, and those are quicker without a transform.
        lags = [
            np.vecdot(centred[..., : length - lag], centred[..., lag:]) for lag in range(_FEW_LAGS)
        ]
        time, pending = _time(np.mean(lags, axis=2).T / length, between, length)
    if pending.any():
        padded = _smooth_length(2 * length)
        spectrum = np.fft.rfft(centred[pending], padded)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        covariance = np.fft.irfft(power, padded)[:, :length] / length
        time[pending], _ = _time(covariance, between[pending], length)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _smooth_length(least: int) -> int:
    """A length that is quick to transform: a power of two, times a small odd number."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def _time(covariance: Floats, between: Floats, length: int) -> tuple[Floats, Mask]:
    """The autocorrelation time from covariances by lag, and whether more lags would change it."""
    size, lags = covariance.shape
    total = covariance[:, :1] + between
    within = covariance[:, :1] * length / (length - 1)
    rho = 1 - (within - covariance) / np.where(total > 0, total, 1)
    rho[:, 0] = 1

    count = max((lags - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(size, count, 2).sum(axis=2)
    has_ended = (pairs <= 0).any(axis=1)
    last = np.where(has_ended, np.argmax(pairs <= 0, axis=1), count - 1)
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])).sum(axis=1)
    even, pair = rho[np.arange(size), 2 * last], pairs[np.arange(size), last]
    time = 2 * summed - 1 + np.where((even > 0) | (pair >= 0), even, 0)
    return np.where(total[:, 0] > 0, time, 1), ~has_ended
