"""Models of genome size, and how time and memory grow with the nonzeros."""

import json
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import mc2jax
from benchmarks.harness import (
    CORES,
    Record,
    Rows,
    Settings,
    best_seconds,
    job,
    label,
    measured,
    short,
)
from benchmarks.highs import run_highs
from benchmarks.models import load
from mc2jax import Problem
from mc2jax.diagnostics import diagnose

_LARGEST = ("metabolic/yeast9.mat", "metabolic/Recon3D.xml.gz")
_SECONDS = 1200
# OptGP's best in the tuning suite.
_PEER_THINNING = 100


def flow_network(nodes: int, seed: int = 0) -> Problem:
    """Circulations with capacities on a ring, each node joined to three of the next ten."""
    rng = np.random.default_rng(seed)
    tails = np.repeat(np.arange(nodes), 3)
    hops = np.column_stack([np.ones(nodes, int), rng.integers(2, 11, (nodes, 2))]).ravel()
    heads = (tails + hops * np.tile([1, -1, 1], nodes)) % nodes
    ends = sparse.eye_array(nodes, format="csc")
    capacities = 10 ** rng.uniform(0, 2, len(tails))
    return Problem(
        rng.normal(size=len(tails)), ends[:, heads] - ends[:, tails], 0, 0, 0, capacities
    )


def _sampled_by_command(model: Path, *options: str) -> Record:
    """`mc2jax sample` to an ESS of 400, with nothing compiled beforehand."""
    command = [sys.executable, "-m", "mc2jax", "sample", str(model), "--json"]
    command += ["--target-ess", "400", "--time-limit", str(_SECONDS), *options]
    found = measured(command, JAX_ENABLE_COMPILATION_CACHE="false")
    return {
        "process s": short(found["process"]),
        "ESS": short(found["ess_min"]),
        "R-hat": round(found["rhat_max"], 3),
        "MB": found["MB"],
    }


def cobra_sampled(path: str, method: str, seconds: float) -> Record:
    """COBRApy from the same file: its warm-up, and then draws for the rest of the time."""
    import cobra

    def give_up() -> None:
        # A signal would wait for the end of its singular value decomposition.
        print("\n" + json.dumps({"note": "still warming up"}), flush=True)
        os._exit(0)

    started, chains = time.monotonic(), CORES if method == "OptGP" else 1
    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    read = cobra.io.load_matlab_model if path.endswith(".mat") else cobra.io.read_sbml_model
    options = {"processes": CORES} if method == "OptGP" else {}
    kind = getattr(cobra.sampling, f"{method}Sampler")
    sampler = kind(read(path), thinning=_PEER_THINNING, seed=1, **options)
    timer.cancel()
    ready = time.monotonic()
    sampler.sample(20 * chains)
    now = time.monotonic()
    count = max(20, int(20 * (started + seconds - now) / (now - ready)))
    draws = sampler.sample(count * chains).to_numpy().reshape(chains, count, -1)
    found = diagnose(draws[:, :, np.ptp(draws, axis=(0, 1)) > 1e-6])
    return {
        "ESS": short(np.nanmin(found.ess_bulk)),
        "R-hat": round(np.nanmax(found.rhat), 3),
        "note": f"{ready - started:.0f} s before the first draw",
    }


def largest(settings: Settings) -> Rows:
    """COBRApy gets as long as we took."""
    for name in settings.chosen(_LARGEST):
        path, row = settings.data / name, {"model": label(name)}
        ours = _sampled_by_command(path)
        yield row | {"sampler": "mc2jax"} | ours
        for method in ("OptGP", "ACHR"):
            found = job(cobra_sampled, path, method, ours["process s"])
            found["process s"] = short(found.pop("process"))
            yield row | {"sampler": f"COBRApy: {method}"} | found
            # The two share their warm-up.
            if "ESS" not in found:
                break
    if settings.wants(name := "energy/model-energy-95.mps.gz"):
        ours = _sampled_by_command(settings.data / name, "--within", "0.05")
        yield {"model": label(name), "sampler": "mc2jax"} | ours | {"note": "within 5%"}


def solved(name: str, data: str) -> Record:
    problem = load(name, Path(data))
    peer, started = run_highs(problem, 600), time.monotonic()
    result = mc2jax.solve(problem, time_limit=600)
    seconds = time.monotonic() - started
    return {
        "status": str(result.status),
        "objective": short(result.objective, 11),
        "HiGHS objective": short(peer["objective"], 11),
        "s": short(seconds),
        "HiGHS s": short(peer["seconds"], 2),
        "times slower": short(seconds / peer["seconds"], 2),
    }


def energy(settings: Settings) -> Rows:
    for name in settings.chosen(f"energy/model-energy-{hours}.mps.gz" for hours in (95, 325)):
        found = job(solved, name, settings.data)
        del found["process"]
        yield {"model": label(name)} | found


def prepared_and_swept(nodes: int) -> Record:
    import jax

    from mc2jax.presolve.reduction import reduce
    from mc2jax.presolve.redundancy import without_redundant_rows
    from mc2jax.presolve.sparse_sweeps import reduced_sweep
    from mc2jax.runtime.context import start_run
    from mc2jax.runtime.sparse_chains import SparseChains

    jax.config.update("jax_enable_x64", True)
    problem, run, count = flow_network(nodes).without_objective(), start_run(0, None), 32 * CORES
    started = time.monotonic()
    reduction = without_redundant_rows(reduce(problem))
    kernel = reduced_sweep(reduction, run, overrelaxation=0.5)
    preparation = time.monotonic() - started
    chains = SparseChains(kernel, np.zeros((count, reduction.dimension)), run, run.key(0))
    sweep = best_seconds(lambda: chains.advance(1.0, 100)) / (100 * 32)
    nonzeros = sparse.csr_array(reduction.rows).nnz + reduction.dimension
    return {
        "nonzeros": problem.matrix.nnz,
        "in the tableau": nonzeros,
        "preparation s": short(preparation, 2),
        "µs a sweep": short(1e6 * sweep, 2),
        "ns a nonzero": short(1e9 * sweep / nonzeros, 2),
    }


def nonzeros(settings: Settings) -> Rows:
    """Networks ten times apart. A sweep's time is for one chain on one core."""
    for nodes in (300,) if settings.quick else (300, 3000, 30_000):
        found = job(prepared_and_swept, nodes)
        del found["process"]
        yield found
