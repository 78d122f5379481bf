"""Suites that sample polytopes and truncated normals. ArviZ measures both sides."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import mc2jax
from benchmarks import samplers
from benchmarks.harness import Record, Rows, Settings, job, label, on_every_core, short
from benchmarks.models import load

Peers = dict[str, Callable[..., Record]]


def sample(name: str, data: str, folder: str, options: Record) -> Record:
    problem = load(name, Path(data))
    samples = mc2jax.sample(problem, float(problem.hessian is not None), **options)
    np.save(Path(folder, "mc2jax.0.npy"), samples.draws)
    return {"seconds": samples.seconds["sampling"], "thinning": samples.thinning}


def summarise(folder: str, walks: list[str], moving: list[int] | None) -> Record:
    return {walk: _summary(folder, walk, moving) for walk in walks}


def _summary(folder: str, walk: str, moving: list[int] | None) -> Record:
    """The least bulk ESS and our worst R-hat, with each moving variable's mean and its error."""
    import arviz

    parts = [np.load(path) for path in sorted(Path(folder).glob(f"{walk}.*.npy"))]
    length = min(part.shape[-2] for part in parts)
    draws = np.concatenate([part.reshape(-1, *part.shape[-2:])[:, :length] for part in parts])
    moving = moving or np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0).tolist()
    columns = [np.ascontiguousarray(draws[:, :, j]) for j in moving]
    with warnings.catch_warnings(action="ignore"):
        # ArviZ gives a variable that is stuck the full ESS.
        ess = np.array([arviz.ess(x) if np.ptp(x) > 0 else 1.0 for x in columns], float)
        rhat = np.nanmax([arviz.rhat(x) for x in columns]) if walk == "mc2jax" else None
    return {
        "ess": ess.min(),
        "rhat": rhat,
        "draws": length,
        "moving": moving,
        "means": [x.mean() for x in columns],
        "errors": [x.std() / size**0.5 for x, size in zip(columns, ess, strict=True)],
    }


def _row(name: str, sampler: str, found: Record) -> Record:
    return {
        "set": label(name),
        "sampler": sampler,
        "least ESS": short(found["ess"]),
        "R-hat": found["rhat"] and round(found["rhat"], 3),
        "sampling s": short(found["seconds"], 2),
        "process s": short(found["process"], 2),
        "MB": found["MB"],
        "ESS/s": short(found["ess"] / found["seconds"]),
    }


def _compare(name: str, settings: Settings, peers: Peers, seconds: float, **options: Any) -> Rows:
    """Our row, then one for each peer's best walk."""
    data = settings.data
    with tempfile.TemporaryDirectory() as folder:
        ours = job(sample, name, data, folder, options)
        ours = job(summarise, folder, ["mc2jax"], None)["mc2jax"] | ours
        yield _row(name, "mc2jax", ours)
        for peer, function in {} if settings.quick else peers.items():
            chains, walks = on_every_core(function, name, data, folder, seconds), {}
            summaries = job(summarise, folder, list(chains[0]["seconds per draw"]), ours["moving"])
            for walk in chains[0]["seconds per draw"]:
                found = summaries[walk]
                each = np.mean([chain["seconds per draw"][walk] for chain in chains])
                walks[walk] = found | {"seconds": each * found["draws"]}
            walk = max(walks, key=lambda walk: walks[walk]["ess"] / walks[walk]["seconds"])
            best = walks[walk] | {"process": max(chain["process"] for chain in chains)}
            best["MB"] = sum(chain["MB"] for chain in chains)
            distances = np.abs(np.subtract(ours["means"], best["means"]))
            lead = ours["ess"] / ours["seconds"] * best["seconds"] / best["ess"]
            yield _row(name, f"{peer}: {walk}", best) | {
                "our lead": short(lead, 2),
                "z": short((distances / np.hypot(ours["errors"], best["errors"])).max(), 2),
            }


def uniform(settings: Settings) -> Rows:
    names = ["polytopes/e_coli_core.mps", "simplex:50", "birkhoff:10", "packing:100", "dense:50"]
    peers = {"hopsy": samplers.hopsy_uniform, "PolytopeWalk": samplers.polytopewalk}
    for name in settings.chosen(["simplex:5"] if settings.quick else names):
        yield from _compare(name, settings, peers, 2)


def normal(settings: Settings) -> Rows:
    peers = {"hopsy": samplers.hopsy_normal, "tmg-hmc": samplers.tmg_hmc}
    for name in settings.chosen(["normal-box:100", "normal-rows:100"]):
        yield from _compare(name, settings, peers, 8)


def genome(settings: Settings) -> Rows:
    peers = {"hopsy": samplers.hopsy_whitened, "COBRApy": samplers.optgp}
    return _compare("polytopes/iJO1366.mps", settings, peers, 25, chains=32, draws=200)
