"""What `alternatives` returns."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mc2jax.model.problem import Floats, Mask
from mc2jax.results.ranges import Ranges, described_set, is_known, is_wide, marked, shares_of
from mc2jax.results.tables import Block, IndexedByName, Tabulated, as_text, import_pandas, some_of

if TYPE_CHECKING:
    from pandas import DataFrame

# Summaries and files give the distances between the first so many plans.
MOST_COMPARED = 200


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Alternatives(Tabulated, IndexedByName):
    """Whole plans that differ in k quantities. Its length is their number.

    They are not sampled but chosen to be far apart, so they follow no law and their mean has no
    meaning. The optimum comes first if the call looked for it, unless the plans are all needed to
    reach the ends of the ranges.

    Attributes:
        x: The plans, shape (count, n). Each is checked against the model and the level.
        objective: Shape (count,), in the model's own sense.
        names: The n variables' names.
        quantities: The quantities in each plan, shape (count, k).
        ranges: The quantities' names and ranges, which of their ends are proved, and the level.
        max_violation: The worst breach of the model's limits by any plan.
        message: Why the plans may be fewer, or less spread out, than was asked for.
        seconds: Wall time, compilation included.
        over_integers: Whether the quantities are the integer decisions, as `over="integers"` asks.
        complete: Whether it is proved that no other plan differs from these in the quantities.

    Example:
        >>> import mc2jax
        >>> found = mc2jax.alternatives(mc2jax.Problem([1], upper=4, names=["wind"]), count=3)
        >>> found["wind"].round(), found.coverage, found.largest_gap.round(1), found.draws.shape
        (array([0., 4., 2.]), array([1.]), array([0.5]), (3, 1))
        >>> found.distances[0].round(1), round(found.mean_distance, 2), found.unchanged
        (array([0. , 1. , 0.5]), 0.67, {})
    """

    x: Floats
    objective: Floats
    names: tuple[str, ...]
    quantities: Floats
    ranges: Ranges
    max_violation: float = 0.0
    message: str = ""
    seconds: float = 0.0
    over_integers: bool = dataclasses.field(default=False, kw_only=True)
    complete: bool = dataclasses.field(default=False, kw_only=True)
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

    @cached_property
    def distances(self) -> Floats:
        """How far each plan is from each other, shape (count, count).

        It is the sum of their quantities' absolute differences, each as a share of its range. With
        `over_integers` they are not scaled, so for binaries it is how many decisions differ.
        """
        return distances_of(self, len(self))

    @property
    def mean_distance(self) -> float:
        """The mean of `distances` over all pairs of plans. It is 0 for a single plan."""
        count, steps = len(self), np.diff(np.sort(_compared(self), axis=0), axis=0).sum(axis=1)
        below = np.arange(1, count)
        return float(steps @ (below * (count - below))) / max(count * (count - 1) / 2, 1)

    @property
    def unchanged(self) -> dict[str, float]:
        """The value of each quantity that is the same in all the plans, by name.

        Other solutions may still change it, unless its range is proved to be a single point.
        """
        same = np.flatnonzero(~has_changed(self))
        return {self.ranges.names[i]: float(self.quantities[0, i]) + 0.0 for i in same}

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

        With `over_integers` the table is of the plans and their distances.

        Args:
            limit: The most quantities, or plans, to list.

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
            *([("optimum", ranges.level_source)] if ranges.level_source else []),
            ("objective", f"{self.objective.min():.10g} to {self.objective.max():.10g}"),
            *([("mean distance", self._described_distance)] if len(self) > 1 else []),
            *([("unchanged", self._described_unchanged)] if self.unchanged else []),
            ("max violation", f"{self.max_violation:.2g}"),
            ("seconds", f"{self.seconds:.2f}"),
        ]
        rows = len(self) if self.over_integers else len(ranges.names)
        table = self._plan_table(limit) if self.over_integers else self._range_table(limit)
        more = rows - (len(table) - 1)
        return [figures, self.message, table, f"({more} more)" if more > 0 else "", self._in_all]

    @property
    def _described_distance(self) -> str:
        unit = "steps of the integers" if self.over_integers else "ranges, summed over quantities"
        return f"{self.mean_distance:.4g} {unit}"

    @property
    def _described_unchanged(self) -> str:
        fixed = np.count_nonzero(is_known(self.ranges) & ~is_wide(self.ranges))
        kind = "decisions" if self.over_integers else "quantities"
        count = f"{len(self.unchanged):,} of {len(self.ranges.names):,} {kind}"
        return f"{count}, of which {fixed:,} are proved never to change"

    @property
    def _in_all(self) -> str:
        taken = [f"{name} = {value:.8g}" for name, value in self.unchanged.items() if value]
        return f"Unchanged and not 0: {some_of(taken)}." if taken and self.over_integers else ""

    def _plan_table(self, limit: int) -> list[tuple[str, ...]]:
        distances = distances_of(self, max(limit, MOST_COMPARED))
        table: list[tuple[str, ...]] = [("plan", "objective", "from plan 0", "from the nearest")]
        for plan, row in enumerate(distances[:limit]):
            nearest = f"{np.delete(row, plan).min():.8g}" if len(row) > 1 else ""
            table.append((str(plan), f"{self.objective[plan]:.10g}", f"{row[0]:.8g}", nearest))
        return table

    def _range_table(self, limit: int) -> list[tuple[str, ...]]:
        ranges = self.ranges
        columns = (
            ranges.names[:limit],
            marked(ranges.lower[:limit], ranges.lower_proved),
            marked(ranges.upper[:limit], ranges.upper_proved),
            *(_percentages(shares[:limit]) for shares in (self.coverage, self.largest_gap)),
        )
        return [
            ("name", "least", "greatest", "covered", "largest gap"),
            *zip(*columns, strict=True),
        ]


def distances_of(found: Alternatives, most: int = MOST_COMPARED) -> Floats:
    """`distances` between the first `most` plans."""
    from scipy.spatial import distance  # slow to load

    values = _compared(found)[:most]
    return distance.cdist(values, values, "cityblock")


def has_changed(found: Alternatives) -> Mask:
    """Which quantities differ between the plans by more than rounding."""
    return np.ptp(_compared(found), axis=0) > 1e-9


def _compared(found: Alternatives) -> Floats:
    return found.quantities if found.over_integers else shares_of(found.ranges, found.quantities)


def _percentages(shares: Floats) -> tuple[str, ...]:
    return tuple("unknown" if np.isnan(share) else f"{share:.0%}" for share in shares)
