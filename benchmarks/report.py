"""Results as JSON, and as the tables of the docs page."""

import json
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = {
    "jax",
    "numpy",
    "scipy",
    "highspy",
    "hopsy",
    "dwave-samplers",
    "dwave_samplers",
    "arviz",
}


def save(path: Path, rows: list[dict[str, Any]]) -> None:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    machine = {"cpu": model[1] if model else platform.processor(), "cores": os.cpu_count()}
    versions = {d.name: d.version for d in metadata.distributions() if d.name in _PACKAGES}
    record = {
        "machine": machine,
        "python": platform.python_version(),
        "versions": versions,
        "rows": rows,
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")


def table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [["" if row.get(name) is None else str(row[name]) for name in columns] for row in rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def rewrite(page: Path, results: Path) -> None:
    """Replace what lies between `<!-- name -->` and `<!-- end -->` for each saved suite."""
    text = page.read_text("utf-8") if page.exists() else ""
    for path in results.glob("*.json"):
        before, marker, rest = text.partition(f"<!-- {path.stem} -->\n")
        if marker:
            text = (
                before
                + marker
                + table(json.loads(path.read_text("utf-8"))["rows"])
                + rest[rest.index("<!-- end -->") :]
            )
    page.write_text(text, "utf-8")
