"""Reads two-stage SMPS models: a core file, a time file and a stochastics file."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.mps import MpsParser, parse_mps
from mc2jax.io.text import LineError, located, parse_number, read_lines
from mc2jax.problem import Problem
from mc2jax.scenarios import COST, RIGHT_SIDE, Continuous, Law, Table, TwoStageProblem

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stochastics": (".sto", ".stoch"),
}
_HEADERS = {"TIME", "STOCH", "NAME", "PERIODS", "INDEP", "BLOCKS", "SCENARIOS", "ENDATA"}
Element = tuple[int, int]


def read_smps(path: Path) -> TwoStageProblem:
    """From the core file, whose companions lie beside it, or from an `.smps` list of all three."""
    core_path, time_path, stochastics_path = _three_files(path)
    parser = parse_mps(core_path)
    core = parser.model.build(core_path)
    if core.hessian is not None:
        raise InputError(f"{core_path}: a two-stage model must have a linear objective")
    size, rows = _read_time(time_path, parser)
    late = core.matrix[:rows, size:].tocoo()
    if late.nnz:
        row, column = core.row_names[late.row[0]], core.names[size + late.col[0]]
        raise InputError(
            f"{time_path}: first-stage row {row!r} holds second-stage column {column!r}"
        )
    stochastics = _Stochastics(parser, core, rows)
    _each_line(stochastics_path, stochastics.header, stochastics.line)
    return TwoStageProblem(core, size, rows, stochastics.law(stochastics_path))


def _plain(name: str) -> Path:
    return Path(name.lower().removesuffix(".gz"))


def _three_files(path: Path) -> list[Path]:
    lines = read_lines(path)
    if _plain(path.name).suffix == ".smps":
        names = [line.strip() for line in lines if line.strip() and not line.startswith("*")]
        for name in names:
            if not (path.parent / name).is_file():
                number = [line.strip() for line in lines].index(name) + 1
                raise located(path, number, f"the listed file {name!r} does not exist")
        candidates = [path.parent / name for name in names]
    else:
        stem = _plain(path.name).stem
        candidates = [
            path,
            *(p for p in sorted(path.parent.iterdir()) if _plain(p.name).stem == stem),
        ]
    found = []
    for kind, suffixes in _SUFFIXES.items():
        matches = [
            candidate for candidate in candidates if _plain(candidate.name).suffix in suffixes
        ]
        if not matches:
            wanted = " or ".join(path.name.split(".")[0] + suffix for suffix in suffixes[:2])
            raise InputError(f"{path}: its {kind} file is missing; expected {wanted}")
        found.append(matches[0])
    return found


def _each_line(
    path: Path, header: Callable[[list[str]], None], data: Callable[[list[str], int], None]
) -> None:
    for number, line in enumerate(read_lines(path), 1):
        fields = line.split()
        if not fields or line[0] == "*":
            continue
        try:
            if fields[0].upper() == "ENDATA" and len(fields) == 1:
                return
            if not line[0].isspace() and (fields[0].upper() in _HEADERS or len(fields) < 3):
                header([field.upper() for field in fields])
            else:
                data(fields, number)
        except LineError as error:
            raise located(path, number, error) from None
    raise InputError(f"{path} is cut off: it has no ENDATA line")


def _read_time(path: Path, parser: MpsParser) -> tuple[int, int]:
    """The second stage's first column and first row."""
    starts: list[tuple[int, int]] = []

    def header(fields: list[str]) -> None:
        if fields[0] not in ("TIME", "NAME", "PERIODS") or fields[:2] == ["PERIODS", "EXPLICIT"]:
            raise LineError(f"only implicit PERIODS are supported, not {' '.join(fields)[:40]!r}")

    def period(fields: list[str], _: int) -> None:
        if len(fields) != 3:
            raise LineError("a period needs a column, a row and a name")
        if len(starts) == 2:
            raise LineError(f"{fields[2]!r} is a third stage; only two stages are supported")
        column, row = parser.known_column(fields[0]), _known_row(parser, fields[1])
        if starts and (column <= starts[0][0] or row < max(starts[0][1], 0)):
            raise LineError("the second stage must start after the first, in the core file's order")
        starts.append((column, row))

    _each_line(path, header, period)
    if len(starts) < 2:
        raise InputError(f"{path} must name two periods, not {len(starts)}")
    return starts[1]


def _known_row(parser: MpsParser, name: str) -> int:
    if name != parser.objective_name and name not in parser.model.rows:
        raise LineError(f"unknown row {name[:40]!r}")
    return parser.model.rows.get(name, COST)


@dataclasses.dataclass
class _Outcomes:
    """A discrete factor as the file gives it."""

    label: str
    line: int
    changes: list[dict[Element, float]] = dataclasses.field(default_factory=list)
    probabilities: list[float] = dataclasses.field(default_factory=list)

    def add(self, probability: str, changes: dict[Element, float]) -> dict[Element, float]:
        if not 0 <= parse_number(probability) <= 1:
            raise LineError(f"{probability} is not a probability")
        self.probabilities.append(parse_number(probability))
        self.changes.append(changes)
        return changes


