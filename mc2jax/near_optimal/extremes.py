"""The least value of one linear form after another on a feasible set, each with its proof.

HiGHS works on a condensed copy of the set. Only the form changes between two solves, so the
last basis stays feasible and the primal simplex method goes on from it. Points, dual bounds and
rays are checked against the model as given.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from mc2jax.checks import certificates, duality, feasibility
from mc2jax.checks.models import constraints_of
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.presolve import highs
from mc2jax.presolve.condensing import Condensed
from mc2jax.presolve.feasibility import as_system, find_feasible
from mc2jax.presolve.system import System

_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# HiGHS overlooks reduced costs under its tolerance, which a check may not. This shows them to it.
_MAGNIFIED = 2.0**14
# The nanoseconds of one of HiGHS's pivots, for each row and column of its model.
_PIVOT_WORK = 20
# With pivots of this much work a solve may be long, and has to be stopped from inside.
_SLOW_PIVOT = 2e5
# An entry this near a limit, for the size of its terms, is on it.
_ON_LIMIT = 1e-11
_STATUSES = np.array(
    [getattr(highspy.HighsBasisStatus, name) for name in ("kLower", "kUpper", "kBasic")], object
)


class Extreme(NamedTuple):
    """What minimising one form found. Every part of it has been checked.

    Attributes:
        x: A feasible point, or None if HiGHS gave none.
        is_least: Whether a dual bound shows that no point is better than `x`.
        ray: A direction that stays feasible, if the form falls along it without end.
    """

    x: Floats | None = None
    is_least: bool = False
    ray: Floats | None = None


class _Vertex(NamedTuple):
    """A checked point, and HiGHS's multipliers there for a condensed cost whose largest is 1."""

    cost: Floats
    x: Floats
    reduced_costs: Floats
    duals: Floats


