"""The model that every solver and sampler takes."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.checks.feasibility import worst_violation
from mc2jax.checks.models import INTEGER, SEMICONTINUOUS, constraints_of
from mc2jax.errors import InputError
from mc2jax.model.validation import (
    INFINITE,
    Floats,
    Indices,
    Mask,
    MatrixLike,
    as_array,
    as_limits,
    as_matrix,
    as_names,
    as_symmetric,
    as_vector,
)

__all__ = ["Problem", "Sense", "gapped_variables", "rounded_inwards"]
# The layers above take these from here, along with the model.
__all__ += ["INFINITE", "INTEGER", "SEMICONTINUOUS", "Floats", "Indices", "Mask", "MatrixLike"]
__all__ += ["as_array", "as_matrix", "as_symmetric", "as_vector"]

Sense = Literal["min", "max"]


class Problem:
    """A linear or quadratic program, with or without integers.

    The objective is `constant + cost @ x + x @ hessian @ x / 2`, subject to
    `row_lower <= matrix @ x <= row_upper` and `lower <= x <= upper`. Equal limits make an
    equality, and a limit of 1e20 or more in size is no limit. Scalars are broadcast. The
    arguments become attributes, which may be edited between calls.

    Args:
        cost: The linear part of the objective, shape (n,).
        matrix: The rows' coefficients, shape (m, n), dense or SciPy sparse. None for no rows.
        row_lower, row_upper: The rows' limits, shape (m,).
        lower, upper: The variables' bounds, shape (n,). By default variables are non-negative.
        hessian: The quadratic part: symmetric, shape (n, n), dense or SciPy sparse.
        integrality: Shape (n,): 0 continuous, 1 integer, 2 semi-continuous, 3 semi-integer. A semi
            variable is 0 or within its bounds. By default all are continuous.
        sense: "min" or "max".
        constant: Added to the objective.
        names, row_names: Distinct labels, by default x0, x1, ... and r0, r1, ...
        name: The model's own name.

    Raises:
        InputError: A shape does not fit, a value is NaN, a coefficient is infinite, the Hessian is
            not symmetric, or a name is repeated.

    Example:
        >>> farm = Problem([143, 60], [[1, 1], [110, 30]], row_upper=[75, 4000], sense="max")
        >>> farm
        Problem(max, linear, 2 variables, 2 rows, 4 nonzeros)
        >>> farm.num_variables, farm.num_rows, farm.sign
        (2, 2, -1.0)
        >>> farm.entry_lower.tolist(), farm.entry_upper.tolist()
        ([0.0, 0.0, -inf, -inf], [inf, inf, 75.0, 4000.0])
    """

    def __init__(
        self,
        cost: ArrayLike,
        matrix: MatrixLike | None = None,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        *,
        hessian: MatrixLike | None = None,
        integrality: ArrayLike | None = None,
        sense: Sense = "min",
        constant: float = 0.0,
        names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
        name: str = "",
    ) -> None:
        if sense not in ("min", "max"):
            raise InputError(f"sense must be 'min' or 'max', not {sense!r}")
        self.cost = as_vector("cost", cost, finite=True)
        size = len(self.cost)
        if size == 0:
            raise InputError("the model has no variables")
        self.matrix = as_matrix("matrix", matrix, size)
        rows = self.matrix.shape[0]
        self.row_lower = as_limits("row_lower", row_lower, rows, -1)
        self.row_upper = as_limits("row_upper", row_upper, rows, 1)
        self.lower = as_limits("lower", lower, size, -1)
        self.upper = as_limits("upper", upper, size, 1)
        quadratic = None if hessian is None else as_symmetric("hessian", hessian, size)
        self.hessian = quadratic if quadratic is not None and quadratic.nnz else None
        codes = as_vector("integrality", 0 if integrality is None else integrality, size)
        if not np.isin(codes, (0, 1, 2, 3)).all():
            raise InputError("integrality must hold only 0, 1, 2 or 3")
        self.integrality = codes.astype(np.int8)
        self.sense = sense
        self.constant = float(as_vector("constant", constant, 1, finite=True)[0])
        self.names = as_names("names", names, size, "x")
        self.row_names = as_names("row_names", row_names, rows, "r")
        self.name = name

    @property
    def num_variables(self) -> int:
        """The number of variables, n."""
        return len(self.cost)

    @property
    def num_rows(self) -> int:
        """The number of rows, m. Bounds on variables are not rows."""
        return len(self.row_lower)

    @property
    def sign(self) -> float:
        """1 to minimise and -1 to maximise: the factor that turns the objective into an energy."""
        return 1.0 if self.sense == "min" else -1.0

    @property
    def entry_lower(self) -> Floats:
        """The lower limits of the variables and then of the rows, shape (n + m,)."""
        return np.concatenate([self.lower, self.row_lower])

    @property
    def entry_upper(self) -> Floats:
        """The upper limits of the variables and then of the rows, shape (n + m,)."""
        return np.concatenate([self.upper, self.row_upper])

    def entries(self, x: Floats) -> Floats:
        """Compute everything that has limits: the variables, followed by the rows' values.

        Args:
            x: An array of shape (n,) or (k, n).

        Returns:
            Shape (n + m,) or (k, n + m), in the order of `entry_lower` and `entry_upper`.

        Example:
            >>> Problem([0, 0], [[1, 10]]).entries(np.array([2.0, 3.0]))
            array([ 2.,  3., 32.])
        """
        return np.concatenate([x, (self.matrix @ x.T).T], axis=-1)

    def objective(self, x: ArrayLike) -> Any:
        """Evaluate the objective in the model's own sense, constant included.

        Args:
            x: One point or many, shape (..., n). They need not be feasible.

        Returns:
            A float for one point, and otherwise an array of shape (...).

        Example:
            >>> Problem([3, 2], constant=1).objective([[1, 0], [1, 1]])
            array([4., 6.])
        """
        x = np.asarray(x, dtype=float)
        value = self.constant + x @ self.cost
        if self.hessian is None:
            return value
        flat = x.reshape(-1, self.num_variables)
        return value + 0.5 * ((flat @ self.hessian) * flat).sum(axis=1).reshape(x.shape[:-1])

    def gradient(self, x: Floats) -> Floats:
        """Evaluate the objective's gradient, `cost + hessian @ x`.

        Args:
            x: One point, shape (n,).

        Returns:
            The gradient in the model's own sense, shape (n,).

        Example:
            >>> Problem([1, 1], hessian=[[2, 0], [0, 0]]).gradient(np.array([3.0, 3.0]))
            array([7., 1.])
        """
        return self.cost if self.hessian is None else self.cost + self.hessian @ x

    def max_violation(self, x: ArrayLike) -> float:
        """The worst breach of integrality or of a limit, over the limit's size.

        Integers are rounded first. Their terms, and those of fixed variables, move into the
        limit, so that neither a big-M nor a large budget hides a breach. A limit's size is then
        max(1, |limit|). In a row whose other terms are all under 1, the largest replaces that 1,
        and so does the unit of a variable that the model shows to be tiny.

        Args:
            x: Shape (..., n). The worst over all its points is returned.

        Returns:
            0 for a feasible point, and infinity for one that is not finite.

        Example:
            >>> switch = Problem([0, 0], [[1, 1e9]], row_upper=1e9, integrality=[0, 1])
            >>> switch.max_violation([500, 0]), switch.max_violation([500, 1])
            (0.0, 500.0)
        """
        points = np.asarray(x, dtype=float).reshape(-1, self.num_variables)
        return worst_violation(constraints_of(self), points)

    def replace(self, **changes: Any) -> "Problem":
        """Copy the model, with some of the constructor's arguments changed.

        Args:
            **changes: Arguments of `Problem`, by name.

        Returns:
            A new model that shares no array with this one.

        Raises:
            InputError: The new values are not valid, or do not fit the rest.

        Example:
            >>> Problem([1, 2]).replace(upper=5).upper
            array([5., 5.])
        """
        return Problem(**({field: getattr(self, field) for field in _FIELDS} | changes))

    def without_objective(self) -> "Problem":
        """Copy the model with an objective of zero, so that every feasible point is optimal.

        Returns:
            A linear model with the same limits and integers.

        Example:
            >>> Problem([1, 2]).without_objective().cost
            array([0., 0.])
        """
        return self.replace(cost=np.zeros(self.num_variables), hessian=None, constant=0.0)

    def with_rows(self, matrix: MatrixLike, lower: ArrayLike, upper: ArrayLike) -> "Problem":
        """Copy the model, and add the rows `lower <= matrix @ x <= upper`.

        Args:
            matrix: The new rows, shape (k, n), dense or SciPy sparse.
            lower, upper: Their limits, scalars or of shape (k,). Infinity is no limit.

        Returns:
            A model whose last k rows are the new ones, named added0, added1, ... if
            those names are free.

        Raises:
            InputError: A shape does not fit, a value is NaN, or a coefficient is infinite.

        Example:
            >>> Problem([1, 2]).with_rows([[1, 1]], 1, np.inf).row_names
            ('added0',)
        """
        extra = as_matrix("matrix", matrix, self.num_variables)
        count = extra.shape[0]
        prefix = "added"
        while any(name.startswith(prefix) for name in self.row_names):
            prefix += "_"
        return self.replace(
            matrix=sparse.vstack([self.matrix, extra]),
            row_lower=np.concatenate([self.row_lower, as_vector("lower", lower, count)]),
            row_upper=np.concatenate([self.row_upper, as_vector("upper", upper, count)]),
            row_names=[*self.row_names, *(f"{prefix}{i}" for i in range(count))],
        )

    def dual(self) -> "Problem":
        """Form the dual of a linear program, which has the same optimal value.

        Returns:
            A model of the opposite sense, with a row for each variable of this one. It has a
            variable for each row and each non-zero bound, and two where both limits are finite
            and differ.

        Raises:
            InputError: The model is quadratic or has integers.

        Example:
            >>> dual = Problem([3, 2], [[1, 2]], row_upper=4, sense="max").dual()
            >>> dual.sense, dual.cost, dual.row_lower
            ('min', array([4.]), array([3., 2.]))
        """
        if self.hessian is not None or self.integrality.any():
            raise InputError("only a linear program without integers has a dual here")
        size, lower, upper = self.num_variables, self.entry_lower, self.entry_upper
        # A bound at zero costs nothing, so its multiplier is just the slack of the dual's row.
        is_variable = np.arange(len(lower)) < size
        folded_lower, folded_upper = (is_variable & (limit == 0) for limit in (lower, upper))
        at_lower = np.flatnonzero(np.isfinite(lower) & ~folded_lower)
        at_upper = np.flatnonzero(np.isfinite(upper) & ~folded_upper & (lower != upper))
        entry = np.append(at_lower, at_upper)
        if not entry.size:
            raise InputError("the dual has no variables, as the only limits are bounds at 0")
        order = np.lexsort((entry, entry < size))
        side = self.sign * np.append(np.ones(len(at_lower)), -np.ones(len(at_upper)))[order]
        side[(lower == upper)[entry[order]]] = 0
        labels = [f"{name}.bound" for name in self.names] + list(self.row_names)
        names = [labels[i] for i in at_lower]
        names += [labels[i] + ".upper" * (i in at_lower) for i in at_upper]
        normals = sparse.vstack([sparse.eye_array(size), self.matrix], format="csr")
        open_below, open_above = (folded_lower[:size], folded_upper[:size])[:: int(self.sign)]
        return Problem(
            np.append(lower[at_lower], upper[at_upper])[order],
            normals[entry[order]].T,
            np.where(open_below, -np.inf, self.cost),
            np.where(open_above, np.inf, self.cost),
            np.where(side > 0, 0, -np.inf),
            np.where(side < 0, 0, np.inf),
            sense="max" if self.sense == "min" else "min",
            constant=self.constant,
            names=[names[i] for i in order],
            row_names=self.names,
        )

    def __repr__(self) -> str:
        kind = "linear" if self.hessian is None else "quadratic"
        discrete = np.count_nonzero(self.integrality)
        variables = f"{self.num_variables} variables" + f" ({discrete} discrete)" * bool(discrete)
        rows = f"{self.num_rows} rows, {self.matrix.nnz} nonzeros"
        return f"Problem({self.sense}, {kind}, {variables}, {rows})"


_FIELDS = (
    *("cost", "matrix", "row_lower", "row_upper", "lower", "upper", "hessian", "integrality"),
    *("sense", "constant", "names", "row_names", "name"),
)


def gapped_variables(problem: Problem) -> Mask:
    """The semi-continuous variables whose range leaves out zero."""
    return (problem.integrality >= SEMICONTINUOUS) & ((problem.lower > 0) | (problem.upper < 0))


def rounded_inwards(problem: Problem) -> Problem:
    """The same solutions, with whole bounds on integers, and semi-continuity only where needed."""
    whole = problem.integrality & INTEGER > 0
    lower = np.where(whole, np.ceil(problem.lower - 1e-9), problem.lower)
    upper = np.where(whole, np.floor(problem.upper + 1e-9), problem.upper)
    gapped = (problem.integrality >= SEMICONTINUOUS) & ((lower > 0) | (upper < 0))
    integrality = whole * INTEGER + gapped * SEMICONTINUOUS
    return problem.replace(lower=lower, upper=upper, integrality=integrality)
