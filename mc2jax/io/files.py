"""What readers and writers share: files' names, atomic replacement, and names that stay text."""

import contextlib
import csv
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from mc2jax.errors import InputError, ModelWarning, warn_caller

PathLike = str | os.PathLike[str]


def require_writable(path: Path, suffixes: Collection[str]) -> None:
    """Refuse an output path before any work is spent on its contents."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: {path.parent} is not a writable folder")


@contextlib.contextmanager
def replacing(path: Path, *, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with (
            partial.open("w", encoding="utf-8", newline="") if text else partial.open("wb") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with replacing(path, text=True) as file:
        writer = csv.writer(file)
        writer.writerow(map(csv_text, header))
        writer.writerows(rows)


def warn_of_kept(path: Path) -> None:
    warn_caller(f"there is nothing to write, so the earlier {path} is left as it was", ModelWarning)


def csv_text(name: str) -> str:
    """The name, with an apostrophe first if a spreadsheet would take it for a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r", "'")) else name


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def require_version(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(f"{path} has format version {found}; this mc2jax reads up to {newest}")


def unpacked_name(path: Path) -> Path:
    """The file's name in lower case, without any `.gz` or `.bz2`."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2"))
