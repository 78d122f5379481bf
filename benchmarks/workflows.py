"""Whole calls as users make them: a κ ladder beside one rung, and near-optimal draws."""

from pathlib import Path

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.models import load

_LADDER = [0.1, 0.3, 1, 3, 10, 30, 100, 300]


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


def near_optimal(settings: Settings) -> Rows:
    for name in settings.chosen(f"lp/{name}.mps.gz" for name in ("share1b", "bandm", "scagr25")):
        yield {"model": label(name)} | _row(settings, name, within=0.01)
