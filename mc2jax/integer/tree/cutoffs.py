"""The cutoff that a known solution allows, and the energy that a bound rounds up to."""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.checks import certificates
from mc2jax.integer.presolve.tightening import Presolved
from mc2jax.model.problem import Problem

# A cutoff lies this share of a step above the next energy, so that rounding cannot prune it.
_MARGIN = 1e-3


class Cutoffs(NamedTuple):
    """Every solution's energy is `origin` plus a whole number of steps, unless `step` is 0.

    Attributes:
        gap: The relative gap at which the user is content.
    """

    problem: Problem
    origin: float
    step: float
    gap: float

    @classmethod
    def of(cls, problem: Problem, model: Presolved, gap: float) -> "Cutoffs":
        return cls(problem, model.constant, model.energy_step, gap)

    def below(self, energy: float) -> float:
        """The cutoff, given a solution with this energy: nodes whose bound is worse are pruned."""
        if energy == math.inf:
            return energy
        yardstick = certificates.yardstick(self.problem, self.problem.sign * energy)
        # With no objective the yardstick is 0, and any cutoff under the energy will do.
        proof = certificates.GAP_TOLERANCE * yardstick or 1.0
        # A little inside the gap, so that a finished tree is sure to have closed it.
        cutoff = energy - 0.9 * max(proof, self.gap * max(1, abs(energy)))
        if not self.step:
            return cutoff
        steps = np.round((energy - self.origin) / self.step)
        return min(cutoff, self.origin + self.step * (steps - 1 + _MARGIN))

    def raised(self, bound: float) -> float:
        """The least energy that a solution can have, given that it is at least `bound`."""
        if not self.step or not math.isfinite(bound):
            return bound
        steps = np.ceil((bound - self.origin) / self.step - _MARGIN / 2)
        return max(bound, self.origin + self.step * steps)
