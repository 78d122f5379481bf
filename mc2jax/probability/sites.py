"""Expectation propagation: a normal law that is close to the truncated one.

Each slab is replaced by a *site*, a factor exp(pull · y - precision · y²/2) of its row's value y.
A site is fitted so that, given all the other sites, it gives y the same mean and variance as its
slab would.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mc2jax.model.problem import Floats
from mc2jax.probability.slabs import Slabs
from mc2jax.random.tilting import truncated_moments
from mc2jax.stopping import stop_if_asked

# The fit ends after so many rounds, or once no row's mean and variance are off by that share.
_MOST_ROUNDS, _SETTLED = 200, 0.01
# On an empty set the precisions grow without end. This leaves their sum positive definite.
_MOST_PRECISION = 1e14


class Normal(NamedTuple):
    """The law of `centre + transform @ w` for a standard normal w."""

    centre: Floats
    transform: Floats


class Sites(NamedTuple):
    """Each slab's site, and the standard normal law times all of them."""

    precision: Floats
    pull: Floats
    law: Normal


def times_sites(rows: Floats, precision: Floats, pull: Floats) -> Normal:
    """The standard normal law times a site for each row."""
    identity = np.eye(rows.shape[1])
    root = linalg.cholesky(identity + rows.T @ (precision[:, None] * rows))
    transform = linalg.solve_triangular(root, identity)
    return Normal(transform @ (pull @ rows @ transform), transform)


def fit_sites(slabs: Slabs) -> Sites:
    """Update all sites at once, with damping, until the rows' means and variances settle."""
    rows, count = slabs.rows, len(slabs.rows)
    precision, pull = np.zeros(count), np.zeros(count)
    for number in range(_MOST_ROUNDS):
        law = times_sites(rows, precision, pull)
        mean, variance = rows @ law.centre, np.square(rows @ law.transform).sum(axis=1)
        # Without its own site, a row's variance is at most the 1 that it has with no site at all.
        scale = np.maximum(1 / variance - precision, 1) ** -0.5
        centre = mean + scale**2 * (precision * mean - pull)
        wanted = truncated_moments(centre / scale, slabs.lower / scale, slabs.upper / scale)
        new_mean, new_variance = scale * wanted.mean, scale**2 * wanted.variance
        misfit = np.abs(new_mean - mean) / np.sqrt(variance) + np.abs(new_variance / variance - 1)
        if not misfit.max() > _SETTLED:
            break
        new_precision = np.clip(1 / new_variance - 1 / scale**2, 0, _MOST_PRECISION / count)
        new_pull = new_precision * new_mean + (new_mean - centre) / scale**2
        # Rows that are nearly alike overshoot together, so the steps get shorter.
        step = 0.5 / (1 + number / 25)
        precision += step * (new_precision - precision)
        pull += step * (new_pull - pull)
        stop_if_asked()
    return Sites(precision, pull, law)
