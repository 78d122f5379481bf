"""A discrete factor as a stochastics file gives it, and the checks on its probabilities."""

import dataclasses
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mc2jax.io.random_bounds import Element
from mc2jax.io.text import LineError, located, parse_number, warn_at
from mc2jax.model.problem import Floats


class Branch(NamedTuple):
    """Where an outcome leaves its parent, which is None for the root. The period may be unsaid."""

    parent: int | None
    period: int | None
    line: int


@dataclasses.dataclass
class Outcomes:
    """Each outcome's `values` include those that it inherits, and `stated` are its own."""

    label: str
    line: int
    values: list[dict[Element, float]] = dataclasses.field(default_factory=list)
    stated: list[set[Element]] = dataclasses.field(default_factory=list)
    probabilities: list[str] = dataclasses.field(default_factory=list)
    branches: list[Branch] = dataclasses.field(default_factory=list)

    def add(self, probability: str, values: dict[Element, float], branch: Branch) -> None:
        if not 0 <= parse_number(probability) <= 1:
            raise LineError(f"{probability} is not a probability")
        self.probabilities.append(probability)
        self.values.append(values)
        self.stated.append(set())
        self.branches.append(branch)

    def printed(self) -> Floats:
        return np.array([parse_number(text) for text in self.probabilities])

    def gap(self) -> float:
        return round(abs(self.printed().sum() - 1), 12)

    def could_hide_an_outcome(self) -> bool:
        weights = self.printed()
        return bool(self.gap() > min(2e-3, weights.min(initial=1, where=weights > 0) / 2))

    def ends_early(self) -> bool:
        """Whether the last outcome states only a part of what those of its period do."""
        last, period = self.stated[-1], self.branches[-1].period
        pairs = zip(self.stated[:-1], self.branches, strict=False)
        peers = [stated for stated, branch in pairs if branch.period == period]
        return not last or (last not in peers and any(last < stated for stated in peers))

    def weights(self, path: Path, *, as_printed: bool) -> Floats:
        """The probabilities, if their digits explain any gap from 1. It may be scaled away."""
        weights, gap = self.printed(), self.gap()
        message = f"the probabilities of {self.label} sum to {weights.sum():.6g}, not 1"
        # Digits that were cut, and not rounded, lose up to a whole unit.
        explained = self._last_digits() * (1 if weights.sum() < 1 else 0.5) + 1e-12
        if gap > 0.05 or (gap > 1e-4 and gap >= explained):
            raise located(path, self.line, message)
        if as_printed and gap > 5e-6:
            warn_at(path, self.line, f"{message}. They are used as printed.")
        elif gap > 1e-4 and self.could_hide_an_outcome():
            warn_at(path, self.line, f"{message}. They are taken as rounded, and scaled.")
        return weights if as_printed else weights / weights.sum()

    def _last_digits(self) -> float:
        """The sum of a unit in each last digit, where writers may drop trailing zeros."""
        numbers = [Decimal(text.lower().replace("d", "e")) for text in self.probabilities]
        digits = max(len(number.as_tuple().digits) for number in numbers)
        finest = min(int(number.as_tuple().exponent) for number in numbers)
        return sum(10.0 ** max(finest, n.adjusted() + 1 - digits) for n in numbers if n)
