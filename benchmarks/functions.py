"""Standard test functions, written for NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint


class Case(NamedTuple):
    fun: Callable[[Any], Any]
    bounds: list[tuple[float, float]]
    optimum: float
    constraints: tuple[Any, ...] = ()


def cases(xp: Any, seed: int) -> dict[str, Case]:
    """The g problems are from the CEC 2006 constrained suite. `xp` is numpy or jax.numpy."""
    shift = np.random.default_rng(seed).uniform(-0.6, 0.6, 20)

    def rastrigin(x: Any) -> Any:
        z = x - 5.12 * shift
        return xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z))

    def ackley(x: Any) -> Any:
        z = x - 32.768 * shift
        waves = xp.exp(xp.mean(xp.cos(2 * np.pi * z)))
        return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(z**2))) - waves

    def limited(function: Callable[[Any], list[Any]], low: Any, high: Any) -> NonlinearConstraint:
        return NonlinearConstraint(lambda x: xp.array(function(x)), low, high)

    def g09(x: Any) -> Any:
        a, b, c, d, e, f, g = x
        first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
        return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g

    def g09_limits(x: Any) -> list[Any]:
        a, b, c, d, e, f, g = x
        return [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ]

    g01_rows = np.zeros((9, 13))
    for row, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)]):
        g01_rows[row, [i, j, 9 + i, 9 + j]] = 2, 2, 1, 1
        g01_rows[3 + row, [row, 9 + row]] = -8, 1
        g01_rows[6 + row, [3 + 2 * row, 4 + 2 * row, 9 + row]] = -2, -1, 1

    return {
        "Rastrigin, 20": Case(rastrigin, [(-5.12, 5.12)] * 20, 0.0),
        "Ackley, 20": Case(ackley, [(-32.768, 32.768)] * 20, 0.0),
        "Rosenbrock, 10": Case(
            lambda x: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
            [(-5, 10)] * 10,
            0.0,
        ),
        "Himmelblau": Case(
            lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, [(-5, 5)] * 2, 0.0
        ),
        "g01": Case(
            lambda x: 5 * xp.sum(x[:4] - x[:4] ** 2) - xp.sum(x[4:]),
            [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
            -15.0,
            (LinearConstraint(g01_rows, -np.inf, [10] * 3 + [0] * 6),),
        ),
        "g06": Case(
            lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
            [(13, 100), (0, 100)],
            -6961.81387558,
            (
                limited(
                    lambda x: [(x[0] - c) ** 2 + (x[1] - 5) ** 2 for c in (5, 6)],
                    [100, -np.inf],
                    [np.inf, 82.81],
                ),
            ),
        ),
        "g09": Case(g09, [(-10, 10)] * 7, 680.63005737, (limited(g09_limits, -np.inf, 0),)),
        "Hock-Schittkowski 71": Case(
            lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
            [(1, 5)] * 4,
            17.01401729,
            (limited(lambda x: [xp.prod(x), x @ x], [25, 40], [np.inf, 40]),),
        ),
    }
