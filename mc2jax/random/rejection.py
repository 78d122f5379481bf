"""Rejection sampling with fixed shapes and a bounded number of rounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# From a key and the round's number to proposals, shape (*shape, ...), and whether each is accepted.
Proposal = Callable[[Array, Array], tuple[Array, Array]]


def until_accepted(key: Array, propose: Proposal, max_rounds: int | Array) -> Array:
    """Each element's first accepted proposal, or NaN if it had none."""
    draws, accepted = jax.eval_shape(propose, key, jnp.int32(0))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, draws, done = carry
        proposals, accepted = propose(jax.random.fold_in(key, index), index)
        take = jnp.expand_dims(accepted & ~done, range(done.ndim, draws.ndim))
        return index + 1, jnp.where(take, proposals, draws), done | accepted

    start = (
        jnp.int32(0),
        jnp.full(draws.shape, jnp.nan, draws.dtype),
        jnp.zeros(accepted.shape, bool),
    )
    return lax.while_loop(lambda c: (c[0] < max_rounds) & ~c[2].all(), attempt, start)[1]


def vaduva(
    key: Array,
    draw_x: Callable[[Array], Array],
    draw_y: Callable[[Array], Array],
    max_rounds: int = 10_000,
) -> Array:
    """Draw from the density f(x) F(x): take X ~ f and Y with CDF F until Y <= X.

    Args:
        key: A JAX random key.
        draw_x, draw_y: From a key to arrays of independent draws, of one shape.
        max_rounds: An element that is rejected this often is NaN.

    Example:
        >>> normal = lambda key: jax.random.normal(key, (4000,))
        >>> skewed = vaduva(jax.random.key(0), normal, normal)
        >>> round(float(skewed.mean()), 1)
        0.6
    """

    def propose(key: Array, _: Array) -> tuple[Array, Array]:
        x_key, y_key = jax.random.split(key)
        x = draw_x(x_key)
        return x, draw_y(y_key) <= x

    return until_accepted(key, propose, max_rounds)
