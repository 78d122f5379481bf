"""The suite that minimises test functions, beside SciPy's global methods."""

import time
from typing import Any

import numpy as np
from scipy import optimize

import mc2jax
from benchmarks.functions import cases
from benchmarks.harness import Record, Rows, Settings, job, short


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


def functions(settings: Settings) -> Rows:
    for name in settings.chosen(cases(np, 0)):
        ours = job(minimize, name, 10 if name.endswith(", 20") else 5 if "rotated" in name else 1)
        close = np.abs(ours["errors"]) < 1e-3
        row = {"function": name, "seeds within 1e-3": f"{close.sum()} of {len(close)}"}
        row |= {"error": short(ours["errors"][0], 1), "s": short(ours["seconds"], 2)}
        for method in ("dual_annealing", "differential_evolution"):
            theirs = job(scipy_minimize, name, method, ours["seconds"])
            row[method] = short(theirs["error"], 1)
            row[f"{method[:4]} s"] = short(theirs["seconds"], 2)
        yield row
