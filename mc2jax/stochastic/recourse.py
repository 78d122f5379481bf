"""The recourse cost, from the annealed dual and a pool of the points that it found.

With fixed recourse the dual region depends on a scenario only through q. Any point π of it gives
Q(x, ω) >= π'(h - Tx) + constant, so one matrix product prices all J copies against the pool.
Rows may be broken at a steep price, which bounds π and makes every recourse complete.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from mc2jax.drivers.annealing import anneal
from mc2jax.drivers.mapping import map_batch, map_in_turn
from mc2jax.drivers.schedules import Gated
from mc2jax.kernels.base import Kernel
from mc2jax.presolve.prepared import prepare_reduced
from mc2jax.presolve.reduction import Reduction, reduce
from mc2jax.problem import Floats, Indices, Mask, Problem
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import COST, RIGHT_SIDE, TwoStageProblem
from mc2jax.stopping import stop_if_asked

_CHAINS, _STAGES, _MOST_CHUNKS = 4, 40, 40
# Breaking a row by one unit of its largest coefficient costs this many times the largest q.
_PENALTY = 1e4
# Annealing goes on until d/κ is this small beside the cost.
_ACCURACY = 1e-9


@partial(jax.jit, static_argnames=("together", "mesh"))
def _anneal_batch(key: jax.Array, batch: Any, together: bool, mesh: Mesh | None) -> Any:
    def one(key: jax.Array, item: tuple[Kernel, Any, Gated]) -> Any:
        kernel, positions, schedule = item
        state, _ = anneal(key, kernel, positions, schedule, num_stages=_STAGES, num_records=1)
        return state.kernel, state.chains.position, state.kappa, state.best.position

    return (map_batch if together else map_in_turn)(one, key, batch, mesh)


class Prices(NamedTuple):
    """For each scenario: the recourse cost, its dual point, and whether no recourse is feasible."""

    values: Floats
    duals: Floats
    infeasible: Mask


class Recourse:
    """The second stage of a model that minimises."""

    def __init__(self, problem: TwoStageProblem, run: RunContext) -> None:
        self._problem, self._run, self._calls = problem, run, 0
        core, law, n, m = problem.core, problem.law, problem.num_first, problem.num_first_rows
        self._stage = problem.recourse(np.zeros(len(law.rows)), np.zeros(n))
        dual = self._stage.dual()
        # Which row each dual variable prices shows in how its cost follows that row's limits.
        marks = np.arange(1.0, self._stage.num_rows + 1)
        marked = self._stage.replace(
            row_lower=self._stage.row_lower + marks, row_upper=self._stage.row_upper + marks
        )
        self._row = (marked.dual().cost - dual.cost).round().astype(np.intp) - 1
        self._offsets, priced = dual.cost, np.flatnonzero(self._row >= 0)
        self._to_duals = sparse.csr_array(
            (np.ones(len(priced)), (self._row[priced], priced)), (len(marks), len(self._row))
        )
        self._link = core.matrix[m:, :n]
        self._is_cost = (law.rows == COST) & (law.columns >= n)
        self._in_rows = np.flatnonzero(law.rows != COST)
        self._placing = sparse.eye_array(len(marks), format="csr")[law.rows[self._in_rows] - m]
        largest = abs(self._stage.matrix).max(axis=1).toarray().ravel()
        steep = _PENALTY * (np.abs(self._stage.cost).max() or 1.0)
        self._limit = np.where(
            self._row >= 0, steep / np.where(largest > 0, largest, 1)[self._row], np.inf
        )
        self._regions: dict[bytes, Reduction] = {}
        self._pools: dict[bytes, Floats] = {}
        # How many duals were still short of their last κ when their annealing was given up.
        self.unsettled = 0
        rows, columns = self._stage.num_variables, len(self._row)
        self.seconds_each = run.costs.dual_seconds(rows, columns)
        self.batch, self._together = run.costs.dual_batch(rows * columns)

    @property
    def has_random_costs(self) -> bool:
        return bool(self._is_cost.any())

    def frozen(self) -> "Recourse":
        """A copy whose pool stays as it is now."""
        twin = copy.copy(self)
        twin._pools = dict(self._pools)
        return twin

    def objectives(self, x: Floats, scenarios: Floats) -> Floats:
        """Each scenario's dual objective, shape (J, dual variables)."""
        columns = self._problem.law.columns[self._in_rows]
        shifts = (
            scenarios[:, self._in_rows] * np.where(columns == RIGHT_SIDE, 1, -x[columns])
        ) @ self._placing
        return self._offsets + (shifts - self._link @ x) @ self._to_duals

    def slope(self, scenarios: Floats, duals: Floats, weights: Floats) -> Floats:
        """The weighted derivative by x of the dual objectives."""
        prices, columns = (
            weights[:, None] * duals @ self._to_duals.T,
            self._problem.law.columns[self._in_rows],
        )
        random = (scenarios[:, self._in_rows] * (prices @ self._placing.T)).sum(axis=0)
        linked = columns != RIGHT_SIDE
        return -prices.sum(axis=0) @ self._link - np.bincount(
            columns[linked], random[linked], self._link.shape[1]
        )

    def pooled(self, x: Floats, scenarios: Floats) -> Prices:
        """Lower bounds from the pool alone; minus infinity where it has nothing for that q."""
        objectives = self.objectives(x, scenarios)
        duals, known = np.zeros_like(objectives), np.zeros(len(scenarios), bool)
        for group, members in self._groups(scenarios):
            if group in self._pools:
                pool, known[members] = self._pools[group], True
                for part in np.array_split(members, 1 + len(members) * len(pool) // 4_000_000):
                    duals[part] = pool[np.argmax(objectives[part] @ pool.T, axis=1)]
        prices = self._prices(objectives, duals)
        return prices._replace(values=np.where(known, prices.values, -np.inf))

    def annealed(self, x: Floats, scenarios: Floats) -> tuple[Prices, bool]:
        """Anneal each scenario's dual, and say whether that improved the pool."""
        objectives, before = self.objectives(x, scenarios), self.pooled(x, scenarios).values
        duals, improved = np.zeros_like(objectives), False
        for start in range(0, len(scenarios), self.batch):
            part = np.arange(start, min(start + self.batch, len(scenarios)))
            duals[part] = self._anneal(scenarios[part], objectives[part])
        values = (objectives * duals).sum(axis=1)
        for at in np.flatnonzero(values > before + 1e-7 * (1 + np.abs(values))):
            group = scenarios[at, self._is_cost].tobytes()
            pool = self._pools.get(group, duals[:0])
            if (pool @ objectives[at]).max(initial=-np.inf) < values[at] - 1e-7 * (
                1 + abs(values[at])
            ):
                self._pools[group], improved = np.vstack([pool, duals[at]]), True
        return self.pooled(x, scenarios), improved

    def _prices(self, objectives: Floats, duals: Floats) -> Prices:
        # A dual at its limit, with a real amount to price, marks a row that stays broken.
        broken = (np.abs(duals) > 0.5 * self._limit) * objectives * duals / self._limit
        infeasible = broken.sum(axis=1) > 1e-5 * (1 + np.abs(objectives).max(axis=1))
        return Prices((objectives * duals).sum(axis=1), duals, infeasible)

    def _groups(self, scenarios: Floats) -> list[tuple[bytes, Indices]]:
        if not self.has_random_costs:
            return [(b"", np.arange(len(scenarios)))]
        costs, group = np.unique(scenarios[:, self._is_cost], axis=0, return_inverse=True)
        return [
            (cost.tobytes(), np.flatnonzero(group.ravel() == i)) for i, cost in enumerate(costs)
        ]

    def _region(self, scenario: Floats) -> Reduction:
        group = scenario[self._is_cost].tobytes()
        if group not in self._regions:
            dual: Problem = self._problem.recourse(
                scenario, np.zeros(self._problem.num_first)
            ).dual()
            boxed = dual.replace(
                lower=np.maximum(dual.lower, -self._limit),
                upper=np.minimum(dual.upper, self._limit),
            )
            self._regions[group] = reduce(boxed)
        return self._regions[group]

    def _anneal(self, scenarios: Floats, objectives: Floats) -> Floats:
        regions = [self._region(scenario) for scenario in scenarios]
        shape = max(len(region.matrix) for region in regions) // 8 * 8 + 8, len(self._row)
        items, stops = [], []
        for region, objective in zip(regions, objectives, strict=True):
            cost = np.pad(-objective @ region.lift.matrix, (0, shape[1] - region.dimension))
            kernel = prepare_reduced(region, np.float64, 0, shape, tilted=True).own_kernel.replace(
                cost=cost
            )
            size = np.abs(cost).max() or 1.0
            items.append((kernel, np.zeros((_CHAINS, shape[1])), 0.1 / size))
            stops.append(
                shape[1]
                / (_ACCURACY * (1e-3 * size + np.abs(objective * region.lift.origin).sum()))
            )
        filled = np.resize(np.arange(len(items)), self.batch)
        kernels, positions, kappas = jax.tree.map(lambda *leaves: np.array(leaves)[filled], *items)
        goal, ones = np.array(stops)[filled], np.ones(self.batch)
        for _ in range(_MOST_CHUNKS):
            self._calls += 1
            batch = kernels, positions, Gated(kappas, goal, 1.6 * ones, 2 * ones)
            found = _anneal_batch(
                self._run.key(1000 + self._calls),
                batch,
                self._together,
                self._run.mesh_for(self.batch),
            )
            kernels, positions, kappas, best = jax.device_get(found)
            stop_if_asked()
            if (kappas >= 0.99 * goal).all():
                break
        self.unsettled += int((kappas < 0.99 * goal)[: len(regions)].sum())
        return np.array(
            [
                region.candidate(z[: region.dimension])
                for region, z in zip(regions, best, strict=False)
            ]
        )
