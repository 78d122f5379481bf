"""Brings chains into equilibrium at κ, with a kernel that is fitted to them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.drivers.guards import checks_starts, lowerable, warns_unless_settled
from mc2jax.drivers.stepping import draw_chains, init_chains
from mc2jax.geometry.loops import when
from mc2jax.kernels.agreement import FEWEST_CHAINS, allowed_disagreement, disagreement, with_energy
from mc2jax.kernels.base import Kernel, State
from mc2jax.kernels.sparse_gibbs import SweepsSparsely
from mc2jax.random.derivatives import not_differentiable

MOST_SWEEPS = 50_000
_DRAWS_IN_A_ROUND = 48
# Warm-up numbers its draws from here, so that those which follow it can use the same key.
_FIRST_DRAW = 2**30
# κ grows by this factor after each round in which the chains' lag stayed under the limit.
_GROWTH, _MOST_LAG = 3.0, 1.5
# The rounds of cooling for a kernel that cannot measure its lag.
_BLIND_ROUNDS = 6


class WarmUp(NamedTuple):
    """Chains that are ready to draw.

    Attributes:
        kernel: The kernel, fitted to the law at κ. Its law is unchanged.
        positions: Shape (chains, d).
        thinning: The sweeps per draw at which one to three draws are worth an independent one.
        settled: Whether the chains reached κ, and then mixed in a pilot run.
    """

    kernel: Kernel
    positions: Array
    thinning: Array
    settled: Array


class Round(NamedTuple):
    """Warm-up between two rounds of draws.

    Attributes:
        draws: The later half of the last round's, shape (chains, draws).
        kappa, thinning: For the next round, or at the end for the draws that follow.
        rounds_at_goal: How many rounds in a row were at the goal, with the chains keeping up.
    """

    kernel: Kernel
    draws: State
    kappa: Array
    thinning: Array
    number: Array
    rounds_at_goal: Array
    sweeps_left: Array
    settled: Array
    is_over: Array

    @property
    def positions(self) -> Array:
        return self.draws.position[:, -1]

    @property
    def first_draw(self) -> Array:
        return _FIRST_DRAW + self.number * _DRAWS_IN_A_ROUND


def first_round(kernel: Kernel, positions: ArrayLike) -> Round:
    """A round of no sweeps, in which the kernel is fitted to the starts and picks the first κ.

    A few chains say too little about mixing, so copies of them are added at the end.
    """
    positions = jnp.atleast_2d(jnp.asarray(positions))
    chains, size = positions.shape
    states = init_chains(kernel, jnp.resize(positions, (max(chains, FEWEST_CHAINS), size)))
    draws = jax.tree.map(lambda array: array[:, None].repeat(_DRAWS_IN_A_ROUND // 2, 1), states)
    zero, count, no = jnp.zeros((), states.energy.dtype), jnp.int32(0), jnp.array(False)
    # A kernel's weakly typed numbers must not change type as it adapts.
    kernel = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), kernel)
    return Round(kernel, draws, zero, count, count, count, count, no, no)


def rounds_until(
    key: Array, last: Round, goal: ArrayLike, max_sweeps: ArrayLike, *, must_mix: bool = True
) -> Round:
    """Cool to `goal` as fast as the chains follow, then thin more and more until they mix."""

    def one_round(now: Round) -> Round:
        return _next_round(now, _draw_round(key, now, now.first_draw), goal, must_mix)

    return lax.while_loop(lambda now: ~now.is_over, one_round, _aimed(last, goal, max_sweeps))


def _aimed(last: Round, goal: ArrayLike, max_sweeps: ArrayLike) -> Round:
    """The first round on the way to a new goal."""
    goal = jnp.asarray(goal, last.kappa.dtype)
    return last._replace(
        # From κ = 0 no factor leads anywhere.
        kappa=jnp.where(last.kappa > 0, jnp.minimum(_GROWTH * last.kappa, goal), goal),
        thinning=jnp.where(last.number == 0, 0, 1).astype(jnp.int32),
        rounds_at_goal=jnp.int32(0),
        sweeps_left=jnp.asarray(max_sweeps, jnp.int32),
        is_over=jnp.array(False),
    )


def _draw_round(key: Array, now: Round, first_draw: Array) -> State:
    starts = State(now.positions, now.draws.energy[:, -1])
    return draw_chains(
        key, now.kernel, starts, now.kappa, _DRAWS_IN_A_ROUND, now.thinning, first_draw
    )


def _later_half(draws: State) -> State:
    return jax.tree.map(lambda array: array[:, _DRAWS_IN_A_ROUND // 2 :], draws)


def _next_round(now: Round, draws: State, goal: ArrayLike, must_mix: bool) -> Round:
    """Fit the kernel to a round's draws, and choose the next κ and thinning by them."""
    goal, is_first = jnp.asarray(goal, now.kappa.dtype), now.number == 0
    later = _later_half(draws)
    positions = lax.collapse(later.position, 0, 2)
    kernel, lag = now.kernel.adapt(positions, now.kappa)
    kernel = kernel.refresh()

    apart = disagreement(with_energy(*draws))
    keeps_up, is_at_goal = lag <= _MOST_LAG, (now.kappa == goal) & ~is_first
    is_hopeless = ~is_first & (kernel.is_stuck(positions, now.kappa) | jnp.isnan(apart + lag))
    rounds_at_goal = jnp.where(is_at_goal & keeps_up, now.rounds_at_goal + 1, 0)
    has_mixed = (apart > 0) & (apart < allowed_disagreement(_DRAWS_IN_A_ROUND))
    # The first round at the goal is the burn-in of the second.
    settled = (rounds_at_goal >= 2) & (has_mixed | (not must_mix)) & ~is_hopeless

    first_kappa = goal / jnp.where(lag == 1, _GROWTH**_BLIND_ROUNDS, jnp.maximum(lag, 1))
    raised = jnp.where(keeps_up, now.kappa * jnp.maximum(_GROWTH, 1 / lag), now.kappa)
    kappa = jnp.where(is_first, first_kappa, jnp.fmin(raised, goal))
    needs_more = ~keeps_up | (is_at_goal & ~has_mixed & must_mix)
    fewer = jnp.where(is_at_goal, now.thinning, now.thinning // 2)
    # It stays odd, because two over-relaxed sweeps nearly undo each other.
    thinning = jnp.where(needs_more, 2 * now.thinning, fewer) | 1
    sweeps_left = now.sweeps_left - _DRAWS_IN_A_ROUND * now.thinning
    is_over = settled | is_hopeless | (_DRAWS_IN_A_ROUND * thinning > sweeps_left)
    time = apart * (_DRAWS_IN_A_ROUND // 2) * now.thinning
    enough = time / 4
    if isinstance(kernel, SweepsSparsely):
        # Keeping a draw costs as much as several of these sweeps.
        enough = jnp.maximum(time / 2, 3)
    # Draws that will not be trusted need not be dear.
    enough = jnp.where(settled, enough, 0).astype(jnp.int32) | 1
    return Round(
        kernel,
        later,
        jnp.where(is_over, goal, kappa),
        jnp.where(is_over, enough, thinning),
        now.number + 1,
        rounds_at_goal,
        sweeps_left,
        settled,
        is_over,
    )


def warmed_draws(
    key: Array,
    kernel: Kernel,
    positions: Array,
    kappa: ArrayLike,
    num_draws: int,
    max_sweeps: ArrayLike,
) -> tuple[State, Array]:
    """Warm up and then draw, and say if warm-up settled. One loop does both, to compile sooner."""
    rounds = math.ceil(num_draws / _DRAWS_IN_A_ROUND)

    def one_round(state: tuple[Round, State, Array]) -> tuple[Round, State, Array]:
        now, kept, done = state
        first_draw = done * _DRAWS_IN_A_ROUND
        draws = _draw_round(key, now, jnp.where(now.is_over, first_draw, now.first_draw))
        # The rounds of warm-up land on the first place, and are written over.
        kept = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first_draw, 1), kept, draws
        )
        done += now.is_over.astype(done.dtype)
        now = when(~now.is_over, lambda now: _next_round(now, draws, kappa, True), now)
        return now._replace(draws=_later_half(draws)), kept, done

    first = _aimed(first_round(kernel, positions), kappa, max_sweeps)
    room = jax.tree.map(
        lambda array: jnp.zeros(
            (len(array), rounds * _DRAWS_IN_A_ROUND, *array.shape[2:]), array.dtype
        ),
        first.draws,
    )
    last, kept, _ = lax.while_loop(lambda s: s[2] < rounds, one_round, (first, room, jnp.int32(0)))
    return jax.tree.map(lambda array: array[: len(positions), :num_draws], kept), last.settled


