"""The ratio of two normalisers, by thermodynamic integration from one κ and cost to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.drivers.ladders import integral_of_mean
from mc2jax.drivers.stepping import draw_chains, init_chains
from mc2jax.kernels.agreement import allowed_disagreement, disagreement, with_energy
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.costs import with_cost

# A step changes the log density by this many of its deviations.
_STEP = 0.5
# Sweeps for the whole path, as a multiple of those for one warm-up.
_MORE_SWEEPS = 20
_FEWEST_DRAWS = 64


class _Station(NamedTuple):
    """A share of the way, and there the mean and variance of the two laws' difference."""

    share: Array
    mean: Array
    variance: Array


class _Path(NamedTuple):
    """`last` is the latest station at which the chains mixed, and `share` the next to try."""

    kernel: Kernel
    positions: Array
    last: _Station
    share: Array
    integral: Array
    thinning: Array
    number: Array
    sweeps_left: Array
    has_arrived: Array


def log_normalizer_ratio(
    key: Array,
    kernel: Kernel,
    positions: Array,
    first: tuple[ArrayLike, Array],
    last: tuple[ArrayLike, Array],
    num_draws: int,
    max_sweeps: ArrayLike,
) -> tuple[Array, Array]:
    """log Z of the last (κ, cost) less that of the first, and whether the chains mixed all along.

    The laws between mix the two log densities, so they are proper if both ends are. The starts,
    shape (chains, d), must be typical of the first. If the end is not reached the value is NaN.
    """
    num_draws = max(num_draws, _FEWEST_DRAWS)
    burn_in, zero = num_draws // 4, jnp.zeros((), positions.dtype)
    kernel = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), kernel)

    def difference(position: Array) -> Array:
        ends = [kappa * with_cost(kernel, cost).energy(position) for kappa, cost in (first, last)]
        return ends[1] - ends[0]

    def one_station(now: _Path) -> _Path:
        weights = (1 - now.share) * first[0], now.share * last[0]
        kappa = weights[0] + weights[1]
        cost = jnp.where(
            weights[0] > 0, first[1] + weights[1] / kappa * (last[1] - first[1]), last[1]
        )
        fitted = with_cost(now.kernel, cost).adapt(lax.collapse(now.positions, 0, 2), kappa)[0]
        fitted, station_key = fitted.refresh(), jax.random.fold_in(key, now.number)
        starts = init_chains(fitted, now.positions[:, -1])
        draws = draw_chains(station_key, fitted, starts, kappa, burn_in + num_draws, now.thinning)
        kept = draws.position[:, burn_in:]
        values = jax.vmap(jax.vmap(difference))(kept)
        apart = disagreement(with_energy(kept, values)) / allowed_disagreement(num_draws, 12)
        has_mixed = (apart < 1) & ~fitted.is_stuck(lax.collapse(kept, 0, 2), kappa)

        here, step = _Station(now.share, values.mean(), values.var()), now.share - now.last.share
        fall = integral_of_mean(
            step, (now.last.mean, here.mean), (now.last.variance, here.variance)
        )
        further = jnp.minimum(now.share + _STEP / jnp.sqrt(here.variance), 1)
        thinning = jnp.where(apart < 0.25, now.thinning // 2, now.thinning)
        return _Path(
            fitted,
            kept[:, -burn_in:],
            jax.tree.map(lambda new, old: jnp.where(has_mixed, new, old), here, now.last),
            jnp.where(has_mixed, further, now.share),
            now.integral + jnp.where(has_mixed, fall, 0),
            jnp.where(has_mixed, thinning, 2 * now.thinning) | 1,
            now.number + 1,
            now.sweeps_left - (burn_in + num_draws) * now.thinning,
            has_mixed & (now.share == 1),
        )

    def goes_on(now: _Path) -> Array:
        return ~now.has_arrived & ((burn_in + num_draws) * now.thinning <= now.sweeps_left)

    counts = jnp.int32(1), jnp.int32(0), jnp.int32(_MORE_SWEEPS * max_sweeps)
    history, origin = positions[:, None].repeat(burn_in, 1), _Station(zero, zero, zero)
    start = _Path(kernel, history, origin, zero, zero, *counts, jnp.array(False))
    end = lax.while_loop(goes_on, one_station, start)
    return jnp.where(end.has_arrived, -end.integral, jnp.nan), end.has_arrived
