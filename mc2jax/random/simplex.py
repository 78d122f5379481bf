"""Exact draws from exp(-rates @ x) on the simplex {x >= 0, sum(x) <= 1}.

The slack 1 - sum(x) is one more coordinate, with rate 0. Adding a constant to all k rates leaves
the law alone, so the coordinate of least rate takes the slack's place and no rate is negative.
"""

import math
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from mc2jax.random.base import EXACT, Shape, as_shape, chex, common_floats, open_uniform
from mc2jax.random.derivatives import not_differentiable
from mc2jax.random.exponential import truncated_exponential, truncated_exponential_log_normalizer
from mc2jax.random.rejection import REJECTS, until_accepted, vaduva

Method = Literal["auto", "exponentials", "uniform", "gamma", "projected"]
_METHODS = ("exponentials", "uniform", "gamma", "projected")
# After this many rounds the projected method takes over, as it accepts about 1/√k at worst.
_PATIENCE = 200


@not_differentiable("simplex_exponential", REJECTS)
def simplex_exponential(
    key: Array, rates: ArrayLike, shape: Shape = None, *, method: Method = "auto"
) -> Array:
    """Draw from exp(-rates @ x) on the simplex {x >= 0, sum(x) <= 1}, by rejection.

    Args:
        key: A JAX random key.
        rates: Shape (n,), of any sign.
        shape: How many draws. By default it is one.
        method: The proposal. Kent's three are "exponentials" (independent and truncated, for
            large rates), "uniform" (for small rates) and "gamma" (a uniform direction and a
            truncated gamma size, for similar rates). "projected" normalises independent
            exponentials, and serves where all three fail. "auto" takes the one with the highest
            acceptance rate.

    Returns:
        Independent draws, shape (*shape, n). They are NaN if a rate is not finite.

    Raises:
        ValueError: The method is not one of those.

    Example:
        >>> x = simplex_exponential(jax.random.key(0), [3.0, -2.0, 0.0])
        >>> x.shape, bool(x.sum() <= 1)
        ((3,), True)
    """
    if method not in ("auto", *_METHODS):
        raise ValueError(f"method must be 'auto' or one of {_METHODS}, not {method!r}")
    return _draw(key, common_floats(rates)[0], as_shape(shape), method)


@partial(jax.jit, static_argnums=(2, 3))
def _draw(key: Array, rates: Array, shape: tuple[int, ...], method: Method) -> Array:
    chex.assert_rank(rates, 1)
    rates, place = _without_least(rates)
    size, dtype, shift = len(rates), rates.dtype, balancing_shift(jnp.append(rates, 0))
    mode, low, high = _gamma_rectangle(size, rates.min())

    def spacings(key: Array, count: int) -> Array:
        return -jnp.log(open_uniform(key, (*shape, count), dtype))

    def onto_simplex(values: Array) -> Array:
        return values / values.sum(axis=-1, keepdims=True)

    def exponentials(key: Array) -> tuple[Array, Array]:
        x = truncated_exponential(key, rates, 0, 1, (*shape, size))
        return x, jnp.where(x.sum(axis=-1) <= 1, 0, -jnp.inf).astype(dtype)

    def uniform(key: Array) -> tuple[Array, Array]:
        x = onto_simplex(spacings(key, size + 1))[..., :size]
        return x, jnp.dot(-x, rates, precision=EXACT)

    def gamma(key: Array) -> tuple[Array, Array]:
        direction_key, size_key = jax.random.split(key)
        u, v = open_uniform(size_key, (2, *shape), dtype)
        total = mode + (low + v * (high - low)) / u
        inside = (total > 0) & (total <= 1)
        inside &= 2 * jnp.log(u) <= _gamma_log_ratio(total, mode, size, rates.min())
        x = total[..., None] * onto_simplex(spacings(direction_key, size))
        log_chance = jnp.dot(-x, rates - rates.min(), precision=EXACT)
        return x, jnp.where(inside, log_chance, -jnp.inf)

    def projected(key: Array) -> tuple[Array, Array]:
        tilted = jnp.broadcast_to(jnp.append(rates, 0) + shift, (*shape, size + 1))
        x = onto_simplex(spacings(key, size + 1) / tilted)[..., :size]
        level = (jnp.dot(x, rates, precision=EXACT) + shift) / (size + 1)
        return x, (size + 1) * (1 - level + jnp.log(level))

    # Each acceptance rate is the same normaliser over the mass of that method's envelope.
    log_masses = [
        truncated_exponential_log_normalizer(rates, 0, 1).sum(),
        -math.lgamma(size + 1),
        jnp.log(2 * (high - low))
        + xlogy(size - 1.0, mode)
        - rates.min() * mode
        - math.lgamma(size),
        shift
        + (size + 1) * (math.log(size + 1) - 1)
        - math.lgamma(size + 1)
        - jnp.log(shift)
        - jnp.log(rates + shift).sum(),
    ]
    best = jnp.argmin(jnp.array(log_masses)) if method == "auto" else _METHODS.index(method)

    def propose(key: Array, index: Array) -> tuple[Array, Array]:
        key, test_key = jax.random.split(key)
        which = jnp.where(index < _PATIENCE, best, 3)
        x, log_chance = lax.switch(which, (exponentials, uniform, gamma, projected), key)
        return x, jnp.log(open_uniform(test_key, shape, dtype)) <= log_chance

    rounds = jnp.where(jnp.isfinite(rates).all(), _PATIENCE + int(200 * math.sqrt(size)), 0)
    return _with_least(until_accepted(key, propose, rounds), place)


