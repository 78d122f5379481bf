"""Runs an accelerator's branches on a CPU, and counts the bytes that would cross to it and back.

JAX has no public count of transfers, so this hooks its internals, for as long as a block lasts.
"""

import contextlib
import ctypes
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax._src import array, compiler, pjit
from jax._src.interpreters import pxla

from mc2jax.runtime import context
from mc2jax.runtime.policy import policy_for
from mc2jax.runtime.routines import routine_options

# It is part of `jit`'s keys, so that neither kind of device runs what was traced for the other.
_PRETENDED_PLATFORM = jax.make_user_context(None)
# In CPython: the word of a type that points to its buffer protocol, and that protocol's slot.
_BUFFER_WORD, _GET_BUFFER_SLOT = 20, 1


@contextlib.contextmanager
def pretending(platform: str) -> Iterator[None]:
    """Give every call the policy of a "cpu" or a "gpu", and its side of `lax.platform_dependent`.

    The sparse sweep keeps a CPU's form, which takes the same draws as a card's and is far quicker.
    Nothing run so is worth timing, so it is compiled with few of LLVM's optimisations.
    """
    usual_options = compiler.get_compile_options
    hurried = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
    if "xla_cpu_use_fusion_emitters" in (routine_options("cpu") or {}):
        hurried["xla_cpu_use_fusion_emitters"] = False

    def options(*arguments: Any, env_options_overrides: Any = None, **others: Any) -> Any:
        overrides = hurried | (env_options_overrides or {})
        return usual_options(*arguments, env_options_overrides=overrides, **others)

    def own_branch(*arguments: Any, default: Any = None, **branches: Callable[..., Any]) -> Any:
        return branches.get("cuda" if platform == "gpu" else platform, default)(*arguments)

    before = _PRETENDED_PLATFORM.get_global()
    _PRETENDED_PLATFORM.set_global(platform)
    try:
        with (
            mock.patch.object(context, "policy_for", lambda _: policy_for(platform)),
            mock.patch.object(jax.lax, "platform_dependent", own_branch),
            mock.patch.object(compiler, "get_compile_options", options),
        ):
            yield
    finally:
        _PRETENDED_PLATFORM.set_global(before)


@dataclasses.dataclass
class Transfers:
    """The bytes that went from the host to a device, and those that came back."""

    sent: int = 0
    fetched: int = 0

    @property
    def total(self) -> int:
        return self.sent + self.fetched


@contextlib.contextmanager
def counted_transfers() -> Iterator[Transfers]:
    """Count, on all threads, what a device with a memory of its own would be sent and asked for.

    An array is sent each time that it reaches `jit` or `device_put` as NumPy's. It is fetched the
    first time that the host reads it. Constants that are compiled into a program do not count.
    """
    transfers, lock = Transfers(), threading.Lock()
    put, read = pxla.batched_device_put, array.ArrayImpl._value.fget

    def counted_put(aval: Any, sharding: Any, shards: Any, *rest: Any, **options: Any) -> Any:
        with lock:
            transfers.sent += sum(
                np.asarray(s).nbytes for s in shards if not isinstance(s, jax.Array)
            )
        return put(aval, sharding, shards, *rest, **options)

    def counted_read(self: Any) -> np.ndarray:
        if self._npy_value is None:
            self._npy_value = read(self)
            with lock:
                transfers.fetched += self._npy_value.nbytes
        return self._npy_value

    # A repeated call skips Python, and so the hooks, unless it is denied its fast path.
    pjit._cpp_pjit_cache_fun_only.clear()
    pjit._cpp_pjit_cache_explicit_attributes.clear()
    with (
        mock.patch.object(pjit, "_get_fastpath_data", lambda *_, **__: None),
        mock.patch.object(pxla.MeshExecutable, "create_cpp_call", lambda *_, **__: None),
        mock.patch.object(pxla, "batched_device_put", counted_put),
        mock.patch.object(array.ArrayImpl, "_value", property(counted_read)),
        _without_buffer_protocol(array.ArrayImpl),
    ):
        yield transfers


@contextlib.contextmanager
def _without_buffer_protocol(kind: type) -> Iterator[None]:
    """NumPy reads a CPU's array in place. Without that protocol it must ask, as for a GPU's."""
    word = ctypes.c_void_p
    get_slot = ctypes.PYFUNCTYPE(word, ctypes.py_object, ctypes.c_int)(
        ("PyType_GetSlot", ctypes.pythonapi)
    )
    protocol = word.from_address(id(kind) + _BUFFER_WORD * ctypes.sizeof(word))
    address = protocol.value
    if not address or word.from_address(address).value != get_slot(kind, _GET_BUFFER_SLOT):
        raise RuntimeError("this Python lays out its types otherwise, so fetches cannot be counted")
    protocol.value = None
    try:
        yield
    finally:
        protocol.value = address
