"""Suites that solve many variants of one real model: `solve_batch` beside HiGHS and MPAX."""

import dataclasses
import time
from pathlib import Path

import numpy as np

import mc2jax
from benchmarks.harness import (
    CORES,
    Record,
    Rows,
    Settings,
    best_seconds,
    job,
    label,
    on_every_core,
    short,
)
from benchmarks.highs import load_highs
from benchmarks.models import load
from benchmarks.report import saved_rows
from mc2jax import Problem
from mc2jax.model.problem import Floats

MODELS = ("lp/afiro.mps.gz", "lp/sc50a.mps.gz", "lp/adlittle.mps.gz", "qp/QAFIRO.qps")
COUNT = 1000
# MPAX is far slower, so it gets only the first of the items.
MPAX_COUNT = 100
PROVED = ("optimal", "infeasible", "unbounded")


def varied(problem: Problem, count: int) -> dict[str, Floats]:
    """Costs and right-hand sides with 10% noise. A tenth of the items have one side far off."""
    costs, sides, choices, rows = np.random.default_rng(0).spawn(4)
    cost = problem.cost * (1 + 0.1 * costs.normal(size=(count, problem.num_variables)))
    side = np.where(np.isfinite(problem.row_upper), problem.row_upper, problem.row_lower)
    shift = 0.1 * side * sides.normal(size=(count, problem.num_rows))
    far = np.flatnonzero(choices.random(count) < 0.1)
    shift[far, rows.choice(np.flatnonzero(side), len(far))] -= 2 * np.abs(side).max()
    limits = {"row_lower": problem.row_lower + shift, "row_upper": problem.row_upper + shift}
    return {"cost": cost} | limits


def warm_highs(core: int, name: str, data: str) -> Record:
    """One solver, with presolve off, that keeps its basis over this core's share of the items."""
    problem = load(name, Path(data))
    share = [np.array_split(part, CORES)[core] for part in varied(problem, COUNT).values()]
    solver, statuses, values = load_highs(problem), [], []
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("threads", 1)
    rows, columns = (np.arange(count, dtype=np.int32) for count in problem.matrix.shape)

    def loop() -> None:
        del statuses[:], values[:]
        for cost, lower, upper in zip(*share, strict=True):
            solver.changeColsCost(len(columns), columns, cost)
            solver.changeRowsBounds(len(rows), rows, lower, upper)
            solver.run()
            statuses.append(solver.getModelStatus())
            values.append(solver.getObjectiveValue())

    seconds = best_seconds(loop, 5)
    names = [solver.modelStatusToString(status).lower() for status in statuses]
    return {"seconds": seconds, "statuses": names, "values": values}


def our_batch(name: str, data: str, count: int, max_sweeps: str | None = "auto") -> Record:
    problem = load(name, Path(data))
    fields = varied(problem, count) | {"max_sweeps": max_sweeps}
    first = mc2jax.solve_batch(problem, **fields)
    record = {"first": first.seconds, "proved": int(np.isin(first.status, PROVED).sum())}
    record |= {"statuses": list(first.status[:COUNT]), "values": first.objective[:COUNT].tolist()}
    del first
    repeats = 5 if count <= COUNT else 1
    return record | {
        "seconds": best_seconds(lambda: mc2jax.solve_batch(problem, **fields), repeats)
    }


