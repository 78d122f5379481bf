"""Draws in `.npz` and `.csv` files."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io import files
from mc2jax.model.problem import Floats
from mc2jax.results.samples import Samples

DRAW_SUFFIXES = (".npz", ".csv")
_VERSION = 1
_DESCRIBED = ("kappa", "level", "thinning", "max_violation", "seconds", "notes")
# These are arrays of their own, because released readers refuse an unknown key of `about`.
_APART = ("superchains", "level_source")


def write_draws(samples: Samples, path: files.PathLike) -> None:
    """Write draws to a file, which appears only once it is whole.

    An empty set of draws does not replace an earlier file. A warning says so.

    Args:
        samples: What a sampler returned.
        path: Its suffix picks the format. An `.npz` holds `draws`, shape (chain, draw, variable),
            `names`, and `about`, which describes the law in JSON. It also has `superchains` and
            `level_source` if they are set. A `.csv` has a column per variable and a row per draw,
            chain after chain.

    Raises:
        InputError: The suffix is neither of these, or the file cannot be written.

    Example:
        >>> import tempfile
        >>> samples = Samples(np.array([[[1.0, 2.0], [3.0, 4.0]]]), ("wheat", "barley"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_draws(samples, Path(folder, "draws.csv"))
        ...     Path(folder, "draws.csv").read_text().split()
        ['wheat,barley', '1.0,2.0', '3.0,4.0']
    """
    stream_draws(samples, Path(path), samples.draws.shape[1], samples.draws)


def stream_draws(samples: Samples, path: Path, length: int, blocks: Iterable[Floats]) -> None:
    """Write `length` draws per chain from blocks of rows, which come chain after chain."""
    files.require_writable(path, DRAW_SUFFIXES)
    if not length * len(samples.draws) and path.exists():
        files.warn_of_kept(path)
        return
    if path.suffix.lower() == ".csv":
        files.write_csv(path, samples.names, (row for block in blocks for row in block.tolist()))
        return
    described: tuple[str, ...] = (*_DESCRIBED, "law") if samples.law else _DESCRIBED
    if samples.source != "chains":
        described += ("source", "ess_limit")
    if samples.capped:
        described += ("capped",)
    about = json.dumps({name: getattr(samples, name) for name in described})
    fields = {"format_version": _VERSION, "names": samples.names, "about": about}
    fields |= {name: getattr(samples, name) for name in _APART if getattr(samples, name)}
    with files.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in fields.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.array(value))
        with archive.open("draws.npy", "w", force_zip64=True) as member:
            shape = (len(samples.draws), length, len(samples.names))
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            for block in blocks:
                member.write(np.ascontiguousarray(block, "<f8").ravel().view(np.uint8).data)


def read_draws(path: files.PathLike) -> Samples:
    """Read the draws that `write_draws`, `sample` or the `sample` command saved.

    Args:
        path: An `.npz` file.

    Returns:
        The draws with their names, law and notes. Diagnostics are computed anew.

    Raises:
        InputError: The file is missing or damaged, holds something else, or has a newer format.

    Example:
        >>> import tempfile
        >>> samples = Samples(np.array([[[1.0, 2.0], [3.0, 4.0]]]), ("wheat", "barley"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_draws(samples, Path(folder, "draws.npz"))
        ...     read_draws(Path(folder, "draws.npz"))["barley"]
        array([[2., 4.]])
    """
    path = Path(path)
    try:
        with path.open("rb") as file, np.load(file) as archive:
            files.require_version(path, archive["format_version"].item(), _VERSION)
            about = json.loads(archive["about"].item())
            about["notes"], about["capped"] = tuple(about["notes"]), tuple(about.get("capped", ()))
            about |= {name: archive[name].item() for name in _APART if name in archive}
            return Samples(archive["draws"], tuple(archive["names"].tolist()), **about)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is not an .npz of mc2jax draws") from None
