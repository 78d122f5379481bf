"""Exact sampling of a discrete set whose points single moves cannot connect.

Each chain is a ladder of replicas. The rows are soft on all rungs but the last, so those replicas
can cross between solutions. The last rung has hard rows and the wanted law, and takes a replica
from below whenever that one is feasible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from mc2jax.geometry.starts import AnyArray, StartCheck
from mc2jax.kernels.base import Info, Kernel, State, pytree, whole_batch
from mc2jax.kernels.exchange import check_rungs, exchanged, swap_chances, swap_rate
from mc2jax.kernels.mixed import MixedGibbs, Tilt, priced
from mc2jax.random.derivatives import not_differentiable

# A pair of rungs that swaps less often than this cuts the ladder in two.
LEAST_SWAP_CHANCE = 0.02


@pytree
class SofteningLadder(Kernel):
    """Rung r has the law exp(-κ · objective[r] · f - penalty[r] · V), with f <= ceilings[r].

    A position is the rungs' positions one after another. A step's `ceiling` holds the last rung.
    Only that rung's ceiling may be finite.
    """

    inner: MixedGibbs
    objective: Array
    penalty: Array
    ceilings: Array | None

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return super().init(jnp.asarray(position, self.inner.cost.dtype))

    def check_starts(self, positions: AnyArray) -> StartCheck:
        check = check_rungs(self.inner, positions, len(self.penalty))
        hard = self.inner.replace(multipliers=np.full(self.inner.multipliers.shape, np.inf))
        last = hard.check_starts(positions[:, -len(hard.cost) :])
        return StartCheck(check.outside | last.outside)

    def energy(self, position: Array) -> Array:
        return self.inner.objective(position[-len(self.inner.cost) :, None])[0]

    @not_differentiable("A softening ladder", "its draws are discrete")
    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        inner, rungs, keys = self.inner, len(self.penalty), jax.random.split(key, 3)
        x = state.position.reshape(rungs, -1).T
        ceilings = self.ceilings
        if ceiling is not None:
            ceilings = jnp.full(rungs, jnp.inf, x.dtype) if ceilings is None else ceilings
            ceilings = jnp.asarray(ceilings).at[-1].min(ceiling)
        tilt = Tilt(self.objective * kappa, self.penalty, inner.multipliers[:, None], ceilings)
        uniforms = inner.uniforms(keys[2], x.dtype, rungs)
        x = _sweep_replicas(inner, _Replicas(uniforms, x, tilt.objective, tilt.penalty, ceilings))
        objective, log_ratios = self._exchanges(x, tilt)
        order = exchanged(keys, log_ratios, rungs)
        last = objective[order[-1]]
        return State(x.T[order].ravel(), last), Info(last, acceptance=swap_rate(order, x.dtype))

    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        return self.swap_chances(positions, kappa).min() < LEAST_SWAP_CHANCE

    def swap_chances(self, positions: Array, kappa: ArrayLike) -> Array:
        """Each pair's mean chance of a swap, over positions of shape (chains, d)."""
        rungs, multipliers = len(self.penalty), self.inner.multipliers[:, None]
        tilt = Tilt(self.objective * kappa, self.penalty, multipliers, self.ceilings)

        def chances(position: Array) -> Array:
            _, log_ratios = self._exchanges(position.reshape(rungs, -1).T, tilt)
            return swap_chances(log_ratios(jnp.arange(rungs)))

        return jax.vmap(chances)(positions).mean(axis=0)

    def _exchanges(self, x: Array, tilt: Tilt) -> tuple[Array, Callable[[Array], Array]]:
        """The replicas' objectives, and each swap's log ratio given the replica on each rung."""
        objective, violation = self.inner.energies(x, tilt.multipliers)
        weights, penalty = jnp.asarray(tilt.objective), jnp.asarray(self.penalty)

        def energy(rung: Array, replica: Array) -> Array:
            value = weights[rung] * objective[replica] + priced(penalty[rung], violation[replica])
            if tilt.ceiling is None:
                return value
            return jnp.where(objective[replica] > jnp.asarray(tilt.ceiling)[rung], jnp.inf, value)

        def log_ratios(order: Array) -> Array:
            hot = jnp.arange(len(order) - 1)
            now = energy(hot, order[:-1]) + energy(hot + 1, order[1:])
            return now - (energy(hot, order[1:]) + energy(hot + 1, order[:-1]))

        return objective, log_ratios


class _Replicas(NamedTuple):
    """What a sweep needs of each replica, which is the last axis of every array."""

    uniforms: list[Array]
    x: Array
    objective: Array
    penalty: Array
    ceiling: Array | None


def _swept(inner: MixedGibbs, replicas: _Replicas) -> Array:
    uniforms, x, objective, penalty, ceiling = replicas
    tilt = Tilt(objective, penalty, inner.multipliers[:, None], ceiling)
    return inner.sweep(uniforms, inner.entries(x), tilt)[0][: len(x)]


_sweep_replicas = custom_vmap(_swept)


@_sweep_replicas.def_vmap
def _sweep_ladders(
    size: int, is_batched: list[Any], inner: MixedGibbs, replicas: _Replicas
) -> tuple[Array, bool]:
    """All the ladders' replicas share the last axis, which is three times as fast on a CPU."""
    replicas = whole_batch(size, replicas, is_batched[1])
    if any(jax.tree.leaves(is_batched[0])):
        return jax.vmap(_swept)(whole_batch(size, inner, is_batched[0]), replicas), True

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)

    x = _sweep_replicas(inner, jax.tree.map(joined, replicas))
    return x.reshape(len(x), size, -1).swapaxes(0, 1), True
