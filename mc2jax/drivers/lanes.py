"""Runs the chains of a `LaneKernel`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import replicated, sharded
from mc2jax.geometry.loops import as_one_kernel, one_kernel_options
from mc2jax.kernels.lanes import LaneKernel
from mc2jax.random.counters import Noise


class _Shared(NamedTuple):
    key: Array
    kernel: LaneKernel
    kappa: ArrayLike
    thinning: ArrayLike
    first_draw: ArrayLike


class _Chains(NamedTuple):
    numbers: Array
    positions: Array


def run_lanes(
    key: Array,
    kernel: LaneKernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    num_draws: int,
    *,
    thinning: ArrayLike = 1,
    first_draw: ArrayLike = 0,
    mesh: Mesh | None = None,
) -> Array:
    """Draws of shape (chains, num_draws, d), as from `run_chains`. `key` is two uint32 words."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    platform = getattr(device, "platform", device)
    shared = _Shared(key, kernel, kappa, thinning, first_draw)
    is_one_routine = kernel.is_one_routine and one_kernel_options(platform) is not None
    return _program(is_one_routine)(shared, positions, num_draws, mesh)


@cache
def _program(is_one_routine: bool) -> Callable[..., Array]:
    def run(shared: _Shared, positions: Array, num_draws: int, mesh: Mesh | None) -> Array:
        chains = _Chains(jnp.arange(len(positions), dtype=np.uint32), positions)
        draw = partial(_draw, num_draws=num_draws)
        draws = sharded(as_one_kernel(draw) if is_one_routine else draw, shared, chains, mesh)
        return replicated(draws, mesh) if jax.process_count() > 1 else draws

    options = one_kernel_options("cpu") if is_one_routine else None
    return jax.jit(run, static_argnums=(2, 3), compiler_options=options)


def _draw(shared: _Shared, chains: _Chains, num_draws: int) -> Array:
    key, kernel, kappa, thinning, first_draw = shared
    noise, kappa = (
        Noise((key[0], key[1]), chains.numbers),
        jnp.asarray(kappa, chains.positions.dtype),
    )

    def draw(positions: Array, number: Array) -> tuple[Array, Array]:
        def sweep(index: Array, state: Any) -> Any:
            return kernel.sweep(noise.at(number, index), state, kappa)

        positions = kernel.leave(lax.fori_loop(0, thinning, sweep, kernel.enter(positions)))
        return positions, positions

    _, draws = lax.scan(draw, chains.positions.T, jnp.arange(num_draws) + first_draw)
    return draws.transpose(2, 0, 1)
