"""Counts the patterns of a model's integers: by a list, by weighted leaves, or by splitting."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.errors import (
    InputError,
    MixingWarning,
    ModelWarning,
    NoDrawsError,
    require_count,
    warn_caller,
)
from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.enumeration.leaves import continuous_variables
from mc2jax.integer.enumeration.splitting import count_by_splitting
from mc2jax.integer.enumeration.weighing import MOST_ERROR, WorkLimits, weigh_leaves
from mc2jax.integer.presolve.rewriting import require_divisible, with_implied_bounds
from mc2jax.integer.sampling.chains import held_to_level
from mc2jax.integer.tree.passes import fits
from mc2jax.model.problem import INTEGER, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.feasibility import as_system, find_feasible
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.squares import as_squares
from mc2jax.presolve.units import in_ordinary_units
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.log_estimate import LogEstimate, NearOptimalCount
from mc2jax.runtime.arguments import Start, one_call, require_problem, warn_unused
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.policy import SECOND
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling.targets import Target

_PASSES, _USUAL_PARTICLES = 10, 2048
_LISTING_WORK, _WEIGHING_WORK = 20 * SECOND, 10 * SECOND
# An unbiased estimate is this many times too large at most once in so many runs.
_IMPLAUSIBLE = 50


@one_call
def count(
    problem: Problem,
    *,
    optimal: bool = False,
    within: float | None = None,
    margin: float | None = None,
    start: Start | None = None,
    particles: int = 2048,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> LogEstimate:
    """Count the integer solutions of a model: exactly if they can be listed, or else by estimate.

    For a model with continuous variables too, it counts the patterns of the integers that have a
    feasible completion. Whether a semi-continuous variable is on is part of a pattern. The
    objective plays no part unless `optimal`, `within` or `margin` is given.

    An estimate is the mean of ten passes of the branching tree, or of twenty if its error is
    between 8% and 12%. A pure integer model is also counted by splitting if that is doubtful, or
    if the model is too large for the tree: over 20,000,000 rows times variables.

    Args:
        problem: From `read` or `Problem`.
        optimal: Count only the optimal solutions. It is `margin=0`, so a wider margin overrules it.
        within: Count only those within this fraction of the optimum.
        margin: The same with an absolute margin. Given both, the wider one counts.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        particles: The most nodes that a pass keeps of each generation, and at least 64. Four times
            as many give about half the error, and take four times as long. An exact count needs a
            tree that is at most 64 times this wide.
        seed: Without a time limit, the same seed gives the same count.
        time_limit: Seconds for the whole call. At the limit, or on Ctrl-C, the estimate so far is
            returned. With a limit or a margin, HiGHS and our searches first look for the optimum,
            for up to half of the time or until they have a solution. If no pass ends in time, the
            count is the number of solutions that they met, with an infinite error.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `LogEstimate`. If its `standard_error` is 0, its `value` is the exact count, and 0 means
        that the model is infeasible. Otherwise its `interval` holds the count, unless a
        `MixingWarning` says that it cannot be trusted: its error is over 12%, it rests on under 50
        effective leaves, or under five passes finished. Such estimates are mostly too low. With
        a margin it also has a `level_source`, which says who found and who proved the optimum.

    Raises:
        InputError: An argument is wrong, the count is infinite, or the model is continuous, or
            mixed and too large for the tree.
        NoDrawsError: No solution was found or ruled out, or the time limit came first.

    Example:
        >>> five_of_ten = Problem([0] * 10, [[1] * 10], 5, 5, upper=1, integrality=1)
        >>> found = count(five_of_ten)
        >>> found.value, found.standard_error
        (252.0, 0.0)
    """
    run = start_run(seed, time_limit, device=device, progress=progress)
    require_problem(problem)
    target = Target(0.0, within, 0.0 if optimal and margin is None else margin)
    target = target.starting_at(problem, start)
    require_count("particles", particles, minimum=64)
    warn_unused("a count with a margin", optimal=optimal and bool(within or margin))
    if not problem.integrality.any() and (problem.lower < problem.upper).any():
        raise InputError("the model is continuous; `log_normalizer` measures its volume")
    found = last_of(run, _counts(problem, target, run, particles))
    for message in found.level_doubts:
        warn_caller(message, ModelWarning)
    if found.doubt:
        message = (
            f"The count and its interval cannot be trusted: {found.doubt}. Such estimates are "
            "mostly too low. Try more particles or more time."
        )
        warn_caller(message, MixingWarning)
    if not target.needs_optimum:
        return found.estimate
    estimate = NearOptimalCount(*found.estimate)
    estimate.level_source = found.level_source
    return estimate


class _Count(NamedTuple):
    """An estimate, why it cannot be trusted if so, and what the user should know of the level."""

    estimate: LogEstimate
    doubt: str = ""
    level_doubts: tuple[str, ...] = ()
    level_source: str = ""

    @classmethod
    def by(cls, enumerator: Enumerator, estimate: LogEstimate, doubt: str) -> "_Count":
        return cls(estimate, doubt, enumerator.doubts, enumerator.level_source)


def _counts(problem: Problem, target: Target, run: RunContext, particles: int) -> Iterator[_Count]:
    """Yield ever better counts."""
    counted = problem if target.is_near_optimal else problem.without_objective()
    enumerator = Enumerator(counted, target, run)
    is_infeasible = _is_plainly_infeasible(counted)
    if not is_infeasible and not target.is_near_optimal:
        _require_finite(counted)
    # A time limit may cut off every pass before its leaves, and the solver is quicker to a point.
    if not is_infeasible and (target.is_near_optimal or run.budget.limit):
        for found in enumerator.search():
            is_infeasible = enumerator.is_infeasible
            if found.x is not None:
                yield _at_least(enumerator)
    if is_infeasible:
        yield _Count(LogEstimate(-math.inf, 0.0))
        return
    if target.is_near_optimal and enumerator.best is None and not fits(counted):
        raise NoDrawsError(enumerator.found.message)
    if enumerator.best is not None and target.is_near_optimal:
        _require_finite(held_to_level(counted, enumerator.level_value))
    may_split, latest = not continuous_variables(problem).any(), None
    if fits(counted) or not may_split:
        scale = particles / _USUAL_PARTICLES
        limits = WorkLimits(
            particles, _PASSES, scale * _LISTING_WORK, max(scale, 1) * _WEIGHING_WORK
        )
        budget = run.budget.part(0.7 if may_split else 1)
        for weighted in weigh_leaves(enumerator, 0.0, limits, budget, keeps_points=False):
            if weighted.is_complete or not weighted.is_empty:
                yield (latest := _Count.by(enumerator, weighted.total(), weighted.doubt()))
    if latest is not None and not latest.doubt:
        return
    if may_split and (enumerator.best is not None or not target.is_near_optimal):
        latest = _by_splitting(enumerator, particles, latest)
    if latest is None and enumerator.found.x is None:
        raise NoDrawsError("No particle reached a solution. There may be none; try more particles.")
    yield latest or _at_least(enumerator)


def _at_least(enumerator: Enumerator) -> _Count:
    """The number of solutions that the solver met, with no claim about the rest."""
    number = max(len(enumerator.searched.x), 1)
    doubt = f"no pass of the tree gave an estimate, so it is only the {number} that the solver met"
    return _Count.by(enumerator, LogEstimate(math.log(number), math.inf), doubt)


def _is_plainly_infeasible(problem: Problem) -> bool:
    try:
        require_divisible(problem)
        find_feasible(relaxation(problem))
    except Infeasible:
        return True
    return False


def _require_finite(model: Problem) -> None:
    """Refuse a model whose integers can move without end. Any objective that it has is limited."""
    relaxed, whole = relaxation(model), model.integrality & INTEGER > 0
    implied = with_implied_bounds(relaxed)
    is_open = whole & np.isinf(implied.upper - implied.lower)
    if not is_open.any():
        return
    cone = highs.recession_cone(as_system(relaxed))
    if model.hessian is not None:
        squares = as_squares(model.sign * model.hessian, model.num_variables)
        if squares.is_convex:
            cone = highs.recession_cone(as_system(relaxed), squares.normals())
            slope = sparse.csr_array(model.sign * model.cost[None])
            cone = cone.with_rows(slope, np.array([-np.inf]), np.zeros(1))
    # Any direction that moves an integer changes this mix of them, one way or the other.
    mix = is_open * np.random.default_rng(0).uniform(1, 2, len(is_open))
    for side in (1, -1):
        direction = highs.falling_direction(cone, side * mix)
        if direction is not None:
            name = model.names[int(np.argmax(np.abs(direction) * is_open))]
            raise InputError(
                f"no finite range follows for {name}, so if there are any solutions there are "
                "infinitely many; give it bounds"
            )


def _by_splitting(enumerator: Enumerator, particles: int, by_tree: _Count | None) -> _Count | None:
    """The splitting estimate, unless the tree's doubtful one is better."""
    model, _ = in_ordinary_units(held_to_level(enumerator.problem, enumerator.level_value))
    level = None if model.hessian is None else enumerator.problem.sign * enumerator.cutoff
    model = model.without_objective() if level is None else model
    estimate = count_by_splitting(model, level, enumerator.run, particles)
    if estimate is None:
        return by_tree
    doubt = ""
    if estimate.standard_error > MOST_ERROR:
        doubt = f"its islands of particles disagree, with an error of {estimate.standard_error:.0%}"
    if by_tree is not None:
        # Both err mostly by missing solutions, so of two doubtful estimates the larger is kept.
        excess = by_tree.estimate.log_value - estimate.log_value
        allowed = 3 * (estimate.standard_error + by_tree.estimate.standard_error)
        if excess > (0 if doubt else min(allowed, math.log(_IMPLAUSIBLE))):
            return by_tree
    return _Count.by(enumerator, estimate, doubt)
