"""The suite that times `ranges`, beside COBRApy's flux variability analysis and plain HiGHS."""

import csv
import time
from pathlib import Path

import highspy
import numpy as np

import mc2jax
from benchmarks.harness import CORES, Record, Rows, Settings, job, label, short
from benchmarks.models import listed
from mc2jax.presolve.feasibility import as_system, at_least_as_good
from mc2jax.presolve.highs import load

_CAPACITIES = "*_nom.*"
# Each model's distance from the optimum.
_CASES = {
    "metabolic/e_coli_core.xml.gz": 0.1,
    "metabolic/iML1515.xml.gz": 0.1,
    "energy/storage-hvdc.mps.gz": 0.05,
    "energy/model-energy-95.mps.gz": 0.05,
    "energy/model-energy-325.mps.gz": 0.05,
    "energy/model-energy.mps.gz": 0.05,
}
# The time allowed for a run that must find the optimum first.
_WITHIN_SECONDS = 600


def ours(path: str, settings: Record) -> Record:
    problem, find = mc2jax.read(path), mc2jax.ranges
    started = time.perf_counter()
    try:
        found = find(problem, **settings)
    except mc2jax.InputError:
        return {"failure": "too large"}
    except mc2jax.NoDrawsError:
        found = None
    if found is None or "time limit" in found.message:
        return {"failure": f"over {settings['time_limit']}"}
    return {
        "seconds": time.perf_counter() - started,
        "level": found.level,
        "names": found.names,
        "ends": [found.lower.tolist(), found.upper.tolist()],
        "proved": int(found.lower_proved.sum() + found.upper_proved.sum()),
    }


def flux_variability(path: str, within: float, processes: int) -> Record:
    """COBRApy with GLPK, the solver that it installs. The time includes finding the optimum."""
    import cobra

    model = cobra.io.read_sbml_model(path)
    started = time.perf_counter()
    table = cobra.flux_analysis.flux_variability_analysis(
        model, fraction_of_optimum=1 - within, processes=processes
    )
    return {"seconds": time.perf_counter() - started, "ends": table.to_numpy().T.tolist()}


def highs_loop(path: str, level: float, names: list[str]) -> Record:
    """One solve for each end, from the last basis by the primal simplex method. None is checked."""
    problem = mc2jax.read(path)
    started = time.perf_counter()
    solver = load(as_system(at_least_as_good(problem, level)), tolerance=1e-7)
    solver.run()
    solver.setOptionValue("simplex_strategy", 4)

    def extreme(column: int, side: float) -> float:
        solver.changeColCost(column, side)
        solver.run()
        is_solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        value = side * solver.getObjectiveValue() if is_solved else np.nan
        solver.changeColCost(column, 0.0)
        return value

    ends = [[extreme(problem.names.index(name), side) for name in names] for side in (1.0, -1.0)]
    return {"seconds": time.perf_counter() - started, "ends": ends}


def _published(data: Path, model: str, names: list[str]) -> list[list[float]] | None:
    with (data / "energy" / "ranges_within_5_percent.csv").open() as file:
        rows = {row["variable"]: row for row in csv.DictReader(file) if row["model"] == model}
    return [[float(rows[name][end]) for name in names] for end in ("min", "max")] if rows else None


def _difference(ends: list[list[float]], reference: list[list[float]]) -> float | None:
    """The worst, over the reference's size or 1."""
    return short(np.max(np.abs(np.subtract(ends, reference)) / np.maximum(np.abs(reference), 1)), 2)


def ranges(settings: Settings) -> Rows:
    optima = listed(settings.data, "metabolic", "energy")
    for name in settings.chosen(_CASES):
        path, within = settings.data / name, _CASES[name]
        is_metabolic = name.startswith("metabolic")
        level = float(optima[name]) * (1 - within if is_metabolic else 1 + within)
        over = None if is_metabolic else _CAPACITIES
        given = job(ours, path, {"level": level, "over": over})
        solved = job(ours, path, {"within": within, "over": over, "time_limit": _WITHIN_SECONDS})
        names, runs = given["names"], [run for run in (given, solved) if "failure" not in run]
        if is_metabolic:
            peer = f"COBRApy, {CORES} processes"
            theirs = job(flux_variability, path, within, CORES)
            source, reference = "COBRApy", theirs["ends"]
        else:
            peer, theirs = "HiGHS loop", job(highs_loop, path, level, names)
            published = _published(settings.data, label(name), names)
            source, reference = ("table", published) if published else (peer, theirs["ends"])
        yield {
            "model": label(name),
            "ends": 2 * len(names),
            "proved": min(run["proved"] for run in runs),
            "s with level": short(given["seconds"], 2),
            "s with within": solved.get("failure") or short(solved["seconds"], 2),
            "peer": peer,
            "peer s": short(theirs["seconds"], 2),
            "compared with": source,
            "worst difference": max(_difference(run["ends"], reference) for run in runs),
        }
