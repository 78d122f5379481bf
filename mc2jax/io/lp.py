"""Reads the CPLEX LP format, with a quadratic objective if there is one."""

import math
import re
from array import array
from pathlib import Path

import numpy as np

from mc2jax.errors import InputError
from mc2jax.io import lp_syntax as syntax
from mc2jax.io.builder import Coefficients, ModelBuilder
from mc2jax.io.files import unused_name
from mc2jax.io.lp_syntax import KEYWORD, LIMIT, RELATION, UNSIGNED, kind_of, word_of
from mc2jax.io.text import LineError, TextFile, located, parse_number
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Problem

_COMMENT = re.compile(r"\\[^\n]*")
_END = re.compile(r"\n[^\S\n]*+end(?!\S)", re.I)
_NEXT = re.compile(r"\s*+(\S{0,40})")
_LABEL = re.compile(r"\s*+([^\s:]++)\s*+:")
_RELATION = re.compile(rf"\s*+({RELATION})")
_LEADING = re.compile(rf"\s*+({LIMIT})\s*+({RELATION})")
# A right-hand side ends its line, or else `x <= 2 y` could be `x <= 2` and a next row from y on.
_SIDE = rf"\s*+({LIMIT})((?:[^\S\n]*+[+-][^\S\n]*+{UNSIGNED})*+)"
_LINE_END = r"(?=[^\S\n]*+\n|\s++[^\s:]++\s*+:)"
_CLOSING = re.compile(rf"\s*+({RELATION}){_SIDE}{_LINE_END}")
_ANY_SIDE = re.compile(_SIDE)
_SIGNED = re.compile(rf"[+-]\s*+{UNSIGNED}")
_BREAK = re.compile(r"[^\s+\-<>=][^\S\n]*+\n\s*+([^\s<>=])")
_SQUARE = re.compile(r"\s*+\^\s*+2(?:\.0*)?(?![\d.])")
_HALF = re.compile(r"\s*+/\s*+2(?:\.0*)?(?![\d.])")
# A name with something stuck to it that the format does not read as its author would.
_DECORATED = re.compile(rf"(?:–|{UNSIGNED}\*?)(.+)|(.+?)(?:[,;]|/{UNSIGNED})")
_SIDES = {"<": -1, "<=": -1, "=<": -1, "=": 0, "==": 0, ">": 1, ">=": 1, "=>": 1}
_NOT_FINITE = ("inf", "infinity", "nan")


def read_lp(path: Path) -> Problem:
    parser = _Parser(path)
    try:
        parser.parse()
    except LineError as error:
        if not _END.search(parser.text):
            message = f"{path} is cut off or is not an LP file: it has no End line"
            raise InputError(message) from None
        raise located(path, parser.line_of(parser.at), error) from None
    return parser.build()


