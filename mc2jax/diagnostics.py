"""Effective sample sizes, R-hat and standard errors.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ
computes them. Draws have shape (chains, draws, variables). A variable that never changes has no
diagnostics, and gets NaN.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from mc2jax.errors import InputError
from mc2jax.problem import Floats

__all__ = ["Diagnostics", "diagnose"]

# Chains count as mixed below this R-hat and above this many effective draws.
RHAT_LIMIT, ESS_FLOOR = 1.01, 400


class Diagnostics(NamedTuple):
    """Per variable: bulk and tail ESS, rank-normalised split R-hat, and the mean's error."""

    ess_bulk: Floats
    ess_tail: Floats
    rhat: Floats
    standard_error: Floats


def diagnose(draws: ArrayLike) -> Diagnostics:
    """Diagnose draws of shape (chains, draws, variables). Under four draws give NaN.

    Example:
        >>> independent = np.random.default_rng(0).normal(size=(4, 1000, 1))
        >>> bool(diagnose(independent).rhat[0] < 1.01)
        True
    """
    draws = np.asarray(draws, dtype=float)
    if draws.ndim != 3:
        raise InputError(f"draws must have shape (chains, draws, variables), not {draws.shape}")
    chains, length, size = draws.shape
    table = np.full((4, size), np.nan)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0) if length >= 4 else np.zeros(0, int)
    count = 2 * chains * (length // 2)
    # Ties share their mean rank, so ranks come in halves.
    scores = scipy.special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))
    block = max(1, 500_000 // max(count, 1))
    for start in range(0, len(varying), block):
        chosen = varying[start : start + block]
        table[:, chosen] = _diagnose_block(np.moveaxis(draws[:, :, chosen], 2, 0).copy(), scores)
    return Diagnostics(*table)


def autocorrelation_time(draws: Floats) -> Floats:
    """Draws per effective draw for each variable's mean: quicker, as it needs no ranks."""
    halves = _split(np.moveaxis(draws, 2, 0))
    return halves[0].size / _ess(halves)


def _diagnose_block(series: Floats, scores: Floats) -> Floats:
    """`series` has shape (variables, chains, draws)."""
    halves = _split(series)
    ranked = _normal_scores(halves, scores)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    rhat = np.fmax(_rhat(ranked), _rhat(_normal_scores(folded, scores)))
    quantiles = np.quantile(series, (0.05, 0.95), axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_ess((halves <= quantile) * 1.0) for quantile in quantiles))
    error = series.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(halves))
    return np.array([_ess(ranked), tail, rhat, error])


def _split(series: Floats) -> Floats:
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


def _normal_scores(series: Floats, scores: Floats) -> Floats:
    result = np.empty((len(series), series[0].size))
    for row, values in zip(result, series.reshape(result.shape), strict=True):
        order = np.argsort(values)
        edges = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf))
        row[order] = np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return result.reshape(series.shape)


def _rhat(series: Floats) -> Floats:
    length = series.shape[2]
    within, between = (
        series.var(axis=2, ddof=1).mean(axis=1),
        series.mean(axis=2).var(axis=1, ddof=1),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def _ess(series: Floats) -> Floats:
    """Geyer's initial monotone sequence estimate, over all chains."""
    size, chains, length = series.shape
    # The mean of a constant can be off by rounding, which would look like a stuck chain.
    series = series - series[:, :1, :1]
    means = series.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(series - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, padded)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    within = covariance[:, :1] * length / (length - 1)
    rho = 1 - (within - covariance) / np.where(total > 0, total, 1)
    rho[:, 0] = 1

    count = max((length - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(size, count, 2).sum(axis=2)
    last = np.where((pairs <= 0).any(axis=1), np.argmax(pairs <= 0, axis=1), count - 1)
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])).sum(axis=1)
    even, pair = rho[np.arange(size), 2 * last], pairs[np.arange(size), last]
    time = 2 * summed - 1 + np.where((even > 0) | (pair >= 0), even, 0)
    time = np.maximum(time, 1 / np.log10(chains * length))
    return chains * length / np.where(total[:, 0] > 0, time, 1)
