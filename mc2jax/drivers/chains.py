"""Runs many chains of one kernel at a fixed κ, for their draws or their averages."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.guards import (
    Arguments,
    checks_starts,
    differentiable_with_kernel,
    lowerable,
    warns_unless_settled,
)
from mc2jax.drivers.mapping import replicated
from mc2jax.drivers.stepping import best_of, better, chain_keys, draw_chains, init_chains, known
from mc2jax.drivers.warmup import MOST_SWEEPS, WarmUp, warmed_up
from mc2jax.kernels.agreement import FEWEST_DRAWS, still_agree
from mc2jax.kernels.base import Kernel, State
from mc2jax.random.derivatives import is_traced, no_derivative

_WARM_UP_ADVICE = "Give warm_up=True, or use the `sample` method of a prepared model."
# Deviations of the energy by which the starts may differ from the later sweeps.
_MOST_DRIFT = 4
_NOT_SETTLED = (
    "The chains did not settle in warm-up, so do not trust the result. In float32, try float64. "
    "Otherwise see that the law is proper, or try a smaller κ or parallel tempering."
)


class Draws(NamedTuple):
    """What `run_chains` gives after warm-up.

    Attributes:
        position, energy: Shapes (chains, draws, d) and (chains, draws).
        settled: Whether warm-up settled, and the chains then went on agreeing.
    """

    position: Array
    energy: Array
    settled: Array


class _Totals(NamedTuple):
    """One chain on its way to an estimate. `rises` sums its energy since the start, and squares."""

    state: State
    best: State
    position_sum: Array
    energy_sum: Array
    rises: Array


def _new_starts(arguments: Arguments) -> ArrayLike | None:
    first_draw = arguments.get("first_draw", 0)
    return arguments["positions"] if is_traced(first_draw) or first_draw == 0 else None


def _doubt_about_draws(draws: State | Draws, arguments: Arguments) -> str:
    if isinstance(draws, Draws):
        return "" if draws.settled else _NOT_SETTLED
    # A piece of a run cannot be judged alone, and waiting for it would idle the device.
    if "first_draw" in arguments or arguments["num_draws"] < FEWEST_DRAWS:
        return ""
    if jax.device_get(draws).settled:
        return ""
    return f"The chains have not settled: they disagree, drift or do not move. {_WARM_UP_ADVICE}"


def _warm(key: Array, kernel: Kernel, positions: ArrayLike, kappa: ArrayLike) -> WarmUp:
    given = no_derivative((kernel, positions, kappa), "Warm-up", "its draws adapt the kernel")
    return warmed_up(key, *given, MOST_SWEEPS)


@lowerable("num_draws", "mesh", "warm_up")
@warns_unless_settled(_doubt_about_draws)
@checks_starts(_new_starts, by_chain=True)
@differentiable_with_kernel("thinning")
@partial(jax.jit, static_argnames=("num_draws", "mesh", "warm_up"))
def run_chains(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    num_draws: int,
    *,
    thinning: ArrayLike = 1,
    first_draw: ArrayLike = 0,
    mesh: Mesh | None = None,
    warm_up: bool = False,
) -> State | Draws:
    """Draw from a kernel at a fixed κ.

    Without `warm_up` the kernel is used as it is, and one that does not suit κ jams. The draws of
    `linear_gibbs` or `gaussian_gibbs` can then be differentiated, in both modes.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Feasible starts, shape (chains, d).
        kappa: The inverse temperature.
        num_draws: Draws to keep per chain.
        thinning: Sweeps per draw. With `warm_up`, a multiple of those that it chose.
        first_draw: The number of the first draw. A run continued with the same key from its
            last positions and this number gives the draws of an unbroken one. Its
            positions are not checked again, unless this number is traced. A run that gives this
            number is taken for a piece of a longer one, and is not warned about.
        mesh: Devices to split the chains over. Their number must divide the chains'.
        warm_up: Whether to begin with `drivers.warm_up`, which cools the chains to κ and fits the
            kernel. The draws then have no derivative.

    Returns:
        Draws with `position` of shape (chains, num_draws, d), `energy` (chains, num_draws) and the
        flag `settled`. With concrete inputs, a `MixingWarning` says if 20 or more draws have not
        settled. Without `warm_up` they are a `State`, which works its flag out when asked.

    Raises:
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            those chains are NaN instead. With other kernels it is also raised under `grad`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> draws = run_chains(jax.random.key(0), kernel, jnp.full((8, 1), 0.5), 10.0, 500)
        >>> draws.position.shape, round(float(draws.energy.mean()), 1)
        ((8, 500, 1), 0.1)
    """
    if warm_up:
        warm = _warm(key, kernel, positions, kappa)
        kernel, positions, thinning = warm.kernel, warm.positions, known(thinning) * warm.thinning
    states = init_chains(kernel, positions)
    draws = draw_chains(key, kernel, states, kappa, num_draws, thinning, first_draw, mesh)
    draws = replicated(draws, mesh) if jax.process_count() > 1 else draws
    return (
        Draws(draws.position, draws.energy, warm.settled & still_agree(*draws))
        if warm_up
        else draws
    )


class Estimates(NamedTuple):
    """The paper's estimators at one κ.

    Attributes:
        mean: The Pincus mean of the draws, shape (d,).
        best: The best draw, shape (d,).
        best_value: Its value.
        value: Ĝ, the Rao-Blackwellised mean value.
        standard_error: Of `value`, from the spread between chains.
        bias: d/κ, negated for a maximum. For a convex objective the optimum lies between `value`
            and `value - bias`; at a non-degenerate vertex of a linear program it is the latter.
        kappa: The κ of the draws.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> found = estimate(jax.random.key(0), kernel, jnp.full((8, 1), 0.01), 100.0)
        >>> bool(abs(found.value - found.bias) < 1e-6)  # the optimum is 0
        True
    """

    mean: Array | np.ndarray
    best: Array | np.ndarray
    best_value: Array | float
    value: Array | float
    standard_error: Array | float
    bias: Array | float
    kappa: Array | float


class WarmEstimates(NamedTuple):
    """The fields of `Estimates` after warm-up, and whether the chains had `settled`."""

    mean: Array
    best: Array
    best_value: Array
    value: Array
    standard_error: Array
    bias: Array
    kappa: Array
    settled: Array


@lowerable("warm_up")
@checks_starts()
@differentiable_with_kernel("num_sweeps")
def estimate(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    num_sweeps: ArrayLike = 100,
    *,
    warm_up: bool = False,
) -> Estimates | WarmEstimates:
    """Estimate the optimum and the mean energy from chains that are in equilibrium at κ.

    With `linear_gibbs` or `gaussian_gibbs` the estimates can be differentiated, in both modes.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Draws from the law at κ, shape (chains, d). The error bar needs two or more.
        kappa: The inverse temperature.
        num_sweeps: Sweeps of each chain to average over.
        warm_up: Whether to begin with `drivers.warm_up`, so that any feasible starts will do. The
            estimates then have no derivative.

    Returns:
        The mean and the best of the draws, and their mean energy with its standard error. With
        `warm_up` there is also the flag `settled`. With concrete inputs, a `MixingWarning` says if
        the chains have not settled.

    Raises:
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            the result is NaN instead. With other kernels it is also raised under `grad`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> found = estimate(jax.random.key(0), kernel, jnp.full((8, 1), 0.01), 100.0)
        >>> round(float(found.value), 4)
        0.01
    """
    found = _estimates(key, kernel, positions, kappa, num_sweeps, warm_up)
    return found if warm_up else Estimates(*found[:-1])


def _doubt_about_estimates(found: WarmEstimates, arguments: Arguments) -> str:
    if found.settled:
        return ""
    drifting = f"The chains are not in equilibrium at κ. {_WARM_UP_ADVICE}"
    return _NOT_SETTLED if arguments["warm_up"] else drifting


@warns_unless_settled(_doubt_about_estimates)
@partial(jax.jit, static_argnames="warm_up")
def _estimates(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    num_sweeps: ArrayLike,
    warm_up: bool,
) -> WarmEstimates:
    """`estimate`, for starts that are known to be good."""
    num_sweeps, is_warm = known(num_sweeps), jnp.array(True)
    if warm_up:
        kernel, positions, _, is_warm = _warm(key, kernel, positions, kappa)

    def one(key: Array, start: State) -> _Totals:
        def sweep(index: Array, totals: _Totals) -> _Totals:
            state, info = kernel.step(jax.random.fold_in(key, index), totals.state, kappa)
            sums = totals.position_sum + state.position, totals.energy_sum + info.expected_energy
            rise = lax.stop_gradient(state.energy - start.energy)
            rises = totals.rises + jnp.stack([rise, rise**2])
            return _Totals(state, better(state, totals.best), *sums, rises)

        sums = map(jnp.zeros_like, (*start, jnp.stack([start.energy] * 2)))
        return lax.fori_loop(0, num_sweeps, sweep, _Totals(start, start, *sums))

    states = init_chains(kernel, positions)
    chains, dimension = states.position.shape
    totals = jax.vmap(one)(chain_keys(key, chains), states)
    count, kappa = (jnp.asarray(number, states.energy.dtype) for number in (num_sweeps, kappa))
    values = totals.energy_sum / count
    error = values.std(ddof=1) / chains**0.5
    mean = totals.position_sum.mean(axis=0) / count
    # A warm-up's pilots were long enough to judge by, and these sweeps may not be.
    settled = is_warm if warm_up else _look_stationary(states.energy, totals.rises / count, count)
    best = best_of(totals.best)
    return WarmEstimates(mean, *best, values.mean(), error, dimension / kappa, kappa, settled)


def _look_stationary(first: Array, rises: Array, count: Array) -> Array:
    """Whether the chains' energies agree, and began where they went on to lie on average."""
    first, rise, squared = lax.stop_gradient(first), rises[:, 0], rises[:, 1]
    within, between = (squared - rise**2).mean(), (first + rise).var()
    has_drifted = rise.mean() ** 2 > _MOST_DRIFT**2 * (within + between) * (1 / len(first) + 0.05)
    return (count < FEWEST_DRAWS) | ~(has_drifted | (between > within))
