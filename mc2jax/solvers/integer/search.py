"""Solves mixed-integer programs: two kinds of search, a bound, and a continuous finish."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax import certificates
from mc2jax.geometry.quadratic import is_plainly_nonconvex
from mc2jax.geometry.reduction import MAX_DENSE_ELEMENTS, Infeasible, dense_elements
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Floats, Problem
from mc2jax.result import Incumbent, Pool, Result, Status
from mc2jax.solvers.continuous import SECONDS_PER_ELEMENT, infeasible, solve_continuous, unbounded
from mc2jax.solvers.integer import preparation, refitting
from mc2jax.solvers.integer.refitting import RefitSearch
from mc2jax.solvers.integer.sweeping import SweepSearch
from mc2jax.solvers.run import Run

POOL_SIZE = 20
_COMPILE_SECONDS = 3.0


class _Solutions:
    """The incumbent, and the best few points that differ in their discrete variables."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.incumbent = problem, Incumbent(problem)
        if problem.hessian is None and not problem.cost.any():
            self.incumbent.offer_bound(problem.constant)
        self._pool: dict[bytes, tuple[float, Floats]] = {}

    def offer(self, points: Floats) -> float:
        """Keep the feasible ones, and return the least energy among them."""
        problem, least = self.problem, math.inf
        points = np.atleast_2d(points)[:, : problem.num_variables]
        points = np.where(problem.integrality & INTEGER, points.round(), points)
        is_off = (problem.integrality >= SEMICONTINUOUS) & (abs(points) < 1e-7)
        points = np.where(is_off, 0, np.clip(points, problem.lower, problem.upper)) + 0.0
        for x, energy in zip(points, problem.sign * problem.objective(points), strict=True):
            improves = energy < self.incumbent.energy
            if self.incumbent.offer(x) if improves else self.incumbent.is_feasible(x):
                least = min(least, energy)
                pattern = np.where(problem.integrality & INTEGER, x, x != 0)[
                    problem.integrality > 0
                ].tobytes()
                if energy < self._pool.get(pattern, (math.inf,))[0]:
                    self._pool[pattern] = energy, x
        self._pool = dict(sorted(self._pool.items(), key=lambda item: item[1][0])[:POOL_SIZE])
        return least

    def offer_to_pool(self, points: Floats) -> None:
        """The same, but check only those good enough to join the pool."""
        kept = [energy for energy, _ in self._pool.values()]
        worst = kept[-1] if len(kept) == POOL_SIZE else math.inf
        points = points[:, : self.problem.num_variables]
        self.offer(points[self.problem.sign * self.problem.objective(points) < worst])

    def result(self) -> Result:
        points = np.array([x for _, x in self._pool.values()])
        return self.incumbent.result(
            pool=Pool(points, self.problem.objective(points)) if len(points) else None
        )


def _annealing_seconds(problem: Problem) -> float:
    elements = dense_elements(problem)
    return (
        _COMPILE_SECONDS + SECONDS_PER_ELEMENT * elements
        if elements <= MAX_DENSE_ELEMENTS
        else math.inf
    )


def _finish(solutions: _Solutions, x: Floats, run: Run) -> None:
    """Fix the discrete part of `x`, and let the continuous annealer find the rest."""
    problem = solutions.problem
    x = np.where(problem.integrality & INTEGER, x.round(), x)
    fixed = (problem.integrality & INTEGER > 0) | ((problem.integrality > 0) & (abs(x) < 1e-7))
    lower, upper = np.where(fixed, x, problem.lower), np.where(fixed, x, problem.upper)
    *_, result = solve_continuous(problem.replace(lower=lower, upper=upper, integrality=None), run)
    if result.x is not None:
        solutions.offer(result.x)