@jax.jit
def warmed_up(
    key: Array, kernel: Kernel, positions: ArrayLike, kappa: ArrayLike, max_sweeps: ArrayLike
) -> WarmUp:
    """`warm_up`, for starts that are known to be good."""
    chains = len(jnp.atleast_2d(jnp.asarray(positions)))
    last = rounds_until(key, first_round(kernel, positions), kappa, max_sweeps)
    return WarmUp(last.kernel, last.positions[:chains], last.thinning, last.settled)


@lowerable()
@warns_unless_settled("Warm-up did not settle. Give it more `max_sweeps`, or use float64.")
@checks_starts()
@not_differentiable("warm_up", "its draws feed back into the kernel")
def warm_up(
    key: Array,
    kernel: Kernel,
    positions: ArrayLike,
    kappa: ArrayLike,
    *,
    max_sweeps: ArrayLike = MOST_SWEEPS,
) -> WarmUp:
    """Cool chains to κ, fit the kernel to them, and find how many sweeps a draw needs.

    It runs rounds of 48 draws, and adapts the kernel after each. κ triples whenever the chains
    have kept up. At the goal the thinning doubles until the chains agree by split R-hat.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        positions: Feasible starts, shape (chains, d).
        kappa: The inverse temperature to reach.
        max_sweeps: The most sweeps of each chain.

    Returns:
        The fitted `kernel`, the `positions`, a `thinning` and `settled`. If that is false and the
        inputs are concrete, a `MixingWarning` says so.

    Raises:
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            the positions are NaN instead. It is also raised under `grad` and `jvp`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> warm = warm_up(jax.random.key(0), kernel, jnp.full((16, 1), 0.5), 1e3)
        >>> bool(warm.settled), bool(warm.positions.max() < 0.02)
        (True, True)
    """
    return warmed_up(key, kernel, positions, kappa, max_sweeps)
