"""What one benchmark process does. Each function returns JSON data."""

import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from mc2jax.cli.common import configure_jax

# The same settings as the command, which must precede NumPy and JAX.
configure_jax()

import numpy as np  # noqa: E402

import mc2jax  # noqa: E402
from benchmarks import peers  # noqa: E402
from benchmarks.functions import cases  # noqa: E402
from benchmarks.models import load  # noqa: E402

Record = dict[str, Any]


def solve(name: str, data: str, limit: float) -> Record:
    started = time.monotonic()
    try:
        problem, solver = load(name, Path(data)), mc2jax.solve
        result = solver(problem, time_limit=limit - (time.monotonic() - started))
    except mc2jax.InputError:
        return {"status": "refused"}
    record = {
        "status": result.status,
        "objective": result.objective,
        "seconds": time.monotonic() - started,
        "found": None,
    }
    if result.objective is not None:
        reached = np.abs(result.history.objective - result.objective) <= 1e-6 * max(
            1, abs(result.objective)
        )
        record["found"] = (
            record["seconds"] - result.seconds + result.history.seconds[reached.argmax()]
        )
    return record | {
        "sign": getattr(problem, "core", problem).sign,
        "x": None if result.x is None else result.x.tolist(),
    }


def count(name: str, data: str) -> Record:
    found = mc2jax.count(load(name, Path(data)))
    return dict(zip(("estimate", "low", "high"), (found.value, *found.interval()), strict=True))


def sample(name: str, data: str, draws: int = 1000, chains: int = 64) -> Record:
    samples = mc2jax.sample(load(name, Path(data)), draws=draws, chains=chains)
    return peers.summarise(samples.draws) | {"seconds": samples.seconds["sampling"]}


def minimize(name: str, seeds: int) -> Record:
    import jax.numpy as jnp

    case = cases(jnp, 0)[name]
    results = [
        mc2jax.minimize(case.fun, case.bounds, case.constraints, seed) for seed in range(seeds)
    ]
    return {
        "errors": [(r.objective - case.optimum) / max(1, abs(case.optimum)) for r in results],
        "seconds": results[0].seconds,
    }


def farmer_copies(copies: int) -> Record:
    from mc2jax.examples import farmer

    history = farmer.solve(20, copies=copies, draws=100)
    return {"seconds": history.seconds - history.history.seconds[0]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    function = globals().get(sys.argv[1]) or getattr(peers, sys.argv[1])
    print(json.dumps(function(*json.loads(sys.argv[2]))), flush=True)
    os._exit(0)  # work abandoned at a time limit may still be winding down
