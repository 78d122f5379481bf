"""The error that the spread of N sequential draws cannot show: that of regions which none met.

A region whose chance under the proposal is 2/N is often missed, and then the weights may all be
equal and their mean wrong. Such a region lies far out towards a limit. So a few *probes*, draws
from extreme uniforms, look at how different the weights are there.

The functions take NumPy or JAX arrays.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mc2jax.checks.numpy_or_jax import Values, special_functions
from mc2jax.random.base import exact_products

# With an error of this many draws' worth, three errors cover a Poisson count 997 times in 1,000.
MISSED_DRAWS = 2.0
_MOST_PROBED = 16


class Limits(NamedTuple):
    """Limits on draws z, in terms of the coordinates that are drawn without regard to them.

    Attributes:
        rows: Shape (m, d).
        distances: Shape (m,). How many deviations a typical draw is from the nearer limit.
    """

    rows: Values
    distances: Values


@exact_products
def limits_of(rows: Values, lower: Values, upper: Values, typical: Values, own: Values) -> Limits:
    """For `lower <= rows @ z + own * t <= upper`, where t is then drawn within the limits."""
    xp, values = rows.__array_namespace__(), rows @ typical
    margins = xp.maximum(xp.minimum(upper - values, values - lower), 0)
    return Limits(rows, margins / xp.sqrt(own**2 + (rows**2).sum(axis=1)))


@exact_products
def unseen_error(
    ratios_at: Callable[[Values], Values], limits: Limits, count: int, spread: Values
) -> Values:
    """The relative error to add in quadrature for what `count` draws may have missed.

    Args:
        ratios_at: From uniforms of shape (d, P) to their weights over the mean weight.
        limits: Those that can change a weight.
        count: How many draws were made.
        spread: The standard deviation of their weights over the mean.
    """
    xp, dtype = limits.rows.__array_namespace__(), limits.rows.dtype
    special, rare = special_functions(xp), min(MISSED_DRAWS / count, 0.25)
    directions, probed_share = _directions(limits, rare)
    # Each probe stands for the stretch of its direction's tail that ends at it.
    finest = 2 * float(xp.finfo(dtype).eps)
    tails = np.geomspace(rare, finest, 2 + math.ceil(abs(math.log10(rare / finest))))
    radii = xp.asarray(special_functions(np).ndtri(tails[1:]), dtype)
    scores = directions.T[:, :, None] * radii[None, None, :]
    ratios = ratios_at(special.ndtr(scores.reshape(len(scores), -1))).reshape(-1, len(radii))
    # The draws' own spread already accounts for weights within its reach.
    surprise = xp.clip(xp.abs(ratios - 1) - 3 * spread, 0, 1)
    masses = surprise @ xp.asarray(np.abs(np.diff(tails)), dtype)
    return xp.minimum(masses.sum() / probed_share, rare * surprise.max())


def _directions(limits: Limits, rare: float) -> tuple[Values, Values]:
    """Unit vectors along the riskiest rows and axes, both ways, and those rows' share of risk."""
    xp, rows = limits.rows.__array_namespace__(), limits.rows
    lengths = xp.linalg.norm(rows, axis=1)
    chances = special_functions(xp).ndtr(-limits.distances)
    risks = xp.minimum(lengths, 1) * xp.minimum(chances / rare, 1) + 1e-30
    units = rows / xp.where(lengths > 0, lengths, 1)[:, None]
    riskiest = xp.argsort(-risks)[:_MOST_PROBED]
    # A row that nearly repeats an earlier one binds at the very end of that one's interval.
    axes = xp.argsort(-(risks @ units**2))[:_MOST_PROBED]
    along_axes = (axes[:, None] == xp.arange(rows.shape[1])[None, :]).astype(rows.dtype)
    directions = xp.concatenate([units[riskiest], along_axes])
    return xp.concatenate([directions, -directions]), risks[riskiest].sum() / risks.sum()
