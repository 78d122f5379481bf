"""Sweeps of a model as given: rewrites it for `SweepSearch`, and restores the points."""

import numpy as np

from mc2jax.integer.presolve.rewriting import snapped, tightened, with_switches
from mc2jax.integer.search.sweeping import SweepSearch
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.patterns import with_switch_values
from mc2jax.presolve.substitution import without_continuous_equalities


class SweptForm:
    """A model in the form that sweeps work on.

    Attributes:
        switched: The model with switches and tight bounds.
        problem: That, without the equalities that define continuous variables.
    """

    def __init__(self, given: Problem) -> None:
        self._given, self.switched = given, tightened(with_switches(given))
        self._substituted = without_continuous_equalities(self.switched, strict=False)
        self.problem = self._substituted.problem

    def position(self, x: Floats) -> Floats:
        return self._substituted.positions(with_switch_values(self._given, x))

    def restore(self, positions: Floats) -> Floats:
        """Points of `switched`."""
        return self._substituted.lift.restore(positions)

    def advance(self, sweeps: SweepSearch) -> Floats:
        """Run a chunk, and return points of the given model to check."""
        points = np.concatenate([sweeps.advance(), sweeps.positions])
        return snapped(self._given, self.restore(points))
