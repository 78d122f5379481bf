"""The recourse cost, from the annealed dual and a pool of the points that it found.

With fixed recourse the dual region depends on a scenario only through q. Any point π of it gives
Q(x, ω) >= π'(h - Tx) + constant, so one matrix product prices all J copies against the pool.
Rows may be violated at a steep penalty, which bounds π and makes the recourse complete.
"""

import copy
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy import sparse

from mc2jax.drivers.annealing import anneal
from mc2jax.drivers.mapping import map_batch, map_in_turn
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.lift import on_host
from mc2jax.kernels.base import Kernel
from mc2jax.presolve.prepared import prepare_reduced
from mc2jax.presolve.reduction import Reduction, reduce
from mc2jax.problem import Floats, Indices, Mask
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import COST, RIGHT_SIDE, TwoStageProblem
from mc2jax.stopping import stop_if_asked

_CHAINS, _STAGES, _MOST_CHUNKS = 4, 40, 40
# Violating a row by one unit of its largest coefficient costs this many times the largest q.
_PENALTY = 1e4
# Annealing goes on until d/κ is this small beside the cost.
_ACCURACY = 1e-9
# Scenarios are priced in blocks, so that no array has more elements than this.
MOST_ELEMENTS = 4_000_000


class _DualChains(NamedTuple):
    """The chains on one scenario's dual: their kernel, positions, κ and best position."""

    kernel: Kernel
    positions: Array
    kappa: Array
    best: Array


@partial(jax.jit, static_argnames=("together", "mesh"))
def _anneal_batch(
    key: Array, duals: _DualChains, schedules: Gated, together: bool, mesh: Mesh | None
) -> _DualChains:
    def anneal_dual(key: Array, item: tuple[_DualChains, Gated]) -> _DualChains:
        dual, schedule = item
        state, _ = anneal(
            key, dual.kernel, dual.positions, schedule, num_stages=_STAGES, num_records=1
        )
        return _DualChains(state.kernel, state.chains.position, state.kappa, state.best.position)

    return (map_batch if together else map_in_turn)(anneal_dual, key, (duals, schedules), mesh)


class Prices(NamedTuple):
    """For each scenario: the recourse cost, its dual point, and whether no recourse is feasible."""

    values: Floats
    duals: Floats
    infeasible: Mask


