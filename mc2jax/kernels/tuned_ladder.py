"""A softening ladder that also tempers the objective, and places its rungs for any κ and cost."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.geometry.starts import AnyArray, StartCheck
from mc2jax.kernels.base import Info, Kernel, State, pytree
from mc2jax.kernels.exchange import evenly_refused
from mc2jax.kernels.mixed import MixedGibbs
from mc2jax.kernels.softening import LEAST_SWAP_CHANCE, SofteningLadder

# For a breach of a row by about one step: the penalty of the first and last soft rungs at κ = 0.
_LEAST_PENALTY, _USUAL_PENALTY = 0.7, 2.5
# The penalties are raised by a factor until the hard rung takes the one before it this often.
_STIFFENING, _FEASIBLE_SHARE = 1.6, 0.4


@pytree
class TunedLadder(Kernel):
    """The last rung has the law of `inner` with hard rows. The others only help it to mix.

    Their laws depend on κ in a way of their own, so this is no kernel for drivers that compare
    energies across κ.

    Attributes:
        places: Where each soft rung lies, from 0 for the hottest and softest to 1.
        stiffness: The factor by which the last soft rung's penalty has been raised.
        curvature: How much the Hessian adds to a step of each variable.
        ceilings: For each rung, or None. Only the last may be finite.
    """

    inner: MixedGibbs
    places: Array
    stiffness: Array
    curvature: Array
    ceilings: Array | None

    def at(self, kappa: ArrayLike) -> SofteningLadder:
        """The ladder whose step at κ = 1 is this one's at `kappa`."""
        sizes = jnp.abs(self.inner.cost) + self.curvature
        count = jnp.count_nonzero(sizes).astype(sizes.dtype)
        unit = jnp.where(count > 0, sizes.sum() / jnp.maximum(count, 1), 1)
        kappa = top = jnp.asarray(kappa, sizes.dtype)
        if self.ceilings is not None:
            # Only the objective can draw the soft rungs under the ceiling.
            top = jnp.maximum(kappa, self.stiffness / unit)
        objective = top * jnp.maximum(top * unit, 1) ** (self.places - 1)
        rise = _USUAL_PENALTY * (1 + top * unit) / _LEAST_PENALTY
        # Stiffening spares the warm rungs, which must still move while they feel the objective.
        penalty = _LEAST_PENALTY * rise**self.places * self.stiffness ** (self.places**4)
        weights = jnp.append(objective, kappa), jnp.append(penalty, jnp.inf)
        return SofteningLadder(self.inner, *weights, self.ceilings)

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return self.at(0.0).init(position)

    def check_starts(self, positions: AnyArray) -> StartCheck:
        return self.at(0.0).check_starts(positions)

    def energy(self, position: Array) -> Array:
        return self.at(0.0).energy(position)

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        return self.at(kappa).step(key, state, 1.0, ceiling)

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        """Even out the swaps. The chains lag as long as some pair of rungs hardly ever swaps."""
        chances = self.at(kappa).swap_chances(positions, 1.0)
        # Half a move keeps the noise of one round from undoing the last.
        places = (self.places + evenly_refused(self.places, 1 - chances[:-1])) / 2
        factor = jnp.where(chances[-1] < _FEASIBLE_SHARE, _STIFFENING, 1).astype(places.dtype)
        lag = jnp.where(chances.min() < LEAST_SWAP_CHANCE, 2, 1).astype(places.dtype)
        return self.replace(places=places, stiffness=factor * self.stiffness), lag
