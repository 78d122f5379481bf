"""Turns the random bounds of an SMPS model into rows, as a `Law` cannot change a bound."""

import math

import numpy as np
from scipy import sparse

from mc2jax.io.files import unused_name
from mc2jax.io.periods import Periods
from mc2jax.model.problem import Floats, Problem
from mc2jax.model.scenario_laws import RIGHT_SIDE

Element = tuple[int, int]
# In the place of an element's row, these stand for a bound of its column.
LOWER, UPPER = -2, -3


class BoundRows:
    """The rows that hold random bounds. A variable's own bound widens to fit every outcome."""

    def __init__(self, first_row: int) -> None:
        self._first_row = first_row
        self._widest: dict[Element, float] = {}
        self._limits: dict[Element, float] = {}

    def changes(self, bound: Element, values: Floats, *, is_normal: bool) -> dict[Element, Floats]:
        """The elements that give a bound these values, with their changes from the core."""
        side, column = bound
        extent = np.array([-math.inf, math.inf]) if is_normal else values
        self._widest[bound] = extent.min() if side == LOWER else extent.max()
        if (extent == extent[0]).all():
            return {}
        row, is_limit = self._first_row + len(self._limits), np.isfinite(values)
        limit = self._limits[bound] = values[np.abs(values).argmin()]
        found = {(row, RIGHT_SIDE): np.where(is_limit, values, 0.0) - limit}
        # In an outcome with no limit, the variable leaves the row.
        return found if is_limit.all() else found | {(row, column): is_limit - 1.0}

    def added_to(self, core: Problem, periods: Periods) -> tuple[Problem, Periods]:
        """The core with these rows after its own, each in the period of its variable."""
        if not self._widest:
            return core, periods
        bounds = {LOWER: core.lower.copy(), UPPER: core.upper.copy()}
        for (side, column), value in self._widest.items():
            bounds[side][column] = value
        sides, columns = np.array(list(self._limits), np.intp).reshape(-1, 2).T
        limits, names, taken = list(self._limits.values()), [], set(core.row_names)
        for side, column in self._limits:
            name = f"{core.names[column]}.{'lower' if side == LOWER else 'upper'}"
            names.append(unused_name(name, taken))
        rows = sparse.eye_array(core.num_variables, format="csr")[columns]
        core = core.replace(
            matrix=sparse.vstack([core.matrix, rows], format="csr"),
            row_lower=np.append(core.row_lower, np.where(sides == LOWER, limits, -math.inf)),
            row_upper=np.append(core.row_upper, np.where(sides == UPPER, limits, math.inf)),
            lower=bounds[LOWER],
            upper=bounds[UPPER],
            row_names=[*core.row_names, *names],
        )
        return core, periods._replace(of_row=np.append(periods.of_row, periods.of_column[columns]))
