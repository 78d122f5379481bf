"""The cost of a decision in each of many scenarios, checked against the model's own arrays.

A *subproblem* is the whole core model with one scenario's data. Fixing x by its bounds leaves the
recourse, and the reduced costs of x are then the slope of a Benders cut. Leaving x free gives the
decision that would be made if the scenario were known in advance.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.checks import duality
from mc2jax.checks.feasibility import FAR_LIMIT, Constraints, is_feasible, limit_size
from mc2jax.checks.matrices import Sparse
from mc2jax.checks.models import constraints_of
from mc2jax.geometry.padding import round_up
from mc2jax.linear.annealer import solve_continuous
from mc2jax.model.problem import INTEGER, Floats, Indices, Mask, Problem
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE
from mc2jax.model.two_stage import TwoStageProblem
from mc2jax.presolve.matrices import power_of_two
from mc2jax.presolve.patterns import relaxation
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext
from mc2jax.simplex.dual import BLOCKED, BasicSolution
from mc2jax.stochastic.subproblems import Shared, Subproblem, subproblem_solver
from mc2jax.stopping import stop_if_asked

# Each subproblem works on a dense tableau of the core model, with at most this many elements.
MAX_CORE_ELEMENTS = 20_000_000
# A subproblem is taken to last this many times the work that its pivots count.
_OVERHEAD = 2.0
# The work of one call from the host, and of checking one entry of one subproblem.
_CALL_WORK, _CHECK_WORK = 2e6, 100.0
# The nodes that may wait in one tree: at least so many, or as many as hold so many values.
_LEAST_DEPTH, _WAITING_VALUES = 128, 2**14


class Unbounded(Exception):
    """Some scenario's cost falls without end."""


class Unsolved(Exception):
    """Some scenario's model could be neither solved nor shown to be infeasible."""


class Prices(NamedTuple):
    """What is known of each of J subproblems. Costs are those of both stages.

    Attributes:
        costs: The cost of a checked point, shape (J,), or infinity if none was found.
        bounds, slopes: A checked lower bound on the relaxation's cost, and its derivative by x,
            shapes (J,) and (J, n₁). The bound is minus infinity if there is none.
        is_infeasible: Where the relaxation has no point. The bound is then positive, and it and
            its slope give a plane that is not positive at any feasible x.
        is_settled: Where the relaxation is infeasible, or its bound meets the cost.
        is_complete: Where the search ended by itself, on a relaxation that has a bound.
        decisions: Each point's x, shape (J, n₁).
    """

    costs: Floats
    bounds: Floats
    slopes: Floats
    is_infeasible: Mask
    is_settled: Mask
    is_complete: Mask
    decisions: Floats


class _Data(NamedTuple):
    """Subproblems in the model's own units: costs, changes to the matrix, and limits."""

    cost: Floats
    changes: Floats
    lower: Floats
    upper: Floats