@not_differentiable("two_variable_exponential", REJECTS)
def two_variable_exponential(
    key: Array, rates: ArrayLike, weights: ArrayLike, limit: ArrayLike, shape: Shape = None
) -> Array:
    """Draw from exp(-rates @ x) on the triangle {x >= 0, weights @ x <= limit}.

    This is the factorisation p(x₁) p(x₂ | x₁). The marginal is an exponential tilted by a CDF,
    drawn by Vaduva's method, and the conditional is a truncated exponential.

    Args:
        key: A JAX random key.
        rates: Shape (2,), of any sign.
        weights: Shape (2,), positive.
        limit: A positive scalar.
        shape: How many draws. By default it is one.

    Returns:
        Independent draws, shape (*shape, 2), with NaN if a weight or the limit is not positive.

    Example:
        >>> draw = jax.jit(two_variable_exponential)
        >>> x = draw(jax.random.key(0), [-1e4, 0.0], [2.0, 1.0], 6.0)
        >>> [round(value, 2) for value in x.tolist()]
        [3.0, 0.0]
    """
    rates, weights, limit = common_floats(rates, weights, limit)
    chex.assert_shape([rates, weights], (2,))
    shape, (first_key, second_key) = as_shape(shape), jax.random.split(key)
    # With no negative rate, at least half of the proposals are accepted.
    (first, second), place = _without_least(rates * limit / weights)
    rest = vaduva(
        first_key,
        lambda key: -truncated_exponential(key, first, 0, 1, shape),
        lambda key: truncated_exponential(key, second, 0, 1, shape) - 1,
        max_rounds=100,
    )
    shares = jnp.stack([-rest, truncated_exponential(second_key, second, 0, 1 + rest)], axis=-1)
    scale = jnp.where((weights > 0) & (limit > 0), limit / weights, jnp.nan)
    return _with_least(shares, place) * jnp.broadcast_to(scale, shares.shape)


def balancing_shift(rates: Array) -> Array:
    """The b in [1, k] for which sum(1 / (rates + b)) = 1, where the least of k rates is 0."""

    def newton(_: int, shift: Array) -> Array:
        means = 1 / (rates + shift)
        return shift + (means.sum() - 1) * means.sum() / (means**2).sum()

    return lax.fori_loop(0, 20, newton, jnp.ones((), rates.dtype))


def _without_least(rates: Array) -> tuple[Array, Array]:
    """The rates once the slack and the coordinate of least rate have changed places."""
    extended = jnp.append(rates, 0)
    place = jnp.argmin(extended)
    return (extended.at[place].set(0) - extended[place])[:-1], place


def _with_least(x: Array, place: Array) -> Array:
    slack = jnp.maximum(1 - x.sum(axis=-1, keepdims=True), 0)
    return jnp.where(jnp.broadcast_to(jnp.arange(x.shape[-1]) == place, x.shape), slack, x)


def _gamma_log_ratio(y: Array, mode: Array, size: int, rate: Array) -> Array:
    power = (size - 1) * jnp.log(y / mode) if size > 1 else 0
    return power - rate * (y - mode)


def _gamma_rectangle(size: int, rate: Array) -> tuple[Array, Array, Array]:
    """The mode of y^(n-1) exp(-rate y) on [0, 1], and the ratio-of-uniforms limits around it."""
    mode = jnp.minimum(1, (size - 1) / rate) if size > 1 else jnp.zeros_like(rate)
    middle = size + 1 + rate * mode
    middle += jnp.sqrt(middle**2 - 4 * rate * mode * (size - 1))
    ends = 2 * mode * (size - 1) / middle, jnp.minimum(1, middle / (2 * rate))
    low, high = ((y - mode) * jnp.exp(_gamma_log_ratio(y, mode, size, rate) / 2) for y in ends)
    return mode, low, high
