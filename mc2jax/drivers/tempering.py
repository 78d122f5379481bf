"""Parallel and simulated tempering over a κ ladder."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.drivers.guards import Arguments, checks_starts, lowerable, warns_unless_settled
from mc2jax.drivers.ladders import enough_rungs, even_ladder, fitted_rungs, spanning
from mc2jax.drivers.stepping import best_of, better, chain_keys, init_chains, repeat, states_at
from mc2jax.errors import InputError, require_count
from mc2jax.kernels.agreement import FEWEST_DRAWS, look_settled
from mc2jax.kernels.base import Kernel, State
from mc2jax.kernels.exchange import swap, swap_ratios
from mc2jax.random.derivatives import not_differentiable

_TUNING_ROUNDS = 10
# A rung with under this part of an even share of the visits shows that the weights are wrong.
_LEAST_VISITS = 0.25


class ParallelTempering(NamedTuple):
    """The outcome of `parallel_tempering`.

    Attributes:
        draws: At the last κ: positions of shape (chains, draws, d), and their energies.
        ladder: The tuned κ values, shape (rungs,).
        swap_rates: The mean chance of a swap for each neighbouring pair, shape (rungs - 1,).
        round_trips: Journeys from the first rung to the last and back, per chain.
        best: The best of the starts, and of the states on any rung after warm-up.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> starts, ladder = jnp.full((8, 1), 0.5), [1.0, 3.0, 10.0]
        >>> run = parallel_tempering(jax.random.key(0), kernel, starts, ladder)
        >>> run.draws.position.shape, run.swap_rates.shape
        ((8, 1000, 1), (2,))
    """

    draws: State
    ladder: Array
    swap_rates: Array
    round_trips: Array
    best: State

    @property
    def settled(self) -> Array:
        """Whether the draws look settled, and some replica went along the ladder and back."""
        return self.draws.settled & self.round_trips.any(axis=-1)


class _Tuning(NamedTuple):
    """A kernel and a κ for each rung, and states of shape (chains, rungs)."""

    kernels: Kernel
    ladder: Array
    states: State


class _Exchanged(NamedTuple):
    """The replicas after a step, the rung that each came from, and each pair's chance to swap."""

    states: State
    source: Array
    chances: Array


class _Refusals(NamedTuple):
    states: State
    total: Array


class _Tally(NamedTuple):
    """A replica heads up (1) once it has been hottest, and down (2) once it was then coldest."""

    states: State
    heading: Array
    round_trips: Array
    chances: Array
    best: State


def _doubt_about_swaps(run: ParallelTempering, arguments: Arguments) -> str:
    run = jax.device_get(run)
    if run.draws.energy.shape[1] < FEWEST_DRAWS or run.settled:
        return ""
    fault = "The chains disagree" if run.round_trips.any() else "No replica made a round trip"
    rates = f"{run.swap_rates.min():.0%} to {run.swap_rates.max():.0%}"
    has_own_ladder = arguments.get("num_rungs") == "auto"
    advice = "Take more draws" if has_own_ladder else "Try num_rungs='auto', or more draws"
    return f"{fault}, so the draws have not settled. Pairs swapped at {rates}. {advice}."


def _checked_ladder(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: ArrayLike,
    num_rungs: int | str | None,
) -> Array:
    """The ladder as given, or one of `num_rungs` between its ends."""
    ladder = jnp.asarray(ladder)
    if ladder.ndim != 1 or len(ladder) < 2:
        raise InputError("a ladder needs at least two values of kappa")
    if num_rungs is None:
        return ladder
    ladder = jnp.asarray(ladder, jax.eval_shape(init_chains, kernel, positions).energy.dtype)
    if num_rungs == "auto":
        return spanning(ladder, enough_rungs(_pilot_key(key), kernel, positions, ladder))
    require_count("num_rungs", num_rungs, minimum=3)
    return spanning(ladder, int(num_rungs))


def _pilot_key(key: Array) -> Array:
    """The steps fold in their numbers, and none reaches this one."""
    return jax.random.fold_in(key, 2**31 - 1)


