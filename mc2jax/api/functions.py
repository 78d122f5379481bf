"""One call from a user's function to its minimum, or to draws."""

from collections.abc import Callable
from typing import Any

import optax

from mc2jax.api.arguments import one_call
from mc2jax.errors import require_count, require_positive
from mc2jax.optimize.function.minimising import minimize_function
from mc2jax.optimize.function.model import FunctionModel
from mc2jax.result import Result
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.samples import Samples
from mc2jax.sampling.collecting import Collector, Request, collect
from mc2jax.sampling.function import function_sampler


@one_call
def minimize(
    fun: Callable[[Any], Any],
    bounds: Any,
    constraints: Any = (),
    seed: int = 0,
    *,
    time_limit: float | None = None,
    particles: int | None = None,
    sweeps: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Minimise any JAX function with annealed particles. It needs no gradient and no start.

    Args:
        fun: From x of shape (n,) to a number. NaN counts as infeasible, with a warning. A function
            that JAX cannot trace is called from Python, slowly.
        bounds: A (low, high) pair per variable, with None for no limit, or SciPy's `Bounds`.
        constraints: Functions g with g(x) <= 0, or SciPy's `LinearConstraint`,
            `NonlinearConstraint` and dictionaries. Linear ones are hard. The others are the soft
            tilt exp(-κ(f + λ · violation)).
        particles: How many; 128 by default. More find more modes.
        sweeps: Sweeps per child. More help in long curved valleys.
        optimizer: Updates log λ; `optax.sgd(0.3)` by default.
        seed, time_limit, device, progress: As for `solve`.

    Returns:
        A result that is never `optimal`. Its `pool` holds the distinct modes found, best first.

    Example:
        >>> result = minimize(lambda x: x.sum(), [(-2, 2)] * 2, [lambda x: x @ x - 1])
        >>> print(result.status, result.x.round(3))
        feasible [-0.707 -0.707]
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_count("particles", 16 if particles is None else particles, minimum=16)
    require_count("sweeps", sweeps)
    model = FunctionModel(fun, bounds, constraints)
    return best_result(run, minimize_function(model, run, particles, sweeps, optimizer))


@one_call
def sample_function(
    fun: Callable[[Any], Any],
    bounds: Any,
    constraints: Any = (),
    kappa: float = 1.0,
    draws: int = 1000,
    chains: int = 16,
    seed: int = 0,
    *,
    rungs: int = 6,
    target_ess: float | None = None,
    thinning: int | None = None,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Samples:
    """Draw from exp(-κ fun(x)) by tempered slice sampling.

    `fun`, `bounds` and `constraints` are as for `minimize`, but every constraint is hard, so
    nonlinear equalities are refused. Each chain is a ladder of `rungs` replicas; 1 is enough
    for a single mode. The other arguments are as for `sample`.
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_positive("kappa", kappa, or_zero=True)
    require_count("rungs", rungs)
    model = FunctionModel(fun, bounds, constraints)
    request = Request(draws, chains, thinning, target_ess)
    request.check(model.problem.num_variables, streaming=False)
    collector = Collector(model.problem, kappa, request, run, None)
    return collect([collector], lambda: [function_sampler(model, kappa, run, chains, rungs)], run)[
        0
    ]
