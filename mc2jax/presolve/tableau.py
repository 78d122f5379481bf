"""A basis on the host, where entries can be dropped and zeros stay exact."""

import dataclasses

import numpy as np
from scipy import linalg, sparse

from mc2jax.geometry.polytope import SWAP_GAIN
from mc2jax.problem import Floats, Indices, Mask
from mc2jax.stopping import stop_if_asked

# In a scaled model, a smaller rate than this is taken for rounding.
SMALLEST_PIVOT = 1e-9


@dataclasses.dataclass
class Tableau:
    """A unit step of entry `swept[j]` moves the entries `followers` by `rates[j]`."""

    swept: Indices
    followers: Indices
    rates: Floats

    def pivot(self, j: int, i: int) -> None:
        """Swap swept entry j with follower i, touching only what is not zero."""
        stop_if_asked()
        rates = self.rates
        row, column = rates[j] / rates[j, i], rates[:, i].copy()
        row[i], column[j] = 1 / rates[j, i], -1
        rates[j], rates[:, i] = 0, 0
        rows, columns = np.flatnonzero(column), np.flatnonzero(row)
        if 8 * len(rows) * len(columns) > rates.size > 10_000:
            self.rates = linalg.blas.dger(-1.0, row, column, a=rates.T, overwrite_a=True).T
        else:
            before = rates[np.ix_(rows, columns)]
            after = before - np.outer(column[rows], row[columns])
            rates[np.ix_(rows, columns)] = np.where(abs(after) < 1e-12 * abs(before), 0, after)
        self.swept[j], self.followers[i] = self.followers[i], self.swept[j]

    def keep(self, swept: Mask, followers: Mask) -> None:
        """Drop the other entries. A dropped swept entry stays where it is."""
        self.swept, self.followers = self.swept[swept], self.followers[followers]
        self.rates = self.rates[np.ix_(swept, followers)]

    def hold(self, fixed: Mask) -> Indices:
        """Remove the entries that must not move, and return an independent set of them."""
        held = self.swept[fixed[self.swept]].tolist()
        self.rates[fixed[self.swept]] = 0
        pending = np.flatnonzero(fixed[self.followers])
        fill = np.count_nonzero(self.rates, axis=1)
        for i in pending[np.argsort(np.count_nonzero(self.rates[:, pending], axis=0))]:
            size = np.abs(self.rates[:, i])
            if size.max() > SMALLEST_PIVOT:
                j = int(np.argmin(np.where(size >= 0.5 * size.max(), fill, np.inf)))
                held.append(self.followers[i])
                self.pivot(j, i)
                self.rates[j] = 0
        self.keep(~fixed[self.swept], ~fixed[self.followers])
        self.rates[np.abs(self.rates) < 1e-13] = 0
        self.rates[:, np.abs(self.rates).max(axis=0, initial=0) < 1e-2 * SMALLEST_PIVOT] = 0
        return np.array(held, dtype=np.intp)

    def rebase(self, weight: Floats, gain: float = SWAP_GAIN) -> None:
        """Pivot until no follower, scaled by `weight`, moves `gain` times faster."""
        for _ in range(10 if self.rates.size else 0):
            best = (np.abs(self.rates) * weight[self.followers]).max(axis=1) / weight[self.swept]
            swaps = 0
            for j in np.argsort(-best)[: np.count_nonzero(best > gain)]:
                size = np.abs(self.rates[j])
                gains = np.where(size > SMALLEST_PIVOT, size, 0) * weight[self.followers]
                i = int(np.argmax(gains))
                if gains[i] > gain * weight[self.swept[j]]:
                    self.pivot(j, i)
                    swaps += 1
            if not swaps:
                return

    def rescale(self, unit: Floats) -> None:
        """Measure each entry in a new unit."""
        self.rates = self.rates * unit[self.swept][:, None] / unit[self.followers]

    def directions(self, count: int) -> sparse.csr_array:
        """How the first `count` entries move with the swept ones, shape (count, d)."""
        own, others = np.flatnonzero(self.swept < count), np.flatnonzero(self.followers < count)
        moves = sparse.coo_array(self.rates[:, others])
        rows = np.append(self.swept[own], self.followers[others][moves.col])
        values = np.append(np.ones(len(own)), moves.data)
        return sparse.csr_array(
            (values, (rows, np.append(own, moves.row))), (count, len(self.swept))
        )

    def derivative(self, gradient: Floats) -> Floats:
        """A gradient over all entries as one over the swept entries."""
        return gradient[self.swept] + self.rates @ gradient[self.followers]

    def motion(self, step: Floats, size: int) -> Floats:
        """The change in all `size` entries for a step of the swept ones."""
        change = np.zeros(size)
        change[self.swept], change[self.followers] = step, step @ self.rates
        return change


def solve_shifted(matrix: Floats, vector: Floats) -> Floats:
    """Solve (I + M Mᵀ) x = b through the smaller of M's two Gram matrices."""
    stop_if_asked()
    wide = matrix.shape[0] <= matrix.shape[1]
    if not matrix.size:
        return vector
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * gram.diagonal()
    factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    if wide:
        return linalg.cho_solve(factor, vector)
    return vector - matrix @ linalg.cho_solve(factor, vector @ matrix)
