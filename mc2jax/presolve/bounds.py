"""Turns rows with a single variable into bounds. PyPSA writes every bound as such a row."""

import numpy as np

from mc2jax.model.problem import Floats, Indices
from mc2jax.presolve.system import System


class GatheredBounds:
    """Each variable takes its bounds from the tightest of the rows that hold only that variable.

    Attributes:
        system: The same set, with only the rows that hold several variables.
    """

    def __init__(self, entries: System) -> None:
        """`entries` has a row for every limit and no bounds. Each variable has a row to itself."""
        matrix, lower, upper = entries
        counts = np.diff(matrix.indptr)
        self._rows, single = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
        columns, rates = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        self._rates = np.ones(len(counts))
        self._rates[single] = rates
        lows = np.where(rates > 0, lower[single], upper[single]) / rates
        highs = np.where(rates > 0, upper[single], lower[single]) / rates
        at_low, at_high = _least_of_each(columns, -lows), _least_of_each(columns, highs)
        self._bound_entries = single[at_low], single[at_high]
        # Bounds may cross by rounding. If by more, no point will pass its check.
        lower = np.append(np.minimum(lows[at_low], highs[at_high]), lower[self._rows])
        upper = np.append(highs[at_high], upper[self._rows])
        self.system = System(matrix[self._rows], lower, upper)

    @classmethod
    def of(cls, system: System) -> "GatheredBounds":
        return cls(System(system.normals(), system.lower, system.upper))

    def restore_multipliers(self, reduced_costs: Floats, duals: Floats) -> Floats:
        """A multiplier for each given entry, from those of `system`'s bounds and rows."""
        multipliers = np.zeros(len(self._rates))
        multipliers[self._rows] = duals
        sources = np.where(reduced_costs > 0, *self._bound_entries)
        multipliers[sources] = reduced_costs / self._rates[sources]
        return multipliers


def _least_of_each(groups: Indices, values: Floats) -> Indices:
    """Where each group has its least value, in the order of the groups."""
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]
