"""One call from a user's function to its minimum, or to draws."""

import optax
from numpy.typing import ArrayLike

from mc2jax.api.arguments import one_call
from mc2jax.errors import require_count, require_positive
from mc2jax.optimize.function.minimising import minimize_function
from mc2jax.optimize.function.model import Bounds, Constraints, Function, FunctionModel
from mc2jax.result import Result
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.samples import Samples
from mc2jax.sampling.collecting import Collector, Request, collect
from mc2jax.sampling.function import function_sampler


@one_call
def minimize(
    fun: Function,
    bounds: Bounds,
    constraints: Constraints = (),
    seed: int = 0,
    *,
    integrality: ArrayLike | None = None,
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
            `NonlinearConstraint` and dictionaries. Linear ones on continuous variables are hard.
            The others are the soft tilt exp(-κ(f + λ · violation)).
        seed: Without a time limit, the same seed gives the same answer.
        integrality: True or 1 for each integer variable, shape (n,), or a scalar for all. The
            functions get whole numbers there, as floats.
        time_limit: Seconds, compilation included. They are all used, on ever larger annealing
            runs; without a limit there is one run. Ctrl-C also returns the best point so far.
        particles: How many, at least 16. More find more modes. The default is 128, or 32 for a
            function that is called from Python.
        sweeps: Slice sweeps of each new particle at each stage. More help in long curved valleys.
        optimizer: Updates log λ; `optax.sgd(0.3)` by default.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Show a bar on standard error.

    Returns:
        A result that is never `optimal`. Its `pool` holds the distinct modes found, best first.

    Raises:
        InputError: `fun` does not return one number, or another argument is not valid.

    Example:
        >>> result = minimize(lambda x: x.sum(), [(-2, 2)] * 2, [lambda x: x @ x - 1])
        >>> print(result.status, result.x.round(3))
        feasible [-0.707 -0.707]
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_count("particles", 16 if particles is None else particles, minimum=16)
    require_count("sweeps", sweeps)
    model = FunctionModel(fun, bounds, constraints, integrality)
    return best_result(run, minimize_function(model, run, particles, sweeps, optimizer))


@one_call
def sample_function(
    fun: Function,
    bounds: Bounds,
    constraints: Constraints = (),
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

    Args:
        fun: From x of shape (n,) to a number. NaN counts as infeasible, with a warning. A function
            that JAX cannot trace is called from Python, slowly.
        bounds: A (low, high) pair per variable, with None for no limit, or SciPy's `Bounds`.
        constraints: Functions g with g(x) <= 0, or SciPy's `LinearConstraint`,
            `NonlinearConstraint` and dictionaries. All are hard: every draw meets them.
        kappa: κ, at least 0. Larger values favour lower values of `fun`, and 0 is uniform.
        draws: Draws per chain.
        chains: How many chains.
        seed: Without a time limit, the same seed gives the same answer.
        rungs: Replicas in each chain's ladder of κ values. 1 is enough for a single mode.
        target_ess: In place of `draws`, go on until every variable has this bulk and tail ESS and
            R-hat is at most 1.01.
        thinning: Sweeps per draw. By default warm-up chooses.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the draws so
            far are returned.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Show a bar on standard error.

    Returns:
        Draws of shape (chains, draws, n). A `MixingWarning` says if they should not be trusted.

    Raises:
        InputError: An argument is not valid, the law is uniform on an unbounded set, or there is
            no volume to sample, as under a nonlinear equality.
        NoDrawsError: No feasible point was found, `fun` is not bounded below, or a limit came
            before the first draw.

    Example:
        >>> samples = sample_function(lambda x: (x[0] - 1) ** 2, [(-4, 6)], kappa=2, rungs=1)
        >>> print(samples.mean.round(1), samples.draws.std().round(1))
        [1.] 0.5
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_positive("kappa", kappa, or_zero=True)
    require_count("rungs", rungs)
    model = FunctionModel(fun, bounds, constraints)
    request = Request(draws, chains, thinning, target_ess)
    request.check(model.problem.num_variables, streaming=False)
    collector = Collector(model.problem, kappa, request, run, None)
    found = collect([collector], lambda: [function_sampler(model, kappa, run, chains, rungs)], run)
    return found[0]
