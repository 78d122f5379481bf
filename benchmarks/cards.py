"""Compiles programs for NVIDIA cards that are not there, and reads what the compiler made of them.

It needs the `test-gpu` extra and `JAX_PLATFORMS=cpu`. Nothing is run, so it shows no time.
"""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

# Its import sets variables of the environment, which `compiled` would undo.
from jax.experimental.pallas import mosaic_gpu  # noqa: F401
from jax.sharding import AbstractDevice, AbstractMesh, make_single_device_sharding

from mc2jax.drivers.card_draws import card_tables, run_card_block
from mc2jax.kernels.card import choosing


class Card(NamedTuple):
    """What XLA's cost model asks about a card. Memory is in KiB, and bandwidth in GB/s."""

    kind: str
    capability: int
    cores: int
    lanes_per_core: int
    shared_memory: int
    cache: int
    bandwidth: int
    gigahertz: float

    def target(self) -> str:
        fields = {
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": 2048,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (self.shared_memory - 1) * 1024,
            "shared_memory_per_core": self.shared_memory * 1024,
            "core_count": self.cores,
            "fpus_per_core": self.lanes_per_core,
            "l2_cache_size": self.cache * 1024,
            "memory_bandwidth": self.bandwidth * 10**9,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": 79 * 2**30,
            "cuda_compute_capability": f"{{ major: {self.capability} }}",
        }
        info = " ".join(f"{name}: {value}" for name, value in fields.items())
        names = f"platform_name: 'CUDA' device_description_str: '{self.kind}'"
        return f"gpu_device_info {{ {info} }} {names}"


CARDS = {
    "A100": Card("NVIDIA A100-SXM4-80GB", 8, 108, 64, 164, 40 * 1024, 2039, 1.41),
    "H100": Card("NVIDIA H100 80GB HBM3", 9, 132, 128, 228, 50 * 1024, 3352, 1.98),
}
# The operations of a compiled program that put no work on the card's stream.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z-]+)\((.*)$", re.MULTILINE)


class Program(NamedTuple):
    """A compiled program: its HLO, its bytes on the device, and the PTX of its kernels.

    Mosaic picks its own `ptxas`, so the report on its kernel comes with the program.
    """

    text: str
    device_bytes: int
    kernels: tuple[str, ...]
    mosaic_report: str

    @property
    def has_fused_sweep(self) -> bool:
        return any(".entry fused_sweep" in ptx for ptx in self.kernels)

    def launches(self) -> int | None:
        """Kernels and copies in one call, or None if that depends on the data."""
        return _Launches(self.text).of("ENTRY")

    def launches_per_pass(self) -> int:
        """In one pass of the busiest innermost loop whose length is data, such as the sweeps'."""
        return max(_Launches(self.text).open_loops(), default=0)

    def registers_and_spills(self) -> tuple[int, int]:
        """The most registers of a thread in any kernel, and all the bytes spilled, by `ptxas`."""
        others = [ptx for ptx in self.kernels if "_mosaic_gpu_kernel" not in ptx]
        report = self.mosaic_report + "".join(map(_assembled, others))
        registers, spills = (
            list(map(int, re.findall(pattern, report)))
            for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill stores")
        )
        return max(registers), sum(spills)


class _Launches:
    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}", text, re.MULTILINE)
        self._bodies = {entry.strip() or name: body for entry, name, body in found}
        self._text = text

    def of(self, computation: str) -> int | None:
        total = 0
        for operation, rest in _INSTRUCTION.findall(self._bodies[computation]):
            count: int | None = int(operation not in _FREE and not operation.endswith("-done"))
            if operation == "while":
                passes, each = _passes(rest), self._called(rest, "body")
                count = None if passes is None or each is None else passes * each
            elif operation in ("call", "conditional"):
                count = self._called(rest, "to_apply") if operation == "call" else None
            if count is None:
                return None
            total += count
        return total

    def open_loops(self) -> Iterator[int]:
        for operation, rest in _INSTRUCTION.findall(self._text):
            if operation == "while" and _passes(rest) is None:
                body, condition = self._called(rest, "body"), self._called(rest, "condition")
                if body is not None and condition is not None:
                    yield body + condition

    def _called(self, instruction: str, role: str) -> int | None:
        return self.of(re.findall(rf"{role}=%([\w.-]+)", instruction)[0])


