"""Measures how far points are from meeting linear constraints."""

from typing import NamedTuple

import numpy as np

from mc2jax.checks.matrices import Matrix
from mc2jax.checks.numpy_or_jax import Values, namespace
from mc2jax.checks.scaling import units_of
from mc2jax.checks.tolerances import DOUBLE, tolerances_for

# The tolerance grows with a limit's size, and a search would exploit that. So for solutions, a
# limit counts as no larger than the first, unless that is under the second as a share of it.
FAR_LIMIT, _LEAST_SHARE = 1e3, 1e-5
# A variable whose unit is smaller is measured in that unit.
_SMALL_UNIT = 2.0**-10
# A row without terms has no size to go by, so it may be broken only by rounding.
_EMPTY_ROW = 1e-6


class Constraints(NamedTuple):
    """The set `lower <= (x, matrix @ x) <= upper`, with its scaling. Make one with `of`.

    Attributes:
        units, floors: Each entry's, shape (n + m,). The package's docstring defines them.
        is_fixed: The variables whose terms count as part of the limits, shape (n,).
        whole, semi: The integers, and the variables that may also be zero. None if there are none.
    """

    matrix: Matrix
    lower: Values
    upper: Values
    units: Values
    floors: Values
    is_fixed: Values
    whole: Values | None
    semi: Values | None

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        lower: Values,
        upper: Values,
        *,
        units: Values | None = None,
        whole: Values | None = None,
        semi: Values | None = None,
    ) -> "Constraints":
        """For one model. For a batch, replace the limits or the matrix's values afterwards."""
        xp, size = namespace(lower), matrix.shape[1]
        units = units_of(matrix, lower, upper, whole) if units is None else units
        is_fixed = (lower == upper)[:size]
        is_fixed = is_fixed if semi is None else is_fixed & ~semi
        floors = xp.where(units[:size] < _SMALL_UNIT, units[:size], 1)
        rows = row_floors(matrix, floors, is_fixed if whole is None else is_fixed | whole)
        is_empty = ~(matrix.row_maxima(abs(matrix.values)) > 0)
        floors = xp.concatenate([floors, xp.where(is_empty, _EMPTY_ROW, rows)])
        return cls(matrix, lower, upper, units, floors, is_fixed, whole, semi)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def fixed_values(self) -> Values:
        """Zero for the other variables."""
        return namespace(self.lower).where(self.is_fixed, self.lower[..., : self.size], 0)

    @property
    def box(self) -> tuple[Values, Values]:
        """The variables' bounds, widened to take in zero where that is allowed besides."""
        lower, upper = self.lower[..., : self.size], self.upper[..., : self.size]
        if self.semi is None:
            return lower, upper
        xp = namespace(lower)
        lower = xp.where(self.semi, xp.minimum(lower, 0), lower)
        return lower, xp.where(self.semi, xp.maximum(upper, 0), upper)

    def row_limits_without_fixed_terms(self) -> tuple[Values, Values]:
        """The rows' limits less the fixed variables' terms. What cancels to rounding is zero."""
        xp, values = namespace(self.lower), self.fixed_values
        moved = self.matrix.times(values)
        rounding = 4 * _epsilon(values) * self.matrix.absolute.times(xp.abs(values))
        lower, upper = (limits[..., self.size :] - moved for limits in (self.lower, self.upper))
        return (
            xp.where(xp.abs(lower) <= rounding, 0, lower),
            xp.where(xp.abs(upper) <= rounding, 0, upper),
        )


def row_floors(matrix: Matrix, floors: Values, is_known: Values) -> Values:
    """Each row's largest term at the variables' `floors`, up to 1.

    Known terms, those of integers and fixed variables, count only where the others are rounding.
    Otherwise a big-M would set the size of what it switches.
    """
    xp, terms = namespace(floors), abs(matrix.values) * matrix.of_columns(floors)
    moving = matrix.row_maxima(xp.where(matrix.of_columns(is_known), 0, terms))
    largest = matrix.row_maxima(terms)
    largest = xp.where(moving > DOUBLE.rounding * largest, moving, largest)
    return xp.where(largest > 0, xp.minimum(largest, 1), 1)


def is_feasible(constraints: Constraints, x: Values) -> Values:
    """Whether each point may be returned as a solution."""
    return violation(constraints, x, cap=FAR_LIMIT) <= tolerances_for(x).feasibility


@np.errstate(invalid="ignore")
def violation(constraints: Constraints, x: Values, cap: float = np.inf) -> Values:
    """Each point's worst violation of integrality or of a limit, over that limit's `limit_size`."""
    xp, known = namespace(x), _known_values(constraints, x)
    continuous = _continuous_values(constraints, x)
    values = constraints.matrix.times(continuous)
    rows = _row_violations(constraints, known, values, values, xp.abs(continuous), cap)
    bounds = _bound_violations(constraints, x, cap)
    worst = xp.maximum(bounds.max(axis=-1), rows.max(axis=-1, initial=0))
    return xp.where(xp.isfinite(x).all(axis=-1) & ~xp.isnan(worst), worst, xp.inf)


