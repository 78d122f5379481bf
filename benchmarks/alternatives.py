"""The suite that puts `alternatives` beside a plain HiGHS loop along random directions.

The loop runs on every core and checks nothing. Its vertices get the same mixing as ours.
"""

import time

import highspy
import numpy as np
from scipy import spatial

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, on_every_core, short
from benchmarks.highs import load_highs
from mc2jax.near_optimal.spreading import spread_out
from mc2jax.presolve.feasibility import as_system, at_least_as_good
from mc2jax.presolve.highs import load

_MODELS = ("energy/storage-hvdc.mps.gz", "energy/model-energy-95.mps.gz")
_CAPACITIES, _WITHIN, _COUNT = "*_nom.*", 0.05, 200


def ours(path: str, settings: Record) -> Record:
    started = time.monotonic()
    found = mc2jax.alternatives(mc2jax.read(path), over=_CAPACITIES, count=_COUNT, **settings)
    ranges = found.ranges
    return {
        "seconds": time.monotonic() - started,
        "level": ranges.level,
        "names": ranges.names,
        "ends": [ranges.lower.tolist(), ranges.upper.tolist()],
        "plans": found.quantities.tolist(),
    }


def random_directions(
    core: int, path: str, names: list[str], widths: list[float], seconds: float
) -> Record:
    """Warm solves until the time is up: each capacity up and down, then random directions."""
    started, problem = time.monotonic(), mc2jax.read(path)
    solver = load_highs(problem)
    solver.run()
    level = solver.getObjectiveValue() * (1 + _WITHIN)
    solver = load(as_system(at_least_as_good(problem, level)), tolerance=1e-7)
    solver.run()
    solver.setOptionValue("simplex_strategy", 4)
    columns = np.array([problem.names.index(name) for name in names], np.int32)
    axes, rng, plans = [*np.eye(len(names)), *-np.eye(len(names))], np.random.default_rng(core), []
    times = []
    while time.monotonic() - started < seconds:
        cost = (axes.pop() if axes else rng.standard_normal(len(names))) / widths
        solver.changeColsCost(len(columns), columns, 1e3 * cost / np.abs(cost).max())
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            plans.append(np.array(solver.getSolution().col_value)[columns].tolist())
            times.append(time.monotonic() - started)
    return {"plans": plans, "times": times}


def _mixed(vertices: np.ndarray) -> np.ndarray:
    """The plans that the last step of `alternatives` makes of these vertices."""
    mixes = spread_out(vertices, np.zeros(len(vertices), int), _COUNT, seed=0)
    return np.array([shares @ vertices[which] for which, shares in mixes])


def _spread(shares: np.ndarray, vertices: np.ndarray) -> Record:
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((shares.shape[1], 500))
    width = np.ptp(shares @ directions, axis=0) / np.ptp(vertices @ directions, axis=0)
    between = vertices[rng.integers(len(vertices), size=(2000, 3))].mean(axis=1)
    gaps = np.diff(np.sort(shares, axis=0), axis=0, prepend=0, append=1)
    return {
        "least coverage": short(np.ptp(shares, axis=0).min()),
        "largest gap": short(gaps.max(), 2),
        "width": short(width.mean(), 2),
        "distance inside": short(spatial.distance.cdist(between, shares).min(axis=1).mean(), 2),
    }


def alternatives(settings: Settings) -> Rows:
    """With `within` our own solver finds the optimum. The loop gets as long as each call."""
    for name in settings.chosen(_MODELS):
        path = settings.data / name
        within = job(ours, path, {"within": _WITHIN})
        calls = {"within": within, "level": job(ours, path, {"level": within["level"]})}
        lower, upper = np.array(within["ends"])
        longest = max(call["seconds"] for call in calls.values())
        runs = on_every_core(random_directions, path, within["names"], list(upper - lower), longest)
        solved, times = ([item for run in runs for item in run[key]] for key in ("plans", "times"))
        vertices = (np.array(solved) - lower) / (upper - lower)
        for given, call in calls.items():
            shares = (np.array(call["plans"]) - lower) / (upper - lower)
            row = {"model": label(name), "method": f"mc2jax, {given}"}
            yield row | {"s": short(call["seconds"], 2)} | _spread(shares, vertices)
            in_time, started = vertices[np.array(times) <= call["seconds"]], time.monotonic()
            plans = _mixed(in_time) if len(in_time) else None
            yield (
                row
                | {"method": f"HiGHS, {len(in_time):,} solves, mixed"}
                | {"s": short(call["seconds"] + time.monotonic() - started, 2)}
                | ({} if plans is None else _spread(plans, vertices))
            )
