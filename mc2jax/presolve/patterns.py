"""The continuous models behind one with integers: its relaxation, and what a pattern leaves."""

import numpy as np

from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Indices, Problem, rounded_inwards


def relaxation(problem: Problem) -> Problem:
    """The continuous model that holds every solution, with integer bounds rounded inwards."""
    problem = rounded_inwards(problem)
    semi = problem.integrality >= SEMICONTINUOUS
    lower = np.where(semi, np.minimum(problem.lower, 0), problem.lower)
    upper = np.where(semi, np.maximum(problem.upper, 0), problem.upper)
    return problem.replace(lower=lower, upper=upper, integrality=None)


def switched(problem: Problem) -> Indices:
    """The semi-continuous variables whose range does not hold zero anyway."""
    return np.flatnonzero(rounded_inwards(problem).integrality >= SEMICONTINUOUS)


def with_switch_values(problem: Problem, x: Floats) -> Floats:
    """A point followed by the values of its switches."""
    return np.append(x, x[switched(problem)] != 0)


def with_pattern(problem: Problem, pattern: Floats) -> Problem:
    """The continuous model left when the integers, and then the switches, are as in `pattern`."""
    values, switches = np.split(pattern, [problem.num_variables])
    is_fixed = problem.integrality & INTEGER > 0
    is_fixed[switched(problem)[switches == 0]] = True
    values = np.where(problem.integrality & INTEGER, values, 0)
    lower, upper = (np.where(is_fixed, values, part) for part in (problem.lower, problem.upper))
    return problem.replace(lower=lower, upper=upper, integrality=None)


def with_pattern_of(problem: Problem, x: Floats) -> Problem:
    """The continuous model in which the integers and the switches stay as they are at `x`."""
    return with_pattern(problem, with_switch_values(problem, x))
