"""Reads the stochastics file of an SMPS model into a `Law`."""

import math
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from mc2jax.io import builder
from mc2jax.io.mps import OBJECTIVE, MpsParser
from mc2jax.io.outcomes import Branch, Outcomes
from mc2jax.io.periods import Periods, known_row, period_number
from mc2jax.io.random_bounds import LOWER, UPPER, BoundRows, Element
from mc2jax.io.text import LineError, is_number, located, parse_number
from mc2jax.model.problem import INFINITE, SEMICONTINUOUS, Floats, Indices
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE, Continuous, Law, Table

_KINDS = {
    "INDEP": ("DISCRETE", "UNIFORM", "NORMAL"),
    "BLOCKS": ("DISCRETE",),
    "SCENARIOS": ("DISCRETE",),
}
_BOUNDS = {"LO": (LOWER,), "UP": (UPPER,), "FX": (LOWER, UPPER)}
_MODES = ("REPLACE", "ADD", "MULTIPLY")
# A law holds differences from the core, and a core value this many times larger would round them.
_PLACEHOLDER_RATIO = 1e6


class Stochastics:
    """Takes the file line by line. It holds the values themselves until `law` is called."""

    def __init__(self, path: Path, core: MpsParser, periods: Periods) -> None:
        self._path, self._core, self._periods = path, core, periods
        model = core.model
        self._matrix = model.matrix.to_sparse((len(model.row_names), len(model.columns)))
        self._column_names = list(model.columns)
        self._side_names = {"RHS", *map(str.upper, core.right_side_names)}
        self._section = self._kind = self._mode = ""
        self._tables: dict[Hashable, Outcomes] = {}
        self._continuous: list[tuple[Element, float, float, bool]] = []
        self._owners: dict[Element, Hashable] = {}
        self._sources: dict[Element, tuple[int, str]] = {}
        self._bases: dict[Element, float] = {}
        self._scenarios: dict[str, int] = {}
        self._owner: Hashable = None
        self._table: Outcomes | None = None
        self._inherited = self._entries = 0
        self._labels: list[str] = []
        self.period_names: set[str] = set()
        self.bound_rows = BoundRows(len(model.row_names))

    def header(self, fields: list[str]) -> None:
        if fields[0] in ("STOCH", "NAME"):
            return
        self._section, self._table, self._entries = fields[0], None, 0
        self._kind = next((word for word in fields[1:] if word not in _MODES), "DISCRETE")
        self._mode = next((word for word in fields[1:] if word in _MODES), "REPLACE")
        is_known = set(fields[1:3]) <= {self._kind, self._mode}
        if not is_known or self._kind not in _KINDS.get(self._section, ()):
            raise LineError(f"{' '.join(fields)[:40]!r} is not supported")

    def line(self, fields: list[str], number: int) -> None:
        core, word = self._core, fields[0].upper()
        is_pairs = len(fields) in (3, 5) and all(row in core.row_of for row in fields[1::2])
        is_entry = is_pairs and fields[0] in core.model.columns
        self._entries += 1
        if word in _BOUNDS and fields[0] not in core.model.columns and not is_pairs:
            self._bound(fields, number)
        elif self._section == "INDEP":
            if len(fields) not in (4, 5):
                raise LineError("an INDEP line needs a column, a row and two numbers")
            element, label = self._element(fields[0], fields[1]), f"{fields[0]} in {fields[1]}"
            self._independent((element,), label, fields[2:], number)
        elif (self._section, word) == ("BLOCKS", "BL") and len(fields) in (3, 4) and not is_entry:
            block = self._tables.setdefault(fields[1], Outcomes(f"block {fields[1]!r}", number))
            branch = self._branch(None, fields[2:-1], number)
            self._open(fields[1], fields[-1], block.values[0] if block.values else {}, branch)
        elif (
            (self._section, word) == ("SCENARIOS", "SC") and len(fields) in (4, 5) and not is_entry
        ):
            self._scenario(fields, number)
        elif self._table is not None and len(fields) in (3, 5):
            for row, text in zip(fields[1::2], fields[2::2], strict=True):
                self._state(self._element(fields[0], row), f"{fields[0]} in {row}", text, number)
        else:
            raise LineError(
                "expected INDEP, a BL or SC line, or a column, a row and a value after one"
            )

    def _scenario(self, fields: list[str], number: int) -> None:
        name, parent = fields[1].strip("'"), fields[2].strip("'")
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise LineError(f"unknown parent scenario {parent[:40]!r}")
        if name in self._scenarios and name != "ROOT":
            raise LineError(f"scenario {name[:40]!r} is declared twice")
        table = self._tables.setdefault((), Outcomes("the scenarios", number))
        branch = self._branch(self._scenarios.get(parent), fields[4:], number)
        if branch.period is None and len(self._periods.names) > 2:
            raise LineError(f"scenario {name[:40]!r} needs the period in which it branches")
        self._scenarios[name] = len(table.values)
        inherited = {} if branch.parent is None else table.values[branch.parent]
        self._open((), fields[3], inherited, branch)

    def _branch(self, parent: int | None, period: list[str], line: int) -> Branch:
        """With only two periods, all that is random is in the second, whatever its name."""
        if not period:
            return Branch(parent, None, line)
        names = self._periods.names
        self.period_names.add(period[0].strip("'").upper())
        number = 1 if len(names) == 2 else max(1, period_number(names, period[0]))
        return Branch(parent, number, line)

    def _open(
        self, owner: Hashable, probability: str, inherited: dict[Element, float], branch: Branch
    ) -> None:
        self._inherited += len(inherited)
        if self._inherited > builder.MAX_NONZEROS:
            raise LineError(_too_many())
        self._owner, self._table = owner, self._tables[owner]
        self._table.add(probability, dict(inherited), branch)

    def _state(self, element: Element, label: str, text: str, number: int) -> None:
        """Give an element its value in the outcome that is open."""
        assert self._table is not None
        value = self._value(element, text)
        outcome, stated = self._table.values[-1], self._table.stated[-1]
        if element in stated and outcome[element] != value:
            raise LineError(f"{label} has two values in one outcome")
        if self._claim(element, self._owner, [value], number, label):
            outcome[element] = value
            stated.add(element)

    def _bound(self, fields: list[str], number: int) -> None:
        """A line as in the BOUNDS of an MPS file, whose set may be unnamed."""
        model, kind = self._core.model, fields[0].upper()
        is_unnamed = len(fields) > 2 and fields[1] in model.columns and is_number(fields[2])
        rest = fields[1:] if is_unnamed and fields[2] not in model.columns else fields[2:]
        is_independent = self._section == "INDEP"
        if len(rest) not in ((3, 4) if is_independent else (2,) if self._table else ()):
            raise LineError("a bound needs a column and a value, in an outcome or with its law")
        column, label = self._core.known_column(rest[0]), f"the {kind} bound of {rest[0]}"
        elements = tuple((side, column) for side in _BOUNDS[kind])
        if model.integrality.get(column, 0) & SEMICONTINUOUS:
            value = self._value(elements[0], rest[1])
            if self._kind != "DISCRETE" or any(value != self._base(one) for one in elements):
                raise LineError(f"{label} cannot be random, as the variable is semi-continuous")
        if is_independent:
            self._independent(elements, label, rest[1:], number)
            return
        assert self._table is not None
        for element in elements:
            is_changed = self._value(element, rest[1]) != self._base(element)
            if is_changed or element in self._table.values[-1]:  # any block may repeat a bound
                self._state(element, label, rest[1], number)

    def _independent(
        self, elements: tuple[Element, ...], label: str, fields: list[str], number: int
    ) -> None:
        """`fields` are two numbers, with any period between them. The elements share a value."""
        self._table, period = None, fields[1:-1]
        if self._kind == "DISCRETE":
            values = {element: self._value(element, fields[0]) for element in elements}
            claims = [self._claim(one, elements, [values[one]], number, label) for one in values]
            if all(claims):
                self._table = self._tables.setdefault(elements, Outcomes(label, number))
                self._table.add(fields[-1], values, self._branch(None, period, number))
            return
        if len(elements) > 1:
            raise LineError(f"{label} must have a discrete law; or else make it a row")
        first, second = parse_number(fields[0]), parse_number(fields[-1])
        element, is_normal = elements[0], self._kind == "NORMAL"
        if second < (0 if is_normal else first):
            raise LineError("the variance is negative" if is_normal else "the range is empty")
        if is_normal:
            first, second = first - math.sqrt(second), first + math.sqrt(second)
        low, high = self._applied(element, first), self._applied(element, second)
        if element[0] in (LOWER, UPPER) and not math.isfinite(low + high):
            raise LineError(f"{label} must be finite to have a continuous law")
        self.period_names.update(name.strip("'").upper() for name in period)
        if self._claim(element, number, [low, high], number, label):
            self._continuous.append((element, low, high, is_normal))

    def sign_of_a_cut(self, *, ends_in_newline: bool) -> str:
        """What shows that the lines so far are not the whole file. Empty if nothing does."""
        if not self._entries or not self._owners:
            return "its last section is empty"
        for factor in self._tables.values():
            if factor.could_hide_an_outcome():
                return f"the probabilities of {factor.label} do not sum to 1"
        table, is_independent = self._table, self._section == "INDEP"
        # Only a probability shows whether it has all its digits.
        if not ends_in_newline and not (is_independent and table and not table.gap()):
            return "its last line has no end"
        if table and not is_independent and table.ends_early():
            return "its last outcome has fewer values than the others"
        names = self._periods.names
        if len(names) > 2 and len(names) - 1 not in map(self._period_of, self._owners):
            return f"nothing is random in period {names[-1]!r}"
        return ""

    def _element(self, column: str, row: str) -> Element:
        core, index = self._core, known_row(self._core, row)
        if column not in core.model.columns and column.upper() in self._side_names:
            return index, RIGHT_SIDE
        if column in core.right_side_names:
            raise LineError(f"{column!r} names both a column and the right-hand side; rename one")
        return index, core.known_column(column)

    def _claim(
        self, element: Element, owner: Hashable, values: list[float], line: int, label: str
    ) -> bool:
        """Give the element to a factor. First-stage data may only repeat the core's value."""
        row, column = element
        # A cost may become known after its decision.
        if element == (COST, RIGHT_SIDE) or (row != COST and self._period_of(element) == 0):
            if all(math.isclose(value, self._base(element), rel_tol=1e-9) for value in values):
                return False
            raise LineError(f"{label} is known in the first stage, and cannot be random")
        if min(row, column) >= 0 and self._periods.of_column[column] > self._periods.of_row[row]:
            raise LineError(f"{label} puts a column in a row of an earlier period")
        if self._owners.setdefault(element, owner) != owner:
            raise LineError(f"{label} already has another law")
        self._sources.setdefault(element, (line, label))
        return True

    def _period_of(self, element: Element) -> int:
        """That of its row, or for a cost or a bound that of its column."""
        row, column = element
        return int(self._periods.of_column[column] if row < 0 else self._periods.of_row[row])

    def _base(self, element: Element) -> float:
        if element not in self._bases:
            row, column = element
            if column == RIGHT_SIDE:
                value = self._core.right_side.get(OBJECTIVE if row == COST else row, 0.0)
            elif row == COST:
                value = float(self._core.cost[column])
            elif row in (LOWER, UPPER):
                value = self._core.bounds(self._column_names[column])[row == UPPER]
            else:
                value = float(self._matrix[row, column])
            self._bases[element] = _unlimited(value)
        return self._bases[element]

    def _value(self, element: Element, text: str) -> float:
        is_limit = element[1] == RIGHT_SIDE or element[0] in (LOWER, UPPER)
        value = self._applied(element, parse_number(text, finite=not is_limit))
        if math.isnan(value) or value == {LOWER: math.inf, UPPER: -math.inf}.get(element[0]):
            raise LineError(f"{text} gives a limit that no value can meet")
        return value

    def _applied(self, element: Element, value: float) -> float:
        if self._mode == "REPLACE":
            return _unlimited(value)
        base = self._base(element)
        return _unlimited(base + value if self._mode == "ADD" else base * value)

    def _changes(
        self, element: Element, values: Floats, *, is_normal: bool = False
    ) -> dict[Element, Floats]:
        """The differences from the core, once a placeholder there has given way to a value."""
        if element[0] in (LOWER, UPPER):
            return self.bound_rows.changes(element, values, is_normal=is_normal)
        base = self._base(element)
        if (values == base).all():
            return {element: np.zeros_like(values)}
        if not np.isfinite(values).all():
            line, label = self._sources[element]
            message = f"{label} is infinite in some outcomes; give it a finite value in each"
            raise located(self._path, line, message)
        if abs(base) > _PLACEHOLDER_RATIO * max(1.0, np.abs(values).min()):
            base = float(values[np.abs(values).argmin()])
            self._set_core(element, base)
        return {element: values - base}

    def _set_core(self, element: Element, value: float) -> None:
        (row, column), matrix = element, self._core.model.matrix
        if column == RIGHT_SIDE:
            self._core.right_side[row] = value
        elif row == COST:
            self._core.cost[column] = value
        else:
            is_here = (np.asarray(matrix.rows) == row) & (np.asarray(matrix.columns) == column)
            matrix.values[int(is_here.argmax())] = value

    def law(self) -> Law:
        """The law, for the core with `bound_rows` added."""
        # Scaling would move a listed tree from its published optimum, and nothing compounds there.
        as_printed = len(self._periods.names) > 2 and list(self._tables) == [()]
        plain = (element for element in self._owners if element[0] not in (LOWER, UPPER))
        place = {element: index for index, element in enumerate(plain)}
        self._labels = [self._sources[element][1] for element in place]

        def numbered(element: Element, changes: dict[Element, Floats]) -> dict[int, Floats]:
            for new in (key for key in changes if key not in place):
                place[new] = len(place)
                self._labels.append(self._sources[element][1])
            return {place[key]: values for key, values in changes.items()}

        factors: list[Table | Continuous] = []
        for element, low, high, is_normal in self._continuous:
            ends = self._changes(element, np.array([low, high]), is_normal=is_normal)
            for index, (low, high) in numbered(element, ends).items():
                centre, spread = float(low + high) / 2, float(high - low) / 2
                factors.append(Continuous(np.array([index]), centre, spread, is_normal))
        for table in self._tables.values():
            weights = table.weights(self._path, as_printed=as_printed)
            outcomes = [table.values[index] for index in np.flatnonzero(weights)]
            elements = list(dict.fromkeys(key for outcome in table.values for key in outcome))
            if len(outcomes) * len(elements) > builder.MAX_NONZEROS:
                raise located(self._path, table.line, _too_many())
            found: dict[int, Floats] = {}
            for element in elements:
                base = self._base(element)
                values = np.array([outcome.get(element, base) for outcome in outcomes])
                found |= numbered(element, self._changes(element, values))
            changes = np.column_stack([np.empty((len(outcomes), 0)), *found.values()])
            factors.append(Table(np.array(list(found), np.intp), changes, weights[weights > 0]))
        rows, columns = np.array(list(place), np.intp).reshape(-1, 2).T
        return Law(rows, columns, tuple(factors))

    def branches(self, law: Law, stages: Indices) -> tuple[Indices, ...]:
        """For each of the law's tables, the node that each outcome is at in each period."""
        tables = [factor for factor in law.factors if isinstance(factor, Table)]
        found = []
        for given, table in zip(self._tables.values(), tables, strict=True):
            kept = np.flatnonzero(given.printed())
            needed = stages[table.elements]
            earliest = int(needed.min(initial=len(self._periods.names)))
            nodes = self._nodes(given, max(1, earliest))[kept]
            # A cost may become known after its decision, which then goes by its mean.
            needed = np.where(law.rows[table.elements] == COST, -1, needed)
            for period, name in enumerate(self._periods.names):
                _, first, node = np.unique(nodes[:, period], return_index=True, return_inverse=True)
                nodes[:, period], changes = node, table.changes[:, needed == period]
                for outcome, at in np.argwhere(changes != changes[first[node]])[:1]:
                    label = self._labels[table.elements[needed == period][at]]
                    message = f"{label} is needed in period {name!r}, before this outcome is known"
                    raise located(self._path, given.branches[kept[outcome]].line, message)
            found.append(nodes)
        return tuple(found)

    def _nodes(self, table: Outcomes, first_needed: int) -> Indices:
        """An outcome shares its parent's nodes until its own period. The root's are -1."""
        nodes = np.full((len(table.branches), len(self._periods.names)), -1)
        stated = [branch.period for branch in table.branches if branch.period]
        for outcome, (parent, period, _) in enumerate(table.branches):
            if parent is not None:
                nodes[outcome] = nodes[parent]
            nodes[outcome, period or min(stated, default=first_needed) :] = outcome
        return nodes


def _unlimited(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= INFINITE else value


def _too_many() -> str:
    return f"the outcomes are too large: the limit is {builder.MAX_NONZEROS:,} values"
