"""Our side of the partnership: searches that improve the shared point, and prove nothing.

HiGHS solves two kinds of linear program for them: the relaxation, which says which integers are
worth freeing, and the continuous part of a point. It gets none of their integers.
"""

import dataclasses
import math
import time
from collections.abc import Iterator

import numpy as np

from mc2jax.integer.presolve.tightening import Presolved, presolve
from mc2jax.integer.search.ejecting import EjectionSearch, suits_ejection
from mc2jax.integer.search.neighbourhoods import NeighbourhoodSearch
from mc2jax.integer.search.sweeping import SweepSearch
from mc2jax.integer.search.swept_form import SweptForm
from mc2jax.integer.tree.packing import Shape
from mc2jax.integer.tree.passes import BranchingTree
from mc2jax.integer.tree.proving import Cutoffs, Root
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.partner.highs import Completer, solve_by_highs
from mc2jax.results.incumbent import Incumbent, Infeasible
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# The share of the planned time that the relaxation may take.
_RELAXATION_SHARE = 0.1
_MOST_CHECKED, _NAP = 4, 0.05
# A gain under this share of the objective is no success.
_NOTABLE = 1e-6
# A success fades over this many seconds of a search's own turns.
_MEMORY = 0.7
# Sweeps take several seconds to compile. They join only a long run, once the others have stalled.
_LEAST_SECONDS_FOR_SWEEPS, _SWEEPS_DUE = 30, 20.0
# Every node pays for the whole of the compiled shape, and every neighbourhood for its tableau.
_MOST_CHILD_WORK, _LARGEST_TABLEAU = 4e5, 1_000_000
# The shape doubles, at the price of a compilation, if it has held the search up for this much work.
_STALLED_WORK, _LEAST_SECONDS_TO_GROW, _MOST_SCALE = 3e9, 15, 4


@dataclasses.dataclass
class _Search:
    """A search, with its recent record.

    Attributes:
        due: The least takes the next turn, which adds its seconds over the search's share.
        least_share: What it gets with no recent `successes`, each of which adds 1.
    """

    turns: Iterator[Floats]
    least_share: float
    needs_point: bool = False
    due: float = 0.0
    successes: float = 0.5
    has_compiled: bool = False

    def learn(self, seconds: float, has_improved: bool) -> None:
        seconds, self.has_compiled = seconds if self.has_compiled else _NAP, True
        self.successes = self.successes * math.exp(-seconds / _MEMORY) + has_improved
        self.due += seconds / (self.least_share + self.successes)


def improvements(shared: Incumbent, run: RunContext, chains: int | None) -> Iterator[Floats]:
    """Yield checked points that beat `shared`, which another thread updates, until stopped."""
    improver, now = _Improver(shared, run, chains), 0.0
    searches = improver.searches()
    while searches:
        stop_if_asked()
        improver.catch_up()
        ready = [one for one in searches if improver.best.x is not None or not one.needs_point]
        if not ready:
            time.sleep(_NAP)
            continue
        search = min(ready, key=lambda one: one.due)
        # One that had to wait for a point is owed nothing for that time.
        now = search.due = max(search.due, now)
        began, before = run.budget.elapsed, improver.best.energy
        if (points := next(search.turns, None)) is None:
            searches.remove(search)
            continue
        improver.offer(points)
        if improver.best.energy < before:
            yield from improver.best_points()
        gain = before - improver.best.energy
        search.learn(run.budget.elapsed - began, gain > _NOTABLE * abs(improver.best.energy))


