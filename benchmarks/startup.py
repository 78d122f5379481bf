"""The wait for a first answer from the command, beside a process that only starts JAX."""

import compileall
import statistics
import sys
import tempfile
from pathlib import Path

import mc2jax
from benchmarks.harness import Record, Rows, Settings, measured, short

_BARE = [sys.executable, "-c", "import jax; jax.devices(); print({})"]
_COMMANDS = {
    "sample e_coli_core": ("sample", "polytopes/e_coli_core.mps", "--target-ess", "1000"),
    "solve afiro": ("solve", "lp/afiro.mps.gz"),
}
_REPEATS = 3


def _median(runs: list[Record], column: str) -> float:
    return statistics.median(run[column] for run in runs)


def startup(settings: Settings) -> Rows:
    """With an empty cache and then with what that run left. Bare starts come in between."""
    # An installed package has its bytecode, as JAX does.
    compileall.compile_dir(Path(mc2jax.__file__).parent, quiet=1)
    for name in settings.chosen(_COMMANDS):
        verb, path, *options = _COMMANDS[name]
        command = [sys.executable, "-m", "mc2jax", verb, str(settings.data / path), *options]
        runs: dict[str, list[Record]] = {"first": [], "later": []}
        bare = []
        for _ in range(_REPEATS):
            bare.append(measured(_BARE))
            with tempfile.TemporaryDirectory() as cache:
                for found in runs.values():
                    found.append(measured([*command, "--json"], JAX_COMPILATION_CACHE_DIR=cache))
        for run, found in runs.items():
            if not all(one.get("mixed") or one.get("status") == "optimal" for one in found):
                raise RuntimeError(f"{name} gave no answer")
            seconds, bare_seconds = _median(found, "process"), _median(bare, "process")
            yield {
                "command": name,
                "run": run,
                "process s": short(seconds),
                "bare JAX s": short(bare_seconds),
                "times bare": short(seconds / bare_seconds, 2),
                "MB": _median(found, "MB"),
            }
