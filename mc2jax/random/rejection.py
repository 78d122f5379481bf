"""Rejection sampling with fixed shapes and a bounded number of rounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mc2jax.random.derivatives import no_derivative

REJECTS = "it accepts or rejects proposals"
# From a key and the round's number to proposals, shape (*shape, ...), and whether each is accepted.
Proposal = Callable[[Array, Array], tuple[Array, Array]]


class _Attempts(NamedTuple):
    rounds: Array
    draws: Array
    done: Array


def until_accepted(key: Array, propose: Proposal, max_rounds: int | Array) -> Array:
    """Each element's first accepted proposal, or NaN if it had none."""
    draws, accepted = jax.eval_shape(propose, key, jnp.int32(0))

    def goes_on(attempts: _Attempts) -> Array:
        return (attempts.rounds < max_rounds) & ~attempts.done.all()

    def attempt(attempts: _Attempts) -> _Attempts:
        index, draws, done = attempts
        proposals, accepted = propose(jax.random.fold_in(key, index), index)
        take = jnp.expand_dims(accepted & ~done, range(done.ndim, draws.ndim))
        return _Attempts(index + 1, jnp.where(take, proposals, draws), done | accepted)

    start = _Attempts(
        jnp.int32(0), jnp.full(draws.shape, jnp.nan, draws.dtype), jnp.zeros(accepted.shape, bool)
    )
    return lax.while_loop(goes_on, attempt, start).draws


def vaduva(
    key: Array,
    draw_x: Callable[[Array], Array],
    draw_y: Callable[[Array], Array],
    max_rounds: int = 10_000,
) -> Array:
    """Draw from the density f(x) F(x): take X ~ f and Y with CDF F until Y <= X.

    Args:
        key: A JAX random key.
        draw_x: Maps a key to an array of independent draws from f.
        draw_y: Maps a key to an array of that shape, of independent draws with CDF F.
        max_rounds: The most proposals for each element.

    Returns:
        Independent draws, in the shape of `draw_x`'s. One that was always rejected is NaN.

    Example:
        >>> uniform = lambda key: jax.random.uniform(key, (4000,))
        >>> ramp = vaduva(jax.random.key(0), uniform, uniform)  # the density 2x, with mean 2/3
        >>> round(float(ramp.mean()), 1)
        0.7
    """

    def propose(key: Array, _: Array) -> tuple[Array, Array]:
        x_key, y_key = jax.random.split(key)
        x, y = no_derivative((draw_x(x_key), draw_y(y_key)), "vaduva", REJECTS)
        return x, y <= x

    return until_accepted(key, propose, max_rounds)
