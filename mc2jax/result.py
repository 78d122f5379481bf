"""What the solvers return."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

from mc2jax.problem import Floats, Problem
from mc2jax.samples import Samples
from mc2jax.tables import Block, as_html, as_text


class Status(enum.StrEnum):
    """What is known of a model. Members compare equal to their lower-case names."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NO_SOLUTION = "no_solution"


_MESSAGES = {
    Status.OPTIMAL: "The point is feasible and a checked bound closes the gap. "
    "Sample with `within` to see what else is nearly as good.",
    Status.FEASIBLE: "The point is feasible, but no bound proves it optimal. "
    "Try a longer time limit or another seed.",
    Status.INFEASIBLE: "No point meets all the limits.",
    Status.UNBOUNDED: "The objective improves without end along a checked ray.",
    Status.NO_SOLUTION: "No feasible point was found, and none was ruled out. "
    "Try a longer time limit or another seed.",
}


class History(NamedTuple):
    """The best objective and bound over time, NaN while there was none."""

    seconds: Floats
    objective: Floats
    bound: Floats


class Pool(NamedTuple):
    """Distinct good solutions, best first: `x` of shape (k, n), and `objective` of shape (k,)."""

    x: Floats
    objective: Floats


class LogEstimate(NamedTuple):
    """An estimate of a positive quantity, by its logarithm and that logarithm's standard error."""

    log_value: float
    standard_error: float

    @property
    def value(self) -> float:
        """The quantity itself, or infinity if it is too large for a float."""
        return math.exp(self.log_value) if self.log_value < 709 else math.inf

    def interval(self, sigmas: float = 3.0) -> tuple[float, float]:
        """The quantity, this many standard errors down and up."""
        low, high = (self.log_value + side * sigmas * self.standard_error for side in (-1, 1))
        return self._replace(log_value=low).value, self._replace(log_value=high).value


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of any solver. A field that does not apply is None.

    Attributes:
        status: `optimal`, `feasible`, `infeasible`, `unbounded` or `no_solution`.
        message: What the status means here, and what to try next.
        x: The best point, shape (n,), checked against the model as given.
        objective: Its value in the model's own sense, constant included.
        bound: A checked limit on the optimum.
        max_violation: The worst breach of a limit at `x`; see `Problem.max_violation`.
        duals: Derivatives of the optimum by the rows' limits, shape (m,).
        reduced_costs: Derivatives of the optimum by the variables' bounds, shape (n,).
        ray: If unbounded, the direction, shape (n,). If infeasible, the multipliers of the rows
            that contradict the bounds, shape (m,).
        names, row_names: Labels of `x` and of `duals`.
        seconds: Wall time, compilation included.
        interrupted: Whether Ctrl-C ended the run.
        history: The objective and bound over time.
        pool: Distinct good solutions of an integer model, or the modes of a function.
        interval: For an expected value, its 95% confidence interval; a point if it is exact.
        sampled_bound: A bound for the sampled scenarios, which holds for the model only on average.
        samples: The draws behind a one-stage decision.
        surrogate: The model that chose a two-stage decision; see `sample_decisions`.
    """

    status: Status
    message: str = ""
    x: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    max_violation: float | None = None
    duals: Floats | None = None
    reduced_costs: Floats | None = None
    ray: Floats | None = None
    names: tuple[str, ...] = ()
    row_names: tuple[str, ...] = ()
    seconds: float = 0.0
    interrupted: bool = False
    history: History | None = None
    pool: Pool | None = None
    interval: tuple[float, float] | None = None
    sampled_bound: float | None = None
    samples: Samples | None = None
    surrogate: Problem | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", self.message or _MESSAGES[self.status])

    @property
    def gap(self) -> float | None:
        """|objective - bound| / max(1, |objective|)."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(1.0, abs(self.objective))

    @property
    def fun(self) -> float | None:
        """SciPy's name for `objective`."""
        return self.objective

    @property
    def success(self) -> bool:
        """Whether `x` is a feasible answer. Only `status` says if it is proved optimal."""
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)

    @property
    def values(self) -> dict[str, float]:
        """`x` by variable name."""
        return {} if self.x is None else dict(zip(self.names, self.x.tolist(), strict=True))

    def replace(self, **changes: Any) -> "Result":
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return self.summary(limit=10)

    def summary(self, limit: int = 20) -> str:
        """The headline figures, and up to `limit` of the variables that are not zero."""
        return as_text(self._blocks(limit))

    def _repr_html_(self) -> str:
        return as_html(self._blocks(20))

    def _blocks(self, limit: int) -> list[Block]:
        numbers = [
            ("objective", self.objective, ".10g"),
            ("bound", self.bound, ".10g"),
            ("sampled bound", self.sampled_bound, ".10g"),
            ("gap", self.gap, ".2g"),
            ("max violation", self.max_violation, ".2g"),
            ("seconds", self.seconds, ".2f"),
        ]
        known = [(label, f"{value:{form}}") for label, value, form in numbers if value is not None]
        if self.interval and self.interval[0] < self.interval[1]:
            known.insert(1, ("95% interval", "{:.8g} to {:.8g}".format(*self.interval)))
        rows = [(name, f"{value:.10g}") for name, value in self.values.items() if value]
        left_out = len(self.values) - len(rows[:limit])
        note = f"({left_out} more{', all zero' * (len(rows) <= limit)})" * bool(left_out)
        return [[("status", str(self.status)), *known], self.message, rows[:limit], note]
