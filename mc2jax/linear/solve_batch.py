"""One call from many variants of a model to their optima."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError, require_count
from mc2jax.linear.batch.answers import BatchAnswers
from mc2jax.linear.batch.continuous import MaxSweeps, solve_programs
from mc2jax.linear.batch.integer import solve_integer_items
from mc2jax.model.problem import Floats, Problem, as_array, as_symmetric
from mc2jax.presolve.reduction import require_dense_size
from mc2jax.presolve.squares import as_squares
from mc2jax.results.batch import Batch, BatchResult
from mc2jax.runtime.arguments import one_call, require_problem, warn_unused
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import supervise

Matrices: TypeAlias = ArrayLike | sparse.sparray | Sequence[sparse.sparray]
# Testing symmetry copies the Hessians, so it takes only some at a time.
_HESSIANS_AT_ONCE = 256


@one_call
def solve_batch(
    problem: Problem,
    *,
    cost: ArrayLike | None = None,
    row_lower: ArrayLike | None = None,
    row_upper: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    matrix: Matrices | None = None,
    hessian: Matrices | None = None,
    max_sweeps: MaxSweeps = "auto",
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> BatchResult:
    """Solve k variants of a small model side by side, and check each answer.

    Give each field that varies with a leading axis of length k. A field without one replaces the
    model's for all the items. An item whose limits cross is `infeasible`. One with a NaN, or with
    a Hessian that is not symmetric and convex, is `no_solution`, and spoils no other.

    Each item takes primal simplex steps from the base model's optimal basis, or with a Hessian
    those of an active-set method. Its tableau is dense, which suits up to a few hundred rows and
    variables. Every answer is checked in float64 against the item as given, with the tolerances of
    `solve`. By default, nothing is sampled for an item that these steps prove.

    The first call compiles. A later one with a model of the same shape and the same fields
    varying does not, whatever its values and its k. An accelerator compiles for each eightfold k.

    Items with integers go through the search of `solve` one after another, which is much slower.
    Each gets a short search, and those left unproved share the rest of the time. They have a
    `bound` and no duals.

    Args:
        problem: The base model, with n variables and m rows. Its basis warm-starts the items.
        cost: Shape (k, n).
        row_lower, row_upper: Shape (k, m). Change both to move an equality.
        lower, upper: Shape (k, n). Write a missing limit as infinity. With a stand-in such as
            1e10, rounding in the duals can leave an item `feasible` at its optimum.
        matrix: Shape (k, m, n), or a list of SciPy sparse matrices.
        hessian: Symmetric, shape (k, n, n), or a list of SciPy sparse matrices.
        max_sweeps: The most sweeps of a Gibbs chain that anneals every item before its pivots, as
            in `drivers.solve_program`: None allows the usual 2 (m + n), and 0 leaves it out. Pivots
            alone are quicker, so "auto" gives linear programs no chain, and quadratic ones the
            usual chain only if pivots leave them unproved.
        seed: For the chain, and for the search with integers. Pivots alone do not use it. Without
            a time limit, the same seed gives the same answers.
        time_limit: Seconds for the whole batch, compilation included. At the limit, or on Ctrl-C,
            the finished items are returned and the rest are `no_solution` or `feasible`.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice. All of its kind are used.
        precision: "float32" runs the chain, if there is one, in single precision. Pivots and checks
            stay in float64.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `BatchResult`, with `status[i]`, `objective[i]`, `x[i]` and `duals[i]` for item i.

    Raises:
        InputError: If nothing varies, a shape does not fit, the model is too large to hold dense,
            or a continuous model's items all share an objective that is not convex.

    Example:
        >>> farm = Problem([143, 60], [[1, 1], [110, 30]], row_upper=[75, 4000], sense="max")
        >>> solve_batch(farm, cost=[[143, 60], [50, 60]]).objective.round(3)
        array([6315.625, 4500.   ])
    """
    run = start_run(seed, time_limit, device=device, precision=precision, progress=progress)
    require_problem(problem)
    if not isinstance(max_sweeps, str | None) or max_sweeps not in ("auto", None):
        require_count("max_sweeps", max_sweeps, minimum=0)
    require_dense_size(problem)
    fields = {"cost": cost, "row_lower": row_lower, "row_upper": row_upper}
    fields |= {"lower": lower, "upper": upper, "matrix": matrix, "hessian": hessian}
    batch = _as_batch(problem, {name: v for name, v in fields.items() if v is not None})
    answers = BatchAnswers(batch)
    if problem.integrality.any():
        warn_unused(
            "a model with integers",
            max_sweeps=max_sweeps != "auto",
            precision=precision != "float64",
        )
        work = solve_integer_items(batch, run, answers)
    else:
        _screen_hessians(batch, answers)
        work = solve_programs(batch, run, answers, max_sweeps)
    ending = supervise(run, work if batch.size else iter(()))
    result, unproved = answers.close(), len(answers.open_items())
    notes = []
    if unproved and not ending.finished:
        notes.append(f"{ending.cause} with {unproved:,} of the items unfinished.")
    elif unproved:
        notes.append(f"No proof was found for {unproved:,} of the items. Give them to `solve`.")
    if result.refused:
        first = min(result.refused)
        count = f"{len(result.refused):,} of the items"
        notes.append(f"Refused {count}, such as item {first}: {result.refused[first]}.")
    return dataclasses.replace(
        result, seconds=run.budget.elapsed, interrupted=ending.interrupted, message=" ".join(notes)
    )


def _as_batch(problem: Problem, fields: dict[str, Matrices]) -> Batch:
    rows, size = problem.matrix.shape
    shapes: dict[str, tuple[int, ...]] = {"matrix": (rows, size), "hessian": (size, size)}
    shapes |= dict.fromkeys(("cost", "lower", "upper"), (size,))
    shapes |= dict.fromkeys(("row_lower", "row_upper"), (rows,))
    shared, varying = {}, {}
    for name, value in fields.items():
        array, shape = _as_dense(name, value), shapes[name]
        if array.shape[1:] == shape:
            varying[name] = array
        elif array.shape == shape or (array.ndim == 0 and len(shape) == 1):
            shared[name] = np.broadcast_to(array, shape)
        else:
            wanted = ", ".join(map(str, shape))
            raise InputError(f"{name} has shape {array.shape}; expected (items, {wanted})")
    if not varying:
        raise InputError(
            "nothing varies: give cost, a limit, matrix or hessian with a leading axis of items"
        )
    if len({len(array) for array in varying.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in varying.items())
        raise InputError(f"the fields must have the same number of items, but {lengths}")
    return Batch(problem.replace(**shared) if shared else problem, varying)


def _as_dense(name: str, value: Matrices) -> Floats:
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return np.asarray(value)
    if isinstance(value, Sequence) and any(map(sparse.issparse, value)):
        return as_array(name, [as_array(name, item) for item in value])
    return as_array(name, value)


def _screen_hessians(batch: Batch, answers: BatchAnswers) -> None:
    base, size = batch.base, batch.base.num_variables
    if "hessian" in batch.varying:
        _refuse_asymmetric(batch.varying["hessian"], answers)
    elif base.hessian is not None and not as_squares(base.sign * base.hessian, size).is_convex:
        shape = "convex" if base.sense == "min" else "concave"
        raise InputError(f"the objective is not {shape}; `solve` takes such models one at a time")


def _refuse_asymmetric(hessians: Floats, answers: BatchAnswers) -> None:
    """A triangle given for the whole would silently halve the cross terms."""
    with np.errstate(invalid="ignore"):
        for first in range(0, len(hessians), _HESSIANS_AT_ONCE):
            part = hessians[first : first + _HESSIANS_AT_ONCE]
            skew = np.abs(part - part.swapaxes(1, 2)).max(axis=(1, 2))
            for item in first + np.flatnonzero(skew > 1e-10 * np.abs(part).max(axis=(1, 2))):
                try:
                    as_symmetric("hessian", hessians[item], hessians.shape[1])
                except InputError as error:
                    answers.refuse(int(item), str(error))
