"""One call from a model to the size of its feasible set."""

from mc2jax.api.arguments import one_call, require_problem
from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.problem import Problem
from mc2jax.result import LogEstimate
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling import normalizer
from mc2jax.sampling.counting import count_solutions
from mc2jax.sampling.targets import Target


@one_call
def log_normalizer(
    problem: Problem,
    kappa: float = 0.0,
    *,
    particles: int = 1024,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool = False,
) -> LogEstimate:
    """Estimate Z_κ, the integral of exp(-κ f) over a continuous model's feasible set.

    At κ = 0 it is the volume. A set with equalities is measured within its own affine hull. For a
    maximum, f is minus the objective.

    Example:
        >>> triangle = log_normalizer(Problem([0, 0], [[1, 1]], row_upper=1))
        >>> round(triangle.value, 1)
        0.5
    """
    run = start_run(seed, time_limit, device=device, progress=progress)
    require_problem(problem)
    require_positive("kappa", kappa, or_zero=True)
    require_count("particles", particles, minimum=64)
    if problem.integrality.any():
        raise InputError("log_normalizer needs a model without integers; `count` takes those")
    return last_of(run, normalizer.log_normalizer(problem, kappa, run, particles))


@one_call
def count(
    problem: Problem,
    *,
    optimal: bool = False,
    within: float | None = None,
    margin: float | None = None,
    particles: int = 2048,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool = False,
) -> LogEstimate:
    """Estimate how many solutions a model has, all of whose variables are integers.

    With `optimal`, `within` or `margin`, only those as good as the best found, or that near it,
    are counted. A count of exactly 0 means that the model is proved infeasible.

    Example:
        >>> five_of_ten = Problem([0] * 10, [[1] * 10], 5, 5, upper=1, integrality=1)
        >>> low, high = count(five_of_ten).interval()
        >>> low < 252 < high
        True
    """
    run = start_run(seed, time_limit, device=device, progress=progress)
    require_problem(problem)
    require_positive("within", within, or_zero=True)
    require_positive("margin", margin, or_zero=True)
    require_count("particles", particles, minimum=64)
    target = Target(0.0, within, 0.0 if optimal and margin is None else margin)
    return last_of(run, count_solutions(problem, target, run, particles))
