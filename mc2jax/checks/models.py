"""A sparse model's `Constraints`, kept for as long as the model lives and is not edited."""

import weakref
import zlib
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mc2jax.checks.duality import implied_bounds
from mc2jax.checks.feasibility import Constraints
from mc2jax.checks.matrices import Sparse
from mc2jax.model.validation import Floats

# Bits of an integrality code, as in SciPy: 3 is semi-integer.
INTEGER, SEMICONTINUOUS = 1, 2


class Model(Protocol):
    """The parts of a `Problem` that say which points are feasible."""

    matrix: sparse.csr_array
    integrality: NDArray[np.int8]

    @property
    def entry_lower(self) -> Floats: ...

    @property
    def entry_upper(self) -> Floats: ...


class _Known:
    def __init__(self, checksum: int, constraints: Constraints) -> None:
        self.checksum, self.constraints = checksum, constraints

    @cached_property
    def reach(self) -> tuple[Floats, Floats]:
        return implied_bounds(self.constraints, np.zeros(self.constraints.size), np.float64(0))


_known: weakref.WeakKeyDictionary[Model, _Known] = weakref.WeakKeyDictionary()


def constraints_of(model: Model) -> Constraints:
    """Scaling a model takes far longer than checking a point, so it is done once."""
    return _known_of(model).constraints


def reach_of(model: Model) -> tuple[Floats, Floats]:
    """The least and the greatest that each variable can be, as far as the rows show."""
    return _known_of(model).reach


def _known_of(model: Model) -> _Known:
    matrix, codes = sparse.csr_array(model.matrix), model.integrality
    lower, upper, checksum = model.entry_lower, model.entry_upper, 0
    for array in (matrix.data, matrix.indices, matrix.indptr, lower, upper, codes):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    known = _known.get(model)
    if known is None or known.checksum != checksum:
        whole, semi = codes & INTEGER > 0, codes >= SEMICONTINUOUS
        constraints = Constraints.of(
            Sparse(matrix.astype(float)),
            lower.astype(float),
            upper.astype(float),
            whole=whole if whole.any() else None,
            semi=semi if semi.any() else None,
        )
        known = _known[model] = _Known(checksum, constraints)
    return known
