"""Runs the particle tree on a `Problem`, a chunk at a time, and checks its leaves."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mc2jax.checks import certificates
from mc2jax.errors import InputError
from mc2jax.integer.nodes.program import programs_for
from mc2jax.integer.presolve.rewriting import snapped, with_pattern
from mc2jax.integer.presolve.rounding import Rounder
from mc2jax.integer.presolve.tightening import Presolved, presolve
from mc2jax.integer.tree.expansion import Expander, Frontier
from mc2jax.integer.tree.packing import Shape, TreeShapes
from mc2jax.integer.tree.scores import Promise, Prospects, for_optimising
from mc2jax.linear.annealer import solve_continuous
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext

# Water-filling is compiled for only these numbers of children.
_PADDED_COUNTS = (2**11, 2**16, 2**21)

Seed = int | np.integer | Sequence[int]


class Leaves(NamedTuple):
    """Checked solutions with distinct discrete parts, each with its best continuous part.

    Attributes:
        x: Shape (k, n), in the model's own variables.
        objective: Shape (k,), in the model's own sense.
        log_weight: Shape (k,). Over a whole pass, the weighted sum of any function of the leaves
            estimates its sum over all solutions without bias.
    """

    x: Floats
    objective: Floats
    log_weight: Floats

    @classmethod
    def joined(cls, parts: Sequence["Leaves"]) -> "Leaves":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def fits(problem: Problem) -> bool:
    """Whether a dense tableau of the model, and its Hessian, are small enough for the tree."""
    height = max(problem.num_rows, 0 if problem.hessian is None else problem.num_variables)
    return height * problem.num_variables <= MAX_DENSE_ELEMENTS


class ParticleTree:
    """A model made ready for passes of the tree. Later passes use what earlier ones learnt.

    Args:
        problem: Any model with a dense tableau that `fits`.
        run: Gives the devices.
        most_energy: The cutoff: solutions whose energy is greater do not count.
        shapes: Those of the programs that this call has compiled, if there are any.
        model: The problem as presolved, if that has been done.
        work_ahead: What the caller expects to spend, which may repay a smaller shape.

    Raises:
        InputError: If the model is too large.
    """

    def __init__(
        self,
        problem: Problem,
        run: RunContext,
        most_energy: float = math.inf,
        shapes: TreeShapes | None = None,
        model: Presolved | None = None,
        work_ahead: float = 0.0,
    ) -> None:
        if not fits(problem):
            raise InputError(
                f"the model is too large for the tree, whose tableau may have "
                f"{MAX_DENSE_ELEMENTS:,} elements (rows times variables)"
            )
        self.problem, self.run, self.costs = problem, run, run.policy.tree
        self.shapes, self.annealer_shapes = shapes or TreeShapes(), PaddedShapes()
        self.most_energy, self._other_work = most_energy, 0.0
        self._expander: Expander | None = None
        with contextlib.suppress(Infeasible):
            model = model or presolve(problem, self.most_energy)
            self.load(model, self.shapes.shape_for(Shape.needed_by(model), work_ahead))

    def load(self, model: Presolved, shape: Shape) -> None:
        """Work from now on with this form of the model, which fits `shape`."""
        record = None if self.is_empty else self.expander.pseudo_costs()
        self._other_work, self._expander = self.work, Expander(model, shape, self.run, record)
        self.rounded = Rounder(model)

    @property
    def is_empty(self) -> bool:
        """Whether presolving alone has shown that there is no solution."""
        return self._expander is None

    @property
    def expander(self) -> Expander:
        assert self._expander is not None
        return self._expander

    @property
    def work(self) -> float:
        """What has been spent, in about a nanosecond of one CPU core."""
        return self._other_work + (0 if self.is_empty else self.expander.work)

    def spend(self, work: float) -> None:
        """Count work that was done on the host."""
        self._other_work += work

    @property
    def largest_size(self) -> int:
        """The most particles that fit in the memory set aside for a frontier."""
        return 1 if self.is_empty else min(self.expander.largest_size, _PADDED_COUNTS[-1] // 2)

    def start(
        self, size: int, promise: Promise, seed: Seed = 0, box: Frontier | None = None
    ) -> "Pass":
        """Begin a pass with `size` particles, at most `largest_size`, over `box` or the whole."""
        if box is None and not self.is_empty:
            box = self.expander.root()
        return Pass(self, box, min(size, self.largest_size), promise, seed)

    def points(self, z: Floats) -> Floats:
        """Presolved points, with their integers rounded, in the model's own variables."""
        model = self.expander.model
        z = np.where(model.whole, z.round(), z)
        binary, variable = model.switches.T
        z[:, variable] *= z[:, binary]
        return snapped(self.problem, model.restore(z))