def _passes(loop: str) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop)
    return int(known[1]) if known else None


def _toolkit() -> Path:
    import nvidia.cuda_nvcc

    return Path(nvidia.cuda_nvcc.__path__[0])


def _assembled(ptx: str) -> str:
    architecture = re.findall(r"\.target (sm_\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [_toolkit() / "bin/ptxas", "-v", f"-arch={architecture}", "kernel.ptx"]
        return subprocess.run(
            command, cwd=folder, check=True, capture_output=True, text=True
        ).stderr


@contextlib.contextmanager
def _as_if_present(card: Card, sweep: str | None) -> Iterator[None]:
    """The sweep is chosen as for that card, on the assumption that it passes its check there."""
    usual, usual_draws = choosing.launchers_for, choosing._fused_draws

    def launchers(*batch: Any) -> list[Any]:
        return usual(*batch) if sweep is None else [] if sweep == "plain" else [sweep]

    # Pallas reads the card's kind from the mesh under which its kernel was traced.
    mesh = AbstractMesh((), (), abstract_device=AbstractDevice(card.kind, None, "gpu"))

    def fused_draws(*arguments: Any) -> jax.Array:
        with jax.sharding.use_abstract_mesh(mesh):
            return usual_draws(*arguments)

    with (
        mock.patch.object(choosing, "capabilities", lambda: [card.capability]),
        mock.patch.object(choosing, "has_proved_itself", lambda *_: True),
        mock.patch.object(choosing, "launchers_for", launchers),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(choosing, "_fused_draws", fused_draws),
    ):
        yield


def compiled(
    card: Card, function: Callable[..., Any], *arguments: Any, sweep: str | None = None
) -> Program:
    """Compile down to machine code. `sweep` is a launcher or "plain", in place of the choice."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=card.target(), topology="1x1x1"
    )
    on_card = make_single_device_sharding(topology.devices[0])

    def shape_of(argument: Any) -> jax.ShapeDtypeStruct:
        kind = argument if hasattr(argument, "dtype") else jax.typeof(argument)
        weak_type = getattr(kind, "weak_type", False)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=on_card, weak_type=weak_type)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, MOSAIC_GPU_DUMP_TO=folder),
        _as_if_present(card, sweep),
    ):
        options = {
            "xla_gpu_autotune_level": 0,
            "xla_gpu_cuda_data_dir": str(_toolkit()),
            "xla_dump_to": folder,
            "xla_dump_emitter_re": "ptx",
        }
        # A function of its own is in no cache, so the sweep is chosen afresh.
        lowered = jax.jit(lambda *a: function(*a)).lower(*jax.tree.map(shape_of, arguments))
        program = lowered.compile(options)
        modules = [path.read_text().rstrip("\0\n") for path in Path(folder).glob("*.ptx")]
        report = "".join(path.read_text() for path in Path(folder).glob("*.ptxas"))
    memory = program.memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    kernels = tuple(ptx for ptx in modules if ".entry" in ptx)
    return Program(program.as_text(), sum(sizes), kernels, report)


def sweep_program(card: Card, sweep: Any, chains: int, draws: int, form: str | None) -> Program:
    """The program that `sample` runs on a card for a chunk of a `SparseSweep`'s draws."""

    dtype, outline = sweep.spread.dtype, sweep.outline()
    positions = jax.ShapeDtypeStruct((chains, int(sweep.dimension)), dtype)
    arguments = card_tables(sweep), np.ones((), dtype), np.zeros(6, np.uint32), positions
    return compiled(card, lambda *a: run_card_block(*a, draws, outline), *arguments, sweep=form)
