"""Runs the suites, saves each as JSON, and rewrites the tables and plots of RESULTS.md.

No suite's module loads JAX on import, since a job's peak memory starts from this process's.
"""

import json
from pathlib import Path

import click

from benchmarks import (
    alternatives,
    batches,
    devices,
    kernels,
    large,
    levels,
    listing,
    minimising,
    own_jit,
    partner,
    plans,
    probabilities,
    ranges,
    reading,
    report,
    sampling,
    short_chains,
    solving,
    startup,
    stochastic,
    tempering,
    transfers,
    workflows,
)
from benchmarks.harness import Settings

SUITES = {
    suite.__name__: suite
    for suite in (
        *(sampling.tuning, sampling.uniform, sampling.normal, sampling.genome),
        *(tempering.tempering, short_chains.short_chains, devices.cards, transfers.transfers),
        *(kernels.draws, kernels.batch, kernels.sweep, kernels.scaling),
        *(large.largest, large.energy, large.nonzeros),
        *(own_jit.own_jit, own_jit.decades),
        *(batches.variants, batches.growth, batches.division),
        *(solving.lp, startup.startup, solving.qp, minimising.functions, probabilities.orthants),
        *(solving.mip, solving.mip2017, solving.knapsack, solving.qubo, solving.generated),
        *(solving.lp_large, solving.mip_large, partner.partner),
        *(levels.large_ranges, levels.large_draws, plans.plans, plans.planning),
        *(listing.counting, listing.coverage, listing.patterns, ranges.ranges),
        *(workflows.ladder, workflows.near_optimal, alternatives.alternatives, devices.device),
        *(stochastic.smps, stochastic.multistage, stochastic.copies, reading.reading),
    )
}
QUICK = ("uniform", "draws", "batch", "sweep", "generated", "copies")


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option(
    "--data", type=click.Path(exists=True, path_type=Path), help="The folder with index.csv."
)
@click.option("--only", multiple=True, metavar="CASE", help="Run this case, and keep the others.")
@click.option("--quick", is_flag=True, help="Run a few small generated problems, and save nothing.")
@click.option("--keep-peers", is_flag=True, help="Reuse peers' saved rows where a suite can.")
def main(
    suites: tuple[str, ...], data: Path | None, only: tuple[str, ...], quick: bool, keep_peers: bool
) -> None:
    """Run SUITES, or all of them. Each case has a process of its own."""
    if data is None and not quick and not (suites and set(suites) <= {"device", "transfers"}):
        raise click.UsageError("give --data DIR, or --quick, or run only `device` or `transfers`")
    if only and len(suites) != 1:
        raise click.UsageError("--only needs exactly one suite")
    for name in suites or (QUICK if quick else SUITES):
        rows = []
        for row in SUITES[name](Settings(data or Path(), quick, only, keep_peers)):
            click.echo(json.dumps(row, ensure_ascii=False))
            rows.append(row)
            if not quick:
                report.save(name, rows, keep_others=bool(only))
        click.echo(report.table(rows))
    if not quick:
        report.publish()


if __name__ == "__main__":
    main()
