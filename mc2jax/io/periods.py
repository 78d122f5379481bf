"""Reads the time file of an SMPS model, which gives each row and column its period."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.mps import OBJECTIVE, UNUSED, MpsParser
from mc2jax.io.text import LineError
from mc2jax.model.problem import Indices
from mc2jax.model.scenario_laws import COST


def known_row(core: MpsParser, name: str) -> int:
    row = core.row_of.get(name, UNUSED)
    if row == UNUSED:
        raise LineError(f"unknown row {name[:40]!r}")
    return COST if row == OBJECTIVE else row


class Periods(NamedTuple):
    """The stages' names, and the stage of each column and each row of the core."""

    names: tuple[str, ...]
    of_column: Indices
    of_row: Indices


def period_number(names: tuple[str, ...], name: str) -> int:
    name = name.strip("'")
    alike = [known for known in names if known.upper() == name.upper()]
    if not alike:
        raise LineError(f"unknown period {name[:40]!r}; the time file must name it")
    return names.index(name if name in alike else alike[0])


class TimeFile:
    """Takes the file line by line.

    The implicit form gives each period's first column and row. The explicit form lists the
    periods, and then every row and every column with its own.
    """

    def __init__(self, path: Path, core: MpsParser) -> None:
        self._path, self._core, self._section = path, core, "PERIODS"
        self._names: tuple[str, ...] = ()
        self._starts: list[tuple[int, int]] = []
        self._of_column = np.full(len(core.model.columns), -1)
        self._of_row = np.full(len(core.model.row_names), -1)

    def header(self, fields: list[str]) -> None:
        is_explicit = bool(self._names) and not self._starts
        if fields[0] not in ("TIME", "NAME", "PERIODS", *("ROWS", "COLUMNS") * is_explicit):
            raise LineError(f"unexpected section {' '.join(fields)[:40]!r}")
        self._section = fields[0]

    def line(self, fields: list[str], _: int) -> None:
        if self._section in ("ROWS", "COLUMNS"):
            self._member(fields)
            return
        if len(fields) == 3 and len(self._starts) == len(self._names):
            self._start(fields[0], fields[1])
        elif len(fields) != 1 or self._starts:
            raise LineError("each period needs a column, a row and a name, or each only a name")
        names = self._names = (*self._names, fields[-1].strip("'"))
        if len(set(names)) < len(names) and len(self._starts) != 2:
            raise LineError("two periods have the same name")

    def _start(self, column_name: str, row_name: str) -> None:
        column, row = self._core.known_column(column_name), known_row(self._core, row_name)
        for last_column, last_row in self._starts[-1:]:
            if column <= last_column or row < max(last_row, 0):
                raise LineError("each period must start after the last, in the core file's order")
        period = len(self._starts)
        self._of_column[column if period else 0 :] = self._of_row[row if period else 0 :] = period
        self._starts.append((column, row))

    def _member(self, fields: list[str]) -> None:
        if len(fields) != 2:
            raise LineError(f"a {self._section} line needs a name and a period")
        name, period = fields[0], period_number(self._names, fields[1])
        if self._section == "COLUMNS":
            periods, index = self._of_column, self._core.known_column(name)
        elif self._core.row_of.get(name) in (OBJECTIVE, UNUSED):
            return
        else:
            periods, index = self._of_row, known_row(self._core, name)
        if periods[index] not in (-1, period):
            raise LineError(f"{name!r} is in two periods")
        periods[index] = period

    def periods(self) -> Periods:
        path, model, names = self._path, self._core.model, self._names
        if len(names) < 2:
            raise InputError(f"{path} must name at least two periods, not {len(names)}")
        for kind, labels, periods in (
            ("row", model.row_names, self._of_row),
            ("column", list(model.columns), self._of_column),
        ):
            for index in np.flatnonzero(periods < 0)[:1]:
                raise InputError(f"{path} gives {kind} {labels[index]!r} no period")
        for period in np.setdiff1d(range(len(names)), self._of_column)[:1]:
            raise InputError(f"{path} gives period {names[period]!r} no column")
        return Periods(names, self._of_column, self._of_row)