@lowerable("num_draws", "tune", "warm_up", "num_rungs")
@warns_unless_settled(_doubt_about_swaps)
@checks_starts()
@not_differentiable("parallel_tempering", "it accepts or rejects swaps")
def parallel_tempering(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: ArrayLike,
    num_draws: int = 1000,
    *,
    num_warmup: ArrayLike = 500,
    num_sweeps: ArrayLike = 1,
    tune: bool = True,
    warm_up: bool = False,
    num_rungs: int | Literal["auto"] | None = None,
) -> ParallelTempering:
    """Run a replica at every κ, and swap even and odd pairs of neighbours in turn.

    The first `num_warmup` steps adapt a copy of the kernel to each rung, and move the inner rungs
    until all pairs swap equally often. Both are then frozen. Rungs that are far colder than the
    starts need `warm_up` as well, or they jam.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Feasible starts, shape (chains, d). Each chain is a whole ladder.
        ladder: Rising κ values, shape (rungs,). The first may be 0 on a bounded set.
        num_draws: Draws to keep per chain.
        num_warmup: Steps before them, rounded down to a multiple of 10.
        num_sweeps: Sweeps between swaps.
        tune: Whether the inner rungs may be moved.
        warm_up: Whether first to cool the chains down the ladder, fitting the kernel at each rung.
            With `tune` the rungs are also placed by the spread of the energy.
        num_rungs: Use only the ladder's two ends, and choose this many rungs. It implies
            `warm_up`. "auto" measures how many let half the swaps pass, and needs concrete inputs.

    Returns:
        The draws at the last κ, with the tuned ladder, its swap rates and the round trips.
        With concrete inputs, a `MixingWarning` says if they have not `settled`.

    Raises:
        ValueError: The ladder has fewer than two rungs.
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            the result is NaN instead. It is also raised under `grad` and `jvp`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> starts, ladder = jnp.full((8, 1), 0.5), [1.0, 3.0, 10.0]
        >>> run = parallel_tempering(jax.random.key(0), kernel, starts, ladder)
        >>> round(float(run.draws.energy.mean()), 1)  # 1/κ
        0.1
    """
    ladder = _checked_ladder(key, kernel, positions, ladder, num_rungs)
    settings = num_warmup, num_sweeps, num_draws, tune, warm_up or num_rungs is not None
    return _in_parallel(key, kernel, positions, ladder, *settings)


@partial(jax.jit, static_argnames=("num_draws", "tune", "warm_up"))
def _in_parallel(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: Array,
    num_warmup: Array,
    num_sweeps: Array,
    num_draws: int,
    tune: bool,
    warm_up: bool,
) -> ParallelTempering:
    first = init_chains(kernel, positions)
    ladder = ladder.astype(first.energy.dtype)
    chains, rungs = len(first.energy), len(ladder)
    if warm_up:
        fitted = fitted_rungs(_pilot_key(key), kernel, positions, ladder, may_move=tune)
        ladder, kernels, states = fitted.ladder, fitted.kernels, fitted.states
    else:
        kernels, states = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (rungs, *jnp.shape(a))), (kernel, first)
        )
    states = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), states)

    def step(kernels: Kernel, ladder: Array, states: State, index: Array) -> _Exchanged:
        def one(key: Array, replicas: State) -> _Exchanged:
            keys = jax.random.split(key, rungs + 1)
            replicas = jax.vmap(repeat, (0, 0, 0, 0, None))(
                kernels, keys[1:], replicas, ladder, num_sweeps
            )
            source, chances = swap(keys[0], swap_ratios(ladder, replicas.energy), index % 2)
            swapped = states_at(replicas, source)
            return _Exchanged(swapped, source, chances)

        return jax.vmap(one)(chain_keys(jax.random.fold_in(key, index), chains), states)

    length = jnp.asarray(num_warmup) // _TUNING_ROUNDS

    def tuning_round(tuning: _Tuning, number: Array) -> tuple[_Tuning, None]:
        kernels, ladder, states = tuning

        def count(index: Array, refusals: _Refusals) -> _Refusals:
            states, _, chances = step(kernels, ladder, refusals.states, index)
            return _Refusals(states, refusals.total + (1 - chances).mean(axis=0))

        start = num_draws + number * length
        none = _Refusals(states, 0 * ladder[1:])
        states, refusals = lax.fori_loop(start, start + length, count, none)
        # A few chains would only spoil what warm-up fitted to many draws.
        if not warm_up:
            refit = jax.vmap(lambda k, x, kappa: k.adapt(x, kappa)[0].refresh(), (0, 1, 0))
            kernels = refit(kernels, states.position, ladder)
        return _Tuning(kernels, even_ladder(ladder, refusals) if tune else ladder, states), None

    rounds = jnp.arange(_TUNING_ROUNDS)
    tuned, _ = lax.scan(tuning_round, _Tuning(kernels, ladder, states), rounds)
    kernels, ladder, states = tuned

    def draw(tally: _Tally, index: Array) -> tuple[_Tally, State]:
        states, heading, trips, rates, best = tally
        states, source, chances = step(kernels, ladder, states, index)
        heading = jnp.take_along_axis(heading, source, axis=1)
        trips += (heading[:, 0] == 2).astype(trips.dtype)
        heading = heading.at[:, 0].set(1).at[:, -1].set(jnp.where(heading[:, -1] > 0, 2, 0))
        everyone = State(states.position.reshape(chains * rungs, -1), states.energy.ravel())
        best = better(best_of(everyone), best)
        tally = _Tally(states, heading, trips, rates + chances.mean(axis=0), best)
        return tally, State(states.position[:, -1], states.energy[:, -1])

    counters = jnp.zeros((chains, rungs), jnp.int32), jnp.zeros(chains, jnp.int32), 0 * ladder[1:]
    tally, draws = lax.scan(draw, _Tally(states, *counters, best_of(first)), jnp.arange(num_draws))
    draws = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), draws)
    return ParallelTempering(
        draws, ladder, tally.chances / num_draws, tally.round_trips, tally.best
    )


