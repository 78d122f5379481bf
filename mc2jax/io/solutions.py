"""Solutions in HiGHS's `.sol` format, in `.json` and in `.csv`."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.files import PathLike, csv_text, replacing, require_version, require_writable
from mc2jax.io.text import LineError, located, parse_number, read_lines
from mc2jax.result import Result, Status

SOLUTION_SUFFIXES = (".sol", ".json", ".csv")
_VERSION = 1
_HIGHS_STATUS = {
    Status.OPTIMAL: "Optimal",
    Status.INFEASIBLE: "Infeasible",
    Status.UNBOUNDED: "Unbounded",
}


def finite_or_none(value: float | None) -> float | None:
    """JSON has no NaN or infinity."""
    return None if value is None or not math.isfinite(value) else float(value)


def result_record(result: Result) -> dict[str, Any]:
    """A result as plain JSON data."""

    def named(names: tuple[str, ...], values: Any) -> dict[str, float] | None:
        return (
            None if values is None else dict(zip(names, np.asarray(values).tolist(), strict=True))
        )

    numbers = ("objective", "bound", "sampled_bound", "gap", "max_violation", "seconds")
    return {
        "format_version": _VERSION,
        "status": str(result.status),
        "message": result.message,
        **{name: finite_or_none(getattr(result, name)) for name in numbers},
        "interval": result.interval,
        "x": named(result.names, result.x),
        "pool": result.pool
        and [
            {"objective": float(value), "x": named(result.names, x)}
            for x, value in zip(*result.pool, strict=True)
        ],
        "duals": named(result.row_names, result.duals),
        "reduced_costs": named(result.names, result.reduced_costs),
        "ray": named(
            result.names if result.status == "unbounded" else result.row_names, result.ray
        ),
    }


def write_solution(result: Result, path: PathLike) -> None:
    """Write a `.sol` that HiGHS can start from, a `.json` of the whole result, or a `.csv`."""
    path = Path(path)
    require_writable(path, SOLUTION_SUFFIXES)
    with replacing(path, text=True) as file:
        if path.suffix.lower() == ".json":
            json.dump(result_record(result), file, indent=1)
        elif path.suffix.lower() == ".csv":
            rows = [(csv_text(name), value) for name, value in result.values.items()]
            csv.writer(file).writerows([("variable", "value"), *rows])
        else:
            lines = ["Model status", _HIGHS_STATUS.get(result.status, "Unknown"), ""]
            lines += ["# Primal solution values", "None" if result.x is None else "Feasible"]
            if result.x is not None:
                lines += [f"Objective {result.objective!r}", f"# Columns {len(result.x)}"]
                lines += [f"{name} {value!r}" for name, value in result.values.items()]
            file.write("\n".join(lines) + "\n")


def read_solution(path: PathLike) -> dict[str, float]:
    """The values by name in a file from `write_solution` or HiGHS, or in `name value` lines."""
    path = Path(path)
    lines = read_lines(path)
    values = _from_json(path, lines) if path.suffix.lower() == ".json" else _from_lines(path, lines)
    if not values:
        raise InputError(f"{path} holds no solution")
    return values


def _from_json(path: Path, lines: list[str]) -> dict[str, float]:
    try:
        record = json.loads("\n".join(lines))
        version, values = record.get("format_version", 1), record["x"] or {}
        values = {name: float(value) for name, value in values.items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not JSON with an `x` that maps names to values") from None
    require_version(path, version, _VERSION)
    return values


def _from_lines(path: Path, lines: list[str]) -> dict[str, float]:
    is_csv, first, last = path.suffix.lower() == ".csv", 0, len(lines)
    if lines[0].strip() == "Model status":
        first = next((i + 1 for i, line in enumerate(lines) if line.startswith("# Columns")), last)
        last = next((i for i in range(first, last) if lines[i].startswith("# ")), last)
        stated = lines[first - 1].split()[-1:]
        found = sum(bool(line.strip()) for line in lines[first:last])
        if found and stated not in ([str(found)], [str(-found)]):
            raise located(path, first, f"{found} values follow, so the file is cut off or damaged")
        if stated == [str(-found)]:  # HiGHS's sparse style ends each line with the column's index
            lines = [line.rsplit(None, 1)[0] if line.strip() else line for line in lines]
    values = {}
    for number, line in enumerate(lines[first + is_csv : last], first + is_csv + 1):
        if not line.strip() or line.startswith(("# ", "=obj=")):
            continue
        fields = next(csv.reader([line])) if is_csv else line.strip().rsplit(None, 1)
        try:
            if len(fields) != 2:
                raise LineError("expected a name and a value")
            values[fields[0].removeprefix("'") if is_csv else fields[0]] = parse_number(fields[1])
        except LineError as error:
            raise located(path, number, error) from None
    return values
