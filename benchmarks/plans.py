"""The suites of `alternatives` at a planner's size, and of `sample` on a roster.

`plans` puts the walk beside a loop of whole-model HiGHS solves. The loop runs on every core, starts
from our best point with our level, and has its ten plans chosen as ours are. It gets the minute
less the share that we give to the optimum, even where we stop sooner.
"""

import re
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import distance

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, on_every_core, short
from benchmarks.highs import load_highs
from benchmarks.models import binary
from mc2jax import Problem

_WITHIN, _COUNT, _SECONDS = 0.02, 10, 60
# The share of the time that `alternatives` gives to the optimum, which the loop is spared too.
_OPTIMUM_SHARE = 0.35
_NOISE = 0.05
_ROSTER = "planning/roster.lp.gz"


def _read(name: str, data: str) -> Problem:
    if name != "generated":
        return mc2jax.read(Path(data) / name)
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 100, (3, 700))
    values = weights.mean(axis=0) + rng.integers(50, size=700)
    return binary(values.round(), weights, row_upper=weights.sum(axis=1) // 4, sense="max")


def walked(name: str, data: str, seconds: float) -> Record:
    problem = _read(name, data)
    try:
        found = mc2jax.alternatives(
            problem, _WITHIN, over="integers", count=_COUNT, time_limit=seconds
        )
    except mc2jax.NoDrawsError:
        return {}
    best = found.x[np.argmin(problem.sign * found.objective)]
    is_within = problem.sign * (found.objective - found.ranges.level) <= 1e-6
    return {
        "plans": found.quantities[is_within].tolist(),
        "violation": problem.max_violation(found.x),
        "best": best.tolist(),
        "optimum": problem.objective(best),
        "level": found.ranges.level,
        "is_proved": "not proved" not in found.ranges.level_source,
        "seconds": found.seconds,
    }


def looped(core: int, name: str, data: str, start: str, level: float, seconds: float) -> Record:
    """Each solve pushes away from all the plans so far, and every point that it meets is kept."""
    from mc2jax.presolve.feasibility import at_least_as_good

    problem, rng, x = _read(name, data), np.random.default_rng(core), np.load(start)
    started, integers = time.monotonic(), np.flatnonzero(problem.integrality).astype(np.int32)
    solver = load_highs(at_least_as_good(problem, level).without_objective().replace(sense="min"))
    options = {"threads": 1, "random_seed": core, "mip_rel_gap": 0.0, "mip_abs_gap": 1.0}
    for option, value in (options | {"mip_improving_solution_save": True}).items():
        solver.setOptionValue(option, value)
    lower, upper, plans = problem.lower[integers], problem.upper[integers], [x[integers]]
    met = plans.copy()
    while (left := started + seconds - time.monotonic()) > 0:
        here = plans[-1]
        ways = np.select([here <= lower, here >= upper], [1, -1], rng.choice([-1, 1], len(here)))
        slopes = np.where(here == np.array(plans), ways, np.sign(here - plans)).mean(axis=0)
        solver.changeColsCost(len(here), integers, _NOISE * rng.normal(size=len(here)) - slopes)
        solver.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)
        solver.setOptionValue("time_limit", min(left, seconds / (_COUNT - 1)))
        solver.run()
        met += [np.array(one.col_value)[integers].round() for one in solver.getSavedMipSolutions()]
        if solver.getInfo().primal_solution_status == 2:
            x = np.array(solver.getSolution().col_value)
            plans.append(x[integers].round())
    return {"plans": np.array(met + plans).tolist()}


def _spread(plans: np.ndarray) -> tuple[int, float, float]:
    """How many plans there are, and their mean and least distance."""
    distances = distance.pdist(plans, "cityblock") if len(plans) > 1 else np.zeros(1)
    return len(plans), float(distances.mean()), float(distances.min())


def _compared(name: str, data: Path, seconds: float) -> Record:
    from mc2jax.near_optimal.distances import far_apart

    ours = job(walked, name, data, seconds)
    if "plans" not in ours:
        return {"plans": 0}
    with tempfile.TemporaryDirectory() as folder:
        np.save(start := Path(folder) / "best.npy", ours["best"])
        left = (1 - _OPTIMUM_SHARE) * seconds
        runs = on_every_core(looped, name, data, start, ours["level"], left)
    met = np.array([plan for run in runs for plan in run["plans"]])
    count, mean, least = _spread(np.array(ours["plans"]))
    theirs = _spread(met[far_apart(met, _COUNT, keeps_first=True).labels])
    return {
        "best": short(ours["optimum"], 9),
        "proved": "yes" if ours["is_proved"] else "no",
        "s": short(ours["seconds"], 2),
        "violation": short(ours["violation"], 1),
        "plans": count,
        "mean distance": short(mean),
        "least": short(least),
        "loop's plans": theirs[0],
        "loop's mean": short(theirs[1]),
        "loop's least": short(theirs[2]),
        "ratio": short(mean / theirs[1], 2) if theirs[1] else None,
    }


def plans(settings: Settings) -> Rows:
    """Ten plans within 2% in a minute. A ratio is missing where the loop found no second plan."""
    if settings.quick:
        yield {"model": "generated"} | _compared("generated", settings.data, 4)
        return
    large = sorted(f"mip_large/{path.name}" for path in settings.data.glob("mip_large/*.mps.gz"))
    for name in settings.chosen([_ROSTER, *large]):
        yield {"model": label(name)} | _compared(name, settings.data, _SECONDS)


def roster_sampled(data: str) -> Record:
    """Nurses 2i and 2i + 1 are interchangeable, so each of their shifts has one probability."""
    problem = _read(_ROSTER, data)
    found = mc2jax.sample(problem, within=_WITHIN, draws=100, time_limit=_SECONDS)
    shifts = [re.fullmatch(r"work\((\d*[02468])_(.*)\)", name) for name in problem.names]
    pairs = [(one[0], f"work({int(one[1]) + 1}_{one[2]})") for one in shifts if one]
    first, second = np.array([[problem.names.index(name) for name in pair] for pair in pairs]).T
    gaps, errors = np.abs(found.mean[first] - found.mean[second]), found.diagnostics.standard_error
    errors = np.hypot(*np.nan_to_num([errors[first], errors[second]]))
    verdict = "mixed" if found.mixed else "says that it has not mixed"
    return {
        "outcome": f"{verdict}; twins differ by at most {gaps.max():.2f}, and "
        f"{np.mean(gaps > 3 * errors):.1%} of them by over 3 errors"
    }


def energy_filled(data: str) -> Record:
    problem = _read("energy/model-energy.mps.gz", data)
    found = mc2jax.alternatives(problem, 0.05, over="*_nom.*", count=50)
    shares = (found.quantities - found.ranges.lower) / (found.ranges.upper - found.ranges.lower)
    inside = np.count_nonzero(((shares > 0.02) & (shares < 0.98)).all(axis=1))
    return {
        "outcome": f"{len(found)} plans, {inside} of them inside every range; least coverage "
        f"{found.coverage.min():.0%}, largest gap {found.largest_gap.max():.0%}; from "
        + re.search(r"made from +(.*)", found.summary())[1].removesuffix("; not sampled"),
    }


def planning(settings: Settings) -> Rows:
    calls = {
        "roster": (roster_sampled, "`sample`, within 2%"),
        "model-energy": (energy_filled, "`alternatives`, within 5%"),
    }
    for name in settings.chosen(calls):
        found = job(calls[name][0], settings.data)
        row = {"model": name, "call": calls[name][1], "process s": short(found.pop("process"))}
        yield row | found
