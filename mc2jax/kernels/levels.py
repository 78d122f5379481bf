"""Kernels made from another by a ceiling on its energy."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.geometry.starts import AnyArray, StartCheck, tolerance
from mc2jax.kernels.base import Info, Kernel, State, pytree, require_starts
from mc2jax.random.base import open_uniform
from mc2jax.random.derivatives import not_differentiable


@pytree
class Wrapper(Kernel):
    """A kernel with the energy and the adaptation of an `inner` one."""

    inner: Kernel

    def energy(self, position: Array) -> Array:
        return self.inner.energy(position)

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return self.inner.init(position)

    def check_starts(self, positions: AnyArray) -> StartCheck:
        return self.inner.check_starts(positions)

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        inner, lag = self.inner.adapt(positions, kappa)
        return self.replace(inner=inner), lag

    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        return self.inner.is_stuck(positions, kappa)

    def refresh(self) -> Self:
        return self.replace(inner=self.inner.refresh())


@pytree
class LevelSet(Wrapper):
    """The inner law restricted to f(x) <= level. At κ = 0 it is uniform there."""

    level: ArrayLike

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        state = self.inner.init(position)
        require_starts(self, state.position)
        return state

    def check_starts(self, positions: AnyArray) -> StartCheck:
        check = self.inner.check_starts(positions)
        return check._replace(outside=check.outside | _is_above(self, positions))

    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        """The level closes the directions that the energy would close at any positive κ."""
        return self.inner.is_stuck(positions, jnp.where(kappa == 0, 1, kappa))

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        level = self.level if ceiling is None else jnp.minimum(self.level, ceiling)
        return self.inner.step(key, state, kappa, level)


@jax.jit
def _is_above(kernel: LevelSet, positions: Array) -> Array:
    energies = jax.vmap(kernel.inner.init)(positions).energy
    # The energy's terms may be far larger than their sum.
    give = 100 * tolerance(energies, positions) * (1 + jnp.abs(kernel.level))
    return energies > (kernel.level + give).astype(energies.dtype)


@pytree
class ExponentialSlice(Wrapper):
    """The kernel of `exponential_slice`: each step draws a level and sweeps below it."""

    @not_differentiable("exponential_slice", "it refuses moves that leave the slice")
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
    """Make a slice sampler from a kernel: y = f(x) + Exp(κ), then a sweep at κ = 0 on {f <= y}.

    With `linear_gibbs` the slice is one more row of the polytope, and every draw is exact.

    Args:
        kernel: Any kernel that honours a `ceiling`.

    Returns:
        A kernel with the same energy and law.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> segment = geometry.Polytope.box([0.0], 1.0)
        >>> kernel = exponential_slice(kernels.linear_gibbs(segment, [2.0]))
        >>> state, _ = jax.jit(kernel.step)(jax.random.key(0), kernel.init([0.25]), 1e6)
        >>> bool(state.energy < 0.501)
        True
    """
    return ExponentialSlice(kernel)
