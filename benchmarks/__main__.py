"""Runs the suites, saves each as JSON, and rewrites the tables of docs/benchmarks.md."""

import json
from pathlib import Path

import click

from benchmarks import report
from benchmarks.suites import SUITES

HERE = Path(__file__).parent


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option(
    "--data", type=click.Path(exists=True, path_type=Path), help="The folder with index.csv."
)
@click.option("--quick", is_flag=True, help="Run a few generated problems, and save nothing.")
def main(suites: tuple[str, ...], data: Path | None, quick: bool) -> None:
    """Run SUITES, or all of them. Each case has a process of its own."""
    if data is None and not quick:
        raise click.UsageError("give --data DIR, or --quick")
    for name in suites or (["generated", "copies"] if quick else SUITES):
        rows = []
        for row in SUITES[name](data or Path(), quick):
            click.echo(json.dumps(row, ensure_ascii=False))
            rows.append(row)
        if not quick:
            report.save(HERE / "results" / f"{name}.json", rows)
            report.rewrite(HERE.parent / "docs" / "benchmarks.md", HERE / "results")


if __name__ == "__main__":
    main()
