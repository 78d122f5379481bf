"""The draws and time with which `target_ess` stops, by nested R-hat and by split R-hat alone."""

import time
from pathlib import Path
from unittest import mock

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.models import load

_TARGET_ESS = 400
# The chains for each model, and the most of them with which split R-hat fits in time and memory.
_CASES = {
    "polytopes/e_coli_core.mps": ((64, 512, 2048), 2048),
    "polytopes/iJO1366.mps": ((16, 64, 512), 64),
}
_QUICK_CASES = {"simplex:20": ((512,), 512)}


def stopped(name: str, data: str, chains: int, may_nest: bool) -> Record:
    problem = load(name, Path(data))
    if not may_nest:
        mock.patch("mc2jax.sampling.superchains.superchains_for", return_value=None).start()
    started = time.perf_counter()
    found = mc2jax.sample(problem, chains=chains, target_ess=_TARGET_ESS)
    seconds = time.perf_counter() - started
    return {
        "rule": found.rhat_kind,
        "superchains": found.superchains,
        "draws": found.draws.shape[1],
        "thinning": found.thinning,
        "least ESS": round(min(found.ess_min, found.ess_tail_min)),
        "R-hat": round(found.rhat_max, 4),
        "warm-up s": short(found.seconds["warmup"], 2),
        "sampling s": short(found.seconds["sampling"], 2),
        "call s": short(seconds),
    }


def short_chains(settings: Settings) -> Rows:
    cases = _QUICK_CASES if settings.quick else _CASES
    for name in settings.chosen(cases):
        counts, most_for_split = cases[name]
        for chains in counts:
            for may_nest in (True, False):
                found = job(stopped, name, settings.data, chains, may_nest)
                del found["process"]
                yield {"model": label(name), "chains": chains} | found
                if found["rule"] == "split" or chains > most_for_split:
                    break
