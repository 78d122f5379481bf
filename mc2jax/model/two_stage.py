"""Two-stage models, and the models of one stage that their scenarios give."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Indices, MatrixLike, Problem, as_matrix, as_vector
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE, Law, Table


class Scenario(NamedTuple):
    """The second stage's data in one outcome. What is None keeps the core model's value.

    Attributes:
        cost: q, shape (n₂,).
        right_side: h, shape (m₂,): each row's lower limit, or its upper one if it has no lower.
            A range keeps its width.
        technology: T, shape (m₂, n₁), dense or SciPy sparse.

    Example:
        >>> Scenario(right_side=[0, 20])
        Scenario(cost=None, right_side=[0, 20], technology=None)
    """

    cost: ArrayLike | None = None
    right_side: ArrayLike | None = None
    technology: MatrixLike | None = None


Scenarios = Sequence[Scenario] | Callable[[np.random.Generator], Scenario]


class _Elements(NamedTuple):
    """Where a scenario differs from the core model, and by how much."""

    rows: Indices
    columns: Indices
    changes: Floats


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TwoStageProblem:
    """Choose x, see a scenario, then choose y, to optimise c'x + E[q'y] with limits on Tx + Wy.

    Make one with `from_stages`, or by reading SMPS files, and give it to `solve`.

    Attributes:
        core: Both stages as one model, first-stage variables and rows first.
        num_first, num_first_rows: How many of each belong to the first stage.
        law: The random changes to the core. A scenario is a vector of k changes.
            `law.draw(rng, count)` samples some, and `law.listed()` gives all of a finite law's,
            with their probabilities.

    Example:
        Order x at 1 a unit. Then sell y at 3, up to x and to a demand of 10 or 20:

        >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
        >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
        >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
        >>> shop.names, shop.stage_elements
        (('x0',), 2)
        >>> shop.law.listed()[1]
        array([0.5, 0.5])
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
        technology: MatrixLike,
        scenarios: Scenarios,
        probabilities: ArrayLike | None = None,
    ) -> "TwoStageProblem":
        """Join two linear models of the same sense.

        Args:
            first: The model of x, with n₁ variables.
            second: The model of y, whose matrix is W, shape (m₂, n₂).
            technology: T, shape (m₂, n₁), which adds Tx to the rows of `second`.
            scenarios: A list of `Scenario`, or a function that draws one from a NumPy generator.
            probabilities: For a list, one per scenario. They are equal by default.

        Returns:
            The two-stage model. If the stages share a name, the second's names all gain ".2".

        Raises:
            InputError: The senses differ, a stage is quadratic, a shape does not fit, or the
                probabilities are negative or do not sum to 1.

        Example:
            >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
            >>> def demand(rng):
            ...     return Scenario(right_side=[0, rng.uniform(10, 20)])
            >>> TwoStageProblem.from_stages(order, sell, [[-1], [0]], demand)
            TwoStageProblem(1 + 1 variables, inf scenarios)
        """
        link = _as_technology("technology", technology, second.num_rows, first.num_variables)
        if first.sense != second.sense or first.hessian is not None or second.hessian is not None:
            raise InputError("both stages must be linear and have the same sense")

        def joined(field: str) -> np.ndarray:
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
        n, m = first.num_variables, first.num_rows
        return cls(core, n, m, _law_of(core, n, m, scenarios, probabilities))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the first-stage variables."""
        return self.core.names[: self.num_first]

    @property
    def stage_elements(self) -> int:
        """Rows times columns of the second stage, and at least 1."""
        rows = self.core.num_rows - self.num_first_rows
        return max(1, rows * (self.core.num_variables - self.num_first))

    def first_stage(self) -> Problem:
        """Extract the model of x alone.

        Returns:
            The first stage's costs, rows and bounds, with the core's constant.

        Example:
            >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
            >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
            >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
            >>> shop.first_stage()
            Problem(min, linear, 1 variables, 0 rows, 0 nonzeros)
        """
        return submodel(self.core, slice(self.num_first_rows), slice(self.num_first))

    def realised(self, scenario: Scenario | Floats) -> Problem:
        """Form the model of both stages as if the scenario were known in advance.

        Args:
            scenario: A `Scenario`, or a vector of changes from `law`, shape (k,).

        Returns:
            The core model with that scenario's data.

        Raises:
            InputError: The scenario does not fit the model.

        Example:
            >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
            >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
            >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
            >>> shop.realised(demands[1]).row_upper
            array([ 0., 20.])
        """
        core, rows, columns = self.core, self.law.rows, self.law.columns
        if isinstance(scenario, Scenario):
            rows, columns, changes = _elements(core, self.num_first, self.num_first_rows, scenario)
        else:
            changes = as_vector("scenario", scenario, len(rows))
        cost, shift = rows == COST, columns == RIGHT_SIDE
        inner = ~cost & ~shift
        moved = np.bincount(rows[shift], changes[shift], core.num_rows)
        added = sparse.csr_array((changes[inner], (rows[inner], columns[inner])), core.matrix.shape)
        return core.replace(
            cost=core.cost + np.bincount(columns[cost], changes[cost], core.num_variables),
            matrix=core.matrix + added,
            row_lower=core.row_lower + moved,
            row_upper=core.row_upper + moved,
        )

    def recourse(self, scenario: Scenario | Floats, x: ArrayLike) -> Problem:
        """Form the second stage's model once x and the scenario are known.

        Args:
            scenario: A `Scenario`, or a vector of changes from `law`, shape (k,).
            x: The first-stage decision, shape (n₁,).

        Returns:
            The model of y, with Tx moved into its rows' limits. Its objective is q'y alone.

        Raises:
            InputError: The scenario or x does not fit the model.

        Example:
            >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
            >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
            >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
            >>> shop.recourse(demands[1], x=[15]).row_upper
            array([15., 20.])
        """
        x = as_vector("x", x, self.num_first, finite=True)
        return with_first_stage_fixed(self.realised(scenario), x, self.num_first_rows)

    def equivalent(self, scenarios: Floats, probabilities: Floats) -> Problem:
        """Form the deterministic equivalent of some scenarios.

        Args:
            scenarios: Vectors of changes from `law`, shape (count, k).
            probabilities: Their weights, shape (count,).

        Returns:
            One model of x followed by a copy of y per scenario, with the expected objective.

        Example:
            >>> order, sell = Problem([1]), Problem([-3], [[1], [1]], row_upper=0)
            >>> demands = [Scenario(right_side=[0, demand]) for demand in (10, 20)]
            >>> shop = TwoStageProblem.from_stages(order, sell, [[-1], [0]], demands)
            >>> shop.equivalent(*shop.law.listed()).cost
            array([ 1. , -1.5, -1.5])
        """
        first, models = self.first_stage(), [self.realised(changes) for changes in scenarios]
        n, m = self.num_first, self.num_first_rows

        def stacked(field: str, start: int) -> np.ndarray:
            later = [getattr(model, field)[start:] for model in models]
            return np.append(getattr(first, field), later)

        link = sparse.vstack([model.matrix[m:, :n] for model in models])
        copies = sparse.block_diag([model.matrix[m:, n:] for model in models])
        # A certain cost stays as it is, even if rounded probabilities do not sum to 1.
        first_cost = first.cost + probabilities @ [model.cost[:n] - first.cost for model in models]
        later_costs = probabilities[:, None] * np.array([model.cost[n:] for model in models])
        return Problem(
            np.append(first_cost, later_costs),
            sparse.block_array([[first.matrix, None], [link, copies]]),
            stacked("row_lower", m),
            stacked("row_upper", m),
            stacked("lower", n),
            stacked("upper", n),
            integrality=stacked("integrality", n),
            sense=first.sense,
            constant=first.constant,
        )

    def __repr__(self) -> str:
        sizes = f"{self.num_first} + {self.core.num_variables - self.num_first}"
        return f"TwoStageProblem({sizes} variables, {self.law.size:.6g} scenarios)"


def with_first_stage_fixed(model: Problem, x: Floats, num_first_rows: int) -> Problem:
    """The model of the later variables and rows, once the first variables are fixed at x."""
    rows = slice(num_first_rows, None)
    rest = submodel(model, rows, slice(len(x), None))
    used = model.matrix[rows, : len(x)] @ x
    lower, upper = rest.row_lower - used, rest.row_upper - used
    return rest.replace(row_lower=lower, row_upper=upper, constant=0.0)


def right_sides(problem: Problem) -> Floats:
    """Each row's lower limit, or failing that its upper one, or failing that 0."""
    upper = np.where(np.isfinite(problem.row_upper), problem.row_upper, 0)
    return np.where(np.isfinite(problem.row_lower), problem.row_lower, upper)


