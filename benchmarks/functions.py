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

    def moved(function: Callable[[Any], Any], size: int, reach: float, rotated: bool) -> Case:
        """On a cube, with the minimum of 0 off its centre, and the axes turned at random or not."""
        centre = reach * shift[:size]
        turn = np.linalg.qr(np.random.default_rng([seed, size]).normal(size=(size, size)))[0]
        bounds = [(-reach, reach)] * size
        if rotated:
            return Case(lambda x: function(turn @ (x - centre)), bounds, 0.0)
        return Case(lambda x: function(x - centre), bounds, 0.0)

    def rastrigin(z: Any) -> Any:
        return xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z))

    def griewank(z: Any) -> Any:
        return 1 + z @ z / 4000 - xp.prod(xp.cos(z / np.sqrt(np.arange(1, len(z) + 1))))

    def schaffer(z: Any) -> Any:
        """Rings around the origin in each pair of neighbours, which no basis separates."""
        radii = xp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
        return xp.mean(xp.sqrt(radii) * (1 + xp.sin(50 * radii**0.2) ** 2)) ** 2

    def ackley(z: Any) -> Any:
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
        "Rastrigin, 20": moved(rastrigin, 20, 5.12, rotated=False),
        "Ackley, 20": moved(ackley, 20, 32.768, rotated=False),
        "rotated Rastrigin, 10": moved(rastrigin, 10, 5.12, rotated=True),
        "rotated Rastrigin, 20": moved(rastrigin, 20, 5.12, rotated=True),
        "rotated Ackley, 10": moved(ackley, 10, 32.768, rotated=True),
        "rotated Griewank, 10": moved(griewank, 10, 600, rotated=True),
        "rotated Schaffer F7, 10": moved(schaffer, 10, 100, rotated=True),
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
