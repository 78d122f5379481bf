"""Runs many chains of one kernel side by side, on one device or sharded over several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from mc2jax.kernels.base import Kernel, State


def map_batch(function: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    """`function(shared, item)` for each item on the leading axis of `batch`, split over `mesh`."""
    return _sharded(jax.vmap(function, (None, 0)), shared, batch, mesh)


def map_in_turn(function: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    """Like `map_batch`, but each device takes its items one by one, so branches stay branches."""

    def mapped(shared: Any, batch: Any) -> Any:
        return lax.map(partial(function, shared), batch)

    return replicated(_sharded(mapped, shared, batch, mesh), mesh)


def map_blocks(
    function: Callable[[Any], Any], batch: Any, *, size: int = 64, mesh: Mesh | None = None
) -> Any:
    """`jax.vmap(function)(batch)`, split over `mesh` and taken `size` items at a time.

    A block stays in a CPU's cache, and its loops wait only for its own slowest item. On a GPU, use
    a large size. The number of devices must divide that of the items.
    """
    return _sharded(lambda _, items: lax.map(function, items, batch_size=size), None, batch, mesh)


def _sharded(mapped: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    if mesh is None:
        return mapped(shared, batch)
    split = PartitionSpec(mesh.axis_names)
    specs = (PartitionSpec(), split)
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(shared, batch)


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """A whole copy of each array on every device."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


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

    def sweep(index: Array, state: State) -> State:
        return kernel.step(jax.random.fold_in(key, index), state, kappa, ceiling)[0]

    return lax.fori_loop(0, num_sweeps, sweep, state)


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

    def one(shared: Any, chain: tuple[Array, State]) -> State:
        return repeat(shared[0], *chain, *shared[1:])

    chains = (chain_keys(key, len(states.energy)), states)
    return replicated(map_batch(one, (kernel, kappa, num_sweeps, ceiling), chains, mesh), mesh)


def init_chains(kernel: Kernel, positions: ArrayLike) -> State:
    """States for positions of shape (chains, d). Shape (d,) is one chain."""
    return jax.vmap(kernel.init)(jnp.atleast_2d(jnp.asarray(positions)))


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


def best_of(states: State) -> State:
    """The chain of least energy. A NaN never wins."""
    index = jnp.argmin(jnp.where(jnp.isnan(states.energy), jnp.inf, states.energy))
    return State(states.position[index], states.energy[index])


def better(first: State, second: State) -> State:
    wins = first.energy < second.energy
    return jax.tree.map(lambda a, b: jnp.where(wins, a, b), first, second)