def submodel(problem: Problem, rows: slice | Indices, columns: slice | Indices) -> Problem:
    """Some rows and columns of a linear model, in the order given."""
    by_column, by_row = ("cost", "lower", "upper", "integrality"), ("row_lower", "row_upper")
    return problem.replace(
        matrix=problem.matrix[rows][:, columns],
        names=np.array(problem.names, object)[columns].tolist(),
        row_names=np.array(problem.row_names, object)[rows].tolist(),
        **{field: getattr(problem, field)[columns] for field in by_column},
        **{field: getattr(problem, field)[rows] for field in by_row},
    )


def _elements(core: Problem, n: int, m: int, scenario: Scenario) -> _Elements:
    """The elements that a scenario sets, in a core whose first stage has n variables and m rows."""
    rows, columns = np.arange(m, core.num_rows), np.arange(n, core.num_variables)
    parts = [_Elements(rows[:0], rows[:0], np.zeros(0))]
    if scenario.cost is not None:
        cost = as_vector("a scenario's cost", scenario.cost, len(columns), finite=True)
        parts.append(_Elements(np.full(len(columns), COST), columns, cost - core.cost[n:]))
    if scenario.right_side is not None:
        side = as_vector("a scenario's right_side", scenario.right_side, len(rows), finite=True)
        is_free = np.isinf(core.row_lower[m:]) & np.isinf(core.row_upper[m:])
        for at in np.flatnonzero(is_free & (side != 0))[:1]:
            raise InputError(
                f"a scenario gives row {core.row_names[m + at]} a right side, but that row has "
                "no limit to set; give it a finite one in the second stage"
            )
        parts.append(_Elements(rows, np.full(len(rows), RIGHT_SIDE), side - right_sides(core)[m:]))
    if scenario.technology is not None:
        link = _as_technology("a scenario's technology", scenario.technology, len(rows), n)
        changes = (link - core.matrix[m:, :n]).toarray().ravel()
        parts.append(_Elements(np.repeat(rows, n), np.tile(np.arange(n), len(rows)), changes))
    return _Elements(*map(np.concatenate, zip(*parts, strict=True)))


