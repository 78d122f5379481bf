"""The one budget that decides when work stops."""

import dataclasses
import math
import time
from typing import Literal, TypeAlias

# With no time limit, a method whose size is a matter of choice is sized for this many seconds.
PLANNED_WITHOUT_LIMIT = 120.0

Loop: TypeAlias = Literal["annealing", "integer search"]


@dataclasses.dataclass(frozen=True)
class Budget:
    """The time of one call, or of a part of it.

    With no limit, nothing that a budget says depends on the clock, so a seed fixes the answer.

    Attributes:
        limit: Seconds from `started`, or None.
        is_hurried: Whether other work waits for this, so that a search should end when it stalls.
    """

    limit: float | None = None
    is_hurried: bool = False
    started: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return math.inf if self.limit is None else self.limit - self.elapsed

    @property
    def planned(self) -> float:
        """The seconds to size work for."""
        return self.limit or PLANNED_WITHOUT_LIMIT

    @property
    def is_patient(self) -> bool:
        """Whether a search that has stalled should go on, as the user gave it the time."""
        return self.limit is not None and not self.is_hurried

    def has_left(self, share: float) -> bool:
        """Whether at least that share of the limit remains."""
        return self.remaining >= share * self.planned

    def part(self, share: float) -> "Budget":
        """A budget that starts now, with that share of the time left."""
        return Budget(self.limit and max(share * self.remaining, 1e-3), self.is_hurried)


class IterationLimit(Exception):
    """Raised inside a solver that would begin one iteration too many."""


@dataclasses.dataclass
class Iterations:
    """Counts the steps of one of the solvers' loops, and ends the work at a limit on them."""

    counted: Loop | None = None
    limit: float = math.inf
    count: int = 0

    def begin(self, loop: Loop) -> None:
        """Count a step, if it is one of the counted loop's. Other loops may run within that one."""
        if loop == self.counted:
            if self.count >= self.limit:
                raise IterationLimit
            self.count += 1
