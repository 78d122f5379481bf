"""Ranges of a model with integers, over a list of its solutions.

A listed solution stands for a *pattern*: the values of its integers. Its continuous variables can
still move, so each pattern is a linear program with ranges of its own.
"""

from collections.abc import Iterator

import numpy as np

from mc2jax.integer.enumeration.leaves import continuous_variables
from mc2jax.model.problem import Mask, Problem
from mc2jax.near_optimal.ends import Ends, prove_ends
from mc2jax.near_optimal.extremes import Extreme, Extremes, least_on_box
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.highs import GeometryError
from mc2jax.presolve.patterns import relaxation, with_pattern_of
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.solutions import Solutions
from mc2jax.runtime.context import RunContext


def widen_to_listed(ends: Ends, problem: Problem, listed: Solutions) -> None:
    """Widen the ends to the listed points, and prove those that need no more than that."""
    for x in listed.x:
        ends.offer(x)
    relaxed = relaxation(problem)
    ends.is_proved |= ends.least <= least_on_box(ends.forms, relaxed.lower, relaxed.upper)
    if listed.complete:
        ends.is_proved |= ~_can_move(ends, problem)
    else:
        ends.why_unproved = "The list of integer solutions is not complete."


def prove_infinite_ends(ends: Ends, problem: Problem, run: RunContext) -> Iterator[Ends]:
    """Prove the ends that are infinite, in a model that is known to have a solution.

    The data are rational, so some multiple of a ray of the relaxation is whole, and leads from that
    solution to others without end (Meyer's theorem).
    """
    relaxed = relaxation(at_least_as_good(problem, ends.level))
    may_be_infinite = np.isinf(least_on_box(ends.forms, relaxed.lower, relaxed.upper))
    if not (may_be_infinite & ~ends.is_proved).any():
        return
    try:
        extremes = Extremes(relaxed)
    except (Infeasible, GeometryError):
        return  # the ends stay open
    may_be_infinite &= np.isinf(extremes.lower_bounds(ends.forms))
    for end in np.flatnonzero(may_be_infinite).tolist():
        run.report("infinite ends", end / len(may_be_infinite))
        if not ends.is_proved[end]:
            # The relaxation's own points are no solutions.
            ends.record(end, Extreme(ray=extremes.minimise(ends.form(end)).ray))
            yield ends


def widen_by_pattern(
    ends: Ends, problem: Problem, listed: Solutions, run: RunContext
) -> Iterator[Ends]:
    """Let the continuous variables move in each pattern. Yields `ends` whenever it has changed."""
    is_open = _can_move(ends, problem) & ~ends.is_proved
    if not is_open.any():
        return
    good = at_least_as_good(problem, ends.level)
    proved_in_all = is_open & listed.complete
    for number, x in enumerate(listed.x):
        run.report("ranges of each pattern", number / len(listed))
        own = Ends(ends.forms[: len(ends.least) // 2], keep_plans=ends.plans is not None)
        own.is_proved = ~is_open
        own.offer(x)
        try:
            for _ in prove_ends(own, Extremes(with_pattern_of(good, x))):
                _widen(ends, own)
                yield ends
        except Infeasible:
            continue  # it met the level only by rounding
        except GeometryError:
            pass  # its ends stay open
        proved_in_all &= own.is_proved
        yield ends
    ends.is_proved |= proved_in_all


def _widen(ends: Ends, own: Ends) -> None:
    """Take in what one pattern has reached so far."""
    for end in np.flatnonzero(own.least < ends.least).tolist():
        ends.least[end] = own.least[end]
        if ends.plans is not None and own.plans is not None:
            ends.plans[end] = own.plans[end]
    ends.is_proved |= ends.least == -np.inf


def _can_move(ends: Ends, problem: Problem) -> Mask:
    """The ends whose form has a continuous variable."""
    return abs(ends.forms) @ continuous_variables(problem) > 0
