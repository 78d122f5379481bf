"""One call from a utility and a sampler of scenarios to the decision of best expected utility."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mc2jax.errors import InputError, ModelWarning, require_count, warn_caller
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Polytope
from mc2jax.integer.solving import solve_integer
from mc2jax.kernels.moves import pair_moves
from mc2jax.kernels.user_code import as_it_is_now, require_length
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Problem, as_vector
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.reduction import proper_reduction
from mc2jax.presolve.substitution import without_continuous_equalities
from mc2jax.results.incumbent import Infeasible, infeasible
from mc2jax.results.result import Result
from mc2jax.runtime.arguments import one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.stochastic.copies import BLOCK, CopyChain, CopyTarget, Decisions, Utility, copy_step
from mc2jax.stochastic.one_stage import (
    CHUNK,
    advance_chains,
    copy_samples,
    evaluated,
    with_mixing_advice,
)
from mc2jax.stochastic.shifting import Shift, best_tenth, fitted_shift, mean_utilities, most_copies

# A scenario is any pytree, of a type that the user's two functions agree on.
Omega = TypeVar("Omega")
# A pilot, or an out-of-sample evaluation, has this many points and scenarios at each.
_POINTS, _SCENARIOS_PER_POINT = 200, 1000


@one_call
def maximize_expectation(
    utility: Callable[[Omega, Array], ArrayLike],
    scenario: Callable[[Array, Array], Omega],
    region: Problem,
    seed: int = 0,
    *,
    copies: int | Sequence[int] = (8, 32, 128, 512, 2048),
    chains: int = 16,
    draws: int = 200,
    shift: float = 0.0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Maximise E[utility(ω, x)] with the J-copy chain, whose draws of x follow E[utility]^J.

    Args:
        utility: A JAX function from a scenario ω and x, shape (n,), to a number. It may be
            negative. NaN counts as the worst outcome, with a warning.
        scenario: A JAX function that draws ω, any pytree, from a random key and x.
        region: A bounded model of the decisions, which may be integers. Its objective is unused.
        seed: Without a time limit, the same seed gives the same answer.
        copies: J, or its schedule. The draws' spread falls as 1/√J.
        chains, draws: How many chains, and draws from each at the last J.
        shift: Added to the utility. If the sum still goes negative, a larger shift is found, J is
            raised up to 8 times to match, and the message says so. A negative shift sharpens
            the law of a utility that is far above 0.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the decision so
            far is returned, and its message says how uncertain it is.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A result that is never `optimal`, with the mean of the draws as `x`, its expected utility
        on fresh scenarios as `objective` with a 95% `interval`, and the draws as `samples`.

    Raises:
        InputError: The region is unbounded, a single point or semi-continuous, the utility has no
            expected value, or a setting is not valid.

    Example:
        >>> result = maximize_expectation(
        ...     lambda demand, x: 1 - (x[0] - demand) ** 2,
        ...     lambda key, x: jax.random.uniform(key),
        ...     Problem([0], upper=1),
        ...     copies=64,
        ... )
        >>> print(result.x.round(1), round(result.objective, 2))
        [0.5] 0.92
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_problem(region)
    schedule = np.atleast_1d(copies).tolist()
    for count in schedule or [None]:
        require_count("copies", count)
    require_count("chains", chains)
    require_count("draws", draws)
    shift = as_vector("shift", shift, 1, finite=True)[0]
    results = _results(utility, scenario, region, run, schedule, chains, draws, shift)
    return best_result(run, results)


def _decisions(region: Problem, run: RunContext) -> tuple[Decisions, Floats] | Result:
    """The decisions and a feasible start, or the result that says why there is none."""
    if (region.integrality >= SEMICONTINUOUS).any():
        raise InputError("semi-continuous decisions are not supported here")
    try:
        reduction = proper_reduction(relaxation(region), None, level_set=False)
    except Infeasible as proof:
        return infeasible(region, proof)
    if not reduction.dimension:
        raise InputError("the region is a single point, so there is nothing to decide")
    if not region.integrality.any():
        size, lift = reduction.dimension, reduction.lift
        polytope = Polytope(*map(on_host, (reduction.matrix, reduction.lower, reduction.upper)))
        return _as_decisions(polytope, lift, np.zeros((0, size)), np.eye(size)), np.zeros(size)
    *_, found = solve_integer(region.without_objective(), run.hurried())
    if found.x is None:
        return found
    model, lift, kept, _ = without_continuous_equalities(region)
    whole, size = model.integrality == INTEGER, model.num_variables
    pairs = pair_moves(model, np.random.default_rng(run.seed), 2 * size).toarray()
    lattice = np.vstack([np.eye(size)[whole], pairs[pairs[:, whole].any(axis=1)]])
    extents = np.abs(reduction.lift.matrix.toarray()).max(axis=1)[kept]
    widths = np.where(whole, 0, np.minimum(model.upper - model.lower, extents))
    arrays = model.matrix.toarray(), model.entry_lower - 1e-9, model.entry_upper + 1e-9
    polytope = Polytope(*map(on_host, arrays))
    return _as_decisions(polytope, lift, lattice, np.diag(widths)), found.x[kept]


def _as_decisions(polytope: Polytope, lift: Lift, lattice: Floats, spread: Floats) -> Decisions:
    return Decisions(polytope, *map(on_host, (lift.origin, lift.matrix.toarray(), lattice, spread)))


@jax.jit
def _utilities_at(key: Array, utility: Utility, points: Array, streams: Array) -> Array:
    """A row of utilities for each point. Points of the same stream share their scenarios."""

    def at_point(item: tuple[Array, Array]) -> Array:
        x, stream = item
        keys = jax.random.split(jax.random.fold_in(key, stream), _SCENARIOS_PER_POINT)
        return jax.vmap(utility.draw, (0, None))(keys, x)

    return jax.lax.map(at_point, (points, streams))


class _Chains:
    """The J-copy chains of one call, with the proposals and the shift that are fitted to them."""

    def __init__(
        self,
        utility: Utility,
        decisions: Decisions,
        starts: Floats,
        run: RunContext,
        given_shift: float,
        last_copies: int,
    ) -> None:
        self._utility, self._decisions, self.run = utility, decisions, run
        self._given_shift, self._last_copies = given_shift, last_copies
        self._is_continuous = np.abs(decisions.spread).sum(axis=0) > 0
        self._keys, self._rng = map(run.key, itertools.count(100)), np.random.default_rng(run.seed)
        self.shift = Shift(given_shift)
        self.recent = starts[:, None]
        self.state = CopyChain(
            position=on_host(starts),
            seeds=on_host(np.zeros((len(starts), 0, BLOCK, 2), np.uint32)),
            saw_nan=on_host(np.zeros(len(starts), bool)),
        )

    def restore(self, positions: Floats) -> Floats:
        return np.array(self._decisions.origin + positions @ self._decisions.lift.T)

    def fresh_utilities(self, points: Floats, key: Array) -> Floats:
        """The utility in independent scenarios, which the rows of `points` take in turn."""
        repeated = np.resize(points, (_POINTS, points.shape[1]))
        found = _utilities_at(key, self._utility, repeated, np.arange(_POINTS))
        return np.asarray(found, float).ravel()

    def advance(self, copies: int, steps: int) -> Floats:
        """The positions, shape (chains, steps, d), for a J of `copies` before any shift."""
        shift = self.shift
        target = CopyTarget(self._utility, self._decisions, shift.copies(copies), shift.amount)
        self.state, positions = advance_chains(
            copy_step, target, self.state, steps, self.run, self._keys
        )
        return positions

    def warm_up(self, copies: int, rounds: int) -> None:
        """Fit the shift to where the chains are, and then their proposals to the new law."""
        old = self.shift
        self._fit_shift()
        self._reserve(most_copies(self._last_copies) if self.shift.is_raised else self._last_copies)
        # A lower level narrows the law, and proposals narrow at most tenfold in a round.
        if old.level > 2 * self.shift.level:
            rounds += math.ceil(math.log(old.level / self.shift.level, 100))
        for _ in range(rounds):
            self.recent = self.advance(copies, 2 * CHUNK)[:, CHUNK:]
            self._fit_proposals()

    def _fit_shift(self) -> None:
        # The chains' present positions come first, and then earlier ones.
        history = self.recent[:, ::-1].swapaxes(0, 1).reshape(-1, self.recent.shape[-1])
        positions = np.resize(history, (_POINTS, history.shape[1]))
        points, key = self.restore(positions), next(self._keys)
        common = np.zeros(_POINTS, int)
        compared = np.asarray(_utilities_at(key, self._utility, points, common), float)
        best = best_tenth(compared)
        at_best = self.fresh_utilities(points[best], next(self._keys))
        self.shift = fitted_shift(compared, at_best, self._given_shift)
        # Where even the mean is negative the law is flat, and a chain would not find its way back.
        present = np.array(self.state.position)
        lost = np.flatnonzero(mean_utilities(compared[: len(present)]) + self.shift.amount < 0)
        present[lost] = positions[np.resize(best, len(lost))]
        self.state = self.state._replace(position=on_host(present))

    def _reserve(self, copies: int) -> None:
        """Make room for that many copies. Each new size costs a compilation."""
        chains, blocks, *rest = self.state.seeds.shape
        missing = math.ceil(copies / BLOCK) - blocks
        if missing > 0:
            seeds = self._rng.integers(2**32, size=(chains, missing, *rest), dtype=np.uint32)
            self.state = self.state._replace(seeds=on_host(np.hstack([self.state.seeds, seeds])))

    def _fit_proposals(self) -> None:
        positions, moves = self.recent.reshape(-1, self.recent.shape[-1]), self._is_continuous
        old = np.asarray(self._decisions.spread)
        covariance = np.atleast_2d(np.cov(positions.T)) + 0.01 * old.T @ old
        root = np.linalg.cholesky(covariance + np.diag(~moves)).T
        self._decisions = self._decisions._replace(spread=root * moves * moves[:, None])


def _results(
    utility: Callable[[Omega, Array], ArrayLike],
    scenario: Callable[[Array, Array], Omega],
    region: Problem,
    run: RunContext,
    schedule: Sequence[int],
    num_chains: int,
    draws: int,
    shift: float,
) -> Iterator[Result]:
    """Yield a decision after the warm-up at each J, and then one from the final draws."""
    prepared = _decisions(region, run)
    if isinstance(prepared, Result):
        yield prepared
        return
    decisions, start = prepared
    key, x = jax.random.key(0), np.asarray(decisions.origin + decisions.lift @ start)
    advice = "The region needs a variable for each decision."
    require_length(lambda x: utility(scenario(key, x), x), x, "the utility", advice)
    sampler = as_it_is_now(scenario, key, x)
    functions = Utility(as_it_is_now(utility, jax.eval_shape(sampler, key, x), x), sampler)
    starts = np.tile(start, (num_chains, 1))
    chains = _Chains(functions, decisions, starts, run, shift, max(schedule))

    for number, copies in enumerate(schedule):
        run.report(f"sampling with J = {copies}", sum(schedule[:number]) / sum(schedule))
        if number == 0:
            # The chains leave their start, and the shift follows them.
            chains.warm_up(copies, 1)
            chains.warm_up(copies, 1)
        chains.warm_up(copies, 1 if number == 0 else 1 + len(start) // 5)
        result = _decide(region, chains, chains.recent, copies)
        yield _with_uncertainty(result, chains.shift.copies(schedule[-1]))
    result = _decide(region, chains, chains.advance(schedule[-1], draws), schedule[-1])
    if chains.state.saw_nan.any():
        message = "The utility was NaN in some scenarios. Those counted as the worst outcome."
        warn_caller(message, ModelWarning)
    yield with_mixing_advice(result)


def _decide(region: Problem, chains: _Chains, positions: Floats, copies: int) -> Result:
    shift = chains.shift
    samples = copy_samples(region, chains.restore(positions), shift.copies(copies))
    flat, whole = np.reshape(samples.draws, (-1, region.num_variables)), region.integrality > 0
    # Draws that share their integers lie in a convex set, so their mean is feasible.
    pattern = np.unique(flat[:, whole], axis=0, return_inverse=True)[1].ravel()
    mean = flat[pattern == np.bincount(pattern).argmax()].mean(axis=0)
    x = np.where(whole, mean.round(), mean)
    result = evaluated(region, x, samples, chains.fresh_utilities(x[None], chains.run.key(1)))
    if not shift.is_raised:
        return result
    note = f"The utility goes negative, so it was shifted by {shift.amount:.6g}"
    if shift.copies(copies) > copies:
        note += f", and J was raised from {copies:,} to {shift.copies(copies):,}"
    law = f"(E[utility] + {shift.amount:.6g})^J, J = {shift.copies(copies)}"
    samples = dataclasses.replace(samples, law=law)
    return result.replace(message=f"{result.message} {note}.", samples=samples)


def _with_uncertainty(result: Result, last_copies: int) -> Result:
    """Say how widely the draws spread, for a result that a limit may make the last."""
    if result.samples is None or result.x is None:
        return result
    spread = np.reshape(result.samples.draws, (-1, len(result.x))).std(axis=0)
    widest = np.argsort(-spread, kind="stable")[:3]
    ranges = ", ".join(f"{result.names[j]} = {result.x[j]:.6g} ± {spread[j]:.2g}" for j in widest)
    note = (
        f"It rests on warm-up draws at J = {result.samples.kappa:,.0f} of {last_copies:,}, so x is "
        f"uncertain by about their standard deviation, which is largest in {ranges}."
    )
    return result.replace(message=f"{result.message} {note}")
