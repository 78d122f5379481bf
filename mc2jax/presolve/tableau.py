"""A simplex tableau on the host, from which entries can be dropped and whose zeros stay exact."""

import dataclasses
from typing import ClassVar, Generic, TypeVar

import numpy as np
from scipy import linalg, sparse

from mc2jax.geometry.polytope import SWAP_GAIN
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.stopping import stop_if_asked

# In a scaled model, a smaller rate than this is taken for rounding.
SMALLEST_PIVOT = 1e-9
# A sum this small beside its terms is taken for 0.
CANCELLED = 1e-12

Rates = TypeVar("Rates", Floats, sparse.csr_array)


@dataclasses.dataclass
class BaseTableau(Generic[Rates]):
    """Direction j is a unit step of entry `nonbasic[j]`. It moves the `basic` by `rates[j]`."""

    nonbasic: Indices
    basic: Indices
    rates: Rates

    def directions(self, count: int) -> sparse.csr_array:
        """How the first `count` entries move with the nonbasic ones, shape (count, d)."""
        own, others = np.flatnonzero(self.nonbasic < count), np.flatnonzero(self.basic < count)
        moves = sparse.coo_array(self.rates[:, others])
        rows = np.append(self.nonbasic[own], self.basic[others][moves.col])
        values = np.append(np.ones(len(own)), moves.data)
        return sparse.csr_array(
            (values, (rows, np.append(own, moves.row))), (count, len(self.nonbasic))
        )

    def derivative(self, gradient: Floats) -> Floats:
        """A gradient over all entries as one over the nonbasic entries."""
        return gradient[self.nonbasic] + self.rates @ gradient[self.basic]

    def motion(self, step: Floats, size: int) -> Floats:
        """The change in all `size` entries for a step of the nonbasic ones."""
        change = np.zeros(size)
        change[self.nonbasic], change[self.basic] = step, step @ self.rates
        return change


class Tableau(BaseTableau[Floats]):
    """A dense tableau. Unless it `keeps_zeros`, a wide pivot may leave rounding in their place."""

    keeps_zeros: ClassVar[bool] = False

    def dense(self, rows: Indices) -> "Tableau":
        """A copy of those directions alone."""
        return Tableau(self.nonbasic[rows], self.basic.copy(), self.rates[rows])

    def pivot(self, j: int, i: int) -> None:
        """Swap nonbasic entry j with basic entry i, touching only what is not zero."""
        stop_if_asked()
        rates = self.rates
        row, column = rates[j] / rates[j, i], rates[:, i].copy()
        row[i], column[j] = 1 / rates[j, i], -1
        rates[j], rates[:, i] = 0, 0
        rows, columns = column.nonzero()[0], row.nonzero()[0]
        # Where much of a large tableau changes, a rank-one update of all of it is quicker.
        if 8 * len(rows) * len(columns) > rates.size > 10_000 and not self.keeps_zeros:
            self.rates = linalg.blas.dger(-1.0, row, column, a=rates.T, overwrite_a=True).T
        else:
            places = rows[:, None] * len(row) + columns
            before = rates.take(places)
            after = before - column[rows, None] * row[columns]
            after[abs(after) < CANCELLED * abs(before)] = 0
            rates.put(places, after)
        self.nonbasic[j], self.basic[i] = self.basic[i], self.nonbasic[j]

    def keep(self, nonbasic: Mask, basic: Mask) -> None:
        """Drop the other entries. A dropped nonbasic entry stays where it is."""
        self.nonbasic, self.basic = self.nonbasic[nonbasic], self.basic[basic]
        self.rates = self.rates[np.ix_(nonbasic, basic)]

    def hold(self, fixed: Mask) -> Indices:
        """Remove the entries that must not move, and return an independent set of them."""
        held = self.nonbasic[fixed[self.nonbasic]].tolist()
        self.rates[fixed[self.nonbasic]] = 0
        pending = np.flatnonzero(fixed[self.basic])
        fill = np.count_nonzero(self.rates, axis=1)
        for i in pending[np.argsort(np.count_nonzero(self.rates[:, pending], axis=0))]:
            if (j := self.hold_one(i, fill)) is not None:
                held.append(self.nonbasic[j])
        self.keep(~fixed[self.nonbasic], ~fixed[self.basic])
        self.rates[is_negligible(self.rates, np.abs(self.rates).max(axis=0, initial=0))] = 0
        return np.array(held, dtype=np.intp)

    def hold_one(self, i: int, fill: Indices) -> int | None:
        """Pivot basic entry i into a direction of little `fill`, and zero and return that one."""
        size = np.abs(self.rates[:, i])
        largest = size.max(initial=0)
        if largest <= SMALLEST_PIVOT:
            return None
        j = int(np.argmin(np.where(size >= 0.5 * largest, fill, np.inf)))
        self.pivot(j, i)
        self.rates[j] = 0
        return j

    def rebase(self, weight: Floats, gain: float = SWAP_GAIN) -> None:
        """Pivot until, in units of 1 / `weight`, no rate is larger than `gain`."""
        for _ in range(10 if self.rates.size else 0):
            best = (np.abs(self.rates) * weight[self.basic]).max(axis=1) / weight[self.nonbasic]
            rows = np.argsort(-best)[: np.count_nonzero(best > gain)]
            if not sum(self.swap_if_gaining(j, weight, gain) for j in rows):
                return

    def swap_if_gaining(self, j: int, weight: Floats, gain: float) -> bool:
        size = np.abs(self.rates[j])
        gains = np.where(size > SMALLEST_PIVOT, size, 0) * weight[self.basic]
        i = int(np.argmax(gains))
        if gains[i] <= gain * weight[self.nonbasic[j]]:
            return False
        self.pivot(j, i)
        return True

    def rescale(self, unit: Floats) -> None:
        """Measure each entry in a new unit."""
        self.rates = self.rates * unit[self.nonbasic][:, None] / unit[self.basic]


def is_negligible(rates: Floats, largest: Floats) -> Mask:
    """Which rates to zero once the equalities are held, given the `largest` of each one's entry."""
    return (np.abs(rates) < 1e-13) | (largest < 1e-2 * SMALLEST_PIVOT)
