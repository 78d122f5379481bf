"""Reads MPS and QPS files, in free or fixed format."""

import contextlib
import dataclasses
import math
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.builder import Coefficients, ModelBuilder, dense
from mc2jax.io.pulp_costs import intended_costs
from mc2jax.io.text import LineError, TextFile, is_number, located, parse_number, without_endata
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Mask, Problem

OBJECTIVE, UNUSED = -1, -2

_REFUSED = {
    "SOS": "special ordered sets (SOS)",
    "SETS": "special ordered sets (SOS)",
    "INDICATORS": "indicator constraints",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
_ARGUMENTS = {
    "OBJSENSE": 1,
    "OBJSENS": 1,
    "OBJNAME": 1,
    "QSECTION": 1,
    "QCMATRIX": 1,
    "CSECTION": 3,
}
_SENSES = {"MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 62))
_WITH_VALUE = {"LO", "UP", "FX", "LI", "UI", "SC", "SI"}
_SETS_LOWER = {"LO", "LI", "FX", "FR", "MI"}
_SETS_UPPER = {"UP", "UI", "FX", "SC", "SI", "FR", "PL"}
_BOUND_TYPES = _SETS_LOWER | _SETS_UPPER | {"BV"}
_INTEGRALITY = {"LI": INTEGER, "UI": INTEGER, "SC": SEMICONTINUOUS, "SI": INTEGER | SEMICONTINUOUS}
_BATCH = 2048
_Handler = Callable[[list[str]], None]


def read_mps(path: Path) -> Problem:
    return parse_mps(path).build()


def parse_mps(path: Path, *, is_core: bool = False) -> "MpsParser":
    """Parse as free format, or else as fixed format, which allows spaces in names.

    Only an SMPS core may lack its ENDATA, as in any other file further sections could follow.
    """
    file = TextFile(path)
    faults = []
    for fixed in (False, True):
        parser = MpsParser(path)
        try:
            parser.parse(file, fixed=fixed, needs_endata=not is_core)
            return parser
        except LineError as error:
            faults.append((parser.line_number, str(error)))
    line, message = max(faults, key=lambda fault: fault[0])
    if not any("ENDATA" in block.upper() for block in file.blocks()):
        message += "; the file has no ENDATA line, so it is cut off or is not an MPS file"
    raise located(path, line, message)


def _fixed_fields(line: str) -> list[str]:
    if any(line[start:end].strip() for start, end in _FIXED_GAPS):
        return line.split()
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


def _without_comment(fields: list[str], length: int) -> list[str]:
    """Drop a trailing comment. Names may start with $ or * too, so only surplus fields count."""
    return fields[:length] if len(fields) > length and fields[length][0] in "$*" else fields


@dataclasses.dataclass
class _LaterSet:
    """A named set of right-hand sides, ranges or bounds that is not its section's first."""

    entries: list[tuple[int, list[str]]] = dataclasses.field(default_factory=list)
    overlaps: bool = False


class _Pending(NamedTuple):
    """Entries of COLUMNS, which wait to be converted many at a time."""

    columns: list[str]
    rows: list[int]
    values: list[str]
    lines: list[int]


class MpsParser:
    """One pass over an MPS file. Each section has a method that takes a line's fields."""

    def __init__(self, path: Path) -> None:
        self.model = ModelBuilder(path)
        self.line_number = 0
        self.objective_name = ""
        self._objective_line = 0
        self._max_comment_line = 0
        self.row_of: dict[str, int] = {}
        self.cost = np.zeros(0)
        self.right_side: dict[int, float] = {}
        self.right_side_names: set[str] = set()
        self._kinds: list[str] = []
        self._ranges: dict[int, float] = {}
        self._objective = Coefficients()
        self._matrix_lines, self._objective_lines = array("i"), array("i")
        self._hessian_lines = array("i")
        self._pending = _Pending([], [], [], [])
        self._last_marker = 0
        self._in_integers = False
        self._marked: dict[str, None] = {}
        self._first_sets: dict[str, str] = {}
        self._later_sets: dict[tuple[str, str], _LaterSet] = {}
        self._section = ""
        self._handle: _Handler = self._outside
        self._handlers: dict[str, _Handler] = {
            "NAME": self._name,
            **dict.fromkeys(("OBJSENSE", "OBJSENS"), self._sense),
            "OBJNAME": self._objective_name,
            **dict.fromkeys(("ROWS", "LAZYCONS", "USERCUTS"), self._row),
            "COLUMNS": self._column,
            **dict.fromkeys(("RHS", "RANGES"), self._row_values),
            "BOUNDS": self._bound,
            **dict.fromkeys(("QUADOBJ", "QSECTION", "QMATRIX"), self._quadratic),
            **dict.fromkeys(_REFUSED, self._refuse),
        }
        self._keywords = {*self._handlers, "ENDATA", "*", "$"}

    def parse(self, file: TextFile, *, fixed: bool, needs_endata: bool) -> None:
        lines, last = file.lines(), list[str]()
        row_of, in_free_columns = self.row_of, False
        names, rows, values, numbers = self._pending
        for number, line in enumerate(lines, 1):
            if not number % _BATCH:
                self._convert_pending()
            fields = line.split()
            if in_free_columns and len(fields) == 3 and line[0] != "*":  # most of any file
                row = row_of.get(fields[1])
                if row is not None:
                    names.append(fields[0])
                    rows.append(row)
                    values.append(fields[2])
                    numbers.append(number)
                    continue
            if not fields:
                continue
            self.line_number = number
            if line[0] == "*" or len(fields) == 1 or fields[0].upper() in self._keywords:
                if self._is_comment(line, fields):
                    continue
                if self._is_header(line, fields):
                    self._convert_pending()
                    if fields[0].upper() == "ENDATA":
                        self._finish(file, lines)
                        return
                    self._open_section(fields)
                    last = []
                    in_free_columns = self._section == "COLUMNS" and not fixed
                    continue
            self._handle(last := _fixed_fields(line) if fixed else fields)
        if needs_endata or not (file.ends_in_newline() and self._may_be_last(last)):
            raise InputError(
                f"{self.model.path} is cut off or is not an MPS file: it has no ENDATA line"
            )
        self._finish(file, lines)
        without_endata(self.model.path, "")

    def _may_be_last(self, fields: list[str]) -> bool:
        """Whether a linear model could end with this line: a bound, or the last row's limit."""
        if self._section in ("RHS", "RANGES"):
            return any(name in fields for name in self.model.row_names[-1:])
        return self._section == "BOUNDS" and bool(fields)

    def _is_comment(self, line: str, fields: list[str]) -> bool:
        if line.startswith("*SENSE:") and not self.row_of:  # PuLP's only record of the sense
            self._sense([line[7:].strip()])
            self._max_comment_line = self.line_number * (self.model.sense == "max")
        is_entry = len(fields) in (3, 5) and fields[1] in self.row_of and is_number(fields[2])
        is_column = is_entry and self._section == "COLUMNS"
        return line[0] == "*" or (fields[0] in ("*", "$") and not is_column)

    def _is_header(self, line: str, fields: list[str]) -> bool:
        """Any keyword may also be a name, so the rest of the line decides."""
        word = fields[0].upper()
        if self._handle == self._objective_name:
            return word == "ROWS" and not line[0].isspace()
        if word not in self._keywords:
            if not line[0].isspace() and word not in _SENSES:
                raise LineError(f"unknown section {fields[0][:40]!r}")
            return False
        if word == "NAME" and not self.row_of:
            return True
        if len(_without_comment(fields, 1)) == 1:
            return len(fields) == 1 or not (fields[1] in self.row_of or line[0].isspace())
        if word in ("RHS", "RANGES", "BOUNDS") and len(fields) == 2:  # with the name of its set
            return not line[0].isspace() and not is_number(fields[1])
        count = _ARGUMENTS.get(word, 0)
        is_row = self._section in ("RHS", "RANGES") and fields[0] in self.row_of
        return len(_without_comment(fields, count + 1)) == count + 1 and not is_row and count > 0

    def _open_section(self, fields: list[str]) -> None:
        word = fields[0].upper()
        argument = fields[1:] if word == "NAME" else _without_comment(fields, 1)[1:]
        if word == "QSECTION" and argument and argument[0] != self.objective_name:
            word = "QCMATRIX"
        self._section = word
        self._handle = self._outside if word == "NAME" else self._handlers[word]
        if argument and word in ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME"):
            self._handlers[word](argument)

    def _outside(self, fields: list[str]) -> None:
        raise LineError(f"expected a section such as ROWS, found {fields[0][:40]!r}")

    def _refuse(self, _: list[str]) -> None:
        """Only an entry is refused, as some writers always emit the empty section."""
        raise LineError(f"{_REFUSED[self._section]} are not supported (section {self._section})")

    def _name(self, fields: list[str]) -> None:
        self.model.name = fields[0]

    def _sense(self, fields: list[str]) -> None:
        if fields[0].upper() not in _SENSES:
            raise LineError(f"the sense must be MIN or MAX, not {fields[0][:40]!r}")
        self.model.sense = "max" if fields[0].upper().startswith("MAX") else "min"
        self._handle, self._max_comment_line = self._outside, 0

    def _objective_name(self, fields: list[str]) -> None:
        if self.row_of and self.row_of.get(fields[0]) != OBJECTIVE:
            raise LineError("OBJNAME must come before ROWS, and name an N row")
        self.objective_name, self._objective_line = fields[0], self.line_number
        self._handle = self._outside

    def _row(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        if len(_without_comment(fields, 2)) != 2 or kind not in ("N", "L", "G", "E"):
            raise LineError("a ROWS line needs a type (N, L, G or E) and a name")
        name = fields[1]
        if name in self.row_of:
            raise LineError(f"row {name!r} is declared twice")
        if kind == "N":
            self.objective_name = self.objective_name or name
            self.row_of[name] = OBJECTIVE if name == self.objective_name else UNUSED
        elif self._section == "USERCUTS":
            self.row_of[name] = UNUSED
        else:
            self.row_of[name] = len(self._kinds)
            self.model.row_names.append(name)
            self._kinds.append(kind)

    def _column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[1] not in self.row_of and fields[1].strip("'\"") == "MARKER":
            self._marker(fields[2].strip("'\""))
            return
        pending, pairs = self._pending, self._pairs(fields[1:])
        for at in (0, 2)[: len(pairs) // 2]:
            pending.columns.append(fields[0])
            pending.rows.append(self.row_of[pairs[at]])
            pending.values.append(pairs[at + 1])
            pending.lines.append(self.line_number)

    def _convert_pending(self) -> None:
        model, pending = self.model, self._pending
        names, rows = pending.columns, np.array(pending.rows)
        lines = np.array(pending.lines, np.intc)
        values = self._numbers(pending.values, rows != UNUSED)
        index_of = {
            name: model.columns.setdefault(name, len(model.columns))
            for name in dict.fromkeys(names)
        }
        columns = np.fromiter(map(index_of.__getitem__, names), np.intc)
        for chosen, target, target_lines in (
            (rows >= 0, model.matrix, self._matrix_lines),
            (rows == OBJECTIVE, self._objective, self._objective_lines),
        ):
            target.extend(rows[chosen], columns[chosen], values[chosen])
            target_lines.frombytes(lines[chosen].tobytes())
        self._note_integers()
        for part in pending:
            part.clear()
        self._last_marker = 0
        if lines.size:
            self.line_number = max(self.line_number, int(lines[-1]))
        model.require_room()

    def _numbers(self, texts: list[str], is_used: Mask) -> Floats:
        with contextlib.suppress(ValueError):
            values = np.fromiter(map(float, texts), float)
            if np.isfinite(values).all():
                return values
        values, current = np.zeros(len(texts)), self.line_number
        for at in np.flatnonzero(is_used):
            self.line_number = self._pending.lines[at]
            values[at] = parse_number(texts[at])
        self.line_number = current
        return values

    def _note_integers(self) -> None:
        """Mark the columns since the last marker, if that opened a run of integers."""
        if self._in_integers:
            self._marked.update(dict.fromkeys(self._pending.columns[self._last_marker :]))
        self._last_marker = len(self._pending.columns)

    def _marker(self, kind: str) -> None:
        if kind in ("SOSORG", "SOSEND"):
            raise LineError(f"{_REFUSED['SOS']} are not supported")
        if kind not in ("INTORG", "INTEND"):
            raise LineError(f"unknown marker {kind[:40]!r}")
        self._note_integers()
        self._in_integers = kind == "INTORG"

    def _pairs(self, fields: list[str]) -> list[str]:
        """One or two pairs of a known row and a value, without any comment."""
        row_of, count = self.row_of, len(fields)
        if count in (2, 4) and fields[0] in row_of and fields[-2] in row_of:
            return fields
        if count > 2 and fields[2] not in row_of:
            fields = _without_comment(fields, 2)
        fields = _without_comment(fields, 4)
        if len(fields) not in (2, 4):
            raise LineError("expected a name, then one or two pairs of a row and a value")
        for name in fields[::2]:
            if name not in self.row_of:
                raise LineError(f"unknown row {name[:40]!r}")
        return fields

    def _later_set(self, name: str, fields: list[str]) -> _LaterSet:
        """Put aside a line that belongs to another set than its section's first."""
        later = self._later_sets.setdefault((self._section, name), _LaterSet())
        later.entries.append((self.line_number, fields))
        return later

    def _row_values(self, fields: list[str]) -> None:
        unnamed = len(fields) in (2, 4) and fields[0] in self.row_of and fields[-1][0] not in "$*"
        name, pairs = ("", self._pairs(fields)) if unnamed else (fields[0], self._pairs(fields[1:]))
        values = self.right_side if self._section == "RHS" else self._ranges
        if values is self.right_side:
            self.right_side_names.add(name)
        if name and self._first_sets.setdefault(self._section, name) != name:
            later = self._later_set(name, pairs)
            later.overlaps |= any(self.row_of[row] in values for row in pairs[::2])
            return
        for at in range(0, len(pairs), 2):
            row, value = self.row_of[pairs[at]], parse_number(pairs[at + 1], finite=False)
            if row != UNUSED and values.setdefault(row, value) != value:
                raise LineError(f"row {pairs[at]!r} has two values in this section")

    def known_column(self, name: str) -> int:
        column = self.model.columns.get(name)
        if column is None:
            raise LineError(f"unknown column {name[:40]!r}")
        return column

    def bounds(self, name: str) -> tuple[float, float]:
        """A column's bounds as `build` will give them."""
        model, column = self.model, self.model.columns[name]
        is_unstated = column not in model.lower and column not in model.upper
        if is_unstated and name in self._marked:
            return 0.0, 1.0
        upper = model.upper.get(column, math.inf)
        lower = model.lower.get(column, 0.0 if upper >= 0 else -math.inf)
        is_binary = column in model.binary_places
        return (max(lower, 0.0), min(upper, 1.0)) if is_binary else (lower, upper)

    def _bound(self, fields: list[str]) -> None:
        model, kind = self.model, fields[0].upper()
        if kind not in _BOUND_TYPES:
            raise LineError(f"unknown bound type {fields[0][:40]!r}")
        needs_value = kind in _WITH_VALUE
        if len(fields) != 4:
            fields = self._with_set_name(_without_comment(fields, 4), needs_value)
        column = self.known_column(fields[2])
        if fields[1] and self._first_sets.setdefault("BOUNDS", fields[1]) != fields[1]:
            later = self._later_set(fields[1], [kind, "", *fields[2:]])
            later.overlaps |= kind in _SETS_LOWER and column in model.lower
            later.overlaps |= kind in _SETS_UPPER and column in model.upper
            return
        lower, upper = -math.inf, math.inf
        if needs_value:
            lower = upper = parse_number(fields[3], finite=False)
        if kind in _INTEGRALITY:
            model.mark(column, _INTEGRALITY[kind])
            if kind in ("SC", "SI") and upper == 0:
                upper = math.inf
        if kind in _SETS_LOWER:
            model.set_lower(column, lower, self.line_number)
        if kind in _SETS_UPPER:
            model.set_upper(column, upper, self.line_number)
        if kind == "BV":
            model.binary_places[column] = self.line_number

    def _with_set_name(self, fields: list[str], needs_value: bool) -> list[str]:
        """A bound's fields, with an empty name for its set if that was left out."""
        if not 2 + needs_value <= len(fields) <= 4:
            raise LineError(f"a {fields[0]} bound needs a column" + " and a value" * needs_value)
        ends_in_value = len(fields) == 3 and (
            needs_value or (fields[2] not in self.model.columns and is_number(fields[2]))
        )
        return [fields[0], "", *fields[1:]] if ends_in_value or len(fields) == 2 else fields

    def _quadratic(self, fields: list[str]) -> None:
        if len(_without_comment(fields, 3)) != 3:
            raise LineError("a quadratic term needs two columns and a value")
        first, second = self.known_column(fields[0]), self.known_column(fields[1])
        value = parse_number(fields[2])
        self.model.hessian.add(first, second, value)
        self._hessian_lines.append(self.line_number)
        if first != second and self._section != "QMATRIX":
            self.model.hessian.add(second, first, value)
            self._hessian_lines.append(self.line_number)

    def _finish(self, file: TextFile, rest: Iterator[str]) -> None:
        # Some writers put the quadratic part after a first ENDATA. Skipping it would be silent.
        for line in rest:
            self.line_number += 1
            word = line.split()[0].upper() if line[:1].strip() else ""
            if word in self._handlers and word != "NAME":
                raise LineError(f"section {word} comes after ENDATA; move it before")
        if self.objective_name and self.row_of.get(self.objective_name) != OBJECTIVE:
            message = f"OBJNAME names {self.objective_name!r}, which is not an N row"
            raise located(self.model.path, self._objective_line, message)
        self._settle_later_sets()
        self._check_coefficients()
        self.cost = np.zeros(len(self.model.columns))
        self.cost[np.asarray(self._objective.columns)] = self._objective.values
        if self._max_comment_line:
            self.cost = intended_costs(self.model.path, file, self._max_comment_line, self.cost)

    def _settle_later_sets(self) -> None:
        """A set that restates the first is an alternative to it. Any other continues it."""
        for (section, name), later in self._later_sets.items():
            self._section = section
            first = self._first_sets[self._section]
            fate = f"restates set {first!r}, and is ignored."
            if not later.overlaps:
                fate = f"is read along with set {first!r}; some readers use only the first."
                for self.line_number, fields in later.entries:
                    self._handlers[self._section](fields)
            kind = f"{self._section} {later.overlaps}"
            self.model.doubt(kind, later.entries[0][0], f"{self._section} set {name!r} {fate}")

    def _check_coefficients(self) -> None:
        model, names = self.model, list(self.model.columns)
        for matrix, lines in (
            (model.matrix, self._matrix_lines),
            (self._objective, self._objective_lines),
        ):
            if (at := matrix.first_repeat()) is not None:
                row = next(name for name, row in self.row_of.items() if row == matrix.rows[at])
                message = f"column {names[matrix.columns[at]]!r} has two values in row {row!r}"
                raise located(model.path, lines[at], message)
        hessian = model.hessian
        fault = "has two values; QUADOBJ and QSECTION list one triangle, and QMATRIX both"
        at = hessian.first_repeat()
        if at is None:
            fault = "has no mirror image; QMATRIX lists both triangles, and QUADOBJ one"
            at = hessian.first_unmirrored()
        if at is not None:
            term = f"the quadratic term {names[hessian.rows[at]]!r}, {names[hessian.columns[at]]!r}"
            raise located(model.path, self._hessian_lines[at], f"{term} {fault}")

    def build(self) -> Problem:
        """The model. This uses the parser up."""
        model, count = self.model, len(self._kinds)
        model.constant = 0.0 - self.right_side.pop(OBJECTIVE, 0.0)
        self._ranges.pop(OBJECTIVE, None)
        kinds, side = np.array(self._kinds, "U1"), dense(self.right_side, count, 0.0)
        spread = dense(self._ranges, count, math.nan)
        spread = np.where(np.isnan(spread), np.where(kinds == "E", 0.0, math.inf), spread)
        direction = np.where((kinds == "L") | ((kinds == "E") & (spread < 0)), -1.0, 1.0)
        other = np.where(np.isinf(spread), 0.0, side) + direction * np.abs(spread)
        for column in map(model.columns.__getitem__, self._marked):
            model.mark(column, INTEGER)
            # By the format's convention, an integer column with no bound at all is binary.
            if column not in model.lower and column not in model.upper:
                model.upper[column] = 1.0
        self.row_of, self.right_side, self._matrix_lines = {}, {}, array("i")  # to save memory
        return model.build(
            self.cost, np.where(direction < 0, other, side), np.where(direction < 0, side, other)
        )
