"""How much a probability depends on what rounding may have done to the covariance.

A variable's *blur* is the standard deviation that the rounding may have hidden from it.
"""

import numpy as np

from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.covariances import Factored
from mc2jax.probability.slabs import Entries, Slabs, standard_slabs
from mc2jax.random.tilting import truncated_moments

# A limit this many deviations of the blur away is out of its reach.
_REACH = 4


def rounding_error(region: Problem, law: Factored, entries: Entries) -> float:
    """The change in the log probability, at most 1, if the covariance's blur were real."""
    (rows, lower, upper), is_constant, at_limit = entries
    blurs = np.append(law.blur, np.sqrt(region.matrix.power(2) @ law.blur**2))
    # A constant exactly at its limit is taken to be meant so, unless the matrix as given varies.
    margins = np.minimum(np.abs(lower), np.abs(upper))
    is_near = (margins < _REACH * blurs) & (law.may_be_definite | (margins > at_limit))
    if (is_constant & is_near).any():
        return 1.0
    varies = ~is_constant & np.isfinite(margins) & (lower < upper)
    if not varies.any():
        return 0.0
    deviations = np.linalg.norm(rows[varies], axis=1)
    shares, low, high = (part[varies] / deviations for part in (blurs, lower, upper))
    sharp, blurred = (
        truncated_moments(0 * shares, low / scale, high / scale).log_mass
        for scale in (1, np.hypot(1, shares))
    )
    error = np.abs(blurred - sharp).sum()
    if law.may_be_definite and rows.shape[1] < len(law.blur):
        error += _merging_error(entries, _REACH * blurs * varies, shares.max())
    return min(float(error), 1.0)


def _merging_error(entries: Entries, reach: Floats, share: float) -> float:
    """Rows that only the dropped variance set apart became one slab, which may be thin or empty."""
    slabs = standard_slabs(entries)
    if slabs is not None:
        return share / (slabs.upper - slabs.lower).min(initial=np.inf)
    rows, lower, upper = entries.slabs
    widened = entries._replace(slabs=Slabs(rows, lower - reach, upper + reach))
    return float(standard_slabs(widened) is not None)