def worst_violation(constraints: Constraints, points: Values) -> float:
    """The greatest `violation` among NumPy points of shape (k, n)."""
    if constraints.whole is not None or constraints.semi is not None:
        return float(violation(constraints, points).max())
    # The limits are the same for every point, so only the extremes matter.
    extremes = np.stack([points.min(axis=0), points.max(axis=0)])
    if not np.isfinite(extremes).all():
        return np.inf
    free = _continuous_values(constraints, points) if constraints.is_fixed.any() else points
    values = constraints.matrix.times(free)
    sizes = np.abs(_continuous_values(constraints, extremes)).max(axis=0)
    least, most = values.min(axis=0), values.max(axis=0)
    rows = _row_violations(constraints, constraints.fixed_values, least, most, sizes, np.inf)
    return float(max(_bound_violations(constraints, extremes, np.inf).max(), rows.max(initial=0)))


def limit_table(constraints: Constraints, typical: Values) -> Values:
    """A table by which a compiled loop checks continuous points about as large as `typical`.

    Each row holds an entry's two limits, without the fixed variables' terms, and their sizes.
    """
    xp, size = namespace(typical), constraints.size
    row_lower, row_upper = _row_limits(constraints, constraints.fixed_values)
    row_floors = _floors_at(constraints, xp.abs(_continuous_values(constraints, typical)))
    lower = xp.append(constraints.lower[:size], row_lower)
    upper = xp.append(constraints.upper[:size], row_upper)
    floors = xp.append(constraints.floors[:size], row_floors)
    return xp.column_stack([lower, upper, limit_size(lower, floors), limit_size(upper, floors)])


def limit_size(limit: Values, floor: Values, cap: float = np.inf) -> Values:
    """What a limit's violation is divided by: its size, raised to `floor` and capped."""
    xp = namespace(limit)
    size = xp.where(xp.isinf(limit), 0, xp.abs(limit))
    return xp.maximum(xp.minimum(size, xp.maximum(cap, _LEAST_SHARE * size)), floor)


def _known_values(constraints: Constraints, x: Values) -> Values:
    """The fixed variables and the rounded integers, with zeros for the rest."""
    fixed, whole = constraints.fixed_values, constraints.whole
    if whole is None:
        return fixed
    return namespace(x).where(whole & ~constraints.is_fixed, x.round(), fixed)


def _continuous_values(constraints: Constraints, x: Values) -> Values:
    is_fixed, whole = constraints.is_fixed, constraints.whole
    return namespace(x).where(is_fixed if whole is None else is_fixed | whole, 0, x)


def _bound_violations(constraints: Constraints, x: Values, cap: float) -> Values:
    xp, size, whole = namespace(x), constraints.size, constraints.whole
    lower, upper = constraints.lower[..., :size], constraints.upper[..., :size]
    floors = constraints.floors[:size]
    violations = _violations(x, x, lower, upper, floors, cap)
    if whole is not None:
        violations = xp.where(whole, xp.maximum(lower - x, x - upper), violations)
    if constraints.semi is not None:
        violations = xp.minimum(violations, xp.where(constraints.semi, xp.abs(x) / floors, xp.inf))
    fractions = 0 if whole is None else xp.where(whole, xp.abs(x - x.round()), 0)
    return xp.maximum(violations, fractions)


def _row_violations(
    constraints: Constraints, known: Values, least: Values, most: Values, sizes: Values, cap: float
) -> Values:
    """For continuous variables of these `sizes`, whose terms sum to between `least` and `most`."""
    lower, upper = _row_limits(constraints, known)
    return _violations(least, most, lower, upper, _floors_at(constraints, sizes), cap)


def _floors_at(constraints: Constraints, sizes: Values) -> Values:
    """The rows' floors, raised where the terms are so large that their rounding would violate."""
    xp, size, allowed = namespace(sizes), constraints.size, tolerances_for(sizes)
    terms = constraints.matrix.absolute.times(sizes) * (allowed.rounding / allowed.feasibility)
    if allowed is DOUBLE:
        terms = xp.minimum(terms, constraints.units[size:])
    return xp.maximum(constraints.floors[size:], terms)


def _row_limits(constraints: Constraints, known: Values) -> tuple[Values, Values]:
    """The rows' limits less the known terms, widened by the rounding of that sum."""
    xp, matrix, size = namespace(known), constraints.matrix, constraints.size
    lower, upper = constraints.lower[..., size:], constraints.upper[..., size:]
    if xp is np and not known.any():
        return lower, upper
    # Sums of whole numbers are exact, while they fit the mantissa.
    epsilon, sizes, values = _epsilon(known), xp.abs(known), abs(matrix.values)
    whole_sizes = xp.where(sizes == sizes.round(), sizes, 0)
    terms = matrix.absolute.times(sizes)
    exact = matrix.with_values(xp.where(values == values.round(), values, 0)).times(whole_sizes)
    rounding = 4 * epsilon * xp.where(epsilon * terms < 1, terms - exact, terms)
    moved = matrix.times(known)
    own_lower, own_upper = (
        xp.where(limit == limit.round(), 0, 4 * epsilon * xp.abs(limit)) for limit in (lower, upper)
    )
    return lower - moved - rounding - own_lower, upper - moved + rounding + own_upper


def _violations(
    least: Values, most: Values, lower: Values, upper: Values, floors: Values, cap: float
) -> Values:
    below, above = limit_size(lower, floors, cap), limit_size(upper, floors, cap)
    return namespace(lower).maximum((lower - least) / below, (most - upper) / above)


def _epsilon(array: Values) -> float:
    return float(np.finfo(array.dtype).eps)
