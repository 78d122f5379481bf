"""The Gibbs sweep for exp(-κ c'x) on a polytope, whose conditionals are truncated exponentials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import EXACT, Chord, Polytope
from mc2jax.kernels.base import Info, State, pytree
from mc2jax.kernels.sweep import BasisChoice, SweepKernel, sweep_fields, under_ceiling
from mc2jax.random import exponential
from mc2jax.random.base import chex, open_uniform, overrelax
from mc2jax.random.derivatives import with_partials


class _Direction(NamedTuple):
    """An update's uniform, and the slopes of the energy and of minus the log density."""

    uniform: Array
    slope: Array
    rate: Array


@pytree
class LinearGibbs(SweepKernel):
    """The kernel of `linear_gibbs`, for the density exp(-κ cost'x - tilt'x)."""

    cost: Array | None
    tilt: Array | None
    overrelaxation: ArrayLike | None

    differentiable = True

    def energy(self, position: Array) -> Array:
        if self.cost is None:
            return jnp.zeros((), position.dtype)
        return jnp.dot(self.cost, position, precision=EXACT)

    def gradient(self, position: Array, kappa: Array) -> Array:
        return kappa * self._over_entries(self.cost) + self._over_entries(self.tilt)

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        position, dtype = state.position, state.position.dtype
        slopes = self.basis.derivative(self._over_entries(self.cost))
        rates = self.basis.derivative(self.gradient(position, jnp.asarray(kappa, dtype)))

        def update(
            room: Array | None, direction: _Direction, low: Array, high: Array, *_: Array
        ) -> tuple[Array | None, Array, Chord]:
            uniform, slope, rate = direction
            if room is not None:
                high = jnp.where(slope > 0, jnp.minimum(high, jnp.maximum(room, 0) / slope), high)
                low = jnp.where(slope < 0, jnp.maximum(low, jnp.maximum(room, 0) / slope), low)
            step = self._draw(uniform, rate, low, high)
            if room is not None:
                room -= jnp.where(jnp.isfinite(step), slope * step, 0)
            return room, step, Chord(low, high)

        data = _Direction(open_uniform(key, slopes.shape, dtype), slopes, rates)
        room = None if ceiling is None else jnp.asarray(ceiling, dtype) - state.energy
        position, ends = self.sweep(self.polytope.entries(position), update, data, room)
        position = under_ceiling(position, ceiling)
        # The energy is linear in the steps, so each can be replaced by its conditional mean.
        means = exponential.truncated_exponential_mean(rates, *ends)
        expected = state.energy + jnp.nansum(slopes * means)
        # A conditional with no mean is improper, and the chain stayed.
        info = Info(expected, acceptance=jnp.isfinite(means).mean(dtype=dtype))
        return State(position, self.energy(position)), info

    def _draw(self, uniform: Array, rate: Array, low: Array, high: Array) -> Array:
        flat = self.cost is None and self.tilt is None
        if self.overrelaxation is not None:
            if flat:
                here = low / jnp.where(low < high, low - high, -1)
            else:
                here = exponential.truncated_exponential_cdf(jnp.zeros_like(low), rate, low, high)
            uniform = overrelax(here, uniform, self.overrelaxation)
        if flat:
            return _between(uniform, low, high)
        return exponential.from_uniform(uniform, rate, low, high)

    def _over_entries(self, vector: Array | None) -> Array:
        zeros = jnp.zeros_like(self.slack)
        return zeros if vector is None else zeros.at[: len(vector)].set(vector)


@with_partials(lambda share, low, high: (high - low, 1 - share, share))
def _between(share: Array, low: Array, high: Array) -> Array:
    return low + share * (high - low)


def linear_gibbs(
    polytope: Polytope,
    cost: ArrayLike | None = None,
    *,
    basis: BasisChoice = "slack",
    overrelaxation: ArrayLike | None = None,
    tilt: ArrayLike | None = None,
) -> LinearGibbs:
    """A Gibbs kernel for exp(-κ c'x) on a polytope.

    Its draws can be differentiated by κ, the cost and the polytope, in both modes.

    Args:
        polytope: The feasible set. Chains must start inside it.
        cost: c, shape (d,). None gives the uniform law, with a faster sweep.
        basis: "slack" follows the tight rows whenever a driver adapts the kernel. "axes" is the
            paper's sampler. A `Basis` is used as it is.
        overrelaxation: None draws each conditional afresh. A spread in (0, 2] moves to the
            mirror quantile, give or take half the spread; 0.5 is a good choice.
        tilt: A base density exp(-tilt'x) that κ does not scale, shape (d,).

    Returns:
        The kernel, in the polytope's dtype.

    Raises:
        ValueError: `basis` is none of those.
        AssertionError: `cost` or `tilt` has the wrong shape.

    Example:
        >>> import jax
        >>> triangle = Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=0.0)
        >>> kernel = linear_gibbs(triangle, [1.0, 2.0])
        >>> state, _ = jax.jit(kernel.step)(jax.random.key(0), kernel.init([0.3, 0.3]), 1000.0)
        >>> bool(state.energy < 0.02)
        True
    """
    dtype = polytope.matrix.dtype
    vectors = [None if v is None else jnp.asarray(v, dtype) for v in (cost, tilt)]
    chex.assert_shape([v for v in vectors if v is not None], (polytope.dimension,))
    return LinearGibbs(
        **sweep_fields(polytope, basis),
        cost=vectors[0],
        tilt=vectors[1],
        overrelaxation=overrelaxation,
    )
