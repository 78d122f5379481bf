"""What `ranges` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from mc2jax.model.problem import Floats, Mask
from mc2jax.results.tables import Block, IndexedByName, Tabulated, as_text, import_pandas

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ranges(Tabulated, IndexedByName):
    """The least and the greatest value of k variables or combinations, each taken on its own.

    A checked solution attains each finite end, and a checked ray shows each infinite one. Where an
    end is not proved, the true range may be wider.

    Attributes:
        names: The quantities' names.
        lower, upper: Shape (k,), infinite where there is no limit.
        lower_proved, upper_proved: Shape (k,): whether it is shown that no solution goes further.
        level: The objective value that no solution is worse than. None for the feasible set.
        at_optimum: The quantities at the best solution, shape (k,), if the call looked for one.
        message: Why some ends are not proved. Empty if all are.
        seconds: Wall time.
        level_source: With `within` or `margin`, the optimum, who found it and who proved it, or
            its bound if it is not proved.

    Example:
        >>> proved = np.array([True])
        >>> found = Ranges(("wind",), np.array([2.0]), np.array([np.inf]), proved, proved)
        >>> found["wind"], found.proved
        ((2.0, inf), True)
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    lower_proved: Mask
    upper_proved: Mask
    level: float | None = None
    at_optimum: Floats | None = None
    message: str = ""
    seconds: float = 0.0
    level_source: str = ""

    @property
    def proved(self) -> bool:
        """Whether every end is proved."""
        return bool(self.lower_proved.all() and self.upper_proved.all())

    def __getitem__(self, name: str) -> tuple[float, float]:
        """One quantity's least and greatest value."""
        if name not in self.names:
            raise KeyError(name)
        at = self.names.index(name)
        return float(self.lower[at]), float(self.upper[at])

    def to_pandas(self) -> "DataFrame":
        """Convert the ranges to a table with a row for each name.

        Returns:
            The columns `lower`, `upper`, `lower_proved` and `upper_proved`, and `at_optimum` if
            it is known.

        Raises:
            ImportError: pandas is not installed.
        """
        pandas = import_pandas()
        fields = ("lower", "upper", "lower_proved", "upper_proved", "at_optimum")
        columns = {name: getattr(self, name) for name in fields if getattr(self, name) is not None}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="name"))

    def summary(self, limit: int | None = None) -> str:
        """Describe the set, and list the ranges. A `?` follows an end that is not proved.

        Args:
            limit: The most ranges to list. By default all.

        Returns:
            Plain text in aligned columns.
        """
        return as_text(self._blocks(len(self.names) if limit is None else limit))

    _PROMPT_ROWS, _NOTEBOOK_ROWS = 20, 40

    def _blocks(self, limit: int) -> list[Block]:
        count, proved = len(self.names), self.lower_proved.sum() + self.upper_proved.sum()
        figures = [
            ("set", described_set(self.level)),
            *[("optimum", self.level_source)] * bool(self.level_source),
            ("ends proved", f"{proved} of {2 * count}"),
            ("seconds", f"{self.seconds:.2f}"),
        ]
        columns = {
            "name": self.names[:limit],
            "least": marked(self.lower[:limit], self.lower_proved),
        }
        if self.at_optimum is not None:
            columns["at optimum"] = marked(self.at_optimum[:limit], np.ones(count, bool))
        columns["greatest"] = marked(self.upper[:limit], self.upper_proved)
        return [
            figures,
            self.message,
            [tuple(columns), *zip(*columns.values(), strict=True)],
            f"({count - limit} more)" if count > limit else "",
        ]


def is_wide(ranges: Ranges) -> Mask:
    """Which ranges are more than a point, by more than the rounding of their ends."""
    return ~np.isclose(ranges.lower, ranges.upper, rtol=1e-7, atol=0)


def is_known(ranges: Ranges) -> Mask:
    """Which ranges have both of their ends proved."""
    return ranges.lower_proved & ranges.upper_proved


def shares_of(ranges: Ranges, values: Floats) -> Floats:
    """Values, shape (..., k), as shares of their finite ranges. They are 0 in a mere point."""
    widths = np.where(is_wide(ranges), ranges.upper - ranges.lower, np.inf)
    return np.clip((values - ranges.lower) / widths, 0, 1)


def described_set(level: float | None) -> str:
    return "feasible" if level is None else f"objective no worse than {level:.10g}"


def marked(values: Floats, is_proved: Mask) -> tuple[str, ...]:
    """The values as text, with a `?` after each that is not proved."""
    return tuple(f"{value:.8g}" + ("" if is_proved[i] else " ?") for i, value in enumerate(values))
