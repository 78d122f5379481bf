"""Estimates log Z_κ and volumes with annealed particles.

A normal law narrow enough to lie mostly inside the set has a known normaliser. Particles carry it
down to zero precision, which gives the volume, and from there up to κ.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np

from mc2jax.drivers.particles import Particles, anneal_particles
from mc2jax.errors import InputError
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.polytope import Polytope
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.gaussian import gaussian_gibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.problem import Floats, Mask, Problem
from mc2jax.result import LogEstimate
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.continuous import continuous_sampler
from mc2jax.sampling.pilots import run_pilot
from mc2jax.sampling.targets import Target
from mc2jax.stopping import stop_if_asked

_ISLANDS = 32
# A log-concave law has under e⁻³⁹ of its mass this many deviations from its mean.
_FAR = 40


def log_normalizer(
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

    count = -(-count // _ISLANDS) * _ISLANDS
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
