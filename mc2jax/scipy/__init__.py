"""SciPy's `linprog` and `milp`, with its arguments and its `OptimizeResult`, solved by `solve`."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning

from mc2jax.errors import InputError, warn_caller
from mc2jax.model.problem import (
    INFINITE,
    Floats,
    MatrixLike,
    Problem,
    as_array,
    as_matrix,
    as_vector,
)
from mc2jax.model.scipy_arguments import scipy_problem
from mc2jax.results.result import Result, Status
from mc2jax.scipy.solving import Ending, applied_options, relative_gap, solve_within_limits

__all__ = ["linprog", "milp"]

Constraint: TypeAlias = LinearConstraint | tuple[MatrixLike, ArrayLike, ArrayLike]

_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")


class _InputTypeError(InputError, TypeError):
    """An argument holds no numbers, for which SciPy's `linprog` raises `TypeError`."""


class _UnknownOptionWarning(OptimizeWarning, RuntimeWarning):
    """SciPy's `milp` gives a `RuntimeWarning` where its `linprog` gives an `OptimizeWarning`."""


def linprog(
    c: ArrayLike,
    A_ub: MatrixLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: ArrayLike | Sequence[object] | Bounds | None = (0, None),
    method: str = "highs",
    callback: Callable[[OptimizeResult], object] | None = None,
    options: Mapping[str, object] | None = None,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
) -> OptimizeResult:
    """Minimise `c @ x` with `A_ub @ x <= b_ub` and `A_eq @ x == b_eq`, as SciPy's `linprog` does.

    Args:
        c: Shape (n,).
        A_ub, b_ub: Shapes (p, n) and (p,). The matrix may be sparse, and a limit infinite.
        A_eq, b_eq: Shapes (q, n) and (q,).
        bounds: One (low, high) pair, n of them, or `Bounds`. None or NaN in a pair is no limit.
            None or an empty list in place of the pairs means (0, None).
        method: Any of SciPy's names. The method is always that of `mc2jax.solve`, but as in SciPy
            any name but "highs" drops `integrality`, with a warning.
        callback: Must be None, as for SciPy's HiGHS methods.
        options: `time_limit`, which includes compilation; `maxiter`, which limits `nit`; `disp`;
            and `mip_rel_gap`, by default 0 where SciPy's is 1e-4. `seed`, `chains`, `device` and
            `precision` are those of `mc2jax.solve`. `presolve`, the tolerances and SciPy's other
            tuning options are checked and ignored. `node_limit`, `mip_max_nodes`, an unknown name
            or an invalid value is left out with an `OptimizeWarning`.
        x0: A known solution, shape (n,). The result is never worse.
        integrality: 0 continuous, 1 integer, 2 semi-continuous or 3 semi-integer, for each
            variable or for all.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nit`, `slack` and
        `con`, and with `residual` and `marginals` in `ineqlin`, `eqlin`, `lower` and `upper`.
        `status` is 0 if optimal or within `mip_rel_gap`, 1 at a limit, 2 if infeasible, 3 if
        unbounded, and 4 if the search ended with no proof. With 1 or 4, `x` is the best point
        found, if any. `nit` counts the rounds of cooling, each of up to 8 values of κ, and the
        tries at a vertex, or with integers the rounds of the search. Presolve and the first
        feasible point take none. `crossover_nit` is 0. `message` begins with SciPy's phrase.
        Where the optimum or its duals are not unique, they may differ from SciPy's.

    Raises:
        InputError: A `ValueError`, if an argument has the wrong shape or an invalid value. It is
            a `TypeError` too if the argument holds no numbers.
        NotImplementedError: If a callback is given.

    Example:
        >>> result = linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> result.status, result.x.round(9), result.ineqlin.marginals.round(9)
        (0, array([1., 3.]), array([-1.]))
    """
    if str(method).lower() not in _METHODS:
        raise InputError(f"Unknown solver {method!r}; expected one of {', '.join(_METHODS)}")
    if callback is not None:
        raise NotImplementedError(
            "callback is not supported; options={'disp': True} shows progress"
        )
    if integrality is not None and np.any(integrality) and method.lower() != "highs":
        message = "Only `method='highs'` supports integer constraints. Ignoring `integrality`."
        warn_caller(message, OptimizeWarning)
        integrality = None
    with _refused_as("Invalid input for linprog:"):
        _require_numbers(c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, x0=x0)
        rows = scipy_problem(c, A_ub, b_ub, A_eq, b_eq, (0, None))
        size = rows.num_variables
        lower, upper = _bound_pairs(bounds, size)
        problem = rows.replace(integrality=_for_each_variable("integrality", integrality, size))
        start = None if x0 is None else as_vector("x0", x0, size, finite=True)
    settings = applied_options(options, OptimizeWarning)
    ending, fields = _solved(problem, settings, start, lower=lower, upper=upper)

    result = ending.result
    x, is_equality = result.x, np.isfinite(rows.row_lower)
    residuals: list[Floats | None] = [None] * 4
    marginals: list[Floats | None] = [None] * 4
    if x is not None:
        slack = rows.row_upper - rows.matrix @ x
        residuals = [slack[~is_equality], slack[is_equality], x - lower, upper - x]
        # SciPy gives an integer model zeros.
        duals, reduced = np.zeros(rows.num_rows), np.zeros(len(x))
        if result.duals is not None and result.reduced_costs is not None:
            duals, reduced = result.duals, result.reduced_costs
            # SciPy's are exactly 0 for a basic variable, and ours are the rounding of their terms.
            terms = np.abs(rows.cost) + np.abs(duals) @ abs(rows.matrix)
            reduced = np.where(np.abs(reduced) > 1e-12 * terms, reduced, 0)
        at_lower = np.where(np.isfinite(lower), np.maximum(reduced, 0), 0)
        at_upper = np.where(np.isfinite(upper), np.minimum(reduced, 0), 0)
        if result.duals is not None or problem.integrality.any():
            marginals = [duals[~is_equality], duals[is_equality], at_lower, at_upper]
    for name, residual, marginal in zip(
        ("ineqlin", "eqlin", "lower", "upper"), residuals, marginals, strict=True
    ):
        fields[name] = OptimizeResult(residual=residual, marginals=marginal)
    fields.update(slack=residuals[0], con=residuals[1], nit=ending.nit, crossover_nit=0)
    if x is not None:
        is_mixed = problem.integrality.any()
        fields.update(_mip_fields(result) if is_mixed else dict.fromkeys(_mip_fields(result), 0))
    return fields


