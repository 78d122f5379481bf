"""Kernels made from another by a ceiling on its energy."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.kernels.base import Info, Kernel, State, pytree
from mc2jax.random.base import open_uniform


@pytree
class Wrapper(Kernel):
    """A kernel with the energy and the adaptation of an `inner` one."""

    inner: Kernel

    def energy(self, position: Array) -> Array:
        return self.inner.energy(position)

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return self.inner.init(position)

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        inner, lag = self.inner.adapt(positions, kappa)
        return self.replace(inner=inner), lag

    def refresh(self) -> Self:
        return self.replace(inner=self.inner.refresh())


@pytree
class LevelSet(Wrapper):
    """The inner law restricted to f(x) <= level. At κ = 0 it is uniform there."""

    level: ArrayLike

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        level = self.level if ceiling is None else jnp.minimum(self.level, ceiling)
        return self.inner.step(key, state, kappa, level)


@pytree
class ExponentialSlice(Wrapper):
    """See `exponential_slice`."""

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        level_key, key = jax.random.split(key)
        dtype = state.energy.dtype
        level = state.energy - jnp.log(open_uniform(level_key, (), dtype)) / jnp.asarray(
            kappa, dtype
        )
        level = level if ceiling is None else jnp.minimum(level, ceiling)
        return self.inner.step(key, state, 0.0, level)


def exponential_slice(kernel: Kernel) -> ExponentialSlice:
    """The exponential slice sampler: y = f(x) + Exp(κ), then a sweep at κ = 0 on {f <= y}.

    With `linear_gibbs` the slice is one more row of the polytope, and every draw is exact.
    """
    return ExponentialSlice(kernel)
