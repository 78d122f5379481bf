"""Suites for stochastic programs: SMPS files beside HiGHS, and the cost of more copies."""

from pathlib import Path

import highspy
import numpy as np

from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.highs import load_highs, run_highs
from benchmarks.models import listed, load
from benchmarks.solving import solve
from mc2jax import TwoStageProblem
from mc2jax.stochastic.equivalent import sampled_equivalent

_MOST_LISTED, _HYPERCUBES = 1000, 10
_LIMITS = dict.fromkeys(("lands_3", "lands_27", "lands_1e6", "pgp2", "gbd", "farmer"), 60)
_LIMITS |= {"20term": 600, "storm": 600}


def highs_decision(name: str, data: str, limit: float) -> Record:
    """From all scenarios, or from the largest sample that fits in `limit`, growing fourfold."""
    problem, rng = load(name, Path(data)), np.random.default_rng(1)
    law, x, used = problem.law, None, 0
    if law.size <= _MOST_LISTED:
        x, used = run_highs(problem.equivalent(*law.listed()), limit)["x"], law.size
    for count in (16, 64, 256, 1024, 4096, 16_384) * (law.size > _MOST_LISTED):
        found = run_highs(sampled_equivalent(problem, rng, count), limit)
        limit -= found["seconds"]
        if found["x"] is not None and limit > 0:
            x, used = found["x"], count
        if limit < 8 * found["seconds"]:
            break
    return {"x": x and x[: problem.num_first], "scenarios": int(used)}


def true_cost(name: str, data: str, x: list[float] | None) -> Record:
    """By HiGHS on every scenario, or on fresh Latin hypercubes with their standard error."""
    problem = load(name, Path(data))
    if x is None:
        return {"cost": None, "error": None}
    law, first = problem.law, problem.first_stage().objective(x)
    if law.size <= _MOST_LISTED:
        scenarios, weights = law.listed()
        values = [run_highs(problem.recourse(one, x), 60)["objective"] for one in scenarios]
        return {"cost": None if None in values else first + weights @ values, "error": 0}
    means = first + _hypercube_means(problem, x)
    if not np.isfinite(means).all():
        return {"cost": None, "error": None}
    return {"cost": means.mean(), "error": means.std(ddof=1) / len(means) ** 0.5}


def _hypercube_means(problem: TwoStageProblem, x: list[float]) -> np.ndarray:
    law, rng = problem.law, np.random.default_rng(2)
    if (law.columns >= 0).any():
        raise ValueError("sampled costs are only measured for random right-hand sides")
    stage = problem.recourse(np.zeros(len(law.rows)), x)
    solver, rows = load_highs(stage), law.rows - problem.num_first_rows

    def recourse(change: np.ndarray) -> float:
        lower, upper = stage.row_lower[rows] + change, stage.row_upper[rows] + change
        solver.changeRowsBounds(len(rows), rows, lower, upper)
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getInfo().objective_function_value if solved else np.inf

    size = 2000 if stage.num_variables < 50 else 200
    cubes = (law.draw(rng, size, stratified=True) for _ in range(_HYPERCUBES))
    return np.array([np.mean([recourse(change) for change in cube]) for cube in cubes])


def smps(settings: Settings) -> Rows:
    data, references = settings.data, listed(settings.data, "smps")
    for name in settings.chosen(references):
        limit = _LIMITS.get(label(name), 30)
        reference = float(references[name]) if references[name] else None
        ours = job(solve, name, data, limit)
        row = {"model": label(name), "limit s": limit, "reference": short(reference, 8)}
        row["status"] = ours["status"]
        if ours["status"] != "refused":
            theirs = job(highs_decision, name, data, ours["seconds"])
            evaluated, rival = (job(true_cost, name, data, found["x"]) for found in (ours, theirs))
            known = None not in (reference, evaluated["cost"])
            row |= {
                "reported": short(ours["objective"], 8),
                "true cost": short(evaluated["cost"], 8),
                "± error": short(evaluated["error"], 2),
                "worse by %": round(100 * (evaluated["cost"] - reference) / abs(reference), 3) + 0.0
                if known
                else None,
                "process s": short(ours["process"], 2),
                "MB": ours["MB"],
                "HiGHS true cost": short(rival["cost"], 8),
                "its scenarios": theirs["scenarios"],
                "its process s": short(theirs["process"], 2),
            }
        yield row


def farmer_copies(copies: int) -> Record:
    from mc2jax.examples import farmer

    # The first result comes after warm-up, so what follows it holds no compilation.
    result = farmer.solve(20, copies=copies, draws=100)
    return {"seconds": result.seconds - result.history.seconds[0]}


def copies(settings: Settings) -> Rows:
    for count in (64,) if settings.quick else (2048, 20_480):
        found = job(farmer_copies, count)
        yield {"J": count, "s per 100 steps": short(found["seconds"], 2), "MB": found["MB"]}
