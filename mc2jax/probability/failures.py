"""A probability near 1, by way of the chance that some limit is broken.

A draw picks a limit in proportion to its own chance of being broken, and is then normal given that
it is. If it breaks S limits in all, the sum of those chances over S is an unbiased estimate of the
chance of any. It is never more than that sum, so no rare draw can carry much of the mean.
"""

import math

import numpy as np
from scipy import special

from mc2jax.probability.slabs import Slabs
from mc2jax.random.rare_regions import MISSED_DRAWS
from mc2jax.results.log_estimate import LogEstimate


class Failures:
    """Draws that break a limit of some slabs with unit rows.

    Attributes:
        union_bound: The sum of the limits' chances of being broken.
        draws: How many have been made.
    """

    def __init__(self, slabs: Slabs, rng: np.random.Generator) -> None:
        self._slabs, self._rng = slabs, rng
        self._chances = special.ndtr(np.append(slabs.lower, -slabs.upper))
        self.union_bound = float(self._chances.sum())
        self.draws, self._sum, self._squares = 0, 0.0, 0.0

    def add_batch(self, count: int) -> None:
        (rows, lower, upper), rng, each = self._slabs, self._rng, np.arange(count)
        limit = rng.choice(len(self._chances), count, p=self._chances / self.union_bound)
        is_upper, row = np.divmod(limit, len(rows))
        depth = special.ndtri(self._chances[limit] * (1 - rng.random(count)))
        z = rng.standard_normal((count, rows.shape[1]))
        shift = np.where(is_upper, -depth, depth) - np.einsum("ij,ij->i", z, rows[row])
        values = (z + shift[:, None] * rows[row]) @ rows.T
        is_broken = (values < lower) | (values > upper)
        is_broken[each, row] = True  # whatever rounding says
        shares = 1 / is_broken.sum(axis=1)
        self.draws += count
        self._sum += float(shares.sum())
        self._squares += float(shares @ shares)

    @property
    def estimate(self) -> LogEstimate:
        """Of the chance that no limit is broken."""
        mean = self._sum / self.draws
        variance = max(self._squares / self.draws - mean**2, 0) / self.draws
        error = self.union_bound * math.hypot(math.sqrt(variance), MISSED_DRAWS / self.draws)
        failure = self.union_bound * mean
        return LogEstimate(math.log1p(-failure), math.hypot(error / (1 - failure), 1e-15))
