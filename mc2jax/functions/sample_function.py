"""From a user's function to a warmed-up sampler."""

import itertools

import numpy as np

from mc2jax.drivers.particles import Particles
from mc2jax.errors import InputError, NoDrawsError, require_count, require_positive
from mc2jax.functions.model import Bounds, Constraints, Function, FunctionModel
from mc2jax.functions.population import MOST_STAGES, Population
from mc2jax.kernels.exchange import ReplicaExchange
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.samples import Samples
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.sampling.collecting import Collector, Request, collect
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.pilots import settled


def function_sampler(
    model: FunctionModel, kappa: float, run: RunContext, chains: int, rungs: int
) -> FrozenSampler:
    """Anneal particles to κ, then continue them as tempered chains. Constraints are hard."""
    try:
        reduction = model.reduction
    except Infeasible as proof:
        raise NoDrawsError(f"The linear constraints are infeasible. {proof}") from None
    if not reduction.dimension:
        raise InputError("the bounds and linear constraints leave a single point")
    if any(np.equal(lower, upper).any() for _, lower, upper in model.functions.constraints):
        raise InputError("a nonlinear equality leaves no volume to sample; give it a range")
    if kappa == 0 and not model.is_bounded and not model.num_constraints:
        raise InputError("the uniform law is improper: the set is unbounded. Give finite bounds.")
    run.stopwatch.begin("warmup")
    population = Population(model, run, 256 if model.is_traced else 32, 1)
    ones = np.ones(model.num_constraints)
    while (model.evaluate(population.positions)[1].sum(axis=1) > 0).mean() > 0.5:
        if population.kappa > 1e15:
            raise NoDrawsError("No point that meets the constraints was found.")
        population.advance(model.energy(0, ones), max(4 * population.kappa, 1e-6))
    population.particles = population.particles._replace(kappa=np.float64(0))
    hard = model.energy(1, np.inf * ones)
    visited: list[float] = []
    while not visited or population.kappa < kappa:
        population.advance(hard, max(kappa, 1e-300))
        visited.append(max(population.kappa, 1e-300))
        if len(visited) > MOST_STAGES or not np.isfinite(population.particles.states.energy).any():
            raise NoDrawsError(
                "The particles never reached κ: the function is not finite, or not bounded below."
            )

    # The stages' κ values are evenly spaced in difficulty. An open set has no law near κ = 0.
    hottest = visited[0] / 3 if model.is_bounded else max(visited[0], visited[-1] / 30)
    path = np.log([hottest, *(value for value in visited[:-1] if value > hottest), visited[-1]])
    ladder = np.exp(
        np.interp(np.linspace(len(path) - 1, 0, rungs)[::-1], np.arange(len(path)), path - path[-1])
    )
    particles: Particles = population.particles
    weights = np.asarray(particles.weights)
    chosen = np.random.default_rng(run.seed).choice(len(weights), chains, p=weights / weights.sum())
    size = reduction.dimension
    lift = reduction.lift.padded(before=(rungs - 1) * size)
    work = (
        rungs
        * size
        * (size + 20)
        * (
            run.policy.sweep.traced_function
            if model.is_traced
            else run.policy.sweep.untraced_function
        )
    )
    kernel = ReplicaExchange(population.kernel.replace(base=None), ladder)
    sampler = FrozenSampler(kernel, kappa, np.tile(population.positions[chosen], rungs), lift, work)
    return settled(sampler, run, itertools.count(100), 16)[0]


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
