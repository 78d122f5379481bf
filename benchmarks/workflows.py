"""Whole calls as users make them: a κ ladder beside one rung, and near-optimal draws."""

import time
from pathlib import Path

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.models import listed, load

_LADDER = [0.1, 0.3, 1, 3, 10, 30, 100, 300]
# Starting the process and reading the file must fit in the minute too.
_SECONDS, _CAP = 58, 1e7


def sampled(name: str, data: str, options: Record) -> Record:
    found = mc2jax.sample(load(name, Path(data)), **options)
    rungs = found if isinstance(found, list) else [found]
    return {
        "least ESS": round(min(min(rung.ess_min, rung.ess_tail_min) for rung in rungs)),
        "R-hat": round(max(rung.rhat_max for rung in rungs), 3),
    }


def _row(settings: Settings, name: str, **options: object) -> Record:
    """The middle one of three runs."""
    runs = [job(sampled, name, settings.data, options) for _ in range(3)]
    found = sorted(runs, key=lambda run: run["process"])[1]
    return {key: found[key] for key in ("least ESS", "R-hat", "MB")} | {
        "process s": short(found["process"])
    }


def ladder(settings: Settings) -> Rows:
    for kappa in (0.1, 10, 300, _LADDER):
        shown = ", ".join(map(str, kappa)) if isinstance(kappa, list) else str(kappa)
        yield {"κ": shown} | _row(settings, "polytopes/e_coli_core.mps", kappa=kappa)


def near_optimal_draws(path: str) -> Record:
    """A cap is given only if the first call asks for one, and both calls are timed."""
    problem, started = mc2jax.read(path), time.monotonic()
    settings = {"within": 0.01, "target_ess": 400}
    try:
        try:
            found = mc2jax.sample(problem, time_limit=_SECONDS, **settings)
        except mc2jax.InputError:
            left = _SECONDS - (time.monotonic() - started)
            found = mc2jax.sample(problem, cap=_CAP, time_limit=left, **settings)
    except mc2jax.NoDrawsError:
        return {"mixed": False, "capped": None, "least ESS": None, "R-hat": None}
    return {
        "mixed": found.mixed,
        "capped": len(found.capped) or None,
        "least ESS": round(min(found.ess_min, found.ess_tail_min)),
        "R-hat": round(found.rhat_max, 3),
    }


def near_optimal(settings: Settings) -> Rows:
    for name in settings.chosen(listed(settings.data, "lp")):
        found = job(near_optimal_draws, settings.data / name)
        seconds = short(found.pop("process"), 2)
        mixed = "yes" if found["mixed"] else "no"
        yield {"model": label(name)} | found | {"mixed": mixed, "process s": seconds}
