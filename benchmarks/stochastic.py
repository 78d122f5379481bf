"""Suites for stochastic programs: SMPS files beside HiGHS, and the cost of more copies."""

from collections.abc import Iterator
from pathlib import Path

import highspy
import numpy as np

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.highs import load_highs, run_highs
from benchmarks.models import listed, load
from benchmarks.solving import solve
from mc2jax import MultiStageProblem, TwoStageProblem

_MOST_LISTED, _HYPERCUBES = 1000, 10
_USUAL_LIMIT, _LIMITS = 60, {"20term": 120, "storm": 120, "ssn": 120}


def highs_decision(name: str, data: str, limit: float) -> Record:
    """From all scenarios, or from the largest sample that fits in `limit`, growing fourfold."""
    from mc2jax.stochastic.equivalent import sampled_equivalent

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

    size = 2000 if stage.num_variables < 300 else 500
    cubes = (law.draw(rng, size, stratified=True) for _ in range(_HYPERCUBES))
    return np.array([np.mean([recourse(change) for change in cube]) for cube in cubes])


def decision(name: str, data: str, limit: float) -> Record:
    result = mc2jax.solve(load(name, Path(data)), time_limit=limit)
    fields = ("status", "objective", "bound", "statistical_bound", "copies", "evpi", "vss")
    x = None if result.x is None else result.x.tolist()
    return {field: getattr(result, field) for field in fields} | {"x": x}


def _models(settings: Settings, kind: type) -> Iterator[tuple[str, float | None]]:
    """The chosen SMPS models of one type, with their reference values."""
    references = listed(settings.data, "smps", "multistage")
    for name in settings.chosen(references):
        if isinstance(load(name, settings.data), kind):
            yield name, float(references[name]) if references[name] else None


def _worse_by(cost: float | None, reference: float | None) -> float | None:
    if cost is None or reference is None:
        return None
    return round(100 * (cost - reference) / abs(reference), 3) + 0.0


def smps(settings: Settings) -> Rows:
    for name, reference in _models(settings, TwoStageProblem):
        data, limit = settings.data, _LIMITS.get(label(name), _USUAL_LIMIT)
        ours, theirs = (job(solver, name, data, limit) for solver in (decision, highs_decision))
        evaluated, rival = (job(true_cost, name, data, found["x"]) for found in (ours, theirs))
        bound = ours["bound"] if ours["statistical_bound"] is None else ours["statistical_bound"]
        yield {
            "model": label(name),
            "limit s": limit,
            "reference": short(reference, 8),
            "status": ours["status"],
            "copies": ours["copies"],
            "reported": short(ours["objective"], 8),
            "bound": short(bound, 8),
            "EVPI": short(ours["evpi"], 4),
            "VSS": short(ours["vss"], 4),
            "true cost": short(evaluated["cost"], 8),
            "± error": short(evaluated["error"], 2),
            "process s": short(ours["process"], 2),
            "MB": ours["MB"],
            "HiGHS true cost": short(rival["cost"], 8),
            "worse than HiGHS by %": _worse_by(evaluated["cost"], rival["cost"]),
            "its scenarios": theirs["scenarios"],
            "its process s": short(theirs["process"], 2),
        }


def highs_tree(name: str, data: str, limit: float) -> Record:
    model = load(name, Path(data)).equivalent()
    return run_highs(model, limit) | {"x": None, "shape": model.matrix.shape}


def multistage(settings: Settings) -> Rows:
    for name, reference in _models(settings, MultiStageProblem):
        ours, theirs = (job(solver, name, settings.data, 300) for solver in (solve, highs_tree))
        yield {
            "model": label(name),
            "equivalent": "{:,} by {:,}".format(*theirs["shape"]),
            "reference": short(reference, 10),
            "status": ours["status"],
            "objective": short(ours.get("objective"), 10),
            "process s": short(ours["process"], 2),
            "MB": ours["MB"],
            "HiGHS": short(theirs["objective"], 10),
            "its process s": short(theirs["process"], 2),
        }


def farmer_copies(copies: int) -> Record:
    from mc2jax.examples import farmer

    # The first result comes after warm-up, so what follows it holds no compilation.
    result = farmer.solve(20, copies=copies, draws=100)
    return {"seconds": result.seconds - result.history.seconds[0]}


def copies(settings: Settings) -> Rows:
    for count in (64,) if settings.quick else (2048, 20_480):
        found = job(farmer_copies, count)
        yield {"J": count, "s per 100 steps": short(found["seconds"], 2), "MB": found["MB"]}
