"""What `alternatives` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from mc2jax.model.problem import Floats
from mc2jax.results.ranges import Ranges, described_set, is_known, is_wide, marked, shares_of
from mc2jax.results.tables import Block, IndexedByName, Tabulated, as_text, import_pandas

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Alternatives(Tabulated, IndexedByName):
    """Whole plans that differ in k quantities. Its length is their number.

    They are not sampled but chosen to be far apart, so they follow no law and their mean has no
    meaning. The optimum comes first, if the call looked for it and there are more than 2k plans.

    Attributes:
        x: The plans, shape (count, n). Each is checked against the model and the level.
        objective: Shape (count,), in the model's own sense.
        names: The n variables' names.
        quantities: The quantities in each plan, shape (count, k).
        ranges: The quantities' names and ranges, which of their ends are proved, and the level.
        max_violation: The worst breach of the model's limits by any plan.
        message: Why the plans may be fewer, or less spread out, than was asked for.
        seconds: Wall time, compilation included.

    Example:
        >>> import mc2jax
        >>> found = mc2jax.alternatives(mc2jax.Problem([1], upper=4, names=["wind"]), count=3)
        >>> found["wind"].round(), found.coverage, found.largest_gap.round(1), found.draws.shape
        (array([0., 4., 2.]), array([1.]), array([0.5]), (3, 1))
    """

    x: Floats
    objective: Floats
    names: tuple[str, ...]
    quantities: Floats
    ranges: Ranges
    max_violation: float = 0.0
    message: str = ""
    seconds: float = 0.0
    _source: str = dataclasses.field(default="", kw_only=True)  # who found them, for the summary

    @property
    def draws(self) -> Floats:
        """`x`, under the name that it has in a file."""
        return self.x

    @property
    def coverage(self) -> Floats:
        """The share of each range between the plans' least and greatest value, shape (k,).

        It is NaN where an end of the range is not proved, as the true range may be far wider.
        """
        shares = shares_of(self.ranges, self.quantities)
        spanned = np.where(is_wide(self.ranges), np.ptp(shares, axis=0), 1.0)
        return np.where(is_known(self.ranges), spanned, np.nan)

    @property
    def largest_gap(self) -> Floats:
        """The longest stretch of each range that holds no plan, as a share of it, shape (k,).

        It is NaN where an end of the range is not proved.
        """
        shares = np.sort(shares_of(self.ranges, self.quantities), axis=0)
        gaps = np.diff(shares, axis=0, prepend=0, append=1).max(axis=0) * is_wide(self.ranges)
        return np.where(is_known(self.ranges), gaps, np.nan)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, name: str) -> Floats:
        """One quantity's or variable's value in each plan, shape (count,)."""
        if name in self.ranges.names:
            return self.quantities[:, self.ranges.names.index(name)]
        if name not in self.names:
            raise KeyError(name)
        return self.x[:, self.names.index(name)]

    def to_pandas(self) -> "DataFrame":
        """Convert the plans to a table.

        Returns:
            A row for each plan, indexed by `plan` and `objective`. The columns are the named
            combinations, and then the variables.

        Raises:
            ImportError: pandas is not installed.
        """
        pandas, variables = import_pandas(), set(self.names)
        combined = [i for i, name in enumerate(self.ranges.names) if name not in variables]
        index = pandas.MultiIndex.from_arrays(
            [range(len(self)), self.objective], names=["plan", "objective"]
        )
        columns = [*(self.ranges.names[i] for i in combined), *self.names]
        return pandas.DataFrame(np.hstack([self.quantities[:, combined], self.x]), index, columns)

    def summary(self, limit: int = 40) -> str:
        """Describe the plans, and how well they fill each range. A `?` marks an unproved end.

        Args:
            limit: The most quantities to list.

        Returns:
            Plain text in aligned columns.
        """
        return as_text(self._blocks(limit))

    _NOTEBOOK_ROWS = 40

    def _blocks(self, limit: int) -> list[Block]:
        ranges = self.ranges
        figures = [
            ("plans", f"{len(self):,}"),
            *([("made from", self._source)] if self._source else []),
            ("set", described_set(ranges.level)),
            ("objective", f"{self.objective.min():.10g} to {self.objective.max():.10g}"),
            ("max violation", f"{self.max_violation:.2g}"),
            ("seconds", f"{self.seconds:.2f}"),
        ]
        columns = (
            ranges.names[:limit],
            marked(ranges.lower[:limit], ranges.lower_proved),
            marked(ranges.upper[:limit], ranges.upper_proved),
            *(_percentages(shares[:limit]) for shares in (self.coverage, self.largest_gap)),
        )
        table = [
            ("name", "least", "greatest", "covered", "largest gap"),
            *zip(*columns, strict=True),
        ]
        more = len(ranges.names) - limit
        return [figures, self.message, table, f"({more} more)" if more > 0 else ""]


def _percentages(shares: Floats) -> tuple[str, ...]:
    return tuple("unknown" if np.isnan(share) else f"{share:.0%}" for share in shares)
