"""The law that the user asked for."""

import warnings
from typing import NamedTuple

from mc2jax.errors import InputError, ModelWarning, NoDrawsError, require_positive
from mc2jax.problem import Problem, as_vector
from mc2jax.result import Result, Status


class Target(NamedTuple):
    """exp(-κ f), or the uniform law on the solutions near the optimum or as good as `limit`."""

    kappa: float = 0.0
    within: float | None = None
    margin: float | None = None
    limit: float | None = None

    @property
    def is_near_optimal(self) -> bool:
        return self.within is not None or self.margin is not None or self.limit is not None

    def check(self) -> None:
        for name in ("kappa", "within", "margin"):
            require_positive(name, getattr(self, name), or_zero=True)
        if self.kappa and self.is_near_optimal:
            raise InputError("give kappa, or within and margin, but not both")
        if self.limit is not None:
            as_vector("level", self.limit, 1, finite=True)
            if self.within is not None or self.margin is not None:
                raise InputError("give level, or within and margin, but not both")

    def level(self, problem: Problem, best: Result) -> float:
        """The worst objective value that counts as near the optimum."""
        if self.limit is not None and best.objective is not None:
            if problem.sign * (best.objective - self.limit) > 1e-9 * max(1.0, abs(self.limit)):
                raise NoDrawsError(
                    f"The best objective found, {best.objective:.10g}, misses the level."
                )
            return self.limit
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
