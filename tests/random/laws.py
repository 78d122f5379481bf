"""The truncated laws in 80 digits, and the parameters that are hard for floats."""

import mpmath as mp
import numpy as np

mp.mp.dps = 80
INF = np.inf
EXPONENTIALS = [
    *[(rate, 0, 1) for rate in (0, 1e-9, -1e-9, 1e9, 0.2, -0.3, 5, -40)],
    *[(-1e9, -1, 0), (1, 0, 1e-9), (2, 1, INF), (-2, -INF, 1), (1e-20, 0, INF)],
]
NORMALS = [
    *[(0, 1, *ends) for ends in [(5.5, 1e6), (-1e6, -5.5), (9, INF), (1000, INF), (-INF, INF)]],
    *[
        (0, 1, *ends)
        for ends in [(-1, 2), (-INF, 0.5), (7.9, 8.3), (8.1, 9), (29.9, INF), (30.1, 30.2)]
    ],
    *[(0, 1, *ends) for ends in [(-1e-9, 2e-9), (0, 0.0099), (0, 0.011), (0, 0.099), (0, 0.11)]],
    *[
        (1.1, 0.005, -1, 1),
        (-1e6, 1, 0, INF),
        (5, 1, 0, 1e-10),
        (-50, 1, 0, 1e-12),
        (-7, 1, 0, 0.01),
    ],
]


def exponential_mass(rate, lower, upper):
    return upper - lower if rate == 0 else (mp.exp(-rate * lower) - mp.exp(-rate * upper)) / rate


def exponential_mean(rate, lower, upper):
    if rate == 0:
        return (lower + upper) / 2
    ends = [0 if mp.isinf(x) else (x + 1 / rate) * mp.exp(-rate * x) for x in (lower, upper)]
    return (ends[0] - ends[1]) / rate / exponential_mass(rate, lower, upper)


def normal_mass(mean, scale, lower, upper):
    a, b = (lower - mean) / scale, (upper - mean) / scale
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def normal_mean(mean, scale, lower, upper):
    drop = mp.npdf(lower, mean, scale) - mp.npdf(upper, mean, scale)
    return mean + scale**2 * drop / normal_mass(mean, scale, lower, upper)


LAWS = {"exponential": (exponential_mass, exponential_mean), "normal": (normal_mass, normal_mean)}
CASES = [("exponential", case) for case in EXPONENTIALS] + [("normal", case) for case in NORMALS]
