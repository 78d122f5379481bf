"""The scaler: a unit for each variable and row, in which a model's numbers are near 1.

It is geometric-mean scaling: rows and columns take turns to centre the logarithms of their
coefficients. The means are weighted, so that tiny coefficients have no say. That leaves a common
factor open in each block of the model, which the limits settle. Sizes are logarithms to base 2.
"""

import numpy as np

from mc2jax.checks.matrices import Matrix
from mc2jax.checks.numpy_or_jax import Values, namespace, repeat

# Each round shifts the blocks, and then centres them. "Nearby" is within so many shared rows.
_ROUNDS, _HOPS = 2, 2
# Integers keep their unit, so the others take more passes to settle around them.
_PASSES, _PASSES_WITH_INTEGERS = 4, 6
# A coefficient counts in full if it is within this of the largest in its row or its column.
_FULL_WEIGHT = 4
# One that is this far under both says nothing of its variable's size.
_SLIGHT = 30
# A limit this far under its coefficients, and under some other limit, is a rounded zero.
_ROUNDED = 44
# Units stay as given unless they are so much over, or under, the sizes of all the variables nearby.
_COARSEST, _FINEST = 4, 10
# A very narrow variable is measured by its own width, so that it is not taken as fixed.
_NARROWEST = 10
# In this unit, a solver's tolerance forgives a row without terms no more than rounding.
_EMPTY_ROW = -10


@np.errstate(divide="ignore", invalid="ignore")
def units_of(matrix: Matrix, lower: Values, upper: Values, whole: Values | None = None) -> Values:
    """A power of two for each entry of `lower <= (x, matrix @ x) <= upper`, shape (n + m,).

    In these units each row's largest coefficient is about 1. The variables that `whole` marks
    keep the unit 1.
    """
    xp, size = namespace(lower), matrix.shape[1]
    given = xp.log2(xp.abs(matrix.values))
    logs = xp.where(_is_speck_in(matrix, lower, upper), -xp.inf, given)
    limits = _limit_sizes(matrix, given, lower, upper)
    sizes = _variable_sizes(matrix, logs, limits, xp.isfinite(upper - lower)[:size])
    is_balance = xp.isinf(limits[size:])
    weights = _weights(matrix, logs, xp.where(xp.isfinite(sizes), sizes, 0), is_balance)
    weighted = xp.where(weights > 0, weights * logs, 0)
    in_rows, in_columns = matrix.row_sums(weights), matrix.column_sums(weights)

    passes = _PASSES if whole is None else _PASSES_WITH_INTEGERS

    def capped_for_integers(columns: Values) -> Values:
        if whole is None:
            return columns
        # A big-M must not make what it switches look small.
        extent = xp.maximum(xp.abs(lower), xp.abs(upper))[:size]
        most = xp.minimum(xp.maximum(sizes, _FINEST), xp.log2(xp.where(extent > 0, extent, xp.inf)))
        return xp.where(whole, 0, xp.minimum(columns, most))

    def centred(columns: Values) -> Values:
        rows = matrix.row_sums(weighted + weights * matrix.of_columns(columns))
        rows = xp.where(in_rows > 0, rows / in_rows, 0)
        pull = matrix.column_sums(weights * matrix.of_rows(rows) - weighted)
        return capped_for_integers(xp.where(in_columns > 0, pull / in_columns, columns))

    def one_round(columns: Values) -> Values:
        links, rows = weights == 1, matrix.row_maxima(logs + matrix.of_columns(columns))
        by_rows = xp.where(links, matrix.of_rows(_finite(limits[size:] - rows)), -xp.inf)
        most = xp.maximum(_finite(sizes - columns), matrix.column_maxima(by_rows))
        most = _largest_nearby(matrix, links, most)
        least = -_largest_nearby(matrix, links, _finite(columns - sizes))
        shift = xp.minimum(xp.maximum(least - _FINEST, 0), most + _COARSEST)
        shifted = columns + xp.where(xp.isinf(least), 0, shift)
        return repeat(xp, passes, centred, capped_for_integers(shifted))

    columns = repeat(xp, _ROUNDS, one_round, xp.zeros_like(sizes))
    if whole is None:
        width = xp.where(upper > lower, upper - lower, xp.inf)[:size]
        columns = xp.minimum(columns, xp.log2(width) + _NARROWEST)
    columns = xp.round(columns)
    rows = matrix.row_maxima(given + matrix.of_columns(columns))
    exponents = xp.concatenate([columns, xp.where(xp.isfinite(rows), xp.round(rows), _EMPTY_ROW)])
    # Products of two units must stay finite.
    most = xp.finfo(exponents.dtype).maxexp // 2 - 4
    return xp.ldexp(xp.ones_like(exponents), xp.clip(exponents, -most, most).astype(xp.int32))