def _as_technology(name: str, value: MatrixLike, rows: int, columns: int) -> sparse.csr_array:
    matrix = as_matrix(name, value, columns)
    if matrix.shape[0] != rows:
        raise InputError(f"{name} has {matrix.shape[0]} rows; expected {rows}")
    return matrix


def _law_of(
    core: Problem, n: int, m: int, scenarios: Scenarios, probabilities: ArrayLike | None
) -> Law:
    """The law of a user's scenarios, for a core whose first stage has n variables and m rows."""
    examples = [scenarios(np.random.default_rng(0))] if callable(scenarios) else list(scenarios)
    if not examples or not all(isinstance(example, Scenario) for example in examples):
        raise InputError("scenarios must be a list of Scenario, or a function that returns one")
    defaults = Scenario(core.cost[n:], right_sides(core)[m:], core.matrix[m:, :n])
    varying = {part for example in examples for part in _given_parts(example)}

    def elements(scenario: Scenario) -> _Elements:
        given = _given_parts(scenario)
        if not given <= varying:
            raise InputError("a sampler must set the same parts of every Scenario")
        missing = {part: getattr(defaults, part) for part in varying - given}
        return _elements(core, n, m, scenario._replace(**missing))

    rows, columns, _ = elements(examples[0])
    if callable(scenarios):
        return Law(rows, columns, sampler=lambda rng: elements(scenarios(rng)).changes)
    count = len(examples)
    probabilities = 1 / count if probabilities is None else probabilities
    weights = as_vector("probabilities", probabilities, count)
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-4:
        raise InputError(
            f"probabilities must not be negative and must sum to 1, not {weights.sum():g}"
        )
    # A scenario that never happens must not limit the decision.
    changes = np.array([elements(example).changes for example in examples])[weights > 0]
    weights, kept = weights[weights > 0], changes.any(axis=0)
    table = Table(np.arange(kept.sum()), changes[:, kept], weights / weights.sum())
    return Law(rows[kept], columns[kept], (table,))


def _given_parts(scenario: Scenario) -> set[str]:
    return {part for part in Scenario._fields if getattr(scenario, part) is not None}