class SimulatedTempering(NamedTuple):
    """The outcome of `simulated_tempering`.

    Attributes:
        draws: Positions of shape (chains, draws, d), and their energies.
        rungs: The rung of each draw, shape (chains, draws). Draws at rung k have the law of κ_k.
        log_weights: The learned log pseudo-prior, shape (rungs,): about log Z(κ_0) - log Z(κ_k).
        visits: The share of draws at each rung, which is even if the weights are right.
        best: The best draw.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> starts, ladder = jnp.full((8, 1), 0.5), [1.0, 3.0, 10.0]
        >>> run = simulated_tempering(jax.random.key(0), kernel, starts, ladder)
        >>> run.rungs.shape, run.visits.shape
        ((8, 1000), (3,))
    """

    draws: State
    rungs: Array
    log_weights: Array
    visits: Array
    best: State

    @property
    def settled(self) -> Array:
        """Whether the visits were about even, and the chains agree on their draws and rungs."""
        is_even = self.visits.min(axis=-1) > _LEAST_VISITS / self.visits.shape[-1]
        rungs = self.rungs.astype(self.draws.energy.dtype)
        return is_even & self.draws.settled & look_settled(self.draws.position[..., :0], rungs)


class _Walkers(NamedTuple):
    states: State
    rungs: Array


class _Learning(NamedTuple):
    """Wang-Landau's state. `visits` counts since the gain last halved."""

    walkers: _Walkers
    log_weights: Array
    gain: Array
    visits: Array


def _doubt_about_visits(run: SimulatedTempering, arguments: Arguments) -> str:
    run = jax.device_get(run)
    if run.rungs.shape[1] < FEWEST_DRAWS or run.settled:
        return ""
    shares = f"{run.visits.min():.1%} to {run.visits.max():.1%}"
    return (
        f"The chains have not settled. The rungs had {shares} of the visits. "
        "Try warm_up=True, the ladder that parallel_tempering chooses, or more draws."
    )


