"""Models of three or more stages, and the one model that their scenario tree gives."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE, Law, Table

# No deterministic equivalent is built with more nonzeros, rows and columns than this in all.
MAX_EQUIVALENT_SIZE = 2_000_000


class _Nodes(NamedTuple):
    """One stage's nodes. `outcomes`, shape (factors, nodes), leads through each of them."""

    probabilities: Floats
    changes: Floats
    outcomes: Indices


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultiStageProblem:
    """A linear model whose decisions come in stages, each made once more of the data is known.

    `read` gives one for SMPS files with three or more periods. Give it to `solve`.

    Attributes:
        core: All stages as one model, with variables and rows in the order of their stages.
        column_starts, row_starts: Where each stage's variables and rows begin.
        law: The random changes to the core, from independent factors. Each one's probabilities
            are scaled to sum to 1, but those of a lone factor are used as given once it branches.
        branches: For each discrete factor, shape (outcomes, stages): numbers from 0 up, which are
            equal for the outcomes that cannot yet be told apart at that stage.

    Example:
        Buy at 1 now, or at 2 once a demand of 10 or 20 is known, or at 3 in the last stage:

        >>> core = Problem([1, 2, 3], [[1, 1, 1]], row_lower=10)
        >>> demand = Table(np.array([0]), np.array([[0.0], [10.0]]), np.array([0.75, 0.25]))
        >>> law = Law(np.array([0]), np.array([RIGHT_SIDE]), (demand,))
        >>> known = np.array([[0, 0, 0], [0, 1, 1]])
        >>> model = MultiStageProblem(core, (0, 1, 2), (0, 0, 0), law, (known,))
        >>> model, model.nodes
        (MultiStageProblem(3 stages, 1 + 1 + 1 variables, 2 scenarios), (1.0, 2.0, 2.0))
    """

    core: Problem
    column_starts: tuple[int, ...]
    row_starts: tuple[int, ...]
    law: Law
    branches: tuple[Indices, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the first-stage variables."""
        return self.core.names[: self.column_starts[1]]

    @property
    def nodes(self) -> tuple[float, ...]:
        """How many nodes the tree has at each stage, counting its discrete factors only."""
        stages = range(len(self.column_starts))
        return tuple(math.prod(map(float, self._widths(stage)), start=1.0) for stage in stages)

    def equivalent(self) -> Problem:
        """Form the deterministic equivalent, which has a stage's variables and rows at each node.

        Returns:
            One sparse model with the expected objective, stage by stage and node by node. After
            the first stage, a name gains "@" and its node's number.

        Raises:
            InputError: A law is continuous, or the model would have more than 2,000,000 nonzeros,
                rows and columns in all.

        Example:
            >>> core = Problem([1, 2, 3], [[1, 1, 1]], row_lower=10)
            >>> demand = Table(np.array([0]), np.array([[0.0], [10.0]]), np.array([0.75, 0.25]))
            >>> law = Law(np.array([0]), np.array([RIGHT_SIDE]), (demand,))
            >>> known = np.array([[0, 0, 0], [0, 1, 1]])
            >>> MultiStageProblem(core, (0, 1, 2), (0, 0, 0), law, (known,)).equivalent().cost
            array([1.  , 1.5 , 0.5 , 2.25, 0.75])
        """
        self._require_size()
        stages = [self._stage_model(stage) for stage in range(len(self.column_starts))]

        def joined(field: str) -> Floats:
            return np.concatenate([stage[field] for stage in stages])

        return Problem(
            joined("cost"),
            sparse.vstack([stage["matrix"] for stage in stages], format="csr"),
            *map(joined, ("row_lower", "row_upper", "lower", "upper")),
            integrality=joined("integrality"),
            sense=self.core.sense,
            constant=self.core.constant,
            names=self._labels(self.core.names, self._column_ends),
            row_names=self._labels(self.core.row_names, self._row_ends),
        )

    @property
    def _column_ends(self) -> Indices:
        return np.append(self.column_starts, self.core.num_variables)

    @property
    def _row_ends(self) -> Indices:
        return np.append(self.row_starts, self.core.num_rows)

    def _widths(self, stage: int) -> list[int]:
        return [int(branches[:, stage].max()) + 1 for branches in self.branches]

    def _require_size(self) -> None:
        if not all(isinstance(factor, Table) for factor in self.law.factors):
            raise InputError(
                "with more than two stages every law must be discrete, so that the scenarios form "
                "a tree; replace each uniform or normal law by a few outcomes"
            )
        ends = self._row_ends
        each = np.diff(self.core.matrix.indptr[ends]) + np.diff(ends) + np.diff(self._column_ends)
        size = sum(count * int(own) for count, own in zip(self.nodes, each, strict=True))
        if size > MAX_EQUIVALENT_SIZE:
            raise InputError(
                f"the tree of {self.law.size:.6g} scenarios is too large: its equivalent has "
                f"{size:.3g} nonzeros, rows and columns, and the limit is {MAX_EQUIVALENT_SIZE:,}"
            )

    def _nodes_at(self, stage: int, elements: Indices) -> _Nodes:
        """The nodes of a stage, with the mean change of those elements at each."""
        count = int(self.nodes[stage])
        probabilities, changes = np.ones(count), np.zeros((count, len(elements)))
        outcomes, rest = np.zeros((len(self.branches), count), np.intp), np.arange(count)
        for index, table in enumerate(self.law.factors):
            assert isinstance(table, Table)
            labels = self.branches[index][:, stage]
            chances = np.bincount(labels, table.probabilities)
            first = np.unique(labels, return_index=True)[1]
            _, own, places = np.intersect1d(table.elements, elements, return_indices=True)
            # Only a cost can differ within a node. Averaging differences leaves the rest exact.
            means = table.changes[first][:, own]
            shares = (table.probabilities / chances[labels])[:, None]
            np.add.at(means, labels, shares * (table.changes[:, own] - means[labels]))
            rest, label = np.divmod(rest, len(chances))
            # Rounding must neither compound over factors nor touch what is still certain.
            is_as_given = len(self.law.factors) == 1 and len(chances) > 1
            probabilities *= chances[label] / (1.0 if is_as_given else chances.sum())
            changes[:, places], outcomes[index] = means[label], first[label]
        return _Nodes(probabilities, changes, outcomes)

    def _ancestors(self, nodes: _Nodes, stage: int) -> Indices:
        """The node of that stage from which each of these descends."""
        number = np.zeros(len(nodes.probabilities), np.intp)
        for branches, outcome in zip(self.branches[::-1], nodes.outcomes[::-1], strict=True):
            number = number * (branches[:, stage].max() + 1) + branches[outcome, stage]
        return number

    def _stage_model(self, stage: int) -> dict[str, Floats | sparse.coo_array]:
        """The fields of the equivalent that belong to one stage's nodes."""
        core, law = self.core, self.law
        rows = slice(*self._row_ends[stage : stage + 2])
        columns = slice(*self._column_ends[stage : stage + 2])
        elements = np.flatnonzero(law.stages(self.column_starts, self.row_starts) == stage)
        nodes = self._nodes_at(stage, elements)
        row, column = law.rows[elements], law.columns[elements]
        count, height = len(nodes.probabilities), rows.stop - rows.start
        is_cost, is_side = row == COST, column == RIGHT_SIDE
        cost, shift = np.tile(core.cost[columns], (count, 1)), np.zeros((count, height))
        cost[:, column[is_cost] - columns.start] += nodes.changes[:, is_cost]
        shift[:, row[is_side] - rows.start] = nodes.changes[:, is_side]

        block, is_inner = core.matrix[rows].tocoo(), ~is_cost & ~is_side
        values = np.hstack([np.tile(block.data, (count, 1)), nodes.changes[:, is_inner]])
        at_rows = np.append(block.row, row[is_inner] - rows.start)
        at_rows = at_rows + height * np.arange(count)[:, None]
        at_columns = self._copies_of(np.append(block.col, column[is_inner]), nodes, stage)
        shape = count * height, int(np.dot(self.nodes, np.diff(self._column_ends)))
        places = at_rows.ravel(), at_columns.ravel()
        return {
            "cost": (nodes.probabilities[:, None] * cost).ravel(),
            "matrix": sparse.coo_array((values.ravel(), places), shape),
            "row_lower": (core.row_lower[rows] + shift).ravel(),
            "row_upper": (core.row_upper[rows] + shift).ravel(),
            "lower": np.tile(core.lower[columns], count),
            "upper": np.tile(core.upper[columns], count),
            "integrality": np.tile(core.integrality[columns], count),
        }

    def _copies_of(self, columns: Indices, nodes: _Nodes, stage: int) -> Indices:
        """Where each node finds these columns of the core, shape (nodes, columns)."""
        ends = self._column_ends
        widths, owners = np.diff(ends), np.searchsorted(ends, columns, side="right") - 1
        offsets = np.append(0, np.cumsum(np.array(self.nodes, np.intp) * widths))
        ancestors = np.array([self._ancestors(nodes, earlier) for earlier in range(stage + 1)])
        return offsets[owners] + widths[owners] * ancestors[owners].T + columns - ends[owners]

    def _labels(self, names: tuple[str, ...], ends: Indices) -> list[str]:
        labels = list(names[: ends[1]])
        for count, start, end in zip(self.nodes[1:], ends[1:-1], ends[2:], strict=True):
            labels += [f"{name}@{node}" for node in range(int(count)) for name in names[start:end]]
        return labels

    def __repr__(self) -> str:
        sizes = " + ".join(map(str, np.diff(self._column_ends)))
        stages, scenarios = len(self.column_starts), self.law.size
        return f"MultiStageProblem({stages} stages, {sizes} variables, {scenarios:.6g} scenarios)"
