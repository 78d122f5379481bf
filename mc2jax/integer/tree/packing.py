"""Scales and pads a presolved model into the arrays of the tree's compiled program.

Every unit is a power of two, so scaling rounds nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.checks.convexity import is_convex
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import close_size
from mc2jax.integer.nodes.model import Curvature, NodeModel, Slices
from mc2jax.integer.presolve.propagation import loosened
from mc2jax.integer.presolve.tightening import Presolved, Rows
from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.presolve.matrices import power_of_two
from mc2jax.runtime.policy import TreePolicy

_SLICE_WIDTH = 4
# In rows times variables.
_LARGEST_FOR_CUTS = 1_000_000
_EPSILON = float(np.finfo(float).eps)


class Shape(NamedTuple):
    """The padded sizes. Models of one shape share a compiled program."""

    rows: int
    variables: int
    side_slices: int
    end_slices: int

    @classmethod
    def needed_by(cls, model: Presolved) -> "Shape":
        sides = _sides(model.rows, model.cost)
        slices = (_slices_per_line(lines).sum() for lines in (sides, sides.T.tocsr()))
        return cls(len(model.rows.lower), len(model.cost) + 1, *map(int, slices))

    @classmethod
    def with_room(cls, model: Presolved) -> "Shape":
        """What the model needs plus room for cuts, unless it fits the smallest shape without."""
        needed = cls.needed_by(model)
        if needed.fits_in(_SMALLEST) or not suits_cuts(model):
            return needed
        rows = 8 + min(needed.rows, needed.variables // 2, 500)
        slices = 50 + min(needed.rows + needed.variables, 25 * rows)
        return cls(*(a + b for a, b in zip(needed, (rows, 0, slices, slices), strict=True)))

    def has_room_for(self, model: Presolved, cuts: Rows) -> Mask:
        """Which of these rows `matrix @ z <= upper` can join the model, taken in order."""
        sides = _sides(model.rows, model.cost)
        filled = np.bincount(sides.indices, minlength=sides.shape[1])
        free = np.subtract(self, Shape.needed_by(model))
        ends = cuts.matrix.indices + len(model.cost) * (cuts.matrix.data < 0)
        is_taken = np.zeros(len(cuts.upper), bool)
        for at, own in enumerate(np.split(ends, cuts.matrix.indptr[1:])[:-1]):
            needs = 1, 0, -(-len(own) // _SLICE_WIDTH), (filled[own] % _SLICE_WIDTH == 0).sum()
            # No cut takes over an eighth of the free slices, which leaves room for later rounds.
            if (free >= needs).all() and free[2] >= 8 * needs[2]:
                free, is_taken[at] = free - needs, True
                filled[own] += 1
        return is_taken

    def rounded_up(self, headroom: float = 1.0) -> "Shape":
        """The next of a few standard shapes."""
        if self.fits_in(_SMALLEST):
            return _SMALLEST
        shape = Shape(*(close_size(int(headroom * size), 8) for size in self))
        # With a round width, all of a tableau's column would compete for one set of the cache.
        return shape._replace(variables=shape.variables | 8)

    def fits_in(self, other: "Shape") -> bool:
        return all(mine <= theirs for mine, theirs in zip(self, other, strict=True))

    @property
    def child_work(self) -> float:
        """About what one child costs, with ten sparse pivots."""
        slices = self.side_slices + self.end_slices
        return 1e4 + 40.0 * slices + 120 * (self.rows + self.variables)


_SMALLEST = Shape(24, 40, 128, 128)


def suits_cuts(model: Presolved) -> bool:
    """Whether there is a linear bound to raise, and a tableau small enough to be filled in."""
    has_bound_to_raise = model.hessian is None and bool(model.cost.any())
    return has_bound_to_raise and math.prod(model.rows.matrix.shape) <= _LARGEST_FOR_CUTS


class TreeShapes:
    """The shapes that one call has compiled.

    Args:
        headroom: How much larger than needed to make a new one, if later models will grow.
    """

    def __init__(self, headroom: float = 1.0) -> None:
        self._headroom = headroom
        self._known: list[Shape] = []

    def shape_for(self, needed: Shape, work_ahead: float = 0.0, *, may_grow: bool = False) -> Shape:
        """The least known shape that fits, unless a new one would repay its compilation.

        If later models `may_grow`, a new shape leaves them as much room as is still cheap.
        """
        new = needed.rounded_up(self._headroom)
        fitting = [shape for shape in self._known if needed.fits_in(shape)]
        if fitting:
            known = min(fitting, key=lambda shape: shape.child_work)
            if may_grow:
                growth = np.clip(known.child_work / needed.child_work / 4, 1.5, 8)
                new = Shape(*map(min, needed.rounded_up(growth), known))
            saving = work_ahead * (1 - new.child_work / known.child_work)
            if saving < 1.5 * TreePolicy.compilation * len(self._known):
                return known
        self._known.append(new)
        return new


class Packed(NamedTuple):
    """A `NodeModel`, and the units of its variables, its rows and its energy."""

    arrays: NodeModel
    unit: Floats
    row_unit: Floats
    energy_unit: float


def pack(model: Presolved, shape: Shape, seed: int) -> Packed:
    """The arrays of a model that fits `shape`, with seeded noise to steer the pivots."""
    unit, row_unit = np.split(model.units, [len(model.cost)])
    cost, hessian = model.cost * unit, model.hessian
    sizes = np.abs(cost)
    if hessian is not None:
        hessian = (hessian * unit * unit[:, None]).toarray()
        sizes = sizes + np.abs(hessian).max(axis=1)
    energy_unit = float(power_of_two(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0

    def variables(values: np.ndarray, fill: float = 0) -> np.ndarray:
        return np.pad(values, (0, shape.variables - len(values)), constant_values=fill)

    def rows(values: Floats, fill: float) -> Floats:
        return np.pad(values, (0, shape.rows - len(values)), constant_values=fill)

    matrix = sparse.csr_array(model.rows.matrix * unit / row_unit[:, None])
    matrix.resize(shape.rows, shape.variables)
    row_lower = rows(model.rows.lower / row_unit, -np.inf)
    row_upper = rows(model.rows.upper / row_unit, np.inf)
    cost = variables(cost / energy_unit)
    sides = _sides(Rows(matrix, row_lower, row_upper), cost)
    ends = sides.T.tocsr()
    least, most = model.least / unit, model.most / unit
    lower, upper = loosened(model.lower / unit, model.upper / unit, least, most)
    lower, upper = np.append(variables(lower), row_lower), np.append(variables(upper), row_upper)
    limits = np.abs(np.append(lower, upper))

    # Noise breaks the ties on which pivots stall. It goes where it can cost a bound little.
    width = np.where(model.whole, most - least, np.inf)
    noise = np.random.default_rng(seed).uniform(0.5, 1, len(width)) / np.maximum(width, 1)
    tilt = 1e-6 if model.energy_step or not cost.any() else 1e-8
    noise = tilt * variables(noise) * (np.abs(cost) + 0.1)
    switch, switched = np.full((2, shape.variables), -1, np.int32)
    binary, variable = model.switches.T
    switch[variable], switched[binary] = binary, variable
    curvature = None
    if hessian is not None:
        padded = np.pad(hessian / energy_unit, (0, shape.variables - len(hessian)))
        curvature = Curvature(on_host(padded), on_host(np.array(is_convex(hessian))))
    longest = max(np.diff(lines.indptr).max() for lines in (sides, ends))
    entry_unit = np.append(variables(unit, 1), rows(row_unit, 1))
    leeway = rows(model.leeway / row_unit, 0)
    arrays = NodeModel(
        cost=on_host(cost),
        tilted_cost=on_host(cost + noise),
        matrix=on_host(matrix.toarray()),
        lower=on_host(lower),
        upper=on_host(upper),
        tolerance=on_host(np.clip(1e-7 / entry_unit, 1e-13, 1e-9)),
        whole=on_host(variables(model.whole, True)),
        by_side=_sliced(sides, shape.side_slices),
        by_end=_sliced(ends, shape.end_slices),
        leeway=on_host(np.concatenate([leeway, leeway, [0]])),
        rounding=on_host(np.array(_EPSILON * (longest / _SLICE_WIDTH + 8))),
        switch=on_host(switch),
        switched=on_host(switched),
        far=on_host(np.array(1e3 * np.clip(limits[np.isfinite(limits)].max(), 1e3, 1e12))),
        curvature=curvature,
    )
    return Packed(arrays, unit, row_unit, energy_unit)


def _sides(rows: Rows, cost: Floats) -> sparse.csr_array:
    """The sizes by side and end, as `NodeModel` defines them. A missing limit has none."""
    signed = sparse.vstack([rows.matrix, -rows.matrix, sparse.csr_array(cost[None])], format="coo")
    kept = np.isfinite(np.concatenate([rows.upper, rows.lower, [0]]))[signed.row] & (
        signed.data != 0
    )
    end = signed.col + len(cost) * (signed.data < 0)
    elements = np.abs(signed.data[kept]), (signed.row[kept], end[kept])
    return sparse.csr_array(elements, (signed.shape[0], 2 * len(cost)))


def _slices_per_line(lines: sparse.csr_array) -> Indices:
    return -(-np.diff(lines.indptr) // _SLICE_WIDTH)


def _sliced(lines: sparse.csr_array, count: int) -> Slices:
    slices, lengths = _slices_per_line(lines), np.diff(lines.indptr)
    within = np.arange(lines.nnz) - np.repeat(lines.indptr[:-1], lengths)
    first_slice = np.repeat(slices.cumsum() - slices, lengths)
    at = within % _SLICE_WIDTH, first_slice + within // _SLICE_WIDTH
    index, size = np.zeros((_SLICE_WIDTH, count), np.uint32), np.zeros((_SLICE_WIDTH, count))
    index[at], size[at] = lines.indices, lines.data
    # The padding adds zeros, and is spread over the lines so that no sum waits for the last.
    owner = np.arange(count, dtype=np.uint32) % len(slices)
    owner[: slices.sum()] = np.repeat(np.arange(len(slices)), slices)
    return Slices(on_host(index), on_host(size), on_host(owner))