@lowerable("num_draws", "warm_up")
@warns_unless_settled(_doubt_about_visits)
@checks_starts()
@not_differentiable("simulated_tempering", "its chains jump between rungs")
def simulated_tempering(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: ArrayLike,
    num_draws: int = 1000,
    *,
    num_warmup: ArrayLike = 2000,
    num_sweeps: ArrayLike = 1,
    warm_up: bool = False,
) -> SimulatedTempering:
    """Let each chain wander over a κ ladder, under pseudo-prior weights learned by Wang-Landau.

    For `num_warmup` steps every visit lowers its rung's weight by a gain, which halves whenever
    the visits have been even. The weights are then frozen.

    Args:
        key: A JAX random key.
        kernel: Any kernel. Without `warm_up` it is not adapted, and must suit every rung.
        positions: Feasible starts, shape (chains, d).
        ladder: Rising κ values, shape (rungs,). The first may be 0 on a bounded set.
        num_draws: Draws to keep per chain.
        num_warmup: Steps before them, in which the weights are learned.
        num_sweeps: Sweeps between changes of rung.
        warm_up: Whether first to cool the chains down the ladder. That fits a kernel to each rung,
            and gives a first guess at the weights.

    Returns:
        The draws with the rung of each, the learned weights, and each rung's share of the visits.
        With concrete inputs, a `MixingWarning` says if they have not `settled`.

    Raises:
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            the result is NaN instead. It is also raised under `grad` and `jvp`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> starts, ladder = jnp.full((8, 1), 0.5), [1.0, 3.0, 10.0]
        >>> run = simulated_tempering(jax.random.key(0), kernel, starts, ladder)
        >>> bool(run.visits.min() > 0.25)
        True
    """
    settings = num_warmup, num_sweeps, num_draws, warm_up
    return _wandering(key, kernel, positions, jnp.asarray(ladder), *settings)


@partial(jax.jit, static_argnames=("num_draws", "warm_up"))
def _wandering(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    ladder: Array,
    num_warmup: Array,
    num_sweeps: Array,
    num_draws: int,
    warm_up: bool,
) -> SimulatedTempering:
    states = init_chains(kernel, positions)
    ladder = ladder.astype(states.energy.dtype)
    chains, size = len(states.energy), len(ladder)
    guess, gain = ladder * jnp.nan_to_num(states.energy.mean(), posinf=0), size
    rungs = jnp.zeros(chains, jnp.int32)
    if warm_up:
        fitted = fitted_rungs(_pilot_key(key), kernel, positions, ladder, may_move=False)
        guess, gain = -fitted.log_normalizers, 1
        rungs = jnp.arange(chains, dtype=jnp.int32) * size // chains
        states = jax.tree.map(lambda array: array[rungs, jnp.arange(chains)], fitted.states)

    def kernel_at(rung: Array) -> Kernel:
        return jax.tree.map(lambda array: array[rung], fitted.kernels) if warm_up else kernel

    def step(walkers: _Walkers, log_weights: Array, index: Array) -> _Walkers:
        def one(key: Array, state: State, rung: Array) -> _Walkers:
            key, rung_key = jax.random.split(key)
            state = repeat(kernel_at(rung), key, state, ladder[rung], num_sweeps)
            logits = log_weights - ladder * state.energy
            return _Walkers(state, jax.random.categorical(rung_key, logits).astype(jnp.int32))

        return jax.vmap(one)(chain_keys(jax.random.fold_in(key, index), chains), *walkers)

    def shares(rungs: Array) -> Array:
        return jnp.bincount(rungs.ravel(), length=size).astype(ladder.dtype) / rungs.size

    def learn(index: Array, learning: _Learning) -> _Learning:
        walkers, log_weights, gain, visits = learning
        walkers = step(walkers, log_weights, num_draws + index)
        visits += shares(walkers.rungs)
        even = (visits.min() > 0.7 * visits.mean()) & (chains * visits.mean() > 20)
        log_weights -= gain * shares(walkers.rungs)
        # The gain must not fall faster than 1/t, or an error is frozen in.
        gain = jnp.maximum(
            jnp.where(even, gain / 2, gain),
            jnp.minimum(size / (index + 1), gain).astype(gain.dtype),
        )
        return _Learning(walkers, log_weights, gain, jnp.where(even, 0, visits))

    start = _Learning(_Walkers(states, rungs), guess, jnp.asarray(gain, ladder.dtype), 0 * ladder)
    walkers, log_weights, *_ = lax.fori_loop(0, num_warmup, learn, start)

    def draw(walkers: _Walkers, index: Array) -> tuple[_Walkers, _Walkers]:
        walkers = step(walkers, log_weights, index)
        return walkers, walkers

    _, kept = lax.scan(draw, walkers, jnp.arange(num_draws))
    draws, rungs = jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), kept)
    best = best_of(jax.vmap(best_of)(draws))
    return SimulatedTempering(draws, rungs, log_weights - log_weights[0], shares(rungs), best)