def solve_integer(
    problem: Problem,
    run: Run,
    *,
    chains: int | None = None,
    start: Floats | None = None,
    use_all_time: bool = True,
) -> Iterator[Result]:
    """Yield ever better results.

    Rounds count work, so a seed fixes the path. Under a time limit, the clock can also cut the
    relaxation short, end the search in time for the finish, and skip a late bound.
    """
    solutions = _Solutions(problem)
    incumbent, relaxed = solutions.incumbent, preparation.relaxation(problem)
    try:
        preparation.require_divisible(problem)
    except Infeasible as proof:
        yield infeasible(problem, proof)
        return
    solutions.offer(np.clip(0, relaxed.lower, relaxed.upper))
    if start is not None:
        solutions.offer(start)
    yield solutions.result()

    model = preparation.tightened(preparation.with_switches(problem))
    allowance = 0.3 * run.planned_seconds
    may_bound = _annealing_seconds(relaxed) < math.inf and not is_plainly_nonconvex(problem)
    bounds_first, root = may_bound and _annealing_seconds(relaxed) <= allowance, None
    if bounds_first:
        for root in solve_continuous(relaxed, run):
            if run.time_limit and run.elapsed > 1.5 * allowance and root.x is not None:
                break
        assert root is not None
        if root.status == Status.INFEASIBLE:
            yield root
            return
        _take_bound(solutions, root)
        if root.status == Status.UNBOUNDED:
            model = model.without_objective()

    search = _Search(solutions, model, run, chains, root)
    is_mixed = not (problem.integrality & INTEGER).all()
    reserve = (
        min(_annealing_seconds(relaxed) - _COMPILE_SECONDS * bounds_first + 1, allowance) * is_mixed
    )
    patience = np.clip(problem.num_variables // 3, 6, 60) * (
        10 if run.time_limit and use_all_time else 1
    )
    rounds = improved = 0
    while not incumbent.is_optimal and rounds < patience + 3 * improved:
        if incumbent.x is not None and root is not None and root.ray is not None:
            if certificates.proves_unbounded(problem, incumbent.x, root.ray):
                yield unbounded(problem, root.ray)
                return
            break
        if incumbent.x is not None and run.remaining < reserve:
            break
        before = incumbent.energy
        search.advance(rounds)
        rounds += 1
        improved = rounds if incumbent.energy < before - 1e-9 * abs(incumbent.energy) else improved
        spent = max(rounds / (patience + 3 * improved), run.elapsed / (run.time_limit or math.inf))
        run.report(f"searching, best {problem.sign * incumbent.energy:.8g}", spent)
        yield solutions.result()

    if (
        is_mixed
        and incumbent.x is not None
        and not incumbent.is_optimal
        and _annealing_seconds(relaxed) < math.inf
    ):
        _finish(solutions, incumbent.x, run)
        yield solutions.result()
    if may_bound and not bounds_first and _annealing_seconds(relaxed) < min(run.remaining, 60):
        *_, root = solve_continuous(relaxed, run)
        if root.status == Status.INFEASIBLE:
            yield root
            return
        _take_bound(solutions, root)
    yield solutions.result()


def _take_bound(solutions: _Solutions, root: Result) -> None:
    if root.bound is not None:
        solutions.incumbent.offer_bound(preparation.rounded_bound(solutions.problem, root.bound))
    if root.x is not None:
        solutions.offer(root.x)


class _Search:
    """Shares the rounds between block moves and sweeps, favouring whichever is ahead."""

    def __init__(
        self,
        solutions: _Solutions,
        model: Problem,
        run: Run,
        chains: int | None,
        root: Result | None,
    ) -> None:
        self._solutions, self._model, self._run, self._chains = solutions, model, run, chains
        self._refits = RefitSearch(model, run) if refitting.suits(model) else None
        if self._refits and root is not None and root.x is not None:
            self._refits.guide_by(root.x, root.reduced_costs)
        self._sweeps: SweepSearch | None = None
        self._switched = preparation.switched(solutions.problem)
        self._is_mixed = not model.integrality.all()
        self._refit_best = self._sweep_best = math.inf

    def advance(self, number: int) -> None:
        if self._refits is None:
            sweeps_turn = True
        elif self._is_mixed:
            sweeps_turn = self._solutions.incumbent.x is None and number > 20 and number % 2 == 1
        elif number < 8 or self._refit_best == self._sweep_best:
            sweeps_turn = number % 2 == 1
        else:
            sweeps_turn = (number % 6 > 0) == (self._sweep_best < self._refit_best)
        if sweeps_turn:
            self._sweep()
        elif self._refits is not None:
            if self._known is not None and number > 0:
                self._refits.adopt(self._known)
            self._refit_best = min(self._refit_best, self._solutions.offer(self._refits.advance()))

    @property
    def _known(self) -> Floats | None:
        """The incumbent in the search's variables, which include the switches."""
        x = self._solutions.incumbent.x
        return None if x is None else np.append(x, x[self._switched] != 0)

    def _sweep(self) -> None:
        model, solutions = self._model, self._solutions
        if self._sweeps is None:
            self._substituted = preparation.without_continuous_equalities(model, strict=False)
            self._sweeps = SweepSearch(self._substituted.problem, self._run, self._chains)
            if self._known is not None:
                self._sweeps.adopt(self._known[self._substituted.kept])
        _, origin, lift, _ = self._substituted
        self._sweep_best = min(
            self._sweep_best, solutions.offer(origin + self._sweeps.advance() @ lift.T)
        )
        points = origin + self._sweeps.positions @ lift.T
        solutions.offer_to_pool(points)
        if self._is_mixed and self._sweeps.is_frozen and _annealing_seconds(model) < 10:
            _finish(
                solutions,
                min(points, key=model.max_violation)[: solutions.problem.num_variables],
                self._run,
            )
