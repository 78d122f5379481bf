"""Anneals chains on one polytope, each along a direction of its own.

A chain has its own κ and its own slack basis, and cools as fast as it can follow.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import map_batch, map_in_turn
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.polytope import Basis
from mc2jax.kernels.base import State
from mc2jax.kernels.linear import LinearGibbs

# Only the end of a chain's run matters, so it may fall well behind its κ.
_LAG = 2.5
# One chain's slacks are noisy, so each stage keeps this share of the last.
_MEMORY = 0.7


class Explorer(NamedTuple):
    """One chain, which lowers `cost @ position`. A batch has one more axis in front.

    Attributes:
        key: Its random key.
        cost, position: Shape (d,).
        basis: The slack basis around it.
        slack: Each entry's smoothed slack, shape (d + k,).
        kappa, waited, stage: Where it is in its schedule.
    """

    key: Array
    cost: Array
    position: Array
    basis: Basis
    slack: Array
    kappa: Array
    waited: Array
    stage: Array


@jax.jit
def start_explorers(key: Array, kernel: LinearGibbs, costs: Array) -> Explorer:
    """A hot chain at the origin for each row of `costs`. None may be all zero."""

    def start(key: Array, cost: Array) -> Explorer:
        origin, zero = jnp.zeros_like(cost), jnp.int32(0)
        kappa = 1 / jnp.abs(cost).max()
        return Explorer(key, cost, origin, kernel.basis, _slack(kernel, origin), kappa, zero, zero)

    return jax.vmap(start)(jax.random.split(key, len(costs)), costs)


@partial(jax.jit, static_argnames=("side_by_side", "mesh"))
def explore(
    kernel: LinearGibbs,
    explorers: Explorer,
    last_kappa: ArrayLike,
    num_stages: ArrayLike,
    *,
    side_by_side: bool = True,
    mesh: Mesh | None = None,
) -> Explorer:
    """Take each explorer through that many stages, or until its κ is `last_kappa`.

    The kernel gives the polytope. The chains run under `vmap`, or without `side_by_side` in turn,
    which spares a CPU the pivots that only other chains need.
    """
    mapped = map_batch if side_by_side else map_in_turn
    return mapped(_cool, (kernel, last_kappa, num_stages), explorers, mesh)


def _cool(shared: tuple[LinearGibbs, Array, Array], explorer: Explorer) -> Explorer:
    kernel, last_kappa, num_stages = shared
    schedule, last_stage = Gated(stop=last_kappa, lag=_LAG), explorer.stage + num_stages
    gradient = jnp.pad(explorer.cost, (0, len(kernel.polytope.matrix)))

    def stage(now: Explorer) -> Explorer:
        sweeper = kernel.replace(basis=now.basis, cost=now.cost)
        state = State(now.position, sweeper.energy(now.position))
        state, _ = sweeper.step(jax.random.fold_in(now.key, now.stage), state, now.kappa)
        slack = _MEMORY * now.slack + (1 - _MEMORY) * _slack(kernel, state.position)
        basis = now.basis.rebased(1 / slack)
        # In equilibrium a nonbasic entry's slack is about one over κ times its slope.
        lags = now.kappa * basis.derivative(gradient) * slack[basis.nonbasic]
        kappa, waited = schedule.advance(now.kappa, jnp.sqrt(jnp.mean(lags**2)), now.waited)
        return Explorer(
            now.key, now.cost, state.position, basis, slack, kappa, waited, now.stage + 1
        )

    def goes_on(now: Explorer) -> Array:
        return (now.stage < last_stage) & (now.kappa < last_kappa)

    return lax.while_loop(goes_on, stage, explorer)


def _slack(kernel: LinearGibbs, position: Array) -> Array:
    widest = float(jnp.finfo(position.dtype).max) ** 0.25
    return jnp.minimum(kernel.polytope.slack(position), widest)
