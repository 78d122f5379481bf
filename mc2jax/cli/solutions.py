"""`mc2jax solutions`."""

from pathlib import Path
from typing import Any

import click

from mc2jax.cli.common import FILE, MARGIN, START, Session, with_session


@click.command()
@click.argument("file", type=FILE)
@click.option("--within", type=float, metavar="FRACTION", help="List those this near the optimum.")
@MARGIN
@START
@click.option("--limit", default=100_000, show_default=True, help="Keep only so many of the best.")
@click.option("--output", type=FILE, help="Write the list to an .npz or .csv file.")
@with_session
def solutions(session: Session, file: Path, **options: Any) -> int:
    """List the distinct integer solutions of the model in FILE, best first."""
    from mc2jax.integer import solutions

    problem, settings = session.read(file), session.settings_in_float64("a list")
    options["start"] = session.read_start(options["start"], problem)
    found = solutions.solutions(problem, **options, **settings)
    record = {
        "count": len(found),
        "complete": found.complete,
        "level": found.level,
        "level_source": found.level_source,
        "best": float(found.objective[0]) if len(found) else None,
        "worst": float(found.objective[-1]) if len(found) else None,
        "message": found.message,
        "seconds": session.elapsed,
    }
    session.show(record, found.summary())
    return 0 if len(found) else 1
