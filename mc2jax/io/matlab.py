"""Opens a MATLAB file with SciPy, once its sizes and its structure have been checked.

SciPy trusts the sizes and type codes in a file, so a damaged one could fill the memory or crash it.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

from mc2jax.errors import InputError
from mc2jax.io import text

_HEADER_BYTES, _MAX_DEPTH = 128, 50
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_VERSION_5, _VERSION_7_3 = 0x0100, 0x0200
# Type codes of data elements.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Classes of arrays. Those from text to 64-bit integers hold plain data only.
_CELL, _OBJECT, _TEXT, _SPARSE, _LAST_NUMERIC = 1, 3, 4, 5, 15
_COMPLEX_FLAG = 0x0800


def load_variables(path: Path) -> dict[str, object]:
    """The variables in a file of MATLAB's versions 5 to 7, as `scipy.io.loadmat` gives them."""
    from scipy.io import loadmat  # slow to load, and most runs read no such file

    data = text.PackedFile(path).read()
    order = _BYTE_ORDERS.get(data[126:_HEADER_BYTES], "")
    version = struct.unpack_from(f"{order}H", data, 124)[0] if order else None
    if version == _VERSION_7_3:
        raise InputError(
            f"{path} is a MATLAB v7.3 file, which is HDF5 and is not supported. "
            "In MATLAB, save it again with save(name, 'model', '-v7')"
        )
    if version != _VERSION_5:
        raise InputError(f"{path} is not a MATLAB file of versions 5 to 7")
    try:
        _check(path, memoryview(data)[_HEADER_BYTES:], order)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy raises whatever its parser happens to meet.
        raise InputError(f"{path} is cut off or damaged: {error}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check(path: Path, data: memoryview, order: str) -> None:
    room = text.MAX_FILE_BYTES
    for code, body in _elements(data, order):
        if code == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            room -= len(unpacked)
            if room < 0:
                raise text.too_large(f"{path} is too large once unpacked")
            [(code, body)] = _elements(memoryview(unpacked), order)
        if code != _MATRIX:
            raise ValueError("a variable is not an array")
        _check_array(body, order, depth=0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the bytes of each data element."""
    at = 0
    while at < len(data):
        code, size = struct.unpack_from(f"{order}II", data, at)
        if code >> 16:  # a small element has its size and its data inside the tag
            yield code & 0xFFFF, data[at + 4 : at + 4 + (code >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("its data ends early")
        yield code, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if code == _COMPRESSED else -size % 8)


def _check_array(data: memoryview, order: str, depth: int) -> None:
    """An array must hold the parts that its class and its shape promise."""
    if not data:
        return
    if depth > _MAX_DEPTH:
        raise ValueError("its arrays are nested too deeply")
    parts = list(_elements(data, order))
    plain = [body for code, body in parts if code in _PLAIN_TYPES]
    inner = [body for code, body in parts[len(plain) :] if code == _MATRIX]
    if len(plain) + len(inner) < len(parts) or len(plain) < 3 or len(plain[0]) != 8:
        raise ValueError("an array has parts of an unknown type")
    flags = struct.unpack_from(f"{order}I", plain[0])[0]
    kind = flags & 0xFF
    if kind <= _LAST_NUMERIC:
        shape = struct.unpack(f"{order}{len(plain[1]) // 4}I", plain[1])
        size = math.prod(shape)
        if kind >= _TEXT:
            expected = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG), 0
        elif kind == _CELL:
            expected = 3, size
        else:
            name_length = struct.unpack(f"{order}I", plain[-2])[0]
            expected = 5 + (kind == _OBJECT), size * (len(plain[-1]) // name_length)
        is_huge = kind != _SPARSE and size > len(data)
        if (len(plain), len(inner)) != expected or is_huge or len(shape) < 2:
            raise ValueError("an array does not match its stated shape")
    for body in inner:
        _check_array(body, order, depth + 1)
