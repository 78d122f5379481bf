"""The law that the user asked for."""

from typing import NamedTuple

import numpy as np

from mc2jax.checks.certificates import is_feasible
from mc2jax.errors import InputError, NoDrawsError, require_positive
from mc2jax.model.problem import Floats, Problem, as_vector
from mc2jax.near_optimal.level import Level
from mc2jax.runtime.arguments import Start, start_point


class Target(NamedTuple):
    """exp(-κ f), or the uniform law on the solutions near the optimum or as good as `limit`.

    With `over="integers"` that law is on the integers' patterns, each at its best completion.
    With a `cap`, variables that would be unbounded stay within ±cap.

    `limit` is the user's `level`. Checkpoints store `law` by name, so its fields cannot be renamed.

    Attributes:
        start: A checked solution of the model as given.
        level_source: What `limit` rests on, if it was measured from an optimum.
    """

    kappa: float = 0.0
    within: float | None = None
    margin: float | None = None
    limit: float | None = None
    over: str | None = None
    cap: float | None = None
    start: tuple[float, ...] | None = None
    level_source: str = ""

    @property
    def law(self) -> dict[str, object]:
        """The fields that decide the law."""
        return {k: v for k, v in self._asdict().items() if k not in ("start", "level_source")}

    @property
    def needs_optimum(self) -> bool:
        return self.within is not None or self.margin is not None

    @property
    def is_near_optimal(self) -> bool:
        return self.needs_optimum or self.limit is not None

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
            if self.needs_optimum:
                raise InputError("give level, or within and margin, but not both")

    def starting_at(self, problem: Problem, start: Start | None) -> "Target":
        """Check the target and the user's start, and join them."""
        self.check()
        x = start_point(problem, start)
        return self if x is None else self._replace(start=tuple(x.tolist()))

    def start_in(self, problem: Problem) -> Floats | None:
        """The start, unless a cap or a level that was added to the model rules it out."""
        if self.start is None:
            return None
        x = np.array(self.start)
        return x if is_feasible(problem, x) else None

    @property
    def subject(self) -> str:
        """What is infeasible if the target's set is empty, to begin a message with."""
        return "The model" if self.limit is None else "The model, held to that level,"

    def is_reached(self, problem: Problem, x: Floats) -> bool:
        """Whether a point is as good as the user's level, if there is one."""
        return self.limit is None or bool(Level.at(problem, self.limit).holds(x))

    def require_reached(self, problem: Problem, x: Floats) -> None:
        """Raise `NoDrawsError` if the best point found is worse than the user's level."""
        if not self.is_reached(problem, x):
            objective = problem.objective(x)
            raise NoDrawsError(f"The best objective found, {objective:.10g}, misses the level.")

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
