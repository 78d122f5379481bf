"""Removes short rows, with a postsolve for points and multipliers.

A singleton or doubleton equality fixes a variable or ties it to another, and metabolic networks are
full of them. Any other row with a single variable becomes a bound. PyPSA writes every bound so.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mc2jax.model.problem import Floats, Indices
from mc2jax.presolve.system import System
from mc2jax.stopping import stop_if_asked

# A sum this small beside its terms is taken for 0.
_CANCELLED = 1e-14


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


class Condensed:
    """A well-scaled system in fewer variables z, from which `x = origin + lift @ z`.

    Attributes:
        system: The set of z.
        origin: Shape (n,).
        lift: Shape (n, d), with at most one element in each row.
    """

    def __init__(self, given: System, rounds: int = 50) -> None:
        """Each round eliminates rows that the last made short. With none, bounds are gathered."""
        size, (given, self._unit) = given.size, given.equilibrated()
        is_fixed = given.lower[:size] == given.upper[:size]
        self._normals = given.normals()
        self._transposed = self._normals.T.tocsr()
        self._kept = np.flatnonzero(~is_fixed)
        self.origin = np.where(is_fixed, given.lower[:size], 0.0)
        self.lift = sparse.eye_array(size, format="csr")[:, self._kept]
        # Each of these entries is an equality that was solved for the variable beside it.
        self._solved_entries: list[int] = []
        self._solved_variables: list[int] = []
        for _ in range(rounds):
            stop_if_asked()
            if not self._eliminate(given):
                break
        pivots = self._normals[self._solved_entries][:, self._solved_variables]
        self._pivots = linalg.splu(pivots.T.tocsc()) if self._solved_entries else None
        self._bounds = GatheredBounds(self._entries_in_z(given))
        self.system = self._bounds.system
        self.origin = self._unit[:size] * self.origin
        self.lift = sparse.csr_array(sparse.diags_array(self._unit[:size]) @ self.lift)
        self._lift_transposed = self.lift.T.tocsr()

    def cost(self, form: Floats) -> Floats:
        """The coefficients of `form @ x` in z."""
        return self._lift_transposed @ form

    def restore(self, z: Floats) -> Floats:
        return self.origin + self.lift @ z

    def condense(self, x: Floats) -> Floats:
        """The z of a point of the set."""
        return (x / self._unit[: len(x)])[self._kept]

    def restore_duals(self, cost: Floats, reduced_costs: Floats, duals: Floats) -> Floats:
        """The given rows' multipliers for `cost @ x`, from those of z's bounds and rows."""
        multipliers = self._bounds.restore_multipliers(reduced_costs, duals)
        if self._pivots is not None:
            residual = cost * self._unit[: len(cost)] - self._transposed @ multipliers
            multipliers[self._solved_entries] = self._pivots.solve(residual[self._solved_variables])
        return (multipliers / self._unit)[len(cost) :]

    def _entries_in_z(self, given: System) -> System:
        """Every entry of the given system as a row over z. There are no bounds yet."""
        matrix = self._normals @ self.lift
        terms = abs(self._normals) @ abs(self.lift)
        matrix = sparse.csr_array(matrix * (abs(matrix) > _CANCELLED * terms))
        matrix.eliminate_zeros()
        moved = self._normals @ self.origin
        return System(matrix, given.lower - moved, given.upper - moved)

    def _eliminate(self, given: System) -> bool:
        """Solve short equalities that do not depend on each other. False if there are none."""
        matrix, lower, upper = self._entries_in_z(given)
        counts, size = np.diff(matrix.indptr), matrix.shape[1]
        short = np.flatnonzero((lower == upper) & (counts >= 1) & (counts <= 2))
        is_gone, is_needed = np.zeros(size, bool), np.zeros(size, bool)
        partner, factor, shift = np.arange(size), np.ones(size), np.zeros(size)
        for entry in short[np.argsort(counts[short], kind="stable")]:
            span = slice(matrix.indptr[entry], matrix.indptr[entry + 1])
            # The larger coefficient is the pivot, so that errors do not grow.
            order = np.argsort(-np.abs(matrix.data[span]), kind="stable")
            columns, values = matrix.indices[span][order], matrix.data[span][order]
            gone = columns[0]
            if is_gone[columns].any() or is_needed[gone]:
                continue
            is_gone[gone], is_needed[columns[-1]], partner[gone] = True, True, columns[-1]
            factor[gone] = -values[1] / values[0] if len(values) == 2 else 0.0
            shift[gone] = lower[entry] / values[0]
            self._solved_entries.append(entry)
            self._solved_variables.append(self._kept[gone])
        step = sparse.csr_array((factor, (np.arange(size), partner)), shape=(size, size))
        self.origin = self.restore(shift)
        self.lift = sparse.csr_array(self.lift @ step[:, np.flatnonzero(~is_gone)])
        self._kept = self._kept[~is_gone]
        return bool(is_gone.any())
