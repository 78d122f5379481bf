"""Streams draws to disk, with a checkpoint from which a killed run goes on unchanged.

The folder `OUTPUT.checkpoint` holds `draws.bin`, to which chunks are appended, and `state.npz`,
which is replaced atomically and says how much of `draws.bin` counts. Version 2 added checksums of
both, the thinning, and samplers of patterns. Version 3 added sweeps in lanes.
"""

import hashlib
import json
import os
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mc2jax.checks.certificates import FEASIBILITY_TOLERANCE
from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.io.draws import DRAW_SUFFIXES, stream_draws
from mc2jax.io.files import replacing, require_version, require_writable
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.samples import Samples
from mc2jax.sampling.collecting import Sampler
from mc2jax.sampling.frozen import FrozenSampler

_VERSION = 4
_SECONDS_BETWEEN_SAVES = 1.0
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    zipfile.BadZipFile,
)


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
        self._output, self._problem, self._writes = output, problem, writes
        self._folder = _folder_of(output)
        self._state, self._spool = self._folder / "state.npz", self._folder / "draws.bin"
        self._identity = {"model": _fingerprint(problem), "settings": settings}
        self._shape = settings["chains"], problem.num_variables
        self._count, self._chunk, self._checksum, self._saved_at = 0, 1, 0, -np.inf
        self._sampler: Sampler | None = None
        if resume and self._state.exists():
            self._load()
        elif self._state.exists():
            message = f"starting afresh; resuming would have gone on from {self._folder}"
            warn_caller(message, ModelWarning)

    def saved(self) -> tuple[Sampler, Iterator[Floats]] | None:
        return None if self._sampler is None else (self._sampler, self._chunks())

    def append(self, draws: Floats, sampler: Sampler) -> None:
        if not self._writes:
            return
        data = np.ascontiguousarray(draws, "<f8").data
        try:
            if not self._count:
                self._folder.mkdir(exist_ok=True)
                self._state.unlink(missing_ok=True)
                self._chunk = draws.shape[1]
            with self._spool.open("ab") as file:
                file.truncate(self._bytes(self._count))
                file.write(data)
        except OSError as error:
            raise InputError(f"cannot write {self._spool}: {error.strerror}") from None
        self._count, self._sampler = self._count + draws.shape[1], sampler
        self._checksum = zlib.crc32(data, self._checksum)
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self._save()

    def finish(self, samples: Samples, *, complete: bool) -> None:
        """Write the output. The checkpoint stays if there are draws still to take."""
        if not self._writes:
            return
        if not complete:
            self._save()
        chains, starts = range(self._shape[0]), range(0, self._count, self._chunk)
        blocks = (self._read(start, chain, 1) for chain in chains for start in starts)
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
        flat = np.fromfile(self._spool, "<f8", chains * values, offset=offset)
        return flat.reshape(-1, self._shape[1])

    def _chunks(self) -> Iterator[Floats]:
        chains, size = self._shape
        for start in range(0, self._count, self._chunk):
            yield self._read(start, 0, chains).reshape(chains, -1, size)

    def _save(self) -> None:
        # It loads every kind of kernel, which a run without an output should not wait for.
        from mc2jax.sampling.encoding import encode

        with self._spool.open("ab") as file:
            os.fsync(file.fileno())
        arrays: dict[str, Any] = {}
        about = self._identity | {"count": self._count, "chunk": self._chunk}
        about |= {"draws_checksum": self._checksum, "plan": encode(self._sampler, arrays)}
        arrays["about"] = np.array(json.dumps(about))
        with replacing(self._state) as file:
            np.savez(file, format_version=_VERSION, checksum=_checksum(arrays), **arrays)
        self._saved_at = time.monotonic()

    def _load(self) -> None:
        from mc2jax.sampling.encoding import decode, require_sound

        try:
            with self._state.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            version = arrays.pop("format_version").item()
            require_version(self._state, version, _VERSION)
            if version > 1 and arrays.pop("checksum") != _checksum(arrays):
                raise ValueError("the sampler has changed")
            about = json.loads(arrays["about"].item())
            self._require_same_run(about)
            self._count, self._chunk = about["count"], about["chunk"]
            sampler = decode(about["plan"], arrays)
            require_sound(sampler)
            self._sampler = sampler if version > 1 else _from_version_1(sampler, about)
            self._require_sound_draws(sampler, about.get("draws_checksum"))
        except InputError:
            raise
        except _DAMAGE:
            raise InputError(f"{self._folder} is damaged; start afresh without resuming") from None

    def _require_sound_draws(self, sampler: Sampler, checksum: int | None) -> None:
        """The draws must be whole and feasible, and end where the chains stand."""
        if not 0 < self._bytes(self._count) <= self._spool.stat().st_size:
            raise ValueError("the draws are cut off")
        for draws in self._chunks():
            self._checksum = zlib.crc32(draws.data, self._checksum)
            if self._problem.max_violation(draws) > FEASIBILITY_TOLERANCE:
                raise ValueError("a draw is infeasible")
        last = draws[:, -1]
        if isinstance(sampler, FrozenSampler):
            last = sampler.lift.restore(sampler.positions)
        if checksum not in (None, self._checksum) or not np.allclose(draws[:, -1], last, atol=1e-6):
            raise ValueError("the draws have changed")

    def _require_same_run(self, about: dict[str, Any]) -> None:
        if about["model"] != self._identity["model"]:
            raise InputError(f"{self._folder} is a checkpoint of another model")
        settings: Any = self._identity["settings"]
        # A setting that is newer than the checkpoint was not given then.
        for name, value in (dict.fromkeys(settings) | about["settings"]).items():
            if settings[name] != value:
                raise InputError(
                    f"{self._folder} was made with {name} {value}, not {settings[name]}"
                )


def stored_chains(output: Path) -> int | None:
    """The chains of an output's checkpoint, or None. Damage is reported when it is opened."""
    try:
        with (_folder_of(output) / "state.npz").open("rb") as file, np.load(file) as archive:
            return int(json.loads(archive["about"].item())["settings"]["chains"])
    except _DAMAGE:
        return None


def _folder_of(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def _from_version_1(sampler: FrozenSampler, about: dict[str, Any]) -> FrozenSampler:
    """Version 1 left the thinning to a formula. Its constants here must never change."""
    settings = about["settings"]
    draws = settings["draws"] if settings["target_ess"] is None else 1000
    wanted = round(sampler.sweeps_per_draw / np.interp(draws, (200, 1000), (0.7, 4.5)))
    affordable = 2.5e11 / (sampler.sweep_work * len(sampler.positions) * draws)
    thinning = settings["thinning"] or int(min(wanted, affordable)) | 1
    return sampler._replace(thinning=thinning, chunk_length=about["chunk"])


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    return zlib.crc32(b"".join(arrays[name].tobytes() for name in sorted(arrays)))


def _fingerprint(problem: Problem) -> str:
    digest = hashlib.sha256(json.dumps([problem.sense, problem.constant, problem.names]).encode())
    limits = problem.entry_lower, problem.entry_upper
    vectors: list[Any] = [problem.cost, *limits, problem.integrality]
    for matrix in (problem.matrix, problem.hessian):
        vectors += [] if matrix is None else [matrix.indptr, matrix.indices, matrix.data]
    for vector in vectors:
        digest.update(vector.astype("<f8").tobytes())
    return digest.hexdigest()