def mpax_batch(name: str, data: str) -> Record:
    """Warm-started from its own answer to the base model, in blocks on every core."""
    import jax
    import mpax

    jax.config.update("jax_enable_x64", True)
    problem = load(name, Path(data))
    matrix, equal = problem.matrix.toarray(), problem.row_lower == problem.row_upper
    below, above = (np.isfinite(limit) & ~equal for limit in (problem.row_lower, problem.row_upper))
    options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "iteration_limit": 10_000, "warm_start": True}

    def one(
        fields: dict[str, jax.Array], start: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, ...]:
        sides = jax.numpy.concatenate([fields["row_lower"][below], -fields["row_upper"][above]])
        rows = matrix[equal], fields["row_lower"][equal], np.vstack([matrix[below], -matrix[above]])
        arrays = (fields["cost"], *rows, sides, problem.lower, problem.upper)
        if problem.hessian is None:
            solver, model = (
                mpax.r2HPDHG(**options),
                mpax.create_lp(*arrays, use_sparse_matrix=False),
            )
        else:
            model = mpax.create_qp(problem.hessian.toarray(), *arrays, use_sparse_matrix=False)
            solver, model = mpax.raPDHG(**options), dataclasses.replace(model, is_lp=False)
        found = solver.optimize(model, *start)
        return found.primal_solution, found.dual_solution, found.termination_status

    @jax.jit
    def solve_all(
        fields: dict[str, jax.Array], start: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, ...]:
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("items",))
        return mc2jax.drivers.map_blocks(lambda own: one(own, start), fields, size=5, mesh=mesh)

    fields = varied(problem, MPAX_COUNT // CORES * CORES)
    base = {key: np.broadcast_to(getattr(problem, key), v.shape) for key, v in fields.items()}
    cold = np.zeros(problem.num_variables), np.zeros(equal.sum() + below.sum() + above.sum())
    start = tuple(np.asarray(part)[0] for part in solve_all(base, cold)[:2])
    started = time.perf_counter()
    x, _, codes = map(np.asarray, solve_all(fields, start))
    seconds = time.perf_counter() - started
    values = problem.objective(x) + ((fields["cost"] - problem.cost) * x).sum(axis=1)
    statuses = [dict(enumerate(PROVED, start=2)).get(code, "unproved") for code in codes]
    return {"seconds": seconds, "statuses": statuses, "values": values.tolist()}


def _compared(found: Record, exact: Record) -> Record:
    """An item agrees if it has HiGHS's status and, if that is optimal, its value to 1e-6."""
    count = len(found["statuses"])
    statuses, expected = np.array(found["statuses"]), np.array(exact["statuses"][:count])
    values = np.array(exact["values"][:count])
    errors = np.abs(found["values"] - values) / np.maximum(1, np.abs(values))
    solved = (statuses == "optimal") & (expected == "optimal")
    agrees = (statuses == expected) & (~solved | (errors <= 1e-6))
    return {
        "items": count,
        "infeasible": int((statuses == "infeasible").sum()),
        "agree": int(agrees.sum()),
        "unproved": int((~np.isin(statuses, PROVED)).sum()),
        "worst error": short(errors[solved].max(initial=0), 1),
        "µs an item": short(1e6 * found["seconds"] / count, 2),
        "times HiGHS": short(found["seconds"] / count / (exact["seconds"] / COUNT), 2),
    }


def variants(settings: Settings) -> Rows:
    saved = {
        row["model"]: row for row in saved_rows("variants") if row["solver"].startswith("MPAX")
    }
    for name in settings.chosen(MODELS):
        loops = on_every_core(warm_highs, name, settings.data)
        exact = {key: [v for loop in loops for v in loop[key]] for key in ("statuses", "values")}
        exact["seconds"] = max(loop["seconds"] for loop in loops)
        row = {"model": label(name)}
        yield row | {"solver": "highspy loop"} | _compared(exact, exact)
        for solver, max_sweeps in (("mc2jax", "auto"), ("mc2jax, with its chain", None)):
            ours = job(our_batch, name, settings.data, COUNT, max_sweeps)
            first = {"first call s": short(ours["first"], 2)}
            yield row | {"solver": solver} | _compared(ours, exact) | first
        if settings.keep_peers and label(name) in saved:
            yield saved[label(name)] | {"solver": "MPAX, from an earlier run"}
        else:
            yield row | {"solver": "MPAX"} | _compared(job(mpax_batch, name, settings.data), exact)


def growth(settings: Settings) -> Rows:
    for count in (1000, 10_000, 100_000):
        found = job(our_batch, MODELS[0], settings.data, count)
        row = {"items": count, "proved": found["proved"], "s": short(found["seconds"], 2)}
        yield row | {"µs an item": short(1e6 * found["seconds"] / count, 2), "MB": found["MB"]}


def count_steps(name: str, data: str, count: int = 200) -> Record:
    """The mean work of `solve_program` on one item, from each start, with and without a chain."""
    import jax

    jax.config.update("jax_enable_x64", True)
    problem = load(name, Path(data))
    program, fields = mc2jax.geometry.Program.from_problem(problem), varied(problem, count)

    def solve(own: dict[str, jax.Array], **options: object) -> object:
        return mc2jax.drivers.solve_program(jax.random.key(0), program._replace(**own), **options)

    def means(**options: object) -> list[float]:
        items = [
            solve({key: part[i] for key, part in fields.items()}, **options) for i in range(count)
        ]
        return np.mean([(item.sweeps, item.swaps, item.pivots) for item in items], axis=0).tolist()

    starts = {"base model": solve({}, max_sweeps=0).start, "none": None}
    return {
        "rows": [
            [origin, *means(start=start), means(start=start, max_sweeps=0)[-1]]
            for origin, start in starts.items()
        ]
    }


def division(settings: Settings) -> Rows:
    columns = ("sweeps", "swaps by the chain", "finishing pivots", "pivots with no chain")
    for name in settings.chosen(MODELS):
        for start, *counts in job(count_steps, name, settings.data)["rows"]:
            means = (short(count, 2) for count in counts)
            yield {"model": label(name), "start": start} | dict(zip(columns, means, strict=True))
