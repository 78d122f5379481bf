"""Turns a file into text, whatever its packing and encoding."""

import bz2
import codecs
import collections
import contextlib
import dataclasses
import gzip
import io
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.io import code_pages

MAX_FILE_BYTES = 256 * 2**20
# Work goes block by block, so that no copy is large and other threads get their turn.
_BLOCK = 2**18
_SAMPLE_BYTES = 4096
# The start of bzip2's first block, or of its end if it has none.
_BZIP2 = re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P)")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Entry(NamedTuple):
    """A variable's value, as a line of a solution file gives it."""

    line: int
    name: str
    value: str


class LineError(Exception):
    """A fault in the line being parsed. The reader adds the file and the line number."""


def located(path: Path, line: int, message: object) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def warn_at(path: Path, line: int, message: str) -> None:
    warn_caller(f"{path}, line {line}: {message}", ModelWarning)


def without_endata(path: Path, sign_of_a_cut: str) -> None:
    """Refuse a file that lacks its last word if something shows a cut, and otherwise warn."""
    if sign_of_a_cut:
        raise InputError(f"{path} is cut off: it has no ENDATA line, and {sign_of_a_cut}")
    message = f"{path} has no ENDATA line. The rest looks whole; check that it was not cut off."
    warn_caller(message, ModelWarning)


class PackedFile:
    """A file that may be packed by gzip or bzip2, and is within the size limit either way."""

    def __init__(self, path: Path) -> None:
        self._path, self._packing = path, ""
        with self._reading():
            if path.stat().st_size > MAX_FILE_BYTES:
                raise too_large(f"{path} is too large")
            # A pipe can be read only once.
            self._held = None if path.is_file() else _start_of(path)
        with self._open() as file:
            while file.read(_BLOCK):
                if file.tell() > MAX_FILE_BYTES:
                    raise too_large(f"{path} is too large once unpacked")

    def read(self, size: int = -1) -> bytes:
        """The first bytes of the contents, or all of them."""
        with self._open() as file:
            return file.read(size)

    @contextlib.contextmanager
    def _open(self) -> Iterator[BinaryIO | gzip.GzipFile | bz2.BZ2File]:
        path, held = self._path, self._held
        with self._reading(), path.open("rb") if held is None else io.BytesIO(held) as file:
            start = file.read(10)
            file.seek(0)
            if start.startswith(b"\x1f\x8b"):
                self._packing = "gzip"
                yield gzip.GzipFile(fileobj=file)
            elif _BZIP2.match(start):
                self._packing = "bzip2"
                yield bz2.BZ2File(file)
            else:
                yield file

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        path = self._path
        try:
            yield
        except EOFError:
            raise InputError(f"{path} is cut off: its {self._packing} data ends early") from None
        except (OSError, zlib.error) as error:
            if reason := getattr(error, "strerror", None):
                raise InputError(f"cannot read {path}: {reason}") from None
            raise InputError(f"{path} holds damaged {self._packing} data: {error}") from None


@dataclasses.dataclass
class Decoding:
    """The encoding that the user stated for one reading, and the files whose own was guessed."""

    stated: str | None = None
    guesses: dict[Path, str] = dataclasses.field(default_factory=dict)

    def warn_of(self, names: Iterable[str]) -> None:
        """Warn if a guess bears on the names that were read, and not only on comments."""
        for path, encoding in list(self.guesses.items())[:1]:
            is_plain = code_pages.is_plainly_western if encoding == "cp1252" else str.isascii
            if name := next((name for name in names if not is_plain(name)), None):
                effect = f", which gives names such as {name[:40]!r}"
                warn_caller(f"{path} {_guessed(encoding, effect)}.", ModelWarning)


_decoding: ContextVar[Decoding | None] = ContextVar("decoding", default=None)


@contextlib.contextmanager
def decoding(encoding: str | None) -> Iterator[Decoding]:
    """Holds for each `TextFile` that a reader opens. An error then tells of any guess."""
    if encoding is not None and not _is_encoding(encoding):
        raise InputError(f"unknown encoding {encoding!r}; try one like cp1251, gbk or cp932")
    current = Decoding(encoding)
    token = _decoding.set(current)
    try:
        yield current
    except InputError as error:
        for path, guess in current.guesses.items():
            if str(path) in str(error):
                raise InputError(f"{error}. The file {_guessed(guess)}") from None
        raise
    finally:
        _decoding.reset(token)


