"""`mc2jax count`."""

import math
import warnings
from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import FILE, Session, with_session
from mc2jax.tables import as_text


@click.command()
@click.argument("file", type=FILE)
@click.option("--optimal", is_flag=True, help="Count the optimal solutions only.")
@click.option("--within", type=float, metavar="FRACTION", help="Count those this near the optimum.")
@click.option("--margin", type=float, help="The same, in the objective's units.")
@click.option("--particles", default=2048, show_default=True, help="More give a smaller error.")
@with_session
def count(session: Session, file: Path, **options: Any) -> int:
    """Estimate how many solutions the integer model in FILE has."""
    from mc2jax.io.solutions import finite_or_none

    problem, counter = session.read(file), mc2jax.count
    settings = session.settings()
    if settings.pop("precision") != "float64":
        warnings.warn("--precision has no effect on a count", mc2jax.ModelWarning, stacklevel=1)
    found = counter(problem, **options, **settings)
    low, high = found.interval()
    figures = {"count": found.value, "low": low, "high": high, "log_count": found.log_value}
    figures |= {"standard_error": found.standard_error, "seconds": session.elapsed}
    size = (
        f"{found.value:.4g}"
        if found.value < math.inf
        else f"10^{found.log_value / math.log(10):.2f}"
    )
    rows = [("solutions", size), ("relative error", f"{found.standard_error:.1%}")]
    rows += [("within 3 errors", f"{low:.4g} to {high:.4g}")] * (high < math.inf)
    session.show({name: finite_or_none(value) for name, value in figures.items()}, as_text([rows]))
    return 0 if found.value else 1
