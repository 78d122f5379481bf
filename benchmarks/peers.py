"""The other tools, on the same models."""

import os
import time
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import optimize, sparse

from benchmarks.functions import cases
from benchmarks.models import load
from mc2jax import Problem, TwoStageProblem

Record = dict[str, Any]


def load_highs(problem: Problem) -> highspy.Highs:
    model = highspy.HighsModel()
    lp, matrix = model.lp_, problem.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = problem.cost, problem.constant
    lp.col_lower_, lp.col_upper_ = problem.lower, problem.upper
    lp.row_lower_, lp.row_upper_ = problem.row_lower, problem.row_upper
    lp.col_names_, lp.row_names_ = list(problem.names), list(problem.row_names)
    lp.sense_ = highspy.ObjSense(int(problem.sign))
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    kinds = highspy.HighsVarType
    if problem.integrality.any():
        lp.integrality_ = [kinds(int(code)) for code in problem.integrality]
    if problem.hessian is not None:
        triangle, hessian = sparse.tril(problem.hessian, format="csc"), model.hessian_
        hessian.dim_, hessian.start_ = problem.num_variables, triangle.indptr
        hessian.index_, hessian.value_ = triangle.indices, triangle.data
    solver = highspy.Highs()
    solver.silent()
    solver.passModel(model)
    return solver


def highs(name: str, data: str, limit: float) -> Record:
    return _run_highs(load(name, Path(data)), limit) | {"x": None}


def _run_highs(problem: Problem, limit: float) -> Record:
    solver = load_highs(problem)
    solver.setOptionValue("time_limit", float(limit))
    started = time.monotonic()
    solver.run()
    found = solver.getInfo().primal_solution_status == 2
    objective, x = solver.getInfo().objective_function_value, list(solver.getSolution().col_value)
    return {
        "seconds": time.monotonic() - started,
        "objective": objective if found else None,
        "x": x if found else None,
    }


def dwave(name: str, data: str, limit: float) -> Record:
    """Simulated annealing, restarted until the time is up, with 10,000 sweeps a read."""
    from dwave.samplers import SimulatedAnnealingSampler

    problem, started = load(name, Path(data)), time.monotonic()
    terms = sparse.coo_array(
        problem.sign * (sparse.triu(problem.hessian, 1) + sparse.diags_array(problem.cost))
    )
    model = {
        (int(i), int(j)): value
        for i, j, value in zip(terms.row, terms.col, terms.data, strict=True)
    }
    found = SimulatedAnnealingSampler().sample_qubo(
        model,
        num_reads=5000,
        num_sweeps=10_000,
        seed=0,
        interrupt_function=lambda: time.monotonic() - started > limit,
    )
    return {"seconds": time.monotonic() - started, "objective": problem.sign * found.first.energy}


def scipy_minimize(name: str, method: str, limit: float) -> Record:
    """Restarted until the time is up, or until it is within 1e-7 of the known optimum."""
    case, started, best = cases(np, 0)[name], time.monotonic(), np.inf
    if method == "dual_annealing" and case.constraints:
        return {"error": None, "seconds": None}
    options = (
        {"constraints": case.constraints, "tol": 1e-10, "maxiter": 10**6}
        if method != "dual_annealing"
        else {}
    )

    def error(value: float) -> float:
        return (value - case.optimum) / max(1, abs(case.optimum))

    def is_late(*_: Any, **__: Any) -> bool:
        return time.monotonic() - started > limit

    for seed in range(10**6):
        found = getattr(optimize, method)(
            case.fun, case.bounds, rng=seed, callback=is_late, **options
        )
        best = min(best, error(found.fun)) if getattr(found, "maxcv", 0) < 1e-6 else best
        if is_late() or best < 1e-7:
            break
    return {"error": best if np.isfinite(best) else None, "seconds": time.monotonic() - started}


def summarise(draws: np.ndarray) -> Record:
    """The least bulk ESS and worst R-hat, with each variable's mean and its error.

    mc2jax's diagnostics equal ArviZ's, which a test checks, and are used for both sides.
    """
    from mc2jax.diagnostics import diagnose

    found = diagnose(draws)
    moments = {"means": draws.mean(axis=(0, 1)).tolist(), "errors": found.standard_error.tolist()}
    return moments | {"ess": np.nanmin(found.ess_bulk), "rhat": np.nanmax(found.rhat)}


