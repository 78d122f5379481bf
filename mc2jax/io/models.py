"""Chooses the reader for a model file."""

import os
from pathlib import Path
from typing import Any

from mc2jax.errors import InputError
from mc2jax.io.lp import read_lp
from mc2jax.io.mps import read_mps
from mc2jax.io.smps import read_smps

_READERS: dict[str, Any] = {".mps": read_mps, ".qps": read_mps, ".lp": read_lp} | dict.fromkeys(
    (".cor", ".core", ".smps"), read_smps
)


def read(path: str | os.PathLike[str]) -> Any:
    """Read a `Problem` from an `.mps`, `.qps` or `.lp` file, which may also end in `.gz`.

    An SMPS core file (`.cor`, `.core`) or list (`.smps`) gives a `TwoStageProblem`.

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
