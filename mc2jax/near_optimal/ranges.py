"""One call from a model to the ranges of its variables."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mc2jax.checks.models import constraints_of
from mc2jax.errors import InputError, ModelWarning, NoDrawsError, warn_caller
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.near_optimal.distances import Wanted
from mc2jax.near_optimal.ends import Ends, find_ends
from mc2jax.near_optimal.quantities import Over, Quantities, quantities_of
from mc2jax.results.ranges import Ranges
from mc2jax.runtime.arguments import Start, one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import despite_ctrl_c, supervise
from mc2jax.sampling.targets import Target

if TYPE_CHECKING:
    from mc2jax.near_optimal.integer_search import IntegerPlans

# An end's rounding is at most this share of its range's size, and that share of its tolerance's.
_ROUNDING_OF_RANGE, _ROUNDING_OF_FLOOR = 1e-13, 1e-9


@one_call
def ranges(
    problem: Problem,
    within: float | None = None,
    *,
    margin: float | None = None,
    level: float | None = None,
    over: Over | None = None,
    start: Start | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Ranges:
    """Find how far each variable can move, on the feasible set or near the optimum.

    For a metabolic model this is flux variability analysis. Each range is taken on its own: a plan
    at the end of one may leave no room in the others. HiGHS solves for each end, and its point and
    dual bound, or its ray, are checked against the model as given.

    With integers, each end comes from a bounded solve by HiGHS, on all cores. Its point is checked,
    but the proof is HiGHS's own. An end that is not proved in time is the furthest that any
    solution reached. At the same `level`, the ranges of `problem.replace(integrality=None)` hold
    the true ones.

    Args:
        problem: From `read`, `from_cobra` or `Problem`.
        within: Keep to the solutions within this fraction of the optimum; 0 gives the optima. HiGHS
            finds the optimum first, and `level_source` says who proved it.
            Without this, `margin` or `level`, the objective plays no part.
        margin: The same with a margin in the objective's units. Given both, the wider one counts.
        level: In place of those, the worst objective value to allow. No optimum is looked for. A
            level past the optimum is refused, even by a little, so round it towards the worse side.
        over: What to find the ranges of; by default every variable. A name, a pattern, a
            dictionary of named combinations, or a list of these. In a pattern `*` is any text and
            `?` any character; brackets are ordinary, and a variable's exact name wins. A
            combination is weights by name or pattern, names or patterns to add up, or weights of
            shape (n,). "integers" is every integer variable, unless one has that name.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        seed: For the search for the optimum, or for integer solutions.
        time_limit: Seconds for the whole call. At the limit, or on Ctrl-C, the ends so far are
            returned, and the rest are marked as not proved.
        device: Where that search runs: "cpu", "gpu" or "tpu". By default JAX's own choice.
        precision: "float32" runs its chains in single precision. The ranges stay in float64.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        `Ranges`. If an end is not proved, a `ModelWarning` says why: the time limit, Ctrl-C, an
        incomplete list, or an answer that failed its check on a badly scaled model.

    Raises:
        InputError: An argument is wrong or a name fits no variable. Or the set is to be near the
            optimum, and the objective is quadratic or unbounded.
        NoDrawsError: The set is empty, or the time limit came before its first point.

    Example:
        >>> supply = Problem([2, 3], [[1, 1]], row_lower=10, names=["wind", "gas"])
        >>> found = ranges(supply, level=24, over=["gas", {"total": "*"}])
        >>> found.names, found.lower, found.upper
        (('gas', 'total'), array([ 0., 10.]), array([ 4., 12.]))
    """
    run = start_run(seed, time_limit, device=device, precision=precision, progress=progress)
    require_problem(problem)
    target = Target(0.0, within, margin, level).starting_at(problem, start)
    return find_ranges(problem, target, quantities_of(problem, over), run).ranges


class FoundRanges(NamedTuple):
    """Ranges, and what they rest on: their ends, and for a model with integers its solutions."""

    ranges: Ranges
    ends: Ends
    integers: "IntegerPlans | None"
    interrupted: bool


def find_ranges(
    problem: Problem,
    target: Target,
    quantities: Quantities,
    run: RunContext,
    *,
    keep_plans: bool = False,
    optimum: Floats | None = None,
    wanted: Wanted | None = None,
) -> FoundRanges:
    """Find the ranges under supervision, and warn if some are not proved.

    `optimum` is the best solution, if the target's level was measured from it. With integers, the
    plans that are `wanted` are looked for too.
    """
    is_continuous = (problem.integrality & INTEGER == 0) & (problem.lower < problem.upper)
    can_list = problem.integrality.any() and not (abs(quantities.weights) @ is_continuous).any()
    if problem.hessian is not None and target.is_near_optimal and not can_list:
        raise InputError(
            "ranges and alternatives near the optimum need a linear objective, as a quadratic one "
            "cuts out a curved set. Leave out within, margin and level for the whole feasible set"
        )
    ends, integers = Ends(quantities.weights, keep_plans=keep_plans), None
    if problem.integrality.any():
        # A continuous model should not wait for the tree to load.
        from mc2jax.near_optimal.integer_search import search_integers

        outcome, integers = search_integers(problem, target, quantities.weights, run, wanted)
        ends = outcome.last or ends
    else:
        outcome = supervise(run, find_ends(problem, target, ends, run))
    if outcome.last is None and ends.optimum is not None:
        ends.offer(ends.optimum)  # all that was found before the stop
    elif outcome.last is None:
        if outcome.interrupted:
            raise KeyboardInterrupt
        advice = " If the optimum is known, give level." if target.within else ""
        raise NoDrawsError(f"Stopped at the time limit before the first range.{advice}")
    if optimum is not None:
        ends.optimum = optimum
    cause = ends.why_unproved if outcome.finished else f"{outcome.cause}."
    found, was_stopped = despite_ctrl_c(lambda: _as_ranges(problem, ends, quantities, cause, run))
    if integers is not None and not integers.is_spanning:
        found = dataclasses.replace(found, message="")  # the plans were not meant to reach the ends
    if found.message:
        warn_caller(found.message, ModelWarning)
    return FoundRanges(found, ends, integers, outcome.interrupted or was_stopped)


def _as_ranges(
    problem: Problem, ends: Ends, quantities: Quantities, cause: str, run: RunContext
) -> Ranges:
    """`cause` says why an end may lack its proof."""
    names, weights = quantities
    # Work may still be winding down. It sets values before proofs, so these are read in reverse.
    is_proved = ends.is_proved.copy()
    lower, negated_upper = np.split(ends.least.copy(), 2)
    # The ends of a quantity that cannot move may cross by rounding. Adding 0 turns -0 into 0.
    floors = abs(weights) @ constraints_of(problem).floors[: problem.num_variables]
    lower, upper = _without_rounding(np.sort([lower, -negated_upper], axis=0), floors) + 0.0
    message = ""
    if unproved := int((~is_proved).sum()):
        message = (
            f"{cause} Of the {2 * len(names):,} ends, "
            f"{unproved:,} are not proved: solutions reach them, but others may go further."
        )
    at_optimum = None if ends.optimum is None else weights @ ends.optimum + 0.0
    lower_proved, upper_proved = np.split(is_proved, 2)
    seconds = run.budget.elapsed
    found = names, lower, upper, lower_proved, upper_proved
    return Ranges(*found, ends.level, at_optimum, message, seconds, ends.level_source)


def _without_rounding(ends: Floats, floors: Floats) -> Floats:
    """Zero the ends, shape (2, k), that are only rounding, and join those that differ by it."""
    sizes = np.where(np.isfinite(ends), np.abs(ends), 0).max(axis=0)
    slight = _ROUNDING_OF_FLOOR * floors
    is_zero = np.abs(ends) < np.minimum(_ROUNDING_OF_RANGE * sizes, slight)
    lower, upper = ends = np.where(is_zero, 0, ends)
    is_point = np.isclose(lower, upper, rtol=0, atol=slight)
    return np.where(is_point, np.clip(0, lower, upper), ends)
