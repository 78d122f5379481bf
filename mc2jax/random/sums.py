"""The normaliser of the exponential law on a simplex, and the law of a sum of exponentials.

All are divided differences of exp, whose partial fractions cancel when rates are close. Here the
divided difference is a transition probability of a pure death process. Its matrix has no negative
element, so squaring it loses nothing whether rates are equal, close or far apart.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.random.base import EXACT, common_floats
from mc2jax.random.derivatives import first_order_only
from mc2jax.random.simplex import balancing_shift


def simplex_exponential_log_normalizer(rates: ArrayLike) -> Array:
    """The log of the integral of exp(-rates @ x) over the simplex {x >= 0, sum(x) <= 1}.

    Args:
        rates: Shape (n,), of any sign. They may be equal, close or far apart.

    Returns:
        A scalar of the rates' dtype.

    Example:
        >>> round(float(jnp.exp(simplex_exponential_log_normalizer([0.0, 0.0]))), 4)  # the area
        0.5
    """
    return _log_divided_difference(jnp.append(common_floats(rates)[0], 0))


def simplex_exponential_sum_cdf(total: ArrayLike, rates: ArrayLike) -> Array:
    """P(sum(x) <= total) under exp(-rates @ x) on the simplex {x >= 0, sum(x) <= 1}.

    Args:
        total: Any shape.
        rates: Shape (n,), of any sign.

    Returns:
        Probabilities, in the shape of `total`.

    Example:
        >>> round(float(simplex_exponential_sum_cdf(0.5, [0.0, 0.0])), 4)
        0.25
    """
    total, rates = common_floats(total, rates)
    inside = _log_mass(_one_where((total <= 0) | (total > 1), total), jnp.append(rates, 0))
    return jnp.where(total <= 0, 0, jnp.exp(inside - simplex_exponential_log_normalizer(rates)))


def exponential_sum_cdf(total: ArrayLike, rates: ArrayLike) -> Array:
    """P(X₁ + ... + Xₙ <= total) for independent exponential variables.

    Args:
        total: Any shape.
        rates: The variables' rates, shape (n,), positive. They may be equal.

    Returns:
        Probabilities, in the shape of `total`.

    Example:
        >>> round(float(exponential_sum_cdf(1.0, [1.0, 1.0])), 4)  # 1 - 2/e
        0.2642
    """
    total, rates = common_floats(total, rates)
    finite = _one_where((total <= 0) | (total == jnp.inf), total)
    mass = jnp.exp(_log_mass(finite, jnp.append(rates, 0)) + jnp.log(rates).sum())
    return jnp.where(total <= 0, 0, _one_where((total == jnp.inf) | (mass > 1), mass))


def exponential_sum_log_density(total: ArrayLike, rates: ArrayLike) -> Array:
    """The log density of X₁ + ... + Xₙ for independent exponential variables.

    Args:
        total: Where to evaluate it, of any shape.
        rates: The variables' rates, shape (n,), positive. They may be equal.

    Returns:
        Log densities, in the shape of `total`. A negative total gives -inf.

    Example:
        >>> round(float(exponential_sum_log_density(1.0, [1.0, 1.0, 1.0])), 3)  # -1 - log 2
        -1.693
    """
    total, rates = common_floats(total, rates)
    never = (total < 0) | (total == jnp.inf) | ((total == 0) & (len(rates) > 1))
    density = _log_mass(_one_where(never, total), rates) + jnp.log(rates).sum()
    return jnp.where(never, -jnp.inf, density)


def _one_where(condition: Array, values: Array) -> Array:
    """A value that is computed and not used must be finite, or its derivative spreads NaN."""
    return jnp.where(condition, 1, values)


def _log_mass(total: Array, rates: Array) -> Array:
    """The log integral of exp(-rates @ x) over x >= 0 with sum(x) = total, for each total."""
    scaled = jax.vmap(lambda t: _log_divided_difference(t * rates))(total.ravel())
    log_volume = (len(rates) - 1.0) * jnp.log(total) if len(rates) > 1 else 0
    return scaled.reshape(total.shape) + log_volume


@jax.custom_jvp
@jax.jit
def _log_divided_difference(rates: Array) -> Array:
    """The log integral of exp(-rates @ x) over x >= 0 with sum(x) = 1."""
    rates = jnp.sort(first_order_only(rates))[::-1]
    # With this shift the mean lifetimes add up to 1, so the probability is far from underflow.
    shift = balancing_shift(rates - rates[-1])
    speeds = rates - rates[-1] + shift
    squarings = jnp.where(jnp.isfinite(speeds[0]), jnp.ceil(jnp.log2(speeds[0])) + 1, 0)
    step = speeds * jnp.exp2(-squarings)
    generator = jnp.diag(step[:-1], 1) - jnp.diag(step)
    identity = jnp.eye(len(rates), dtype=rates.dtype)

    def product(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision=EXACT)

    def horner(index: Array, series: Array) -> Array:
        return identity + product(generator, series) / (20 - index).astype(rates.dtype)

    def square(_: Array, transition: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, step = transition
        # An exact diagonal stops the error in a slow rate from doubling each time.
        squared = jnp.where(identity > 0, jnp.diag(jnp.exp(-2 * step)), product(matrix, matrix))
        return squared, 2 * step

    series = lax.fori_loop(0, 20, horner, identity)
    whole, _ = lax.fori_loop(0, squarings.astype(jnp.int32), square, (series, step))
    return jnp.log(whole[0, -1]) - jnp.log(speeds[:-1]).sum() + shift - rates[-1]


@_log_divided_difference.defjvp
def _log_divided_difference_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """The derivative by a rate is minus the mean of its x: the integral with that rate twice."""
    (rates,) = first_order_only(primals)
    above_least = rates - rates.min()
    doubled = lax.map(
        lambda rate: _log_divided_difference(jnp.append(above_least, rate)),
        above_least,
        batch_size=32,
    )
    # The means add up to 1.
    return _log_divided_difference(rates), -jnp.sum(jax.nn.softmax(doubled) * tangents[0])
