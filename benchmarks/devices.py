"""Throughputs on whatever device JAX finds, and what the sweeps compile to for absent cards."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import mc2jax
from benchmarks.batches import varied
from benchmarks.harness import Record, Rows, Settings, best_seconds, job, label, short
from benchmarks.models import load
from mc2jax.examples import REFINERY

# A size grows eightfold until one call takes this long, so each device is measured near its best.
_LONG_ENOUGH = 0.4
_NETWORKS = "polytopes/e_coli_core.mps", "polytopes/iJO1366.mps", "metabolic/Recon3D.xml.gz"
# Each of a card's sweeps, with the cards that it is compiled for.
_SWEEPS = (
    ("fused, shared", "triton_shared", ("A100", "H100")),
    ("fused, Triton", "triton", ("A100",)),
    ("fused, Mosaic", "mosaic", ("H100",)),
    ("plain", "plain", ("A100",)),
)
_CARD_CHAINS, _CARD_DRAWS = 2048, 4


def _saturated(
    call_for: Callable[[int], Callable[[], object]], first: int, most: int
) -> tuple[int, float]:
    """The size with the best rate, and that rate."""
    rates, size = {}, first
    while size <= most:
        seconds = best_seconds(call_for(size), 2)
        rates[size] = size / seconds
        size = 8 * size if seconds < _LONG_ENOUGH else 2 * most
    return max(rates.items(), key=lambda item: item[1])


def sweeps(name: str, precision: str) -> Record:
    import jax
    from jax.sharding import Mesh

    with jax.enable_x64(precision == "float64"):
        model = mc2jax.prepare(load(name, Path()))
        kernel, key = model.kernel(), jax.random.key(0)

        def call_for(chains: int) -> Callable[[], object]:
            starts, mesh = model.starts(chains), Mesh(np.array(jax.devices()), ("chains",))
            return lambda: jax.block_until_ready(
                mc2jax.drivers.run_chains(key, kernel, starts, 1.0, 1, thinning=50, mesh=mesh)
            )

        chains, rate = _saturated(call_for, 64 * jax.device_count(), 2**17)
    return {"size": f"{chains} chains", "per second": short(50 * rate), "of": "sweeps"}


def effective_draws(name: str, precision: str) -> Record:
    samples = mc2jax.sample(load(name, Path()), precision=precision)
    rate = min(samples.ess_min, samples.ess_tail_min) / samples.seconds["sampling"]
    return {"size": f"{len(samples.draws)} chains", "per second": short(rate), "of": "ESS"}


def programs(name: str, precision: str) -> Record:
    problem = mc2jax.read(REFINERY)

    def call_for(count: int) -> Callable[[], object]:
        fields = varied(problem, count)
        return lambda: mc2jax.solve_batch(problem, **fields, max_sweeps=None, precision=precision)

    count, rate = _saturated(call_for, 1000, 512_000)
    return {"size": f"{count} items", "per second": short(rate), "of": "checked programs"}


def leaves(name: str, precision: str) -> Record:
    problem = load(name, Path())
    count = mc2jax.count(problem).value
    rate = count / best_seconds(lambda: mc2jax.count(problem), 1)
    return {"size": f"{count:.0f} solutions", "per second": short(rate), "of": "solutions counted"}


def on_this_device(name: str, precision: str) -> Record:
    import jax

    kind = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return _WORK[name](name, precision) | {"device": kind}


_WORK = {
    "packing:100": sweeps,
    "simplex:50": effective_draws,
    "refinery": programs,
    "queens:10": leaves,
}


def device(settings: Settings) -> Rows:
    for name in settings.chosen(_WORK):
        for precision in ("float64",) if _WORK[name] is leaves else ("float32", "float64"):
            found = job(on_this_device, name, precision)
            row = {"model": name, "precision": precision}
            yield row | {key: found[key] for key in ("device", "size", "per second", "of", "MB")}


def compiled_sweeps(name: str, data: str) -> Record:
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    from benchmarks.cards import CARDS, sweep_program
    from mc2jax.presolve.reduction import reduce
    from mc2jax.presolve.sparse_sweeps import reduced_sweep
    from mc2jax.runtime.context import start_run

    reduction = reduce(load(name, Path(data)))
    sweep, rows = reduced_sweep(reduction, start_run(), overrelaxation=0.5), []
    for kind, form, cards in _SWEEPS:
        for card in cards:
            program = sweep_program(CARDS[card], sweep, _CARD_CHAINS, _CARD_DRAWS, form)
            (registers, spills), each = program.registers_and_spills(), program.launches_per_pass()
            rows.append(
                {
                    "model": label(name),
                    "d": reduction.dimension,
                    "sweep": kind,
                    "card": card,
                    "launches a chunk": program.launches(),
                    "more for each sweep": each,
                    "a coordinate": round(each / reduction.dimension, 2),
                    "device MB": short(program.device_bytes / 1e6),
                    "registers": registers,
                    "spilled bytes": spills,
                }
            )
    return {"rows": rows}


def cards(settings: Settings) -> Rows:
    """It needs the `test-gpu` extra, and no card."""
    for name in settings.chosen(_NETWORKS):
        yield from job(compiled_sweeps, name, str(settings.data))["rows"]
