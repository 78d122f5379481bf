"""The law that the user asked for."""

from typing import NamedTuple

from mc2jax.errors import InputError, ModelWarning, NoDrawsError, require_positive, warn_caller
from mc2jax.model.problem import Floats, Problem, as_vector
from mc2jax.near_optimal.level import Level
from mc2jax.results.result import Result, Status


class Target(NamedTuple):
    """exp(-κ f), or the uniform law on the solutions near the optimum or as good as `limit`.

    With `over="integers"` that law is on the integers' patterns, each at its best completion.
    With a `cap`, variables that would be unbounded stay within ±cap.

    `limit` is the user's `level`. Checkpoints store the fields by name, so they cannot be renamed.
    """

    kappa: float = 0.0
    within: float | None = None
    margin: float | None = None
    limit: float | None = None
    over: str | None = None
    cap: float | None = None

    @property
    def is_near_optimal(self) -> bool:
        return self.within is not None or self.margin is not None or self.limit is not None

    def check(self) -> None:
        for name in ("kappa", "within", "margin"):
            require_positive(name, getattr(self, name), or_zero=True)
        require_positive("cap", self.cap)
        if self.kappa and self.is_near_optimal:
            other = "within and margin" if self.limit is None else "level"
            raise InputError(f"give kappa, or {other}, but not both")
        if self.over is not None and not (isinstance(self.over, str) and self.over == "integers"):
            raise InputError(f"over must be 'integers' or None, not {self.over!r}")
        if self.limit is not None:
            as_vector("level", self.limit, 1, finite=True)
            if self.within is not None or self.margin is not None:
                raise InputError("give level, or within and margin, but not both")

    @property
    def subject(self) -> str:
        """What is infeasible if the target's set is empty, to begin a message with."""
        return "The model" if self.limit is None else "The model, held to that level,"

    def require_reached(self, problem: Problem, x: Floats) -> None:
        """Raise `NoDrawsError` if the best point found is worse than the user's level."""
        if self.limit is not None and not Level.at(problem, self.limit).holds(x):
            objective = problem.objective(x)
            raise NoDrawsError(f"The best objective found, {objective:.10g}, misses the level.")

    def level(self, problem: Problem, best: Result) -> float:
        """The worst objective value that counts as near the optimum."""
        if self.limit is not None and best.x is not None:
            self.require_reached(problem, best.x)
            return self.limit
        if best.status == Status.UNBOUNDED:
            raise InputError(f"there is no optimum to be near. {best.message}")
        if best.objective is None:
            raise NoDrawsError(best.message)
        for message in self.doubts(best.objective, is_proved=best.status == Status.OPTIMAL):
            warn_caller(message, ModelWarning)
        return best.objective + problem.sign * self.margin_at(best.objective)

    def margin_at(self, optimum: float) -> float:
        """How much worse than this best objective value a solution may be."""
        return max((self.within or 0) * abs(optimum), self.margin or 0)

    def doubts(self, optimum: float, *, is_proved: bool) -> tuple[str, ...]:
        """Why a level measured from this value may not be the one that the user meant."""
        if self.limit is not None:
            return ()
        doubts = []
        if not is_proved:
            doubts.append(f"measuring from {optimum:.10g}, which is not proved optimal")
        if self.within and self.margin is None and abs(optimum) < 1e-9:
            doubts.append("the optimum is 0, so any fraction of it is too: give an absolute margin")
        return tuple(doubts)
