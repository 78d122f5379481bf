"""The bytes that each public call moves between the host and its programs, under either policy.

They are counted on a CPU, which takes an accelerator's branches for the second column.
"""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.calls import CALLS
from benchmarks.harness import Record, Rows, Settings, job, short

_QUICK = ("solve: linear",)


def bytes_moved(platform: str, names: list[str]) -> Record:
    import jax

    from benchmarks.accelerator import counted_transfers, pretending

    # Each device is sent its own padding, so the counts are for one, on any machine.
    jax.config.update("jax_num_cpu_devices", 1)
    # Most of the time is compilation, which no count depends on, so JAX's cache may serve.
    jax.config.update("jax_enable_compilation_cache", True)
    moved = {}
    for name in names:
        with pretending(platform), counted_transfers() as transfers:
            CALLS[name]()
        moved[name] = transfers.total
    return moved


def transfers(settings: Settings) -> Rows:
    """The calls share most of their programs, so each policy has one process for them all."""
    names = [name for name in CALLS if not settings.only or name in settings.only]
    names = [name for name in names if not settings.quick or name in _QUICK]
    with ThreadPoolExecutor(2) as pool:
        on_cpu, on_gpu = pool.map(lambda kind: job(bytes_moved, kind, names), ("cpu", "gpu"))
    for name in names:
        ratio = short(on_gpu[name] / on_cpu[name], 2) if on_cpu[name] else None
        row = {"call": name, "CPU bytes": on_cpu[name], "accelerator bytes": on_gpu[name]}
        yield row | {"ratio": ratio}
