"""Chooses, by counted cost, between a Gibbs kernel and the same sweep in lanes."""

import numpy as np

from mc2jax.geometry.loops import one_kernel_options
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.lanes import LaneSweep, lane_sweep
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.lanes import LaneCosts
from mc2jax.sampling.frozen import FrozenSampler


def quickest(sampler: FrozenSampler, run: RunContext) -> FrozenSampler:
    """The sampler with the cheapest kernel that has the same law, directions and coordinates.

    The loops over nonzeros pay only where they compile into one routine, which is on a CPU.
    """
    kernel = sampler.kernel
    if not isinstance(kernel, LinearGibbs | GaussianGibbs):
        return sampler
    if isinstance(kernel, GaussianGibbs) and not kernel.convex:
        return sampler
    if one_kernel_options(run.devices[0].platform) is None:
        return sampler
    sweep = in_lanes(kernel)
    work = LaneCosts().work(sweep, len(sampler.positions))
    return sampler._replace(kernel=sweep, sweep_work=work) if work < sampler.sweep_work else sampler


def in_lanes(kernel: LinearGibbs | GaussianGibbs) -> LaneSweep:
    """The sweep with a kernel's law and directions."""
    matrix, lower, upper = (np.asarray(part, float) for part in kernel.polytope)
    swept, followers, tableau = kernel.basis
    size = len(tableau)
    directions = None
    if swept is None or not np.array_equal(swept, np.arange(size)):
        rates = np.zeros((len(lower), size))
        rates[np.asarray(followers)] = np.asarray(tableau).T
        if swept is not None:
            rates[np.asarray(swept)] = np.eye(size)
        directions = rates[:size]
    vectors = {
        name: getattr(kernel, name, None) for name in ("cost", "tilt", "curvature", "centre")
    }
    return lane_sweep(
        matrix,
        lower,
        upper,
        directions=directions,
        overrelaxation=kernel.overrelaxation,
        dtype=kernel.polytope.matrix.dtype,
        **{name: np.asarray(v, float) for name, v in vectors.items() if v is not None},
    )
