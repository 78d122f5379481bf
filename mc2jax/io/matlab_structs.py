"""Takes texts, letters and numbers from a MATLAB struct, however MATLAB happened to store them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, as_vector

_SIGNS = {"=": "E", "<": "L", ">": "G"}


class Struct:
    """A struct's fields, as SciPy loads them. One that is empty or blank counts as absent."""

    def __init__(self, record: np.void) -> None:
        fields = {field: record[field] for field in record.dtype.names or ()}
        self._fields = {field: value for field, value in fields.items() if not _is_blank(value)}
        self._used: set[str] = set()

    def __contains__(self, field: str) -> bool:
        return field in self._fields

    def shape(self, field: str) -> tuple[int, ...]:
        """The shape of a field of numbers, and (0, 0) for any other."""
        value = self._real(field)
        return (0, 0) if value is None else value.shape

    def has_nonzeros(self, field: str) -> bool:
        """Whether a field holds numbers, and not only zeros."""
        value = self._real(field)
        return value is not None and bool(np.any(value.data if sparse.issparse(value) else value))

    def is_passed_over(self, field: str) -> bool:
        """Whether a field holds more than zeros, and nothing has been taken from it."""
        is_zero = self._real(field) is not None and not self.has_nonzeros(field)
        return field in self and field not in self._used and not is_zero

    def matrix(self, field: str, shape: tuple[int, int]) -> sparse.csr_array:
        """A matrix of the given shape. An absent one is zero."""
        if field not in self:
            return sparse.csr_array(shape)
        value = self._take_numbers(field)
        if value.shape != shape:
            raise InputError(f"{field} has shape {value.shape}, but the other fields need {shape}")
        return sparse.csr_array(value, dtype=float)

    def vector(self, field: str, size: int, default: float | None = None) -> Floats:
        """A row or a column of numbers. With a default, the field may be absent."""
        if field not in self and default is not None:
            return np.full(size, default)
        value = self._take_numbers(field)
        if value.shape not in ((size, 1), (1, size)):
            raise InputError(f"{field} has shape {value.shape}; expected {size} values")
        return as_vector(field, value, size)

    def texts(self, field: str) -> list[str]:
        """The cells of a cell array, or the rows of a character array. What is no text is empty."""
        return [_text(cell).strip() for cell in np.ravel(self._fields.get(field, []))]

    def letters(self, field: str, size: int, allowed: str) -> NDArray[np.str_]:
        """A capital for each of `size` items. The first allowed one stands in for any blank."""
        cells = np.ravel(self._fields.get(field, []))
        if cells.dtype.kind in "iuf":  # Letters that are assigned into numbers become their codes.
            stated = [chr(int(code)) if 0 <= code < 128 else "?" for code in cells]
        elif cells.size == 1:
            stated = list(_text(cells[0]))
        else:
            stated = [_text(cell) for cell in cells]
        letters = [each.strip(" \0").upper() or allowed[0] for each in stated]
        letters = [_SIGNS.get(each, each) for each in letters]
        for letter in sorted(set(letters) - set(allowed))[:1]:
            raise InputError(f"{field} may hold only {', '.join(allowed)}, not {letter[:40]!r}")
        if set(letters) <= {allowed[0]}:  # The default needs no length to be understood.
            letters = [allowed[0]]
        if len(letters) not in (1, size):
            raise InputError(f"{field} has {len(letters):,} letters; expected {size:,}")
        self._used.add(field)
        return np.broadcast_to(letters, size)

    def _take_numbers(self, field: str) -> Any:
        self._used.add(field)
        value = self._real(field)
        if value is None:
            raise InputError(f"{field} is not a matrix of real numbers")
        return value

    def _real(self, field: str) -> Any:
        """A dense or sparse matrix, or None if the field holds anything else."""
        value = self._fields.get(field)
        if value is None or value.ndim != 2:
            return None
        if sparse.issparse(value):
            is_outside = (value.indices < 0) | (value.indices >= value.shape[0])
            if is_outside.any() or (np.diff(value.indptr) < 0).any():
                raise InputError(f"{field} is damaged: its indices do not fit its shape")
        return value if value.dtype.kind in "biuf" else None


def _is_blank(value: Any) -> bool:
    if value is None or 0 in value.shape:
        return True
    if value.dtype.kind == "O" and value.size == 1 and isinstance(value.flat[0], np.ndarray):
        return _is_blank(value.flat[0])
    return value.dtype.kind == "U" and not "".join(value.flat).strip(" \0")


def _text(cell: object) -> str:
    while isinstance(cell, np.ndarray) and cell.size == 1:
        cell = cell.flat[0]
    return str(cell) if isinstance(cell, str) else ""
