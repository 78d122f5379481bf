"""`mc2jax sample`."""

from pathlib import Path
from typing import Any

import click

import mc2jax
from mc2jax.cli.common import CAP, FILE, LEVEL, MARGIN, START, Session, with_session


def _ladder(_context: Any, _option: Any, text: str) -> Any:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"expected numbers between commas, found {text!r}") from None
    return values if len(values) > 1 else values[0]


@click.command()
@click.argument("file", type=FILE)
@click.option("--output", type=FILE, help="Stream the draws to an .npz or .csv file.")
@click.option(
    "--kappa",
    default="0",
    metavar="K[,K...]",
    callback=_ladder,
    help="Draw from exp(-K f). Several values write a file each, such as draws.kappa-10.npz.",
)
@click.option("--within", type=float, metavar="FRACTION", help="Draw this near the optimum.")
@MARGIN
@LEVEL
@START
@CAP
@click.option(
    "--over",
    type=click.Choice(["integers"]),
    help="Weigh each pattern of the integers alike, whatever room it leaves the other variables.",
)
@click.option("--draws", default=1000, show_default=True, help="Draws per chain.")
@click.option("--chains", type=int, help="By default 16 to 64, or up to 2,048 on a GPU.")
@click.option("--target-ess", type=float, help="In place of --draws, go on to this ESS.")
@click.option("--thinning", type=int, help="Sweeps per draw, best odd. Else warm-up chooses.")
@click.option("--overrelaxation", type=float, help="The spread, in (0, 2]. 2 is none.")
@click.option("--resume", is_flag=True, help="Go on from OUTPUT.checkpoint after a kill.")
@click.option("--plot", type=FILE, help="Save marginals and traces as a figure.")
@with_session
def sample(session: Session, file: Path, plot: Path | None, **options: Any) -> int:
    """Draw from the feasible set of the model in FILE, uniformly by default.

    With --output, the draws stream to the folder OUTPUT.checkpoint until the output is whole, and
    --resume gives the draws of an unbroken run. --plot writes a .png, .svg or .pdf of the six
    variables of least ESS, the region of two variables, and log Z against several values of K.
    """
    from mc2jax import plots
    from mc2jax.io.solutions import finite_or_none

    size = (10, 12 if isinstance(options["kappa"], list) else 9)
    with plots.saving(plot if session.is_first else None, size) as figure:
        problem, sampler = session.read(file), mc2jax.sample
        options["start"] = session.read_start(options["start"], problem)
        found = sampler(problem, **options, **session.settings())
        rungs = found if isinstance(found, mc2jax.Ladder) else [found]
        if figure is not None:
            panels = list(figure.subfigures(3 if isinstance(found, mc2jax.Ladder) else 2, 1))
            if isinstance(found, mc2jax.Ladder):
                plots.sensitivity(found, panels.pop(0))
            top, bottom = panels
            if problem.num_variables == 2:
                top, beside = top.subfigures(1, 2, width_ratios=(3, 2))
                plots.region(problem, rungs[-1], axes=beside.subplots())
            plots.marginals(rungs[-1], figure=top)
            plots.traces(rungs[-1], figure=bottom)
    figures = ("ess_min", "ess_tail_min", "rhat_max", "kappa", "level", "max_violation")
    records = [
        {name: finite_or_none(getattr(samples, name)) for name in figures}
        | {name: getattr(samples, name) for name in ("mixed", "thinning", "seconds", "notes")}
        | {"source": samples.source, "ess_limit": samples.ess_limit, "capped": samples.capped}
        | {"rhat_kind": samples.rhat_kind, "superchains": samples.superchains}
        | {"level_source": samples.level_source}
        for samples in rungs
    ]
    if not isinstance(found, mc2jax.Ladder):
        session.show(records[0], found.summary())
        return 0
    for name, values in found.sensitivity._asdict().items():
        for record, value in zip(records, values, strict=True):
            record[name] = finite_or_none(value)
    session.show({"ladder": records}, "\n\n".join(part.summary() for part in (*found, found)))
    return 0
