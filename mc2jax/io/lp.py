"""Reads the CPLEX LP format, with a quadratic objective if there is one."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mc2jax.errors import InputError
from mc2jax.io.builder import ModelBuilder
from mc2jax.io.text import LineError, located, parse_number, read_lines
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Problem

_SECTIONS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "rows": r"subject\s+to\s*:?|such\s+that|s\.t\.|st\.?",
    "refused": r"sos[12]?|general\s+constraints|lazy\s+constraints|user\s+cuts|pwlobj",
    "bounds": r"bounds?",
    "general": r"generals?|gen|integers?",
    "binary": r"binary|binaries|bin",
    "semi": r"semi-continuous|semis?",
    "end": r"end",
}
# A keyword opens a section only at the start of a line, and not when it is used as a name.
_SECTION = re.compile(
    r"\s*(?:"
    + "|".join(f"(?P<{name}>{pattern})" for name, pattern in _SECTIONS.items())
    + r")(?=\s|$)(?!\s*(?:[:<>=]|free\b))",
    re.IGNORECASE,
)
_LETTER = r"[^\s+\-<>=:\[\]*^\\]"
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
    r"|(?P<arrow><?->)|(?P<relation><=|=<|>=|=>|==|[<>=])|(?P<sign>[+-])|(?P<mark>[:\[\]*^/])"
    rf"|(?P<name>(?![.,]){_LETTER}+(?:\[[^\s\[\]]*\]{_LETTER}*)*)|(?P<unknown>\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def read_lp(path: Path) -> Problem:
    tokens = list(_tokenize(read_lines(path)))
    if not any(token.kind == "section" and token.text == "end" for token in tokens):
        raise InputError(f"{path} is cut off or is not an LP file: it has no End line")
    parser = _Parser(tokens)
    try:
        parser.parse()
    except LineError as error:
        raise located(path, parser.token.line, error) from None
    return parser.model.build(path)


def _tokenize(lines: list[str]) -> Iterator[_Token]:
    previous, started = "", False
    for number, line in enumerate(lines, 1):
        line = line.partition("\\")[0]
        section = None if previous == "sign" else _SECTION.match(line)
        if section and not (started and section.lastgroup in ("min", "max")):
            kind = str(section.lastgroup)
            previous, started = "refused" if kind == "refused" else "section", True
            yield _Token(previous, section[kind] if kind == "refused" else kind, number)
            line = line[section.end() :]
        for match in _TOKEN.finditer(line):
            previous = str(match.lastgroup)
            if previous == "name" and match[0].lower() in ("inf", "infinity", "nan"):
                previous = "number"
            yield _Token(previous, match[0], number)
    yield from [_Token("section", "the end of the file", len(lines))] * 4


class _Parser:
    """Recursive descent over the tokens."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.model = ModelBuilder()
        self._tokens = tokens
        self._at = 0
        self._labels = {
            name.text for name, after in itertools.pairwise(tokens) if after.text == ":"
        }

    @property
    def token(self) -> _Token:
        return self._tokens[self._at]

    def parse(self) -> None:
        if self.token.kind != "section" or self.token.text not in ("min", "max"):
            raise self._unexpected("Minimize or Maximize")
        self.model.sense = "max" if self._take("section") == "max" else "min"
        self._label()
        self.model.cost, self.model.constant = self._expression(quadratic=True)
        statements = {
            "rows": self._row,
            "bounds": self._bound,
            "general": lambda: self.model.mark(self._variable(), INTEGER),
            "binary": self._binary,
            "semi": lambda: self.model.mark(self._variable(), SEMICONTINUOUS),
        }
        while True:
            if self.token.kind == "refused":
                # An empty section changes nothing, and some writers always emit one.
                if self._tokens[self._at + 1].kind != "section":
                    raise LineError(f"the {self.token.text.upper()} section is not supported")
                self._at += 1
            section = self._take("section", "+, - or a section such as Subject To")
            if section == "end":
                if self._at != len(self._tokens) - 4:
                    raise self._unexpected("nothing after End")
                return
            while self.token.kind not in ("section", "refused"):
                statements[section]()

    def _unexpected(self, wanted: str) -> LineError:
        if self.token.kind == "arrow":
            return LineError("indicator constraints are not supported")
        return LineError(f"expected {wanted}, found {self.token.text[:40]!r}")

    def _take(self, kind: str, wanted: str = "") -> str:
        if self.token.kind != kind:
            raise self._unexpected(wanted or f"a {kind}")
        self._at += 1
        return self._tokens[self._at - 1].text

    def _skip(self, text: str) -> bool:
        found = self.token.kind != "section" and self.token.text.lower() == text
        self._at += found
        return found

    def _label(self) -> str | None:
        if self.token.kind in ("name", "number") and self._tokens[self._at + 1].text == ":":
            self._at += 2
            return self._tokens[self._at - 2].text
        return None

    def _variable(self) -> int:
        return self.model.column(self._take("name", "a variable"))

    def _sign(self) -> float:
        sign = 1.0
        while self.token.kind == "sign":
            sign *= -1 if self._take("sign") == "-" else 1
        return sign

    def _number(self, *, finite: bool = True) -> float:
        sign = self._sign()
        value = parse_number(self.token.text, finite=finite) if self.token.kind == "number" else 0
        self._take("number")
        return sign * value

    def _relation(self) -> int:
        """-1 for <=, 1 for >=, 0 for =."""
        if self.token.kind == "sign":
            raise LineError(f"expected <=, >= or =; a name cannot hold {self.token.text!r}")
        text = self._take("relation", "+, -, <=, >= or =")
        return (">" in text) - ("<" in text)

    def _expression(self, *, quadratic: bool) -> tuple[dict[int, float], float]:
        terms: dict[int, float] = {}
        constant = 0.0
        more = self.token.kind not in ("section", "refused", "relation")
        while more:
            value = self._sign()
            if self.token.text == "[":
                if not quadratic:
                    raise LineError("quadratic constraints are not supported")
                self._quadratic(value)
            else:
                numbered = self.token.kind == "number"
                value *= self._number() if numbered else 1
                if numbered and not self._skip("*") and self.token.kind != "name":
                    constant += value
                else:
                    column = self._variable()
                    terms[column] = terms.get(column, 0.0) + value
            more = self.token.kind == "sign"
        return terms, constant

    def _quadratic(self, sign: float) -> None:
        self._skip("[")
        terms: list[tuple[int, int, float]] = []
        while not self._skip("]"):
            if terms and self.token.kind != "sign":
                raise self._unexpected("+, - or ]")
            value = self._sign() * (self._number() if self.token.kind == "number" else 1)
            first = self._variable()
            if self._skip("*"):
                terms.append((first, self._variable(), value))
            elif self._skip("^") and self._number() == 2:
                terms.append((first, first, value))
            else:
                raise LineError("a term in [ ] must be a square, x ^ 2, or a product, x * y")
        if not (self._skip("/") and self._number() == 2):
            raise LineError("the quadratic part of an objective must be written [ ... ] / 2")
        for first, second, value in terms:
            self.model.hessian.add(first, second, sign * value / 2)
            self.model.hessian.add(second, first, sign * value / 2)

    def _leading_limit(self) -> list[tuple[int, float]]:
        """The `2 <=` of `2 <= x <= 3`, turned round to read as a limit on x."""
        at = self._at
        while self._tokens[at].kind == "sign":
            at += 1
        if self._tokens[at].kind != "number" or self._tokens[at + 1].kind != "relation":
            return []
        value = self._number(finite=False)
        return [(-self._relation(), value)]

    def _row(self) -> None:
        name = self._label()
        if name in self.model.rows:
            raise LineError(f"row {name!r} is declared twice")
        if name is None:
            name = f"r{len(self.model.rows)}"
            while name in self._labels:
                name += "_"
        limits = self._leading_limit()
        terms, constant = self._expression(quadratic=False)
        if not limits or self.token.kind == "relation":
            limits.append((self._relation(), self._number(finite=False)))
            self._end_statement()
        lower = max((value for side, value in limits if side >= 0), default=-math.inf)
        upper = min((value for side, value in limits if side <= 0), default=math.inf)
        row = self.model.add_row(name, lower - constant, upper - constant)
        for column, value in terms.items():
            self.model.matrix.add(row, column, value)

    def _end_statement(self) -> None:
        """`x <= 2 y` must not be read as `x <= 2` and a next row that starts with y."""
        same_line = self.token.line == self._tokens[self._at - 1].line
        if same_line and self._tokens[self._at + 1].text != ":":
            raise self._unexpected("the line to end after the right-hand side")

    def _bound(self) -> None:
        limits = self._leading_limit()
        column = self._variable()
        if not limits and self._skip("free"):
            limits = [(1, -math.inf), (-1, math.inf)]
        elif not limits or self.token.kind == "relation":
            limits.append((self._relation(), self._number(finite=False)))
        for side, value in limits:
            if side >= 0:
                self.model.lower[column] = value
            if side <= 0:
                self.model.upper[column] = value

    def _binary(self) -> None:
        model, column = self.model, self._variable()
        model.mark(column, INTEGER)
        model.lower[column] = max(model.lower.get(column, 0.0), 0.0)
        model.upper[column] = min(model.upper.get(column, 1.0), 1.0)
