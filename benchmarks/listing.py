"""Suites that list, count and draw integer solutions, beside SCIP's counter."""

import csv
import math
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.highs import load_highs
from benchmarks.models import binary, load
from mc2jax import Problem

_LIMIT = 30.0
_DRAWN = ("p0033", "stein27", "egout", "flugpl", "rgn", "lseu")
_SEEDS, _FEW_PARTICLES = 50, 64


def ours(name: str, data: str, within: float | None, listing: bool) -> Record:
    problem, started = load(name, Path(data)), time.monotonic()
    if listing:
        listed = mc2jax.solutions(problem, within=within, limit=10**6, time_limit=_LIMIT)
        record = {"count": len(listed), "complete": listed.complete}
    else:
        found, warned = _counted(problem, within=within)
        record = {"count": found.value, "interval": found.interval(), "warned": warned}
        record["complete"] = found.standard_error == 0
    return record | {"seconds": time.monotonic() - started}


def scip(name: str, data: str, within: float | None) -> Record:
    """Solve, hold the objective to its level by a row, and count with the counting emphasis."""
    import pyscipopt

    def model_of(problem: Problem) -> pyscipopt.Model:
        model = pyscipopt.Model()
        model.hideOutput()
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "model.mps")
            load_highs(problem).writeModel(path)
            model.readProblem(path)
        model.setParam("limits/time", _LIMIT)
        return model

    problem, started = load(name, Path(data)), time.monotonic()
    if not problem.integrality.all():
        # With continuous variables its count changed with the presolve settings.
        return {"count": None, "complete": True, "seconds": None}
    if within is not None:
        model = model_of(problem)
        model.optimize()
        best = model.getObjVal() - problem.constant
        level = problem.sign * best + (within + 1e-9) * abs(model.getObjVal())
        problem = problem.with_rows(problem.sign * problem.cost, -np.inf, level)
    model = model_of(problem.without_objective())
    model.setParamsCountsols()
    model.count()
    is_complete = model.getStatus() != "timelimit"
    seconds = time.monotonic() - started
    return {"count": model.getNCountedSols(), "complete": is_complete, "seconds": seconds}


def _counted(problem: Problem, **options: object) -> tuple[mc2jax.LogEstimate, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = mc2jax.count(problem, **options)
    return found, any(warning.category is mc2jax.MixingWarning for warning in caught)


def counting(settings: Settings) -> Rows:
    """`count`, `solutions` and SCIP on each row of counts.csv, and on queens."""
    with (settings.data / "counts.csv").open() as file:
        cases = [(row["path"], row["within"], int(row["count"])) for row in csv.DictReader(file)]
    for name, margin, known in [*cases, ("queens:8", "all", 92), ("queens:12", "all", 14_200)]:
        if not settings.wants(name):
            continue
        within = None if margin == "all" else float(margin)
        counted, listed = (job(ours, name, settings.data, within, flag) for flag in (False, True))
        theirs = job(scip, name, settings.data, within)
        estimate = "{:.0f} to {:.0f}".format(*counted["interval"]) + ", warns" * counted["warned"]
        yield {
            "model": label(name),
            "within": margin,
            "known": known,
            "count": int(counted["count"]) if counted["complete"] else estimate,
            "count s": short(counted["process"], 2),
            "listed": _with_status(listed),
            "list s": short(listed["process"], 2),
            "MB": max(counted["MB"], listed["MB"]),
            "SCIP": _with_status(theirs),
            "SCIP s": short(theirs["seconds"], 2),
        }


def _with_status(record: Record) -> int | str | None:
    return record["count"] if record["complete"] else f"{record['count']}, unfinished"


def _knapsack() -> tuple[Problem, int]:
    """Thirty items in a third of their weight, counted by dynamic programming."""
    weights = np.random.default_rng(0).integers(1, 100, 30)
    ways = np.eye(1, weights.sum() // 3 + 1, dtype=np.int64)[0]
    for weight in weights:
        ways[weight:] += ways[:-weight].copy()
    return binary(np.zeros(30), [weights], row_upper=len(ways) - 1), int(ways.sum())


def _known_counts(data: Path) -> dict[str, tuple[Problem, int]]:
    shares = Problem(np.zeros(6), np.ones((1, 6)), 40, 40, integrality=1)
    return {
        "knapsack": _knapsack(),
        "six shares of 40": (shares, math.comb(45, 5)),
        "p0033": (load("mip/p0033.mps.gz", data), 10_746),
    }


def covered(names: list[str], data: str) -> Record:
    """All in one process, so that the problems share what they compile."""
    cases = _known_counts(Path(data))
    return {name: _coverage_of(*cases[name]) for name in names}


def _coverage_of(problem: Problem, known: int) -> Record:
    runs = [_counted(problem, particles=_FEW_PARTICLES, seed=seed) for seed in range(_SEEDS)]
    ends = np.array([found.interval() for found, _ in runs])
    covers, warned = (ends[:, 0] <= known) & (known <= ends[:, 1]), np.array([w for _, w in runs])
    errors = np.array([found.standard_error for found, _ in runs])
    return {
        "known": known,
        "exact": int((errors == 0).sum()),
        "covered": int(covers.sum()),
        "warned": int(warned.sum()),
        "missed in silence": int((~covers & ~warned).sum()),
        "median error": short(float(np.median(errors)), 2),
    }


def coverage(settings: Settings) -> Rows:
    """How often three errors hold the count, with too few particles to list the solutions."""
    names = list(settings.chosen(_known_counts(settings.data)))
    found = job(covered, names, settings.data)
    for name in names:
        yield {"problem": name} | found[name]


def drawn(name: str, data: str) -> Record:
    problem, started = load(name, Path(data)), time.monotonic()
    whole = problem.integrality > 0
    samples = mc2jax.sample(problem, within=0.01, over=None if whole.all() else "integers")
    record = {"seconds": time.monotonic() - started, "mixed": samples.mixed}
    listed = mc2jax.solutions(problem, within=0.01)
    number = {x.tobytes(): at for at, x in enumerate(listed.x[:, whole] + 0.0)}
    patterns = np.ascontiguousarray(samples.draws[..., whole] + 0.0).reshape(-1, whole.sum())
    counts = np.bincount([number[x.tobytes()] for x in patterns], minlength=len(listed))
    return record | {
        "patterns": len(listed),
        "drawn": int(np.count_nonzero(counts)),
        "p": float(stats.chisquare(counts).pvalue),
        "ESS": samples.ess_min,
    }


def patterns(settings: Settings) -> Rows:
    """64,000 draws within 1% of the optimum, and a χ² test of their patterns against the list."""
    for name in settings.chosen(f"mip/{model}.mps.gz" for model in _DRAWN):
        found = job(drawn, name, settings.data)
        yield {
            "model": label(name),
            "patterns": found["patterns"],
            "drawn": found["drawn"],
            "χ² p-value": short(found["p"], 2),
            "least ESS": short(found["ESS"]),
            "mixed": "yes" if found["mixed"] else "no",
            "call s": short(found["seconds"], 2),
            "MB": found["MB"],
        }
