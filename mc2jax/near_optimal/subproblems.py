"""Short HiGHS solves of a model with integers, under another cost and with some of them held.

Under a time limit a solve's work is the nanoseconds that it took. Without one it is counted from
HiGHS's pivots, so that a seed fixes the result.
"""

import itertools
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from mc2jax.checks import feasibility
from mc2jax.checks.models import constraints_of
from mc2jax.integer.presolve.rewriting import snapped, with_switches
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.patterns import switched, with_switch_values
from mc2jax.presolve.system import System
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.stopping import SIGNAL, StopSignal, stop_if_asked

Limits = tuple[float, float]

# The work of setting a solve up, of each nonzero in that, and of a pivot for each row and column.
_SETUP_WORK, _NONZERO_WORK, _PIVOT_WORK = 5e6, 2e3, 70
# HiGHS asks whether to stop so often before it branches, and then once in about so many pivots.
_FIRST_CHECKS, _PIVOTS_PER_CHECK = 10, 30
_NO_FRACTION = 1e-12
_STATUS = highspy.HighsModelStatus
# A solve near a known point has no use for HiGHS's ways to a first one, nor for a tight gap.
_NEARBY = {
    "mip_rel_gap": 0.1,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}
# One with under this much work does better to branch at once than to cut, probe and recurse.
_BRIEF_WORK = 0.8 * SECOND
_BRIEF = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_root_presolve_only": True,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
}
_PROVING = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": 1e-8}


class Allowance:
    """What one stage may spend: a share of the time left, or with no limit some counted work."""

    def __init__(self, run: RunContext, share: float, work: float) -> None:
        self._budget, self._spent = run.budget.part(share), 0.0
        self.total = work if self._budget.limit is None else self._budget.limit * SECOND

    def spend(self, work: float) -> None:
        self._spent += work

    @property
    def left(self) -> float:
        if self._budget.limit is None:
            return self.total - self._spent
        return self._budget.remaining * SECOND

    @property
    def used(self) -> float:
        """The share that is gone."""
        return 1 - self.left / self.total


class Solved(NamedTuple):
    """What a solve found.

    Attributes:
        x: A point that passed the check against the model as given, or None.
        bound: By HiGHS, the least that the cost can be. It is infinite if there is no point.
        is_finished: Whether the solve ended of itself.
    """

    x: Floats | None
    bound: float
    is_finished: bool
    work: float


class Relaxed(NamedTuple):
    """Where a solve of the relaxation stopped, and the basis from which another can go on."""

    x: Floats
    reduced_costs: Floats
    basis: highspy.HighsBasis | None = None
    work: float = 0.0


