"""Suites that time the pure functions: single draws, batches of programs, and the sweep."""

import time
from typing import Any

import highspy
import numpy as np
import scipy

import mc2jax
from benchmarks.harness import (
    CORES,
    Record,
    Rows,
    Settings,
    best_seconds,
    job,
    on_every_core,
    short,
)


def _started(precision: str) -> tuple[Any, Any]:
    """JAX at that precision, and a mesh of all its devices."""
    import jax

    jax.config.update("jax_enable_x64", precision == "float64")
    return jax, jax.sharding.Mesh(np.array(jax.devices()), ("items",))


def _timed(function: Any, *arguments: Any) -> float:
    import jax

    arguments = jax.device_put(arguments)
    return best_seconds(lambda: jax.block_until_ready(function(*arguments)))


def time_draws(law: str, library: str, precision: str, count: int) -> Record:
    rng = np.random.default_rng(0)
    lower = rng.normal(0, 2, count).astype(precision)
    upper = lower + (1e-3 + rng.exponential(size=count)).astype(precision)
    if library == "SciPy":
        shapes = (lower, upper) if law == "normal" else (upper - lower, lower)
        sampler = scipy.stats.truncnorm if law == "normal" else scipy.stats.truncexpon
        return {"seconds": best_seconds(lambda: sampler.rvs(*shapes, random_state=rng), 1)}
    jax, _ = _started(precision)

    def draw(key: Any, lower: Any, upper: Any) -> Any:
        if library == "JAX":
            return jax.random.truncated_normal(key, lower, upper, lower.shape, lower.dtype)
        if law == "normal":
            return mc2jax.random.truncated_normal(key, 0.0, 1.0, lower, upper)
        return mc2jax.random.truncated_exponential(key, 1.0, lower, upper)

    return {"seconds": _timed(jax.jit(draw), jax.random.key(0), lower, upper)}


def draws(settings: Settings) -> Rows:
    count = 1000 if settings.quick else 10**7
    for law in ("normal",) if settings.quick else ("normal", "exponential"):
        slowest = job(time_draws, law, "SciPy", "float64", count)["seconds"]
        for precision in ("float64",) if settings.quick else ("float64", "float32"):
            ours = job(time_draws, law, "mc2jax", precision, count)
            row = {"law": law, "precision": precision, "s": short(ours["seconds"], 2)}
            row |= {"MB": ours["MB"], "SciPy s": short(slowest, 2)}
            row |= {"our lead": short(slowest / ours["seconds"], 2)}
            if law == "normal":
                theirs = job(time_draws, law, "JAX", precision, count)["seconds"]
                row |= {"JAX s": short(theirs, 2), "times JAX": short(ours["seconds"] / theirs, 2)}
            yield row


def _programs(count: int, size: int = 10, rows: int = 15) -> tuple[np.ndarray, ...]:
    """Minimise c'x with Ax <= b and |x| <= 1. Each has its own A, b and c, and 0 is feasible."""
    rng = np.random.default_rng(0)
    matrices, limits = rng.normal(size=(count, rows, size)), rng.uniform(0.5, 1.5, (count, rows))
    return matrices, limits, rng.normal(size=(count, size))


def highs_loop(core: int, count: int) -> Record:
    """One solver, given arrays, with presolve off, on this core's share of the programs."""
    programs = [np.array_split(part, CORES)[core] for part in _programs(count)]
    _, rows, size = programs[0].shape
    solver, ones, endless, values = highspy.Highs(), np.ones(size), np.full(rows, -np.inf), []
    solver.silent()
    solver.setOptionValue("presolve", "off")
    layout = np.arange(rows) * size, np.tile(np.arange(size), rows), np.zeros(size)
    starts, columns, kinds = (part.astype(np.int32) for part in layout)
    header, started = (size, rows, rows * size, 2, 1, 0.0), time.perf_counter()
    for matrix, limits, cost in zip(*programs, strict=True):
        solver.passModel(
            *header, cost, -ones, ones, endless, limits, starts, columns, matrix.ravel(), kinds
        )
        solver.run()
        values.append(solver.getObjectiveValue())
    return {"seconds": time.perf_counter() - started, "values": values}


def jax_batch(library: str, precision: str, count: int, block: int) -> Record:
    jax, mesh = _started(precision)

    def ours(matrix: Any, limits: Any, cost: Any) -> Any:
        polytope = mc2jax.geometry.Polytope.from_inequalities(matrix, limits, -1.0, 1.0)
        return mc2jax.drivers.anneal_to_vertex(jax.random.key(0), polytope, cost, 0 * cost).position

    def theirs(matrix: Any, limits: Any, cost: Any) -> Any:
        import mpax

        ones = jax.numpy.ones_like(cost)
        rows = matrix[:0], limits[:0], -matrix, -limits
        program = mpax.create_lp(cost, *rows, -ones, ones, use_sparse_matrix=False)
        solver = mpax.r2HPDHG(eps_abs=1e-4, eps_rel=1e-4, iteration_limit=20_000)
        return solver.optimize(program).primal_solution

    @jax.jit
    def solve_all(programs: Any) -> Any:
        one = ours if library == "mc2jax" else theirs
        return mc2jax.drivers.map_blocks(lambda item: one(*item), programs, size=block, mesh=mesh)

    matrices, limits, costs = programs = _programs(count)
    x = np.asarray(solve_all(jax.device_put(programs)), float)
    started = time.perf_counter()
    jax.block_until_ready(solve_all(jax.device_put(programs)))
    seconds = time.perf_counter() - started
    excess = np.append(np.einsum("nij,nj->ni", matrices, x) - limits, np.abs(x) - 1)
    return {"seconds": seconds, "values": (costs * x).sum(1).tolist(), "excess": excess.max()}


