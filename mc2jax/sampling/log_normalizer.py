"""Estimates log Z_κ and volumes with annealed particles.

A normal law narrow enough to lie mostly inside the set has a known normaliser. Particles carry it
down to zero precision, which gives the volume, and from there up to κ.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np

from mc2jax.drivers.particles import Particles, anneal_particles
from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.polytope import Polytope
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.gaussian import gaussian_gibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.results.log_estimate import LogEstimate
from mc2jax.runtime.arguments import one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling.continuous import continuous_sampler
from mc2jax.sampling.pilots import run_pilot
from mc2jax.sampling.targets import Target
from mc2jax.stopping import stop_if_asked

_ISLANDS = 32
# A log-concave law has under e⁻³⁹ of its mass this many deviations from its mean.
_FAR = 40


@one_call
def log_normalizer(
    problem: Problem,
    kappa: float = 0.0,
    *,
    particles: int = 1024,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> LogEstimate:
    """Estimate Z_κ, the integral of exp(-κ f) over a continuous model's feasible set.

    At κ = 0 it is the volume. A set with equalities is measured within its own affine hull. For a
    maximum, f is minus the objective. Annealed particles carry a known normaliser to this one.

    Args:
        problem: From `read` or `Problem`, without integers.
        kappa: κ, at least 0.
        particles: At least 64. The error falls as their square root.
        seed: Without a time limit, the same seed gives the same estimate.
        time_limit: Seconds for the whole call.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `LogEstimate`: log Z_κ, and its standard error from independent islands of particles.

    Raises:
        InputError: An argument is wrong, the model has integers, or the integral is infinite.
        NoDrawsError: The model is infeasible, or the time limit came before the estimate.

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
    return last_of(run, _estimates(problem, kappa, run, particles))


def _estimates(
    problem: Problem, kappa: float, run: RunContext, count: int
) -> Iterator[LogEstimate]:
    # With the spread given, warm-up keeps to Gibbs sweeps, which the particles go on with.
    sampler = continuous_sampler(
        problem, Target(kappa), run, 64, overrelaxation=0.5, for_drivers=True
    )
    kernel, lift = sampler.kernel, sampler.lift.matrix.toarray()
    assert isinstance(kernel, SweepKernel)
    offset = -kappa * problem.sign * float(problem.objective(sampler.lift.origin))
    if not lift.any():
        yield LogEstimate(offset, 0.0)
        return
    sweeps, size = math.ceil(sampler.sweeps_per_draw / 6), lift.shape[1]
    draws = run_pilot(sampler, run, 2, sweeps).draws.reshape(-1, size)
    if len(draws) < 3 * size:
        raise InputError(f"the set has {size} dimensions, and the limit is {len(draws) // 3}")
    mean, covariance = draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
    polytope = kernel.polytope
    if kappa:
        far = np.append(
            _FAR * np.sqrt(covariance.diagonal()), np.full(len(polytope.matrix), np.inf)
        )
        centre = np.append(mean, polytope.matrix @ mean)
        limits = np.maximum(polytope.lower, centre - far), np.minimum(polytope.upper, centre + far)
        polytope = Polytope(polytope.matrix, *map(on_host, limits))

    count = round_up(count, _ISLANDS)
    root = np.linalg.cholesky(covariance).astype(float)
    start, scale, inside = _narrow_normal(polytope, mean, root, count, run)
    offset += np.linalg.slogdet(lift.T @ lift)[1] / 2 + np.log(root.diagonal()).sum()
    offset += size * math.log(math.sqrt(2 * math.pi) * scale) + math.log(inside.mean())

    normal = gaussian_gibbs(polytope, mean, covariance=covariance, overrelaxation=np.float64(0.7))
    particles = _carry(run, 3, normal, start, 1 / scale**2, 0.0, sweeps)
    if kappa:
        target = kernel.replace(polytope=polytope, overrelaxation=np.float64(0.7))
        particles = _carry(run, 4, target, particles, 0.0, 1.0, sweeps)
    error = math.hypot(
        particles.standard_error, inside.std() / inside.mean() / math.sqrt(len(inside))
    )
    yield LogEstimate(float(offset + particles.log_normalizer), error)


def _narrow_normal(
    polytope: Polytope, mean: Floats, root: Floats, count: int, run: RunContext
) -> tuple[Floats, float, Mask]:
    """Exact draws of a truncated normal that is half inside, its scale, and which trials were."""
    rng = np.random.default_rng(run.seed)
    normals = np.vstack([np.eye(len(mean)), polytope.matrix])
    below, above = polytope.lower - normals @ mean, polytope.upper - normals @ mean

    def trials(number: int) -> tuple[Floats, Floats]:
        steps = rng.normal(size=(number, len(mean))) @ root.T
        moves = steps @ normals.T
        return steps, 1 / np.maximum(moves / below, moves / above).max(axis=1)

    scale = min(float(np.median(trials(1000)[1])), 3.0)
    steps, reach = trials(max(4 * count, 20_000))
    return mean + scale * steps[reach > scale][:count], scale, reach > scale


def _carry(
    run: RunContext,
    stream: int,
    kernel: Kernel,
    start: Floats | Particles,
    kappa: float,
    goal: float,
    sweeps: int,
) -> Particles:
    while True:
        run.report(f"annealing particles, κ = {kappa:.3g}", 0)
        count = start.log_weights.size if isinstance(start, Particles) else len(start)
        found, _ = anneal_particles(
            run.key(stream),
            kernel,
            start,
            goal,
            start_kappa=kappa,
            num_sweeps=sweeps,
            ess_fraction=0.7,
            islands=_ISLANDS,
            max_stages=2,
            mesh=run.mesh_for(count),
        )
        start = particles = jax.device_get(found)
        kernel, kappa = particles.kernel, float(particles.kappa)
        stop_if_asked()
        if kappa == goal:
            return particles
