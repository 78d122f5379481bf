"""Figures of results and draws. They need the `plot` extra.

Each function draws on the Matplotlib axes or figure that it is given, or on a new one, and returns
it. Names are shown as they are, never read as mathematics.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.files import replacing, require_writable
from mc2jax.problem import Floats, Problem
from mc2jax.result import Result
from mc2jax.samples import Samples
from mc2jax.tables import printable

__all__ = ["convergence", "marginals", "region", "swap_rates", "traces"]


def _new_figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError("plots need Matplotlib: install the `plot` extra") from None
    return pyplot.figure(figsize=size, layout="constrained")


@contextlib.contextmanager
def saving(path: Path | None, size: tuple[float, float]) -> Iterator[Any]:
    """A figure that is saved on leaving, or None if there is no path. Faults show on entering."""
    if path is None:
        yield None
        return
    require_writable(path, (".png", ".svg", ".pdf"))
    figure = _new_figure(size)
    yield figure
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _label(name: str) -> str:
    return printable(name).replace("$", r"\$")


def convergence(result: Result, axes: Any = None) -> Any:
    """How the best objective and the bound closed on the last objective.

    The updates are evenly spaced, since on a clock compilation would squeeze them all together.
    """
    axes = axes or _new_figure((6, 3.6)).subplots()
    last, history = result.objective, result.history
    axes.set_title(f"{result.status}" + ("" if last is None else f", objective {last:.10g}"))
    if last is None or history is None:
        return axes
    for name, style in (("objective", "o-"), ("bound", "s--")):
        if np.isfinite(values := getattr(history, name)).any():
            axes.plot(values - last, style, drawstyle="steps-post", markersize=4, label=name)
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(1e-4 * max(1, abs(last)))))
    ticks = np.unique(np.linspace(0, len(history.seconds) - 1, 7).round().astype(int))
    axes.set_xticks(ticks, [f"{seconds:.2f}" for seconds in history.seconds[ticks]])
    axes.set(xlabel="seconds at each update", ylabel="difference from the last objective")
    axes.grid(alpha=0.3)
    axes.legend()
    return axes


def _panels(
    samples: Samples, names: Sequence[str] | None, figure: Any
) -> tuple[Any, list[tuple[Any, Floats]]]:
    """One panel per name; by default for the six variables with the least ESS."""
    if names is None:
        slowest = np.argsort(samples.diagnostics.ess_bulk)[
            : max(1, min(6, len(samples.names) - len(samples.constants)))
        ]
        names = [samples.names[j] for j in sorted(slowest)]
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = figure or _new_figure((3.3 * columns, 2.4 * rows))
    panels = [
        figure.add_subplot(rows, columns, i + 1, title=_label(name)) for i, name in enumerate(names)
    ]
    return figure, [(axes, samples[name]) for axes, name in zip(panels, names, strict=True)]


def traces(samples: Samples, names: Sequence[str] | None = None, figure: Any = None) -> Any:
    """The first four chains of each variable."""
    figure, panels = _panels(samples, names, figure)
    for axes, draws in panels:
        axes.plot(draws[:4].T, linewidth=0.4, alpha=0.8)
        axes.set_xlabel("draw")
    return figure


def marginals(samples: Samples, names: Sequence[str] | None = None, figure: Any = None) -> Any:
    """A histogram of each variable."""
    figure, panels = _panels(samples, names, figure)
    for axes, draws in panels:
        is_whole = (draws == draws.round()).all() and np.ptp(draws) < 60
        axes.hist(
            draws.ravel(),
            np.arange(draws.min() - 0.5, draws.max() + 1) if is_whole else 40,
            density=True,
        )
        axes.set_yticks([])
    return figure


def region(
    problem: Problem, samples: Samples, names: Sequence[str] | None = None, axes: Any = None
) -> Any:
    """Draws of two variables. For a model with only those two, its feasible region too."""
    from scipy import spatial  # slow to load, and the commands import this module

    names = names or problem.names[:2]
    if len(names) != 2:
        raise InputError("a region plot needs two variables")
    axes = axes or _new_figure((4.5, 4)).subplots()
    points = np.column_stack([samples[name].ravel() for name in names])
    if problem.num_variables == 2:
        corners = _corners(problem, 100 * (1 + np.abs(points).max()))[
            :, [problem.names.index(n) for n in names]
        ]
        with contextlib.suppress(spatial.QhullError, ValueError):  # a flat set has no outline
            axes.fill(
                *corners[spatial.ConvexHull(corners).vertices].T, facecolor="0.93", edgecolor="0.3"
            )
            near = np.vstack(
                [corners[np.abs(corners).max(axis=1) < 50 * (1 + np.abs(points).max())], points]
            )
            low, high = (
                near.min(axis=0) - 0.05 * np.ptp(near, axis=0),
                near.max(axis=0) + 0.05 * np.ptp(near, axis=0),
            )
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.plot(*points[:: 1 + len(points) // 3000].T, ".", markersize=2, alpha=0.5)
    axes.set(xlabel=_label(names[0]), ylabel=_label(names[1]))
    return axes


def _corners(problem: Problem, far: float) -> Floats:
    """The feasible crossings of a two-variable model's limits, inside a far box."""
    normals = np.tile(np.vstack([np.eye(2), problem.matrix.toarray()]), (2, 1))
    boxed = problem.replace(
        lower=np.maximum(problem.lower, -far),
        upper=np.minimum(problem.upper, far),
        integrality=None,
    )
    limits = np.append(boxed.entry_lower, boxed.entry_upper)
    pairs = np.flatnonzero(np.isfinite(limits))[
        np.transpose(np.triu_indices(np.isfinite(limits).sum(), 1))
    ]
    pairs = pairs[np.abs(np.linalg.det(normals[pairs])) > 1e-12]
    crossings = np.linalg.solve(normals[pairs], limits[pairs][..., None])[..., 0]
    return crossings[[boxed.max_violation(point) < 1e-9 for point in crossings]]


def swap_rates(tempering: Any, axes: Any = None) -> Any:
    """The swap rate of each pair of rungs, from `drivers.parallel_tempering`."""
    axes = axes or _new_figure((6, 3.2)).subplots()
    ladder = np.asarray(tempering.ladder)
    axes.stairs(np.asarray(tempering.swap_rates), ladder, fill=True, alpha=0.6)
    axes.vlines(ladder, 0, 1, "0.4", linewidth=0.6)
    if ladder[0] > 0:
        axes.set_xscale("log")
    axes.set(xlabel="κ", ylabel="swap rate", ylim=(0, 1))
    return axes