def is_speck(size: Values, beside: Values) -> Values:
    """Whether a coefficient of this size looks like what rounding leaves in place of a zero."""
    return (size > 0) & (size < 2.0**-50) & (size < 2.0**-40 * beside)


def _is_speck_in(matrix: Matrix, lower: Values, upper: Values) -> Values:
    """The specks beside their row or column, unless a bound shows their variable to be huge."""
    xp, sizes = namespace(lower), abs(matrix.values)
    bounds = _largest_limits(lower, upper)[: matrix.shape[1]]
    beside = xp.maximum(
        matrix.of_rows(matrix.row_maxima(sizes)), matrix.of_columns(matrix.column_maxima(sizes))
    )
    # Where real coefficients run from tiny to huge, the tiniest are only in other units.
    is_wild = (sizes > 2.0**33).any() & ((sizes > 2.0**-46) & (sizes < 2.0**-33)).any()
    return is_speck(sizes, beside / xp.maximum(matrix.of_columns(bounds) / 2**10, 1)) & ~is_wild


def _largest_limits(lower: Values, upper: Values) -> Values:
    """Each entry's larger finite limit, or zero."""
    xp = namespace(lower)
    return xp.maximum(*(xp.where(xp.isfinite(v), xp.abs(v), 0) for v in (lower, upper)))


def _limit_sizes(matrix: Matrix, logs: Values, lower: Values, upper: Values) -> Values:
    """Each entry's larger finite limit, or infinity if that is missing or zero."""
    xp, size = namespace(lower), matrix.shape[1]
    limits = xp.log2(_largest_limits(lower, upper))
    steps = limits - xp.concatenate([xp.zeros_like(limits[:size]), matrix.row_maxima(logs)])
    largest = xp.minimum(_finite(steps).max(initial=-np.inf), 0)
    return xp.where(steps > largest - _ROUNDED, limits, xp.inf)


def _variable_sizes(matrix: Matrix, logs: Values, limits: Values, is_boxed: Values) -> Values:
    """How large the limits suggest that each variable is, or infinity if they do not say.

    It is the step that first moves some row by the size of its limit. A row whose limit is zero
    takes the size of its largest known term.
    """
    xp, size = namespace(limits), matrix.shape[1]
    largest = xp.minimum(
        matrix.of_rows(matrix.row_maxima(logs)), matrix.of_columns(matrix.column_maxima(logs))
    )
    logs = xp.where(logs > largest - _SLIGHT, logs, -xp.inf)

    def first_step(rows: Values) -> Values:
        return -matrix.column_maxima(logs - matrix.of_rows(rows))

    def spread(sizes: Values) -> Values:
        rows = matrix.row_maxima(logs + matrix.of_columns(_finite(sizes)))
        return xp.where(xp.isfinite(sizes), sizes, first_step(-_finite(-rows)))

    sizes = first_step(limits[size:])
    sizes = xp.where(is_boxed | xp.isinf(sizes), xp.minimum(sizes, limits[:size]), sizes)
    return repeat(xp, 2 * _HOPS, spread, sizes)


def _weights(matrix: Matrix, logs: Values, sizes: Values, is_balance: Values) -> Values:
    """How much each coefficient matters: in its column as given, or as a term in its row.

    In a row whose limit is zero, the largest term is set by the next, which thus counts in full.
    """
    xp, terms = namespace(sizes), logs + matrix.of_columns(sizes)
    in_column = logs - matrix.of_columns(matrix.column_maxima(logs))
    largest = matrix.row_maxima(terms)
    is_largest = terms == matrix.of_rows(largest)
    second = matrix.row_maxima(xp.where(is_largest, -xp.inf, terms))
    has_one_largest = matrix.row_sums(is_largest.astype(logs.dtype)) == 1
    in_row = terms - matrix.of_rows(xp.where(is_balance & has_one_largest, second, largest))
    weights = xp.exp2(xp.minimum(xp.maximum(in_column, in_row) + _FULL_WEIGHT, 0))
    return xp.where(xp.isfinite(logs), weights, 0)


def _largest_nearby(matrix: Matrix, links: Values, values: Values) -> Values:
    """For each variable, the largest value among those a few linked rows away."""
    xp = namespace(values)

    def hop(values: Values) -> Values:
        rows = matrix.row_maxima(xp.where(links, matrix.of_columns(values), -xp.inf))
        columns = matrix.column_maxima(xp.where(links, matrix.of_rows(rows), -xp.inf))
        return xp.maximum(values, columns)

    return repeat(xp, _HOPS, hop, values)


def _finite(values: Values) -> Values:
    """Minus infinity in place of what is not finite, so that a maximum passes over it."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -xp.inf)
