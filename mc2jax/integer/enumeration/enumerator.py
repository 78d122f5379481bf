"""Passes of the tree over the solutions of a target.

A margin is measured from the best solution known, and a pass may find a better one, so the level
can move while the passes run. A pass that drops nothing has seen the optimum, and so proves it.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from mc2jax.checks import certificates
from mc2jax.errors import InputError
from mc2jax.integer.enumeration.leaves import continuous_variables, distinct_patterns, within
from mc2jax.integer.tree.packing import TreeShapes
from mc2jax.integer.tree.passes import BranchingTree, Leaves, Pass
from mc2jax.integer.tree.scores import NodeScore
from mc2jax.model.problem import Problem
from mc2jax.near_optimal.level import Level, energies
from mc2jax.near_optimal.optimum import level_source, search_optimum
from mc2jax.partner.verdicts import OURS, UNCHECKED
from mc2jax.results.result import Result, Status
from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.targets import Target

# What the passes are expected to take, when a compilation of their own is weighed.
_USUAL_SECONDS = 8


class Enumerator:
    """Starts and runs passes over a target, and keeps the best solution and the level up to date.

    Attributes:
        best: The best solution so far, as one leaf, or None.
        is_proved: Whether it is the optimum.
        found: What `search` ended with.
    """

    def __init__(self, problem: Problem, target: Target, run: RunContext) -> None:
        self.problem, self.target, self.run = problem, target, run
        self.best: Leaves | None = None
        self.is_proved, self.found = False, Result(Status.NO_SOLUTION)
        self._tree: BranchingTree | None = None
        self._streams, self._rounding, self._shapes = itertools.count(), 0.0, TreeShapes()

    def search(self) -> Iterator[Result]:
        """Look for the optimum, in half of the time left, or longer while there is no solution.

        Raises:
            InputError: The model is unbounded.
        """
        for optimum in search_optimum(
            self.problem, self.target, self.run, tree_shapes=self._shapes
        ):
            self.take(optimum.result)
            yield optimum.result

    def take(self, found: Result) -> None:
        """Go on from what a search for the optimum has found."""
        self.found, self.is_proved = found, found.status == Status.OPTIMAL
        if found.x is not None and found.objective is not None:
            self.best = Leaves(found.x[None], np.array([found.objective]), np.zeros(1))
            if continuous_variables(self.problem).any():
                # The tree may value the same pattern a little worse, and must not lose it.
                size = certificates.gap_scale(self.problem, found.objective)
                self._rounding = 2 * certificates.GAP_TOLERANCE * size

    @property
    def is_infeasible(self) -> bool:
        """Whether `search` showed that, by a proof that was checked."""
        return self.found.status == Status.INFEASIBLE and UNCHECKED not in self.found.message

    @property
    def searched(self) -> Leaves:
        """What `search` found within the level. Of a mixed model's points, only the best."""
        found = self.found
        if found.x is None:
            return Leaves.empty(self.problem.num_variables)
        x = found.x[None]
        if found.pool is not None and not continuous_variables(self.problem).any():
            x = np.vstack([x, found.pool.x])
        x = x[distinct_patterns(self.problem, x)[0]]
        return within(Leaves(x, self.problem.objective(x), np.zeros(len(x))), self.level)

    @property
    def best_energy(self) -> float:
        """The energy of `best`."""
        return math.inf if self.best is None else self.problem.sign * float(self.best.objective[0])

    @property
    def level(self) -> Level | None:
        """The worst objective that counts, once there is a solution to measure from."""
        if self.best is None or not self.target.is_near_optimal:
            return None
        if self.target.limit is not None:
            return Level.at(self.problem, self.target.limit)
        margin = self.target.margin_at(float(self.best.objective[0]))
        return Level.beyond(self.problem, self.best.x[0], margin, self._rounding)

    @property
    def level_value(self) -> float | None:
        """The level's objective value."""
        level = self.level
        return None if level is None else level.value

    @property
    def cutoff(self) -> float:
        """The tree's cutoff for the level."""
        level = self.level
        return math.inf if level is None else level.cutoff

    @property
    def doubts(self) -> tuple[str, ...]:
        """What the user should know of the level."""
        if self.best is None or not self.target.is_near_optimal:
            return ()
        return self.target.doubts(float(self.best.objective[0]), is_proved=self.is_proved)

    @property
    def level_source(self) -> str:
        """What a level that was measured rests on. The tree may have bettered or proved it."""
        if self.best is None or not self.target.needs_optimum:
            return self.target.level_source
        found, objective = self.found, float(self.best.objective[0])
        if not certificates.closes_gap(self.problem, objective, found.objective):
            found = found.replace(status=Status.FEASIBLE, found_by=OURS)
        if self.is_proved and found.status != Status.OPTIMAL:
            found = found.replace(status=Status.OPTIMAL, proved_by=OURS)
        return level_source(self.problem, found.replace(objective=objective))

    def start(self, size: int, score: NodeScore, ceiling: Callable[[], float]) -> Pass:
        """Begin a pass over the solutions within the level whose energy is at most `ceiling()`."""
        # Past 100%, a better optimum can have a wider level than the tree was presolved for.
        if self._tree is None or self._tree.cutoff < self.cutoff:
            work = min(self.run.budget.remaining, _USUAL_SECONDS) * SECOND
            self._tree = BranchingTree(
                self.problem, self.run, self.cutoff, self._shapes, work_ahead=work
            )
        seed = self.run.seed, next(self._streams)
        return Pass(self._tree, size, score, seed, cutoff=lambda: min(self.cutoff, ceiling()))

    def advance(self, tree_pass: Pass, work: float, budget: Budget) -> Iterator[Leaves]:
        """Yield leaves until the pass is done, or that work or the budget's time is spent.

        Raises:
            InputError: A pattern has no best continuous part.
        """
        for leaves in tree_pass.run(work, until=lambda: budget.remaining <= 0):
            if tree_pass.unbounded is not None:
                raise InputError(f"the model is unbounded. {tree_pass.unbounded.message}")
            self.offer(leaves)
            has_seen_all = tree_pass.is_done and not tree_pass.has_dropped
            if has_seen_all and tree_pass.cutoff >= self.best_energy:
                self.is_proved = True
            yield leaves

    def offer(self, leaves: Leaves) -> None:
        """Keep the best of these leaves if it is better than `best`."""
        found = energies(self.problem, leaves.x)
        least = math.inf if self.best is None else energies(self.problem, self.best.x[0])
        if found.min(initial=math.inf) < least + self._rounding:
            self.best = leaves.only(np.argmin(found, keepdims=True))
            self._rounding = 0.0
