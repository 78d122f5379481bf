"""Passes of the particle tree over the solutions of a target.

A margin is measured from the best solution known, and a pass may find a better one, so the level
can move while the passes run. A pass that drops nothing has seen the optimum, and so proves it.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mc2jax.checks import certificates
from mc2jax.errors import InputError
from mc2jax.integer.solving import solve_integer
from mc2jax.integer.tree.packing import TreeShapes
from mc2jax.integer.tree.passes import Leaves, ParticleTree
from mc2jax.integer.tree.scores import Promise
from mc2jax.model.problem import INTEGER, Floats, Mask, Problem, gapped_variables
from mc2jax.near_optimal.level import Level, energies
from mc2jax.results.result import Result, Status
from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.targets import Target
from mc2jax.stopping import stop_if_asked

# The tree counts its work in about a nanosecond of one CPU core.
# What the passes are expected to take, when a compilation of their own is weighed.
_USUAL_SECONDS = 8


def continuous_variables(problem: Problem) -> Mask:
    """The variables that a pattern of the integers can leave free."""
    return (problem.integrality & INTEGER == 0) & (problem.lower < problem.upper)


def distinct_patterns(problem: Problem, x: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first row of `x` with each pattern, and the number of each row's pattern."""
    switches = gapped_variables(problem) & (problem.integrality & INTEGER == 0)
    return distinct_rows(np.hstack([x[:, problem.integrality & INTEGER > 0], x[:, switches] != 0]))