def batch(settings: Settings) -> Rows:
    count = (10 if settings.quick else 10_000 // CORES) * CORES
    loops = on_every_core(highs_loop, count)
    exact = np.concatenate([loop["values"] for loop in loops])
    slowest = {name: short(max(loop[name] for loop in loops), 2) for name in ("seconds", "process")}
    yield {"solver": "highspy loop", "precision": "float64", "s": slowest["seconds"]} | {
        "process s": slowest["process"],
        "MB": sum(loop["MB"] for loop in loops),
    }
    runs = [("mc2jax", "float32", 50), ("mc2jax", "float64", 50), ("mc2jax", "float32", count)]
    runs += [("MPAX", "float32", 50), ("MPAX", "float64", 50)]
    for library, precision, block in runs[:1] if settings.quick else runs:
        found = job(jax_batch, library, precision, count, block)
        errors = np.abs(found["values"] / exact - 1)
        yield {
            "solver": f"{library}, {'one vmap' if block == count else f'blocks of {block}'}",
            "precision": precision,
            "s": short(found["seconds"], 2),
            "process s": short(found["process"], 2),
            "MB": found["MB"],
            "within 1e-4": int((errors <= 1e-4).sum()),
            "worst error": short(errors.max(), 1),
            "worst violation": short(found["excess"], 1),
        }


def time_sweeps(precision: str, chains: int, rows: int, sweeps: int, size: int = 50) -> Record:
    """Uniform sweeps of a dense polytope, on every device."""
    jax, mesh = _started(precision)
    matrix = np.random.default_rng(0).normal(size=(rows, size))
    polytope = mc2jax.geometry.Polytope.from_inequalities(matrix, np.ones(rows))
    kernel = mc2jax.kernels.linear_gibbs(polytope, basis="axes")

    def run(key: Any, starts: Any) -> Any:
        return mc2jax.drivers.run_chains(key, kernel, starts, 0.0, 1, thinning=sweeps, mesh=mesh)

    seconds = _timed(run, jax.random.key(0), np.zeros((chains, size)))
    return {"seconds": seconds, "ns": 1e9 * seconds * mesh.size / (chains * sweeps * size * rows)}


def time_arithmetic(precision: str) -> Record:
    """Nanoseconds per floating-point operation of one core, in a BLAS matrix product."""
    matrix = np.random.default_rng(0).normal(size=(1000, 1000)).astype(precision)
    return {"ns": 1e9 * best_seconds(lambda: matrix @ matrix) / (2 * matrix.size * len(matrix))}


def time_lanes(precision: str, size: int, rows: int, nonzeros: int) -> Record:
    """Uniform sweeps in lanes of a box that one-sided rows cut, with a full block on each core."""
    from mc2jax.kernels.sparse_sweep import sparse_sweep
    from mc2jax.runtime.context import start_run
    from mc2jax.runtime.sparse_chains import SparseChains

    rng, run, chains = np.random.default_rng(0), start_run(), 32 * CORES
    shape, share = (rows, size), nonzeros / (size * rows)
    matrix = scipy.sparse.random_array(
        shape, density=share, rng=rng, data_sampler=rng.standard_normal
    )
    lower = np.append(np.full(size, -10.0), np.full(rows, -np.inf))
    upper = np.append(np.full(size, 10.0), np.ones(rows))
    kernel = sparse_sweep(matrix, lower, upper, overrelaxation=0.5, dtype=precision)
    running = SparseChains(kernel, np.zeros((chains, size)), run, run.key())
    sweeps = max(10, 10**7 // nonzeros)
    seconds = best_seconds(lambda: running.advance(0.0, sweeps))
    return {"ns": 1e9 * seconds * CORES / (chains * sweeps * nonzeros)}


def sweep(settings: Settings) -> Rows:
    """One core's time for each nonzero, in lanes and by the public kernel under `vmap`."""
    # A nonzero costs a multiply-add and a minimum for the chord, and a multiply-add to move.
    operations = 5
    shapes = [(50, rows, 50 * rows) for rows in (25, 250, 2500)]
    shapes += [(2000, 2000, nonzeros) for nonzeros in (10**4, 10**5, 10**6)]
    for precision in ("float64",) if settings.quick else ("float64", "float32"):
        limit = operations * job(time_arithmetic, precision)["ns"]
        for size, rows, nonzeros in shapes[:1] if settings.quick else shapes:
            found = job(time_lanes, precision, size, rows, nonzeros)
            row = {"precision": precision, "rows × columns": f"{rows} × {size}"}
            row |= {"nonzeros": nonzeros, "ns per nonzero": short(found["ns"], 2)}
            row |= {"limit ns": short(limit, 2), "times the limit": short(found["ns"] / limit, 2)}
            row |= {"MB": found["MB"]}
            if nonzeros == size * rows:
                dense = job(time_sweeps, precision, 32 * CORES, rows, 100_000 // rows // 4)
                row["`linear_gibbs` ns"] = short(dense["ns"], 2)
            yield row


def scaling(_: Settings) -> Rows:
    base = {"chains": 32 * CORES, "rows": 250, "sweeps": 200}
    for grown in (None, *base):
        sizes = {name: size * (10 if name == grown else 1) for name, size in base.items()}
        found = job(time_sweeps, "float64", *sizes.values())
        yield sizes | {"s": short(found["seconds"], 2), "MB": found["MB"]}
