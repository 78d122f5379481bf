"""How κ changes from stage to stage.

A schedule is any function from the stage number to κ, so Optax's work. Those made here are
pytrees, whose numbers can change or be vmapped without recompiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

__all__ = ["Gated", "geometric", "ladder", "linear", "logarithmic"]

# Stages of waiting after which κ rises regardless, so that a noisy lag cannot stall a run.
_PATIENCE = 30


class Gated(NamedTuple):
    """Cool only as fast as the chains follow. This is the default schedule.

    After each stage κ grows by the factor that brings the kernel's lag up to `lag`, which is 1
    while the chains are behind.

    Attributes:
        start: The first κ.
        stop: κ never passes this.
        lag: The lag to keep. In equilibrium it is at most 1, so this must be more.
        max_growth: The largest factor per stage.
    """

    start: ArrayLike = 1e-3
    stop: ArrayLike = 1e12
    lag: ArrayLike = 1.3
    max_growth: ArrayLike = 2.0

    def advance(self, kappa: Array, lag: Array, waited: Array) -> tuple[Array, Array]:
        """The next κ, and the number of stages since κ last rose."""
        growth = jnp.clip(jnp.nan_to_num(self.lag / lag, nan=1.0), 1, self.max_growth)
        growth = jnp.where(waited >= _PATIENCE, jnp.maximum(growth, 1.3), growth)
        raised = jnp.minimum(kappa * growth, self.stop).astype(kappa.dtype)
        return raised, jnp.where(growth > 1, 0, waited + 1)


Schedule = Gated | Callable[[Any], Any]


def geometric(start: ArrayLike, stop: ArrayLike, num_stages: ArrayLike) -> Schedule:
    """κ from `start` at the first stage to `stop` at the last by equal factors, then `stop`.

    Example:
        >>> [round(float(geometric(1.0, 100.0, 3)(stage))) for stage in range(4)]
        [1, 10, 100, 100]
    """
    return Partial(_geometric, start, stop, num_stages)


def linear(start: ArrayLike, stop: ArrayLike, num_stages: ArrayLike) -> Schedule:
    """κ from `start` at the first stage to `stop` at the last by equal steps, then `stop`."""
    return Partial(_linear, start, stop, num_stages)


def logarithmic(scale: ArrayLike) -> Schedule:
    """κ = scale · log(stage + 2), the slow schedule of the convergence theorems."""
    return Partial(_logarithmic, scale)


def ladder(kappas: ArrayLike) -> Schedule:
    """κ from a vector, one value per stage, then its last."""
    return Partial(_ladder, jnp.asarray(kappas))


def _progress(num_stages: Array, stage: Array) -> Array:
    return jnp.minimum(stage / jnp.maximum(num_stages - 1, 1), 1)


def _geometric(start: Array, stop: Array, num_stages: Array, stage: Array) -> Array:
    return start * (stop / start) ** _progress(num_stages, stage)


def _linear(start: Array, stop: Array, num_stages: Array, stage: Array) -> Array:
    return start + (stop - start) * _progress(num_stages, stage)


def _logarithmic(scale: Array, stage: Array) -> Array:
    return scale * jnp.log(stage + 2.0)


def _ladder(kappas: Array, stage: Array) -> Array:
    return kappas[jnp.minimum(stage, len(kappas) - 1)]
