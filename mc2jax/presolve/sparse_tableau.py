"""A tableau that is stored and pivoted by its nonzeros, and when to use it.

Pivots are chosen and made in a small dense *panel* of the tableau. One sparse product then brings
all the rest up to date.
"""

import dataclasses

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.geometry.polytope import SWAP_GAIN
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.presolve.matrices import row_reduce, scaled
from mc2jax.presolve.tableau import CANCELLED, SMALLEST_PIVOT, BaseTableau, Tableau, is_negligible

# A nonzero takes a few hundred bytes, in updates and in the sweep's tables.
MAX_NONZEROS = 20_000_000
# A tableau that is smaller or fuller than this is quicker to keep dense.
_FEWEST_ELEMENTS, _MOST_FILL = 100_000, 0.3
_PANEL = 128


class TooLarge(InputError):
    """A model has no room in a tableau."""


@dataclasses.dataclass
class SparseTableau(BaseTableau[sparse.csr_array]):
    """The methods of `Tableau`, at a cost that follows the nonzeros."""

    def dense(self, rows: Indices) -> Tableau:
        return Panel(self.nonbasic[rows], self.basic.copy(), self.rates[rows].toarray())

    def keep(self, nonbasic: Mask, basic: Mask) -> None:
        self.nonbasic, self.basic = self.nonbasic[nonbasic], self.basic[basic]
        self.rates = self.rates[nonbasic][:, basic]

    def rescale(self, unit: Floats) -> None:
        self.rates = scaled(self.rates, unit[self.nonbasic], 1 / unit[self.basic])

    def hold(self, fixed: Mask) -> Indices:
        held = self.nonbasic[fixed[self.nonbasic]].tolist()
        self.keep(~fixed[self.nonbasic], np.ones(len(self.basic), bool))
        while (pending := np.flatnonzero(fixed[self.basic])).size:
            counts = np.bincount(self.rates.indices, minlength=len(self.basic))
            held += self._hold_panel(pending[np.argsort(counts[pending], kind="stable")[:_PANEL]])
        largest = np.zeros(len(self.basic))
        np.maximum.at(largest, self.rates.indices, np.abs(self.rates.data))
        self.rates.data[is_negligible(self.rates.data, largest[self.rates.indices])] = 0
        self.rates.eliminate_zeros()
        return np.array(held, dtype=np.intp)

    def _hold_panel(self, columns: Indices) -> list[int]:
        """Pivot those basic entries out of the basis, and drop the directions that they become."""
        block = self.rates[:, columns]
        rows = np.flatnonzero(np.diff(block.indptr))
        panel = Panel(self.nonbasic[rows], self.basic[columns], block[rows].toarray())
        fill = np.diff(self.rates.indptr)[rows]
        solved = {i: j for i in range(len(columns)) if (j := panel.hold_one(i, fill)) is not None}
        places, gone = (np.array(list(part), np.intp) for part in (solved, solved.values()))
        held = self.basic[columns[places]].tolist()

        # Each other direction takes in as much of the dropped ones as keeps the held entries still.
        shares = sparse.coo_array(panel.rates[:, places])
        shares = sparse.csr_array(
            (shares.data, (rows[shares.row], shares.col)), (len(self.nonbasic), len(places))
        )
        is_basic, is_nonbasic = np.ones(len(self.basic), bool), np.ones(len(self.nonbasic), bool)
        is_basic[columns], is_nonbasic[rows[gone]] = False, False
        others = self.rates[:, is_basic]
        others = plus_product(others, shares, others[rows[gone]])
        self.rates = sparse.hstack([others, shares], format="csr")[is_nonbasic]
        self.basic = np.append(self.basic[is_basic], self.nonbasic[rows[gone]])
        self.nonbasic = self.nonbasic[is_nonbasic]
        return held

    def rebase(self, weight: Floats, gain: float = SWAP_GAIN) -> None:
        for _ in range(10 + 10 * len(self.nonbasic) // _PANEL):
            best = self._best_gains(weight)
            rows = np.argsort(-best)[: min(_PANEL, np.count_nonzero(best > gain))]
            if not rows.size:
                return
            self._rebase_panel(rows, weight, gain)

    def _best_gains(self, weight: Floats) -> Floats:
        sizes = np.abs(self.rates.data)
        sizes[sizes <= SMALLEST_PIVOT] = 0
        sizes *= weight[self.basic][self.rates.indices]
        return row_reduce(np.maximum, self.rates, sizes, 0.0) / weight[self.nonbasic]

    def _rebase_panel(self, rows: Indices, weight: Floats, gain: float) -> None:
        """Let each of those directions pivot once, if it still gains by then."""
        block = self.rates[rows]
        columns = np.flatnonzero(np.bincount(block.indices))
        panel = Panel(self.nonbasic[rows], self.basic[columns], block[:, columns].toarray())
        for j in range(len(rows)):
            panel.swap_if_gaining(j, weight, gain)
        new = sparse.csr_array(panel.rates)
        new = sparse.csr_array((new.data, columns[new.indices], new.indptr), block.shape)

        # The other directions must not move the entries that have just left the basis.
        left = columns[panel.basic != self.basic[columns]]
        row_of = np.zeros(len(weight), np.intp)
        row_of[panel.nonbasic] = np.arange(len(rows))
        rest = np.setdiff1d(np.arange(len(self.nonbasic)), rows, assume_unique=True)
        others = self.rates[rest]
        shares = others[:, left]
        has_left = np.isin(np.arange(len(self.basic)), left)
        others.data[has_left[others.indices]] = 0
        others = plus_product(others, -shares, new[row_of[self.basic[left]]])
        self.rates = sparse.vstack([others, new], format="csr")[np.argsort(np.append(rest, rows))]
        self.nonbasic[rows], self.basic[columns] = panel.nonbasic, panel.basic


class Panel(Tableau):
    """A part of a sparse tableau. What cancels must become exactly zero, or it would fill."""

    keeps_zeros = True


AnyTableau = Tableau | SparseTableau


def is_large(rows: int, columns: int) -> bool:
    return rows * columns >= _FEWEST_ELEMENTS


def suits_sparse_form(nonzeros: int, rows: int, columns: int) -> bool:
    return is_large(rows, columns) and nonzeros <= _MOST_FILL * rows * columns


def require_room(nonzeros: int, how: str = "fills in to") -> None:
    if nonzeros > MAX_NONZEROS:
        raise TooLarge(
            f"the model is too large: its tableau {how} about {nonzeros:,} nonzeros "
            f"(Hessian included), and the limit is {MAX_NONZEROS:,}"
        )


def fitting_tableau(
    nonbasic: Indices, basic: Indices, rates: Floats | sparse.sparray
) -> AnyTableau:
    """A tableau with its own copy of the rates, in the form that suits their size and fill."""
    if isinstance(rates, np.ndarray):
        return Tableau(nonbasic, basic, rates.copy())
    if not suits_sparse_form(rates.nnz, len(nonbasic), len(basic)):
        return Tableau(nonbasic, basic, rates.toarray(order="C"))
    return SparseTableau(nonbasic, basic, sparse.csr_array(rates, copy=True))


def plus_product(
    base: sparse.csr_array, shares: sparse.csr_array, rows: sparse.csr_array
) -> sparse.csr_array:
    """`base + shares @ rows`, without the sums that only rounding keeps from zero."""
    added = np.minimum((shares != 0) @ np.diff(rows.indptr), base.shape[1]).sum()
    require_room(max(base.nnz, added // 2))
    # An imaginary part sums the sizes of the terms, in the same product.
    terms = sparse.vstack([base, rows, -rows], format="csr")
    terms.data = terms.data + 1j * np.abs(terms.data)
    parts = sparse.eye_array(base.shape[0], format="csr"), shares.maximum(0), (-shares).maximum(0)
    total = sparse.hstack(parts, format="csr") @ terms
    values = np.where(np.abs(total.data.real) > CANCELLED * total.data.imag, total.data.real, 0)
    result = sparse.csr_array((values, total.indices, total.indptr), base.shape)
    result.eliminate_zeros()
    return result
