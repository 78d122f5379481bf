"""Whether chains agree with each other, by split R-hat, on NumPy or JAX arrays.

It needs only means and variances, so it is cheap enough to run inside a compiled program.
`mc2jax.diagnostics` has the rank-normalised R-hat and the effective sample sizes.
"""

import math

from mc2jax.checks.numpy_or_jax import Values, namespace

# With fewer draws in each chain, nothing can be said.
FEWEST_DRAWS = 20
# Of a longer chain that is known to mix, this many evenly spaced draws say as much.
_ENOUGH_DRAWS = 400
# With fewer chains, only a larger disagreement can be told from chance.
FEWEST_CHAINS = 16
# Long chains must bring R-hat under about 1.05.
_LEAST_ALLOWED = 0.1
# Added for whole numbers. Otherwise one long stay at a value of no weight would count as a jam.
_LEAST_WHOLE_VARIANCE = 0.1


def disagreement(series: Values) -> Values:
    """The variance between half chains over that within them, for the worst quantity.

    For chains that mix it is about the autocorrelation time over the length of a half.

    Args:
        series: Shape (..., chains, draws, quantities). One that never changes counts as 0.
    """
    xp, (*batch, chains, length, size) = namespace(series), series.shape
    halves = series[..., length % 2 :, :].reshape(*batch, 2 * chains, length // 2, size)
    is_whole = (halves == xp.round(halves)).all(axis=(-3, -2))
    # A constant must have a variance of exactly 0.
    halves = halves - halves[..., :1, :1, :]
    means = halves.mean(axis=-2, keepdims=True)
    within = ((halves - means) ** 2).mean(axis=(-3, -2))
    within = xp.where(is_whole, within + _LEAST_WHOLE_VARIANCE, within)
    between = means[..., 0, :].var(axis=-2, ddof=1)
    # Between few chains the variance is itself noisy, and its worst case would be mostly chance.
    between = between * min(1, math.sqrt((2 * chains - 1) / (2 * FEWEST_CHAINS - 1)))
    ratios = between / xp.where(within == 0, 1, within)
    return xp.where((within == 0) & (between > 0), xp.inf, ratios).max(axis=-1)


def allowed_disagreement(num_draws: int, autocorrelation_time: float = 6) -> float:
    """What chains of that length may show, if their slowest quantity has that time in draws."""
    return max(_LEAST_ALLOWED, autocorrelation_time / max(num_draws // 2, 1))


def with_energy(position: Values, energy: Values) -> Values:
    """The quantities to watch: each coordinate, and the energy unless they are all whole."""
    xp = namespace(position)
    is_whole = (position == xp.round(position)).all(axis=(-3, -2, -1))[..., None, None]
    return xp.concatenate([position, xp.where(is_whole, 0, energy)[..., None]], axis=-1)


def still_agree(position: Values, energy: Values) -> Values:
    """Whether draws after a warm-up bear it out, at the thinning that it chose."""
    length = position.shape[-2]
    if length < FEWEST_DRAWS:
        return True
    stride = max(length // _ENOUGH_DRAWS, 1)
    series = with_energy(position[..., ::stride, :], energy[..., ::stride])
    return disagreement(series) < allowed_disagreement(length, 16)


def look_settled(position: Values, energy: Values) -> Values:
    """Whether draws of shape (..., chains, draws, d) look like equilibrium from the first on."""
    xp, length = namespace(position), position.shape[-2]
    if length < FEWEST_DRAWS:
        return xp.zeros(energy.shape[:-2], bool)
    series = with_energy(position, energy)
    # The fall from a far start widens the variance, and could hide a jam after it.
    agree = disagreement(series) < allowed_disagreement(length)
    agree &= disagreement(series[..., length // 2 :, :]) < allowed_disagreement(length // 2, 12)
    # Chains that share a start also agree if they cannot leave it.
    has_one_energy = (energy == energy[..., :1, :1]).all(axis=(-2, -1))
    is_constant = (position == position[..., :1, :1, :]).all(axis=(-3, -2))
    return agree & ~(has_one_energy & is_constant.any(axis=-1))
