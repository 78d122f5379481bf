"""Solves mixed-integer programs: two kinds of search, a bound, and a continuous finish."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax import certificates
from mc2jax.incumbent import Incumbent, Infeasible, infeasible, unbounded
from mc2jax.optimize.continuous.annealer import solve_continuous
from mc2jax.optimize.continuous.cooling import PaddedShapes
from mc2jax.optimize.integer.neighbourhoods import NeighbourhoodSearch, suits_block_moves
from mc2jax.optimize.integer.sweeping import SweepSearch
from mc2jax.presolve.integers import (
    relaxation,
    require_divisible,
    rounded_bound,
    switched,
    tightened,
    with_switches,
)
from mc2jax.presolve.squares import is_plainly_nonconvex
from mc2jax.presolve.substitution import without_continuous_equalities
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Floats, Problem
from mc2jax.result import Result, Status
from mc2jax.runtime.context import RunContext

POOL_SIZE = 20


def _snapped(problem: Problem, points: Floats) -> Floats:
    """Points of the search's model in the user's variables, with whole integers and exact zeros."""
    points = np.atleast_2d(points)[:, : problem.num_variables]
    points = np.where(problem.integrality & INTEGER, points.round(), points)
    is_off = (problem.integrality >= SEMICONTINUOUS) & (abs(points) < 1e-7)
    return np.where(is_off, 0, np.clip(points, problem.lower, problem.upper)) + 0.0


def _offer(incumbent: Incumbent, points: Floats) -> float:
    return incumbent.offer_all(_snapped(incumbent.problem, points))


def _finish(incumbent: Incumbent, x: Floats, run: RunContext, shapes: PaddedShapes) -> None:
    """Fix the discrete part of `x`, and let the continuous annealer find the rest."""
    problem = incumbent.problem
    x = np.where(problem.integrality & INTEGER, x.round(), x)
    fixed = (problem.integrality & INTEGER > 0) | ((problem.integrality > 0) & (abs(x) < 1e-7))
    lower, upper = np.where(fixed, x, problem.lower), np.where(fixed, x, problem.upper)
    rest = problem.replace(lower=lower, upper=upper, integrality=None)
    *_, result = solve_continuous(rest, run, shapes=shapes)
    if result.x is not None:
        _offer(incumbent, result.x)


def solve_integer(
    problem: Problem,
    run: RunContext,
    *,
    chains: int | None = None,
    start: Floats | None = None,
    shapes: PaddedShapes | None = None,
) -> Iterator[Result]:
    """Yield ever better results.

    Rounds count work, so a seed fixes the path. Under a time limit, the clock can also cut the
    relaxation short, end the search in time for the finish, and skip a late bound.
    """
    incumbent, relaxed = Incumbent(problem, POOL_SIZE), relaxation(problem)
    shapes, annealing = shapes or PaddedShapes(), run.costs.annealing_seconds(relaxed)
    if problem.hessian is None and not problem.cost.any():
        incumbent.offer_bound(problem.constant)
    try:
        require_divisible(problem)
    except Infeasible as proof:
        yield infeasible(problem, proof)
        return
    _offer(incumbent, np.clip(0, relaxed.lower, relaxed.upper))
    if start is not None:
        _offer(incumbent, start)
    yield incumbent.result()

    model = tightened(with_switches(problem))
    allowance = 0.3 * run.budget.planned
    may_bound = annealing < math.inf and not is_plainly_nonconvex(problem)
    bounds_first, root = may_bound and annealing <= allowance, None
    if bounds_first:
        for root in solve_continuous(relaxed, run, shapes=shapes):
            if run.budget.limit and run.budget.elapsed > 1.5 * allowance and root.x is not None:
                break
        assert root is not None
        if root.status == Status.INFEASIBLE:
            yield root
            return
        _take_bound(incumbent, root)
        if root.status == Status.UNBOUNDED:
            model = model.without_objective()

    search = _Search(incumbent, model, run, chains, root, shapes)
    is_mixed = not (problem.integrality & INTEGER).all()
    reserve = min(annealing - run.costs.compile_seconds * bounds_first + 1, allowance) * is_mixed
    patience = np.clip(problem.num_variables // 3, 6, 60) * (10 if run.budget.is_patient else 1)
    rounds = improved = 0
    while not incumbent.is_optimal and rounds < patience + 3 * improved:
        if incumbent.x is not None and root is not None and root.ray is not None:
            if certificates.proves_unbounded(problem, incumbent.x, root.ray):
                yield unbounded(problem, root.ray)
                return
            break
        if incumbent.x is not None and run.budget.remaining < reserve:
            break
        before = incumbent.energy
        search.advance(rounds)
        rounds += 1
        improved = rounds if incumbent.energy < before - 1e-9 * abs(incumbent.energy) else improved
        spent = max(
            rounds / (patience + 3 * improved), run.budget.elapsed / (run.budget.limit or math.inf)
        )
        run.report(f"searching, best {problem.sign * incumbent.energy:.8g}", spent)
        yield incumbent.result()

    if is_mixed and incumbent.x is not None and not incumbent.is_optimal and annealing < math.inf:
        _finish(incumbent, incumbent.x, run, shapes)
        yield incumbent.result()
    if may_bound and not bounds_first and annealing < min(run.budget.remaining, 60):
        *_, root = solve_continuous(relaxed, run, shapes=shapes)
        if root.status == Status.INFEASIBLE:
            yield root
            return
        _take_bound(incumbent, root)
    yield incumbent.result()


def _take_bound(incumbent: Incumbent, root: Result) -> None:
    if root.bound is not None:
        incumbent.offer_bound(rounded_bound(incumbent.problem, root.bound))
    if root.x is not None:
        _offer(incumbent, root.x)


class _Search:
    """Shares the rounds between block moves and sweeps, favouring whichever is ahead."""

    def __init__(
        self,
        incumbent: Incumbent,
        model: Problem,
        run: RunContext,
        chains: int | None,
        root: Result | None,
        shapes: PaddedShapes,
    ) -> None:
        self._shapes = shapes
        self._incumbent, self._model, self._run, self._chains = incumbent, model, run, chains
        self._blocks = (
            NeighbourhoodSearch(model, run) if suits_block_moves(model, run.costs) else None
        )
        if self._blocks and root is not None and root.x is not None:
            self._blocks.guide_by(root.x, root.reduced_costs)
        self._sweeps: SweepSearch | None = None
        self._switched = switched(incumbent.problem)
        self._is_mixed = not model.integrality.all()
        self._block_best = self._sweep_best = math.inf

    def advance(self, number: int) -> None:
        if self._blocks is None:
            sweeps_turn = True
        elif self._is_mixed:
            sweeps_turn = self._incumbent.x is None and number > 20 and number % 2 == 1
        elif number < 8 or self._block_best == self._sweep_best:
            sweeps_turn = number % 2 == 1
        else:
            sweeps_turn = (number % 6 > 0) == (self._sweep_best < self._block_best)
        if sweeps_turn:
            self._sweep()
        elif self._blocks is not None:
            if self._known is not None and number > 0:
                self._blocks.adopt(self._known)
            self._block_best = min(
                self._block_best, _offer(self._incumbent, self._blocks.advance())
            )

    @property
    def _known(self) -> Floats | None:
        """The incumbent in the search's variables, which include the switches."""
        x = self._incumbent.x
        return None if x is None else np.append(x, x[self._switched] != 0)

    def _sweep(self) -> None:
        model, incumbent = self._model, self._incumbent
        if self._sweeps is None:
            self._substituted = without_continuous_equalities(model, strict=False)
            self._sweeps = SweepSearch(self._substituted.problem, self._run, self._chains)
            if self._known is not None:
                self._sweeps.adopt(self._known[self._substituted.kept])
        lift = self._substituted.lift
        self._sweep_best = min(
            self._sweep_best, _offer(incumbent, lift.restore(self._sweeps.advance()))
        )
        points = lift.restore(self._sweeps.positions)
        energies = incumbent.problem.sign * incumbent.problem.objective(
            points[:, : incumbent.problem.num_variables]
        )
        _offer(incumbent, points[energies < incumbent.pool_threshold])
        if (
            self._is_mixed
            and self._sweeps.is_frozen
            and self._run.costs.annealing_seconds(model) < 10
        ):
            _finish(
                incumbent,
                min(points, key=model.max_violation)[: incumbent.problem.num_variables],
                self._run,
                self._shapes,
            )
