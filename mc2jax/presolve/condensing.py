"""Eliminates singleton and doubleton equalities, with a postsolve for points and multipliers.

Such an equality fixes a variable or ties it to another, and metabolic networks are full of them.
Any other row with a single variable becomes a bound.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mc2jax.model.problem import Floats
from mc2jax.presolve.bounds import GatheredBounds
from mc2jax.presolve.system import System
from mc2jax.stopping import stop_if_asked

# A sum this small beside its terms is taken for 0.
_CANCELLED = 1e-14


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
