"""The suite that times the LP and MPS readers, beside HiGHS's."""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, short

# Nonzeros in a column. With few, names and bounds take most of the work.
_SHAPES = {"long columns": 50, "short columns": 4}


def write_model(path: str, nonzeros: int, per_column: int) -> Record:
    """A random model with bounds, and half as many rows as columns, as HiGHS writes it."""
    rng, size = np.random.default_rng(0), nonzeros // per_column
    rows = size // 2
    matrix = sparse.random_array((rows, size), density=per_column / rows, rng=rng, format="csr")
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(size, np.zeros(size), rng.integers(2, 100, size).astype(float))
    highs.changeColsCost(size, np.arange(size), rng.normal(size=size).round(4))
    limits = np.full(rows, -np.inf), rng.uniform(1, 100, rows).round(2)
    values = (1 + 9 * matrix.data).round(4)
    highs.addRows(rows, *limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, values)
    highs.writeModel(path)
    return {"MiB": os.path.getsize(path) / 2**20}


def _peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def time_read(library: str, path: str) -> Record:
    """The seconds of one call, and how much it raises the process's peak memory."""
    highs = highspy.Highs()
    highs.silent()
    read = mc2jax.read if library == "mc2jax" else highs.readModel
    before, started = _peak_mib(), time.perf_counter()
    read(path)
    return {"seconds": time.perf_counter() - started, "MiB": _peak_mib() - before}


def reading(settings: Settings) -> Rows:
    nonzeros = 10**4 if settings.quick else 10**6
    cases = {f"{kind}, {shape}": (kind, shape) for kind in ("MPS", "LP") for shape in _SHAPES}
    with tempfile.TemporaryDirectory() as folder:
        for case in settings.chosen(cases):
            kind, shape = cases[case]
            path = Path(folder, f"model.{kind.lower()}")
            written = job(write_model, path, nonzeros, _SHAPES[shape])
            ours, theirs = job(time_read, "mc2jax", path), job(time_read, "HiGHS", path)
            yield {
                "file": case,
                "nonzeros": nonzeros,
                "file MiB": short(written["MiB"], 2),
                "s": short(ours["seconds"], 2),
                "added MiB": round(ours["MiB"]),
                "HiGHS s": short(theirs["seconds"], 2),
                "HiGHS added MiB": round(theirs["MiB"]),
            }
