"""`mc2jax example`."""

import importlib
from pathlib import Path

import click

import mc2jax
from mc2jax.cli.common import FILE
from mc2jax.examples import REFINERY
from mc2jax.results.tables import as_text


@click.command()
@click.argument("name", type=click.Choice(["farmer", "portfolio", "pincus", "refinery"]))
@click.option("--plot", type=FILE, help="Save the figures to a .png, .svg or .pdf file.")
@click.option("--seed", default=0, show_default=True, help="The random seed.")
def example(name: str, plot: Path | None, seed: int) -> int:
    """Run one of the paper's examples, or solve the refinery model that comes with mc2jax."""
    from mc2jax import plots

    with plots.saving(plot, (13, 6.5) if name == "farmer" else (10, 3.6)) as figure:
        if name == "refinery":
            result = mc2jax.solve(mc2jax.read(REFINERY), seed)
            click.echo(result.summary())
            if figure is not None:
                plots.convergence(result, figure.subplots())
        else:
            module = importlib.import_module(f"mc2jax.examples.{name}")
            click.echo(as_text(module.run(seed, figure)))
    return 0
