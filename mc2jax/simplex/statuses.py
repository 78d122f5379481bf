"""A `Status` as a number, which can pass through `jit`."""

import numpy as np
from jax import Array
from numpy.typing import NDArray

from mc2jax.results.result import Status

STATUSES = (
    Status.OPTIMAL,
    Status.FEASIBLE,
    Status.INFEASIBLE,
    Status.UNBOUNDED,
    Status.NO_SOLUTION,
)
OPTIMAL, FEASIBLE, INFEASIBLE, UNBOUNDED, NO_SOLUTION = range(len(STATUSES))


def statuses(codes: NDArray[np.integer]) -> NDArray[np.object_]:
    """The `Status` of each code."""
    return np.array(STATUSES, object)[codes]


def is_proved(code: Array) -> Array:
    """Whether the status with this code rests on a certificate."""
    return (code != FEASIBLE) & (code != NO_SOLUTION)
