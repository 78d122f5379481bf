"""Collects what a reader finds, by name, and makes a `Problem` of it."""

import math
from array import array
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.text import LineError, warn_at
from mc2jax.model.problem import INTEGER, Floats, Problem, Sense

MAX_NONZEROS = 20_000_000
MAX_NAMES = 4_000_000


def size_fault(names: int, nonzeros: int) -> str:
    """Why a model with so many rows and columns, and nonzeros, is refused. Empty if it fits."""
    if nonzeros > MAX_NONZEROS:
        return f"the model is too large: the limit is {MAX_NONZEROS:,} nonzeros"
    if names > MAX_NAMES:
        return f"the model is too large: the limit is {MAX_NAMES:,} rows and columns"
    return ""


class Coefficients:
    """A sparse matrix that grows one element at a time. Repeated elements add up."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def extend(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self.rows.frombytes(np.asarray(rows, np.intc).tobytes())
        self.columns.frombytes(np.asarray(columns, np.intc).tobytes())
        self.values.frombytes(np.asarray(values, float).tobytes())

    def first_repeat(self) -> int | None:
        """The first element whose place an earlier one has taken."""
        places = _places(self.rows, self.columns)
        places.sort()
        if (places[1:] != places[:-1]).all():
            return None
        order = np.argsort(_places(self.rows, self.columns), kind="stable")
        return int(order[1:][places[1:] == places[:-1]].min())

    def first_unmirrored(self) -> int | None:
        """The first nonzero whose transposed place is empty. No place may be repeated."""
        places, mirrored = _places(self.rows, self.columns), _places(self.columns, self.rows)
        lacking = ~np.isin(mirrored, places, assume_unique=True)
        found = np.flatnonzero(lacking & (np.asarray(self.values) != 0))
        return int(found[0]) if found.size else None

    def to_sparse(self, shape: tuple[int, int]) -> sparse.csr_array:
        places = np.asarray(self.rows), np.asarray(self.columns)
        return sparse.csr_array((np.asarray(self.values), places), shape=shape)


class ModelBuilder:
    """A model in the making. Its dictionaries hold only what the file stated.

    A `place` says where something stands in the file, and `line_of` turns it into a line number.
    """

    def __init__(self, path: Path, line_of: Callable[[int], int] = int) -> None:
        self.path = path
        self.name = ""
        self.sense: Sense = "min"
        self.constant = 0.0
        self.columns: dict[str, int] = {}
        self.row_names: list[str] = []
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integrality: dict[int, int] = {}
        self.binary_places: dict[int, int] = {}
        self.matrix = Coefficients()
        self.hessian = Coefficients()
        self._line_of = line_of
        self._negative_places: dict[int, int] = {}
        self._doubts: dict[str, tuple[int, str, int]] = {}

    def require_room(self) -> None:
        """Stop a model that would not fit in memory. Readers call this as they go."""
        nonzeros = len(self.matrix.values) + len(self.hessian.values)
        if fault := size_fault(len(self.columns) + len(self.row_names), nonzeros):
            raise LineError(fault)

    def doubt(self, kind: str, place: int, message: str) -> None:
        """Note a reading that the author may not have meant. `build` warns once of each kind."""
        place, message, count = self._doubts.get(kind, (place, message, 0))
        self._doubts[kind] = place, message, count + 1

    def mark(self, column: int, integrality: int) -> None:
        self.integrality[column] = self.integrality.get(column, 0) | integrality

    def set_lower(self, column: int, value: float, place: int) -> None:
        if self.lower.setdefault(column, value) != value:
            self._replace_bound(self.lower, column, value, place)

    def set_upper(self, column: int, value: float, place: int) -> None:
        if self.upper.setdefault(column, value) != value:
            self._replace_bound(self.upper, column, value, place)
        if value < 0:
            self._negative_places[column] = place

    def _replace_bound(self, side: dict[int, float], column: int, value: float, place: int) -> None:
        message = f"a bound of {side[column]:g} is stated again as {value:g}. The later one is used"
        self.doubt("bound", place, message + "; some readers keep the first.")
        side[column] = value

    def build(self, cost: Floats, row_lower: Floats, row_upper: Floats) -> Problem:
        """The model. This uses the builder up."""
        names = list(self.columns)
        size = len(names)
        self._confine_binaries(names)
        self._open_negative_columns(names)
        lower, upper = dense(self.lower, size, 0.0), dense(self.upper, size, math.inf)
        matrix = self.matrix.to_sparse((len(self.row_names), size))
        # `Problem` copies what it is given, so make room first.
        self.matrix, self.columns, self.lower, self.upper = Coefficients(), {}, {}, {}
        try:
            problem = Problem(
                cost,
                matrix,
                row_lower,
                row_upper,
                lower,
                upper,
                hessian=self.hessian.to_sparse((size, size)) if self.hessian.values else None,
                integrality=dense(self.integrality, size, 0),
                sense=self.sense,
                constant=self.constant,
                names=names,
                row_names=self.row_names,
                name=self.name or self.path.name.split(".")[0],
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        for place, message, count in self._doubts.values():
            others = f" The file has {count - 1:,} more like it." if count > 1 else ""
            warn_at(self.path, self._line_of(place), message + others)
        return problem

    def _confine_binaries(self, names: list[str]) -> None:
        """A binary keeps its other bounds, whether they come before or after."""
        for column, place in self.binary_places.items():
            lower, upper = self.lower.get(column, 0.0), self.upper.get(column, 1.0)
            if not (0 <= lower <= 1 or lower == -math.inf) or 1 < upper < math.inf or upper < 0:
                message = f"{names[column]!r} is binary, but has a bound outside 0 to 1."
                self.doubt("binary", place, message + " Both hold; some readers drop one.")
            self.lower[column], self.upper[column] = max(lower, 0.0), min(upper, 1.0)
            self.mark(column, INTEGER)

    def _open_negative_columns(self, names: list[str]) -> None:
        columns = [j for j in self._negative_places if self.upper[j] < 0 and j not in self.lower]
        if columns:
            listed = ", ".join(names[j] for j in columns[:10]) + ", ..." * (len(columns) > 10)
            self.doubt(
                "negative",
                self._negative_places[columns[0]],
                f"a negative upper bound with no lower bound on {listed}. The lower bound "
                "is taken as minus infinity; some readers keep 0. State it to be sure.",
            )
            self.lower.update(dict.fromkeys(columns, -math.inf))


def _places(rows: ArrayLike, columns: ArrayLike) -> NDArray[np.int64]:
    places = np.array(rows, np.int64)
    places <<= 32
    places += np.asarray(columns)
    return places


def dense(stated: Mapping[int, float], size: int, default: float) -> Floats:
    values = np.full(size, default, float)
    values[np.fromiter(stated, np.intp)] = np.fromiter(stated.values(), float)
    return values