def milp(
    c: ArrayLike,
    *,
    integrality: ArrayLike | None = None,
    bounds: Bounds | tuple[ArrayLike, ArrayLike] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    options: Mapping[str, object] | None = None,
) -> OptimizeResult:
    """Minimise `c @ x` with limits on `A @ x` and on x, some of it whole, as SciPy's `milp` does.

    Args:
        c: Shape (n,).
        integrality: 0 continuous, 1 integer, 2 semi-continuous or 3 semi-integer, for each
            variable or for all.
        bounds: `Bounds`, or its arguments (lb, ub). By default variables are non-negative.
        constraints: A `LinearConstraint` or its arguments (A, lb, ub), or a sequence of either.
        options: `time_limit`, which includes compilation; `maxiter`, the most rounds of the search;
            `disp`; and `mip_rel_gap`, by default 0 where SciPy's is 1e-4. `seed`, `chains`,
            `device` and `precision` are those of `mc2jax.solve`. `presolve` is ignored.
            `node_limit`, an unknown name or an invalid value is left out with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `mip_dual_bound`,
        `mip_gap` and `mip_node_count` (always 0). `status` is 0 if optimal or within
        `mip_rel_gap`, 1 at a limit, 2 if infeasible, 3 if unbounded, and 4 if the search ended
        with no proof. With 1 or 4, `x` is the best point found, if any.

    Raises:
        InputError: A `ValueError`, if an argument has the wrong shape or an invalid value.

    Example:
        >>> result = milp([-1, -2], bounds=(0, 3), constraints=([[1, 1]], -np.inf, 4))
        >>> result.status, result.x.round(9)
        (0, array([1., 3.]))
    """
    for name, value in {"c": c, "integrality": integrality}.items():
        if sparse.issparse(value):
            raise InputError(f"`{name}` must be a dense array.")
    with _refused_as(
        "`c` must be a one-dimensional array of finite numbers with at least one element."
    ):
        if np.ndim(c) > 1 or not np.size(c):
            raise InputError(f"c has shape {np.shape(c)}")
        cost = as_vector("c", c, finite=True)
    matrix, row_lower, row_upper = _stacked(constraints, len(cost))
    with _refused_as("`integrality` must contain integers 0-3 and be broadcastable to `c.shape`."):
        codes = _for_each_variable("integrality", integrality, len(cost))
        problem = Problem(cost, matrix, integrality=codes)
    with _refused_as("`bounds` must be convertible into an instance of `scipy.optimize.Bounds`."):
        sides = (0, np.inf) if bounds is None else bounds
        box = sides if isinstance(sides, Bounds) else Bounds(*sides)
    with _refused_as(
        "`bounds.lb` and `bounds.ub` must contain reals and be broadcastable to `c.shape`."
    ):
        limits = {"lower": _for_each_variable("bounds.lb", box.lb, len(cost))}
        limits |= {"upper": _for_each_variable("bounds.ub", box.ub, len(cost))}
    settings = applied_options(options, _UnknownOptionWarning)
    (result, *_), fields = _solved(
        problem, settings, None, row_lower=row_lower, row_upper=row_upper, **limits
    )
    has_search = codes.any() and result.x is not None
    fields.update(_mip_fields(result) if has_search else dict.fromkeys(_mip_fields(result)))
    return fields


