"""Figures of results and draws. They need the `plot` extra.

Each function draws on the Matplotlib axes or figure that it is given, or on a new one, and returns
it. Names are shown as they are, never read as mathematics. To save a plot, call
`axes.figure.savefig(path)` or `figure.savefig(path)`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.files import replacing, require_writable
from mc2jax.model.problem import Problem
from mc2jax.model.validation import Floats
from mc2jax.results.alternatives import Alternatives, distances_of, has_changed
from mc2jax.results.ladder import Ladder
from mc2jax.results.ranges import Ranges, is_known, is_wide, shares_of
from mc2jax.results.result import Result
from mc2jax.results.samples import Samples
from mc2jax.results.tables import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from mc2jax.drivers.tempering import ParallelTempering

__all__ = [
    "convergence",
    "differences",
    "marginals",
    "ranges",
    "region",
    "sensitivity",
    "swap_rates",
    "traces",
    "trade_offs",
]


def _new_figure(size: tuple[float, float]) -> Figure:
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


def convergence(result: Result, axes: Axes | None = None) -> Axes:
    """Plot how the best objective and the bound closed in on the last objective.

    The axis counts updates, since on a time axis compilation would squeeze them together.

    Args:
        result: What a solver returned. Without an objective or a history, only a title is drawn.
        axes: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.

    Example:
        >>> import mc2jax
        >>> result = mc2jax.solve(Problem([1], lower=2, upper=2))
        >>> convergence(result).get_title()
        'optimal, objective 2'
    """
    axes = axes or _new_figure((6, 3.6)).subplots()
    last, history = result.objective, result.history
    axes.set_title(f"{result.status}" + ("" if last is None else f", objective {last:.10g}"))
    if last is None or history is None:
        return axes
    updates = np.arange(1, len(history.seconds) + 1)
    for name, style in (("objective", "o-"), ("bound", "s--")):
        if np.isfinite(values := getattr(history, name)).any():
            axes.plot(
                updates, values - last, style, drawstyle="steps-post", markersize=4, label=name
            )
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(1e-4 * max(1, abs(last)))))
    axes.locator_params("x", integer=True)
    axes.set_xlabel(f"update (the last after {history.seconds.max(initial=0):.2f} s)")
    axes.set_ylabel("difference from the last objective")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes


def _panels(
    samples: Samples, names: Sequence[str] | None, figure: Figure | SubFigure | None
) -> tuple[Figure | SubFigure, list[tuple[Axes, Floats]]]:
    """One panel per name; by default for the six variables with the least ESS."""
    if names is None or not len(names):
        count = max(1, min(6, len(samples.names) - len(samples.constants)))
        slowest = np.argsort(samples.diagnostics.ess_bulk)[:count]
        names = [samples.names[j] for j in sorted(slowest)]
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = figure or _new_figure((3.3 * columns, 2.4 * rows))
    panels = [
        figure.add_subplot(rows, columns, i + 1, title=_label(name)) for i, name in enumerate(names)
    ]
    return figure, [(axes, samples[name]) for axes, name in zip(panels, names, strict=True)]


def traces(
    samples: Samples, names: Sequence[str] | None = None, figure: Figure | SubFigure | None = None
) -> Figure | SubFigure:
    """Plot four of the chains of each variable, draw by draw.

    Args:
        samples: What a sampler returned.
        names: The variables to show. By default, up to six with the least effective sample size.
        figure: A Matplotlib figure or subfigure to draw on. By default a new one.

    Returns:
        The figure, with a panel per variable.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.
        KeyError: No variable has one of the names.

    Example:
        >>> samples = Samples(np.random.default_rng(0).uniform(size=(4, 50, 2)), ("x0", "x1"))
        >>> [axes.get_title() for axes in traces(samples).axes]
        ['x0', 'x1']
    """
    figure, panels = _panels(samples, names, figure)
    for axes, draws in panels:
        # Neighbouring chains may have left one point, and would hide a disagreement.
        axes.plot(draws[:: max(len(draws) // 4, 1)][:4].T, linewidth=0.4, alpha=0.8)
        axes.set_xlabel("draw")
    return figure


def marginals(
    samples: Samples, names: Sequence[str] | None = None, figure: Figure | SubFigure | None = None
) -> Figure | SubFigure:
    """Plot a histogram of each variable, over all chains.

    Args:
        samples: What a sampler returned.
        names: The variables to show. By default, up to six with the least effective sample size.
        figure: A Matplotlib figure or subfigure to draw on. By default a new one.

    Returns:
        The figure, with a panel per variable.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.
        KeyError: No variable has one of the names.

    Example:
        >>> samples = Samples(np.random.default_rng(0).uniform(size=(4, 50, 2)), ("x0", "x1"))
        >>> [axes.get_title() for axes in marginals(samples, ["x1"]).axes]
        ['x1']
    """
    figure, panels = _panels(samples, names, figure)
    for axes, draws in panels:
        is_whole = (draws == draws.round()).all() and np.ptp(draws) < 60
        bins = np.arange(draws.min() - 0.5, draws.max() + 1).tolist() if is_whole else 40
        axes.hist(draws.ravel(), bins, density=True)
        axes.set_yticks([])
    return figure


def region(
    problem: Problem, samples: Samples, names: Sequence[str] | None = None, axes: Axes | None = None
) -> Axes:
    """Plot the draws of two variables, and the feasible region if the model has only those two.

    Args:
        problem: The model that was sampled.
        samples: Its draws. At most 3,000 are shown.
        names: The variables across and up. By default the model's first two.
        axes: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: There are not two names, or Matplotlib is not installed.
        KeyError: No variable has one of the names.

    Example:
        >>> samples = Samples(np.random.default_rng(0).uniform(size=(4, 50, 2)), ("x0", "x1"))
        >>> axes = region(Problem([0, 0], upper=1), samples)
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('x0', 'x1')
    """
    from scipy import spatial  # slow to load, and the commands import this module

    names = names or problem.names[:2]
    if len(names) != 2:
        raise InputError("a region plot needs two variables")
    axes = axes or _new_figure((4.5, 4)).subplots()
    points = np.column_stack([samples[name].ravel() for name in names])
    if problem.num_variables == 2:
        reach = 1 + np.abs(points).max()
        corners = _corners(problem, 100 * reach)[:, [problem.names.index(name) for name in names]]
        with contextlib.suppress(spatial.QhullError, ValueError):  # a flat set has no outline
            outline = corners[spatial.ConvexHull(corners).vertices]
            axes.fill(*outline.T, facecolor="0.93", edgecolor="0.3")
            near = np.vstack([corners[np.abs(corners).max(axis=1) < 50 * reach], points])
            margin = 0.05 * np.ptp(near, axis=0)
            low, high = near.min(axis=0) - margin, near.max(axis=0) + margin
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.plot(*points[:: 1 + len(points) // 3000].T, ".", markersize=2, alpha=0.5)
    axes.set(xlabel=_label(names[0]), ylabel=_label(names[1]))
    return axes


def _corners(problem: Problem, far: float) -> Floats:
    """The feasible crossings of a two-variable model's limits, inside a far box."""
    normals = np.tile(np.vstack([np.eye(2), problem.matrix.toarray()]), (2, 1))
    lower, upper = np.maximum(problem.lower, -far), np.minimum(problem.upper, far)
    boxed = problem.replace(lower=lower, upper=upper, integrality=None)
    limits = np.append(boxed.entry_lower, boxed.entry_upper)
    finite = np.flatnonzero(np.isfinite(limits))
    pairs = finite[np.transpose(np.triu_indices(len(finite), 1))]
    pairs = pairs[np.abs(np.linalg.det(normals[pairs])) > 1e-12]
    crossings = np.linalg.solve(normals[pairs], limits[pairs][..., None])[..., 0]
    return crossings[[boxed.max_violation(point) < 1e-9 for point in crossings]]


