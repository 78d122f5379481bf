"""Finds names and values in a table, as spreadsheets save it or as people type it."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mc2jax.errors import InputError
from mc2jax.io.files import unpacked_name
from mc2jax.io.text import Entry, is_number, located, warn_at

_NAME_HEADINGS = ("variable", "variables", "variable name", "varname", "var", "name", "column")
_VALUE_HEADINGS = ("value", "values", "val", "start", "solution", "primal", "level", "x")
_SPACES = " "
_PAIR = re.compile(r"(.*?[^\s,;])(?:\s+=)?\s+(\S+)")
_ACCOUNTING = re.compile(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+(?:[{point}]\d*)?"
_GROUPED_BY = {
    point: re.compile(_GROUPED.format(point=point, group=group)) for point, group in (".,", ",.")
}


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric(self) -> list[int]:
        """The columns that hold a number."""
        return [column for column, cell in enumerate(self.cells) if _is_numeric(cell)]

    def heading(self, headings: tuple[str, ...]) -> int | None:
        words = [" ".join(cell.lower().replace("_", " ").split()) for cell in self.cells]
        return next((words.index(heading) for heading in headings if heading in words), None)


def table_entries(path: Path, lines: list[str], names: Sequence[str] | None) -> list[Entry]:
    """The entries of a table with a row per variable, or with a row of names over one of values."""
    is_csv = unpacked_name(path).suffix == ".csv"
    delimiters = "\t;|," + _SPACES if is_csv else _SPACES + "\t;|,"
    delimiter = max(delimiters, key=lambda mark: _fit(_rows(path, lines[:200], mark), mark))
    rows = _rows(path, lines, delimiter)
    first = next((at for at, row in enumerate(rows) if _is_data(row)), None)
    if first:
        first = next((at + 1 for at, row in enumerate(rows[:first]) if _is_header(row)), first)
    if listed := _listed_entries(path, rows, names):
        entries = listed
    elif len(rows) == 2 and _is_wide(*rows):
        pairs = zip(rows[0].cells, rows[1].cells, strict=True)
        entries = [Entry(rows[1].line, name, value) for name, value in pairs if name]
    elif first is None:
        if len(rows) > 1 or (rows and rows[0].heading(_VALUE_HEADINGS) is None):
            raise located(path, rows[-1].line, "expected a name and a value")
        raise InputError(f"{path} holds no solution")
    else:
        entries = _long_entries(path, rows[:first], rows[first:])
    if is_csv:
        entries = [entry._replace(name=entry.name.removeprefix("'")) for entry in entries]
    return _with_plain_numbers(path, entries, delimiter)


def _rows(path: Path, lines: list[str], delimiter: str) -> list[_Row]:
    """The rows that hold something, other than comments."""
    if delimiter == _SPACES:
        pairs = ((line, _PAIR.fullmatch(line.strip())) for line in lines)
        split = [list(pair.groups()) if pair else [line] for line, pair in pairs]
        numbered = list(enumerate(split, 1))
    else:
        ended = (line + "\n" for line in lines)
        reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise located(path, reader.line_num, error) from None
    rows = []
    for number, cells in numbered:
        row = _Row(number, [cell.strip().strip("\u200b\ufeff") for cell in cells])
        while row.cells and not row.cells[-1]:
            row.cells.pop()
        line = lines[number - 1].lstrip()
        is_comment = line.startswith("# ") or (line.startswith("#") and not row.numeric())
        if row.cells and not is_comment and not line.startswith(("=obj=", "sep=")):
            rows.append(row)
    return rows


def _fit(rows: list[_Row], delimiter: str) -> tuple[bool, int]:
    """How well a delimiter splits the lines: into known headings, and into names and numbers."""
    return delimiter != _SPACES and any(map(_is_header, rows)), sum(map(_is_data, rows))


def _is_header(row: _Row) -> bool:
    headings = row.heading(_NAME_HEADINGS), row.heading(_VALUE_HEADINGS)
    return None not in headings and not row.numeric()


def _is_data(row: _Row) -> bool:
    return sum(map(bool, row.cells)) > 1 and bool(row.numeric())


def _is_wide(names: _Row, values: _Row) -> bool:
    is_full = len(values.numeric()) == len(values.cells) == len(names.cells)
    return is_full and not names.numeric() and names.heading(_VALUE_HEADINGS[:2]) is None


def _listed_entries(path: Path, rows: list[_Row], names: Sequence[str] | None) -> list[Entry]:
    """From a list as mc2jax writes it, with a column for the objective. Empty for other tables."""
    known = set(() if names is None else names)
    for at, (header, values) in enumerate(itertools.pairwise(rows[:10])):
        others = (cell for cell in header.cells if cell not in known)
        heading = next((cell for cell in others if cell.lower().rstrip("_") == "objective"), None)
        variables = {cell.removeprefix("'") for cell in header.cells if cell and cell != heading}
        if heading is None or not variables:
            continue
        # A table with a row per variable may have such a column too, but also one of names.
        is_wide = not header.numeric() and len(values.numeric()) == len(variables) + 1
        if not (variables <= known or is_wide):
            continue
        if more := len(rows) - at - 2:
            message = f"this is a list of {more + 1:,} solutions; keep the header and one row"
            raise located(path, rows[at + 2].line, message)
        if len(values.cells) > len(header.cells):
            raise located(path, values.line, "this row has more cells than its header")
        columns = ((name, values.cell(column)) for column, name in enumerate(header.cells))
        return [
            Entry(values.line, name, text) for name, text in columns if name not in ("", heading)
        ]
    return []


def _long_entries(path: Path, above: list[_Row], rows: list[_Row]) -> list[Entry]:
    header = next((row for row in reversed(above) if len(row.cells) > 1), _Row(0, []))
    name, value = header.heading(_NAME_HEADINGS), header.heading(_VALUE_HEADINGS)
    is_known = name is not None or value in range(1, len(header.cells)) or not header.cell(0)
    if not is_known or not header.line:
        for row in above[-1:]:
            if row.cell(0):
                warn_at(path, row.line, "this line holds no value, and is skipped as a heading.")
    first = next(filter(_is_data, rows))
    numeric = first.numeric()
    if name is None:
        filled = [column for column, cell in enumerate(first.cells) if cell]
        name = next((column for column in filled if column not in numeric), filled[0])
    if value is None or value == name:
        candidates = [column for column in numeric if column > name] or numeric
        if len(candidates) > 1:
            message = "several cells could be the value; add a header with `variable` and `value`"
            raise located(path, first.line, message)
        value = candidates[0]
    width = len(header.cells) or len(first.cells)
    entries = []
    for row in rows:
        if row.cells == header.cells:
            continue
        if not row.cell(name) or not row.cell(value):
            raise located(path, row.line, "expected a name and a value")
        if value + 1 >= width and row.cell(value + 1).isdigit():
            message = "a number follows the value; put a value with a comma in quotes"
            raise located(path, row.line, message)
        entries.append(Entry(row.line, row.cell(name), row.cell(value)))
    return entries


def _plain(cell: str, point: str) -> str | None:
    """The number as Python writes it, if the cell is one with that decimal mark."""
    text = " ".join(cell.removeprefix("'").replace("−", "-").split())
    if negative := _ACCOUNTING.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if _GROUPED_BY[point].fullmatch(text):
        text = re.sub(rf"[^-+\d{point}]", "", text)
    elif point == "," and "." in text:
        return None
    text = text.replace(point, ".")
    return text if is_number(text) else None


def _is_numeric(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and bool(_plain(cell, ".") or _plain(cell, ","))


def _with_plain_numbers(path: Path, entries: list[Entry], delimiter: str) -> list[Entry]:
    """One decimal mark must serve the whole table. Most values show which it is."""
    readings = [(_plain(entry.value, "."), _plain(entry.value, ",")) for entry in entries]
    shown = next((pair for pair in readings if bool(pair[0]) != bool(pair[1])), None)
    uses_comma = bool(shown and shown[1])
    unclear = [
        entry
        for entry, (dot, comma) in zip(entries, readings, strict=True)
        if not shown and dot and comma and float(dot) != float(comma)
    ]
    if unclear and (delimiter == ";" or "," in unclear[0].value):
        line, _, text = unclear[0]
        mark = "," if "," in text else "."
        message = f"{mark!r} in {text} could mark decimals or thousands"
        if delimiter != ";":
            raise located(path, line, f"{message}; write the number without it")
        warn_at(path, line, f"{message}. It is read as the decimal mark.")
        uses_comma = mark == ","
    plain = []
    for entry, (dot, comma) in zip(entries, readings, strict=True):
        number = comma if uses_comma else dot
        if not number and (dot or comma):
            message = f"{entry.value} has another decimal mark than the values before it"
            raise located(path, entry.line, message)
        plain.append(entry._replace(value=number or entry.value))
    return plain
