"""Many models of one shape, and what `solve_batch` returns for them."""

import dataclasses
import operator
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mc2jax.model.problem import Floats, Problem
from mc2jax.results.result import Result, Status
from mc2jax.results.tables import Block, Tabulated


class Batch(NamedTuple):
    """A base model, and the fields in which its items differ, each with a leading axis."""

    base: Problem
    varying: Mapping[str, Floats]

    @property
    def size(self) -> int:
        return len(next(iter(self.varying.values())))

    def item(self, index: int) -> Problem:
        """One item as a model of its own. Raises `InputError` if its data make none."""
        return self.base.replace(**{name: values[index] for name, values in self.varying.items()})


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Tabulated):
    """The answers to k models with n variables and m rows. A value that does not apply is NaN.

    `batch[i]` is item i as a `Result`, and `len(batch)` is k.

    Attributes:
        status: A `Status` for each item, shape (k,). `batch.status == "optimal"` is a mask.
        objective: In the model's own sense, constant included, shape (k,).
        bound: A checked limit on each optimum, shape (k,).
        x: Points checked against the items as given, shape (k, n).
        duals: Derivatives of each optimum by the rows' limits, shape (k, m).
        reduced_costs: Derivatives of each optimum by the variables' bounds, shape (k, n).
        rays: By item: if unbounded, the direction, shape (n,); if infeasible, the multipliers of
            the rows that contradict the bounds, shape (m,). Crossed limits need none.
        refused: By item: why its data make no model. Its status is `no_solution`.
        names, row_names: Labels of the columns of `x` and of `duals`.
        seconds: Wall time, compilation included.
        interrupted: Whether Ctrl-C ended the run.
        message: What is left unproved, and what to try next.
        method: What searched, in words: pivots, with any chains, or the integer search.

    Example:
        >>> import mc2jax
        >>> farm = Problem([143, 60], [[1, 1], [110, 30]], row_upper=[75, 4000], sense="max")
        >>> batch = mc2jax.solve_batch(farm, cost=[[50, 60], [np.nan, 60]])
        >>> [str(status) for status in batch.status], batch[0].values, batch.refused
        (['optimal', 'no_solution'], {'x0': 0.0, 'x1': 75.0}, {1: 'cost[0] is NaN'})
    """

    status: NDArray[np.object_]
    objective: Floats
    bound: Floats
    x: Floats
    duals: Floats
    reduced_costs: Floats
    rays: dict[int, Floats]
    refused: dict[int, str]
    names: tuple[str, ...]
    row_names: tuple[str, ...]
    seconds: float = 0.0
    interrupted: bool = False
    message: str = ""
    method: str = ""

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Result:
        index = range(len(self))[operator.index(index)]
        objective, bound = float(self.objective[index]), float(self.bound[index])
        has_duals = not np.isnan(self.reduced_costs[index]).any()
        return Result(
            self.status[index],
            self.refused.get(index, ""),
            x=None if np.isnan(objective) else self.x[index],
            objective=None if np.isnan(objective) else objective,
            bound=None if np.isnan(bound) else bound,
            duals=self.duals[index] if has_duals else None,
            reduced_costs=self.reduced_costs[index] if has_duals else None,
            ray=self.rays.get(index),
            names=self.names,
            row_names=self.row_names,
        )

    def _blocks(self, limit: int) -> list[Block]:
        counts = Counter(self.status)
        rows = [("items", f"{len(self):,}")]
        rows += [(str(status), f"{counts[status]:,}") for status in Status if counts[status]]
        values = self.objective[~np.isnan(self.objective)]
        if values.size:
            rows.append(("objective", f"{values.min():.10g} to {values.max():.10g}"))
        if self.method:
            rows.append(("method", self.method))
        return [[*rows, ("seconds", f"{self.seconds:.2f}")], self.message]
