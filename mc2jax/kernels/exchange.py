"""Swaps between the rungs of a κ ladder, and a whole ladder as one kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mc2jax.errors import InputError
from mc2jax.geometry.starts import AnyArray, StartCheck
from mc2jax.kernels.base import Info, Kernel, State, pytree
from mc2jax.random.derivatives import not_differentiable


def swap_ratios(ladder: Array, energies: Array) -> Array:
    """The log of the Metropolis ratio for a swap of each pair of neighbouring rungs."""
    return jnp.diff(ladder) * jnp.diff(energies)


def swap_chances(log_ratios: Array) -> Array:
    return jnp.exp(jnp.minimum(jnp.where(jnp.isnan(log_ratios), -jnp.inf, log_ratios), 0))


@not_differentiable("Replica exchange", "it accepts or rejects swaps")
def swap(key: Array, exponent: Array, parity: ArrayLike) -> tuple[Array, Array]:
    """Offer swaps to the even or the odd pairs of neighbouring rungs, given their log ratios.

    Returns the rung that each rung takes its state from, and every pair's chance of a swap.
    """
    chances = swap_chances(exponent)
    rung = jnp.arange(len(exponent) + 1, dtype=jnp.int32)
    swaps = (rung[:-1] % 2 == parity) & (
        jax.random.uniform(key, chances.shape, chances.dtype) < chances
    )
    moves = swaps.astype(jnp.int32)
    return rung + jnp.pad(moves, (0, 1)) - jnp.pad(moves, (1, 0)), chances


def exchanged(keys: Array, log_ratios: Callable[[Array], Array], rungs: int) -> Array:
    """The replica on each rung after swaps of the even pairs and then the odd, one key for each.

    `log_ratios` takes the replica on each rung to the log of each pair's Metropolis ratio.
    """
    order = jnp.arange(rungs)
    for parity in (0, 1):
        order = order[swap(keys[parity], log_ratios(order), parity)[0]]
    return order


def evenly_refused(places: Array, refusals: Array) -> Array:
    """Rungs' places, moved until all pairs should refuse equally often (Syed and others, 2022)."""
    refusals = jnp.maximum(refusals, 0)  # a mean of ones can round to more than 1
    barrier = jnp.pad(jnp.cumsum(refusals + 1e-3 * refusals.mean() + 1e-9), (1, 0))
    shares = jnp.linspace(0, 1, len(places), dtype=places.dtype) * barrier[-1]
    return jnp.interp(shares, barrier, places)


def swap_rate(order: Array, dtype: DTypeLike) -> Array:
    """A ladder's acceptance: the share of its rungs that took another's replica."""
    return (order != jnp.arange(len(order))).mean(dtype=dtype)


def check_rungs(inner: Kernel, positions: AnyArray, rungs: int) -> StartCheck:
    """Check starts that each hold one position of `inner` per rung."""
    if positions.shape[1] % rungs:
        raise InputError(f"a start must hold {rungs} rungs, and {positions.shape[1]} values cannot")
    check = inner.check_starts(positions.reshape(len(positions) * rungs, -1))
    return check._replace(outside=check.outside.reshape(-1, rungs).sum(axis=1) > 0)


@pytree
class ReplicaExchange(Kernel):
    """One position holds a replica per rung, hottest first. The last one has the law of `inner`.

    Attributes:
        inner: The kernel of every rung.
        ladder: Each rung's share of κ, shape (rungs,), ending in 1.
    """

    inner: Kernel
    ladder: Array

    def check_starts(self, positions: AnyArray) -> StartCheck:
        return check_rungs(self.inner, positions, len(self.ladder))

    def energy(self, position: Array) -> Array:
        return self.inner.energy(position.reshape(len(self.ladder), -1)[-1])

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        rungs = len(self.ladder)
        keys, ladder = jax.random.split(key, rungs + 2), self.ladder * kappa
        replicas = jax.vmap(self.inner.init)(state.position.reshape(rungs, -1))
        replicas, info = jax.vmap(self.inner.step, (0, 0, 0, None))(
            keys[2:], replicas, ladder, ceiling
        )
        order = exchanged(keys, lambda at: swap_ratios(ladder, replicas.energy[at]), rungs)
        energy = replicas.energy[order[-1]]
        info = Info(energy, jnp.any(info.saw_nan), swap_rate(order, energy.dtype))
        return State(replicas.position[order].ravel(), energy), info
