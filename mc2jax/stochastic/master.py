"""The master problem: x is annealed under the Benders cuts that the scenarios give."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.drivers.programs import solve_program
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.program import Program
from mc2jax.integer.solving import solve_integer
from mc2jax.integer.tree.packing import TreeShapes
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.patterns import relaxation
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.routines import routine_options
from mc2jax.simplex.search import Start
from mc2jax.stochastic.evaluation import GROUPS, Sample
from mc2jax.stochastic.recourse import Prices

# In place of a group: a cut that keeps x where some recourse is feasible, and a row with no cut.
_FEASIBILITY, _EMPTY = GROUPS, GROUPS + 1
_MOST_SWEEPS = 20
# The work around one relaxed solve, and of an integer search: at the least, and for each nonzero.
_CALL_WORK, _SEARCH_WORK, _NONZERO_WORK = 1e7, 2e8, 2e3


class MasterPoint(NamedTuple):
    """The least point of the cuts in some region, their value there, and a bound on all of them."""

    x: Floats
    value: float
    bound: float


@cache
def _annealer(platform: str) -> Callable[[Array, Program, Start], tuple]:
    """On a CPU these options halve the time to compile, and the program runs as fast."""
    return jax.jit(_anneal, compiler_options=routine_options(platform))


def _anneal(key: Array, program: Program, start: Start) -> tuple[Array, Array, Start, Array]:
    found = solve_program(key, program, start=start, max_sweeps=_MOST_SWEEPS)
    return found.x, found.duals, found.start, found.sweeps + found.pivots


class Master:
    """The first stage, with a variable θ under the cuts of each group's mean cost.

    The cuts have a fixed number of rows, so that one compiled program serves every round and
    every sample. A new cut takes the row that has been slack for longest.

    Attributes:
        work: What has been spent, in nanoseconds.
    """

    def __init__(self, first: Problem, run: RunContext) -> None:
        self._first, self._relaxed, self._run = first, relaxation(first), run
        self._width = round_up(first.num_variables, 8) + GROUPS
        room = self._width + int(np.clip(3 * self._width, 200, 1000))
        room += -(first.num_rows + room) % 64
        self._slopes, self._intercepts = np.zeros((room, first.num_variables)), np.zeros(room)
        self._owners, self._last_tight = np.full(room, _EMPTY), np.zeros(room)
        self._shares: np.ndarray = np.zeros(GROUPS)
        self._rounds, self.work = 0, 0.0
        entries = self._width + first.num_rows + room
        self._start = self._cold = Start(np.arange(entries) < self._width, np.zeros(entries))
        # Later models have more cuts, and should still fit the first one's program.
        self._shapes, self._tree_shapes = PaddedShapes(), TreeShapes(headroom=3)

    def restart(self, sample: Sample) -> None:
        """Drop the cuts of the last sample's costs. Those for feasibility hold for any sample."""
        self._owners[self._owners < GROUPS] = _EMPTY
        self._shares = np.bincount(sample.groups, sample.weights, GROUPS)
        self._start = self._cold

    def add_cuts(self, x: Floats, sample: Sample, prices: Prices) -> None:
        """Add each group's cut at x, unless the cuts are already as high."""
        self._rounds += 1
        heights, cuts = self._heights(x), []
        for group in np.unique(sample.groups):
            members = np.flatnonzero(sample.groups == group)
            if (failed := members[prices.is_infeasible[members]]).size:
                lengths = np.abs(prices.slopes[failed]).max(axis=1)
                lengths = np.where(lengths > 0, lengths, prices.bounds[failed])
                at = np.argmax(prices.bounds[failed] / lengths)
                slope, depth = prices.slopes[failed[at]], prices.bounds[failed[at]]
                cuts.append((_FEASIBILITY, slope / lengths[at], depth / lengths[at]))
                continue
            weights = sample.weights[members] / self._shares[group]
            value, slopes = weights @ prices.bounds[members], prices.slopes[members]
            slope = weights @ slopes
            slope[np.abs(slope) < 1e-12 * (weights @ np.abs(slopes))] = 0
            if value > heights[group] + 1e-11 * abs(value):
                cuts.append((group, slope, value))
        staleness = np.where(self._owners == _EMPTY, -np.inf, self._last_tight)
        for row, (owner, slope, value) in zip(np.argsort(staleness), cuts, strict=False):
            self._slopes[row], self._intercepts[row] = slope, value - slope @ x
            self._owners[row], self._last_tight[row] = owner, self._rounds

    def model(self) -> Problem:
        """The first stage with its integers, the θ that have cuts, and the cuts."""
        first, is_used = self._first, self._owners != _EMPTY
        groups = np.unique(self._owners[self._owners < GROUPS])
        thetas = (self._owners[is_used, None] == groups).astype(float)
        cuts = sparse.csr_array(np.hstack([-self._slopes[is_used], thetas]))
        own_rows = sparse.hstack([first.matrix, sparse.csr_array((first.num_rows, len(groups)))])
        endless = np.full(len(groups), np.inf)
        return Problem(
            np.append(np.zeros(first.num_variables), self._shares[groups]),
            sparse.vstack([own_rows, cuts]),
            np.append(first.row_lower, self._intercepts[is_used]),
            np.append(first.row_upper, np.full(is_used.sum(), np.inf)),
            np.append(first.lower, -endless),
            np.append(first.upper, endless),
            integrality=np.append(first.integrality, np.zeros(len(groups))),
        )

    def model_with(self, sample: Sample, probes: list[tuple[Floats, Prices]]) -> Problem:
        """The model with further cuts from a sample that has as many groups, and may be smaller.

        That sample gives only each group's rise from the first of the points.
        """
        model, (centre, at_centre) = self.model(), probes[0]
        means = np.unique(sample.groups)[:, None] == sample.groups
        means = means * sample.weights / (means @ sample.weights)[:, None]
        offsets = self._heights(centre)[: len(means)] - means @ at_centre.bounds
        if at_centre.is_infeasible.any() or not np.isfinite(offsets).all():
            return model
        rows, limits = [model.matrix], [model.row_lower]
        for x, prices in probes[1:]:
            if not prices.is_infeasible.any():
                slopes = means @ prices.slopes
                rows.append(sparse.csr_array(np.hstack([-slopes, np.eye(len(means))])))
                limits.append(offsets + means @ prices.bounds - slopes @ x)
        lower = np.concatenate(limits)
        upper = np.append(model.row_upper, np.full(len(lower) - model.num_rows, np.inf))
        return model.replace(
            matrix=sparse.vstack(rows), row_lower=lower, row_upper=upper, row_names=None
        )

    def minimize(self, centre: Floats, radius: float) -> MasterPoint | None:
        """Anneal the relaxed model within `radius` of `centre`. None if that gave no point.

        Raises:
            Infeasible: The cuts for feasibility leave no decision at all.
        """
        size, program = len(centre), self._program(centre, radius)
        anneal = _annealer(self._run.policy.platform)
        with jax.debug_nans(False):
            found = anneal(self._run.key(self._rounds), program, self._start)
        move, duals, start, steps = jax.device_get(found)
        self.work += _CALL_WORK + np.size(program.matrix) * (2 * size + 4.0 * steps)
        is_used = np.append(np.ones(self._first.num_rows, bool), self._owners != _EMPTY)
        model, duals = relaxation(self.model()), duals[is_used]
        if not np.isfinite(move).all():
            if certificates.proves_infeasible(model, duals):
                raise Infeasible("")
            return None
        if np.isfinite(radius):
            self._start = start
        x = np.clip(centre + move[:size], self._relaxed.lower, self._relaxed.upper)
        self._last_tight[start.is_nonbasic[-len(self._owners) :]] = self._rounds + 0.5
        return self._point_at(x, certificates.dual_bound(model, duals))

    def minimize_whole(self) -> MasterPoint | None:
        """Search the model with its integers.

        Raises:
            Infeasible: The cuts for feasibility leave no decision at all.
        """
        model = self.model()
        shapes, tree_shapes = self._shapes, self._tree_shapes
        *_, found = solve_integer(model, self._run, shapes=shapes, tree_shapes=tree_shapes)
        self.work += _SEARCH_WORK + _NONZERO_WORK * model.matrix.nnz
        if found.status == Status.INFEASIBLE:
            raise Infeasible("")
        if found.x is None:
            return None
        x = found.x[: self._first.num_variables]
        values, heights = self._intercepts + self._slopes @ x, self._heights(x)
        highest = np.append(heights, [0, np.inf])[self._owners]
        self._last_tight[np.isclose(values, highest, 1e-9)] = self._rounds + 0.5
        return self._point_at(x, found.bound)

    def _point_at(self, x: Floats, bound: float | None) -> MasterPoint:
        """Until every group has a cut, the cuts say nothing of the cost."""
        counts = self._shares > 0
        value = float(self._shares[counts] @ self._heights(x)[counts])
        return MasterPoint(x, value, -np.inf if bound is None or value == -np.inf else bound)

    def _heights(self, x: Floats) -> Floats:
        """Each group's highest cut at x, or minus infinity."""
        heights = np.full(_EMPTY + 1, -np.inf)
        np.maximum.at(heights, self._owners, self._intercepts + self._slopes @ x)
        return heights[:GROUPS]

    def _program(self, centre: Floats, radius: float) -> Program:
        """The relaxed model in steps from the centre, which keeps large costs from rounding it."""
        first, size, heights = self._relaxed, len(centre), self._heights(centre)
        has_cut, is_used = np.isfinite(heights), self._owners != _EMPTY
        matrix = np.zeros((first.num_rows + len(is_used), self._width))
        matrix[: first.num_rows, :size] = first.matrix.toarray()
        matrix[first.num_rows :, :size] = -self._slopes * is_used[:, None]
        matrix[first.num_rows :, -GROUPS:] = self._owners[:, None] == np.arange(GROUPS)
        above = np.append(heights, [0, 0])[self._owners]
        sides = np.where(is_used, self._intercepts + self._slopes @ centre - above, -np.inf)
        cost, lower, upper = np.zeros((3, self._width))
        # A group with no cut yet stands for the first stage's own cost.
        cost[:size], cost[-GROUPS:] = self._shares[~has_cut].sum() * first.cost, self._shares
        lower[:size] = np.maximum(first.lower - centre, -radius)
        upper[:size] = np.minimum(first.upper - centre, radius)
        lower[-GROUPS:], upper[-GROUPS:] = np.where(has_cut, [[-np.inf], [np.inf]], 0)
        used = first.matrix @ centre
        row_lower = np.append(first.row_lower - used, sides)
        row_upper = np.append(first.row_upper - used, np.full(len(sides), np.inf))
        return Program(cost, matrix, row_lower, row_upper, lower, upper)
