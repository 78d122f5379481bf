"""The laws of a stochastic model's random *elements*: costs, coefficients and right-hand sides."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from mc2jax.model.problem import Floats, Indices

# The row number of the objective, and the column number of the right-hand side.
COST, RIGHT_SIDE = -1, -1


class Table(NamedTuple):
    """Elements that change together: `changes` has a row per outcome."""

    elements: Indices
    changes: Floats
    probabilities: Floats

    def quantile(self, u: Floats) -> Floats:
        return self.changes[np.searchsorted(self.probabilities.cumsum()[:-1], u)]

    def mean(self) -> Floats:
        return self.probabilities @ self.changes / self.probabilities.sum()


class Continuous(NamedTuple):
    """One element that changes by centre + spread · z, for a normal z or one uniform on [-1, 1]."""

    elements: Indices
    centre: float
    spread: float
    is_normal: bool

    def quantile(self, u: Floats) -> Floats:
        z = scipy.special.ndtri(np.clip(u, 1e-7, 1 - 1e-7)) if self.is_normal else 2 * u - 1
        return (self.centre + self.spread * z)[:, None]

    def mean(self) -> Floats:
        return np.array([self.centre])


@dataclasses.dataclass(frozen=True)
class Law:
    """How the elements at (`rows`, `columns`) differ from the core model.

    A scenario is a vector of those differences. They come from independent `factors`, or from a
    user's `sampler`.
    """

    rows: Indices
    columns: Indices
    factors: tuple[Table | Continuous, ...] = ()
    sampler: Callable[[np.random.Generator], Floats] | None = None

    @property
    def size(self) -> float:
        """The number of scenarios."""
        sizes = (len(f.changes) if isinstance(f, Table) else math.inf for f in self.factors)
        return math.inf if self.sampler else math.prod(map(float, sizes))

    def stages(self, column_starts: Sequence[int], row_starts: Sequence[int]) -> Indices:
        """Each element's stage: that of its row, or for a cost that of its column."""
        of_row = np.searchsorted(row_starts, self.rows, side="right")
        of_column = np.searchsorted(column_starts, self.columns, side="right")
        return np.where(self.rows == COST, of_column, of_row) - 1

    def listed(self) -> tuple[Floats, Floats]:
        """Every scenario and its probability. The caller checks `size` first."""
        count = int(self.size)
        changes, probabilities = np.zeros((count, len(self.rows))), np.ones(count)
        rest = np.arange(count)
        for factor in self.factors:
            assert isinstance(factor, Table)
            rest, outcome = np.divmod(rest, len(factor.changes))
            changes[:, factor.elements] = factor.changes[outcome]
            probabilities *= factor.probabilities[outcome] / factor.probabilities.sum()
        return changes, probabilities

    def draw(self, rng: np.random.Generator, count: int, *, stratified: bool = False) -> Floats:
        """Independent scenarios, or a Latin hypercube of them."""
        if self.sampler:
            return np.array([self.sampler(rng) for _ in range(count)])
        u = rng.random((len(self.factors), count))
        if stratified:
            u = (rng.permuted(np.tile(np.arange(count), (len(u), 1)), axis=1) + 0.5) / count
        return self._at(u)

    def draw_sliced(self, rng: np.random.Generator, count: int, slices: int) -> Floats:
        """A Latin hypercube in which every `slices`-th scenario belongs to a smaller one.

        A user's sampler gives independent scenarios instead.
        """
        if self.sampler:
            return self.draw(rng, count)
        size = -(-count // slices)
        u = np.empty((len(self.factors), count))
        for own in u:
            # Each slice has one point in every coarse stratum, whose fine strata they share out.
            strata = rng.permuted(np.arange(size * slices).reshape(size, slices), axis=1)
            own[:] = rng.permuted(strata, axis=0).ravel()[:count] + rng.random(count)
        return self._at(u / (size * slices))

    def extremes(self) -> Floats:
        """The scenarios with every factor at its first, and at its last, outcome."""
        ends = [] if self.sampler else [0.0, 1.0]
        return self._at(np.tile(ends, (len(self.factors), 1)))

    def mean(self) -> Floats | None:
        """The mean scenario, or None if only a sampler is known."""
        if self.sampler:
            return None
        changes = np.zeros(len(self.rows))
        for factor in self.factors:
            changes[factor.elements] = factor.mean()
        return changes

    def _at(self, quantiles: Floats) -> Floats:
        changes = np.zeros((quantiles.shape[1], len(self.rows)))
        for factor, u in zip(self.factors, quantiles, strict=True):
            changes[:, factor.elements] = factor.quantile(u)
        return changes
