"""Chooses the reader for a model file."""

import itertools
from collections.abc import Callable
from pathlib import Path

from mc2jax.errors import InputError
from mc2jax.io.cobra_json import read_cobra_json
from mc2jax.io.cobra_mat import read_cobra_mat
from mc2jax.io.files import PathLike, unpacked_name
from mc2jax.io.lp import read_lp
from mc2jax.io.mps import read_mps
from mc2jax.io.sbml import read_sbml
from mc2jax.io.smps import read_smps
from mc2jax.io.text import decoding
from mc2jax.model.multi_stage import MultiStageProblem
from mc2jax.model.problem import Problem
from mc2jax.model.two_stage import TwoStageProblem

_READERS: dict[str, Callable[[Path], Problem | TwoStageProblem | MultiStageProblem]] = {
    ".mps": read_mps,
    ".qps": read_mps,
    ".lp": read_lp,
    **dict.fromkeys((".cor", ".core", ".smps"), read_smps),
    **dict.fromkeys((".xml", ".sbml"), read_sbml),
    ".json": read_cobra_json,
    ".mat": read_cobra_mat,
}


def read(
    path: PathLike, *, encoding: str | None = None
) -> Problem | TwoStageProblem | MultiStageProblem:
    """Read a model from an MPS, LP or SMPS file, or a metabolic model.

    Where the file could mean two things, a `ModelWarning` or an error names the line.

    Args:
        path: Its suffix picks the format, in any case, and may be followed by `.gz` or `.bz2`.
            The file may have up to 256 MiB, packed or unpacked.
        encoding: The code page of a text file, such as "cp1251". By default a file that is not
            Unicode gets a guess among cp1251, cp932, GBK and cp1252, with a warning if its names
            depend on that. A byte-order mark overrules it.

    Returns:
        A `Problem` for `.mps`, `.qps` or `.lp`, and for SBML with the fbc package (`.xml`,
        `.sbml`), COBRA `.json` or COBRA `.mat`, whose variables are the reactions' fluxes. A
        `TwoStageProblem` for an SMPS core file (`.cor`, `.core`) with its time and stochastics
        files beside it, or for an `.smps` list of all three; with more than two periods, a
        `MultiStageProblem`.

    Raises:
        InputError: The file is missing, damaged or too large, or uses a feature that is not
            supported. The message names the file and the line.

    Example:
        >>> import pathlib, tempfile, mc2jax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "farm.lp")
        ...     _ = path.write_text("Maximize\\n 3 x + 2 y\\nSubject To\\n x + y <= 4\\nEnd\\n")
        ...     mc2jax.read(path)
        Problem(max, linear, 2 variables, 1 rows, 2 nonzeros)
    """
    path = Path(path)
    suffix = unpacked_name(path).suffix
    if suffix not in _READERS:
        known = ", ".join(_READERS)
        raise InputError(f"{path}: the name must end in one of {known}, plain or with .gz or .bz2")
    with decoding(encoding) as decoded:
        model = _READERS[suffix](path)
    core = model if isinstance(model, Problem) else model.core
    decoded.warn_of(itertools.chain(core.names, core.row_names, [core.name]))
    return model