def _solved(
    problem: Problem, settings: dict[str, Any], start: Floats | None, **limits: Floats
) -> tuple[Ending, OptimizeResult]:
    """Solve the model with these limits, and fill in the fields that both functions return."""
    sides = {name: -1 if name.endswith("lower") else 1 for name in limits}
    if any((sides[name] * values <= -INFINITE).any() for name, values in limits.items()):
        reason = "A limit is infinite on the side that no value meets."
        ending = Ending.proved(Result(Status.INFEASIBLE, reason))
    else:
        ending = solve_within_limits(problem.replace(**limits), start, **settings)
    fields = {"x": ending.result.x, "fun": ending.result.objective, "message": ending.message}
    return ending, OptimizeResult(status=ending.status, success=ending.status == 0, **fields)


def _mip_fields(result: Result) -> dict[str, float]:
    bound = -np.inf if result.bound is None else result.bound
    return {"mip_node_count": 0, "mip_dual_bound": bound, "mip_gap": relative_gap(result)}


@contextlib.contextmanager
def _refused_as(phrase: str) -> Iterator[None]:
    """Raise `InputError` with the phrase that callers of SciPy look for, and then the cause."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = _InputTypeError if isinstance(error, _InputTypeError) else InputError
        raise kind(f"{phrase} {error}") from None


def _require_numbers(**arguments: object) -> None:
    if arguments["c"] is None:
        raise _InputTypeError("c must be an array of real numbers, not None")
    for name, value in arguments.items():
        try:
            if not sparse.issparse(value):
                as_array(name, value)
        except InputError as error:
            raise _InputTypeError(error) from None


def _for_each_variable(name: str, values: ArrayLike | None, size: int) -> Floats:
    array = as_array(name, 0 if values is None else values)
    return as_vector(name, array.item() if array.size == 1 else array, size)


def _bound_pairs(bounds: object, size: int) -> tuple[Floats, Floats]:
    """From any form that SciPy's `linprog` takes, in which None and NaN are no limit."""
    if isinstance(bounds, Bounds):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    pairs = as_array("bounds", [] if bounds is None else bounds)
    if pairs.size == 0:
        pairs = np.array([0, np.inf])
    if pairs.shape != (size, 2) and pairs.shape not in ((2,), (1, 2), (2, 1)):
        wanted = f"one (low, high) pair or {size} of them"
        raise InputError(f"bounds has shape {pairs.shape}; expected {wanted}")
    lower, upper = np.broadcast_to(pairs.reshape(-1, 2), (size, 2)).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _stacked(
    constraints: Constraint | Sequence[Constraint] | None, size: int
) -> tuple[sparse.csr_array, Floats, Floats]:
    """One matrix, with its rows' lower and upper limits."""
    listed: list[LinearConstraint] = []
    with _refused_as(
        "`constraints` (or each element within `constraints`) must be convertible into an "
        "instance of `scipy.optimize.LinearConstraint`."
    ):
        for constraint in _listed(constraints):
            is_ready = isinstance(constraint, LinearConstraint)
            listed.append(constraint if is_ready else LinearConstraint(*constraint))
        matrices = [as_matrix("A", one.A, listed[0].A.shape[1]) for one in listed]
    matrix = sparse.vstack(matrices or [as_matrix("A", None, size)], format="csr")
    if matrix.shape[1] != size:
        raise InputError(f"The shape of `A` must be (len(b_l), len(c)). It is {matrix.shape}.")
    lower = as_vector("the constraints' lb", np.concatenate([[], *(one.lb for one in listed)]))
    upper = as_vector("the constraints' ub", np.concatenate([[], *(one.ub for one in listed)]))
    return matrix, lower, upper


def _listed(constraints: Constraint | Sequence[Constraint] | None) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, LinearConstraint):
        return [constraints]
    parts = list(constraints)
    if len(parts) == 3:
        # Three parts are either one constraint's arguments, or three constraints.
        try:
            return [LinearConstraint(*parts)]
        except (TypeError, ValueError):
            return parts
    return parts
