"""One call from many variants of a model to their optima."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.linear.batch.answers import Ledger
from mc2jax.linear.batch.continuous import solve_programs
from mc2jax.linear.batch.integer import solve_integer_items
from mc2jax.model.problem import Floats, Problem, as_array, as_symmetric
from mc2jax.presolve.reduction import require_dense_size
from mc2jax.presolve.squares import as_squares
from mc2jax.results.batch import Batch, BatchResult
from mc2jax.runtime.arguments import one_call, require_problem, warn_unused
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import supervise

Matrices: TypeAlias = ArrayLike | sparse.sparray | Sequence[sparse.sparray]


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
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool = False,
) -> BatchResult:
    """Solve k variants of a small model side by side, and check each answer.

    Give each field that varies with a leading axis of length k. A field without one replaces the
    model's for all the items. An item whose limits cross is `infeasible`. One with a NaN, or with
    an objective that is not convex, is `no_solution`, and the others are solved all the same.

    The first call compiles. A later one with a model of the same shape and the same fields
    varying does not, whatever its values and its k. Items with integers go through the search
    of `solve` one after another, which is much slower, and have no duals.

    Args:
        problem: The base model, with n variables and m rows. Its basis warm-starts the items.
        cost: Shape (k, n).
        row_lower, row_upper: Shape (k, m). Change both to move an equality.
        lower, upper: Shape (k, n).
        matrix: Shape (k, m, n), or a list of SciPy sparse matrices.
        hessian: Symmetric, shape (k, n, n), or a list of SciPy sparse matrices.
        seed: Without a time limit, the same seed gives the same answers.
        time_limit: Seconds for the whole batch, compilation included. At the limit, or on Ctrl-C,
            the finished items are returned and the rest are `no_solution` or `feasible`.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice. All of its kind are used.
        precision: "float32" runs the sweeps in single precision. Pivots and checks stay in float64.
        progress: Show a bar on standard error.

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
    require_dense_size(problem)
    fields = {"cost": cost, "row_lower": row_lower, "row_upper": row_upper}
    fields |= {"lower": lower, "upper": upper, "matrix": matrix, "hessian": hessian}
    batch = _as_batch(problem, {name: v for name, v in fields.items() if v is not None})
    ledger = Ledger(batch)
    if problem.integrality.any():
        warn_unused("a model with integers", precision=precision != "float64")
        work = solve_integer_items(batch, run, ledger)
    else:
        _screen_hessians(batch, ledger)
        work = solve_programs(batch, run, ledger)
    outcome = supervise(run, work if batch.size else iter(()))
    result, unproved = ledger.close(), len(ledger.open_items())
    notes = []
    if unproved and not outcome.finished:
        notes.append(f"{outcome.cause} with {unproved:,} of the items unfinished.")
    elif unproved:
        notes.append(f"No proof was found for {unproved:,} of the items. Give them to `solve`.")
    if result.refused:
        first = min(result.refused)
        count = f"{len(result.refused):,} of the items"
        notes.append(f"Refused {count}, such as item {first}: {result.refused[first]}.")
    return dataclasses.replace(
        result, seconds=run.budget.elapsed, interrupted=outcome.interrupted, message=" ".join(notes)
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


def _screen_hessians(batch: Batch, ledger: Ledger) -> None:
    base = batch.base
    if "hessian" in batch.varying:
        _refuse_asymmetric(batch.varying["hessian"], ledger)
    elif (
        base.hessian is not None
        and not as_squares(base.sign * base.hessian, len(base.cost)).is_convex
    ):
        shape = "convex" if base.sense == "min" else "concave"
        raise InputError(f"the objective is not {shape}; `solve` takes such models one at a time")


def _refuse_asymmetric(hessians: Floats, ledger: Ledger) -> None:
    """A triangle given for the whole would silently halve the cross terms."""
    with np.errstate(invalid="ignore"):
        for first in range(0, len(hessians), 256):
            part = hessians[first : first + 256]
            skew = np.abs(part - part.swapaxes(1, 2)).max(axis=(1, 2))
            for item in first + np.flatnonzero(skew > 1e-10 * np.abs(part).max(axis=(1, 2))):
                try:
                    as_symmetric("hessian", hessians[item], hessians.shape[1])
                except InputError as error:
                    ledger.refuse(int(item), str(error))