def sensitivity(ladder: Ladder, figure: Figure | SubFigure | None = None) -> Figure | SubFigure:
    """Plot the mean objective and log Z against κ, with bars of two standard errors.

    Args:
        ladder: What `sample` returned for several values of κ.
        figure: A Matplotlib figure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.

    Example:
        >>> import mc2jax
        >>> ladder = mc2jax.sample(Problem([1.0]), kappa=[1.0, 4.0])
        >>> [axes.get_ylabel() for axes in sensitivity(ladder).axes]
        ['mean objective', 'log Z, relative to κ = 1']
    """
    figure, table = figure or _new_figure((8, 3.2)), ladder.sensitivity
    order = np.argsort(table.kappa)
    kappa = table.kappa[order]
    panels = {
        "mean objective": (table.mean_objective, table.objective_error),
        f"log Z, relative to κ = {kappa[0]:g}": (table.log_normalizer, table.normalizer_error),
    }
    for place, (label, (values, errors)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, 2, place, xlabel="κ", ylabel=label)
        if kappa[0] > 0:
            axes.set_xscale("log")
        elif kappa[-1] > 0:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(kappa[kappa > 0][0])))
        axes.errorbar(kappa, values[order], 2 * errors[order], fmt="o-", markersize=4, capsize=2)
        axes.grid(alpha=0.3)
    return figure


