"""Neighbourhood search by block moves: a few walkers on a κ ladder, with swaps between chunks."""

import itertools
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mc2jax.drivers.mapping import map_in_turn
from mc2jax.geometry.polytope import Polytope
from mc2jax.kernels.block_move import Guide, Relaxation, Walker, walk
from mc2jax.presolve.feasibility import as_system
from mc2jax.problem import Floats, Problem
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.costs import CostModel

# Each walker's temperature, as a share of the distance from the best point to the relaxation.
_TEMPERATURES = np.array([0.06, 0.004, 0.015, 0.001])
# An entry with no limit gets this one in scaled units, or one far beyond the model's own.
_FAR = 1e7


def suits_block_moves(problem: Problem, costs: CostModel) -> bool:
    """Whether the model is linear and small enough for a dense tableau per walker."""
    size, integers = problem.num_rows * problem.num_variables, np.count_nonzero(problem.integrality)
    return (
        problem.hessian is None
        and 0 < size <= costs.most_for_block_moves
        and 0 < int(integers) <= 3000
    )


@partial(jax.jit, static_argnames="mesh")
def _chunk(shared: Any, walkers: Any, mesh: Mesh | None) -> Walker:
    def one(shared: Any, item: Any) -> Walker:
        (model, guide, work), (key, walker, kappa) = shared, item
        return walk(key, model, walker, guide, kappa, work)

    return map_in_turn(one, shared, walkers, mesh)


class NeighbourhoodSearch:
    def __init__(self, problem: Problem, run: RunContext) -> None:
        self._problem, self._rng = problem, np.random.default_rng(run.seed)
        size, rows, integers = (
            problem.num_variables,
            problem.num_rows,
            np.flatnonzero(problem.integrality),
        )
        system = as_system(problem)
        unit = system.equilibrated()[1][:size]
        unit = np.where(problem.integrality, 1, unit / np.exp(np.log(unit[integers]).mean()))
        largest = (abs(problem.matrix) * unit).max(axis=1).toarray().ravel()
        self._unit = np.append(unit, np.where(largest > 0, largest, 1))
        scaled = system.in_units(self._unit)
        cost = problem.sign * problem.cost * unit
        self._cost_unit, self._prices = (
            np.median(np.abs(cost[cost != 0])) if cost.any() else 1,
            np.zeros(size),
        )
        cost /= self._cost_unit
        # A little noise breaks the ties on which pivots could cycle.
        side = np.where(
            np.isfinite(problem.lower), 1.0, np.where(np.isfinite(problem.upper), -1.0, 0)
        )
        self._cost = cost + 1e-7 * side * self._rng.uniform(1, 2, size)
        limits = np.array([scaled.lower, scaled.upper])
        far = max(_FAR, 10 * np.abs(limits[np.isfinite(limits)]).max(initial=0))
        limits = np.clip(limits, -far, far)
        arrays: Any = (
            (scaled.matrix.toarray(), *limits),
            np.pad(self._cost, (0, rows)),
            integers,
            _affinity(problem),
        )
        self._model = Relaxation(Polytope(*arrays[0]), *arrays[1:])
        self._work = run.costs.pivots_per_chunk(rows, size)
        self._mesh, self._best = run.mesh_for(len(_TEMPERATURES)), np.inf
        self._guide = np.clip(0, problem.lower, problem.upper)
        self._floor: float | None = None
        order = np.arange(size + rows, dtype=np.int32)
        walker = (
            order[:size],
            order[size:],
            self._guide[integers],
            np.inf,
            0.0 * order,
            np.inf,
            np.ones(len(integers)),
        )
        self._walkers: Any = Walker(*(np.stack([part] * len(_TEMPERATURES)) for part in walker))  # type: ignore[arg-type]

    def guide_by(self, relaxed: Floats, reduced_costs: Floats | None) -> None:
        """Learn the relaxation's optimum, which sets the temperatures and steers the blocks."""
        self._guide = np.append(relaxed, self._guide[len(relaxed) :])
        self._floor, integers = self._energy(self._guide), self._model.integers
        if reduced_costs is not None:
            self._prices[: len(reduced_costs)] = np.abs(reduced_costs) / self._cost_unit
        self._walkers.values[:] = self._guide[integers].round()

    def adopt(self, x: Floats) -> None:
        """Move the coldest walker to the feasible point `x`, if it is better than any so far."""
        if self._energy(x) < self._best - 1e-6 * abs(self._energy(x)):
            values, energy = self._walkers.values.copy(), self._walkers.energy.copy()
            values[-1], energy[-1] = x[self._model.integers], self._energy(x)
            self._walkers, self._best = (
                self._walkers._replace(values=values, energy=energy),
                energy[-1],
            )

    def advance(self) -> Floats:
        """Run a chunk, and return each walker's best point in it."""
        scale = abs(self._best) if np.isfinite(self._best) else 1.0
        gap = (
            0.2 * scale if self._floor is None or np.isinf(self._best) else self._best - self._floor
        )
        gap = max(gap, 1e-3 * scale, 1e-6)
        kappas, integers = 1 / (_TEMPERATURES * gap), self._model.integers
        keys = self._rng.integers(2**32, size=(len(kappas), 2), dtype=np.uint32)
        shared = self._model, Guide(self._guide[integers], self._prices[integers] / gap), self._work
        walkers = jax.device_get(_chunk(shared, (keys, self._walkers, kappas), self._mesh))
        self._best = min(self._best, walkers.best_energy.min())
        source, rungs = np.arange(len(kappas)), np.argsort(kappas)
        energy = np.minimum(walkers.energy, 1e200)
        for hot, cold in itertools.pairwise(rungs):
            exponent = (kappas[cold] - kappas[hot]) * (energy[source[cold]] - energy[source[hot]])
            if exponent > -self._rng.exponential():
                source[[hot, cold]] = source[[cold, hot]]
        self._walkers = Walker(*(part[source] for part in walkers))
        return (walkers.best * self._unit)[np.isfinite(walkers.best_energy), : len(self._cost)]

    def _energy(self, x: Floats) -> float:
        return float(self._cost @ (x / self._unit[: len(x)]))


def _affinity(problem: Problem) -> Floats:
    """Where a short random walk through the rows leads from each integer."""
    pattern = (problem.matrix != 0) * 1.0
    to_rows = pattern / np.maximum(pattern.sum(axis=0), 1)
    to_columns = (pattern / np.maximum(pattern.sum(axis=1), 1)[:, None]).T
    integers = np.flatnonzero(problem.integrality)
    reached = np.zeros((problem.num_variables, len(integers)))
    reached[integers, np.arange(len(integers))] = 1
    total = np.zeros((len(integers), len(integers)))
    for _ in range(5):
        reached = to_columns @ (to_rows @ reached)
        total += reached[integers].T
    np.fill_diagonal(total, 0)
    return total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300)