class Extremes:
    """Minimises linear forms over the rows and bounds of a model. Its objective is ignored.

    Attributes:
        problem: The model, without its objective.
        start: A feasible point.
        work: About how many nanoseconds HiGHS has taken. It is counted in pivots, not by a clock.

    Raises:
        Infeasible: With a checked proof.
        GeometryError: If neither a point nor such a proof passes its check.
    """

    def __init__(self, problem: Problem, start: Floats | None = None) -> None:
        """A feasible `start`, at best a vertex, spares HiGHS a cold solve."""
        self.problem = problem.without_objective().replace(sense="min")
        self._scratch, self._system = self.problem.replace(), as_system(problem)
        # Looking these up reads the whole model, which would take as long as a check.
        self._constraints = constraints_of(self._scratch)
        self.work = 0.0
        self._load()
        if start is not None and feasibility.is_feasible(self._constraints, start):
            if not self.move_to(start):
                self._make_room_for(start)
                self.move_to(start)
        else:
            start = self._cold_start()
        self.start = start

    def copy(self) -> "Extremes":
        """Another at the same basis, for use on another thread."""
        other = copy.copy(self)
        other._scratch, other._highs, other.work = self.problem.replace(), self._loaded(), 0.0
        other._highs.setBasis(self._highs.getBasis())
        return other

    @property
    def pivot_work(self) -> float:
        """About how many nanoseconds one pivot takes."""
        return _PIVOT_WORK * len(self._condensed.system.lower)

    def lower_bounds(self, forms: sparse.csr_array) -> Floats:
        """For each row of `forms`, the least value that the condensed bounds alone allow."""
        system, costs = self._condensed.system, forms @ self._condensed.lift
        return forms @ self._condensed.origin + least_on_box(costs, system.lower, system.upper)

    def order(self, forms: sparse.csr_array) -> Indices:
        """A quick order in which to minimise the rows of `forms`.

        Forms of one condensed variable come together, and so share a solve. Those that push a
        variable up come first, as their points leave many others at their lower bounds.
        """
        costs = sparse.csr_array(forms @ self._condensed.lift)
        columns = np.arange(1.0, costs.shape[1] + 1)
        return np.lexsort((abs(costs.sign()) @ columns, costs.sum(axis=1) > 0))

    def bounds_prove(self, form: Floats, value: float) -> bool:
        """Whether the condensed bounds alone show that the form is nowhere below `value`."""
        rows = self._condensed.system.matrix.shape[0]
        duals = self._condensed.restore_duals(form, self._condensed.cost(form), np.zeros(rows))
        return self._proves(form, value, duals)

    def minimise(self, form: Floats) -> Extreme:
        """The first answer with a proof, or else the best point that any attempt found."""
        best = Extreme()
        for found in self._attempts(form):
            if found.is_least or found.ray is not None:
                return found
            if found.x is not None and (best.x is None or form @ found.x < form @ best.x):
                best = found
        return best

    def low_point(self, form: Floats) -> Floats | None:
        """The first checked point at which HiGHS stops, whether or not it is proved least."""
        for found in self._attempts(form):
            if found.x is not None or found.ray is not None:
                return found.x
        return None

    def _load(self) -> None:
        self._condensed = Condensed(self._system)
        self._highs = self._loaded()
        self._last: _Vertex | None = None

    def _loaded(self) -> highspy.Highs:
        solver = highs.load(self._condensed.system)
        if self.pivot_work < _SLOW_PIVOT:
            # Asking Python at each pivot whether to stop would hold up the other threads.
            solver.cbSimplexInterrupt.clear()
        return solver

    def _cold_start(self) -> Floats:
        start = self._solve(np.zeros(self.problem.num_variables)).x
        if start is not None:
            return start
        # The set is empty, or so thin that only our tolerance finds a point.
        start = find_feasible(self.problem)
        self._make_room_for(start)
        return start

    def _make_room_for(self, x: Floats) -> None:
        """Widen the limits that a checked point breaks."""
        entries, (matrix, lower, upper) = self._system.entries(x), self._system
        self._system = System(matrix, np.minimum(lower, entries), np.maximum(upper, entries))
        self._load()

    def move_to(self, x: Floats) -> bool:
        """Make a basis of the limits that x is on, and say whether HiGHS finds it feasible."""
        system, z = self._condensed.system, self._condensed.condense(x)
        entries, rounding = system.entries(z), _ON_LIMIT * (1 + abs(system.normals()) @ np.abs(z))
        is_on = [entries <= system.lower + rounding, entries >= system.upper - rounding]
        statuses = _STATUSES[np.select(is_on, [0, 1], 2)].tolist()
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = statuses[: len(z)], statuses[len(z) :]
        basis.alien = True  # HiGHS completes it, or cuts it down
        self._highs.setBasis(basis)
        return highs.answer_status(self._highs) != highspy.HighsModelStatus.kInfeasible

    def _attempts(self, form: Floats) -> Iterator[Extreme]:
        """Ever slower ways to an answer. The last vertex serves if its cost was the same."""
        cost, _ = _unit_cost(self._condensed, form)
        if self._last is not None and np.array_equal(cost, self._last.cost):
            yield self._with_proof(self._condensed, form, self._last)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        yield self._solve(form)
        # A fresh factorisation sheds the rounding that many updates have left.
        self._highs.setBasis(self._highs.getBasis())
        yield self._solve(form, _MAGNIFIED)
        self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        yield self._solve(form)
        cone = highs.recession_cone(self._system)
        yield self._checked_ray(form, highs.falling_direction(cone, form))
        # Last, cold solves without the eliminations, which may have lost digits.
        plain = Condensed(self._system, rounds=0)
        for tolerance in (1e-10, 1e-7):
            vertex = self._vertex(highs.load(plain.system, tolerance=tolerance), plain, form)
            yield self._with_proof(plain, form, vertex)

    def _solve(self, form: Floats, cost_scale: float = 1.0) -> Extreme:
        self._last = self._vertex(self._highs, self._condensed, form, cost_scale)
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kUnbounded:
            _, has_ray, ray = self._highs.getPrimalRay()  # type: ignore[attr-defined]
            return self._checked_ray(form, self._condensed.lift @ ray if has_ray else None)
        return self._with_proof(self._condensed, form, self._last)

    def _vertex(
        self, solver: highspy.Highs, condensed: Condensed, form: Floats, cost_scale: float = 1.0
    ) -> _Vertex | None:
        """Where the solver stops, if that is a feasible point, whatever it says of it."""
        cost, _ = _unit_cost(condensed, form)
        solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost_scale * cost)
        highs.answer_status(solver)
        pivots = max(solver.getInfoValue("simplex_iteration_count")[1], 1)
        self.work += pivots * self.pivot_work
        solution = solver.getSolution()
        if len(cost) and not (solution.value_valid and solution.dual_valid):
            return None
        x = condensed.restore(np.array(solution.col_value))
        x = np.clip(x, self.problem.lower, self.problem.upper)
        if not feasibility.is_feasible(self._constraints, x):
            return None
        reduced_costs, duals = np.array(solution.col_dual), np.array(solution.row_dual)
        return _Vertex(cost, x, reduced_costs / cost_scale, duals / cost_scale)

    def _with_proof(self, condensed: Condensed, form: Floats, vertex: _Vertex | None) -> Extreme:
        if vertex is None:
            return Extreme()
        _, scale = _unit_cost(condensed, form)
        duals = condensed.restore_duals(form, scale * vertex.reduced_costs, scale * vertex.duals)
        return Extreme(vertex.x, self._proves(form, float(form @ vertex.x), duals))

    def _proves(self, form: Floats, value: float, duals: Floats) -> bool:
        bound = certificates.dual_bound(self._with_objective(form), duals)
        size = duality.gap_scale(self._constraints, form, None, value, 0.0)
        return bound is not None and bool(duality.closes_gap(value, bound, size))

    def _checked_ray(self, form: Floats, ray: Floats | None) -> Extreme:
        if ray is None:
            return Extreme()
        ray = duality.without_rounding(ray, self._constraints.units[: len(ray)])
        is_ray = certificates.proves_unbounded(self._with_objective(form), self.start, ray)
        return Extreme(ray=ray if is_ray else None)

    def _with_objective(self, form: Floats) -> Problem:
        """The model with the form as its objective. One copy serves all, to be scaled once."""
        self._scratch.cost = form
        return self._scratch


def least_on_box(forms: sparse.csr_array, lower: Floats, upper: Floats) -> Floats:
    """The least value of each row of `forms` between the variables' bounds."""
    terms = sparse.csr_array(forms, copy=True)
    terms.eliminate_zeros()
    terms.data *= np.where(terms.data > 0, lower[terms.indices], upper[terms.indices])
    return terms.sum(axis=1)


def _unit_cost(condensed: Condensed, form: Floats) -> tuple[Floats, float]:
    """The form on the condensed variables, over its largest element; and that element's size."""
    cost = condensed.cost(form)
    scale = float(np.abs(cost).max(initial=0)) or 1.0
    return cost / scale, scale
