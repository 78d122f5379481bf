"""The paper's estimators for a whole model: anneal to one κ and average there."""

from collections.abc import Iterator

import jax
import numpy as np

from mc2jax.checks import certificates
from mc2jax.drivers import chains as drivers
from mc2jax.drivers.chains import Estimates
from mc2jax.drivers.schedules import Gated
from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.linear.cooling import Cooling
from mc2jax.model.problem import Problem
from mc2jax.presolve.feasibility import improving_ray
from mc2jax.presolve.reduction import endless_direction, reduce
from mc2jax.results.incumbent import Infeasible
from mc2jax.runtime.arguments import one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import last_of

# With no κ given, cooling stops when the bias d/κ is this small beside the objective.
_DEFAULT_BIAS = 1e-4


@one_call
def estimate(
    problem: Problem,
    kappa: float | None = None,
    *,
    dual: bool = False,
    chains: int = 64,
    sweeps: int = 200,
    seed: int = 0,
) -> Estimates:
    """The paper's estimators: the Pincus mean, the best draw, and Ĝ with its error and bias.

    Args:
        problem: A linear or convex quadratic program.
        kappa: Where to stop cooling. By default, where d/κ is 1e-4 of the objective.
        dual: Anneal `problem.dual()` instead, so that the points are multipliers.
        chains: How many chains to average.
        sweeps: How many sweeps to average at the last κ.
        seed: The random seed.

    Returns:
        The `Estimates` at the last κ, in the model's own variables and sense.

    Raises:
        InputError: If the model has integers, is not convex, or is infeasible or unbounded, or if
            a count or κ is not positive.

    Example:
        >>> pincus = Problem([3, 2], [[1, 2]], 4, 4, sense="max")
        >>> found = estimate(pincus, kappa=100.0, dual=True)
        >>> round(found.value, 4), round(found.value - found.bias, 4)
        (12.01, 12.0)
    """
    require_problem(problem)
    require_positive("kappa", kappa)
    require_count("chains", chains, minimum=2)
    require_count("sweeps", sweeps)
    if problem.integrality.any():
        raise InputError("the estimators need a model without integers")
    run = start_run(seed)
    model = problem.dual() if dual else problem
    return last_of(run, _estimates(model, kappa, run, chains, sweeps))


def _estimates(
    problem: Problem, kappa: float | None, run: RunContext, chains: int, sweeps: int
) -> Iterator[Estimates]:
    try:
        reduction = reduce(problem)
    except Infeasible as proof:
        raise InputError(f"the annealed model is infeasible. {proof}") from None
    if not reduction.squares.is_convex:
        raise InputError("the estimators need a convex objective")
    if improving_ray(problem, reduction.squares) is not None:
        raise InputError("the annealed model is unbounded")
    size, sign = reduction.dimension, problem.sign
    if not size:
        x, value = reduction.lift.origin, float(problem.objective(reduction.lift.origin))
        yield Estimates(x, x, value, value, 0.0, 0.0, kappa or np.inf)
        return
    first = 0.1 / (reduction.energy_scale or 1.0)
    schedule = Gated(min(first, kappa or np.inf), kappa or 1e60 * first)
    tilted = endless_direction(reduction, level_set=True) is not None
    cooling = Cooling(reduction, run, run.key(), schedule, chains=chains, sweeps=2, tilted=tilted)
    while kappa is None:
        cooling.advance()
        gap_scale = certificates.gap_scale(problem, float(problem.objective(cooling.best))) or 1.0
        kappa = cooling.kappa if size / cooling.kappa < _DEFAULT_BIAS * gap_scale else None
    cooling.settle_at(kappa, chunks=4)

    reduction, factor = cooling.reduction, cooling.energy_factor
    found = jax.device_get(
        drivers.estimate(
            run.key(1), cooling.kernel, cooling.padded_positions, kappa / factor, sweeps
        )
    )
    best = reduction.candidate(found.best[:size])
    yield Estimates(
        mean=reduction.candidate(found.mean[:size]),
        best=best,
        best_value=float(problem.objective(best)),
        value=float(problem.objective(reduction.lift.origin) + sign * found.value / factor),
        standard_error=float(found.standard_error / factor),
        bias=sign * size / kappa,
        kappa=kappa,
    )
