"""The probability of a box under a multivariate normal law, as a pure function."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from mc2jax.checks.convexity import eigenvalue_rounding
from mc2jax.errors import InputError, require_count
from mc2jax.random.base import common_floats
from mc2jax.random.rare_regions import limits_of, unseen_error
from mc2jax.random.sequential import Proposal, draw_in_sequence, lattice_uniforms
from mc2jax.random.tilting import minimax_tilt, tightest_first

# Independent copies of the sequence of uniforms. Their spread gives the standard error.
_COPIES = 16


class LogProbability(NamedTuple):
    """An estimate of a probability by its logarithm, as JAX arrays.

    Attributes:
        log_value: The natural logarithm of an unbiased estimate.
        standard_error: That logarithm's standard error. While small, it is the relative error.

    Example:
        >>> half = LogProbability(log_value=jnp.log(0.5), standard_error=jnp.zeros(()))
        >>> float(jnp.exp(half.log_value))
        0.5
    """

    log_value: Array
    standard_error: Array


def normal_box_log_probability(
    key: Array,
    mean: ArrayLike,
    covariance: ArrayLike,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    *,
    num_draws: int = 1024,
) -> LogProbability:
    """Estimate log P(lower <= x <= upper) for x from N(mean, covariance).

    It draws the variables one after another within their limits, tightest first, with minimax
    exponential tilting. It works under `jit`, `vmap` and `grad`. For a fixed key, the derivative of
    the estimated probability is an unbiased one of the true probability.

    Args:
        key: A JAX random key.
        mean: Shape (n,), or a scalar.
        covariance: Shape (n, n), with a positive diagonal, and semidefinite up to its rounding.
        lower: Shape (n,), or a scalar. Entries may be -inf.
        upper: Shape (n,), or a scalar. Entries may be inf.
        num_draws: Rounded up to a multiple of 16. It is static under `jit`.

    Returns:
        `log_value` and `standard_error`, scalars in the arguments' dtype. The first is -inf if the
        box has no volume. Both are NaN if the covariance is not as above.

    Raises:
        InputError: The shapes do not agree, or `num_draws` is not a positive whole number.

    Example:
        >>> covariance = jnp.array([[1.0, 0.5], [0.5, 1.0]])
        >>> found = normal_box_log_probability(jax.random.key(0), 0.0, covariance, upper=0.0)
        >>> round(float(jnp.exp(found.log_value)), 2)  # 1/3
        0.33
    """
    require_count("num_draws", num_draws)
    matrix, *vectors = common_floats(covariance, mean, lower, upper)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"covariance has shape {matrix.shape}; expected (n, n)")
    for name, vector in zip(("mean", "lower", "upper"), vectors, strict=True):
        if vector.shape not in ((), matrix.shape[:1]):
            raise InputError(
                f"{name} has shape {vector.shape}; expected a scalar or {matrix.shape[:1]}. "
                "Use jax.vmap for a batch"
            )
    # The covariance may have come in a narrower dtype than the other arguments.
    epsilon = float(jnp.finfo(common_floats(covariance)[0].dtype).eps)
    return _estimate(key, matrix, *vectors, count=-(-num_draws // _COPIES), epsilon=epsilon)


@partial(jax.jit, static_argnames=("count", "epsilon"))
def _estimate(
    key: Array,
    covariance: Array,
    mean: Array,
    lower: Array,
    upper: Array,
    count: int,
    epsilon: float,
) -> LogProbability:
    size = len(covariance)
    lower, upper = jnp.broadcast_to(lower - mean, size), jnp.broadcast_to(upper - mean, size)
    is_empty = (lower >= upper).any()
    lower, upper = jnp.where(is_empty, -jnp.inf, lower), jnp.where(is_empty, jnp.inf, upper)
    shifts = jax.random.bits(key, (size, _COPIES), jnp.uint32)
    uniforms = lattice_uniforms(shifts, 0, count, covariance.dtype)
    proposal = _box_proposal(covariance, lower, upper, epsilon)
    drawn = draw_in_sequence(proposal, uniforms)
    log_value = logsumexp(drawn.log_weights) - math.log(_COPIES * count)
    ratios = jnp.exp(lax.stop_gradient(drawn.log_weights - log_value))
    error = ratios.reshape(_COPIES, count).mean(axis=1).std(ddof=1) / math.sqrt(_COPIES)
    unseen = _unseen(*lax.stop_gradient((proposal, drawn.z.mean(axis=1), log_value)), ratios)
    rounding = float(jnp.finfo(error.dtype).eps) * (size + jnp.abs(lax.stop_gradient(log_value)))
    error = jnp.sqrt(error**2 + unseen**2 + rounding**2)
    return LogProbability(jnp.where(is_empty, -jnp.inf, log_value), jnp.where(is_empty, 0, error))


def _unseen(proposal: Proposal, typical: Array, log_value: Array, ratios: Array) -> Array:
    """The error from regions that no draw met. Under `jit` it costs nothing unless it is used."""

    def ratios_at(uniforms: Array) -> Array:
        return jnp.exp(draw_in_sequence(proposal, uniforms).log_weights - log_value)

    rows, lower, upper = (part[:, 0] for part in proposal[:3])
    limits = limits_of(rows, lower, upper, typical, 1)
    return unseen_error(ratios_at, limits, len(ratios), ratios.std())


def _cholesky(covariance: Array, epsilon: float) -> Array:
    """The factor, with the variances raised by their rounding if it needs that to exist."""
    given = lax.stop_gradient(covariance)
    variances, pivots = jnp.diagonal(given), jnp.diagonal(jnp.linalg.cholesky(given)) ** 2
    correlations = given / jnp.sqrt(jnp.outer(variances, variances))
    is_definite = (pivots > epsilon * variances).all()
    share = jnp.where(is_definite, 0, eigenvalue_rounding(correlations, epsilon))
    return jnp.linalg.cholesky(covariance + jnp.diag(share * variances))


def _box_proposal(covariance: Array, lower: Array, upper: Array, epsilon: float) -> Proposal:
    """The order and the tilt do not change the weights' mean, so they need no derivatives."""
    order, typical = tightest_first(*lax.stop_gradient((covariance, lower, upper)))
    root = _cholesky(covariance[order][:, order], epsilon)
    scale = jnp.diagonal(root)

    def scaled(limits: Array) -> Array:
        is_open = jnp.isinf(limits)
        return jnp.where(is_open, limits, jnp.where(is_open, 0, limits) / scale)

    factor, lower, upper = root / scale[:, None], scaled(lower[order]), scaled(upper[order])
    tilt = minimax_tilt(*lax.stop_gradient((factor, lower, upper)), typical)
    return Proposal(jnp.tril(factor, -1)[:, None], lower[:, None], upper[:, None], tilt)
