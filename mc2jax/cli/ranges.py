"""`mc2jax ranges`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import FILE, LEVEL, MARGIN, START, Session, with_session

_OPTIONS = (
    click.option("--within", type=float, metavar="FRACTION", help="Stay this near the optimum."),
    MARGIN,
    LEVEL,
    START,
    click.option(
        "--over",
        multiple=True,
        metavar="NAME",
        help="A variable, or a pattern such as '*_nom.*'. May be repeated. By default all.",
    ),
)


def near_optimal_quantities(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options that choose a set and some variables on it."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def ranges_record(found: "mc2jax.Ranges") -> dict[str, object]:
    """The ends for `--json`, and which of them are not proved."""
    from mc2jax.io.solutions import finite_or_none

    ends, unproved = {}, {}
    for i, name in enumerate(found.names):
        ends[name] = [finite_or_none(found.lower[i]), finite_or_none(found.upper[i])]
        sides = {"low": found.lower_proved[i], "high": found.upper_proved[i]}
        if not all(sides.values()):
            unproved[name] = [side for side, is_proved in sides.items() if not is_proved]
    level = {"level": found.level, "level_source": found.level_source}
    return {"ranges": ends, "proved": found.proved, "unproved": unproved, **level}


@click.command()
@click.argument("file", type=FILE)
@near_optimal_quantities
@with_session
def ranges(session: Session, file: Path, over: tuple[str, ...], **options: Any) -> int:
    """Find the least and the greatest value of each variable of the model in FILE."""
    problem, find = session.read(file), mc2jax.ranges
    options["start"] = session.read_start(options["start"], problem)
    found = find(problem, over=over or None, **options, **session.settings())
    record = {
        **ranges_record(found),
        "message": found.message,
        "seconds": session.elapsed,
    }
    session.show(record, found.summary())
    return 0
