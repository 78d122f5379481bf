"""Two-stage models, and the laws of their random data."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.problem import Floats, Indices, Problem, as_matrix, as_vector

# In an element's place, these stand for the objective's row and the right-hand side's column.
COST, RIGHT_SIDE = -1, -1


class Table(NamedTuple):
    """Elements that change together: `changes` has a row per outcome."""

    elements: Indices
    changes: Floats
    probabilities: Floats

    def quantile(self, u: Floats) -> Floats:
        return self.changes[np.searchsorted(self.probabilities.cumsum()[:-1], u)]

    def mean(self) -> Floats:
        return self.probabilities @ self.changes


class Continuous(NamedTuple):
    """One element that changes by centre + spread · z, for a normal z or one uniform on [-1, 1]."""

    elements: Indices
    centre: float
    spread: float
    is_normal: bool

    def quantile(self, u: Floats) -> Floats:
        z = scipy.special.ndtri(np.clip(u, 1e-7, 1 - 1e-7)) if self.is_normal else 2 * u - 1
        return (self.centre + self.spread * z)[:, None]

    def mean(self) -> Floats:
        return np.array([self.centre])


@dataclasses.dataclass(frozen=True)
class Law:
    """How the elements at (`rows`, `columns`) differ from the core model.

    A scenario is a vector of those differences. They come from independent `factors`, or from a
    user's `sampler`.
    """

    rows: Indices
    columns: Indices
    factors: tuple[Table | Continuous, ...] = ()
    sampler: Callable[[np.random.Generator], Floats] | None = None

    @property
    def size(self) -> float:
        """The number of scenarios."""
        sizes = (len(f.changes) if isinstance(f, Table) else math.inf for f in self.factors)
        return math.inf if self.sampler else math.prod(map(float, sizes))

    def listed(self) -> tuple[Floats, Floats]:
        """Every scenario and its probability. The caller checks `size` first."""
        count = int(self.size)
        changes, probabilities, rest = (
            np.zeros((count, len(self.rows))),
            np.ones(count),
            np.arange(count),
        )
        for factor in self.factors:
            assert isinstance(factor, Table)
            rest, outcome = np.divmod(rest, len(factor.changes))
            changes[:, factor.elements] = factor.changes[outcome]
            probabilities *= factor.probabilities[outcome]
        return changes, probabilities

    def draw(self, rng: np.random.Generator, count: int, *, stratified: bool = False) -> Floats:
        """Independent scenarios, or a Latin hypercube of them."""
        if self.sampler:
            return np.array([self.sampler(rng) for _ in range(count)])
        u = rng.random((len(self.factors), count))
        if stratified:
            u = (rng.permuted(np.tile(np.arange(count), (len(u), 1)), axis=1) + 0.5) / count
        return self._at(u)

    def extremes(self) -> Floats:
        """The scenarios with every factor at its first, and at its last, outcome."""
        return self._at(np.tile([0.0, 1.0], (len(self.factors), 1)))[: 0 if self.sampler else 2]

    def mean(self) -> Floats | None:
        if self.sampler:
            return None
        changes = np.zeros(len(self.rows))
        for factor in self.factors:
            changes[factor.elements] = factor.mean()
        return changes

    def _at(self, quantiles: Floats) -> Floats:
        changes = np.zeros((quantiles.shape[1], len(self.rows)))
        for factor, u in zip(self.factors, quantiles, strict=True):
            changes[:, factor.elements] = factor.quantile(u)
        return changes


class Scenario(NamedTuple):
    """The second stage's data in one outcome. What is None keeps the core model's value.

    Attributes:
        cost: q, shape (n₂,).
        right_side: h, shape (m₂,): each row's lower limit, or its upper one if it has no lower.
            A range keeps its width.
        technology: T, shape (m₂, n₁).
    """

    cost: ArrayLike | None = None
    right_side: ArrayLike | None = None
    technology: Any = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TwoStageProblem:
    """Choose x, see a scenario, then choose y, to optimise c'x + E[q'y] with limits on Tx + Wy.

    Make one with `from_stages`, or by reading SMPS files.

    Attributes:
        core: Both stages as one model, first-stage variables and rows first.
        num_first, num_first_rows: How many of each belong to the first stage.
        law: The random changes to the core.
    """

    core: Problem
    num_first: int
    num_first_rows: int
    law: Law

    @classmethod
    def from_stages(
        cls,
        first: Problem,
        second: Problem,
        technology: Any,
        scenarios: Sequence[Scenario] | Callable[[np.random.Generator], Scenario],
        probabilities: ArrayLike | None = None,
    ) -> "TwoStageProblem":
        """Join two linear models of the same sense.

        Args:
            first: The model of x.
            second: The model of y, whose matrix is W.
            technology: T, which adds Tx to the rows of `second`.
            scenarios: A list, or a function that draws one from a NumPy generator.
            probabilities: For a list; equal by default.
        """
        link = as_matrix("technology", technology, first.num_variables)
        if link.shape[0] != second.num_rows:
            raise InputError(f"technology has {link.shape[0]} rows; expected {second.num_rows}")
        if first.sense != second.sense or first.hessian is not None or second.hessian is not None:
            raise InputError("both stages must be linear and have the same sense")

        def joined(field: str) -> Any:
            return np.append(getattr(first, field), getattr(second, field))

        def labels(early: tuple[str, ...], late: tuple[str, ...]) -> list[str]:
            return [*early, *(late if set(early).isdisjoint(late) else (f"{n}.2" for n in late))]

        core = Problem(
            joined("cost"),
            sparse.block_array([[first.matrix, None], [link, second.matrix]]),
            *map(joined, ("row_lower", "row_upper", "lower", "upper")),
            integrality=joined("integrality"),
            sense=first.sense,
            constant=first.constant + second.constant,
            names=labels(first.names, second.names),
            row_names=labels(first.row_names, second.row_names),
        )
        shell = cls(
            core, first.num_variables, first.num_rows, Law(np.zeros(0, int), np.zeros(0, int))
        )
        return dataclasses.replace(shell, law=shell._law_of(scenarios, probabilities))

    @property
    def names(self) -> tuple[str, ...]:
        """The first-stage variables."""
        return self.core.names[: self.num_first]

    @property
    def stage_elements(self) -> int:
        """Rows times columns of the second stage, and at least 1."""
        rows = self.core.num_rows - self.num_first_rows
        return max(1, rows * (self.core.num_variables - self.num_first))

    def first_stage(self) -> Problem:
        return _part(self.core, slice(self.num_first_rows), slice(self.num_first))

    def realised(self, scenario: Scenario | Floats) -> Problem:
        """Both stages as one model, for a `Scenario` or a vector from `law`."""
        core, (rows, columns, changes) = self.core, self._elements(scenario)
        cost, shift = rows == COST, columns == RIGHT_SIDE
        inner = ~cost & ~shift
        moved = np.bincount(rows[shift], changes[shift], core.num_rows)
        return core.replace(
            cost=core.cost + np.bincount(columns[cost], changes[cost], core.num_variables),
            matrix=core.matrix
            + sparse.csr_array((changes[inner], (rows[inner], columns[inner])), core.matrix.shape),
            row_lower=core.row_lower + moved,
            row_upper=core.row_upper + moved,
        )

    def recourse(self, scenario: Scenario | Floats, x: ArrayLike) -> Problem:
        """The second stage's model once x and the scenario are known. Solve it for y."""
        x = as_vector("x", x, self.num_first, finite=True)
        whole, rows = self.realised(scenario), slice(self.num_first_rows, None)
        stage = _part(whole, rows, slice(self.num_first, None))
        used = whole.matrix[rows, : self.num_first] @ x
        return stage.replace(
            row_lower=stage.row_lower - used, row_upper=stage.row_upper - used, constant=0.0
        )

    def equivalent(self, scenarios: Floats, probabilities: Floats) -> Problem:
        """The deterministic equivalent: x, then a copy of the second stage per scenario."""
        first, models = self.first_stage(), [self.realised(changes) for changes in scenarios]
        n, m = self.num_first, self.num_first_rows

        def stacked(field: str, start: int, weights: Any = None) -> Any:
            later = np.array([getattr(model, field)[start:] for model in models])
            return np.append(
                getattr(first, field), later if weights is None else weights[:, None] * later
            )

        link = sparse.vstack([model.matrix[m:, :n] for model in models])
        copies = sparse.block_diag([model.matrix[m:, n:] for model in models])
        cost = stacked("cost", n, probabilities)
        cost[:n] = probabilities @ np.array([model.cost[:n] for model in models])
        return Problem(
            cost,
            sparse.block_array([[first.matrix, None], [link, copies]]),
            *(
                stacked("row_lower", m),
                stacked("row_upper", m),
                stacked("lower", n),
                stacked("upper", n),
            ),
            integrality=stacked("integrality", n),
            sense=first.sense,
            constant=first.constant,
        )

    def __repr__(self) -> str:
        later = self.core.num_variables - self.num_first
        return (
            f"TwoStageProblem({self.num_first} + {later} variables, {self.law.size:.6g} scenarios)"
        )

    def _elements(self, scenario: Scenario | Floats) -> tuple[Indices, Indices, Floats]:
        if not isinstance(scenario, Scenario):
            return (
                self.law.rows,
                self.law.columns,
                as_vector("scenario", scenario, len(self.law.rows)),
            )
        core, n, m = self.core, self.num_first, self.num_first_rows
        rows, columns = np.arange(m, core.num_rows), np.arange(n, core.num_variables)
        parts: list[Any] = [(rows[:0], rows[:0], np.zeros(0))]
        if scenario.cost is not None:
            cost = as_vector("a scenario's cost", scenario.cost, len(columns), finite=True)
            parts.append((np.full(len(columns), COST), columns, cost - core.cost[n:]))
        if scenario.right_side is not None:
            side = as_vector("a scenario's right_side", scenario.right_side, len(rows), finite=True)
            is_free = np.isinf(core.row_lower[m:]) & np.isinf(core.row_upper[m:])
            for at in np.flatnonzero(is_free & (side != 0))[:1]:
                raise InputError(
                    f"a scenario gives row {core.row_names[m + at]} a right side, but that row has "
                    "no limit to set; give it a finite one in the second stage"
                )
            parts.append((rows, np.full(len(rows), RIGHT_SIDE), side - right_sides(core)[m:]))
        if scenario.technology is not None:
            link = as_matrix("a scenario's technology", scenario.technology, n)
            if link.shape[0] != len(rows):
                raise InputError(
                    f"a scenario's technology has {link.shape[0]} rows; expected {len(rows)}"
                )
            changes = (link - core.matrix[m:, :n]).toarray().ravel()
            parts.append((np.repeat(rows, n), np.tile(np.arange(n), len(rows)), changes))
        first, second, changes = map(np.concatenate, zip(*parts, strict=True))
        return first, second, changes

    def _law_of(self, scenarios: Any, probabilities: ArrayLike | None) -> Law:
        examples = [scenarios(np.random.default_rng(0))] if callable(scenarios) else list(scenarios)
        if not examples or not all(isinstance(example, Scenario) for example in examples):
            raise InputError("scenarios must be a list of Scenario, or a function that returns one")
        core, n, m = self.core, self.num_first, self.num_first_rows
        defaults = core.cost[n:], right_sides(core)[m:], core.matrix[m:, :n]
        varies = [any(example[i] is not None for example in examples) for i in range(3)]

        def changes(scenario: Scenario) -> tuple[Indices, Indices, Floats]:
            if any(
                part is not None and not flag for part, flag in zip(scenario, varies, strict=True)
            ):
                raise InputError("a sampler must set the same parts of every Scenario")
            parts = zip(scenario, defaults, varies, strict=True)
            return self._elements(
                Scenario(*(base if flag and part is None else part for part, base, flag in parts))
            )

        rows, columns, _ = changes(examples[0])
        if callable(scenarios):
            return Law(rows, columns, sampler=lambda rng: changes(scenarios(rng))[2])
        count = len(examples)
        weights = as_vector(
            "probabilities", 1 / count if probabilities is None else probabilities, count
        )
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-4:
            raise InputError(
                f"probabilities must not be negative and must sum to 1, not {weights.sum():g}"
            )
        # A scenario that never happens must not limit the decision.
        table = np.array([changes(example)[2] for example in examples])[weights > 0]
        weights = weights[weights > 0]
        kept = table.any(axis=0)
        return Law(
            rows[kept],
            columns[kept],
            (Table(np.arange(kept.sum()), table[:, kept], weights / weights.sum()),),
        )


def right_sides(problem: Problem) -> Floats:
    upper = np.where(np.isfinite(problem.row_upper), problem.row_upper, 0)
    return np.where(np.isfinite(problem.row_lower), problem.row_lower, upper)


def _part(problem: Problem, rows: slice, columns: slice) -> Problem:
    changes: dict[str, Any] = {"matrix": problem.matrix[rows, columns]}
    changes |= {
        f: getattr(problem, f)[columns] for f in ("cost", "lower", "upper", "integrality", "names")
    }
    changes |= {f: getattr(problem, f)[rows] for f in ("row_lower", "row_upper", "row_names")}
    return problem.replace(**changes)
