"""What the solvers return."""

import dataclasses
import enum
from typing import TYPE_CHECKING, Any, NamedTuple

from mc2jax.model.problem import Floats, Problem
from mc2jax.results.samples import Samples
from mc2jax.results.tables import Block, Tabulated, as_text, import_pandas

if TYPE_CHECKING:
    from pandas import Series


class Status(enum.StrEnum):
    """What is known of a model. Members compare equal to their lower-case names.

    Attributes:
        OPTIMAL: The point is feasible, and a checked bound or a partner's closes the gap.
        FEASIBLE: The point is feasible, but nothing proves it optimal.
        INFEASIBLE: No point meets all the limits.
        UNBOUNDED: The objective improves without end along a checked ray.
        NO_SOLUTION: No feasible point was found, and none was ruled out.

    Example:
        >>> Status.OPTIMAL == "optimal"
        True
    """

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
    """The best objective and bound after each update of a run.

    Attributes:
        seconds: The time of each update since the call began, shape (k,).
        objective, bound: Shape (k,), NaN while there was none.
    """

    seconds: Floats
    objective: Floats
    bound: Floats


class Pool(NamedTuple):
    """Distinct good solutions, best first.

    Attributes:
        x: The points, shape (k, n).
        objective: Their values, shape (k,).
    """

    x: Floats
    objective: Floats


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Tabulated):
    """The outcome of any solver. A field that does not apply is None.

    Attributes:
        status: `optimal`, `feasible`, `infeasible`, `unbounded` or `no_solution`.
        message: What the status means here, and what to try next.
        x: The best point, shape (n,), checked against the model as given.
        objective: Its value in the model's own sense, constant included.
        bound: A limit on the optimum. It is checked, unless it is a partner's on an integer model.
        max_violation: The worst breach of a limit at `x`; see `Problem.max_violation`.
        duals: Derivatives of the optimum by the rows' limits, shape (m,).
        reduced_costs: Derivatives of the optimum by the variables' bounds, shape (n,).
        ray: If unbounded, the direction, shape (n,). If infeasible, the multipliers of the rows
            that contradict the bounds, shape (m,), unless the proof is of another kind.
        names, row_names: Labels of `x` and of `duals`.
        seconds: Wall time, compilation included.
        interrupted: Whether Ctrl-C ended the run.
        history: The objective and bound over time.
        pool: Distinct good solutions of an integer model, or the modes of a function.
        interval: For an expected value, its 95% confidence interval; a point if it is exact.
        sampled_bound: A bound for the sampled scenarios, which holds for the model only on average.
        samples: The draws behind a one-stage decision.
        surrogate: The model that chose a two-stage decision; see `sample_decisions`.
        statistical_bound: From sampled scenarios, a limit on the optimum at 95% confidence.
        evpi: The expected value of perfect information: what knowing the scenario before the first
            stage would gain over `x`.
        vss: The value of the stochastic solution: what `x` gains over the decision that is best
            for the mean scenario. It is infinite if that one has no recourse in some scenario.
        copies: How many sampled scenarios chose `x`.
        too_few_scenarios: Whether they were too few to rely on. The message says why.
        found_by: With a partner, who found `x`: "mc2jax", "HiGHS", or "the start".
        bound_by: With a partner, whose `bound` it is: "mc2jax" or "HiGHS".
        proved_by: With a partner, who proved the status `optimal`, `infeasible` or `unbounded`.
            The message says whether that proof could be checked.

    Example:
        >>> import numpy as np
        >>> x, names = np.array([3.0, 0.0]), ("wheat", "barley")
        >>> result = Result(Status.FEASIBLE, x=x, objective=50.0, bound=49.0, names=names)
        >>> result.success, result.fun, result.gap
        (True, 50.0, 0.02)
        >>> result.values
        {'wheat': 3.0, 'barley': 0.0}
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
    statistical_bound: float | None = None
    evpi: float | None = None
    vss: float | None = None
    copies: int | None = None
    too_few_scenarios: bool | None = None
    found_by: str | None = None
    bound_by: str | None = None
    proved_by: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", self.message or _MESSAGES[self.status])

    @property
    def gap(self) -> float | None:
        """|objective - bound| / max(1, |objective|), or None if either is unknown."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(1.0, abs(self.objective))

    @property
    def statistical_gap(self) -> float | None:
        """From the far end of `interval` to `statistical_bound`, over max(1, |objective|), or None.

        The true gap is no larger with a confidence of at least 92.5%, as the two may each fail.
        """
        if self.objective is None or self.interval is None or self.statistical_bound is None:
            return None
        distance = max(abs(end - self.statistical_bound) for end in self.interval)
        return distance / max(1.0, abs(self.objective))

    @property
    def fun(self) -> float | None:
        """The objective at `x`, under SciPy's name for it."""
        return self.objective

    @property
    def success(self) -> bool:
        """Whether `x` is a feasible answer. Only `status` says if it is proved optimal."""
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)

    @property
    def values(self) -> dict[str, float]:
        """The values of `x` by variable name. Empty if there is no point."""
        return {} if self.x is None else dict(zip(self.names, self.x.tolist(), strict=True))

    def to_pandas(self) -> "Series":
        """Convert the point to a labelled column.

        Returns:
            The values of `x` by variable name. It is empty if there is no point.

        Raises:
            ImportError: pandas is not installed.

        Example:
            >>> import numpy as np
            >>> result = Result(Status.FEASIBLE, x=np.array([3.0, 0.0]), names=("wheat", "barley"))
            >>> result.to_pandas().to_dict()
            {'wheat': 3.0, 'barley': 0.0}
        """
        return import_pandas().Series(self.values, dtype=float, name="x")

    def replace(self, **changes: Any) -> "Result":
        """Copy the result with some fields changed. Nothing is checked again.

        Args:
            **changes: Fields of `Result`, by name.

        Returns:
            A new result that shares its arrays with this one.

        Example:
            >>> Result(Status.FEASIBLE, objective=10.0).replace(bound=9.0).gap
            0.1
        """
        return dataclasses.replace(self, **changes)

    def summary(self, limit: int = 20) -> str:
        """Describe the result: its headline figures, its message and its non-zero variables.

        Args:
            limit: The most variables to list.

        Returns:
            Plain text in aligned columns.

        Example:
            >>> print(Result(Status.INFEASIBLE).summary())
            status   infeasible
            seconds  0.00
            <BLANKLINE>
            No point meets all the limits.
        """
        return as_text(self._blocks(limit))

    def _blocks(self, limit: int) -> list[Block]:
        numbers = [
            ("objective", self.objective, ".10g"),
            ("bound", self.bound, ".10g"),
            ("sampled bound", self.sampled_bound, ".10g"),
            ("gap", self.gap, ".2g"),
            ("95% bound", self.statistical_bound, ".8g"),
            ("statistical gap", self.statistical_gap, ".2g"),
            ("copies", self.copies, ","),
            ("value of perfect information", self.evpi, ".6g"),
            ("value of the stochastic solution", self.vss, ".6g"),
            ("max violation", self.max_violation, ".2g"),
            ("seconds", self.seconds, ".2f"),
        ]
        known = [(label, f"{value:{form}}") for label, value, form in numbers if value is not None]
        if self.interval and self.interval[0] < self.interval[1]:
            known.insert(1, ("95% interval", "{:.8g} to {:.8g}".format(*self.interval)))
        bound_by = None if self.proved_by else self.bound_by
        sources = ("found by", self.found_by), ("bound by", bound_by), ("proved by", self.proved_by)
        known += [(label, name) for label, name in sources if name]
        rows = [(name, f"{value:.10g}") for name, value in self.values.items() if value]
        left_out = len(self.values) - len(rows[:limit])
        note = f"({left_out} more{', all zero' * (len(rows) <= limit)})" * bool(left_out)
        return [[("status", str(self.status)), *known], self.message, rows[:limit], note]
