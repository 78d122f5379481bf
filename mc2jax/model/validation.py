"""Turns users' arguments into checked arrays, or raises an `InputError` that names the fault."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mc2jax.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix

# Model files write 1e20 or 1e30 for "no limit".
INFINITE = 1e20


def as_array(name: str, value: Any) -> Floats:
    """A float64 copy of `value`, or an `InputError` that names the argument."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers are not supported")
        return np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def as_vector(name: str, value: object, size: int | None = None, *, finite: bool = False) -> Floats:
    """A float64 vector without NaN. A scalar is broadcast to `size`."""
    array = as_array(name, value)
    if array.ndim == 0 and size is not None:
        array = np.full(size, array)
    vector = np.atleast_1d(array.squeeze())
    if vector.ndim != 1 or size not in (None, len(vector)):
        wanted = "a vector" if size is None else f"{size} values"
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    bad = np.flatnonzero(~np.isfinite(vector) if finite else np.isnan(vector))
    if bad.size:
        what = "NaN" if np.isnan(vector[bad[0]]) else "infinite"
        raise InputError(f"{name}[{bad[0]}] is {what}")
    return vector


def as_matrix(name: str, value: MatrixLike | None, columns: int) -> sparse.csr_array:
    """A finite sparse matrix with the given number of columns. None has no rows."""
    if value is None:
        return sparse.csr_array((0, columns))
    given: sparse.sparray = value
    if not sparse.issparse(value) or np.iscomplexobj(value):
        dense = as_array(name, value)
        given = dense.reshape(0, columns) if dense.size == 0 else np.atleast_2d(dense)
    if given.ndim != 2 or given.shape[1] != columns:
        raise InputError(f"{name} has shape {given.shape}; expected {columns} columns")
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        triples = matrix.tocoo()
        at = np.flatnonzero(~np.isfinite(triples.data))[0]
        what = "NaN" if np.isnan(triples.data[at]) else "infinite"
        raise InputError(f"{name}[{triples.row[at]}, {triples.col[at]}] is {what}")
    return matrix


def epsilon_of(value: Any) -> float:
    """The spacing at 1 of the floats that an array came in, or of float64 if that is wider."""
    dtype = np.dtype(value.dtype if sparse.issparse(value) else np.asarray(value).dtype)
    if dtype.name == "bfloat16":  # JAX's, which NumPy does not know as a float
        return 2.0**-7
    return float(np.finfo(dtype if dtype in (np.float16, np.float32) else float).eps)


def as_symmetric(name: str, value: MatrixLike | None, size: int) -> sparse.csr_array:
    """A square matrix that is symmetric up to its own dtype's rounding, made exactly so."""
    matrix = as_matrix(name, value, size)
    if matrix.shape[0] != size:
        raise InputError(f"{name} has shape {matrix.shape}; expected ({size}, {size})")
    skew = abs(matrix - matrix.T).tocoo()
    root = np.sqrt(np.abs(matrix.diagonal()))
    # An inverse loses some digits of each entry, and a difference those of the largest.
    epsilon, largest = epsilon_of(value), np.abs(matrix.data).max(initial=0)
    allowed = np.clip(1e3 * epsilon, 1e-7, 2e-2) * root[skew.row] * root[skew.col]
    allowed += np.clip(16 * epsilon, 1e-10, 1e-3) * largest
    for at in np.flatnonzero(skew.data > allowed)[:1]:
        i, j = skew.row[at], skew.col[at]
        raise InputError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]:g} "
            f"but [{j}, {i}] is {matrix[j, i]:g}"
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def as_names(name: str, value: Sequence[str] | None, size: int, prefix: str) -> tuple[str, ...]:
    """`size` distinct labels; None gives `prefix` and a number."""
    if value is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    names = tuple(map(str, value))
    if len(names) != size:
        raise InputError(f"{name} has {len(names)} entries; expected {size}")
    if len(set(names)) != size:
        raise InputError(f"{name} holds {Counter(names).most_common(1)[0][0]!r} more than once")
    return names


def as_limits(name: str, value: ArrayLike, size: int, side: int) -> Floats:
    """Lower limits if `side` is -1, or upper ones if it is 1. Huge ones become infinite."""
    limits = as_vector(name, value, size)
    for at in np.flatnonzero(side * limits <= -INFINITE)[:1]:
        raise InputError(f"{name}[{at}] is {limits[at]:g}, which no finite value can meet")
    return np.where(side * limits >= INFINITE, side * np.inf, limits)
