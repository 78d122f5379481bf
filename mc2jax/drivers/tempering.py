"""Parallel and simulated tempering over a κ ladder."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.drivers.stepping import best_of, better, chain_keys, init_chains, repeat
from mc2jax.kernels.base import Kernel, State
from mc2jax.kernels.exchange import swap

_TUNING_ROUNDS = 10


class ParallelTempering(NamedTuple):
    """The outcome of `parallel_tempering`.

    Attributes:
        draws: At the last κ: positions of shape (chains, draws, d), and their energies.
        ladder: The tuned κ values, shape (rungs,).
        swap_rates: The mean chance of a swap for each neighbouring pair, shape (rungs - 1,).
        round_trips: Journeys from the first rung to the last and back, per chain.
        best: The best state on any rung after warm-up.
    """

    draws: State
    ladder: Array
    swap_rates: Array
    round_trips: Array
    best: State


@partial(jax.jit, static_argnames=("num_draws", "tune"))
def parallel_tempering(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: Any,
    num_draws: int = 1000,
    *,
    num_warmup: ArrayLike = 500,
    num_sweeps: ArrayLike = 1,
    tune: bool = True,
) -> ParallelTempering:
    """Run a replica at every κ, and swap even and odd pairs of neighbours in turn.

    Warm-up adapts a copy of the kernel to each rung, and moves the inner rungs until all pairs
    swap equally often. Both are then frozen.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Feasible starts, shape (chains, d). Each chain is a whole ladder.
        ladder: Rising κ values, shape (rungs,). The first may be 0 on a bounded set.
        num_draws: Draws to keep per chain.
        num_warmup: Steps before them.
        num_sweeps: Sweeps between swaps.
        tune: Whether warm-up may move the rungs.
    """
    first = init_chains(kernel, positions)
    ladder = jnp.asarray(ladder, first.energy.dtype)
    chains, rungs = len(first.energy), len(ladder)
    if rungs < 2:
        raise ValueError("a ladder needs at least two values of kappa")
    kernels, states = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (rungs, *jnp.shape(a))), (kernel, first)
    )
    states = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), states)

    def step(
        kernels: Kernel, ladder: Array, states: State, index: Array
    ) -> tuple[State, Array, Array]:
        def one(key: Array, replicas: State) -> tuple[State, Array, Array]:
            keys = jax.random.split(key, rungs + 1)
            replicas = jax.vmap(repeat, (0, 0, 0, 0, None))(
                kernels, keys[1:], replicas, ladder, num_sweeps
            )
            source, chances = swap(keys[0], replicas.energy, ladder, index % 2)
            return State(replicas.position[source], replicas.energy[source]), source, chances

        return jax.vmap(one)(chain_keys(jax.random.fold_in(key, index), chains), states)

    length = jnp.asarray(num_warmup) // _TUNING_ROUNDS

    def tuning_round(carry: Any, number: Array) -> tuple[Any, None]:
        kernels, ladder, states = carry

        def count(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            states, _, chances = step(kernels, ladder, carry[0], index)
            return states, carry[1] + (1 - chances).mean(axis=0)

        start = num_draws + number * length
        states, refusals = lax.fori_loop(start, start + length, count, (states, 0 * ladder[1:]))
        kernels = jax.vmap(lambda k, x, kappa: k.adapt(x, kappa)[0].refresh(), (0, 1, 0))(
            kernels, states.position, ladder
        )
        return (kernels, even_ladder(ladder, refusals) if tune else ladder, states), None

    rounds = jnp.arange(_TUNING_ROUNDS)
    (kernels, ladder, states), _ = lax.scan(tuning_round, (kernels, ladder, states), rounds)

    def draw(carry: Any, index: Array) -> tuple[Any, State]:
        states, heading, trips, rates, best = carry
        states, source, chances = step(kernels, ladder, states, index)
        # A replica heads up (1) once it has been hottest, and down (2) once it was then coldest.
        heading = jnp.take_along_axis(heading, source, axis=1)
        trips += (heading[:, 0] == 2).astype(trips.dtype)
        heading = heading.at[:, 0].set(1).at[:, -1].set(jnp.where(heading[:, -1] > 0, 2, 0))
        everyone = State(states.position.reshape(chains * rungs, -1), states.energy.ravel())
        carry = (
            states,
            heading,
            trips,
            rates + chances.mean(axis=0),
            better(best_of(everyone), best),
        )
        return carry, State(states.position[:, -1], states.energy[:, -1])

    counters = jnp.zeros((chains, rungs), jnp.int32), jnp.zeros(chains, jnp.int32), 0 * ladder[1:]
    (*_, trips, rates, best), draws = lax.scan(
        draw, (states, *counters, best_of(first)), jnp.arange(num_draws)
    )
    draws = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), draws)
    return ParallelTempering(draws, ladder, rates / num_draws, trips, best)


def even_ladder(ladder: Array, refusals: Array) -> Array:
    """Move the inner rungs to share out the refused swaps equally (Syed and others, 2022)."""
    barrier = jnp.pad(jnp.cumsum(refusals + 1e-3 * refusals.mean() + 1e-9), (1, 0))
    shares = jnp.linspace(0, 1, len(ladder), dtype=ladder.dtype) * barrier[-1]
    # This scale is logarithmic in κ, except between 0 and the next rung.
    unit = jnp.where(ladder[0] > 0, ladder[0], ladder[1])
    moved = unit * jnp.sinh(jnp.interp(shares, barrier, jnp.arcsinh(ladder / unit)))
    return ladder.at[1:-1].set(moved[1:-1])


class SimulatedTempering(NamedTuple):
    """The outcome of `simulated_tempering`.

    Attributes:
        draws: Positions of shape (chains, draws, d), and their energies.
        rungs: The rung of each draw, shape (chains, draws). Draws at rung k have the law of κ_k.
        log_weights: The learned log pseudo-prior, shape (rungs,): about log Z(κ_0) - log Z(κ_k).
        visits: The share of draws at each rung, which is even if the weights are right.
        best: The best draw.
    """

    draws: State
    rungs: Array
    log_weights: Array
    visits: Array
    best: State


@partial(jax.jit, static_argnames="num_draws")
def simulated_tempering(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: Any,
    num_draws: int = 1000,
    *,
    num_warmup: ArrayLike = 2000,
    num_sweeps: ArrayLike = 1,
) -> SimulatedTempering:
    """Let each chain wander over a κ ladder, under pseudo-prior weights learned by Wang-Landau.

    In warm-up every visit lowers its rung's weight by a gain, which halves whenever the visits
    have been even. The weights are then frozen. Arguments are as for `parallel_tempering`.
    """
    states = init_chains(kernel, positions)
    ladder = jnp.asarray(ladder, states.energy.dtype)
    chains, size = len(states.energy), len(ladder)

    def step(states: State, rungs: Array, log_weights: Array, index: Array) -> tuple[State, Array]:
        def one(key: Array, state: State, rung: Array) -> tuple[State, Array]:
            key, rung_key = jax.random.split(key)
            state = repeat(kernel, key, state, ladder[rung], num_sweeps)
            logits = log_weights - ladder * state.energy
            return state, jax.random.categorical(rung_key, logits).astype(jnp.int32)

        return jax.vmap(one)(chain_keys(jax.random.fold_in(key, index), chains), states, rungs)

    def shares(rungs: Array) -> Array:
        return jnp.bincount(rungs.ravel(), length=size).astype(ladder.dtype) / rungs.size

    def learn(index: Array, carry: Any) -> Any:
        states, rungs, log_weights, gain, visits = carry
        states, rungs = step(states, rungs, log_weights, num_draws + index)
        visits += shares(rungs)
        even = (visits.min() > 0.7 * visits.mean()) & (chains * visits.mean() > 20)
        log_weights -= gain * shares(rungs)
        # The gain must not fall faster than 1/t, or an error is frozen in.
        gain = jnp.maximum(
            jnp.where(even, gain / 2, gain),
            jnp.minimum(size / (index + 1), gain).astype(gain.dtype),
        )
        return states, rungs, log_weights, gain, jnp.where(even, 0, visits)

    guess = ladder * jnp.nan_to_num(states.energy.mean(), posinf=0)
    start = states, jnp.zeros(chains, jnp.int32), guess, jnp.asarray(size, ladder.dtype), 0 * ladder
    states, rungs, log_weights, *_ = lax.fori_loop(0, num_warmup, learn, start)

    def draw(carry: tuple[State, Array], index: Array) -> tuple[Any, Any]:
        carry = step(*carry, log_weights, index)
        return carry, carry

    _, kept = lax.scan(draw, (states, rungs), jnp.arange(num_draws))
    draws, rungs = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), kept)
    best = best_of(jax.vmap(best_of)(draws))
    return SimulatedTempering(draws, rungs, log_weights - log_weights[0], shares(rungs), best)
