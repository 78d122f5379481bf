"""Turns a model file into lines of text, whatever its packing and encoding."""

import codecs
import gzip
import math
import zlib
from pathlib import Path

from mc2jax.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class LineError(Exception):
    """A fault in the line being parsed. The reader adds the file and the line number."""


def located(path: Path, line: int, message: object) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def read_lines(path: Path) -> list[str]:
    """The file's lines, unpacked and decoded."""
    text = _decode(path, _read_bytes(path)).rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def parse_number(token: str, *, finite: bool = True) -> float:
    """A number as model files write it, Fortran's 1.0D3 included."""
    try:
        value = float(token)
    except ValueError:
        try:
            value = float(token.lower().replace("d", "e"))
        except ValueError:
            raise LineError(f"expected a number, found {token[:40]!r}") from None
    if math.isnan(value):
        raise LineError("a value is NaN")
    if finite and math.isinf(value):
        raise LineError(f"a coefficient must be finite, found {token[:40]!r}")
    return value


def _read_bytes(path: Path) -> bytes:
    limit = f"the limit is {MAX_FILE_BYTES // 2**20} MiB"
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is too large: {limit}")
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_FILE_BYTES + 1)
    except EOFError:
        raise InputError(f"{path} is cut off: its gzip data ends early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} holds damaged gzip data: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is too large once unpacked: {limit}")
    return data


def _decode(path: Path, data: bytes) -> str:
    declared = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if declared is None and data[:4].count(0) == 2:
        declared = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for encoding in [declared] if declared else ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(encoding).lstrip("\ufeff")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is cut off or damaged: it is not valid {declared} text")