class Recourse:
    """A two-stage model that minimises, scaled and padded for the compiled pivots.

    Attributes:
        chunk: The most subproblems that one call of the compiled program takes.
        work: What its subproblems have spent, in nanoseconds.
    """

    def __init__(self, problem: TwoStageProblem, run: RunContext) -> None:
        self.problem, self.run, self.work = problem, run, 0.0
        core, law = problem.core, problem.law
        self._relaxed, self._whole = relaxation(core), core.integrality == INTEGER
        rows, size = core.matrix.shape
        self._is_cost, self._is_side = law.rows == COST, law.columns == RIGHT_SIDE
        self._is_inner = ~self._is_cost & ~self._is_side
        self._inner = law.rows[self._is_inner], law.columns[self._is_inner]
        # A nonzero wherever some subproblem has one, and for each change its place among them.
        changed = sparse.csr_array((np.ones(len(self._inner[0])), self._inner), (rows, size))
        pattern = sparse.csr_array(abs(core.matrix) + changed).sorted_indices()
        own_rows, own_columns = pattern.nonzero()
        changed_at = self._inner[0] * size + self._inner[1]
        places = np.searchsorted(own_rows * size + own_columns, changed_at)
        self._to_nonzeros = sparse.eye_array(pattern.nnz, format="csr")[places]
        self._nonzeros = Sparse(pattern).with_values(core.matrix.toarray()[own_rows, own_columns])

        # A core may hold placeholders, so the mean scenario says what is small.
        mean = law.mean()
        typical = core if mean is None else problem.realised(mean)
        self._with_integers = constraints_of(relaxation(typical).replace(integrality=self._whole))
        self._constraints = self._with_integers._replace(whole=None)
        self._units = self._constraints.units
        columns = self._units[:size]
        self._cost_unit = float(power_of_two(np.abs(typical.cost * columns).max()))
        # Models of about the same size share a compiled program.
        height, width = (max(16, round_up(count, 8)) for count in (rows, size))
        self._entries = np.append(np.arange(size), width + np.arange(rows))
        self._matrix = np.zeros((height, width))
        self._matrix[:rows, :size] = core.matrix.toarray() * columns / self._units[size:, None]
        self._num_changes = 2 ** max(3, len(self._inner[0]).bit_length())

        sizes, devices = run.policy.scenarios, run.devices
        slots = int(np.clip(sizes.call_elements // self._matrix.size, 1, sizes.call_scenarios))
        mesh = Mesh(np.array(devices), ("scenarios",)) if len(devices) > 1 else None
        depth = max(_LEAST_DEPTH, _WAITING_VALUES // width) if self._whole.any() else 2
        self._program = subproblem_solver(run.policy.platform, depth, mesh)
        self.chunk = slots * len(devices)
        entries = height + width
        self._usual_work = 1e6 + 20.0 * entries * (300 + 6 * entries + self._matrix.size / 4)

    def data(self, scenarios: Floats, x: Floats | None) -> _Data:
        """With x given, the first stage's own limits are someone else's to check."""
        problem, law, count = self.problem, self.problem.law, len(scenarios)
        size, lower, upper = len(self._whole), self._relaxed.entry_lower, self._relaxed.entry_upper
        if x is not None:
            lower, upper = np.append(x, lower[len(x) :]), np.append(x, upper[len(x) :])
            first_rows = slice(size, size + problem.num_first_rows)
            lower[first_rows], upper[first_rows] = -np.inf, np.inf
        cost, shift = np.tile(problem.core.cost, (count, 1)), np.zeros((count, len(lower)))
        cost[:, law.columns[self._is_cost]] += scenarios[:, self._is_cost]
        shift[:, size + law.rows[self._is_side]] = scenarios[:, self._is_side]
        return _Data(cost, scenarios[:, self._is_inner], lower + shift, upper + shift)

    def slack_bases(self, count: int) -> Mask:
        """For so many subproblems, the basis in which the rows are basic."""
        rows, size = self._matrix.shape
        return np.tile(np.arange(size + rows) >= size, (count, 1))

    def shared_at(self, is_basic: Mask) -> Shared:
        """What the subproblems share, with the tableau of that basis as their reference."""
        rows, size = self._matrix.shape
        if not len(self._inner[0]) and is_basic[:size].any():
            system = np.hstack([self._matrix, -np.eye(rows)])
            tableau = -scipy.linalg.solve(system[:, is_basic], system[:, ~is_basic])
            tableau = np.ascontiguousarray(np.where(np.abs(tableau) > 1e-12, tableau, 0))
        else:
            is_basic, tableau = self.slack_bases(1)[0], self._matrix
        order = np.argsort(is_basic, kind="stable").astype(np.int32)
        nonbasic, basic = order[:size], order[size:]
        cost = np.zeros(size + rows)
        cost[: len(self._whole)] = self._scaled_cost(self.problem.core.cost)
        norms, reduced = 1 + (tableau**2).sum(axis=1), cost[nonbasic] + cost[basic] @ tableau
        place, origin = np.argsort(order).astype(np.int32), (np.zeros(size), np.zeros(rows))
        limits = np.abs([self._constraints.lower, self._constraints.upper])
        sizes = limit_size(limits.min(axis=0), self._constraints.floors, FAR_LIMIT)
        extent = (np.nan_to_num(limits, posinf=0) / self._units).max()
        places = (self._inner[0] * size + self._inner[1]).astype(np.int32)
        reference = nonbasic, basic, place, tableau, norms, reduced, *origin, 0.0
        return Shared(
            matrix=_on_device(self._matrix),
            reference=BasicSolution(*map(_on_device, reference)),
            places=_on_device(np.pad(places, (0, self._num_changes - len(places)))),
            starts_afresh=_on_device(len(places) > 0),
            has_own_costs=_on_device(self._is_cost.any()),
            whole=_on_device(np.zeros(size, bool)),
            tolerance=_on_device(self._scaled(3e-8 * sizes) + 1e-12),
            far=_on_device(np.clip(1e3 * extent, 1e6, 1e9)),
            smallest_pivot=_on_device(1e-7),
            most_work=_on_device(self._usual_work),
        )

    def started_near(self, shared: Shared, typical: _Data, tree_work: float) -> Shared:
        """With the reference on a typical subproblem's limits, and with trees if they get work."""
        reference = jax.tree.map(np.asarray, shared.reference)
        lower, upper = (self._scaled(side[0])[reference.nonbasic] for side in typical[2:])
        at_lower = np.isinf(upper) | (reference.reduced >= 0) & np.isfinite(lower)
        values = np.where(at_lower, lower, upper)
        values = np.where(np.isfinite(values), values, 0)
        moved = shared.reference._replace(
            nonbasic_values=_on_device(values), basic_values=_on_device(reference.tableau @ values)
        )
        if tree_work:
            whole = _on_device(np.pad(self._whole, (0, len(values) - len(self._whole))))
            shared = shared._replace(whole=whole, most_work=_on_device(tree_work / _OVERHEAD))
        return shared._replace(reference=moved)

    def solve(self, shared: Shared, data: _Data, bases: Mask) -> tuple[Prices, Mask]:
        """Solve and check up to `chunk` subproblems. Also returns their new bases."""
        stop_if_asked()
        size, count, devices = len(self._whole), len(bases), len(self.run.devices)
        rows, columns = self._inner
        changes = data.changes * self._units[columns] / self._units[size + rows]
        subproblems = (
            _widened(self._scaled_cost(data.cost), self._matrix.shape[1]),
            _widened(changes, self._num_changes),
            self._scaled(data.lower),
            self._scaled(data.upper),
            bases,
        )
        each, most = -(-count // devices), self.chunk // devices
        slots = self.run.policy.slots_for(each, self._matrix.size, most)
        dealt = np.minimum(np.arange(slots * devices).reshape(-1, devices).T, count - 1)
        counts = np.bincount(np.arange(count) % devices, minlength=devices).astype(np.int32)
        chunk = Subproblem._make(part[dealt] for part in subproblems)
        # NaN marks a subproblem without a point.
        with jax.debug_nans(False):
            on_device = self._program(shared, chunk, counts)
        slot, device = np.divmod(np.arange(count), devices)
        found = jax.tree.map(lambda part: np.asarray(part)[device, slot], on_device)
        self.work += _OVERHEAD * found.work.sum() + _CALL_WORK + _CHECK_WORK * data.lower.size
        points = found.x[:, :size] * self._units[:size]
        whole = np.asarray(shared.whole)[:size]
        points = np.where(whole, np.round(points), points)
        duals = found.duals[:, : len(self._units) - size] / self._units[size:]
        is_blocked = found.status == BLOCKED
        prices = self._checked(data, points, duals * self._cost_unit, is_blocked, bool(whole.any()))
        # Without a bound, the point may only be where the pivots gave up on a ray.
        is_complete = found.is_complete & np.isfinite(prices.bounds)
        return prices._replace(is_complete=is_complete), found.is_basic

    def annealed(self, scenario: Floats, data: _Data) -> Prices:
        """One subproblem's relaxation by the annealer, which is slow but takes any scale or ray."""
        size, lower, upper = len(self._whole), data.lower[0], data.upper[0]
        limits = lower[size:], upper[size:], lower[:size], upper[:size]
        model = Problem(data.cost[0], self.problem.realised(scenario).matrix, *limits)
        *_, result = solve_continuous(model, self.run)
        if result.status == Status.UNBOUNDED:
            raise Unbounded
        duals = result.ray if result.duals is None else result.duals
        if duals is None:
            raise Unsolved
        point = np.full(size, np.nan) if result.x is None else result.x
        return self._checked(data, point[None], duals[None], np.array([result.x is None]))

    def _checked(
        self, data: _Data, points: Floats, duals: Floats, is_blocked: Mask, is_whole: bool = False
    ) -> Prices:
        """What the points and the rows' multipliers prove."""
        constant, first, size = self.problem.core.constant, self.problem.num_first, len(self._whole)
        matrix = self._nonzeros
        if data.changes.size:
            matrix = matrix.with_values(matrix.values + data.changes @ self._to_nonzeros)
        constraints = self._with_integers if is_whole else self._constraints
        constraints = constraints._replace(matrix=matrix, lower=data.lower, upper=data.upper)
        points = np.clip(points, data.lower[:, :size], data.upper[:, :size])
        values = (data.cost * points).sum(axis=1)
        # The multipliers of a blocked subproblem are those of a zero cost.
        bound = _dual_bounds(constraints, np.where(is_blocked[:, None], 0, data.cost), duals)
        is_infeasible = is_blocked & bound.is_contradiction
        has_point = is_feasible(constraints, points)
        yardsticks = duality.gap_scale(constraints, data.cost, None, values, 0.0)
        is_close = ~is_blocked & duality.closes_gap(values, bound.value, 10 * yardsticks)
        return Prices(
            np.where(has_point, values + constant, np.inf),
            np.select([is_infeasible, is_blocked], [bound.value, -np.inf], bound.value + constant),
            bound.reduced_costs[:, :first],
            is_infeasible,
            is_infeasible | (has_point & is_close),
            np.ones_like(is_blocked),
            points[:, :first].copy(),
        )

    def _scaled_cost(self, cost: Floats) -> Floats:
        return cost * (self._units[: len(self._whole)] / self._cost_unit)

    def _scaled(self, entries: Floats) -> Floats:
        """Values of the entries in the pivots' units, with zeros for the padding."""
        padded = np.zeros((*entries.shape[:-1], sum(self._matrix.shape)))
        padded[..., self._entries] = entries / self._units
        return padded


class Subproblems:
    """Scenarios, shape (J, k), that keep their bases from one decision to the next."""

    def __init__(self, recourse: Recourse, scenarios: Floats) -> None:
        self._recourse, self.scenarios = recourse, scenarios
        self._typical = scenarios.mean(axis=0, keepdims=True)
        self._bases = recourse.slack_bases(len(scenarios))
        self._shared: Shared | None = None

    def price(self, x: Floats | None, tree_work: float = 0.0) -> Prices:
        """Solve each subproblem with the first stage fixed at x, or free if x is None.

        Args:
            x: The decision, shape (n₁,).
            tree_work: The most work for one tree. With none, the integers are relaxed.

        Raises:
            Unbounded: A relaxation's cost falls without end.
            Unsolved: Neither the pivots nor the annealer could settle a relaxation.
        """
        recourse, count = self._recourse, len(self.scenarios)
        typical = recourse.data(self._typical, x)
        if self._shared is None:
            slack = recourse.slack_bases(1)
            _, self._bases[:] = recourse.solve(recourse.shared_at(slack[0]), typical, slack)
            self._shared = recourse.shared_at(self._bases[0])
        shared = recourse.started_near(self._shared, typical, tree_work)
        parts = np.split(np.arange(count), np.arange(recourse.chunk, count, recourse.chunk))
        found = [self._price_some(shared, part, x, tree_work > 0) for part in parts]
        return Prices(*map(np.concatenate, zip(*found, strict=True)))

    def _price_some(
        self, shared: Shared, chosen: Indices, x: Floats | None, has_trees: bool
    ) -> Prices:
        recourse = self._recourse
        data = recourse.data(self.scenarios[chosen], x)
        prices, self._bases[chosen] = recourse.solve(shared, data, self._bases[chosen])
        if has_trees:
            return prices
        # What fails its check is pivoted again from the matrix itself, and after that annealed.
        if (failed := np.flatnonzero(~prices.is_settled)).size:
            finer = shared._replace(
                starts_afresh=_on_device(True), smallest_pivot=_on_device(1e-10)
            )
            again = _Data(*(part[failed] for part in data))
            found, bases = recourse.solve(finer, again, self._bases[chosen[failed]])
            self._bases[chosen[failed]] = bases
            _overwrite(prices, failed, found)
        for failed in np.flatnonzero(~prices.is_settled)[:, None]:
            again = _Data(*(part[failed] for part in data))
            found = recourse.annealed(self.scenarios[chosen[failed[0]]], again)
            if not (np.isfinite(found.bounds) & (np.isfinite(found.costs) | found.is_infeasible)):
                raise Unsolved
            _overwrite(prices, failed, found)
            self._bases[chosen[failed]] = recourse.slack_bases(1)
        return prices


def _dual_bounds(constraints: Constraints, cost: Floats, duals: Floats) -> duality.Bound:
    """Each subproblem's bound. Implied bounds are slow, so only those that need them get them."""
    bound = duality.dual_bound(constraints, cost, duals, reach=constraints.box)
    if (rest := np.flatnonzero(bound.value == -np.inf)).size:
        matrix, lower, upper = constraints.matrix, constraints.lower[rest], constraints.upper[rest]
        matrix = matrix.with_values(matrix.values[rest]) if matrix.values.ndim > 1 else matrix
        few = constraints._replace(matrix=matrix, lower=lower, upper=upper)
        bound.value[rest] = duality.dual_bound(few, cost[rest], duals[rest]).value
    return bound


def _overwrite(prices: Prices, places: Indices, found: Prices) -> None:
    for old, new in zip(prices, found, strict=True):
        old[places] = new


def _widened(values: Floats, width: int) -> Floats:
    return np.pad(values, ((0, 0), (0, width - values.shape[1])))


def _on_device(values: ArrayLike) -> Array:
    return jax.device_put(np.asarray(values))
