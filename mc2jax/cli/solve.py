"""`mc2jax solve`."""

from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import FILE, START, Session, with_session
from mc2jax.errors import NoDrawsError


@click.command()
@click.argument("file", type=FILE)
@click.option("--output", type=FILE, help="Write the solution to a .sol, .json or .csv file.")
@START
@click.option(
    "--gap",
    type=float,
    default=0.0,
    help="With integers, stop once the bound is within this share of the objective, such as 0.01.",
)
@click.option(
    "--partner",
    type=click.Choice(["highs"], case_sensitive=False),
    help="Run HiGHS on one core beside our searches. The result says who found and proved what.",
)
@click.option("--chains", type=int, help="How many chains. By default 16, or 1,024 on a GPU.")
@click.option(
    "--basis",
    type=click.Choice(["slack", "axes"]),
    default="slack",
    help="Sweep the slack basis, or the paper's axes, which jam on most real models.",
)
@click.option("--copies", type=int, help="For two stages: how many sampled scenarios to decide by.")
@click.option("--plot", type=FILE, help="Plot the objective and bound to a .png, .svg or .pdf.")
@with_session
def solve(
    session: Session, file: Path, output: Path | None, plot: Path | None, **options: Any
) -> int:
    """Find the optimum of the model in FILE: MPS, QPS, LP, SMPS, SBML or COBRA, plain or packed."""
    from mc2jax import plots
    from mc2jax.io.files import require_writable, warn_of_kept
    from mc2jax.io.solutions import SOLUTION_SUFFIXES, holds_solution, result_record

    if output:
        require_writable(output, SOLUTION_SUFFIXES)
    with plots.saving(plot if session.is_first else None, (6, 3.6)) as figure:
        try:
            # Naming the solver loads JAX, which has to count against the time limit.
            problem, solver = session.read(file), mc2jax.solve
            options["start"] = session.read_start(options["start"], problem)
            result = solver(problem, **options, **session.settings())
        except NoDrawsError as error:
            result = mc2jax.Result(mc2jax.Status.NO_SOLUTION, str(error))
        if output and not result.success:
            if holds_solution(output):
                warn_of_kept(output)
                output = None
            elif output.suffix.lower() != ".json":  # only that format can say why there is none
                output = None
        shown = result.replace(seconds=session.elapsed)
        session.show(result_record(shown), shown.summary())
        if output and session.is_first:
            mc2jax.write_solution(result, output)
        if plot and figure is not None:
            if not result.success and plot.exists():  # leaving by an error saves no figure
                raise NoDrawsError(f"there is nothing to plot, so {plot} is left as it was")
            plots.convergence(result, figure.subplots())
    return 0 if result.success else 1
