"""The law that the user asked for."""

import warnings
from typing import NamedTuple

from mc2jax.errors import InputError, ModelWarning, NoDrawsError
from mc2jax.problem import Problem
from mc2jax.result import Result, Status


class Target(NamedTuple):
    """exp(-κ f), or with `within` or `margin` the uniform law on the near-optimal solutions."""

    kappa: float = 0.0
    within: float | None = None
    margin: float | None = None

    @property
    def is_near_optimal(self) -> bool:
        return self.within is not None or self.margin is not None

    def level(self, problem: Problem, best: Result) -> float:
        """The worst objective value that counts as near the optimum."""
        if best.status == Status.UNBOUNDED:
            raise InputError(f"there is no optimum to be near. {best.message}")
        if best.objective is None:
            raise NoDrawsError(best.message)
        if best.status != Status.OPTIMAL:
            message = f"measuring from {best.objective:.10g}, which is not proved optimal"
            warnings.warn(message, ModelWarning, stacklevel=2)
        if self.within and self.margin is None and abs(best.objective) < 1e-9:
            message = "the optimum is 0, so any fraction of it is too: give an absolute margin"
            warnings.warn(message, ModelWarning, stacklevel=2)
        room = max((self.within or 0) * abs(best.objective), self.margin or 0)
        return best.objective + problem.sign * room
