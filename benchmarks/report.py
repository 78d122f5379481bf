"""Results as JSON, and as the tables and plots of RESULTS.md."""

import json
import platform
import re
from importlib import metadata
from pathlib import Path

from benchmarks.harness import CORES, Record

_HERE = Path(__file__).parent
RESULTS, PAGE, IMAGES = _HERE / "results", _HERE / "RESULTS.md", _HERE / "images"
_PACKAGES = {"jax", "numpy", "scipy", "highspy", "arviz", "blackjax"}
_PACKAGES |= {"hopsy", "polytopewalk", "cobra", "tmg-hmc", "mpax", "dwave-samplers", "pyscipopt"}


def saved_rows(suite: str) -> list[Record]:
    path = RESULTS / f"{suite}.json"
    return json.loads(path.read_text("utf-8"))["rows"] if path.exists() else []


def save(suite: str, rows: list[Record], *, keep_others: bool) -> None:
    """A case is named by its rows' first value. `keep_others` keeps the saved rows of the rest."""
    if keep_others:
        cases: dict[str, list[Record]] = {}
        for source in (saved_rows(suite), rows):
            names = [next(iter(row.values())) for row in source]
            cases |= {n: [r for r, m in zip(source, names, strict=True) if m == n] for n in names}
        rows = [row for case in cases.values() for row in case]
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {d.name.lower().replace("_", "-"): d.version for d in metadata.distributions()}
    record = {
        "machine": {"cpu": model[1] if model else platform.processor(), "cores": CORES},
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in sorted(_PACKAGES & set(installed))},
        "rows": rows,
    }
    text = json.dumps(record, indent=1, ensure_ascii=False)
    (RESULTS / f"{suite}.json").write_text(text + "\n", "utf-8")


def table(rows: list[Record]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [["" if row.get(name) is None else str(row[name]) for name in columns] for row in rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def page_with_saved_tables() -> str:
    """The page's text, with each suite's table between `<!-- suite -->` and `<!-- end -->`."""
    return re.sub(
        r"(<!-- (\w+) -->\n).*?(<!-- end -->)",
        lambda found: found[1] + table(saved_rows(found[2])) + found[3],
        PAGE.read_text("utf-8"),
        flags=re.DOTALL,
    )


def publish() -> None:
    """Rewrite the page's tables, and redraw its plots."""
    PAGE.write_text(page_with_saved_tables(), "utf-8")
    rows = [row for suite in ("uniform", "genome", "normal") for row in saved_rows(suite)]
    for name, column, measure in (
        ("sampling", "ESS/s", "effective draws per second of sampling (more is better)"),
        ("waiting", "s to 1,000", "seconds from launch to an ESS of 1,000 (fewer is better)"),
    ):
        points = [(row["set"], row["sampler"].split(":")[0], row[column]) for row in rows]
        _dot_plot(name, points, measure)
    series = {"mc2jax, whole process": ("process s", 1)}
    series |= {
        "HiGHS, whole process": ("HiGHS process s", 1),
        "HiGHS, solve": ("HiGHS solve ms", 1e-3),
    }
    points = [
        (row["model"], name, row[column] * unit)
        for row in saved_rows("lp")
        for name, (column, unit) in series.items()
        if row["status"] == "optimal" and column in row
    ]
    _dot_plot("lp", points, "seconds (fewer is better)")


def _dot_plot(name: str, points: list[tuple[str, str, float]], measure: str) -> None:
    """A line per case, with a marker per tool."""
    from matplotlib.figure import Figure

    cases, tools = (list(dict.fromkeys(point[i] for point in points)) for i in (0, 1))
    figure = Figure((7.5, 1.3 + 0.18 * max(len(cases), 12)), layout="constrained")
    axes = figure.subplots()
    for tool, marker in zip(tools, "os^Dv", strict=False):
        own = [(value, cases.index(case)) for case, other, value in points if other == tool]
        axes.plot(*zip(*own, strict=True), marker, label=tool)
    axes.set_yticks(range(len(cases)), cases, fontsize="small")
    axes.set(xscale="log", xlabel=measure, ylim=(len(cases) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(IMAGES / f"{name}.png", dpi=100)
