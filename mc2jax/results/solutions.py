"""What `solutions` returns."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mc2jax.model.problem import Floats
from mc2jax.results.tables import Block, IndexedByName, Tabulated, as_text, import_pandas, some_of

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solutions(Tabulated, IndexedByName):
    """Distinct integer solutions, best first, from `mc2jax.solutions`. Its length is their number.

    Attributes:
        x: Shape (k, n). Each is checked against the model, and has its best continuous part.
        objective: Shape (k,), in the model's own sense.
        complete: Whether it is proved that these are all the solutions that were asked for.
        names: The variables' names.
        level: With a margin, the objective value that no solution is worse than.
        message: What is known of any solutions that are missing, and what to try.
        seconds: Wall time, compilation included.
        level_source: With `within` or `margin`, the optimum, who found it and who proved it, or
            its bound if it is not proved.

    Example:
        >>> found = Solutions(np.eye(2), np.array([3.0, 4.0]), True, ("north", "south"))
        >>> len(found), found["south"]
        (2, array([0., 1.]))
    """

    x: Floats
    objective: Floats
    complete: bool
    names: tuple[str, ...]
    level: float | None = None
    message: str = ""
    seconds: float = 0.0
    level_source: str = ""

    def __len__(self) -> int:
        return len(self.objective)

    def __getitem__(self, name: str) -> Floats:
        """One variable's value in each solution, shape (k,)."""
        if name not in self.names:
            raise KeyError(name)
        return self.x[:, self.names.index(name)]

    def to_pandas(self) -> "DataFrame":
        """Convert the solutions to a table.

        Returns:
            A column for each variable, and a row for each solution, best first. The index holds
            `rank`, from 1 up, and `objective`.

        Raises:
            ImportError: pandas is not installed.

        Example:
            >>> found = Solutions(np.eye(2), np.array([3.0, 4.0]), True, ("north", "south"))
            >>> found.to_pandas()["south"].to_dict()
            {(1, 3.0): 0.0, (2, 4.0): 1.0}
        """
        pandas, ranks = import_pandas(), range(1, len(self) + 1)
        index = pandas.MultiIndex.from_arrays([ranks, self.objective], names=["rank", "objective"])
        return pandas.DataFrame(self.x, index, self.names, copy=True)

    def summary(self, limit: int = 20) -> str:
        """Describe the list, and how its first solutions differ from the best.

        Args:
            limit: The most solutions to show.

        Returns:
            Plain text in aligned columns.

        Example:
            >>> found = Solutions(np.eye(2), np.array([3.0, 4.0]), True, ("north", "south"))
            >>> found.summary().splitlines()[-1]
            '2  4          north = 0, south = 1'
        """
        return as_text(self._blocks(limit))

    def _blocks(self, limit: int) -> list[Block]:
        figures = [("solutions", f"{len(self):,}"), ("complete", "yes" if self.complete else "no")]
        if self.level is not None:
            figures.append(("level", f"{self.level:.10g}"))
        if self.level_source:
            figures.append(("optimum", self.level_source))
        figures.append(("seconds", f"{self.seconds:.2f}"))
        table = [("", "objective", "the best's non-zeros, then changes from the best")]
        for number, x in enumerate(self.x[:limit]):
            shown = np.flatnonzero(~np.isclose(x, self.x[0] if number else 0, 1e-9, 1e-9))
            terms = some_of(shown.tolist(), partial(self._assignment, x))
            table.append((str(number + 1), f"{self.objective[number]:.10g}", terms))
        more = f"({len(self) - limit:,} more)" * (len(self) > limit)
        return [figures, self.message, table if len(self) else "", more]

    def _assignment(self, x: Floats, variable: int) -> str:
        return f"{self.names[variable]} = {round(x[variable], 9) + 0:.6g}"