class Subproblems:
    """Minimises linear costs over a model that HiGHS does not refuse. Threads may share one.

    Every solve takes `energies`, the least and the most that the model's own energy may be.
    """

    def __init__(self, problem: Problem, run: RunContext) -> None:
        self._problem, self._constraints = problem, constraints_of(problem)
        self._is_timed, self._switched = run.budget.limit is not None, switched(problem)
        model = with_switches(problem)
        self._is_whole, size = model.integrality > 0, model.num_variables
        # In these units HiGHS's absolute tolerances are those of the check.
        floors = (constraints_of(model) if len(self._switched) else self._constraints).floors
        self._units = np.where(self._is_whole, 1, floors[:size])
        energy = model.sign * model.cost
        self._energy_unit = min(float(np.abs(energy * self._units).max()), 1.0) or 1.0
        system = System(model.matrix, model.entry_lower, model.entry_upper)
        system = system.with_rows(sparse.csr_array(energy[None]), *np.zeros((2, 1)))
        units = np.concatenate([self._units, floors[size:], [self._energy_unit]])
        self._system = system.in_units(units)
        self._columns = self._system.matrix.tocsc()

    def nearby(
        self, cost: Floats, energies: Limits, work: float, x: Floats, is_free: Mask
    ) -> Solved:
        """A good point among those that keep the integers of `x`, but for the free ones."""
        options = _NEARBY | _BRIEF if work < _BRIEF_WORK else _NEARBY
        is_held = self._is_whole & ~np.append(is_free, is_free[self._switched])
        return self._solve(cost, energies, work, x, is_held, options)

    def least(self, cost: Floats, energies: Limits, work: float, start: Floats | None) -> Solved:
        """The best point of the whole model, if there is time to prove it."""
        return self._solve(cost, energies, work, start, np.zeros_like(self._is_whole), _PROVING)

    def relaxed(self, cost: Floats, energies: Limits, work: float, last: Relaxed) -> Relaxed:
        """Go on from `last` towards the least point without integrality."""
        started, system, size = time.monotonic(), self._within(energies), len(cost)
        solver = self._loaded(system, self._in_units(cost)[0], work)
        if not self._is_timed:
            solver.setOptionValue("simplex_iteration_limit", int(work / _pivot_work(system)) + 1)
        if last.basis is not None:
            solver.setBasis(last.basis)
        solver.run()
        spent = self._work(started, system, solver.getInfo().simplex_iteration_count)
        found, basis = solver.getSolution(), solver.getBasis()
        if not (found.value_valid and found.dual_valid and basis.valid):
            return last._replace(work=spent)
        x, prices = self._units * found.col_value, np.abs(found.col_dual)
        return Relaxed(x[:size], prices[:size], basis, spent)

    def _solve(
        self,
        cost: Floats,
        energies: Limits,
        work: float,
        start: Floats | None,
        is_held: Mask,
        options: Mapping[str, float],
    ) -> Solved:
        started, (costs, scale) = time.monotonic(), self._in_units(cost)
        origin = np.zeros(len(cost)) if start is None else start
        z = with_switch_values(self._problem, origin) / self._units
        system, is_whole = self._holding(energies, z, is_held), self._is_whole[~is_held]
        solver = self._loaded(system, costs[~is_held], work)
        for name, value in options.items():
            solver.setOptionValue(name, value)
        everyone = np.arange(system.size, dtype=np.int32)
        solver.changeColsIntegrality(system.size, everyone, is_whole.astype(np.uint8))
        # The gap is then a share of the gain on the start.
        solver.changeObjectiveOffset(-float(costs[~is_held] @ z[~is_held]))
        if start is not None:
            solver.setSolution(system.size, everyone, z[~is_held])
        if not self._is_timed:
            _limit_pivots(solver, work / _pivot_work(system))
        solver.run()
        status, info, x = solver.getModelStatus(), solver.getInfo(), None
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            z[~is_held] = solver.getSolution().col_value
            x = self._checked(z, costs, energies, work)
        is_finished = status not in (_STATUS.kTimeLimit, _STATUS.kInterrupt)
        bound = math.inf if status == _STATUS.kInfeasible and start is None else -math.inf
        if is_whole.any() and (status == _STATUS.kOptimal or not is_finished):
            bound = scale * info.mip_dual_bound + float(cost @ origin)
        elif status == _STATUS.kOptimal:
            bound = scale * info.objective_function_value + float(cost @ origin)
        spent = self._work(started, system, info.simplex_iteration_count)
        return Solved(x, bound, is_finished, spent if is_finished else max(spent, work))

    def _checked(self, z: Floats, costs: Floats, energies: Limits, work: float) -> Floats | None:
        """HiGHS's point as a solution. If it leaned on the integers' fractions, it is redone."""
        is_whole, size = self._is_whole, self._problem.num_variables
        has_fractions = np.abs(z - z.round())[is_whole].max(initial=0) > _NO_FRACTION
        z = np.where(is_whole, z.round(), z)
        if has_fractions and not is_whole.all():
            solver = self._loaded(self._holding(energies, z, is_whole), costs[~is_whole], work)
            solver.run()
            if solver.getModelStatus() == _STATUS.kOptimal:
                z[~is_whole] = solver.getSolution().col_value
        z[self._switched] *= z[size:]
        x = snapped(self._problem, z * self._units)[0]
        return x if feasibility.is_feasible(self._constraints, x) else None

    def _in_units(self, cost: Floats) -> tuple[Floats, float]:
        """The cost of HiGHS's variables over its largest element, and that element's size."""
        cost = np.pad(cost, (0, len(self._switched))) * self._units
        scale = float(np.abs(cost).max()) or 1.0
        return cost / scale, scale

    def _within(self, energies: Limits) -> System:
        matrix, lower, upper = self._system
        least, most = np.array(energies) / self._energy_unit
        return System(matrix, np.append(lower[:-1], least), np.append(upper[:-1], most))

    def _holding(self, energies: Limits, z: Floats, is_held: Mask) -> System:
        """The model in the variables that can still move."""
        (_, lower, upper), matrix = self._within(energies), self._columns[:, ~is_held].tocsr()
        moved = np.append(np.zeros(len(z)), self._system.matrix @ (z * is_held))
        # A row with nothing left in it holds already, if only within the tolerance.
        has_terms = (np.diff(matrix.indptr) > 0) | ~is_held.any()
        kept = np.append(~is_held, has_terms)
        return System(matrix[has_terms], (lower - moved)[kept], (upper - moved)[kept])

    def _loaded(self, system: System, cost: Floats, work: float) -> highspy.Highs:
        stop_if_asked()
        solver = highs.load(system, cost, tolerance=1e-7)
        solver.setOptionValue("threads", 1)
        if self._is_timed:
            solver.setOptionValue("time_limit", max(work / SECOND, 1e-3))
        if work <= SECOND:
            # It will soon end anyway, and asking Python whether to stop holds up other threads.
            for check in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
                check.clear()
        return solver

    def _work(self, started: float, system: System, pivots: int) -> float:
        if self._is_timed:
            return (time.monotonic() - started) * SECOND
        setup = _SETUP_WORK + _NONZERO_WORK * system.matrix.nnz
        return setup + max(pivots, 0) * _pivot_work(system)


def _limit_pivots(solver: highspy.Highs, most: float) -> None:
    """With integers HiGHS has no such limit, but it asks whether to stop at fixed places."""
    signal, checks = SIGNAL.get() or StopSignal(), itertools.count(-_FIRST_CHECKS)
    solver.cbMipInterrupt.clear()  # this heeds Ctrl-C too
    solver.cbMipInterrupt.subscribe(
        lambda event: event.interrupt(signal.is_set or _PIVOTS_PER_CHECK * next(checks) > most)
    )


def _pivot_work(system: System) -> float:
    return _PIVOT_WORK * (len(system.lower) + 500)
