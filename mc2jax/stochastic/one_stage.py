"""Maximises an expected utility by raising J on a schedule."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mc2jax.certificates import checked_draws
from mc2jax.errors import InputError, MixingWarning, ModelWarning
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.polytope import Polytope
from mc2jax.incumbent import Infeasible, checked_decision, infeasible
from mc2jax.kernels.moves import pair_moves
from mc2jax.kernels.user_code import as_it_is_now, require_length
from mc2jax.optimize.integer.search import solve_integer
from mc2jax.presolve.integers import relaxation
from mc2jax.presolve.reduction import proper_reduction
from mc2jax.presolve.substitution import without_continuous_equalities
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Floats, Problem
from mc2jax.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.samples import Samples
from mc2jax.stochastic.copies import BLOCK, CopyChain, CopyTarget, Decisions, Utility, run_copies
from mc2jax.stopping import stop_if_asked

# A scenario is any pytree, of a type that the user's two functions agree on.
Omega = TypeVar("Omega")
# Steps per compiled call, and scenarios in the out-of-sample evaluation.
_CHUNK, _FRESH_SCENARIOS = 25, 200_000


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
    model, lift, kept = without_continuous_equalities(region)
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
def _fresh_utilities(key: Array, utility: Utility, x: Array) -> Array:
    keys = jax.random.split(key, _FRESH_SCENARIOS)
    return jax.lax.map(lambda key: utility.draw(key, x), keys, batch_size=1000)


def maximize_utility(
    utility: Callable[[Omega, Array], ArrayLike],
    scenario: Callable[[Array, Array], Omega],
    region: Problem,
    run: RunContext,
    schedule: Sequence[int],
    chains: int,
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
    is_continuous = np.abs(decisions.spread).sum(axis=0) > 0
    shape = chains, math.ceil(max(schedule) / BLOCK), BLOCK, 2
    seeds = np.random.default_rng(run.seed).integers(2**32, size=shape, dtype=np.uint32)
    state = CopyChain(
        position=on_host(np.tile(start, (chains, 1))),
        seeds=on_host(seeds),
        least_utility=on_host(np.full(chains, np.inf)),
        saw_nan=on_host(np.zeros(chains, bool)),
    )
    streams = itertools.count(100)

    def advance(copies: int, steps: int) -> Floats:
        nonlocal state
        target, taken = CopyTarget(functions, decisions, copies, shift), []
        for _ in range(0, steps, _CHUNK):
            found = run_copies(run.key(next(streams)), target, state, _CHUNK, run.mesh_for(chains))
            state, positions = jax.device_get(found)
            taken.append(positions)
            stop_if_asked()
        return np.hstack(taken)[:, :steps]

    def decide(positions: Floats, copies: int) -> Result:
        restored = np.array(decisions.origin + positions @ decisions.lift.T)
        samples = copy_samples(region, restored, copies)
        flat, whole = np.reshape(samples.draws, (-1, region.num_variables)), region.integrality > 0
        # Draws that share their integers lie in a convex set, so their mean is feasible.
        pattern = np.unique(flat[:, whole], axis=0, return_inverse=True)[1].ravel()
        mean = flat[pattern == np.bincount(pattern).argmax()].mean(axis=0)
        utilities = np.asarray(_fresh_utilities(run.key(1), functions, mean))
        return evaluated(region, np.where(whole, mean.round(), mean), samples, utilities)

    for number, copies in enumerate(schedule):
        run.report(f"sampling with J = {copies}", sum(schedule[:number]) / sum(schedule))
        for _ in range(3 if number == 0 else 1 + len(start) // 5):
            positions = advance(copies, 2 * _CHUNK)
            recent = positions[:, _CHUNK:].reshape(-1, len(start))
            old = np.asarray(decisions.spread)
            covariance = np.atleast_2d(np.cov(recent.T)) + 0.01 * old.T @ old
            root = np.linalg.cholesky(covariance + np.diag(~is_continuous)).T
            decisions = decisions._replace(spread=root * is_continuous * is_continuous[:, None])
        yield decide(positions[:, _CHUNK:], copies)
    result = decide(advance(schedule[-1], draws), schedule[-1])
    least = float(np.min(state.least_utility))
    if state.saw_nan.any():
        message = "The utility was NaN in some scenarios. There it counted as 0 for the decision."
        warnings.warn(message, ModelWarning, stacklevel=2)
    if least + shift < 0:
        advice = (
            f"The utility went down to {least:.6g}, and negative values count as 0. "
            f"Pass shift={-1.05 * least:.3g} to mend it."
        )
        warnings.warn(advice, ModelWarning, stacklevel=2)
        result = result.replace(message=f"{result.message} {advice}")
    yield with_mixing_advice(result)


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
    return found.replace(objective=mean, interval=(mean - error, mean + error), samples=samples)


def with_mixing_advice(result: Result) -> Result:
    """A mean needs less of its chains than a whole law does, so the bar is an R-hat of 1.1."""
    assert result.samples is not None
    rhat = result.samples.rhat_max
    if not rhat > 1.1:
        return result
    advice = f"The chains have not mixed: R-hat is {rhat:.2f}. Ask for more draws."
    warnings.warn(advice, MixingWarning, stacklevel=2)
    return result.replace(message=f"{result.message} {advice}")
