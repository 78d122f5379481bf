"""Exact draws from piecewise exponential and piecewise geometric laws, whatever their range."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.random.base import Shape, broadcast_floats
from mc2jax.random.derivatives import not_differentiable
from mc2jax.random.exponential import (
    from_uniform,
    truncated_exponential,
    truncated_exponential_log_normalizer,
)


@not_differentiable("truncated_geometric", "its draws are whole numbers")
def truncated_geometric(
    key: Array, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike, shape: Shape = None
) -> Array:
    """Draw a whole number k in [lower, upper] with probability proportional to exp(-rate * k).

    It is the floor of a truncated exponential, so a wide range costs nothing.

    Args:
        key: A JAX random key.
        rate: Of any sign, or zero.
        lower: The interval's start. It may be -inf if the rate is negative.
        upper: Its end. It may be inf if the rate is positive.
        shape: The shape of the result. By default it is the parameters' broadcast shape.

    Returns:
        Independent draws, as floats of the parameters' dtype. A draw is NaN where the interval
        holds no whole number or the law has infinite mass.

    Raises:
        ValueError: The parameters do not broadcast to `shape`.

    Example:
        >>> truncated_geometric(jax.random.key(0), 50.0, 2.5, jnp.inf, (3,)).tolist()
        [3.0, 3.0, 3.0]
    """
    rate, lower, upper = broadcast_floats(rate, lower, upper)
    lower, upper = jnp.ceil(lower), jnp.floor(upper)
    draws = jnp.floor(truncated_exponential(key, rate, lower, upper + 1, shape))
    return jnp.where(lower <= upper, jnp.minimum(draws, upper), jnp.nan)


def piece_log_masses(
    heights: Array, rates: Array, lower: Array, upper: Array, whole: ArrayLike
) -> Array:
    """The log mass of exp(-heights - rates·t) on each [lower, upper), summed or integrated.

    Where `whole`, the ends must be whole numbers. An empty piece has no mass; an improper one NaN.
    """
    integral = truncated_exponential_log_normalizer(rates, lower, upper) - heights
    # The integral over [k, k + 1) is the term at k times the integral over [0, 1).
    cell = jnp.where(whole, truncated_exponential_log_normalizer(rates, 0, 1), 0)
    return jnp.where(lower < upper, integral - cell, -jnp.inf)


@not_differentiable("A piecewise draw", "it jumps from piece to piece")
def choose_piece(uniform: Array, log_masses: Array) -> Array:
    """An index along the first axis, by inverting the CDF."""
    reached = jnp.cumsum(jax.nn.softmax(log_masses, axis=0), axis=0)
    return jnp.argmax(reached >= (uniform * reached[-1])[None], axis=0)


def within_piece(
    uniform: Array, rate: Array, lower: Array, upper: Array, whole: ArrayLike
) -> Array:
    """The quantile of one piece at `uniform`, rounded down where the piece is `whole`."""
    t = from_uniform(uniform, rate, lower, upper)
    return jnp.where(whole, jnp.minimum(jnp.floor(t), upper - 1), t)