class Pass:
    """One descent of the tree with a fixed number of particles. Call `advance` until `is_done`.

    Attributes:
        most_energy: The level, as an energy. An optimiser may lower it between chunks.
        has_dropped: Whether any particle was lost without proof that it held no solution.
        has_lost_weight: Whether one was lost other than by water-filling, so that the weights are
            too low: to the limit on generations, or as a leaf that could not be solved.
        candidates: Unchecked points from the last chunk's relaxations whose integers were whole.
        unbounded: The result for a leaf whose continuous part has no best, if one was met.
    """

    def __init__(
        self, tree: ParticleTree, box: Frontier | None, size: int, promise: Promise, seed: Seed
    ) -> None:
        self._tree, self._size, self._promise = tree, size, promise
        self._rng = np.random.default_rng(seed)
        self.most_energy = tree.most_energy
        self.has_dropped = self.has_lost_weight = False
        self.candidates = np.zeros((0, tree.problem.num_variables))
        self.unbounded: Result | None = None
        self._parents = box
        self._children: list[Frontier] = []
        self._first_fractional = 1
        self._latest: list[Floats] = []
        self._doubtful: list[tuple[Floats, float, float]] = []
        self._lost_bound, self._floor, self._generation = math.inf, -math.inf, 0

    @property
    def is_exhausted(self) -> bool:
        """Whether no particle is left. Some leaves may still wait for the continuous solver."""
        return self._parents is None

    @property
    def is_done(self) -> bool:
        return self.is_exhausted and not self._doubtful

    @property
    def is_complete(self) -> bool:
        """Whether the leaves given so far are all the solutions within the level."""
        return self.is_done and not self.has_dropped

    @property
    def least_energy(self) -> float:
        """A bound on every solution that has not been given as a leaf. At most `most_energy`."""
        waiting = [] if self._parents is None else [self._parents, *self._children]
        bounds = [float(part.bound.min(initial=math.inf)) for part in waiting]
        bounds += [bound for _, bound, _ in self._doubtful]
        return float(min([self.most_energy, self._lost_bound, *bounds]))

    def advance(self, work: float = 1e8) -> Leaves:
        """Go on for about `work` nanoseconds, or until an optimiser may want to lower the level."""
        tree, problem = self._tree, self._tree.problem
        self.candidates, self._latest = self.candidates[:0], []
        found = [Leaves(self.candidates, np.zeros(0), np.zeros(0))]
        if self._parents is None and self._doubtful:
            return Leaves.joined(found + self._settle(*self._doubtful.pop()))
        enough = tree.work + work
        while self._parents is not None and tree.work < enough and not len(self.candidates):
            batch = slice(tree.expander.batch_size)
            expansion = tree.expander.expand(self._parents.only(batch), self.most_energy)
            self._parents = self._parents.only(slice(batch.stop, None))
            children, z, _, is_whole, is_leaf = expansion
            self._children.append(children.only(~is_leaf))
            if len(z):
                self._latest.append(z[np.argmin(children.bound + children.shortfall)])
            self.candidates = tree.points(z[is_whole]) if is_whole.any() else self.candidates
            if is_leaf.any():
                found.append(self._checked(problem, z[is_leaf], children.only(is_leaf)))
            if not len(self._parents.bound):
                self._next_generation()
            if len(found[-1].x):
                break
        return Leaves.joined(found)

    def guesses(self) -> Floats:
        """The `candidates`, and those roundings of the last chunk's points that keep the rows."""
        spaced = self._latest[:: len(self._latest) // 8 + 1]
        rounded = [self._tree.points(z) for z in map(self._tree.rounded, spaced) if len(z)]
        return np.concatenate([self.candidates, *rounded])

    def _next_generation(self) -> None:
        children, self._children = Frontier.joined(self._children), []
        children = children.only(children.bound <= self.most_energy)
        if self._generation == 0:
            self._floor = children.bound.min(initial=math.inf)
            self._first_fractional = children.num_fractional.max(initial=1)
        self._generation += 1
        count = len(children.bound)
        # Among unbounded integers a descent need never end.
        if count and self._generation > 2000 + 4 * children.lower.shape[1]:
            self._lose(children.bound.min())
            self.has_lost_weight, count = True, 0
        if count > self._size:
            log_chance = self._log_chances(children)
            stays = log_chance < np.inf
            self._lose(children.bound[~stays].min())
            children = children._replace(log_weight=children.log_weight - log_chance).only(stays)
        self._parents = children if count else None
        if not count:
            self._doubtful.sort(key=lambda leaf: -leaf[1])

    def _log_chances(self, children: Frontier) -> Floats:
        count = len(children.bound)
        widths = np.subtract(children.upper, children.lower, dtype=np.float32)
        log_volume = np.log1p(np.minimum(widths, 1e6)).sum(axis=1, dtype=float)
        prospects = Prospects(
            children.bound,
            children.shortfall,
            children.num_fractional / self._first_fractional,
            log_volume,
            children.log_weight,
            self.most_energy,
            self._floor,
        )
        padded = next(size for size in _PADDED_COUNTS if size >= count)
        log_worth = np.full(padded, -np.inf)
        log_worth[:count] = children.log_weight + self._promise(prospects)
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        self._tree.spend(self._tree.costs.call + 100 * padded)
        survivors = programs_for(self._tree.run.policy.platform).survivors
        return np.asarray(survivors(key, log_worth, np.int32(self._size)))[:count]

    def _lose(self, bound: float) -> None:
        self.has_dropped, self._lost_bound = True, min(self._lost_bound, bound)

    def _checked(self, problem: Problem, z: Floats, leaves: Frontier) -> Leaves:
        """Keep the feasible leaves that their bounds prove best, and set aside those in doubt."""
        x = self._tree.points(z)
        energy = problem.sign * problem.objective(x)
        is_settled = certificates.are_feasible(problem, x)
        if ((problem.integrality & INTEGER == 0) & (problem.lower != problem.upper)).any():
            for at in np.flatnonzero(is_settled & (energy > leaves.bound)):
                objective, bound = problem.sign * energy[at], problem.sign * leaves.bound[at]
                is_settled[at] = certificates.closes_gap(problem, objective, bound)
            patterns = self._tree.expander.model.restore(z[~is_settled].round())
            doubts = patterns, leaves.bound[~is_settled], leaves.log_weight[~is_settled]
            self._doubtful += zip(*doubts, strict=True)
        kept = is_settled & (energy <= self.most_energy)
        return Leaves(x[kept], problem.sign * energy[kept] + 0.0, leaves.log_weight[kept])

    def _settle(self, pattern: Floats, bound: float, log_weight: float) -> list[Leaves]:
        """Solve a leaf that the pivots could not finish, as a continuous model of its own."""
        problem, run = self._tree.problem, self._tree.run
        if bound > self.most_energy:
            return []
        continuous = with_pattern(problem, pattern)
        if problem.hessian is None and problem.integrality.any():
            # With the integers moved into the limits, no big-M is left to upset the pivots.
            self._tree.spend(20 * self._tree.costs.call)
            leaves, is_settled = by_pivots(continuous, run, self._tree.shapes)
            if is_settled and certificates.is_feasible(problem, leaves.x):
                leaves = leaves._replace(log_weight=leaves.log_weight + log_weight)
                return [leaves] * bool((problem.sign * leaves.objective <= self.most_energy).all())
        *_, result = solve_continuous(continuous, run, shapes=self._tree.annealer_shapes)
        self._tree.spend(self._tree.costs.chunk)
        if result.status == Status.UNBOUNDED:
            self.unbounded = result
        if result.bound is not None:
            bound = max(bound, problem.sign * result.bound)
        if result.status == Status.INFEASIBLE or bound > self.most_energy:
            return []
        x = None if result.x is None else snapped(problem, result.x)
        if x is None or not certificates.is_feasible(problem, x):
            self._lose(bound)
            self.has_lost_weight = True
            return []
        objective = problem.objective(x)
        is_within = bool(problem.sign * objective[0] <= self.most_energy)
        if result.status != Status.OPTIMAL:
            self._lose(bound)
            self.has_lost_weight |= not is_within
        return [Leaves(x, objective, np.array([log_weight]))] if is_within else []


def by_pivots(continuous: Problem, run: RunContext, shapes: TreeShapes) -> tuple[Leaves, bool]:
    """Solve a model without integers by one call of the tree. Says whether that settled it."""
    descent = ParticleTree(continuous, run, shapes=shapes).start(1, for_optimising)
    return descent.advance(), descent.is_complete
