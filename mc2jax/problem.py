"""The model that every solver and sampler takes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mc2jax.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Sense = Literal["min", "max"]

# Model files write 1e20 or 1e30 for "no limit".
INFINITE = 1e20
# Bits of an integrality code, as in SciPy: 3 is semi-integer.
INTEGER, SEMICONTINUOUS = 1, 2
_EPSILON = float(np.finfo(float).eps)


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
        integrality: Shape (n,): 0 continuous, 1 integer, 2 semi-continuous, 3 semi-integer.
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
        self.row_lower = _as_limits("row_lower", row_lower, rows, -1)
        self.row_upper = _as_limits("row_upper", row_upper, rows, 1)
        self.lower = _as_limits("lower", lower, size, -1)
        self.upper = _as_limits("upper", upper, size, 1)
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
        max(1, |limit|). In a row whose coefficients are all under 1, the largest replaces that 1.

        Args:
            x: Shape (..., n). The worst over all its points is returned.

        Returns:
            0 for a feasible point, and infinity for one that is not finite.

        Example:
            >>> switch = Problem([0, 0], [[1, 1e9]], row_upper=1e9, integrality=[0, 1])
            >>> switch.max_violation([500, 0]), switch.max_violation([500, 1])
            (0.0, 500.0)
        """
        return worst_breach(self, x)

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
        return Problem(**({field: getattr(self, field) for field in FIELDS} | changes))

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
            A model whose last k rows are the new ones, named added0, added1, ...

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


FIELDS = (
    *("cost", "matrix", "row_lower", "row_upper", "lower", "upper", "hessian", "integrality"),
    *("sense", "constant", "names", "row_names", "name"),
)


def as_array(name: str, value: Any) -> Floats:
    """A float64 copy of `value`, or an `InputError` that names the argument."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers are not supported")
        return np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def as_vector(name: str, value: object, size: int | None = None, *, finite: bool = False) -> Floats:
    """A float64 vector without NaN. A scalar is broadcast to `size`."""
    array = as_array(name, value)
    if array.ndim == 0 and size is not None:
        array = np.full(size, array)
    vector = np.atleast_1d(array.squeeze())
    if vector.ndim != 1 or size not in (None, len(vector)):
        wanted = "a vector" if size is None else f"{size} values"
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    bad = np.flatnonzero(~np.isfinite(vector) if finite else np.isnan(vector))
    if bad.size:
        what = "NaN" if np.isnan(vector[bad[0]]) else "infinite"
        raise InputError(f"{name}[{bad[0]}] is {what}")
    return vector


def as_matrix(name: str, value: MatrixLike | None, columns: int) -> sparse.csr_array:
    """A finite sparse matrix with the given number of columns. None has no rows."""
    if value is None:
        return sparse.csr_array((0, columns))
    given: sparse.sparray = value
    if not sparse.issparse(value):
        dense = as_array(name, value)
        given = dense.reshape(0, columns) if dense.size == 0 else np.atleast_2d(dense)
    if given.ndim != 2 or given.shape[1] != columns:
        raise InputError(f"{name} has shape {given.shape}; expected {columns} columns")
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        triples = matrix.tocoo()
        at = np.flatnonzero(~np.isfinite(triples.data))[0]
        what = "NaN" if np.isnan(triples.data[at]) else "infinite"
        raise InputError(f"{name}[{triples.row[at]}, {triples.col[at]}] is {what}")
    return matrix


def as_symmetric(name: str, value: MatrixLike | None, size: int) -> sparse.csr_array:
    """A square matrix that is symmetric up to rounding, made exactly so."""
    matrix = as_matrix(name, value, size)
    if matrix.shape[0] != size:
        raise InputError(f"{name} has shape {matrix.shape}; expected ({size}, {size})")
    skew = abs(matrix - matrix.T).tocoo()
    root = np.sqrt(np.abs(matrix.diagonal()))
    allowed = 1e-7 * root[skew.row] * root[skew.col] + 1e-10 * np.abs(matrix.data).max(initial=0)
    for at in np.flatnonzero(skew.data > allowed)[:1]:
        i, j = skew.row[at], skew.col[at]
        raise InputError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]:g} "
            f"but [{j}, {i}] is {matrix[j, i]:g}"
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def as_names(name: str, value: Sequence[str] | None, size: int, prefix: str) -> tuple[str, ...]:
    """`size` distinct labels; None gives `prefix` and a number."""
    if value is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    names = tuple(map(str, value))
    if len(names) != size:
        raise InputError(f"{name} has {len(names)} entries; expected {size}")
    if len(set(names)) != size:
        raise InputError(f"{name} holds {Counter(names).most_common(1)[0][0]!r} more than once")
    return names


def _as_limits(name: str, value: ArrayLike, size: int, side: int) -> Floats:
    limits = as_vector(name, value, size)
    for at in np.flatnonzero(side * limits <= -INFINITE)[:1]:
        raise InputError(f"{name}[{at}] is {limits[at]:g}, which no finite value can meet")
    return np.where(side * limits >= INFINITE, side * np.inf, limits)


def with_fixed_terms_moved(problem: Problem) -> tuple[sparse.csr_array, Floats, Floats]:
    """The matrix and the entries' limits, with fixed variables' terms moved into the limits."""
    fixed = _is_fixed(problem)
    values = np.where(fixed, problem.lower, 0)
    if not values.any():
        return problem.matrix, problem.entry_lower, problem.entry_upper
    matrix = problem.matrix.copy()
    matrix.data[values[matrix.indices] != 0] = 0
    matrix.eliminate_zeros()
    moved = np.append(np.zeros(len(values)), problem.matrix @ values)
    rounding = np.append(np.zeros(len(values)), 4 * _EPSILON * abs(problem.matrix) @ np.abs(values))
    # What rounding leaves of a limit that cancelled must not make the model infeasible.
    lower, upper = (
        np.where(np.abs(limit - moved) <= rounding, 0, limit - moved)
        for limit in (problem.entry_lower, problem.entry_upper)
    )
    return matrix, lower, upper


def _is_fixed(problem: Problem) -> Mask:
    return (problem.lower == problem.upper) & (problem.integrality < SEMICONTINUOUS)


def worst_breach(problem: Problem, x: ArrayLike, cap: float = np.inf) -> float:
    """`Problem.max_violation`, where a limit's size counts as at most `cap` or 1e-5 of itself."""
    points = np.asarray(x, dtype=float).reshape(-1, problem.num_variables)
    if not np.isfinite(points).all():
        return np.inf
    return max(_bound_violation(problem, points, cap), _row_violation(problem, points, cap), 0.0)


