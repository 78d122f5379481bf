"""Writes solutions, and reads them back along with those of other tools."""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io import files
from mc2jax.io.solver_output import solver_entries
from mc2jax.io.spreadsheets import table_entries
from mc2jax.io.text import Entry, LineError, TextFile, decoding, located, parse_number
from mc2jax.model.problem import Floats
from mc2jax.results.result import Result, Status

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


def result_record(result: Result) -> dict[str, object]:
    """A result as plain JSON data."""

    def named(names: tuple[str, ...], values: Floats | None) -> dict[str, float] | None:
        if values is None:
            return None
        return dict(zip(names, np.asarray(values).tolist(), strict=True))

    numbers = ("objective", "bound", "sampled_bound", "gap", "max_violation", "seconds")
    of_stages = ("statistical_bound", "statistical_gap", "evpi", "vss")
    return {
        "format_version": _VERSION,
        "status": str(result.status),
        "message": result.message,
        **{name: finite_or_none(getattr(result, name)) for name in numbers + of_stages},
        **{name: getattr(result, name) for name in ("found_by", "bound_by", "proved_by")},
        "copies": result.copies,
        "too_few_scenarios": result.too_few_scenarios,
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


def write_solution(result: Result, path: files.PathLike) -> None:
    """Write a result to a file, which appears only once it is whole.

    A result with no point does not replace a file that holds one. A warning says so.

    Args:
        result: What `solve` returned.
        path: Its suffix picks the format: `.sol` for a start that HiGHS can read, `.json` for the
            whole result, or `.csv` for a row of name and value per variable.

    Raises:
        InputError: The suffix is none of these, or the file cannot be written.

    Example:
        >>> import pathlib, tempfile, mc2jax
        >>> result = mc2jax.solve(mc2jax.Problem([1], lower=2, upper=2, names=["wheat"]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "best.csv")
        ...     mc2jax.write_solution(result, path)
        ...     path.read_text().split()
        ['variable,value', 'wheat,2.0']
    """
    path = Path(path)
    files.require_writable(path, SOLUTION_SUFFIXES)
    if result.x is None and holds_solution(path):
        files.warn_of_kept(path)
        return
    if path.suffix.lower() == ".csv":
        rows = [(files.csv_text(name), value) for name, value in result.values.items()]
        files.write_csv(path, ("variable", "value"), rows)
        return
    with files.replacing(path, text=True) as file:
        if path.suffix.lower() == ".json":
            json.dump(result_record(result), file, indent=1)
        else:
            lines = ["Model status", _HIGHS_STATUS.get(result.status, "Unknown"), ""]
            lines += ["# Primal solution values", "None" if result.x is None else "Feasible"]
            if result.x is not None:
                lines += [f"Objective {result.objective!r}", f"# Columns {len(result.x)}"]
                lines += [f"{name} {value!r}" for name, value in result.values.items()]
            file.write("\n".join(lines) + "\n")


def read_solution(
    path: files.PathLike, names: Sequence[str] | None = None, *, encoding: str | None = None
) -> dict[str, float]:
    """Read the variables' values from a file, to give to `solve` as its `start`.

    The file may come from `write_solution`, HiGHS, Gurobi, SCIP, CBC, CPLEX or a spreadsheet, or
    hold plain `name value` lines. A variable that is left out starts at 0.

    A table has a row per variable, or a row of names above a row of values. It needs a header with
    `variable` and `value` only if several columns hold numbers.

    Args:
        path: The file. Its contents decide the format.
        names: The model's variables, in order. A file that holds no names needs them, and they
            show which code page a file is in.
        encoding: The code page, such as "cp1251", where `names` do not show it.

    Returns:
        The values by name.

    Raises:
        InputError: The file is missing, damaged or ambiguous, or holds no solution. The message
            names the line.

    Example:
        >>> import pathlib, tempfile, mc2jax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "start.csv")
        ...     _ = path.write_text("wheat;1,5\\nbarley;20\\n")
        ...     mc2jax.read_solution(path)
        {'wheat': 1.5, 'barley': 20.0}
    """
    path = Path(path)
    with decoding(encoding) as decoded:
        lines = list(TextFile(path, () if names is None else names).lines())
        if files.unpacked_name(path).suffix == ".json":
            values = _from_json(path, "\n".join(lines))
        else:
            entries = solver_entries(path, lines, names)
            entries = table_entries(path, lines, names) if entries is None else entries
            values = _by_name(path, entries)
    decoded.warn_of(values)
    return values


def holds_solution(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return path.is_file() and bool(read_solution(path))
    except InputError:
        return False


def _by_name(path: Path, entries: list[Entry]) -> dict[str, float]:
    values: dict[str, float] = {}
    for line, name, text in entries:
        try:
            value = parse_number(text)
            if values.setdefault(name, value) != value:
                raise LineError(f"{name!r} has two values")
        except LineError as error:
            raise located(path, line, error) from None
    return values


def _from_json(path: Path, text: str) -> dict[str, float]:
    """From our own record, Gurobi's, or a plain object of names and values."""

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        record: dict[str, object] = {}
        for name, value in pairs:
            if record.setdefault(name, value) is not value and record[name] != value:
                raise InputError(f"{path}: {name!r} has two values")
        return record

    try:
        record = json.loads(text, object_pairs_hook=without_repeats)
        if isinstance(record.get("x", 0), dict | None):
            files.require_version(path, record.get("format_version", 1), _VERSION)
            record = record["x"] or {}
        elif "SolutionInfo" in record:
            record = {entry["VarName"]: entry["X"] for entry in record.get("Vars", [])}
        values = {name: float(value) for name, value in record.items()}
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise located(path, error.lineno, f"this is not JSON: {error.msg}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path} is not JSON with an `x` that maps names to values") from None
    if not values:
        raise InputError(f"{path} holds no solution")
    for name, value in values.items():
        if not math.isfinite(value):
            raise InputError(f"{path}: the value of {name!r} is {value}")
    return values