def hopsy(name: str, data: str) -> Record:
    """The better of two walks on the rounded polytope, after our presolve, one chain per core."""
    import hopsy as peer

    from mc2jax.geometry.reduction import reduce
    from mc2jax.geometry.redundancy import without_redundant_rows

    reduction = without_redundant_rows(reduce(load(name, Path(data)).without_objective()))
    size, cores = reduction.dimension, os.cpu_count()
    normals = np.vstack([np.eye(size), reduction.matrix])
    rows, limits = np.vstack([normals, -normals]), np.append(reduction.upper, -reduction.lower)
    problem = peer.round(
        peer.Problem(rows[np.isfinite(limits)], limits[np.isfinite(limits)]), simplify=False
    )
    # Our presolve's origin is a centre of the set. This is where rounding takes it.
    start, records = np.linalg.solve(problem.transformation, -problem.shift), []
    for walk, thinning in (
        ("UniformCoordinateHitAndRun", size**2 // 6),
        ("BilliardWalk", size // 4),
    ):
        chains = [
            peer.MarkovChain(problem, getattr(peer, f"{walk}Proposal"), starting_point=start)
            for _ in range(cores)
        ]
        generators = [peer.RandomNumberGenerator(seed) for seed in range(cores)]
        if walk == "BilliardWalk":
            for chain in chains:
                chain.proposal.stepsize = size**0.5
        peer.sample(chains, generators, 100, thinning)
        started = time.monotonic()
        _, draws = peer.sample(chains, generators, 5000, thinning, n_procs=cores)
        seconds = time.monotonic() - started
        records.append(summarise(reduction.restore(draws)) | {"seconds": seconds, "walk": walk})
    return max(records, key=lambda record: record["ess"] / record["seconds"])


def judge_two_stage(name: str, data: str, x: list[float] | None, limit: float) -> Record:
    """The true cost of our decision, and of HiGHS's on the largest sample that fits in `limit`."""
    problem, rng = load(name, Path(data)), np.random.default_rng(1)
    law, theirs, used, left, count = problem.law, None, 0, limit, 16
    while count <= 4096 and used < law.size:
        is_listed = law.size <= 1000
        sample = (
            law.listed()
            if is_listed
            else (law.draw(rng, count, stratified=True), np.full(count, 1 / count))
        )
        found = _run_highs(problem.equivalent(*sample), left)
        if found["x"] is not None and (is_listed or found["seconds"] < left):
            theirs, used = found["x"][: problem.num_first], len(sample[1])
        left, count = left - found["seconds"], 4 * count
        if left < 8 * found["seconds"]:
            break
    (ours, error), (rival, _) = (_true_cost(problem, decision) for decision in (x, theirs))
    return {"ours": ours, "error": error, "highs": rival, "scenarios": used}


def _true_cost(
    problem: TwoStageProblem, x: list[float] | None
) -> tuple[float | None, float | None]:
    """By HiGHS on every scenario, or on 10 fresh Latin hypercubes with their standard error."""
    if x is None:
        return None, None
    law, first, rng = problem.law, problem.first_stage().objective(x), np.random.default_rng(2)
    if law.size <= 1000:
        scenarios, weights = law.listed()
        values = [
            _run_highs(problem.recourse(scenario, x), 60)["objective"] for scenario in scenarios
        ]
        return (None, None) if None in values else (first + weights @ values, 0)
    if (law.columns >= 0).any():
        raise ValueError("sampled costs are only measured for random right-hand sides")
    stage = problem.recourse(np.zeros(len(law.rows)), x)
    solver, rows, means = load_highs(stage), law.rows - problem.num_first_rows, []
    for _ in range(10):
        values = []
        for change in law.draw(rng, 2000 if stage.num_variables < 50 else 100, stratified=True):
            solver.changeRowsBounds(
                len(rows), rows, stage.row_lower[rows] + change, stage.row_upper[rows] + change
            )
            solver.run()
            solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
            values.append(solver.getInfo().objective_function_value if solved else np.inf)
        means.append(first + np.mean(values))
    return (
        (np.mean(means), np.std(means, ddof=1) / 10**0.5)
        if np.isfinite(means).all()
        else (None, None)
    )
