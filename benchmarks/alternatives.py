"""The suite that puts `alternatives` beside HiGHS's solves along random directions."""

import time

import highspy
import numpy as np
from scipy import spatial

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, on_every_core, short
from benchmarks.highs import load_highs
from mc2jax.presolve.feasibility import as_system, at_least_as_good
from mc2jax.presolve.highs import load

_MODELS = ("energy/storage-hvdc.mps.gz", "energy/model-energy-95.mps.gz")
_CAPACITIES, _WITHIN, _COUNT = "*_nom.*", 0.05, 200


def ours(path: str) -> Record:
    found = mc2jax.alternatives(mc2jax.read(path), _WITHIN, over=_CAPACITIES, count=_COUNT)
    ranges = found.ranges
    return {
        "names": ranges.names,
        "ends": [ranges.lower.tolist(), ranges.upper.tolist()],
        "plans": found.quantities.tolist(),
    }


def random_directions(
    core: int, path: str, names: list[str], widths: list[float], seconds: float
) -> Record:
    """Warm solves until the time is up: each capacity up and down, then random directions."""
    deadline, problem = time.monotonic() + seconds, mc2jax.read(path)
    solver = load_highs(problem)
    solver.run()
    level = solver.getObjectiveValue() * (1 + _WITHIN)
    solver = load(as_system(at_least_as_good(problem, level)), tolerance=1e-7)
    solver.run()
    solver.setOptionValue("simplex_strategy", 4)
    columns = np.array([problem.names.index(name) for name in names], np.int32)
    axes, rng, plans = [*np.eye(len(names)), *-np.eye(len(names))], np.random.default_rng(core), []
    while time.monotonic() < deadline:
        cost = (axes.pop() if axes else rng.standard_normal(len(names))) / widths
        solver.changeColsCost(len(columns), columns, 1e3 * cost / np.abs(cost).max())
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            plans.append(np.array(solver.getSolution().col_value)[columns].tolist())
    return {"plans": plans}


def _most_different(shares: np.ndarray) -> np.ndarray:
    """The plans at the ends of the ranges, and then each time the one farthest from the rest."""
    picked = list({*shares.argmin(axis=0), *shares.argmax(axis=0)})
    distance = spatial.distance.cdist(shares, shares[picked]).min(axis=1)
    while len(picked) < _COUNT:
        picked.append(distance.argmax())
        distance = np.minimum(distance, np.linalg.norm(shares - shares[picked[-1]], axis=1))
    return shares[picked]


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
    for name in settings.chosen(_MODELS):
        found = job(ours, settings.data / name)
        lower, upper = np.array(found["ends"])
        arguments = settings.data / name, found["names"], list(upper - lower), found["process"]
        solved = [
            plan for run in on_every_core(random_directions, *arguments) for plan in run["plans"]
        ]
        shares, vertices = (
            (np.array(plans) - lower) / (upper - lower) for plans in (found["plans"], solved)
        )
        methods = {"mc2jax": shares, f"HiGHS, {len(vertices):,} solves": _most_different(vertices)}
        for method, plans in methods.items():
            figures = {"model": label(name), "method": method, "s": short(found["process"], 2)}
            yield figures | _spread(plans, vertices)
