"""Runs many chains of one kernel at a fixed κ, for their draws or their averages."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import best_of, better, chain_keys, init_chains, repeat
from mc2jax.kernels.base import Kernel, State


@partial(jax.jit, static_argnames=("num_draws", "mesh"))
def run_chains(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    num_draws: int,
    *,
    thinning: ArrayLike = 1,
    first_draw: ArrayLike = 0,
    mesh: Mesh | None = None,
) -> State:
    """Draw from a kernel at a fixed κ, without adapting it.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Feasible starts, shape (chains, d).
        kappa: The inverse temperature.
        num_draws: Draws to keep per chain.
        thinning: Sweeps per draw.
        first_draw: The number of the first draw. A run continued with the same key from its
            last positions and this number gives the draws of an unbroken one.
        mesh: Devices to split the chains over. Their number must divide the chains'.

    Returns:
        States with `position` of shape (chains, num_draws, d) and `energy` (chains, num_draws).
    """

    def one(shared: Any, chain: tuple[Array, State]) -> State:
        kernel, kappa, thinning, first_draw = shared

        def draw(state: State, index: Array) -> tuple[State, State]:
            state = repeat(kernel, jax.random.fold_in(chain[0], index), state, kappa, thinning)
            return state, state

        return lax.scan(draw, chain[1], first_draw + jnp.arange(num_draws))[1]

    states = init_chains(kernel, positions)
    chains = (chain_keys(key, len(states.energy)), states)
    draws = map_batch(one, (kernel, kappa, thinning, first_draw), chains, mesh)
    return replicated(draws, mesh) if jax.process_count() > 1 else draws


class Estimates(NamedTuple):
    """The paper's estimators at one κ.

    Attributes:
        mean: The Pincus mean of the draws, shape (d,).
        best: The best draw, shape (d,).
        best_value: Its value.
        value: Ĝ, the Rao-Blackwellised mean value.
        standard_error: Of `value`, from the spread between chains.
        bias: d/κ, negated for a maximum. For a convex objective the optimum lies between `value`
            and `value - bias`; at a non-degenerate vertex of a linear program it is the latter.
        kappa: The κ of the draws.
    """

    mean: Any
    best: Any
    best_value: Any
    value: Any
    standard_error: Any
    bias: Any
    kappa: Any


@jax.jit
def estimate(
    key: Array, kernel: Kernel, positions: ArrayLike, kappa: ArrayLike, num_sweeps: ArrayLike = 100
) -> Estimates:
    """Average over `num_sweeps` sweeps of chains that are already in equilibrium at κ."""

    def one(key: Array, state: State) -> Any:
        def sweep(index: Array, carry: Any) -> Any:
            state, best, position_sum, energy_sum = carry
            state, info = kernel.step(jax.random.fold_in(key, index), state, kappa)
            sums = position_sum + state.position, energy_sum + info.expected_energy
            return state, better(state, best), *sums

        return lax.fori_loop(0, num_sweeps, sweep, (state, state, *map(jnp.zeros_like, state)))[1:]

    states = init_chains(kernel, positions)
    chains, dimension = states.position.shape
    best, position_sums, energy_sums = jax.vmap(one)(chain_keys(key, chains), states)
    count, kappa = (jnp.asarray(number, energy_sums.dtype) for number in (num_sweeps, kappa))
    values = energy_sums / count
    error = values.std(ddof=1) / chains**0.5
    mean = position_sums.mean(axis=0) / count
    return Estimates(mean, *best_of(best), values.mean(), error, dimension / kappa, kappa)
