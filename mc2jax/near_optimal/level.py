"""Says which points are as good as a level, allowing for rounding and for nothing more.

A *level* is the worst objective value to allow. A point's *energy* is its objective without the
constant, signed so that less is better.
"""

from typing import NamedTuple

import numpy as np

from mc2jax.checks.models import constraints_of
from mc2jax.checks.tolerances import DOUBLE
from mc2jax.model.problem import INTEGER, Floats, Mask, Problem

_EPSILON = float(np.finfo(float).eps)
# Pivots leave a continuous variable this far from its vertex, in the unit of its tolerance.
_PIVOTING_ERROR = 1e-10
# The rounding of terms is allowed for up to so many times a variable's floor.
_LARGE = 2.0**10


class Level(NamedTuple):
    """A level, as an objective value and as an energy. Points are compared by the energy.

    Attributes:
        value: The level itself, in the model's sense and with its constant.
        energy: The most that `energies` may be, with the rounding of the level.
    """

    problem: Problem
    value: float
    energy: float

    @classmethod
    def at(cls, problem: Problem, value: float) -> "Level":
        """The level with this objective value."""
        energy = problem.sign * (value - problem.constant)
        # The value may be another solver's optimum, with that solver's rounding.
        theirs = min(DOUBLE.rounding * abs(energy), DOUBLE.feasibility)
        return cls(problem, value, energy + theirs + _EPSILON * abs(value))

    @classmethod
    def beyond(cls, problem: Problem, best: Floats, margin: float, doubt: float = 0.0) -> "Level":
        """`margin` worse than the point `best`, whose objective may be too good by `doubt`."""
        energy = energies(problem, best) + rounding(problem, best) + margin * (1 + 4 * _EPSILON)
        value = problem.objective(best) + problem.sign * margin
        return cls(problem, float(value), float(energy) + doubt)

    def holds(self, x: Floats) -> Mask:
        """Which points, shape (..., n), are as good as the level."""
        return least_energies(self.problem, x) <= self.energy

    @property
    def cutoff(self) -> float:
        """The signed objective past which a search may prune. It is looser than `holds`."""
        problem = self.problem
        floors = constraints_of(problem).floors[: problem.num_variables]
        # Terms may cancel at the level, so its own size does not show their rounding.
        sizes = np.abs(np.clip(0, problem.lower, problem.upper)) + _LARGE * floors
        sizes = np.minimum(sizes, np.maximum(np.abs(problem.lower), np.abs(problem.upper)))
        slack = 4 * DOUBLE.cancellation * abs(self.energy) + rounding(problem, sizes)
        constant = problem.sign * problem.constant
        return float(self.energy + slack + constant + 2 * _EPSILON * abs(constant))


def energies(problem: Problem, x: Floats) -> Floats:
    """The objective without its constant, signed so that less is better."""
    value = x @ problem.cost
    if problem.hessian is not None:
        value = value + ((x @ problem.hessian) * x).sum(axis=-1) / 2
    return problem.sign * value


def least_energies(problem: Problem, x: Floats) -> Floats:
    """What a level is compared with: the least that the `energies` may be, given rounding."""
    return energies(problem, x) - rounding(problem, x)


def rounding(problem: Problem, x: Floats) -> Floats:
    """How far `energies` may be from that of the exact solution which x stands for."""
    sizes, slopes = np.abs(x), np.abs(problem.cost)
    if problem.hessian is not None:
        slopes = slopes + sizes @ abs(problem.hessian)
    constraints = constraints_of(problem)
    is_exact = (problem.integrality & INTEGER > 0) | constraints.is_fixed
    floors = np.where(is_exact, 0, constraints.floors[: problem.num_variables])
    shares = np.where(is_exact, 8 * _EPSILON, DOUBLE.cancellation)
    by_pivots = _PIVOTING_ERROR * np.minimum((slopes * floors).max(axis=-1), 1)
    return (shares * slopes * sizes).sum(axis=-1) + by_pivots