def _limit(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = float("".join(text.split()).lstrip("+-")) * (-1) ** text.count("-")
    if math.isnan(value):
        raise LineError("a value is NaN")
    return value


class _Parser:
    """Recursive descent over the text. `at` is the end of what has been read."""

    def __init__(self, path: Path) -> None:
        file = TextFile(path)
        self._dialect = syntax.Dialect(next(file.blocks()))
        blocks = [_COMMENT.sub("", block) for block in file.blocks()]
        self.text, self.at = "".join(["\n", *blocks, "\n"]), 0
        self._model = ModelBuilder(path, self.line_of)
        self._objective = Coefficients()
        self._labels: set[str] = set()
        self._objective_label = ""
        self._row_lower, self._row_upper = array("d"), array("d")
        self._places = array("i")  # where each variable is first named
        self._unused: list[str] = []

    def line_of(self, place: int) -> int:
        """The line of the first word from `place` on."""
        following = _NEXT.match(self.text, place)
        return self.text.count("\n", 0, following.start(1) if following else place)

    def parse(self) -> None:
        header = self._take(KEYWORD)
        if not header or kind_of(header) not in ("min", "max"):
            self.at = 0
            raise self._unexpected("Minimize or Maximize")
        self._model.sense = "max" if kind_of(header) == "max" else "min"
        if not KEYWORD.match(self.text, self.at) or self._label_is_on_one_line():
            label = self._take(_LABEL)
            self._objective_label = label[1] if label else ""
        self._model.constant = self._expression(self._objective, 0)
        while True:
            header = self._take(KEYWORD)
            if not header or kind_of(header) in ("min", "max"):
                self.at = header.start() if header else self.at
                raise self._unexpected("+, - or a section such as Subject To")
            if kind_of(header) == "end":
                break
            self._section(header)
        if self._next_word():
            raise self._unexpected("nothing after End")
        self._model.require_room()

    def _label_is_on_one_line(self) -> bool:
        label = _LABEL.match(self.text, self.at)
        return bool(label and "\n" not in label[0].lstrip())

    def _section(self, header: re.Match[str]) -> None:
        kind, columns = kind_of(header), self._model.columns
        while True:
            keyword = KEYWORD.match(self.text, self.at)
            if kind in syntax.LISTS:
                if keyword and not self._is_listed(keyword, header):
                    return
                self._listed(kind)
            elif keyword and not syntax.is_name_in_statement(keyword, kind, columns):
                return
            elif kind == "bounds":
                self._bound()
            elif kind == "refused":  # some writers always emit the empty section
                self.at = header.start()
                raise LineError(f"the {word_of(header).upper()} section is not supported")
            else:
                self._row(kept=kind == "rows")

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.at)
        if found:
            self.at = found.end()
        return found

    def _next_word(self) -> str:
        found = _NEXT.match(self.text, self.at)
        return found[1] if found else ""

    def _skip(self, mark: str) -> bool:
        found = self._next_word().startswith(mark)
        if found:
            self.at = self.text.index(mark, self.at) + len(mark)
        return found

    def _unexpected(self, wanted: str) -> LineError:
        word = self._next_word()
        if word.startswith(("->", "<->")):
            return LineError("indicator constraints are not supported")
        return LineError(f"expected {wanted}, found {word or 'the end of the file'!r}")

    def _column(self, name: str) -> int:
        """The variable's index. A new name makes a new variable."""
        columns = self._model.columns
        if name not in columns:
            columns[name] = len(columns)
            self._places.append(self.at)
            if not len(columns) % 4096:
                self._model.require_room()
        return columns[name]

    def _expression(self, terms: Coefficients, row: int) -> float:
        """Add a sum's terms to that row, and return its constant."""
        text, columns, plain_term = self.text, self._model.columns, self._dialect.plain_term.match
        add_column, add_value = terms.columns.append, terms.values.append
        constant, is_first = 0.0, True
        while True:
            at = self.at
            while term := plain_term(text, at):
                sign, number, name = term.groups()
                column = columns.get(name)
                if column is None:
                    if not number and name.lower() in _NOT_FINITE:
                        break
                    self.at = at
                    column = self._column(name)
                value = float(number) if number else 1.0
                if value == math.inf:
                    break
                add_column(column)
                add_value(value if sign == "+" else -value)
                at, is_first = term.end(), False
            self.at = at
            if not is_first and (text[at : at + 2] in (" <", " >", " =") or not self._has_sign()):
                break
            if is_first and self._is_empty(terms):
                break
            constant += self._term(terms)
            is_first = False
        terms.rows.extend(array("i", [row]) * (len(terms.values) - len(terms.rows)))
        return constant

    def _has_sign(self) -> bool:
        word = self._next_word()
        return word.startswith(("+", "-")) and not word.startswith("->")

    def _is_empty(self, terms: Coefficients) -> bool:
        return self._ends_objective(terms, self.at) or bool(_RELATION.match(self.text, self.at))

    def _ends_objective(self, terms: Coefficients, place: int) -> bool:
        keyword = terms is self._objective and KEYWORD.match(self.text, place)
        return bool(keyword and not syntax.is_name_in_objective(keyword))

    def _term(self, terms: Coefficients) -> float:
        """Read a term of any form. Return it if it is a constant, or else 0."""
        term = self._dialect.term.match(self.text, self.at)
        assert term  # every part is optional
        signs, number, name = term.groups()
        value = parse_number(number) if number else 1.0
        if signs.count("-") % 2:
            value = -value
        if number and (not name or self._ends_objective(terms, term.end(2))):
            self._check_constant(number, terms)
            self.at = term.end(2)
            return value
        if not name:
            self.at = term.end(1)
            if not self._skip("["):
                raise self._unexpected("a variable")
            if terms is not self._objective:
                raise LineError("quadratic constraints are not supported")
            self._quadratic(value)
            return 0.0
        is_variable = number or name in self._model.columns or self._dialect.is_spaced
        if not is_variable and name.lower() in _NOT_FINITE:
            raise LineError(f"a coefficient must be finite, found {name!r}")
        terms.columns.append(self._column(name))
        terms.values.append(value)
        self.at = term.end()
        return 0.0

    def _check_constant(self, number: str, terms: Coefficients) -> None:
        tail = number.lstrip("0123456789.")
        if tail in self._model.columns:
            message = f"{number} is read as a number. If {tail} is the variable, put a space first."
            self._model.doubt("exponent", self.at, message)
        elif self._dialect.is_spaced and terms is not self._objective:
            message = f"{number} is read as a constant. If it is a variable, write an MPS file."
            self._model.doubt("numeral", self.at, message)

    def _quadratic(self, sign: float) -> None:
        dialect, hessian, is_first = syntax.Dialect(), self._model.hessian, True
        while not self._skip("]"):
            term = dialect.term.match(self.text, self.at)
            if not term or not term[3] or not (is_first or term[1]):
                raise self._unexpected("a term after + or -, or ]")
            value = sign * (-1) ** term[1].count("-") * parse_number(term[2] or "1")
            first = second = self._column(term[3])
            self.at, is_first = term.end(), False
            if not self._take(_SQUARE):
                other = self._skip("*") and self._take(dialect.name)
                if not other:
                    raise LineError("a term in [ ] must be a square, x ^ 2, or a product, x * y")
                second = self._column(other[1])
            hessian.add(first, second, value / 2)
            hessian.add(second, first, value / 2)
            self._model.require_room()
        if not self._take(_HALF):
            self.at -= 1
            raise LineError("the quadratic part of an objective must be written [ ... ] / 2")

    def _row(self, *, kept: bool) -> None:
        model = self._model
        name = self._row_label()
        terms, row = model.matrix if kept else Coefficients(), len(model.row_names)
        lower, upper = -math.inf, math.inf
        leading = _LEADING.match(self.text, self.at)
        # In `0 >= -1` the number is the whole left side, and not a limit.
        is_ranged = False
        if leading and not _CLOSING.match(self.text, leading.end(1)):
            lower, upper = self._limits(-_SIDES[leading[2]], _limit(leading[1]), lower, upper)
            self.at, is_ranged = leading.end(), True
        opened = self.at
        constant = self._expression(terms, row)
        if closing := _CLOSING.match(self.text, self.at):
            if is_ranged:
                self._check_one_row(opened, name)
            value = _limit(closing[2])
            if closing[3]:
                value += sum(map(_limit, _SIGNED.findall(closing[3])))
            lower, upper = self._limits(_SIDES[closing[1]], value, lower, upper)
            self.at = closing.end()
        elif self._take(_RELATION):
            if self._take(_ANY_SIDE):
                raise self._unexpected("the line to end after the right-hand side")
            raise self._unexpected("a number; variables belong on the left")
        elif not is_ranged or not self._starts_statement():
            raise self._unexpected("+, -, <=, >= or =")
        if kept:
            model.row_names.append(name)
            self._row_lower.append(lower - constant)
            self._row_upper.append(upper - constant)
            model.require_room()

    def _starts_statement(self) -> bool:
        rest_of_line = self.text[self.at : self.text.find("\n", self.at)]
        return not rest_of_line.strip() or bool(_LABEL.match(rest_of_line))

    def _row_label(self) -> str:
        label = _LABEL.match(self.text, self.at)
        if not label:
            return ""
        if label[1] in self._labels:
            raise LineError(f"row {label[1]!r} is declared twice")
        self._labels.add(label[1])
        start, self.at = self.at, label.end()
        if label[1].lower() == "bounds" and self._starts_statement():
            message = f"'{label[1]}:' is read as the name of a row, and not as a section."
            self._model.doubt("label", start, message)
        return label[1]

    @staticmethod
    def _limits(side: int, value: float, lower: float, upper: float) -> tuple[float, float]:
        """The limits with one more: a lower for side 1, an upper for -1, and both for 0."""
        if (side >= 0 and lower > -math.inf) or (side <= 0 and upper < math.inf):
            raise LineError("the two relations of a range must point the same way")
        return value if side >= 0 else lower, value if side <= 0 else upper

    def _check_one_row(self, start: int, name: str) -> None:
        """`5 >= x` above `- y >= 1` could be two rows, or one range."""
        for found in _BREAK.finditer(self.text, start, self.at):
            if not name:
                self.at = found.start(1)
                raise LineError("this line could start a row or continue a range; name the rows")
            if found[1] != "+":
                message = f"this line is read as part of the range {name!r}, and not as a new row."
                self._model.doubt("range", found.start(1), message)

    def _bound(self) -> None:
        model, bound = self._model, self._dialect.bound.match(self.text, self.at)
        if not bound:
            raise self._unexpected("a bound such as x <= 3, 1 <= x <= 3 or x free")
        before, opening, name, closing, after, free = bound.groups()
        if name not in model.columns:
            self._unused.append(name)
        column = self._column(name)
        limits = [(1, -math.inf), (-1, math.inf)] if free else []
        if opening:
            limits.append((-_SIDES[opening], _limit(before)))
        if closing:
            limits.append((_SIDES[closing], _limit(after)))
        if opening and closing and limits[0][0] * limits[1][0] != -1:
            raise LineError("the two relations of a range must point the same way")
        for side, value in limits:
            # All readers agree that `x free` may be narrowed afterwards.
            if side >= 0:
                if model.lower.get(column) == -math.inf:
                    del model.lower[column]
                model.set_lower(column, value, self.at)
            if side <= 0:
                if model.upper.get(column) == math.inf:
                    del model.upper[column]
                model.set_upper(column, value, self.at)
        self.at = bound.end()

    def _is_listed(self, keyword: re.Match[str], header: re.Match[str]) -> bool:
        if self._dialect.is_highs:  # it indents every name, and writes even empty sections
            return bool(keyword["indent"])
        verdict = syntax.is_name_in_list(keyword, header, self._model.columns)
        if verdict is None and not self._dialect.is_spaced:
            message = f"{word_of(keyword)!r} is read as the variable, and not as a section."
            self._model.doubt("keyword", self.at, message)
        return verdict is not False

    def _listed(self, kind: str) -> None:
        model, found = self._model, self._dialect.name.match(self.text, self.at)
        if not found:
            raise self._unexpected("a variable")
        name = found[1]
        if name not in model.columns:
            if name.rstrip(",;") in model.columns:
                raise LineError(f"{name!r} is not a variable; only spaces may separate names")
            message = f"{name!r} is in no row, bound or objective, and is read as a new variable."
            model.doubt("unused", self.at, message)
        column = self._column(name)
        if kind == "binary":
            model.binary_places[column] = self.at
        else:
            model.mark(column, INTEGER if kind == "general" else SEMICONTINUOUS)
        self.at = found.end()

    def _doubt_lookalikes(self) -> None:
        """Warn of a variable that is probably a slip for another, such as `x;` or `x/2`."""
        columns = self._model.columns
        pairs = [
            (name, found[1] or found[2])
            for name in columns
            if not name.isidentifier() and (found := _DECORATED.fullmatch(name))
        ]
        if self._unused:
            unused = set(self._unused)
            used = {name.lower(): name for name in columns if name not in unused}
            pairs += [(name, used.get(name.lower(), "")) for name in self._unused]
        for name, other in pairs:
            if other in columns:
                message = f"{name!r} is read as a variable of its own, apart from {other!r}."
                self._model.doubt("lookalike", self._places[columns[name]], message)

    def build(self) -> Problem:
        model = self._model
        self._doubt_lookalikes()
        self._labels.add(self._objective_label)
        for row, name in enumerate(model.row_names):
            if not name:
                model.row_names[row] = unused_name(f"r{row}", self._labels)
        self._labels.clear()
        terms = self._objective
        cost = np.bincount(terms.columns, terms.values, len(model.columns)).astype(float)
        return model.build(cost, np.asarray(self._row_lower), np.asarray(self._row_upper))
