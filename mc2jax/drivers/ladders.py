"""Places the rungs of a κ ladder, and fits a kernel to each."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.drivers.warmup import Round, first_round, rounds_until
from mc2jax.errors import InputError
from mc2jax.kernels.base import Kernel, State
from mc2jax.kernels.exchange import evenly_refused
from mc2jax.random.derivatives import is_traced

_MOST_SWEEPS_FOR_A_RUNG = 5000
# The rungs of the run that measures how many are needed, and the most that it may ask for.
_PILOT_RUNGS, _MOST_RUNGS = 16, 256
# After a first rung at κ = 0, the second starts at this share of the last.
_SECOND_RUNG = 1e-3


class Rungs(NamedTuple):
    """A ladder, with a kernel and chains for each rung on the leading axis.

    Attributes:
        mean_energy, energy_spread: The mean and the standard deviation, shape (rungs,).
    """

    ladder: Array
    kernels: Kernel
    states: State
    mean_energy: Array
    energy_spread: Array

    @property
    def log_normalizers(self) -> Array:
        """About log Z at each rung, less that at the first."""
        means, variances = self.mean_energy, self.energy_spread**2
        falls = integral_of_mean(
            jnp.diff(self.ladder), (means[:-1], means[1:]), (variances[:-1], variances[1:])
        )
        return -jnp.pad(jnp.cumsum(falls), (1, 0))

    @property
    def barriers(self) -> Array:
        """The swaps that each pair would refuse, summed over many rungs between the two.

        For a normal energy, a share spread·dκ/√π of the swaps across a step dκ is refused.
        """
        unit = _unit(self.ladder)
        rates = self.energy_spread * jnp.hypot(self.ladder, unit) / math.sqrt(math.pi)
        return (rates[1:] + rates[:-1]) / 2 * jnp.diff(jnp.arcsinh(self.ladder / unit))


def integral_of_mean(
    step: Array, means: tuple[Array, Array], variances: tuple[Array, Array]
) -> Array:
    """How far log Z falls over a step of κ, given the energy's mean and variance at both ends.

    It is the trapezoid rule, corrected by the slopes: the mean falls at the rate of the variance.
    """
    return step * (means[0] + means[1]) / 2 + step**2 * (variances[1] - variances[0]) / 12


def even_ladder(ladder: Array, refusals: Array) -> Array:
    """Move the inner rungs to share out the refused swaps equally."""
    unit = _unit(ladder)
    moved = unit * jnp.sinh(evenly_refused(jnp.arcsinh(ladder / unit), refusals))
    return ladder.at[1:-1].set(moved[1:-1])


def _unit(ladder: Array) -> Array:
    """arcsinh(κ / unit) is logarithmic in κ, except between 0 and the next rung."""
    return jnp.where(ladder[0] > 0, ladder[0], ladder[1])


def spanning(ladder: Array, num_rungs: int) -> Array:
    """That many rungs from the ladder's first to its last, by equal factors."""
    low, high = ladder[0], ladder[-1]
    from_zero = jnp.pad(jnp.geomspace(_SECOND_RUNG * high, high, num_rungs - 1), (1, 0))
    rungs = jnp.where(low > 0, jnp.geomspace(low, high, num_rungs), from_zero)
    return rungs.astype(ladder.dtype).at[0].set(low).at[-1].set(high)


@partial(jax.jit, static_argnames="may_move")
def fitted_rungs(
    key: Array, kernel: Kernel, positions: ArrayLike, ladder: Array, *, may_move: bool
) -> Rungs:
    """Cool chains down the ladder, and keep them and their kernel at each rung.

    With `may_move` that is done twice, the second time with rungs that should swap equally often.
    """
    chains, start = len(jnp.atleast_2d(jnp.asarray(positions))), first_round(kernel, positions)

    def one_rung(last: Round, kappa: Array) -> tuple[Round, Rungs]:
        last = rounds_until(key, last, kappa, _MOST_SWEEPS_FOR_A_RUNG, must_mix=False)
        states = jax.tree.map(lambda array: array[:chains, -1], last.draws)
        energies = last.draws.energy
        return last, Rungs(kappa, last.kernel, states, energies.mean(), energies.std())

    def descent(ladder: Array) -> Rungs:
        return lax.scan(one_rung, start, ladder)[1]

    if not may_move:
        return descent(ladder)

    def again(number: Array, rungs: Rungs) -> Rungs:
        return descent(jnp.where(number == 0, ladder, even_ladder(ladder, rungs.barriers)))

    # As a loop, the descent is compiled once.
    shapes = jax.eval_shape(descent, ladder)
    return lax.fori_loop(0, 2, again, jax.tree.map(jnp.zeros_like, shapes))


def enough_rungs(key: Array, kernel: Kernel, positions: ArrayLike, ladder: Array) -> int:
    """How many rungs let about half of all swaps pass, which gives the most round trips."""
    pilot = fitted_rungs(key, kernel, positions, spanning(ladder, _PILOT_RUNGS), may_move=False)
    barrier = pilot.barriers.sum()
    if is_traced(barrier):
        raise InputError(
            "num_rungs='auto' measures the ladder's length, so it cannot be traced. Call once "
            "outside jit and vmap, and then give num_rungs=len(result.ladder)"
        )
    if not barrier < _MOST_RUNGS / 2:
        raise InputError(
            f"the ladder would need {2 * float(barrier):.0f} rungs, and the most that is chosen is "
            f"{_MOST_RUNGS}. Bring its ends closer, or give num_rungs"
        )
    return max(math.ceil(2 * barrier) + 1, 3)
