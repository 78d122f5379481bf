"""Streams draws to disk, with a checkpoint from which a killed run goes on unchanged.

The folder `OUTPUT.checkpoint` holds `draws.bin`, to which chunks are appended, and `state.npz`,
which is replaced atomically and says how much of `draws.bin` counts.
"""

import dataclasses
import hashlib
import json
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError, ModelWarning
from mc2jax.geometry.moves import Blocks
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.io.draws import DRAW_SUFFIXES, stream_draws
from mc2jax.io.files import replacing, require_version, require_writable
from mc2jax.kernels.billiard import Billiard
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import MixedGibbs, Triples
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.problem import Floats, Problem
from mc2jax.samples import Samples
from mc2jax.solvers.plan import Plan

_VERSION = 1
_SECONDS_BETWEEN_SAVES = 1.0
# All that a checkpoint may build, under the names that it stores. Those names and the classes'
# fields are part of the format; the classes' own names are not.
_TYPES: dict[str, Any] = {
    "Plan": Plan,
    "Polytope": Polytope,
    "Basis": Basis,
    "LinearGibbs": LinearGibbs,
    "GaussianGibbs": GaussianGibbs,
    "LevelSet": LevelSet,
    "Billiard": Billiard,
    "SofteningLadder": SofteningLadder,
    "MixedGibbs": MixedGibbs,
    "Triples": Triples,
    "Blocks": Blocks,
}
_STORED_NAMES = {kind: name for name, kind in _TYPES.items()}


class Checkpoint:
    """The `Store` of a run that has an output file."""

    def __init__(
        self,
        output: Path,
        problem: Problem,
        settings: dict[str, Any],
        *,
        resume: bool,
        writes: bool,
    ) -> None:
        require_writable(output, DRAW_SUFFIXES)
        self._output, self._writes = output, writes
        self._folder = output.with_name(output.name + ".checkpoint")
        self._state, self._spool = self._folder / "state.npz", self._folder / "draws.bin"
        self._identity = {"model": _fingerprint(problem), "settings": settings}
        self._shape = settings["chains"], problem.num_variables
        self._count, self._chunk, self._saved_at = 0, 1, -np.inf
        self._plan: Plan | None = None
        if resume and self._state.exists():
            self._load()
        elif self._state.exists():
            message = f"starting afresh; resuming would have gone on from {self._folder}"
            warnings.warn(message, ModelWarning, stacklevel=2)

    def saved(self) -> tuple[Plan, Iterator[Floats]] | None:
        if self._plan is None:
            return None
        chains, size = self._shape
        starts = range(0, self._count, self._chunk)
        return self._plan, (
            self._read(start, 0, chains).reshape(chains, -1, size) for start in starts
        )

    def append(self, draws: Floats, plan: Plan) -> None:
        if not self._writes:
            return
        try:
            if not self._count:
                self._folder.mkdir(exist_ok=True)
                self._state.unlink(missing_ok=True)
                self._chunk = draws.shape[1]
            with self._spool.open("ab") as file:
                file.truncate(self._bytes(self._count))
                file.write(np.ascontiguousarray(draws, "<f8").data)
        except OSError as error:
            raise InputError(f"cannot write {self._spool}: {error.strerror}") from None
        self._count, self._plan = self._count + draws.shape[1], plan
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self._save()

    def finish(self, samples: Samples, *, complete: bool) -> None:
        """Write the output. The checkpoint stays if there are draws still to take."""
        if not self._writes:
            return
        if not complete:
            self._save()
        starts = range(0, self._count, self._chunk)
        blocks = (
            self._read(start, chain, 1) for chain in range(self._shape[0]) for start in starts
        )
        stream_draws(samples, self._output, self._count, blocks)
        if complete:
            for path in (self._state, self._spool, self._folder / ".state.npz.partial"):
                path.unlink(missing_ok=True)
            if not any(self._folder.iterdir()):
                self._folder.rmdir()

    def _bytes(self, draws: int) -> int:
        return 8 * draws * self._shape[0] * self._shape[1]

    def _read(self, start: int, chain: int, chains: int) -> Floats:
        """The rows of some chains in the chunk that begins at draw `start`."""
        values = min(self._chunk, self._count - start) * self._shape[1]
        offset = self._bytes(start) + 8 * chain * values
        return np.fromfile(self._spool, "<f8", chains * values, offset=offset).reshape(
            -1, self._shape[1]
        )

    def _save(self) -> None:
        with self._spool.open("ab") as file:
            os.fsync(file.fileno())
        arrays: dict[str, Any] = {}
        about = {"count": self._count, "chunk": self._chunk, "plan": _encode(self._plan, arrays)}
        with replacing(self._state) as file:
            np.savez(
                file, format_version=_VERSION, about=json.dumps(self._identity | about), **arrays
            )
        self._saved_at = time.monotonic()

    def _load(self) -> None:
        try:
            with self._state.open("rb") as file, np.load(file) as archive:
                require_version(self._state, archive["format_version"].item(), _VERSION)
                about = json.loads(archive["about"].item())
                self._require_same_run(about)
                self._count, self._chunk = about["count"], about["chunk"]
                self._plan = _decode(about["plan"], archive)
            if self._spool.stat().st_size < self._bytes(self._count):
                raise EOFError
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._folder} is damaged; start afresh without resuming") from None

    def _require_same_run(self, about: dict[str, Any]) -> None:
        if about["model"] != self._identity["model"]:
            raise InputError(f"{self._folder} is a checkpoint of another model")
        settings: Any = self._identity["settings"]
        for name, value in about["settings"].items():
            if settings[name] != value:
                raise InputError(
                    f"{self._folder} was made with {name} {value}, not {settings[name]}"
                )


def _fingerprint(problem: Problem) -> str:
    digest = hashlib.sha256(json.dumps([problem.sense, problem.constant, problem.names]).encode())
    vectors: list[Any] = [
        problem.cost,
        problem.entry_lower,
        problem.entry_upper,
        problem.integrality,
    ]
    for matrix in (problem.matrix, problem.hessian):
        vectors += [] if matrix is None else [matrix.indptr, matrix.indices, matrix.data]
    for vector in vectors:
        digest.update(vector.astype("<f8").tobytes())
    return digest.hexdigest()


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """A JSON description of a plan, whose arrays go into `arrays`."""
    if value is None or type(value) in (bool, int, float):
        return value
    if type(value) is tuple:
        return [_encode(part, arrays) for part in value]
    if sparse.issparse(value):
        parts = [_encode(part, arrays) for part in (value.data, value.indices, value.indptr)]
        return {"sparse": parts, "shape": [int(size) for size in value.shape]}
    if type(value) in _STORED_NAMES:
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return {
            "type": _STORED_NAMES[type(value)],
            "fields": {k: _encode(v, arrays) for k, v in fields.items()},
        }
    name = f"array{len(arrays)}"
    arrays[name] = np.asarray(value)
    return {"array": name}


def _decode(node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return tuple(_decode(part, arrays) for part in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "sparse" in node:
        return sparse.csr_array(
            tuple(_decode(part, arrays) for part in node["sparse"]), tuple(node["shape"])
        )
    return _TYPES[node["type"]](**{k: _decode(v, arrays) for k, v in node["fields"].items()})
