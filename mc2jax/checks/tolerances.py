"""The tolerances of the checks."""

from typing import NamedTuple

from mc2jax.checks.numpy_or_jax import Values


class Tolerances(NamedTuple):
    """Relative tolerances for one precision.

    Attributes:
        feasibility: A point may violate a limit by this share of the limit's size.
        gap: A bound within this share of the objective proves it optimal.
        cancellation: A sum under this share of its own terms counts as zero.
        rounding: Solving for a vector leaves this share of its largest element in the others.
        contradiction: A proof of infeasibility must exceed this share of its own terms.
    """

    feasibility: float
    gap: float
    cancellation: float
    rounding: float
    contradiction: float


DOUBLE = Tolerances(1e-6, 1e-7, 1e-12, 1e-13, 1e-11)
SINGLE = Tolerances(1e-4, 1e-4, 1e-5, 1e-6, 1e-5)


def tolerances_for(array: Values) -> Tolerances:
    return DOUBLE if array.dtype.itemsize == 8 else SINGLE
