"""What multipliers and rays prove about minimising over linear constraints.

A reduced cost counts as zero only if it is within the rounding of its own terms. Any other is
multiplied by the bound that it points at, stated or implied. If there is none, nothing is proved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mc2jax.checks.feasibility import Constraints
from mc2jax.checks.matrices import Dense, Matrix
from mc2jax.checks.numpy_or_jax import Values, namespace, only_if, repeat
from mc2jax.checks.tolerances import tolerances_for

# Multipliers' terms count as at most so many times the largest cost, or huge ones could make any
# reduced cost look like rounding.
_MOST_DUAL_TERMS = 1e4
_PROPAGATION_ROUNDS = 8


class Bound(NamedTuple):
    """A lower bound, or minus infinity, with the multipliers that prove it.

    Attributes:
        margin: What the bound on a zero cost must exceed to be a contradiction.
        reduced_costs: Without those that are rounding.
    """

    value: Values
    margin: Values
    duals: Values
    reduced_costs: Values

    @property
    def is_contradiction(self) -> Values:
        """For a zero cost, whether the multipliers prove that there is no point (Farkas)."""
        return self.value > self.margin


@np.errstate(invalid="ignore", over="ignore")
def dual_bound(
    constraints: Constraints,
    cost: Values,
    duals: Values,
    *,
    cost_sizes: Values | None = None,
    near: Values | None = None,
    reach: tuple[Values, Values] | None = None,
    for_any_item: Callable[[Values], Values] = lambda flag: flag,
) -> Bound:
    """The bound that the rows' multipliers prove on `cost @ x`.

    Args:
        cost_sizes: The sizes of the terms in each cost, if it was computed.
        near: A point at which a contradiction must outweigh what was taken for rounding.
        reach: Bounds that the rows imply. By default they are found when needed, which is slow.
        for_any_item: Joins a flag over a `vmap`, so that no item does work that none needs.
    """
    xp, size, matrix = namespace(duals), constraints.size, constraints.matrix
    lower, upper = constraints.box
    row_lower, row_upper = constraints.row_limits_without_fixed_terms()
    # Any multipliers give a valid bound, so those that point at a missing limit are dropped.
    sides = xp.where(duals > 0, row_lower, row_upper)
    duals = xp.where(xp.isfinite(sides) & xp.isfinite(duals), duals, 0)
    reduced = cost - xp.where(constraints.is_fixed, 0, matrix.transposed_times(duals))
    dual_terms = matrix.absolute.transposed_times(xp.abs(duals))
    sizes, units = xp.abs(cost) if cost_sizes is None else cost_sizes, constraints.units[:size]
    is_zero = is_rounding(reduced * units, sizes * units, dual_terms * units)
    corner, is_open = lowest_corner(reduced, is_zero, lower, upper)
    terms = reduced * corner, duals * xp.where(duals == 0, 0, sides)
    value = sum(part.sum(axis=-1) for part in terms)

    # Bounds that the rows imply are loose, so they are worth finding only for slight slopes.
    allowed = tolerances_for(duals)
    largest = ((sizes + dual_terms) * units).max(axis=-1, keepdims=True)
    is_steep = (is_open & (xp.abs(reduced) * units > allowed.feasibility * largest)).any(axis=-1)

    def with_implied_bounds() -> Values:
        # Points that cost more than `value` cannot break the bound, so they need not be covered.
        least, most = reach or implied_bounds(constraints, cost, value)
        losses = reduced * (xp.where(reduced > 0, least, most) - corner)
        return value + xp.where(is_open, xp.minimum(losses, 0), 0).sum(axis=-1)

    if reach is None:
        is_needed = for_any_item((is_open.any(axis=-1) & ~is_steep).any())
        value = only_if(is_needed, with_implied_bounds, value)
    else:
        value = with_implied_bounds()
    margin = allowed.contradiction * sum(xp.abs(part).sum(axis=-1) for part in terms)
    if near is not None:
        is_dropped = is_zero & xp.isinf(xp.where(reduced > 0, lower, upper))
        margin += xp.where(is_dropped, xp.abs(reduced * near), 0).sum(axis=-1)
    value = xp.where(is_steep | xp.isnan(value), -xp.inf, value)
    return Bound(value, margin, duals, xp.where(is_zero, 0, reduced))


def is_rounding(reduced: Values, cost_sizes: Values, dual_terms: Values) -> Values:
    """Which reduced costs count as zero, given the sizes of their terms, in scaled units."""
    xp, largest = namespace(reduced), cost_sizes.max(axis=-1, keepdims=True)
    believed = xp.minimum(dual_terms, xp.where(largest > 0, _MOST_DUAL_TERMS * largest, xp.inf))
    return xp.abs(reduced) <= tolerances_for(reduced).cancellation * (cost_sizes + believed)


def lowest_corner(
    slope: Values, is_zero: Values, lower: Values, upper: Values
) -> tuple[Values, Values]:
    """Where `slope @ x` is least in a box, and the variables along which it falls without end.

    Where the box has no such end, the corner has the value nearest to zero.
    """
    xp = namespace(slope)
    ends = xp.where(slope > 0, lower, upper)
    return xp.where(xp.isinf(ends), xp.clip(0, lower, upper), ends), xp.isinf(ends) & ~is_zero


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def implied_bounds(constraints: Constraints, cost: Values, most: Values) -> tuple[Values, Values]:
    """Bounds on the variables that follow from the rows and from `cost @ x <= most`.

    A coefficient that is rounding beside its row's largest is ignored if its variable has no
    bound. Otherwise 1e-16 in place of zeros would keep the rows from bounding anything.
    """
    xp, size, matrix = namespace(cost), constraints.size, constraints.matrix
    units, objective = constraints.units, Dense(cost[..., None, :])
    sides = [
        (matrix, constraints.upper[..., size:]),
        (matrix.with_values(-matrix.values), -constraints.lower[..., size:]),
        (objective, most[..., None]),
    ]

    def tighten(box: tuple[Values, Values]) -> tuple[Values, Values]:
        for rows, limits in sides:
            box = _tightened(rows, limits, units[:size], *box)
        return box

    return repeat(xp, _PROPAGATION_ROUNDS, tighten, constraints.box)


def _tightened(
    rows: Matrix, limits: Values, units: Values, lower: Values, upper: Values
) -> tuple[Values, Values]:
    """One round of propagation through `rows @ x <= limits`."""
    xp, values, rounding = namespace(limits), rows.values, tolerances_for(limits).rounding
    ends = xp.where(values > 0, rows.of_columns(lower), rows.of_columns(upper))
    sizes = xp.abs(values) * rows.of_columns(units)
    is_real = sizes > rounding * rows.of_rows(rows.row_maxima(sizes))
    is_open, terms = is_real & xp.isinf(ends), xp.where(xp.isinf(ends), 0, values * ends)
    room = limits - rows.row_sums(terms - rounding * xp.abs(terms))
    num_open = rows.row_sums(is_open.astype(terms.dtype))
    is_limited = is_real & (rows.of_rows(num_open) == is_open.astype(terms.dtype))
    implied = (rows.of_rows(room) + terms) / values
    least = rows.column_maxima(xp.where(is_limited & (values < 0), implied, -xp.inf))
    most = -rows.column_maxima(xp.where(is_limited & (values > 0), -implied, -xp.inf))
    return xp.maximum(lower, least), xp.minimum(upper, most)


def is_improving_ray(
    constraints: Constraints, cost: Values, hessian: Matrix | None, x: Values, ray: Values
) -> Values:
    """Whether `x + t * ray` crosses no limit for t >= 0, and its energy falls without end."""
    xp, cancellation = namespace(ray), tolerances_for(ray).cancellation
    sizes, matrix = xp.abs(ray), constraints.matrix
    change = xp.concatenate([ray, matrix.times(ray)], axis=-1)
    allowed = cancellation * xp.concatenate([sizes, matrix.absolute.times(sizes)], axis=-1)
    crosses = (change < -allowed) & xp.isfinite(constraints.lower)
    crosses |= (change > allowed) & xp.isfinite(constraints.upper)
    slope, slope_size = (cost * ray).sum(axis=-1), xp.abs(cost * ray).sum(axis=-1)
    falls = slope < -cancellation * slope_size
    if hessian is not None:
        bends, bend_sizes = hessian.times(ray), hessian.absolute.times(sizes)
        curvature = (bends * ray).sum(axis=-1)
        # Exactly no curvature along the ray can still leave a slope that depends on x.
        slope += (bends * x).sum(axis=-1)
        slope_size += (bend_sizes * xp.abs(x)).sum(axis=-1)
        falls_from_x = (curvature <= 0) & (slope < -cancellation * slope_size)
        is_flat = (xp.abs(bends) <= cancellation * bend_sizes).all(axis=-1)
        falls = xp.where(is_flat, falls, falls_from_x)
        falls |= curvature < -cancellation * (bend_sizes * sizes).sum(axis=-1)
    return falls & ~crosses.any(axis=-1)


def gradient_sizes(cost: Values, hessian: Matrix | None, x: Values) -> Values:
    """The sizes of the terms in each element of the gradient at x, which set its rounding."""
    xp = namespace(cost)
    if hessian is None:
        return xp.abs(cost)
    # Solving for x leaves some of its largest element in the others, as the Hessian weighs them.
    weights = xp.sqrt(xp.abs(hessian.diagonal()))
    spill = 1e-3 * weights * (weights * xp.abs(x)).max(axis=-1, keepdims=True)
    return xp.abs(cost) + hessian.absolute.times(xp.abs(x)) + spill


def gap_scale(
    constraints: Constraints, cost: Values, hessian: Matrix | None, value: Values, constant: Values
) -> Values:
    """The size that makes an absolute gap a relative one, for an objective of `value + constant`.

    It is the least of the objective's sizes with and without the constant and the fixed terms. Near
    zero it is 1, or the largest cost if that is less, so that shrinking the costs does not make
    every point optimal.
    """
    xp, fixed_terms = namespace(cost), cost * constraints.fixed_values
    fixed = fixed_terms.sum(axis=-1)
    size = xp.minimum(xp.abs(value), xp.minimum(xp.abs(value - fixed), xp.abs(value + constant)))
    floors, sizes = constraints.floors[: constraints.size], xp.abs(cost)
    if hessian is not None:
        bends = xp.abs(hessian.values) * hessian.of_columns(floors)
        sizes = xp.maximum(sizes, hessian.row_maxima(bends))
    largest = xp.where(constraints.is_fixed, 0, sizes * floors).max(axis=-1)
    # The sum of the fixed terms is only so exact.
    rounding = 4 * float(xp.finfo(cost.dtype).eps) * xp.abs(fixed_terms)
    least = xp.minimum(largest, 1) + rounding.sum(axis=-1) / tolerances_for(cost).gap
    return xp.maximum(size, least)


def closes_gap(value: Values, bound: Values, size: Values) -> Values:
    """Whether a bound proves a value optimal, given its `gap_scale`."""
    xp = namespace(size)
    return xp.isfinite(value) & (xp.abs(value - bound) <= tolerances_for(size).gap * size)


def without_rounding(vector: Values, units: Values | float = 1.0, factor: float = 1.0) -> Values:
    """Zeros for the elements that, in those units, are rounding beside the largest."""
    xp, sizes = namespace(vector), abs(vector) / units
    noise = factor * tolerances_for(vector).rounding * sizes.max(axis=-1, keepdims=True, initial=0)
    return xp.where(sizes <= noise, 0, vector)
