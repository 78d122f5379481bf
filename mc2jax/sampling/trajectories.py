"""Fits the billiard kernel to a pilot's draws, and counts what its trajectories would cost."""

import math

import numpy as np

from mc2jax.kernels.billiard import Billiard, billiard
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats
from mc2jax.presolve.prepared import prepare_reduced
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.laws import ReducedLaw

# The kernel holds a number for every pair of walls.
_MOST_WALLS = 2000


def fitted_billiard(
    law: ReducedLaw, draws: Floats, run: RunContext
) -> tuple[Billiard, float] | None:
    """The kernel and a step's work, if the law is uniform or a proper normal within walls."""
    reduction, kappa, costs = law.reduction, law.kappa, run.policy.sweep
    flat = draws.reshape(-1, reduction.dimension)
    walls = np.isfinite([reduction.lower, reduction.upper]).sum()
    if not 0 < walls <= _MOST_WALLS or len(flat) < 10 * reduction.dimension:
        return None
    if law.level is not None:
        return None
    uniform = prepare_reduced(reduction, run.dtype, 0.0).own_kernel
    assert isinstance(uniform, SweepKernel)
    try:
        if kappa:
            normals = np.vstack([np.eye(reduction.dimension), reduction.matrix])
            precision = kappa * (normals.T * reduction.curvature) @ normals
            values = np.linalg.eigvalsh(precision)
            if values[0] <= 1e-8 * values[-1]:
                return None
            covariance = np.linalg.inv(precision)
            centre = -kappa * covariance @ reduction.cost
        else:
            centre, covariance = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        kernel = billiard(uniform.polytope, centre, covariance, normal=bool(kappa))
    except np.linalg.LinAlgError:
        return None
    count, whitened = len(kernel.limits), (flat - centre) @ np.asarray(kernel.unroot).T
    gaps = np.asarray(kernel.limits) - whitened @ np.asarray(kernel.gauges)[:, :count]
    # A wall is hit at the rate of the density beside it, times the mean speed towards it.
    depth = 0.05 * gaps.std(axis=0) + 1e-12
    rate = ((gaps < depth).mean(axis=0) / depth).sum() / math.sqrt(2 * math.pi)
    duration = min(float(np.asarray(kernel.duration)), 5 * float(whitened.std(axis=0).max()))
    most = math.ceil(rate * duration + 1.5 * math.sqrt(rate * duration)) + 3
    work = most * (costs.harmonic_leg if kappa else costs.straight_leg) * kernel.kicks.shape[1]
    return kernel.replace(duration=duration, most_bounces=most), work
