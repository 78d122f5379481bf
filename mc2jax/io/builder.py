"""Collects what a reader finds, by name, and makes a `Problem` of it."""

import math
import warnings
from array import array
from pathlib import Path

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError, ModelWarning
from mc2jax.problem import Problem, Sense


class Triples:
    """A sparse matrix that grows one element at a time. Repeated elements add up."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("q"), array("q"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def to_sparse(self, shape: tuple[int, int]) -> sparse.csr_array:
        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=shape)


class ModelBuilder:
    """A model in the making. Its dictionaries hold only what the file stated."""

    def __init__(self) -> None:
        self.name = ""
        self.sense: Sense = "min"
        self.constant = 0.0
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integrality: dict[int, int] = {}
        self.matrix = Triples()
        self.hessian = Triples()

    def column(self, name: str) -> int:
        """The column's index. A new name makes a new column."""
        return self.columns.setdefault(name, len(self.columns))

    def add_row(self, name: str, lower: float, upper: float) -> int:
        self.rows[name] = len(self.rows)
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return self.rows[name]

    def mark(self, column: int, integrality: int) -> None:
        self.integrality[column] = self.integrality.get(column, 0) | integrality

    def build(self, path: Path) -> Problem:
        names = list(self.columns)
        size = len(names)
        negative = [j for j, upper in self.upper.items() if upper < 0 and j not in self.lower]
        if negative:
            listed = ", ".join(names[j] for j in negative[:10]) + ", ..." * (len(negative) > 10)
            warnings.warn(
                f"{path}: a negative upper bound with no lower bound on {listed}. The lower bound "
                "is taken as minus infinity; some readers keep 0. State it to be sure.",
                ModelWarning,
                stacklevel=2,
            )
            self.lower.update(dict.fromkeys(negative, -math.inf))

        def dense(stated: dict[int, float] | dict[int, int], default: float) -> np.ndarray:
            values = np.full(size, default)
            values[list(stated)] = list(stated.values())
            return values

        try:
            return Problem(
                dense(self.cost, 0.0),
                self.matrix.to_sparse((len(self.rows), size)),
                self.row_lower,
                self.row_upper,
                dense(self.lower, 0.0),
                dense(self.upper, math.inf),
                hessian=self.hessian.to_sparse((size, size)),
                integrality=dense(self.integrality, 0),
                sense=self.sense,
                constant=self.constant,
                names=names,
                row_names=list(self.rows),
                name=self.name or path.name.split(".")[0],
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
