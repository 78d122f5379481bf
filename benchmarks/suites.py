"""The suites. Each yields the rows of one table."""

import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.functions import cases
from benchmarks.models import listed

Rows = Iterator[dict[str, Any]]


def job(function: str, *arguments: Any) -> dict[str, Any]:
    """Run a function of `benchmarks.jobs` in a new process, with nothing compiled beforehand."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.jobs",
        function,
        json.dumps(arguments, default=str),
    ]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{function}{arguments} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return json.loads(lines[-1]) | {"process": time.monotonic() - started, "MB": round(megabytes)}


def short(value: float | None, digits: int = 3) -> float | int | None:
    rounded = None if value is None else float(f"{value:.{digits}g}")
    return int(rounded) if rounded is not None and rounded.is_integer() else rounded


def _label(name: str) -> str:
    return name.split("/")[-1].split(".")[0] + name.partition("#")[1] + name.partition("#")[2]


def continuous(data: Path, _: bool, *folders: str) -> Rows:
    for name, reference in listed(data, *folders):
        ours, theirs = job("solve", name, data, 60), job("highs", name, data, 60)
        error = None
        if ours["objective"] is not None and reference != "infeasible":
            error = abs(ours["objective"] - float(reference)) / max(1, abs(float(reference)))
        yield {
            "model": _label(name),
            "status": ours["status"],
            "relative error": short(error, 1),
            "process s": short(ours["process"], 2),
            "MB": ours["MB"],
            "HiGHS solve ms": short(1000 * theirs["seconds"], 2),
        }


def _search(
    name: str, reference: float | None, data: Path, limit: float, peer: str
) -> dict[str, Any]:
    ours, theirs = job("solve", name, data, limit), job(peer, name, data, limit)
    row = {
        "model": _label(name),
        "reference": short(reference, 9),
        "status": ours["status"],
        "objective": short(ours["objective"], 9),
    }
    if reference is not None and ours["objective"] is not None:
        row["worse by %"] = (
            round(100 * ours["sign"] * (ours["objective"] - reference) / max(1, abs(reference)), 2)
            + 0.0
        )
    row |= {
        "found at s": short(ours["found"], 2),
        "process s": short(ours["process"]),
        "MB": ours["MB"],
    }
    row |= {"peer": short(theirs["objective"], 9), "peer s": short(theirs["seconds"], 2)}
    return (
        row
        if reference is not None
        else {key: value for key, value in row.items() if key != "reference"}
    )


def mip(data: Path, _: bool) -> Rows:
    return (_search(name, float(value), data, 30, "highs") for name, value in listed(data, "mip"))


def knapsack(data: Path, _: bool) -> Rows:
    with (data / "mknap" / "best_known.csv").open() as file:
        known = list(csv.DictReader(file))
    for path in ("mknapcb1.txt", "mknapcb5.txt", "mknapcb9.txt"):
        for number, row in enumerate([row for row in known if row["path"].endswith(path)][:3], 1):
            yield _search(f"mknap/{path}#{number}", float(row["best_feasible"]), data, 20, "highs")


def qubo(data: Path, _: bool) -> Rows:
    return (_search(name, float(value), data, 20, "dwave") for name, value in listed(data, "qubo"))


def generated(data: Path, quick: bool) -> Rows:
    names = ["cover:100"] if quick else ["independent-set:1000", "cover:1000", "cover:100000"]
    return (_search(name, None, data, 10 if quick else 20, "highs") for name in names)


def counting(data: Path, _: bool) -> Rows:
    for size, exact in ((8, 92), (12, 14_200)):
        found = job("count", f"queens:{size}", data)
        yield (
            {"queens": size, "exact": exact}
            | {name: short(found[name], 4) for name in ("estimate", "low", "high")}
            | {"process s": short(found["process"], 2)}
        )


def functions(*_: Any) -> Rows:
    for name in cases(np, 0):
        ours = job("minimize", name, 10 if name.endswith(", 20") else 1)
        close = np.abs(ours["errors"]) < 1e-3
        row = {
            "function": name,
            "seeds within 1e-3": f"{close.sum()} of {len(close)}",
        }
        row |= {"error": short(ours["errors"][0], 1), "s": short(ours["seconds"], 2)}
        for method in ("dual_annealing", "differential_evolution"):
            theirs = job("scipy_minimize", name, method, ours["seconds"])
            row |= {
                method: short(theirs["error"], 1),
                f"{method[:4]} s": short(theirs["seconds"], 2),
            }
        yield row


def smps(data: Path, _: bool) -> Rows:
    for name, reference in listed(data, "smps"):
        limit = (
            120
            if _label(name) in ("20term", "storm")
            else 60
            if any(word in name for word in ("lands", "pgp2", "gbd", "farmer"))
            else 30
        )
        ours = job("solve", name, data, limit)
        row = {
            "model": _label(name),
            "limit s": limit,
            "reference": short(float(reference), 8) if reference else None,
            "status": ours["status"],
        }
        if ours["status"] != "refused":
            judged = job("judge_two_stage", name, data, ours["x"], ours["seconds"])
            row |= {
                "reported": short(ours["objective"], 8),
                "true cost": short(judged["ours"], 8),
                "± error": short(judged["error"], 2),
            }
            row |= {
                "process s": short(ours["process"], 2),
                "MB": ours["MB"],
                "HiGHS true cost": short(judged["highs"], 8),
                "its scenarios": judged["scenarios"],
            }
        yield row


def copies(_: Path, quick: bool) -> Rows:
    for count in (64,) if quick else (2048, 20_480):
        found = job("farmer_copies", count)
        yield {
            "J": count,
            "s per 100 steps of 16 chains": short(found["seconds"], 2),
            "MB": found["MB"],
        }


def sampling(data: Path, _: bool) -> Rows:
    for name in ("polytopes/e_coli_core.mps", "simplex:50", "birkhoff:10"):
        ours, theirs = job("sample", name, data), job("hopsy", name, data)
        errors = np.hypot(ours["errors"], theirs["errors"])
        yield {
            "polytope": _label(name),
            "least ESS": round(ours["ess"]),
            "R-hat": round(ours["rhat"], 4),
            "sampling s": short(ours["seconds"], 2),
            "process s": short(ours["process"], 2),
            "ESS/s": short(ours["ess"] / ours["seconds"]),
            "hopsy ESS/s": short(theirs["ess"] / theirs["seconds"]),
            "its walk": theirs["walk"],
            "ratio": short(ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"]), 2),
            "largest z of means": short(
                np.nanmax(np.abs(np.subtract(ours["means"], theirs["means"])) / errors), 2
            ),
        }


def genome(data: Path, _: bool) -> Rows:
    found = job("sample", "polytopes/iJO1366.mps", data, 200, 32)
    yield {
        "polytope": "iJO1366",
        "least ESS": round(found["ess"]),
        "R-hat": round(found["rhat"], 4),
        "sampling s": short(found["seconds"], 2),
        "process s": short(found["process"], 2),
        "MB": found["MB"],
    }


SUITES = {
    "lp": lambda *given: continuous(*given, "lp", "lp_infeasible"),
    "qp": lambda *given: continuous(*given, "qp"),
} | {
    suite.__name__: suite
    for suite in (
        sampling,
        genome,
        functions,
        mip,
        knapsack,
        qubo,
        generated,
        counting,
        smps,
        copies,
    )
}
