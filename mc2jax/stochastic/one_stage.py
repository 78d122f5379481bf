"""Maximises an expected utility with the J-copy chain, by raising J on a schedule."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mc2jax.checks.certificates import checked_draws
from mc2jax.errors import InputError, MixingWarning, ModelWarning, warn_caller
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Polytope
from mc2jax.integer.solving import solve_integer
from mc2jax.kernels.moves import pair_moves
from mc2jax.kernels.user_code import as_it_is_now, require_length
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Problem
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.reduction import proper_reduction
from mc2jax.presolve.substitution import without_continuous_equalities
from mc2jax.results.incumbent import Infeasible, checked_decision, infeasible
from mc2jax.results.result import Result
from mc2jax.results.samples import Samples
from mc2jax.runtime.context import RunContext
from mc2jax.stochastic.copies import BLOCK, CopyChain, CopyTarget, Decisions, Utility, run_copies
from mc2jax.stochastic.shifting import Shift, best_tenth, fitted_shift, mean_utilities, most_copies
from mc2jax.stopping import stop_if_asked

# A scenario is any pytree, of a type that the user's two functions agree on.
Omega = TypeVar("Omega")
# Steps per compiled call.
_CHUNK = 25
# A pilot, or an out-of-sample evaluation, has this many points and scenarios at each.
_POINTS, _SCENARIOS_PER_POINT = 200, 1000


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
        self._utility, self._decisions, self._run = utility, decisions, run
        self._given_shift, self._last_copies = given_shift, last_copies
        self._is_continuous = np.abs(decisions.spread).sum(axis=0) > 0
        self._streams, self._rng = itertools.count(100), np.random.default_rng(run.seed)
        self.shift = Shift(given_shift)
        self.recent = starts[:, None]
        self.state = CopyChain(
            position=on_host(starts),
            seeds=on_host(np.zeros((len(starts), 0, BLOCK, 2), np.uint32)),
            saw_nan=on_host(np.zeros(len(starts), bool)),
        )

    def restore(self, positions: Floats) -> Floats:
        return np.array(self._decisions.origin + positions @ self._decisions.lift.T)

    def fresh_utilities(self, points: Floats, stream: int) -> Floats:
        """The utility in independent scenarios, which the rows of `points` take in turn."""
        repeated = np.resize(points, (_POINTS, points.shape[1]))
        found = _utilities_at(self._run.key(stream), self._utility, repeated, np.arange(_POINTS))
        return np.asarray(found, float).ravel()

    def advance(self, copies: int, steps: int) -> Floats:
        """The positions, shape (chains, steps, d), for a J of `copies` before any shift."""
        run, shift, taken = self._run, self.shift, []
        target = CopyTarget(self._utility, self._decisions, shift.copies(copies), shift.amount)
        mesh = run.mesh_for(len(self.recent))
        for _ in range(0, steps, _CHUNK):
            found = run_copies(run.key(next(self._streams)), target, self.state, _CHUNK, mesh)
            self.state, positions = jax.device_get(found)
            taken.append(positions)
            stop_if_asked()
        return np.hstack(taken)[:, :steps]

    def warm_up(self, copies: int, rounds: int) -> None:
        """Fit the shift to where the chains are, and then their proposals to the new law."""
        old = self.shift
        self._fit_shift()
        self._reserve(most_copies(self._last_copies) if self.shift.is_raised else self._last_copies)
        # A lower level narrows the law, and proposals narrow at most tenfold in a round.
        if old.level > 2 * self.shift.level:
            rounds += math.ceil(math.log(old.level / self.shift.level, 100))
        for _ in range(rounds):
            self.recent = self.advance(copies, 2 * _CHUNK)[:, _CHUNK:]
            self._fit_proposals()

    def _fit_shift(self) -> None:
        # The chains' present positions come first, and then earlier ones.
        history = self.recent[:, ::-1].swapaxes(0, 1).reshape(-1, self.recent.shape[-1])
        positions = np.resize(history, (_POINTS, history.shape[1]))
        points, key = self.restore(positions), self._run.key(next(self._streams))
        common = np.zeros(_POINTS, int)
        compared = np.asarray(_utilities_at(key, self._utility, points, common), float)
        best = best_tenth(compared)
        at_best = self.fresh_utilities(points[best], next(self._streams))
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


def maximize_utility(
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
    result = evaluated(region, x, samples, chains.fresh_utilities(x[None], stream=1))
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


def copy_samples(region: Problem, draws: Floats, copies: int) -> Samples:
    """Checked draws of a J-copy chain. J is their κ, for the energy -log E[utility]."""
    draws, violation = checked_draws(region, draws)
    law = f"E[utility]^J, J = {copies}"
    return Samples(draws, region.names, float(copies), max_violation=violation, law=law)


def evaluated(region: Problem, x: Floats, samples: Samples, utilities: Floats) -> Result:
    """The result for a decision, from its utility in fresh scenarios."""
    known = utilities[~np.isnan(utilities)]
    if not known.size or np.isinf(known).any():
        what = "infinite in some scenarios" if known.size else "NaN in every scenario"
        raise InputError(f"the utility is {what} at x = {x}, so it has no expected value")
    mean, error = float(known.mean()), 1.96 * float(known.std()) / math.sqrt(len(known))
    message = "The decision is the mean of the draws. Its utility comes from fresh scenarios."
    if len(known) < len(utilities):
        message += f" It was NaN in {1 - len(known) / len(utilities):.2%} of them, left out here."
    found = checked_decision(region, x, message)
    if not found.success:
        return found.replace(samples=samples)
    return found.replace(objective=mean, interval=(mean - error, mean + error), samples=samples)


def with_mixing_advice(result: Result) -> Result:
    """A mean needs less of its chains than a whole law does, so the bar is an R-hat of 1.1."""
    assert result.samples is not None
    rhat = result.samples.rhat_max
    if not rhat > 1.1:
        return result
    advice = f"The chains have not mixed: R-hat is {rhat:.2f}. Ask for more draws."
    warn_caller(advice, MixingWarning)
    return result.replace(message=f"{result.message} {advice}")
