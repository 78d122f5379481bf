"""The suites for `within` on large linear programs: what it adds to `ranges`, and its draws."""

import time
import warnings
from pathlib import Path

import numpy as np

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.models import listed
from benchmarks.ranges import ours
from mc2jax.presolve.highs import load
from mc2jax.presolve.system import System

_SMALL = Path(mc2jax.__file__).parent / "examples" / "refinery.lp"
# Netlib's models have so many variables ranged, at even steps. The others have one capacity.
_VARIABLES = 10
_PLANNING = {"energy/model-energy.mps.gz": "Generator_p_nom.wind", "planning/grid.lp.gz": "x0"}
_SECONDS, _CAP = 300, 1e9


def highs_solve(path: str) -> Record:
    """With HiGHS's default settings."""
    problem = mc2jax.read(path)
    started = time.perf_counter()
    system = System(problem.matrix, problem.entry_lower, problem.entry_upper)
    load(system, problem.sign * problem.cost, tolerance=1e-7).run()
    spaced = np.linspace(0, problem.num_variables - 1, _VARIABLES).astype(int)
    return {"seconds": time.perf_counter() - started, "spaced": [problem.names[j] for j in spaced]}


def draws(path: str) -> Record:
    """With the default chains and draws. A cap that no variable needs does nothing."""
    problem = mc2jax.read(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = mc2jax.sample(problem, within=0.01, cap=_CAP, time_limit=_SECONDS)
    except (mc2jax.NoDrawsError, mc2jax.InputError) as error:
        is_refused = isinstance(error, mc2jax.InputError)
        return {"mixed": "refused" if is_refused else "no draws"}
    return {
        "mixed": "yes" if found.mixed else "no",
        "capped": len(found.capped) or None,
        "least ESS": round(min(found.ess_min, found.ess_tail_min)),
        "R-hat": round(found.rhat_max, 3),
        "kind": found.rhat_kind,
        **{f"{phase} s": short(found.seconds[phase], 2) for phase in ("prepare", "warmup")},
    }


def _paths(settings: Settings, *more: str) -> dict[str, Path]:
    if settings.quick:
        return {_SMALL.name: _SMALL}
    names = [*listed(settings.data, "lp_large"), *more]
    return {name: settings.data / name for name in settings.chosen(names)}


def large_ranges(settings: Settings) -> Rows:
    for name, path in _paths(settings, *_PLANNING).items():
        solve, within = job(highs_solve, path), 0.05 if name in _PLANNING else 0.01
        over = _PLANNING.get(name, solve["spaced"])
        measured = job(ours, path, {"within": within, "over": over})
        given = job(ours, path, {"level": measured["level"], "over": over})
        yield {
            "model": label(name),
            "ends": 2 * len(given["names"]),
            "proved": measured["proved"],
            "HiGHS solve s": short(solve["seconds"], 2),
            "s with level": short(given["seconds"], 2),
            "s with within": short(measured["seconds"], 2),
            "over their sum": short(measured["seconds"] / (solve["seconds"] + given["seconds"]), 2),
        }


def large_draws(settings: Settings) -> Rows:
    figures = ("mixed", "capped", "least ESS", "R-hat", "kind", "prepare s", "warmup s", "MB")
    for name, path in _paths(settings).items():
        found = job(draws, path)
        row = {figure: found.get(figure) for figure in figures}
        yield {"model": label(name), **row, "process s": short(found["process"], 3)}
