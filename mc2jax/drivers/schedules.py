"""How κ changes from stage to stage.

A schedule is any function from the stage number to κ, so Optax's work. Those made here are
pytrees, whose numbers can change or be vmapped without recompiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

__all__ = ["Gated", "geometric", "ladder", "linear", "logarithmic"]

# After so many stages of waiting κ rises by this factor, so that a noisy lag cannot stall a run.
PATIENCE, FORCED_GROWTH = 30, 1.3


class Gated(NamedTuple):
    """Cool only as fast as the chains follow. This is the default schedule.

    After each stage κ grows by the factor that brings the kernel's lag up to `lag`. While the
    chains are further behind than that, it waits.

    Attributes:
        start: The first κ. It must be positive, as κ only grows by factors.
        stop: κ never passes this.
        lag: The lag to keep. In equilibrium it is at most 1, so this must be more.
        max_growth: The largest factor per stage.

    Example:
        >>> Gated(stop=1e4).max_growth
        2.0
    """

    start: ArrayLike = 1e-3
    stop: ArrayLike = 1e12
    lag: ArrayLike = 1.3
    max_growth: ArrayLike = 2.0

    def advance(self, kappa: Array, lag: Array, waited: Array) -> tuple[Array, Array]:
        """Choose the next stage's κ.

        Args:
            kappa: The last stage's κ, a scalar.
            lag: The lag that the kernel then reported.
            waited: Stages since κ last rose. After 30, κ rises whatever the lag.

        Returns:
            The next κ, and the new value of `waited`.

        Example:
            >>> kappa, waited = Gated().advance(jnp.array(1.0), jnp.array(0.5), jnp.array(3))
            >>> float(kappa), int(waited)
            (2.0, 0)
        """
        growth = jnp.clip(jnp.nan_to_num(self.lag / lag, nan=1.0), 1, self.max_growth)
        growth = jnp.where(waited >= PATIENCE, jnp.maximum(growth, FORCED_GROWTH), growth)
        raised = jnp.minimum(kappa * growth, self.stop).astype(kappa.dtype)
        return raised, jnp.where(growth > 1, 0, waited + 1)


StageFunction = Callable[[ArrayLike], ArrayLike]
Schedule = Gated | StageFunction


def geometric(start: ArrayLike, stop: ArrayLike, num_stages: ArrayLike) -> StageFunction:
    """A schedule that takes κ from `start` to `stop` by equal factors, and then stays.

    Args:
        start: κ at the first stage, positive.
        stop: κ at the last stage and after it, positive.
        num_stages: How many stages that takes.

    Returns:
        A function from the stage number, counted from 0, to κ. It is a pytree.

    Example:
        >>> [round(float(geometric(1.0, 100.0, 3)(stage))) for stage in range(4)]
        [1, 10, 100, 100]
    """
    return Partial(_geometric, start, stop, num_stages)


def linear(start: ArrayLike, stop: ArrayLike, num_stages: ArrayLike) -> StageFunction:
    """A schedule that takes κ from `start` to `stop` by equal steps, and then stays.

    Args:
        start: κ at the first stage.
        stop: κ at the last stage and after it.
        num_stages: How many stages that takes.

    Returns:
        A function from the stage number, counted from 0, to κ. It is a pytree.

    Example:
        >>> [float(linear(1.0, 3.0, 3)(stage)) for stage in range(4)]
        [1.0, 2.0, 3.0, 3.0]
    """
    return Partial(_linear, start, stop, num_stages)


def logarithmic(scale: ArrayLike) -> StageFunction:
    """The schedule κ = scale · log(stage + 2), the slow one of the convergence theorems.

    Args:
        scale: A positive scalar.

    Returns:
        A function from the stage number, counted from 0, to κ. It is a pytree.

    Example:
        >>> round(float(logarithmic(10.0)(0)), 2)
        6.93
    """
    return Partial(_logarithmic, scale)


def ladder(kappas: ArrayLike) -> StageFunction:
    """A schedule that takes κ from a vector, one value per stage, and then stays at the last.

    Args:
        kappas: Shape (stages,).

    Returns:
        A function from the stage number, counted from 0, to κ. It is a pytree.

    Example:
        >>> [float(ladder([1.0, 5.0])(stage)) for stage in range(3)]
        [1.0, 5.0, 5.0]
    """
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