class _Improver:
    """The searches of one thread, and the best point that it knows."""

    def __init__(self, shared: Incumbent, run: RunContext, chains: int | None) -> None:
        self._shared, self._run, self._chains = shared, run, chains
        self._problem, self.best = shared.problem, Incumbent(shared.problem)
        self._is_mixed = not (self._problem.integrality & INTEGER).all()
        self._other: Floats | None = None
        self._completer = Completer(self._problem)

    def searches(self) -> list[_Search]:
        """In the order of their first turns, which is that of their compilation times."""
        searches = [_Search(self._neighbourhoods(), 0.6)]
        if suits_ejection(self._problem, self._run):
            searches.insert(0, _Search(self._ejections(), 0.1, needs_point=True))
        if not self._is_mixed and self._run.budget.planned >= _LEAST_SECONDS_FOR_SWEEPS:
            searches.append(_Search(self._sweeps(), 0.1, due=_SWEEPS_DUE))
        return searches

    def catch_up(self) -> None:
        """Take the shared point if it is better, and keep ours to cross with it."""
        own, x = self.best.x, self._shared.x
        if x is not None and self.best.offer(x) and own is not None:
            is_whole = self._problem.integrality & INTEGER > 0
            self._other = own if (own != x)[is_whole].any() else self._other

    def offer(self, points: Floats) -> None:
        energies = self._problem.sign * self._problem.objective(points)
        for at in np.argsort(energies)[:_MOST_CHECKED]:
            self.best.offer(points[at])

    def best_points(self) -> Iterator[Floats]:
        """The best point, and then the same with its best continuous part."""
        assert self.best.x is not None
        yield self.best.x
        x = self._completer.completed(self.best.x) if self._is_mixed else None
        if x is not None and self.best.offer(x):
            yield x

    def _neighbourhoods(self) -> Iterator[Floats]:
        try:
            model = presolve(self._problem)
        except Infeasible:
            return
        if not model.whole.any():
            return
        cutoffs = Cutoffs(self._problem, model, 0.0)

        def best_of(points: Floats) -> tuple[float, Floats]:
            self.offer(points)
            x = self.best.x
            return cutoffs.below(self.best.energy), points[0] if x is None else x

        root = _relaxation(model, _RELAXATION_SHARE * self._run.budget.planned)
        tree = BranchingTree(self._problem, self._run, loads=False)
        search = NeighbourhoodSearch(tree, root, best_of, _affordable_shape(model, 1))
        budget, scale, changed_at = self._run.budget, 1, 0.0
        while True:
            search.best, search.other = self.best.x, self._other
            search.cutoff = cutoff = cutoffs.below(self.best.energy)
            yield search.advance(self._run.policy.tree.turn)
            if search.cutoff < cutoff:
                changed_at = tree.work
            is_stuck = search.cramped > 0.5 and tree.work > changed_at + _STALLED_WORK * scale
            if is_stuck and budget.remaining > _LEAST_SECONDS_TO_GROW and scale < _MOST_SCALE:
                scale, changed_at = 2 * scale, tree.work
                search.shape = _affordable_shape(model, scale)

    def _ejections(self) -> Iterator[Floats]:
        search = EjectionSearch(self._problem, self._run)
        while self.best.x is not None:
            yield search.advance(self.best.x, 2 * self._run.policy.tree.chunk)

    def _sweeps(self) -> Iterator[Floats]:
        form = SweptForm(self._problem)
        sweeps = SweepSearch(form.problem, self._run, self._chains)
        if self.best.x is not None:
            sweeps.adopt(form.position(self.best.x))
        while True:
            yield form.advance(sweeps)


def _affordable_shape(model: Presolved, scale: int) -> Shape:
    """The model's shape, or a part of it whose nodes cost at most `scale` times the usual."""
    shape = Shape.needed_by(model)
    most_work, largest = scale * _MOST_CHILD_WORK, scale**2 * _LARGEST_TABLEAU
    while shape.child_work > most_work or shape.rows * shape.variables > largest:
        # Fixing variables removes fewer rows than columns, unless there are more rows.
        rows = shape.rows * (0.9 if shape.rows > shape.variables / 2 else 0.97)
        shape = Shape(math.ceil(rows), *(math.ceil(0.9 * size) for size in shape[1:]))
    return shape.rounded_up()


def _relaxation(model: Presolved, seconds: float) -> Root:
    """The relaxation's optimum. If HiGHS does not reach it in time, only the costs guide."""
    matrix, lower, upper = model.rows
    relaxed = Problem(model.cost, matrix, lower, upper, model.lower, model.upper)
    answer = solve_by_highs(relaxed, seconds=seconds)
    if answer.status != Status.OPTIMAL or answer.x is None or answer.duals is None:
        return Root(model, np.clip(0, model.least, model.most), model.cost, -math.inf)
    bound = model.constant + float(model.cost @ answer.x)
    return Root(model, answer.x, model.cost - matrix.T @ answer.duals, bound)
