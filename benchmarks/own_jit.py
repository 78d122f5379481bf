"""`model.sample` in a caller's own `jit` and `vmap`, beside the one-call `sample`."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import mc2jax
from benchmarks.harness import CORES, Record, Rows, Settings, job, label, short
from benchmarks.models import listed, load

_KAPPAS, _CAP, _CHAINS = np.logspace(-4, 4, 9), 1e7, 32
_TIMED = (("polytopes/e_coli_core.mps", 4000), ("polytopes/iJO1366.mps", 400))


def _least_ess(x: np.ndarray) -> float:
    found = mc2jax.diagnostics.diagnose(x)
    return float(np.nanmin([found.ess_bulk, found.ess_tail]))


def timed(name: str, data: str, kappa: float, draws: int) -> Record:
    """The first call may use every core. The rest has one, so that its seconds are CPU seconds."""
    import jax

    jax.config.update("jax_enable_x64", True)
    problem = load(name, Path(data))
    model = mc2jax.prepare(problem)
    sample = jax.jit(lambda model, key: model.sample(key, kappa, draws, chains=_CHAINS))
    started = time.perf_counter()
    jax.block_until_ready(sample(model, jax.random.key(0)))
    first, started = time.perf_counter() - started, time.process_time()
    x, settled = jax.device_get(sample(model, jax.random.key(1)))
    own = (time.process_time() - started) / _least_ess(x)

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with warnings.catch_warnings(action="ignore", category=mc2jax.MixingWarning):
        mc2jax.sample(problem, kappa, 10, _CHAINS)
        started = time.process_time()
        samples = mc2jax.sample(problem, kappa, draws, _CHAINS, seed=1)
    whole, ess = time.process_time() - started, min(samples.ess_min, samples.ess_tail_min)
    return {
        "settled": "yes" if settled else "no",
        "first call s": short(first, 2),
        "µs per ESS": short(1e6 * own),
        "sample: whole call": short(1e6 * whole / ess),
        "sample: drawing alone": short(1e6 * samples.seconds["sampling"] / ess),
    }


def own_jit(settings: Settings) -> Rows:
    for name, draws in _TIMED:
        for kappa in (0, 10) * settings.wants(name):
            found = job(timed, name, settings.data, kappa, draws)
            del found["process"], found["MB"]
            yield {"model": label(name), "κ": kappa} | found


def _worst_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Over the means of the variables, with errors from the spread between chains."""
    means = ours.mean(axis=1), theirs.mean(axis=1)
    error = np.sqrt(sum(part.var(axis=0, ddof=1) / len(part) for part in means))
    rounding = 1e-12 * np.abs(theirs).max()
    return float((np.abs(means[0].mean(axis=0) - means[1].mean(axis=0)) / (error + rounding)).max())


def over_decades(name: str, data: str) -> Record:
    import jax

    from mc2jax.presolve.unbounded import boxed, unbounded_variables

    jax.config.update("jax_enable_x64", True)
    problem = load(name, Path(data))
    is_improper = unbounded_variables(problem, level_set=True).any()
    if is_improper:
        problem = boxed(problem, _CAP, level_set=False).problem
    model, key = mc2jax.prepare(problem), jax.random.key(0)
    sample = jax.vmap(lambda model, kappa: model.sample(key, kappa, 100), (None, 0))
    x, settled = jax.device_get(jax.jit(sample)(model, _KAPPAS))
    with warnings.catch_warnings(action="ignore", category=mc2jax.MixingWarning):
        ladder = mc2jax.sample(problem, _KAPPAS, 100, _CHAINS)
    rungs = np.flatnonzero(settled)
    worst = max((_worst_z(x[rung], ladder[rung].draws) for rung in rungs), default=None)
    return {
        "capped": "yes" if is_improper else None,
        "rungs settled": len(rungs),
        "worst z": short(worst, 2),
        "worst breach": short(problem.max_violation(x[settled]), 1) if len(rungs) else None,
    }


def decades(settings: Settings) -> Rows:
    """Nothing is timed, so the models run side by side."""
    names = list(settings.chosen(listed(settings.data, "lp")))
    with ThreadPoolExecutor(CORES) as pool:
        rows = pool.map(lambda name: job(over_decades, name, settings.data), names)
        for name, found in zip(names, rows, strict=True):
            del found["process"]
            yield {"model": label(name)} | found
