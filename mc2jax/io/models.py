"""Chooses the reader for a model file."""

import os
from pathlib import Path

from mc2jax.errors import InputError
from mc2jax.io.lp import read_lp
from mc2jax.io.mps import read_mps
from mc2jax.problem import Problem

_READERS = {".mps": read_mps, ".qps": read_mps, ".lp": read_lp}


def read(path: str | os.PathLike[str]) -> Problem:
    """Read a model from an `.mps`, `.qps` or `.lp` file, which may also end in `.gz`.

    Raises:
        InputError: The file is missing, damaged or too large, or uses a feature that is not
            supported. The message names the file and the line.
    """
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _READERS:
        known = ", ".join(_READERS)
        raise InputError(f"{path}: the name must end in one of {known}, with or without .gz")
    return _READERS[suffix](path)
