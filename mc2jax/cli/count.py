"""`mc2jax count`."""

import math
from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import FILE, MARGIN, START, Session, with_session
from mc2jax.results.tables import as_text


@click.command()
@click.argument("file", type=FILE)
@click.option("--optimal", is_flag=True, help="Count the optimal solutions only.")
@click.option("--within", type=float, metavar="FRACTION", help="Count those this near the optimum.")
@MARGIN
@START
@click.option("--particles", default=2048, show_default=True, help="More give less error, or none.")
@with_session
def count(session: Session, file: Path, **options: Any) -> int:
    """Count the integer solutions of the model in FILE: exactly, or else by an estimate."""
    from mc2jax.io.solutions import finite_or_none

    problem, counter = session.read(file), mc2jax.count
    options["start"] = session.read_start(options["start"], problem)
    found = counter(problem, **options, **session.settings_in_float64("a count"))
    is_trusted = mc2jax.MixingWarning not in session.warnings.values()
    is_exact, (low, high) = found.standard_error == 0, found.interval()
    figures = {"count": found.value, "low": low, "high": high, "log_count": found.log_value}
    figures |= {"standard_error": found.standard_error, "seconds": session.elapsed}
    record = {name: finite_or_none(value) for name, value in figures.items()}
    if is_exact:
        rows = [("solutions", f"{found.value:.0f}, exactly")]
    else:
        size = f"{found.value:.4g}"
        if found.value == math.inf:
            size = f"10^{found.log_value / math.log(10):.2f}"
        rows = [("solutions", f"about {size}" + ", not to be trusted" * (not is_trusted))]
        rows += [("relative error", f"{found.standard_error:.1%}")] * (found.standard_error < 10)
        rows += [("within 3 errors", f"{low:.4g} to {high:.4g}")] * (high < math.inf)
    source = getattr(found, "level_source", "")
    rows += [("optimum", source)] * bool(source)
    claims = {"exact": is_exact, "trusted": is_trusted, "level_source": source}
    session.show(record | claims, as_text([rows]))
    return 0 if found.value else 1
