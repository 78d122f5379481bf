"""Reads MPS and QPS files, in free or fixed format."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

from mc2jax.errors import InputError
from mc2jax.io.builder import ModelBuilder
from mc2jax.io.text import LineError, located, parse_number, read_lines
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Problem

_REFUSED = {
    "SOS": "special ordered sets (SOS)",
    "SETS": "special ordered sets (SOS)",
    "INDICATORS": "indicator constraints",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_TAKE_ARGUMENT = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_SENSES = {"MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_OBJECTIVE, _UNUSED = -1, -2


def read_mps(path: Path) -> Problem:
    return parse_mps(path).model.build(path)


def parse_mps(path: Path) -> "MpsParser":
    """Parse as free format, or else as fixed format, which allows spaces in names."""
    lines = read_lines(path)
    faults = []
    for split in (str.split, _fixed_fields):
        parser = MpsParser()
        try:
            if not parser.parse(lines, split):
                raise InputError(f"{path} is cut off or is not an MPS file: it has no ENDATA line")
            return parser
        except LineError as error:
            faults.append((parser.line_number, str(error)))
    line, message = max(faults, key=lambda fault: fault[0])
    if not any(text.strip().upper().startswith("ENDATA") for text in lines[line - 1 :]):
        message += "; the file has no ENDATA line, so it is cut off or is not an MPS file"
    raise located(path, line, message)


def _fixed_fields(line: str) -> list[str]:
    gaps = line[:1] + line[3:4] + line[12:14] + line[22:24] + line[36:39] + line[47:49]
    if gaps.strip():
        return line.split()
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


def _without_comment(fields: list[str], *lengths: int) -> list[str]:
    """Drop a trailing comment. Names may start with $ or * too, so only surplus fields count."""
    for length in lengths:
        if len(fields) > length and fields[length][0] in "$*":
            return fields[:length]
    return fields


class MpsParser:
    """One pass over an MPS file. Each section has a method that takes a line's fields."""

    def __init__(self) -> None:
        self.model = ModelBuilder()
        self.line_number = 0
        self.objective_name = ""
        self.right_side: dict[int, float] = {}
        self.right_side_names = {"RHS"}
        self._row_of: dict[str, int] = {}
        self._kinds: list[str] = []
        self._ranges: dict[int, float] = {}
        self._filled: set[tuple[int, int]] = set()
        self._quadratic: dict[tuple[int, int], float] = {}
        self._in_integers = False
        self._marked: set[int] = set()
        self._sections: dict[str, Callable[[list[str]], object]] = {
            "NAME": self._name,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": lambda fields: self._row_values(fields, self.right_side),
            "RANGES": lambda fields: self._row_values(fields, self._ranges),
            "BOUNDS": self._bound,
            "QUADOBJ": self._triangle_element,
            "QSECTION": self._triangle_element,
            "QMATRIX": self._matrix_element,
        }

    def parse(self, lines: list[str], split: Callable[[str], list[str]]) -> bool:
        """Read the lines, and say whether ENDATA came."""
        handle: Callable[[list[str]], object] = self._outside
        for self.line_number, line in enumerate(lines, 1):
            if line.startswith("*SENSE:") and not self._row_of:  # PuLP's only record of the sense
                self._sense([line[7:].strip()])
            fields = line.split()
            if not fields or line[0] == "*" or fields[0] in ("*", "$"):
                continue
            word = fields[0].upper()
            has_argument = word in _TAKE_ARGUMENT and not line[0].isspace()
            alone = len(_without_comment(fields, 1)) == 1 and (len(fields) == 1 or line[0] != " ")
            if word == "ENDATA" and alone:
                self._finish(lines[self.line_number :])
                return True
            if (alone or has_argument) and (word in self._sections or word in _REFUSED):
                handle = self._open_section(word, fields[1:] if has_argument else [])
            elif alone and not line[0].isspace() and word not in _SENSES:
                raise LineError(f"unknown section {fields[0][:40]!r}")
            else:
                handle(fields if split is str.split else split(line))
        return False

    def _open_section(self, word: str, argument: list[str]) -> Callable[[list[str]], object]:
        if word == "QSECTION" and argument and argument[0] != self.objective_name:
            word = "QCMATRIX"
        if word in _REFUSED:
            # An empty section changes nothing, and some writers always emit one.
            def refuse(_: list[str]) -> None:
                raise LineError(f"{_REFUSED[word]} are not supported (section {word})")

            return refuse
        if argument and word != "QSECTION":
            self._sections[word](argument)
        return self._outside if word == "NAME" else self._sections[word]

    def _outside(self, fields: list[str]) -> None:
        raise LineError(f"expected a section such as ROWS, found {fields[0][:40]!r}")

    def _name(self, fields: list[str]) -> None:
        self.model.name = fields[0]

    def _sense(self, fields: list[str]) -> None:
        if fields[0].upper() not in _SENSES:
            raise LineError(f"the sense must be MIN or MAX, not {fields[0][:40]!r}")
        self.model.sense = "max" if fields[0].upper().startswith("MAX") else "min"

    def _objective_name(self, fields: list[str]) -> None:
        self.objective_name = fields[0]

    def _row(self, fields: list[str]) -> None:
        fields = _without_comment(fields, 2)
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise LineError("a ROWS line needs a type (N, L, G or E) and a name")
        kind, name = fields[0].upper(), fields[1]
        if name in self._row_of:
            raise LineError(f"row {name!r} is declared twice")
        if kind == "N":
            self.objective_name = self.objective_name or name
            self._row_of[name] = _OBJECTIVE if name == self.objective_name else _UNUSED
        else:
            self._row_of[name] = self.model.add_row(name, -math.inf, math.inf)
            self._kinds.append(kind)

    def _column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[1].strip("'\"") == "MARKER" and fields[1] not in self._row_of:
            self._marker(fields)
            return
        column = self.model.column(fields[0])
        if self._in_integers:
            self.model.mark(column, INTEGER)
            self._marked.add(column)
        for name, row, text in self._pairs(fields[1:]):
            if (row, column) in self._filled:
                raise LineError(f"column {fields[0]!r} has two values in row {name!r}")
            self._filled.add((row, column))
            if row == _OBJECTIVE:
                self.model.cost[column] = parse_number(text)
            else:
                self.model.matrix.add(row, column, parse_number(text))

    def _marker(self, fields: list[str]) -> None:
        kind = fields[2].strip("'\"")
        if kind in ("SOSORG", "SOSEND"):
            raise LineError(f"{_REFUSED['SOS']} are not supported")
        if kind not in ("INTORG", "INTEND"):
            raise LineError(f"unknown marker {kind[:40]!r}")
        self._in_integers = kind == "INTORG"

    def _pairs(self, fields: list[str]) -> Iterator[tuple[str, int, str]]:
        if len(fields) > 2 and fields[2] not in self._row_of:
            fields = _without_comment(fields, 2)
        fields = _without_comment(fields, 4)
        if len(fields) not in (2, 4):
            raise LineError("expected a name, then one or two pairs of a row and a value")
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            if name not in self._row_of:
                raise LineError(f"unknown row {name[:40]!r}")
            if self._row_of[name] != _UNUSED:
                yield name, self._row_of[name], text

    def _row_values(self, fields: list[str], values: dict[int, float]) -> None:
        unnamed = len(fields) in (2, 4) and fields[0] in self._row_of and fields[-1][0] not in "$*"
        if values is self.right_side and not unnamed:
            self.right_side_names.add(fields[0].upper())
        for name, row, text in self._pairs(fields if unnamed else fields[1:]):
            if row in values:
                raise LineError(f"row {name!r} has two values in this section")
            values[row] = parse_number(text, finite=False)

    def known_column(self, name: str) -> int:
        if name not in self.model.columns:
            raise LineError(f"unknown column {name[:40]!r}")
        return self.model.columns[name]

    def _bound(self, fields: list[str]) -> None:
        model, kind = self.model, fields[0].upper()
        needs_value = kind in ("LO", "UP", "FX", "LI", "UI", "SC", "SI")
        if not needs_value and kind not in ("FR", "MI", "PL", "BV"):
            raise LineError(f"unknown bound type {fields[0][:40]!r}")
        rest = _without_comment(fields, 4)[1:]
        # The name of the bound set may be left out.
        if len(rest) > 2 or (len(rest) == 2 and not needs_value and rest[1] in model.columns):
            rest = rest[1:]
        if not needs_value < len(rest) <= 2:
            raise LineError(f"a {kind} bound needs a column" + " and a value" * needs_value)
        column = self.known_column(rest[0])
        value = parse_number(rest[1], finite=False) if needs_value else 0.0
        self._marked.discard(column)
        if kind in ("LO", "LI", "FX", "BV", "FR", "MI"):
            model.lower[column] = -math.inf if kind in ("FR", "MI") else value
        if kind in ("UP", "UI", "FX", "SC", "SI"):
            model.upper[column] = math.inf if kind in ("SC", "SI") and value == 0 else value
        if kind in ("FR", "PL", "BV"):
            model.upper[column] = 1.0 if kind == "BV" else math.inf
        if kind in ("BV", "LI", "UI", "SI"):
            model.mark(column, INTEGER)
        if kind in ("SC", "SI"):
            model.mark(column, SEMICONTINUOUS)

    def _matrix_element(self, fields: list[str]) -> tuple[int, int]:
        fields = _without_comment(fields, 3)
        if len(fields) != 3:
            raise LineError("a quadratic term needs two columns and a value")
        pair = self.known_column(fields[0]), self.known_column(fields[1])
        value = parse_number(fields[2])
        if self._quadratic.setdefault(pair, value) != value:
            raise LineError(f"the quadratic term {fields[0]!r}, {fields[1]!r} has two values")
        return pair

    def _triangle_element(self, fields: list[str]) -> None:
        first, second = self._matrix_element(fields)
        self._quadratic[second, first] = self._quadratic[first, second]

    def _finish(self, rest: list[str]) -> None:
        # Some writers put the quadratic part after a first ENDATA. Skipping it would be silent.
        for line in rest:
            word = line.split()[0].upper() if line[:1].strip() else ""
            if word in _REFUSED or (word in self._sections and word != "NAME"):
                raise LineError(f"section {word} comes after ENDATA; move it before")
        if self.objective_name and self.objective_name not in self._row_of:
            raise LineError(f"OBJNAME names {self.objective_name!r}, which is not a row")
        model = self.model
        model.constant = 0.0 - self.right_side.get(_OBJECTIVE, 0.0)
        for row, kind in enumerate(self._kinds):
            side, spread = self.right_side.get(row, 0.0), self._ranges.get(row)
            if spread is None:
                spread = 0.0 if kind == "E" else math.inf
            if kind == "L" or (kind == "E" and spread < 0):
                model.row_lower[row] = -math.inf if math.isinf(spread) else side - abs(spread)
                model.row_upper[row] = side
            else:
                model.row_lower[row] = side
                model.row_upper[row] = math.inf if math.isinf(spread) else side + abs(spread)
        for (first, second), value in self._quadratic.items():
            model.hessian.add(first, second, value)
        # By the format's convention, an integer column with no bound at all is binary.
        model.upper.update(dict.fromkeys(self._marked, 1.0))
