"""Keeps whole compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is keyed by the lowered program, so it saves only the last of three steps. These
files are keyed by the call: by the package's source, the versions, the processor and JAX's
settings, and the arguments' structure. Nothing is written until `mc2jax.configure` is called.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import platform
import secrets
import sys
import threading
import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh

from mc2jax.caching import imported_sources, program_folder

P = ParamSpec("P")
T = TypeVar("T")
_FORMAT = b"mc2jax program 1\n"


class KeptProgram(Generic[P, T]):
    """A jitted function of this package, whose compiled forms outlive the process.

    The function must depend on nothing but its arguments, and so call no code of the user's.
    """

    def __init__(
        self, function: Callable[P, T], static_argnames: Sequence[str] = (), **options: Any
    ) -> None:
        """The arguments are `jax.jit`'s."""
        self._function, self._static = function, tuple(static_argnames)
        self._jit = functools.partial(jax.jit, static_argnames=self._static, **options)
        self._jitted, self._signature = self._jit(function), inspect.signature(function)
        self._loaded: dict[Hashable, Callable[..., T]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        folder = program_folder()
        if folder is None or jax.process_count() > 1 or jax.config.values["jax_disable_jit"]:
            return self._jitted(*args, **kwargs)
        traced = dict(self._signature.bind(*args, **kwargs).arguments)
        static = {name: traced.pop(name) for name in self._static if name in traced}
        leaves, structure = jax.tree.flatten(traced)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._jitted(*args, **kwargs)
        call = structure, tuple(map(_form, leaves)), tuple(static.items()), _settings()
        with self._lock:
            if call not in self._loaded and not imported_sources():
                self._loaded[call] = functools.partial(self._jitted, **static)
            elif call not in self._loaded:
                path = folder / f"{self._function.__name__}-{self._digest(call)}.program"
                self._loaded[call] = _read(path, static) or self._compiled(path, traced, static)
        return self._loaded[call](**traced)

    def _digest(self, call: Hashable) -> str:
        name = self._function.__module__, self._function.__qualname__
        return hashlib.sha256(repr((name, call, _installation())).encode()).hexdigest()[:40]

    def _compiled(
        self, path: Path, traced: Mapping[str, Any], static: Mapping[str, Any]
    ) -> Callable[..., T]:
        # A program out of JAX's cache has lost its machine code when it is saved again. Under a
        # name of its own it is not found there, and the copy that JAX then writes is of no use.
        renamed = functools.wraps(self._function)(lambda *a, **k: self._function(*a, **k))
        renamed.__name__ = f"{self._function.__name__}_{secrets.token_hex(8)}"
        compiled = self._jit(renamed).lower(**traced, **static).compile()
        # A program that cannot be kept is only compiled again next time.
        with contextlib.suppress(OSError, ValueError, pickle.PicklingError, RuntimeError):
            if imported_sources():  # tracing may have loaded more modules
                _write(path, pickle.dumps(serialize_executable.serialize(compiled)))
            for copy in path.parent.glob(f"jit_{renamed.__name__}-*"):
                copy.unlink()
        return compiled


def _form(leaf: Any) -> Hashable:
    """All of an argument that a compilation depends on."""
    placed = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return jax.typeof(leaf), placed


def _settings() -> Hashable:
    names = (
        *("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"),
        *("jax_default_prng_impl", "jax_threefry_partitionable"),
    )
    return tuple(jax.config.values[name] for name in names)


@functools.cache
def _installation() -> str:
    """Everything outside a call that the machine code depends on."""
    digest = hashlib.sha256()
    for source in imported_sources():
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((digest.hexdigest(), processor, devices, versions, os.environ.get("XLA_FLAGS")))


def _write(path: Path, program: bytes) -> None:
    """Atomically, with a checksum that covers the file's name too."""
    packed = zlib.compress(program, 1)
    partial = path.with_name(f"{path.name}.{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(_FORMAT + _checksum(path, packed) + packed)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _read(path: Path, static: Mapping[str, Any]) -> Callable[..., Any] | None:
    """The program in a file, or None if it is missing, damaged, or somebody else's."""
    try:
        with path.open("rb") as file:
            owner, stored = os.fstat(file.fileno()).st_uid, file.read()
    except OSError:
        return None
    packed = stored[len(_FORMAT) + hashlib.sha256().digest_size :]
    is_own = not hasattr(os, "getuid") or owner == os.getuid()
    if not is_own or not stored.startswith(_FORMAT + _checksum(path, packed)):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the cache drops the programs that were used longest ago
    device = jax.config.values["jax_default_device"] or jax.devices()[0]
    meshes = [value for value in static.values() if isinstance(value, Mesh)]
    devices = list(meshes[0].devices.flat) if meshes else [device]
    try:
        code, arguments, results = pickle.loads(zlib.decompress(packed))
        return serialize_executable.deserialize_and_load(
            code, arguments, results, devices[0].client, devices
        )
    except (pickle.UnpicklingError, RuntimeError, ValueError, KeyError, AttributeError):
        return None
