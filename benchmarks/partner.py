"""`solve(partner="highs")` beside HiGHS alone, which gets the same cores in two ways."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mc2jax
from benchmarks.harness import CORES, Record, Rows, Settings, job, label, short
from benchmarks.highs import run_highs
from benchmarks.models import listed, load

_SECONDS, _QUICK_SECONDS = 20, 2


def with_partner(name: str, data: str, limit: float) -> Record:
    """The limit covers compiling. As for HiGHS, it begins once the model and code are loaded."""
    problem = load(name, Path(data))
    result = mc2jax.solve(problem, time_limit=limit, partner="highs")
    record = {"status": result.status, "objective": result.objective, "found by": result.found_by}
    return record | {"sign": problem.sign}


def highs_by_seeds(name: str, data: str, limit: float) -> Record:
    """A solve on each core, each with its own seed. The first is HiGHS as it comes."""
    problem = load(name, Path(data))

    def solved(seed: int) -> float | None:
        return run_highs(problem, limit, threads=1, random_seed=seed, mip_rel_gap=0.0)["objective"]

    with ThreadPoolExecutor(CORES) as pool:
        return {"objectives": list(pool.map(solved, range(CORES)))}


def highs_in_parallel(name: str, data: str, limit: float) -> Record:
    problem = load(name, Path(data))
    found = run_highs(problem, limit, threads=CORES, parallel="on", mip_rel_gap=0.0)
    return {"objective": found["objective"]}


def _best(sign: float, objectives: list[float | None]) -> float | None:
    known = [value for value in objectives if value is not None]
    return min(known, key=lambda value: sign * value, default=None)


def _compared(sign: float, own: float | None, other: float | None) -> str:
    """Differences under a millionth are ties."""
    if own is None or other is None:
        return "tie" if own is other else "worse" if own is None else "better"
    if abs(own - other) <= 1e-6 * max(1, abs(other)):
        return "tie"
    return "better" if sign * own < sign * other else "worse"


def partner(settings: Settings) -> Rows:
    names = ["cover:100"] if settings.quick else listed(settings.data, "mip_large")
    for name in settings.chosen(names):
        case = name, settings.data, _QUICK_SECONDS if settings.quick else _SECONDS
        ours, seeds = job(with_partner, *case), job(highs_by_seeds, *case)["objectives"]
        sign, parallel = ours["sign"], job(highs_in_parallel, *case)["objective"]
        peers = {"one core": seeds[0], "best seed": _best(sign, seeds), "parallel": parallel}
        yield {
            "model": label(name),
            "status": ours["status"],
            "objective": short(ours["objective"], 9),
            "found by": ours["found by"],
            **{f"HiGHS, {way}": short(value, 9) for way, value in peers.items()},
            **{
                f"against {way}": _compared(sign, ours["objective"], value)
                for way, value in peers.items()
            },
        }
