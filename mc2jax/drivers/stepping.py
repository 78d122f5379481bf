"""The steps that all drivers take: start chains, advance them, and keep the best state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import map_batch, replicated, sharded
from mc2jax.kernels.base import Kernel, State
from mc2jax.kernels.sparse_gibbs import SweepsSparsely
from mc2jax.kernels.sweep_batch import Stretch


class _Sweeps(NamedTuple):
    """What all chains share as they advance."""

    kernel: Kernel
    kappa: ArrayLike
    num_sweeps: ArrayLike
    ceiling: ArrayLike | None


class _Draws(NamedTuple):
    """What all chains share as they draw."""

    kernel: Kernel
    kappa: ArrayLike
    thinning: ArrayLike
    first: ArrayLike


class KeyedChain(NamedTuple):
    """One chain with its own key, or many on a leading axis."""

    key: Array
    state: State


@jax.tree_util.register_static
class FixedCount(int):
    """A count that passes through `jit` as a constant. Reverse mode needs loops of known length."""


def known(count: ArrayLike) -> ArrayLike:
    """A `FixedCount` as the plain number that a loop takes."""
    return int(count) if isinstance(count, FixedCount) else count


def chain_keys(key: Array, count: int) -> Array:
    """One key per chain, which depends on the chain's number and on nothing else."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def repeat(
    kernel: Kernel,
    key: Array,
    state: State,
    kappa: ArrayLike,
    num_sweeps: ArrayLike,
    ceiling: ArrayLike | None = None,
) -> State:
    """Several sweeps of one chain."""
    if isinstance(kernel, SweepsSparsely) and ceiling is None:
        return kernel.steps(key, state, kappa, known(num_sweeps))

    def sweep(index: Array, state: State) -> State:
        return kernel.step(jax.random.fold_in(key, index), state, kappa, ceiling)[0]

    return lax.fori_loop(0, known(num_sweeps), sweep, state)


def advance(
    kernel: Kernel,
    key: Array,
    states: State,
    kappa: ArrayLike,
    num_sweeps: ArrayLike,
    ceiling: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> State:
    """Several sweeps of every chain."""

    def one(sweeps: _Sweeps, chain: KeyedChain) -> State:
        return repeat(sweeps.kernel, *chain, sweeps.kappa, sweeps.num_sweeps, sweeps.ceiling)

    sweeps = _Sweeps(kernel, kappa, num_sweeps, ceiling)
    chains = KeyedChain(chain_keys(key, len(states.energy)), states)
    return replicated(map_batch(one, sweeps, chains, mesh), mesh)


def draw_chains(
    key: Array,
    kernel: Kernel,
    states: State,
    kappa: ArrayLike,
    num_draws: int,
    thinning: ArrayLike,
    first_draw: ArrayLike = 0,
    mesh: Mesh | None = None,
) -> State:
    """Draws of every chain, with shape (chains, num_draws)."""
    if isinstance(kernel, SweepsSparsely):
        shared = kernel, key, kappa, Stretch(num_draws, known(thinning), first_draw)
        numbered = states.position, jnp.arange(len(states.energy), dtype=jnp.uint32)
        return sharded(_draw_sparsely, shared, numbered, mesh)

    def one(shared: _Draws, chain: KeyedChain) -> State:
        kernel, kappa, thinning, first_draw = shared

        def draw(state: State, index: Array) -> tuple[State, State]:
            state = repeat(kernel, jax.random.fold_in(chain.key, index), state, kappa, thinning)
            return state, state

        return lax.scan(draw, chain.state, jnp.arange(num_draws) + first_draw)[1]

    chains = KeyedChain(chain_keys(key, len(states.energy)), states)
    return map_batch(one, _Draws(kernel, kappa, thinning, first_draw), chains, mesh)


def _draw_sparsely(
    shared: tuple[SweepsSparsely, Array, ArrayLike, Stretch], numbered: tuple[Array, Array]
) -> State:
    kernel, key, kappa, stretch = shared
    return kernel.draws(key, *numbered, kappa, stretch)


def init_chains(kernel: Kernel, positions: ArrayLike) -> State:
    """States for positions of shape (chains, d). Shape (d,) is one chain."""
    return jax.vmap(kernel.init)(jnp.atleast_2d(jnp.asarray(positions)))


def states_at(states: State, index: Array) -> State:
    return State(states.position[index], states.energy[index])


def best_of(states: State) -> State:
    """The chain of least energy. A NaN never wins."""
    index = jnp.argmin(jnp.where(jnp.isnan(states.energy), jnp.inf, states.energy))
    return states_at(states, index)


def better(first: State, second: State) -> State:
    wins = first.energy < second.energy
    return jax.tree.map(lambda a, b: jnp.where(wins, a, b), first, second)
