"""Runs each measurement in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

Record = dict[str, Any]
Rows = Iterator[Record]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Settings(NamedTuple):
    """Where the public sets are, whether to run only small problems, and which cases to run.

    With `keep_peers`, a suite that can do so copies a peer's saved figures and runs only mc2jax.
    """

    data: Path
    quick: bool
    only: tuple[str, ...]
    keep_peers: bool = False

    def wants(self, name: str) -> bool:
        return not self.only or label(name) in self.only

    def chosen(self, names: Iterable[str]) -> Iterator[str]:
        return filter(self.wants, names)


def label(name: str) -> str:
    """A case's name in the tables: without its folder and suffix."""
    path, mark, number = name.partition("#")
    return path.split("/")[-1].split(".")[0] + mark + number


def peak_megabytes(usage: resource.struct_rusage | None = None) -> int:
    """The peak memory in `usage`, or of this process so far."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def measured(command: list[str], **environment: str) -> Record:
    """The JSON on a command's last line, with the whole process's seconds and peak memory."""
    started = time.monotonic()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | environment, text=True
    ) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    seconds = time.monotonic() - started
    return json.loads(lines[-1]) | {"process": seconds, "MB": peak_megabytes(usage)}


def job(function: Callable[..., Record], *arguments: Any) -> Record:
    """Call a function in a new process, with nothing compiled beforehand."""
    call = [f"{function.__module__}:{function.__name__}", json.dumps(arguments, default=str)]
    command = [sys.executable, "-m", "benchmarks.worker", *call]
    return measured(command, JAX_ENABLE_COMPILATION_CACHE="false")


def on_every_core(function: Callable[..., Record], *arguments: Any) -> list[Record]:
    """The same job once per core, at the same time. Its first argument is the core's number."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(lambda core: job(function, core, *arguments), range(CORES)))


def best_seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of a few calls, after one that may compile."""
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def short(value: float | None, digits: int = 3) -> float | int | None:
    rounded = None if value is None else float(f"{value:.{digits}g}")
    return int(rounded) if rounded is not None and rounded.is_integer() else rounded