def swap_rates(tempering: ParallelTempering, axes: Axes | None = None) -> Axes:
    """Plot the swap rate of each neighbouring pair of rungs against κ. A dip is a bottleneck.

    Args:
        tempering: What `drivers.parallel_tempering` returned. Only its `ladder`, shape (rungs,),
            and its `swap_rates`, shape (rungs - 1,), are read.
        axes: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.

    Example:
        >>> from types import SimpleNamespace
        >>> swap_rates(SimpleNamespace(ladder=[1, 2, 4], swap_rates=[0.3, 0.5])).get_ylabel()
        'swap rate'
    """
    axes = axes or _new_figure((6, 3.2)).subplots()
    ladder = np.asarray(tempering.ladder)
    axes.stairs(np.asarray(tempering.swap_rates), ladder, fill=True, alpha=0.6)
    axes.vlines(ladder, 0, 1, "0.4", linewidth=0.6)
    if ladder[0] > 0:
        axes.set_xscale("log")
    axes.set(xlabel="κ", ylabel="swap rate", ylim=(0, 1))
    return axes


def ranges(
    found: Ranges,
    samples: Samples | None = None,
    names: Sequence[str] | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Plot each range as a bar, with the draws' quantiles and the optimum inside it.

    Each bar has its own scale, with its ends written beside it. An arrow marks an end that is
    infinite or not proved.

    Args:
        found: From `mc2jax.ranges`. The optimum is shown if that call looked for it.
        samples: Draws from the same set. Their 5%, 50% and 95% quantiles are shown for each name
            that they have.
        names: The ranges to show. By default the first 30 that may be more than a point.
        axes: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A name has no range, or Matplotlib, from the `plot` extra, is not installed.

    Example:
        >>> import mc2jax
        >>> found = mc2jax.ranges(mc2jax.Problem([1], upper=4, names=["wind"]))
        >>> [label.get_text() for label in ranges(found).get_yticklabels()]
        ['wind']
    """
    names = names or _may_vary(found)[:30]
    axes = axes or _new_figure((7, 1.1 + 0.3 * len(names))).subplots()
    for row, name in enumerate(names):
        if name not in found.names:
            raise InputError(f"there is no range of {name!r}")
        draws = samples[name] if samples is not None and name in samples else None
        _range_bar(axes, row, found, found.names.index(name), draws)
    axes.set_yticks(range(len(names)), [_label(name) for name in names])
    axes.set(xlim=(-0.22, 1.22), ylim=(len(names) - 0.5, -0.5), xticks=[])
    axes.tick_params(left=False)
    axes.spines[:].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    axes.legend(
        legend.values(),
        legend.keys(),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    return axes


def _may_vary(found: Ranges) -> Sequence[str]:
    """The names whose range is not proved to be a point, or all if there are none."""
    return list(itertools.compress(found.names, is_wide(found) | ~is_known(found))) or found.names


def _range_bar(axes: Axes, row: int, found: Ranges, at: int, draws: np.ndarray | None) -> None:
    ends = np.array([found.lower[at], found.upper[at]])
    quantiles = np.zeros(0) if draws is None else np.quantile(draws, (0.05, 0.5, 0.95))
    optimum = np.zeros(0) if found.at_optimum is None else found.at_optimum[[at]]
    known = np.concatenate([ends[np.isfinite(ends)], quantiles, optimum])
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    # An infinite end gets some room past all that is known.
    room = (high - low) / 4 or 1.0
    low, high = low - room * np.isinf(ends[0]), high + room * np.isinf(ends[1])

    def placed(values: np.ndarray) -> np.ndarray:
        return (values - low) / (high - low) if high > low else np.full(len(values), 0.5)

    left, right = placed(ends.clip(low, high))
    axes.barh(row, right - left, 0.6, left, color="0.85", label="range")
    if quantiles.size:
        first, median, last = placed(quantiles)
        axes.barh(row, last - first, 0.6, first, color="C0", label="5% to 95% of draws")
        axes.plot(median, row, "|", color="black", markersize=12, label="median")
    if optimum.size:
        axes.plot(placed(optimum), row, "D", color="C1", markersize=5, label="optimum")
    sides = (
        (ends[0], found.lower_proved[at], left, "<", -0.03, "right"),
        (ends[1], found.upper_proved[at], right, ">", 1.03, "left"),
    )
    for value, is_proved, edge, arrow, beside, align in sides:
        text = f"{round(value, 9) + 0.0:.5g}".replace("inf", "∞") + ("" if is_proved else " ?")
        axes.text(beside, row, text, ha=align, va="center", fontsize="small")
        if np.isinf(value) or not is_proved:
            axes.plot(edge, row, arrow, color="0.4")


def differences(
    found: Alternatives, figure: Figure | SubFigure | None = None
) -> Figure | SubFigure:
    """Plot which decisions change between the plans, and how far apart the plans are.

    A bar counts the decisions that change and those that do not. Under it, each that changes has a
    column, in which a plan is darker the higher its value is in the range.

    Args:
        found: From `mc2jax.alternatives`, most often with `over="integers"`. Its quantities are
            the decisions. The first 200 plans are shown.
        figure: A Matplotlib figure or subfigure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.

    Example:
        >>> import mc2jax
        >>> found = mc2jax.alternatives(mc2jax.Problem([1, 1], upper=[4, 0]), count=3)
        >>> differences(found).axes[1].get_xlabel()
        'the 1 of 2 that change'
    """
    figure, distances = figure or _new_figure((10, 4.5)), distances_of(found)
    panels = figure.subplot_mosaic("bb;vd", width_ratios=(5, 3), height_ratios=(1, 9))
    changes, is_zero = has_changed(found), found.quantities[0] == 0
    kinds = (
        ("change", changes, "C0"),
        ("unchanged, not 0", ~changes & ~is_zero, "C1"),
        ("unchanged at 0", ~changes & is_zero, "0.8"),
    )
    left = 0
    for label, is_meant, colour in kinds:
        count = int(is_meant.sum())
        panels["b"].barh(0, count, left=left, color=colour, label=f"{count:,} {label}")
        left += count
    panels["b"].set(xlim=(0, left))
    panels["b"].set_axis_off()
    panels["b"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)

    shares, axes = shares_of(found.ranges, found.quantities[: len(distances)]), panels["v"]
    shown = np.flatnonzero(changes)
    # Decisions that the same plans take then stand together.
    shown = shown[np.lexsort(-shares[::-1, shown])]
    if len(shown):
        axes.imshow(shares[:, shown], "Blues", aspect="auto", interpolation="nearest", vmin=0)
    names = [_label(found.ranges.names[i]) for i in shown] if len(shown) <= 40 else []
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
    axes.set(xlabel=f"the {len(shown):,} of {len(changes):,} that change", ylabel="plan")
    image = panels["d"].imshow(distances, "Greys", vmin=0, vmax=distances.max() or 1)
    figure.colorbar(image, ax=panels["d"], label="distance", shrink=0.8)
    panels["d"].set(xlabel="plan")
    for axis in (axes.yaxis, panels["d"].xaxis, panels["d"].yaxis):
        axis.set_ticks(range(0, len(distances), -(-len(distances) // 10)))
    return figure


def trade_offs(
    found: Alternatives,
    names: Sequence[str] | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure:
    """Plot the plans for each pair of quantities.

    A star marks the optimum, if it was found. With many quantities, few plans are far out in two
    at once, so to see the whole trade-off of a pair, ask for alternatives in those two alone.
    An axis says so if its quantity's range is not proved, as plans may then go further.

    Args:
        found: From `mc2jax.alternatives`.
        names: The quantities or variables to show. By default the first six quantities that vary.
            A single one is shown against the objective.
        figure: A Matplotlib figure or subfigure to draw on. By default a new one.

    Returns:
        The figure, with a panel per pair.

    Raises:
        InputError: Matplotlib, from the `plot` extra, is not installed.
        KeyError: Nothing has one of the names.

    Example:
        >>> import mc2jax
        >>> found = mc2jax.alternatives(mc2jax.Problem([1], upper=4, names=["wind"]), count=5)
        >>> trade_offs(found).axes[0].get_xlabel()
        'wind'
    """
    known = found.ranges
    names = names or _may_vary(known)[:6]
    unproved = set(itertools.compress(known.names, ~is_known(known)))
    at_optimum = () if known.at_optimum is None else known.at_optimum
    optimum = dict(zip(known.names, at_optimum, strict=False))
    series = [(name, found[name], optimum.get(name, np.nan)) for name in names]
    if len(series) == 1:
        series.append(("objective", found.objective, np.nan))
    size = len(series) - 1
    figure = figure or _new_figure((2 + 1.6 * size, 1.8 + 1.6 * size))
    panels = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        if column > row:
            axes.set_axis_off()
            continue
        (across, x, best_x), (up, y, best_y) = series[column], series[row + 1]
        axes.plot(x, y, ".", markersize=4)
        axes.plot(best_x, best_y, "*", color="C3", markersize=11)
        for name, set_label in ((across, axes.set_xlabel), (up, axes.set_ylabel)):
            # Long names are broken after their dots, as PyPSA's must be to fit.
            text = _label(name).replace(".", ".\n", len(name) > 20)
            set_label(text + "\n(range not proved)" * (name in unproved), fontsize="small")
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize="small")
        axes.label_outer()
    return figure
