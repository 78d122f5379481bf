"""One call from a normal law and linear limits to their probability."""

import math
from collections.abc import Iterator

from numpy.typing import ArrayLike

from mc2jax.errors import (
    InputError,
    MixingWarning,
    ModelWarning,
    NoDrawsError,
    require_positive,
    warn_caller,
)
from mc2jax.model.problem import as_vector
from mc2jax.model.scipy_arguments import scipy_problem
from mc2jax.presolve.covariances import factored
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS
from mc2jax.probability.estimating import (
    DEFAULT_ERROR,
    LEAST_EFFECTIVE,
    RunningEstimate,
    estimate_probability,
)
from mc2jax.probability.rounding import rounding_error
from mc2jax.probability.slabs import entries_of, standard_slabs
from mc2jax.results.log_estimate import LogEstimate
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import last_of


@one_call
def normal_probability(
    mean: ArrayLike,
    covariance: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    bounds: object = (None, None),
    time_limit: float | None = None,
    *,
    relative_error: float | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool | None = None,
) -> LogEstimate:
    """Estimate the probability that x from N(mean, covariance) meets `A_ub @ x <= b_ub` and bounds.

    It draws one truncated variable after another, tightest first, with minimax exponential
    tilting, and averages the draws' weights. The relative error stays small in far tails. Under
    `jit`, `vmap` or `grad`, use `mc2jax.random.normal_box_log_probability`.

    Args:
        mean: Shape (n,).
        covariance: Shape (n, n). It may be singular, and asymmetric or indefinite by the rounding
            of its own dtype. So pass a float32 array as it is: a float64 copy is held to float64's
            rounding. Small variances beside large ones are kept, down to that rounding.
        A_ub, b_ub: Shapes (m, n) and (m,), for any m. The matrix may be SciPy sparse. Hundreds of
            rows in 10 dimensions are quick, but 500 in 50 may leave few draws inside.
        bounds: One (low, high) pair, a pair per variable, or SciPy's `Bounds`. None is no limit.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the estimate so far
            is returned. Without one, the work is limited to about two minutes of a CPU core.
        relative_error: Stop once the standard error is this small. By default it is 0.01, and as
            little as 0.00001 where that takes no noticeable time. It is relative to the
            probability, not to 1 minus it. Near 1 the chance of failure is `-expm1(log_value)`,
            and `standard_error` is its absolute error.
        seed: Without a time limit, the same seed gives the same estimate.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `LogEstimate`, whose `value` is the probability and whose `standard_error` is relative.
        A set that is empty or flat has a `log_value` of -inf. A `MixingWarning` says if fewer than
        200 draws carry the weight, or if the work ran out before the error was small enough. The
        error counts the covariance's rounding, and a `ModelWarning` says if that alone is too much.

    Raises:
        InputError: A shape is wrong, the covariance is not symmetric and semidefinite, or
            (m + n) · n is over 20 million.
        NoDrawsError: A limit came before the first draw inside the set.

    Example:
        >>> both_negative = normal_probability([0, 0], [[1, 0.5], [0.5, 1]], bounds=(None, 0))
        >>> round(both_negative.value, 3)
        0.333
    """
    run = start_run(seed, time_limit, device=device, progress=progress)
    require_positive("relative_error", relative_error)
    centre = as_vector("mean", mean, finite=True)
    size = len(centre)
    if not size:
        raise InputError("mean is empty: there are no variables")
    region = scipy_problem(0 * centre, A_ub, b_ub, None, None, bounds)
    if (region.num_rows + size) * size > MAX_DENSE_ELEMENTS:
        raise InputError(
            f"{size:,} variables and {region.num_rows:,} rows are too many: (rows + variables) "
            f"times variables may be at most {MAX_DENSE_ELEMENTS:,}"
        )

    def estimates() -> Iterator[tuple[RunningEstimate, float]]:
        """Each estimate, with the error that the covariance's rounding adds to it."""
        law = factored("covariance", covariance, size)
        entries = entries_of(region, centre, law)
        slabs, rounding = standard_slabs(entries), rounding_error(region, law, entries)
        for running in estimate_probability(slabs, run, relative_error):
            yield running, rounding

    (estimate, effective_draws), rounding = last_of(run, estimates())
    advice = "Give a longer time_limit."
    if estimate is None:
        raise NoDrawsError(f"No draw fell inside the set, though it has volume. {advice}")
    error, goal = estimate.standard_error, relative_error or DEFAULT_ERROR
    if rounding > goal:
        warn_caller(
            f"The covariance's rounding leaves a relative error of {rounding:.1g}, as a limit "
            "depends on a variance that is tiny beside the others. Give the covariance in float64, "
            "or give a large common part a variable of its own.",
            ModelWarning,
        )
    if effective_draws < LEAST_EFFECTIVE:
        message = (
            f"The probability and its error cannot be trusted: about {effective_draws:.0f} draws "
            "carry all the weight. Such estimates are mostly too low."
        )
        warn_caller(f"{message} {advice}", MixingWarning)
    elif error > goal and run.budget.limit is None:
        message = f"The work ended at a relative error of {error:.2g}, short of {goal:.2g}."
        warn_caller(f"{message} {advice}", MixingWarning)
    return estimate._replace(standard_error=math.hypot(error, rounding))
