"""One call from a user's function to draws from its law.

Annealed particles find the law's modes, and the chains start from them. Each chain is a ladder of
replicas at several κ, which lets it move between the modes.
"""

import itertools
from typing import Any

import numpy as np

from mc2jax.errors import InputError, NoDrawsError, require_count, require_positive
from mc2jax.functions.model import Bounds, Constraints, Function, FunctionModel
from mc2jax.functions.population import MOST_GROWTH, MOST_STAGES, NEAR_ZERO, Population
from mc2jax.kernels.exchange import ReplicaExchange
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.samples import Samples
from mc2jax.runtime.arguments import one_call
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.sampling.collecting import Collector, Request, collect
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.pilots import settled

# The numbers of particles, for a function that JAX compiles and one that Python calls.
_TRACED_PARTICLES, _UNTRACED_PARTICLES = 256, 32
# The first and the last κ at which the constraints' violation alone is annealed.
_FIRST_PENALTY, _LAST_PENALTY = 1e-6, 1e15
# The hottest rung is this many times hotter than the first stage. An unbounded set has no law near
# κ = 0, so there it is at most that many times hotter than the coldest rung.
_BEYOND_FIRST_STAGE, _UNBOUNDED_SPAN = 3, 30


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
    progress: bool | None = None,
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
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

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
    found = collect([collector], lambda: [_warmed_up(model, kappa, run, chains, rungs)], run)
    return found[0]


def _warmed_up(
    model: FunctionModel, kappa: float, run: RunContext, chains: int, rungs: int
) -> FrozenSampler:
    """Anneal particles to κ, then continue some of them as tempered chains."""
    _require_law(model, kappa)
    run.stopwatch.begin("warmup")
    population = _feasible_population(model, run)
    ladder = _ladder(_anneal(model, population, kappa), rungs, model.is_bounded)
    weights = np.asarray(population.particles.weights)
    chosen = np.random.default_rng(run.seed).choice(len(weights), chains, p=weights / weights.sum())
    size, costs = model.reduction.dimension, run.policy.sweep
    # A chain holds its rungs side by side, and the last is the one that gives the draws.
    lift = model.reduction.lift.padded(before=(rungs - 1) * size)
    cost = costs.traced_function if model.is_traced else costs.untraced_function
    work = rungs * size * (size + 20) * cost
    kernel = ReplicaExchange(population.kernel.replace(base=None), ladder)
    sampler = FrozenSampler(kernel, kappa, np.tile(population.positions[chosen], rungs), lift, work)
    return settled(sampler, run, itertools.count(100), 16)[0]


def _require_law(model: FunctionModel, kappa: float) -> None:
    """Refuse a set that is empty or has no volume, and a uniform law that is improper."""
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


def _feasible_population(model: FunctionModel, run: RunContext) -> Population:
    """Particles at κ = 0, of which at least half meet the constraints."""
    count = _TRACED_PARTICLES if model.is_traced else _UNTRACED_PARTICLES
    population = Population(model, run, count, sweeps=1)
    violation = model.energy(0, np.ones(model.num_constraints))
    while (model.evaluate(population.positions)[1].sum(axis=1) > 0).mean() > 0.5:
        if population.kappa > _LAST_PENALTY:
            raise NoDrawsError("No point that meets the constraints was found.")
        population.advance(violation, max(MOST_GROWTH * population.kappa, _FIRST_PENALTY))
    population.particles = population.particles._replace(kappa=np.float64(0))
    return population


def _anneal(model: FunctionModel, population: Population, kappa: float) -> list[float]:
    """Take the particles to κ under hard constraints. Returns the κ of each stage."""
    energy = model.energy(1, np.full(model.num_constraints, np.inf))
    stages: list[float] = []
    while not stages or population.kappa < kappa:
        population.advance(energy, max(kappa, NEAR_ZERO))
        stages.append(max(population.kappa, NEAR_ZERO))
        if len(stages) > MOST_STAGES or not np.isfinite(population.particles.states.energy).any():
            raise NoDrawsError(
                "The particles never reached κ: the function is not finite, or not bounded below."
            )
    return stages


def _ladder(stages: list[float], rungs: int, is_bounded: bool) -> Any:
    """Each rung's share of κ, up to 1. The stages are equally hard, so rungs are spaced as they."""
    first, last = stages[0], stages[-1]
    hottest = first / _BEYOND_FIRST_STAGE if is_bounded else max(first, last / _UNBOUNDED_SPAN)
    path = np.log([hottest, *(kappa for kappa in stages[:-1] if kappa > hottest), last])
    # Counting down puts a single rung at the cold end.
    places = np.linspace(len(path) - 1, 0, rungs)[::-1]
    return np.exp(np.interp(places, np.arange(len(path)), path - path[-1]))
