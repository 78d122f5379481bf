"""Reads SMPS models: a core file, a time file and a stochastics file."""

import dataclasses
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io.files import unpacked_name
from mc2jax.io.mps import MpsParser, parse_mps
from mc2jax.io.periods import Periods, TimeFile
from mc2jax.io.stochastics import Stochastics
from mc2jax.io.text import LineError, TextFile, located, without_endata
from mc2jax.model.multi_stage import MultiStageProblem
from mc2jax.model.problem import Indices, Problem
from mc2jax.model.scenario_laws import Law
from mc2jax.model.two_stage import TwoStageProblem, submodel

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stochastics": (".sto", ".stoch"),
}
_HEADERS = {"TIME", "STOCH", "NAME", "PERIODS", "INDEP", "BLOCKS", "SCENARIOS"}


def read_smps(path: Path) -> TwoStageProblem | MultiStageProblem:
    """From the core file, whose companions lie beside it, or from an `.smps` list of all three."""
    core_path, time_path, stochastics_path = _three_files(path)
    parser = parse_mps(core_path, is_core=True)
    if any(parser.model.hessian.values):
        raise InputError(f"{core_path}: a model with stages must have a linear objective")
    periods, stochastics = _read_companions(time_path, stochastics_path, parser)
    law = stochastics.law()  # first, as it fills in the core's placeholders
    core, periods = stochastics.bound_rows.added_to(parser.build(), periods)
    entries = core.matrix.tocoo()
    for at in np.flatnonzero(periods.of_column[entries.col] > periods.of_row[entries.row])[:1]:
        row, column = entries.row[at], entries.col[at]
        raise InputError(
            f"{time_path}: row {core.row_names[row]!r} comes before period "
            f"{periods.names[periods.of_column[column]]!r}, but holds column "
            f"{core.names[column]!r}, which does not"
        )
    core, law = _sorted_by_period(core, law, periods)
    columns, rows = (
        tuple(np.searchsorted(np.sort(stages), range(len(periods.names))).tolist())
        for stages in (periods.of_column, periods.of_row)
    )
    if len(periods.names) == 2:
        return TwoStageProblem(core, columns[1], rows[1], law)
    branches = stochastics.branches(law, law.stages(columns, rows))
    return MultiStageProblem(core, columns, rows, law, branches)


def _sorted_by_period(core: Problem, law: Law, periods: Periods) -> tuple[Problem, Law]:
    rows, columns = (np.argsort(of, kind="stable") for of in (periods.of_row, periods.of_column))

    def moved(indices: Indices, order: Indices) -> Indices:
        """The objective and the right-hand side stay at -1."""
        return np.append(np.argsort(order), -1)[indices]

    law = dataclasses.replace(law, rows=moved(law.rows, rows), columns=moved(law.columns, columns))
    return submodel(core, rows, columns), law


def _read_companions(
    time_path: Path, stochastics_path: Path, core: MpsParser
) -> tuple[Periods, Stochastics]:
    names = [*core.model.columns, *core.row_of]
    time_file, time = TextFile(time_path, names), TimeFile(time_path, core)
    has_time_ended = _each_line(time_path, time_file, core, time)
    if not has_time_ended and not time_file.ends_in_newline():
        without_endata(time_path, "its last line has no end")
    periods = time.periods()
    file = TextFile(stochastics_path, names)
    stochastics = Stochastics(stochastics_path, core, periods)
    if not _each_line(stochastics_path, file, core, stochastics):
        sign = stochastics.sign_of_a_cut(ends_in_newline=file.ends_in_newline())
        without_endata(stochastics_path, sign)
    if not has_time_ended:
        unknown = stochastics.period_names - set(map(str.upper, periods.names))
        without_endata(time_path, f"it lacks period {min(unknown)!r}" if unknown else "")
    return periods, stochastics


def _three_files(path: Path) -> list[Path]:
    lines = list(TextFile(path).lines()) if unpacked_name(path).suffix == ".smps" else []
    if lines:
        names = [line.strip() for line in lines if line.strip() and not line.startswith("*")]
        for name in names:
            if not (path.parent / name).is_file():
                number = [line.strip() for line in lines].index(name) + 1
                raise located(path, number, f"the listed file {name!r} does not exist")
        candidates = [path.parent / name for name in names]
    elif not path.is_file():
        raise InputError(f"cannot read {path}: No such file")
    else:
        stem = unpacked_name(path).stem
        beside = sorted(path.parent.iterdir())
        candidates = [path, *(file for file in beside if unpacked_name(file).stem == stem)]
    found = []
    for kind, suffixes in _SUFFIXES.items():
        matches = [file for file in candidates if unpacked_name(file).suffix in suffixes]
        if not matches:
            stem = path.name[: len(unpacked_name(path).stem)]
            wanted = " or ".join(stem + suffix for suffix in suffixes[:2])
            raise InputError(f"{path}: its {kind} file is missing; expected {wanted}")
        found.append(matches[0])
    return found


def _each_line(path: Path, file: TextFile, core: MpsParser, reader: TimeFile | Stochastics) -> bool:
    """Give the reader the file's lines, and return whether there was an ENDATA."""
    has_ended = False
    for number, line in enumerate(file.lines(), 1):
        fields = line.split()
        if not fields or line[0] == "*" or (fields[0] == "*" and "*" not in core.model.columns):
            continue
        word = fields[0].upper()
        # A column may be called TIME or NAME, but then a row follows it.
        is_entry = len(fields) > 2 and fields[1] in core.row_of
        # In an explicit time file, a period follows it.
        is_named = fields[0] in core.model.columns or fields[0] in core.row_of
        is_entry |= len(fields) == 2 and line[0].isspace() and is_named
        try:
            if has_ended:
                if word in ("INDEP", "BLOCKS", "SCENARIOS"):
                    raise LineError(f"section {word} comes after ENDATA; move it before")
            elif word == "ENDATA" and len(fields) == 1:
                has_ended = True
            elif not is_entry and (word in _HEADERS or (len(fields) < 3 and not line[0].isspace())):
                reader.header([field.upper() for field in fields])
            else:
                reader.line(fields, number)
        except LineError as error:
            raise located(path, number, error) from None
    return has_ended
