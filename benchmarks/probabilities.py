"""The suite that times normal probabilities to a 1% error, beside SciPy's."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, short

_ERROR, _SEEDS = 0.01, 8
# SciPy gets no more points once a call takes this many seconds.
_PATIENCE = 2.5


class Orthant(NamedTuple):
    """P(x >= level in every variable) under N(0, covariance)."""

    covariance: np.ndarray
    level: float
    log_probability: float


def equicorrelated(size: int, level: float = 0.0, correlation: float = 0.5) -> Orthant:
    """The variables are independent given a common factor, which quadrature integrates out."""
    from scipy import special

    farthest = 12 + 2 * level / math.sqrt(correlation)
    factor, step = np.linspace(-12, farthest, 400_001, retstep=True)
    each = special.log_ndtr((math.sqrt(correlation) * factor - level) / math.sqrt(1 - correlation))
    log_sum = special.logsumexp(size * each - factor**2 / 2)
    covariance = correlation + (1 - correlation) * np.eye(size)
    return Orthant(covariance, level, log_sum + math.log(step / math.sqrt(2 * math.pi)))


def random_walk(size: int) -> Orthant:
    """A symmetric walk stays positive for n steps with probability C(2n, n) / 4ⁿ."""
    steps = np.arange(1.0, size + 1)
    log_probability = math.log(math.comb(2 * size, size)) - size * math.log(4)
    return Orthant(np.minimum.outer(steps, steps), 0.0, log_probability)


CASES = {f"orthant {size}": partial(equicorrelated, size) for size in (10, 30, 100, 200, 500)}
CASES |= {"walk 100": partial(random_walk, 100), "tail 100": partial(equicorrelated, 100, 12.0)}


def _over_seeds(case: Orthant, probability: Callable[[int], float]) -> Record:
    errors, seconds = [], []
    for seed in range(_SEEDS):
        started = time.perf_counter()
        errors.append(probability(seed) / math.exp(case.log_probability) - 1)
        seconds.append(time.perf_counter() - started)
    error = math.sqrt(np.mean(np.square(errors)))
    return {"error": error, "first": seconds[0], "seconds": float(np.median(seconds))}


def ours(name: str) -> Record:
    case, estimate = CASES[name](), mc2jax.normal_probability
    law = np.zeros(len(case.covariance)), case.covariance
    settings = {"bounds": (case.level, None), "relative_error": _ERROR}
    return _over_seeds(case, lambda seed: estimate(*law, **settings, seed=seed).value)


def scipy_cdf(name: str) -> Record:
    """The fewest points, by doubling, with which the true error is small enough."""
    from scipy.stats import multivariate_normal

    case = CASES[name]()
    # By symmetry the tail is a lower one, where the CDF keeps its digits.
    corner = np.full(len(case.covariance), -case.level)

    def cdf(points: int, seed: int) -> float:
        settings = {"maxpts": points, "abseps": 0, "rng": np.random.default_rng(seed)}
        return multivariate_normal.cdf(corner, cov=case.covariance, **settings)

    points = 250
    while True:
        found = _over_seeds(case, partial(cdf, points))
        if found["error"] <= _ERROR or found["seconds"] > _PATIENCE:
            return found
        points *= 2


def orthants(settings: Settings) -> Rows:
    for name in settings.chosen(["orthant 10"] if settings.quick else CASES):
        own, theirs = job(ours, name), job(scipy_cdf, name)
        yield {
            "case": name,
            "probability": f"{math.exp(CASES[name]().log_probability):.2g}",
            "first call s": short(own["first"], 2),
            "s": short(own["seconds"], 2),
            "error %": short(100 * own["error"], 2),
            "SciPy s": short(theirs["seconds"], 2),
            "SciPy error %": short(100 * theirs["error"], 2),
        }