class Recourse:
    """The second stage of a model that minimises, with a pool of dual points for each q.

    Attributes:
        num_duals: How many variables the dual has.
        seconds_each: About how long one dual takes to anneal.
        batch: How many duals one compiled call anneals.
        unsettled: How many duals were short of their last κ when their annealing was given up.
    """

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
        self._technology = core.matrix[m:, :n]
        self._is_cost = (law.rows == COST) & (law.columns >= n)
        self._in_rows = np.flatnonzero(law.rows != COST)
        self._columns = law.columns[self._in_rows]
        self._to_rows = sparse.eye_array(len(marks), format="csr")[law.rows[self._in_rows] - m]
        largest = abs(self._stage.matrix).max(axis=1).toarray().ravel()
        steep = _PENALTY * (np.abs(self._stage.cost).max() or 1.0)
        self._penalty = np.where(
            self._row >= 0, steep / np.where(largest > 0, largest, 1)[self._row], np.inf
        )
        self._regions: dict[bytes, Reduction] = {}
        self._pools: dict[bytes, Floats] = {}
        self.unsettled = 0
        self.num_duals = dual.num_variables
        self.seconds_each = run.costs.dual_seconds(dual.num_rows, self.num_duals)
        self.batch, self._together = run.costs.dual_batch(dual.num_rows * self.num_duals)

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
        factors = np.where(self._columns == RIGHT_SIDE, 1, -x[self._columns])
        shifts = (scenarios[:, self._in_rows] * factors) @ self._to_rows
        return self._offsets + (shifts - self._technology @ x) @ self._to_duals

    def slope(self, scenarios: Floats, duals: Floats, weights: Floats) -> Floats:
        """The weighted derivative by x of the dual objectives."""
        prices = weights[:, None] * duals @ self._to_duals.T
        by_element = (scenarios[:, self._in_rows] * (prices @ self._to_rows.T)).sum(axis=0)
        in_technology, size = self._columns != RIGHT_SIDE, self._problem.num_first
        random_part = np.bincount(self._columns[in_technology], by_element[in_technology], size)
        return -prices.sum(axis=0) @ self._technology - random_part

    def pooled(self, x: Floats, scenarios: Floats) -> Prices:
        """Lower bounds from the pool alone; minus infinity where it has nothing for that q."""
        objectives = self.objectives(x, scenarios)
        duals, known = np.zeros_like(objectives), np.zeros(len(scenarios), bool)
        for group, members in self._groups(scenarios):
            if group in self._pools:
                pool, known[members] = self._pools[group], True
                for part in np.array_split(members, 1 + len(members) * len(pool) // MOST_ELEMENTS):
                    duals[part] = pool[np.argmax(objectives[part] @ pool.T, axis=1)]
        values = np.where(known, (objectives * duals).sum(axis=1), -np.inf)
        # A dual near its penalty marks a violated row, and its term over the penalty is the amount.
        violations = (np.abs(duals) > 0.5 * self._penalty) * objectives * duals / self._penalty
        infeasible = violations.sum(axis=1) > 1e-5 * (1 + np.abs(objectives).max(axis=1))
        return Prices(values, duals, infeasible)

    def grow_pool(self, x: Floats, scenarios: Floats) -> bool:
        """Anneal each scenario's dual, keep those that beat the pool, and say whether any did."""
        objectives, before = self.objectives(x, scenarios), self.pooled(x, scenarios).values
        duals, has_grown = np.zeros_like(objectives), False
        for start in range(0, len(scenarios), self.batch):
            part = slice(start, start + self.batch)
            duals[part] = self._anneal(scenarios[part], objectives[part])
        values = (objectives * duals).sum(axis=1)
        tolerances = 1e-7 * (1 + np.abs(values))
        for at in np.flatnonzero(values > before + tolerances):
            group = scenarios[at, self._is_cost].tobytes()
            pool = self._pools.get(group, duals[:0])
            if (pool @ objectives[at]).max(initial=-np.inf) < values[at] - tolerances[at]:
                self._pools[group], has_grown = np.vstack([pool, duals[at]]), True
        return has_grown

    def annealed(self, x: Floats, scenarios: Floats) -> Prices:
        """The prices once every scenario's own dual has been annealed."""
        self.grow_pool(x, scenarios)
        return self.pooled(x, scenarios)

    def _groups(self, scenarios: Floats) -> list[tuple[bytes, Indices]]:
        """Each distinct q, and the scenarios that have it. They share a dual region."""
        if not self.has_random_costs:
            return [(b"", np.arange(len(scenarios)))]
        costs, group = np.unique(scenarios[:, self._is_cost], axis=0, return_inverse=True)
        return [
            (cost.tobytes(), np.flatnonzero(group.ravel() == i)) for i, cost in enumerate(costs)
        ]

    def _region(self, scenario: Floats) -> Reduction:
        group = scenario[self._is_cost].tobytes()
        if group not in self._regions:
            dual = self._problem.recourse(scenario, np.zeros(self._problem.num_first)).dual()
            boxed = dual.replace(
                lower=np.maximum(dual.lower, -self._penalty),
                upper=np.minimum(dual.upper, self._penalty),
            )
            self._regions[group] = reduce(boxed)
        return self._regions[group]

    def _anneal(self, scenarios: Floats, objectives: Floats) -> Floats:
        """The best dual point found for each of up to `batch` scenarios."""
        regions = [self._region(scenario) for scenario in scenarios]
        # All duals are padded to one shape, and the batch is filled with repeats, to compile once.
        shape = max(len(region.matrix) for region in regions) // 8 * 8 + 8, self.num_duals
        starts = [_start(*pair, shape) for pair in zip(regions, objectives, strict=True)]
        filled = np.resize(np.arange(len(starts)), self.batch)
        duals, goals = jax.tree.map(lambda *leaves: np.array(leaves)[filled], *starts)
        ones, mesh = np.ones(self.batch), self._run.mesh_for(self.batch)
        for _ in range(_MOST_CHUNKS):
            self._calls += 1
            key = self._run.key(1000 + self._calls)
            schedules = Gated(duals.kappa, goals, 1.6 * ones, 2 * ones)
            duals = jax.device_get(_anneal_batch(key, duals, schedules, self._together, mesh))
            stop_if_asked()
            if (duals.kappa >= 0.99 * goals).all():
                break
        self.unsettled += int((duals.kappa < 0.99 * goals)[: len(regions)].sum())
        found = zip(regions, duals.best, strict=False)
        return np.array([region.candidate(z[: region.dimension]) for region, z in found])


def _start(
    region: Reduction, objective: Floats, shape: tuple[int, int]
) -> tuple[_DualChains, float]:
    """Chains at the centre of a dual region padded to `shape`, and the κ that they must reach."""
    dimension = shape[1]
    cost = np.pad(-objective @ region.lift.matrix, (0, dimension - region.dimension))
    prepared = prepare_reduced(region, np.float64, 0, shape, tilted=True)
    scale = np.abs(cost).max() or 1.0
    goal = dimension / (_ACCURACY * (1e-3 * scale + np.abs(objective * region.lift.origin).sum()))
    positions = on_host(np.zeros((_CHAINS, dimension)))
    kernel, kappa = prepared.own_kernel.replace(cost=cost), on_host(np.asarray(0.1 / scale))
    return _DualChains(kernel, positions, kappa, best=positions[0]), goal