def _bound_violation(problem: Problem, points: Floats, cap: float) -> float:
    whole, semi = problem.integrality & INTEGER > 0, problem.integrality >= SEMICONTINUOUS
    lower, upper = problem.lower, problem.upper
    least, most = points.min(axis=0), points.max(axis=0)
    breach = np.where(
        whole, np.maximum(lower - least, most - upper), _breach(least, most, lower, upper, cap)
    )
    # Only the extremes matter, except where zero is allowed besides the bounds.
    gapped = points[:, semi]
    outside = np.where(
        whole[semi],
        np.maximum(lower[semi] - gapped, gapped - upper[semi]),
        _breach(gapped, gapped, lower[semi], upper[semi], cap),
    )
    breach[semi] = np.minimum(outside, np.abs(gapped)).max(axis=0)
    integers = points[:, whole]
    return float(max(breach.max(), np.abs(integers - integers.round()).max(initial=0)))


def _row_violation(problem: Problem, points: Floats, cap: float) -> float:
    matrix, lower, upper = problem.matrix, problem.row_lower, problem.row_upper
    if not problem.num_rows:
        return 0.0
    largest, filled = np.ones(problem.num_rows), np.diff(matrix.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    floor = np.clip(largest, 1e-300, 1)
    is_dense = len(points) > 100 and 20 * matrix.nnz > np.prod(matrix.shape)
    product = matrix.toarray() if is_dense else matrix
    columns, whole, fixed = points.T.copy(), problem.integrality & INTEGER > 0, _is_fixed(problem)
    # Without integers the moved terms are the same for every point, and one column holds them.
    known = np.where(whole[:, None], columns.round(), 0) if whole.any() else 0 * columns[:, :1]
    known[fixed] = problem.lower[fixed, None]
    columns[whole | fixed] = 0
    rest, moved = product @ columns, product @ known
    if known.shape[1] == 1:
        least, most = rest.min(axis=1, keepdims=True), rest.max(axis=1, keepdims=True)
    else:
        least = most = rest
    # Sums of whole numbers are exact. Other terms bring their rounding into the limit.
    inexact = abs(matrix)
    fractional = (known != known.round()).any(axis=1)[matrix.indices]
    inexact.data *= fractional | (matrix.data != matrix.data.round())
    rounding = 4 * _EPSILON * (inexact @ np.abs(known))
    limits = lower[:, None] - moved - rounding, upper[:, None] - moved + rounding
    return float(_breach(least, most, *limits, cap, floor[:, None]).max())


def _breach(
    least: Floats,
    most: Floats,
    lower: Floats,
    upper: Floats,
    cap: float,
    floor: Floats | float = 1.0,
) -> Floats:
    sizes = (np.where(np.isinf(limit), 1, np.abs(limit)) for limit in (lower, upper))
    below, above = (np.clip(size, floor, np.maximum(cap, 1e-5 * size)) for size in sizes)
    return np.maximum((lower - least) / below, (most - upper) / above)