def distinct_rows(rows: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row, and which of those each row is."""
    # Compared as bytes, rows sort many times faster than with an axis.
    padded = np.ascontiguousarray(np.column_stack([rows + 0.0, np.zeros(len(rows))]))
    as_bytes = padded.view(f"V{padded.shape[1] * padded.itemsize}").ravel()
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


def no_leaves(size: int) -> Leaves:
    return Leaves(np.zeros((0, size)), np.zeros(0), np.zeros(0))


def only(leaves: Leaves, kept: np.ndarray) -> Leaves:
    return Leaves(*(part[kept] for part in leaves))


def within(leaves: Leaves, level: Level | None) -> Leaves:
    return leaves if level is None else only(leaves, level.holds(leaves.x))


class Survey:
    """What is known of a target's solutions, which all its passes share.

    Attributes:
        best: The best solution so far, as one leaf, or None.
        is_proved: Whether it is the optimum.
        found: What `search` ended with.
    """

    def __init__(self, problem: Problem, target: Target, run: RunContext) -> None:
        self.problem, self.target, self.run = problem, target, run
        self.best: Leaves | None = None
        self.is_proved, self.found = False, Result(Status.NO_SOLUTION)
        self._tree: ParticleTree | None = None
        self._streams, self._rounding, self._shapes = itertools.count(), 0.0, TreeShapes()

    def search(self) -> Iterator[Result]:
        """Look for the optimum, in half of the time left, or longer while there is no solution.

        Raises:
            InputError: The model is unbounded.
        """
        run = self.run.part(0.5).hurried()
        for found in solve_integer(self.problem, run, tree_shapes=self._shapes):
            if found.status == Status.UNBOUNDED:
                raise InputError(f"there is no optimum to be near. {found.message}")
            self.found, self.is_proved = found, found.status == Status.OPTIMAL
            if found.x is not None and found.objective is not None:
                self.best = Leaves(found.x[None], np.array([found.objective]), np.zeros(1))
                if continuous_variables(self.problem).any():
                    # The tree may value the same pattern a little worse, and must not lose it.
                    size = certificates.yardstick(self.problem, found.objective)
                    self._rounding = 2 * certificates.GAP_TOLERANCE * size
            yield found
            if run.budget.remaining <= 0 and self.best is not None:
                return

    @property
    def searched(self) -> Leaves:
        """What `search` found within the level. Only its best has a finished continuous part."""
        found = self.found
        if found.x is None:
            return no_leaves(self.problem.num_variables)
        x = found.x[None]
        if found.pool is not None and not continuous_variables(self.problem).any():
            x = np.vstack([x, found.pool.x])
        x = x[distinct_patterns(self.problem, x)[0]]
        return within(Leaves(x, self.problem.objective(x), np.zeros(len(x))), self.threshold)

    @property
    def least_energy(self) -> float:
        """The energy of `best`."""
        return math.inf if self.best is None else self.problem.sign * float(self.best.objective[0])

    @property
    def threshold(self) -> Level | None:
        """The worst objective that counts, once there is a solution to measure from."""
        if self.best is None or not self.target.is_near_optimal:
            return None
        if self.target.limit is not None:
            return Level.at(self.problem, self.target.limit)
        margin = self.target.margin_at(float(self.best.objective[0]))
        return Level.beyond(self.problem, self.best.x[0], margin, self._rounding)

    @property
    def level(self) -> float | None:
        """Its value."""
        threshold = self.threshold
        return None if threshold is None else threshold.value

    @property
    def most_energy(self) -> float:
        """Its cutoff."""
        threshold = self.threshold
        return math.inf if threshold is None else threshold.cutoff

    @property
    def doubts(self) -> tuple[str, ...]:
        """What the user should know of the level."""
        if self.best is None or not self.target.is_near_optimal:
            return ()
        return self.target.doubts(float(self.best.objective[0]), is_proved=self.is_proved)

    def start(self, size: int, promise: Promise, ceiling: float = math.inf) -> "Descent":
        """Begin a pass over the solutions within the level whose energy is at most `ceiling`."""
        # Past 100%, a better optimum can have a wider level than the tree was presolved for.
        if self._tree is None or self._tree.most_energy < self.most_energy:
            work = min(self.run.budget.remaining, _USUAL_SECONDS) * SECOND
            self._tree = ParticleTree(
                self.problem, self.run, self.most_energy, self._shapes, work_ahead=work
            )
        return Descent(self, self._tree, size, promise, ceiling, next(self._streams))

    def offer(self, leaves: Leaves) -> None:
        found = energies(self.problem, leaves.x)
        least = math.inf if self.best is None else energies(self.problem, self.best.x[0])
        if found.min(initial=math.inf) < least + self._rounding:
            self.best = only(leaves, np.argmin(found, keepdims=True))
            self._rounding = 0.0


class Descent:
    """One pass, which can be paused while others run.

    Attributes:
        size: Its number of particles.
        ceiling: A limit on the energy besides the level. It may be lowered at any time.
        work: What it has cost so far.
    """

    def __init__(
        self,
        survey: Survey,
        tree: ParticleTree,
        size: int,
        promise: Promise,
        ceiling: float,
        stream: int,
    ) -> None:
        self._survey, self._tree = survey, tree
        self._pass = tree.start(size, promise, (survey.run.seed, stream))
        self.size, self.ceiling, self.work = min(size, tree.largest_size), ceiling, 0.0

    @property
    def is_done(self) -> bool:
        return self._pass.is_done

    @property
    def has_dropped(self) -> bool:
        return self._pass.has_dropped

    @property
    def has_lost_weight(self) -> bool:
        """Whether it has left out solutions other than by water-filling."""
        return self._pass.has_lost_weight or not self._reaches_ceiling

    @property
    def is_complete(self) -> bool:
        """Whether it has given every solution under the level and its ceiling."""
        return self._pass.is_complete and self._reaches_ceiling

    @property
    def _reaches_ceiling(self) -> bool:
        return self._pass.most_energy >= min(self._survey.most_energy, self.ceiling)

    def advance(self, work: float, budget: Budget) -> Iterator[Leaves]:
        """Yield leaves until the pass is done, or that work or the budget's time is spent.

        Raises:
            InputError: A pattern has no best continuous part.
        """
        survey, descent, enough = self._survey, self._pass, self.work + work
        while not descent.is_done and self.work < enough and budget.remaining > 0:
            stop_if_asked()
            descent.most_energy = min(descent.most_energy, survey.most_energy, self.ceiling)
            before = self._tree.work
            leaves = descent.advance()
            self.work += self._tree.work - before
            if descent.unbounded is not None:
                raise InputError(f"the model is unbounded. {descent.unbounded.message}")
            survey.offer(leaves)
            if descent.is_complete and descent.most_energy >= survey.least_energy:
                survey.is_proved = True
            yield leaves