class _Stochastics:
    def __init__(self, parser: MpsParser, core: Problem, first_rows: int) -> None:
        self._parser, self._core, self._first_rows = parser, core, first_rows
        self._section = self._kind = self._mode = ""
        self._tables: dict[object, _Outcomes] = {}
        self._continuous: list[tuple[Element, float, float, bool]] = []
        self._owners: dict[Element, object] = {}
        self._scenarios: dict[str, dict[Element, float]] = {"ROOT": {}}
        self._open: tuple[object, dict[Element, float]] | None = None

    def header(self, fields: list[str]) -> None:
        if fields[0] in ("STOCH", "NAME"):
            return
        self._section, self._kind, self._mode = (
            fields[0],
            (*fields, "DISCRETE")[1],
            (*fields[2:], "REPLACE")[0],
        )
        self._open = None
        kinds = {
            "INDEP": ("DISCRETE", "UNIFORM", "NORMAL"),
            "BLOCKS": ("DISCRETE",),
            "SCENARIOS": ("DISCRETE",),
        }
        if self._kind not in kinds.get(self._section, ()) or self._mode not in (
            "REPLACE",
            "ADD",
            "MULTIPLY",
        ):
            raise LineError(f"{' '.join(fields)[:40]!r} is not supported")

    def line(self, fields: list[str], number: int) -> None:
        if self._section == "INDEP":
            self._independent(fields, number)
        elif self._section == "BLOCKS" and fields[0] == "BL" and len(fields) == 4:
            block = self._tables.setdefault(fields[1], _Outcomes(f"block {fields[1]!r}", number))
            self._open = (
                fields[1],
                block.add(fields[3], dict(block.changes[0]) if block.changes else {}),
            )
        elif self._section == "SCENARIOS" and fields[0] == "SC" and len(fields) in (4, 5):
            parent = fields[2].strip("'")
            if parent not in self._scenarios:
                raise LineError(f"unknown parent scenario {parent[:40]!r}")
            table = self._tables.setdefault((), _Outcomes("the scenarios", number))
            self._scenarios[fields[1]] = table.add(fields[3], dict(self._scenarios[parent]))
            self._open = (), self._scenarios[fields[1]]
        elif self._open is not None and len(fields) in (3, 5):
            for row, value in zip(fields[1::2], fields[2::2], strict=True):
                element = self._element(fields[0], row, self._open[0])
                self._open[1][element] = self._change(element, parse_number(value))
        else:
            raise LineError(
                "expected INDEP, a BL or SC line, or a column, a row and a value after one"
            )

    def _independent(self, fields: list[str], number: int) -> None:
        if len(fields) not in (4, 5):
            raise LineError("an INDEP line needs a column, a row and two numbers")
        owner = (fields[0], fields[1]) if self._kind == "DISCRETE" else number
        element = self._element(fields[0], fields[1], owner)
        first, second = parse_number(fields[2]), parse_number(fields[-1])
        if self._kind == "DISCRETE":
            table = self._tables.setdefault(owner, _Outcomes(f"{fields[0]} in {fields[1]}", number))
            table.add(fields[-1], {element: self._change(element, first)})
            return
        is_normal = self._kind == "NORMAL"
        if second < (0 if is_normal else first):
            raise LineError("the variance is negative" if is_normal else "the range is empty")
        ends = (
            (first - math.sqrt(second), first + math.sqrt(second)) if is_normal else (first, second)
        )
        low, high = (self._change(element, end) for end in ends)
        self._continuous.append((element, (low + high) / 2, (high - low) / 2, is_normal))

    def _element(self, column: str, row: str, owner: object) -> Element:
        parser = self._parser
        if column.upper() in ("UP", "LO", "FX") and column not in parser.model.columns:
            raise LineError("random bounds are not supported")
        is_side = column not in parser.model.columns and column.upper() in parser.right_side_names
        element = _known_row(parser, row), RIGHT_SIDE if is_side else parser.known_column(column)
        if element == (COST, RIGHT_SIDE) or 0 <= element[0] < self._first_rows:
            raise LineError(f"{column} in {row} is known in the first stage, and cannot be random")
        if self._owners.setdefault(element, owner) != owner:
            raise LineError(f"{column} in {row} already has another law")
        return element

    def _change(self, element: Element, value: float) -> float:
        row, column = element
        if column == RIGHT_SIDE:
            base = self._parser.right_side.get(row, 0.0)
        else:
            base = float(self._core.cost[column] if row == COST else self._core.matrix[row, column])
        return {"REPLACE": value - base, "ADD": value, "MULTIPLY": base * (value - 1)}[self._mode]

    def law(self, path: Path) -> Law:
        place = {element: index for index, element in enumerate(self._owners)}
        factors: list[Table | Continuous] = [
            Continuous(np.array([place[element]]), centre, spread, is_normal)
            for element, centre, spread, is_normal in self._continuous
        ]
        for table in self._tables.values():
            weights = np.array(table.probabilities)
            if abs(weights.sum() - 1) > 1e-4:
                raise located(
                    path,
                    table.line,
                    f"the probabilities of {table.label} sum to {weights.sum():.6g}, not 1",
                )
            elements = list(
                dict.fromkeys(element for outcome in table.changes for element in outcome)
            )
            changes = np.array(
                [[outcome.get(e, 0.0) for e in elements] for outcome in table.changes]
            )
            indices, possible = np.array([place[e] for e in elements], np.intp), weights > 0
            factors.append(Table(indices, changes[possible], weights[possible] / weights.sum()))
        rows, columns = np.array(list(place), np.intp).reshape(-1, 2).T
        return Law(rows, columns, tuple(factors))
