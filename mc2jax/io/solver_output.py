"""Finds the variables' values in the solution files of HiGHS, GLPK, SCIP, CBC and CPLEX."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from xml.parsers import expat

from mc2jax.errors import InputError
from mc2jax.io.text import Entry, located

_NAME_VALUE = re.compile(r"\s*(?P<name>\S.*?)\s+(?P<value>\S+)\s*")
_HIGHS_SPARSE = re.compile(r"\s*(?P<name>\S.*?)\s+(?P<value>\S+)\s+\d+\s*")
_HIGHS_PRETTY = re.compile(
    r"\s*\d+\s+(?:[A-Z]{2}\s+)?\S+\s+\S+\s+(?P<value>\S+)\s+(?:[-+\d]\S*\s+(?=\S))?"
    r"(?:(?:Continuous|Integer|Semi-\w+|ImpliedInt)\s+(?=\S))?(?P<name>\S.*?)\s*"
)
_GLPK_PRETTY = re.compile(
    r"\s*\d+ (?P<name>\S+)\s+(?:(?:\*|B|N[LUFS])\s+)?(?P<value>\S+).*", re.DOTALL
)
_SCIP = re.compile(r"\s*(?P<name>\S+)\s+(?P<value>\S+)(?:\s+\(obj:.*\))?\s*")
_CBC = re.compile(r"(?:\*\*)?\s*(?P<index>\d+)\s+(?P<name>\S+)\s+(?P<value>\S+)(?:\s+\S+)?\s*")


def solver_entries(path: Path, lines: list[str], names: Sequence[str] | None) -> list[Entry] | None:
    """The entries, or None if the file's first words are not those of a solver."""
    report = _Report(path, lines, names)
    styles: dict[str, Callable[[], list[Entry]]] = {
        r"Model status *\n": report.highs,
        r"Columns *\n\s*Index\s+Status": report.highs_pretty,
        r"\d+ \d+ : Number of columns": report.highs_old,
        r"c Problem:|s (?:bas|mip|ipt) \d+ \d+": report.glpk_raw,
        r"Problem:.*\nRows:": report.glpk_pretty,
        r"solution status:|objective value:|no solution available": report.scip,
        r".* - objective value +\S+ *\n": report.cbc,
        r"<\?xml|<CPLEXSolution": report.cplex,
    }
    opening = "\n".join([*lines[:20], ""]).lstrip()
    return next((read() for start, read in styles.items() if re.match(start, opening)), None)


class _Report:
    """A solver's file. Positions count lines from 0, and entries from 1."""

    def __init__(self, path: Path, lines: list[str], names: Sequence[str] | None) -> None:
        self._path, self._lines, self._names = path, lines, names

    def _find(self, pattern: str, start: int = 0) -> int:
        """The next line that starts so, or the end of the file."""
        matches, end = re.compile(pattern).match, len(self._lines)
        return next((at for at in range(start, end) if matches(self._lines[at])), end)

    def _require(self, has_solution: object) -> None:
        if not has_solution:
            raise InputError(f"{self._path} holds no solution")

    def _entry(self, pattern: re.Pattern[str], at: int, text: str) -> Entry:
        found = pattern.fullmatch(text)
        if not found:
            raise located(self._path, at + 1, "expected a name and a value")
        return Entry(at + 1, found["name"], found["value"])

    def _entries(self, pattern: re.Pattern[str], start: int, end: int) -> list[Entry]:
        lines = enumerate(self._lines[start:end], start)
        return [self._entry(pattern, at, line) for at, line in lines if line.strip()]

    def _named(self, values: list[tuple[int, str]]) -> list[Entry]:
        self._require(values)
        if self._names is None or len(self._names) != len(values):
            raise located(
                self._path,
                values[0][0] + 1,
                f"these {len(values)} values have no names. Give as many `names`, or write the "
                "solution in the solver's default style",
            )
        pairs = zip(values, self._names, strict=True)
        return [Entry(at + 1, name, value) for (at, value), name in pairs]

    def highs(self) -> list[Entry]:
        header = self._find("# Columns")
        self._require(header < self._find("# Dual|# Basis"))
        count = "".join(self._lines[header].split()[2:3])
        pattern = _HIGHS_SPARSE if count.startswith("-") else _NAME_VALUE
        entries = self._entries(pattern, header + 1, self._find("# [A-Z]", header + 1))
        if count.removeprefix("-") != str(len(entries)):
            message = f"{len(entries)} values follow, so the file is cut off or damaged"
            raise located(self._path, header + 1, message)
        return entries

    def highs_pretty(self) -> list[Entry]:
        start, end = self._find(r"\s*Index") + 1, self._find("Rows")
        if end == len(self._lines):
            raise InputError(f"{self._path} is cut off: it has no Rows line")
        column = self._lines[start - 1].find("Primal")
        self._require(start < end and self._lines[start][column : column + 6].strip())
        return self._entries(_HIGHS_PRETTY, start, end)

    def highs_old(self) -> list[Entry]:
        self._require(self._find("T Primal") < len(self._lines))
        lines = range(self._find("Columns") + 1, self._find("Rows"))
        return self._named([(at, self._lines[at].strip().partition(" ")[0]) for at in lines])

    def glpk_raw(self) -> list[Entry]:
        self._require_glpk_status()
        field = 3 if self._find("s bas") < len(self._lines) else 2
        rows = [(at, line.split()) for at, line in enumerate(self._lines) if line.startswith("j ")]
        return self._named([(at, "".join(fields[field : field + 1])) for at, fields in rows])

    def glpk_pretty(self) -> list[Entry]:
        self._require_glpk_status()
        at = self._find(r"\s*No\. Column name") + 2
        end, entries = self._find(r"\s*$", at), []
        self._require(at < end)
        if end == len(self._lines):
            raise InputError(f"{self._path} is cut off: its table of columns has no end")
        while at < end:
            size = 2 if len(self._lines[at].split()) == 2 else 1  # a long name has its own line
            entries.append(self._entry(_GLPK_PRETTY, at, " ".join(self._lines[at : at + size])))
            at += size
        return entries

    def _require_glpk_status(self) -> None:
        self._require(self._find("(c )?Status:.*(UNDEFINED|EMPTY|INFEASIBLE)") == len(self._lines))

    def scip(self) -> list[Entry]:
        objective = self._find("objective value:")
        self._require(objective < len(self._lines))
        return self._entries(_SCIP, objective + 1, len(self._lines))

    def cbc(self) -> list[Entry]:
        start = self._find(".* - objective value") + 1
        self._require("infeasible" not in self._lines[start - 1].lower())
        entries = self._entries(_CBC, start, len(self._lines))
        # The rows may come first, and then the numbering starts again.
        indices = [int(self._lines[entry.line - 1].lstrip("*").split()[0]) for entry in entries]
        restarts = [at for at in range(1, len(indices)) if indices[at] <= indices[at - 1]]
        return entries[restarts[0] :] if len(restarts) == 1 else entries

    def cplex(self) -> list[Entry]:
        parser, solutions = expat.ParserCreate(), list[list[Entry]]()

        def element(tag: str, attributes: dict[str, str]) -> None:
            if tag == "variables":
                solutions.append([])
            elif tag == "variable" and solutions:
                name, value = attributes.get("name", ""), attributes.get("value", "")
                solutions[-1].append(Entry(parser.CurrentLineNumber, name, value))

        parser.StartElementHandler = element
        try:
            parser.Parse("\n".join(self._lines), True)
        except expat.ExpatError as error:
            raise located(self._path, error.lineno, "the XML is cut off or damaged") from None
        self._require(solutions)
        return solutions[0]