def _guessed(encoding: str, effect: str = "") -> str:
    return (
        f"is not UTF-8, and is read in the encoding {encoding}{effect}. If that is wrong, "
        "save it as UTF-8, or name its encoding with --encoding or `encoding`"
    )


class TextFile(PackedFile):
    """A file that is known to hold text, and is decoded as it is read.

    A byte-order mark decides the encoding. Next come the `names` that the file is expected to
    hold, the user's word, UTF-8, and an XML declaration. What is left is a guess.
    """

    def __init__(self, path: Path, names: Iterable[str] = ()) -> None:
        super().__init__(path)
        current = _decoding.get() or Decoding()
        for encoding, is_guess in self._encodings(names, current.stated):
            self._encoding = encoding
            try:
                is_binary = any("\0" in block for block in self.blocks())
            except UnicodeError:
                continue
            if is_guess and not is_binary:
                current.guesses[path] = self._encoding
            break
        else:
            raise InputError(f"{path} is cut off or damaged: it is not valid {self._encoding} text")
        if is_binary:
            raise InputError(f"{path} is not a text file")
        if not any(block.strip() for block in self.blocks()):
            raise InputError(f"{path} is empty")

    def _encodings(self, names: Iterable[str], stated: str | None) -> Iterator[tuple[str, bool]]:
        """The encodings to try in turn, and whether each would be a guess."""
        start = self.read(200)
        if marked := _marked_encoding(start[:4]):
            yield marked, False
            return
        if telling := [name for name in names if not name.isascii()]:
            sample, first = self._sample(), [stated or "utf-8", "utf-8"]
            for encodings in (first, code_pages.CODE_PAGES):
                for encoding in code_pages.by_names(sample, telling, encodings):
                    yield encoding, False
        yield stated or "utf-8", False
        if stated:
            return
        if (declared := _XML_ENCODING.match(start)) and _is_encoding(declared[1].decode()):
            yield declared[1].decode(), False
        for encoding in (*code_pages.by_script(self._sample()), "cp1252", "latin-1"):
            yield encoding, True

    def _sample(self) -> bytes:
        """The first stretches of the file that are not ASCII, each with what lies around it."""
        sample = b""
        with self._open() as file:
            while len(sample) < _SAMPLE_BYTES and (block := file.read(_BLOCK) + file.readline()):
                if not block.isascii():
                    # No code page has a quote or a line's end inside a character.
                    pieces = re.split(rb'["\r\n]', block)
                    sample += b"".join(piece + b"\n" for piece in pieces if not piece.isascii())
        return sample[:_SAMPLE_BYTES]

    def blocks(self) -> Iterator[str]:
        """Runs of whole lines, with newlines for their endings."""
        with self._open() as file, io.TextIOWrapper(file, self._encoding) as stream:
            while block := stream.read(_BLOCK):
                yield (block + stream.readline()).lstrip("\ufeff").rstrip("\x1a")

    def ends_in_newline(self) -> bool:
        (last,) = collections.deque(self.blocks(), maxlen=1)
        return last.rstrip(" \t").endswith("\n")

    def lines(self) -> Iterator[str]:
        return itertools.chain.from_iterable(
            block.removesuffix("\n").split("\n") for block in self.blocks()
        )


def parse_number(token: str, *, finite: bool = True) -> float:
    """A number as model files write it, Fortran's 1.0D3 included."""
    try:
        value = float(token)
    except ValueError:
        try:
            value = float(token.lower().replace("d", "e"))
        except ValueError:
            raise LineError(f"expected a number, found {token[:40]!r}") from None
    if math.isfinite(value):
        return value
    if math.isnan(value):
        raise LineError("a value is NaN")
    if finite:
        raise LineError(f"a value must be finite, found {token[:40]!r}")
    return value


def is_number(token: str) -> bool:
    try:
        parse_number(token, finite=False)
    except LineError:
        return False
    return True


def too_large(fault: str) -> InputError:
    return InputError(f"{fault}: the limit is {MAX_FILE_BYTES // 2**20} MiB")


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_FILE_BYTES + 1)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
