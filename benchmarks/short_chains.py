"""The draws and time with which `target_ess` stops, by nested R-hat and by split R-hat alone."""

import time
from pathlib import Path
from unittest import mock

import mc2jax
from benchmarks.harness import Record, Rows, Settings, job, label, short
from benchmarks.models import load

_TARGET_ESS = 400
_CHAINS = {"polytopes/e_coli_core.mps": (64, 512, 2048), "polytopes/iJO1366.mps": (16, 64)}
_QUICK_CHAINS = {"simplex:20": (512,)}


def stopped(name: str, data: str, chains: int, may_nest: bool) -> Record:
    # The sampler is imported on first use, which is left out of the time.
    problem, sample = load(name, Path(data)), mc2jax.sample
    if not may_nest:
        mock.patch("mc2jax.sampling.superchains.superchains_for", return_value=None).start()
    started = time.perf_counter()
    found = sample(problem, chains=chains, target_ess=_TARGET_ESS)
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
    cases = _QUICK_CHAINS if settings.quick else _CHAINS
    for name in settings.chosen(cases):
        for chains in cases[name]:
            for may_nest in (True, False):
                found = job(stopped, name, settings.data, chains, may_nest)
                del found["process"]
                yield {"model": label(name), "chains": chains} | found
                if found["rule"] == "split":
                    break
