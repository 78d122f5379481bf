"""`mc2jax alternatives`."""

from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import CAP, FILE, Session, with_session
from mc2jax.cli.ranges import near_optimal_quantities, ranges_record


@click.command()
@click.argument("file", type=FILE)
@near_optimal_quantities
@click.option("--count", default=200, show_default=True, help="How many plans.")
@CAP
@click.option("--output", type=FILE, help="Write the plans to an .npz or .csv file.")
@click.option("--plot", type=FILE, help="Save a figure of the trade-offs, or of what changes.")
@with_session
def alternatives(
    session: Session, file: Path, over: tuple[str, ...], plot: Path | None, **options: Any
) -> int:
    """Find whole plans for the model in FILE that differ as much as they can.

    With `--over integers` they differ in their integer decisions.
    """
    from mc2jax import plots
    from mc2jax.io.solutions import finite_or_none
    from mc2jax.results.alternatives import distances_of

    with plots.saving(plot if session.is_first else None, (9, 9)) as figure:
        problem, find = session.read(file), mc2jax.alternatives
        options["start"] = session.read_start(options["start"], problem)
        found = find(problem, over=over or None, **options, **session.settings())
        if figure is not None and found.over_integers:
            figure.set_size_inches(10, 4.5)
            plots.differences(found, figure)
        elif figure is not None:
            plots.trade_offs(found, figure=figure)
    record = ranges_record(found.ranges)
    for key, shares in (("coverage", found.coverage), ("largest_gap", found.largest_gap)):
        record[key] = dict(zip(found.ranges.names, map(finite_or_none, shares), strict=True))
    figures = {
        "count": len(found),
        "complete": found.complete,
        "mean_distance": found.mean_distance,
        "distances": distances_of(found).tolist(),
        "unchanged": found.unchanged,
        "max_violation": found.max_violation,
        "message": found.message,
        "seconds": session.elapsed,
    }
    session.show(record | figures, found.summary())
    return 0
