"""Passes of the branching tree over a `Problem`, run from the host a chunk at a time.

A *pass* goes from the root to the leaves, a generation at a time, and keeps at most `size` nodes
of each generation. Optimising, listing, counting and drawing are all made of passes.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mc2jax.checks import certificates
from mc2jax.errors import InputError
from mc2jax.integer.nodes.program import compiled_survivors
from mc2jax.integer.presolve.rewriting import snapped
from mc2jax.integer.presolve.tightening import Presolved, presolve
from mc2jax.integer.tree.expansion import Expander, Frontier
from mc2jax.integer.tree.packing import Shape, TreeShapes
from mc2jax.integer.tree.rounding import Rounder
from mc2jax.integer.tree.scores import NodeFeatures, NodeScore, for_optimising
from mc2jax.linear.annealer import solve_continuous
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import INTEGER, Floats, Indices, Mask, Problem
from mc2jax.presolve.patterns import with_pattern
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# Water-filling is compiled for only these numbers of children.
_PADDED_COUNTS = (2**11, 2**16, 2**21)
_WATER_FILLING_WORK_PER_CHILD = 100
# The work between two looks at a pass's cutoff, unless the caller gives another.
_USUAL_CHUNK = 1e8
# Among unbounded integers a pass need never end, so its generations are limited.
_MOST_GENERATIONS, _GENERATIONS_PER_INTEGER = 2000, 4
# About this many of a chunk's relaxations are rounded.
_MOST_ROUNDED = 8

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

    @classmethod
    def empty(cls, num_variables: int) -> "Leaves":
        return cls(np.zeros((0, num_variables)), np.zeros(0), np.zeros(0))

    def only(self, kept: Mask | Indices) -> "Leaves":
        return Leaves(*(part[kept] for part in self))


def fits(problem: Problem) -> bool:
    """Whether a dense tableau of the model, and its Hessian, are small enough for the tree."""
    height = max(problem.num_rows, 0 if problem.hessian is None else problem.num_variables)
    return height * problem.num_variables <= MAX_DENSE_ELEMENTS


class BranchingTree:
    """A model made ready for passes of the tree. Later passes use what earlier ones learnt.

    Args:
        problem: Any model with a dense tableau that `fits`.
        run: Gives the devices.
        cutoff: Solutions whose energy is greater do not count.
        shapes: The shapes already compiled in this call, which are reused if they fit.
        model: The problem as presolved, if that has been done.
        work_ahead: The work that the caller expects, which may repay compiling a smaller shape.
        loads: False if the caller will `load` only parts of the model, which may be of any size.

    Raises:
        InputError: If the model is too large.
    """

    def __init__(
        self,
        problem: Problem,
        run: RunContext,
        cutoff: float = math.inf,
        shapes: TreeShapes | None = None,
        model: Presolved | None = None,
        work_ahead: float = 0.0,
        *,
        loads: bool = True,
    ) -> None:
        if loads and not fits(problem):
            raise InputError(
                f"the model is too large for the tree, whose tableau may have "
                f"{MAX_DENSE_ELEMENTS:,} elements (rows times variables)"
            )
        self.problem, self.run, self.costs = problem, run, run.policy.tree
        self.shapes, self.annealer_shapes = shapes or TreeShapes(), PaddedShapes()
        self.cutoff, self._other_work = cutoff, 0.0
        self._expander: Expander | None = None
        if not loads:
            return
        with contextlib.suppress(Infeasible):
            model = model or presolve(problem, self.cutoff)
            self.load(model, self.shapes.shape_for(Shape.needed_by(model), work_ahead))

    def load(self, model: Presolved, shape: Shape) -> None:
        """Work from now on with this form of the model, which fits `shape`."""
        record = None if self.is_empty else self.expander.pseudo_costs()
        self._other_work, self._expander = self.work, Expander(model, shape, self.run, record)
        self.rounder = Rounder(model)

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
        """The work so far, in nanoseconds as the device policy counts them."""
        return self._other_work + (0 if self.is_empty else self.expander.work)

    def spend(self, work: float) -> None:
        """Count work that was done on the host."""
        self._other_work += work

    @property
    def largest_size(self) -> int:
        """The largest size of a pass that fits in the memory set aside for a frontier."""
        return 1 if self.is_empty else min(self.expander.largest_size, _PADDED_COUNTS[-1] // 2)

    def points(self, z: Floats) -> Floats:
        """Presolved points, with their integers rounded, in the model's own variables."""
        model = self.expander.model
        z = np.where(model.whole, z.round(), z)
        binary, variable = model.switches.T
        z[:, variable] *= z[:, binary]
        return snapped(self.problem, model.restore(z))


class _UnsolvedLeaf(NamedTuple):
    """A leaf whose best continuous part the pivots did not find, or could not prove."""

    pattern: Floats
    bound: float
    log_weight: float


class Pass:
    """One descent of the tree, which pauses between calls of `run`.

    Args:
        size: The most nodes to keep of each generation. It is held to the tree's `largest_size`.
        score: Decides which nodes are likely to be kept, with the `seed`.
        cutoff: Asked before each chunk, so that the tree's own cutoff can be lowered.
        root: The node to start from. By default it is the whole model.

    Attributes:
        cutoff: Nodes whose bound is worse are pruned. It never rises.
        work: What it has cost so far.
        has_dropped: Whether any node was lost without proof that it held no solution.
        num_solved_alone: How many leaves have been solved as continuous models of their own.
        candidates: Unchecked points from the last chunk's relaxations whose integers were whole.
        unbounded: The result for a leaf whose continuous part has no best, if one was met.
    """

    def __init__(
        self,
        tree: BranchingTree,
        size: int,
        score: NodeScore,
        seed: Seed = 0,
        *,
        cutoff: Callable[[], float] | None = None,
        root: Frontier | None = None,
    ) -> None:
        self._tree, self.size, self._score = tree, min(size, tree.largest_size), score
        self._rng = np.random.default_rng(seed)
        self.cutoff, self._wanted_cutoff = tree.cutoff, cutoff or (lambda: tree.cutoff)
        self.work, self.num_solved_alone = 0.0, 0
        self.has_dropped = self._has_abandoned = False
        self.candidates = np.zeros((0, tree.problem.num_variables))
        self.unbounded: Result | None = None
        self._parents = tree.expander.root() if root is None and not tree.is_empty else root
        self._children: list[Frontier] = []
        self._root_bound, self._root_fractional = -math.inf, 1
        self._relaxations: list[Floats] = []
        self._unsolved: list[_UnsolvedLeaf] = []
        self._lost_bound, self._generation = math.inf, 0

    @property
    def is_exhausted(self) -> bool:
        """Whether no node is left. Some leaves may still wait for the continuous solver."""
        return self._parents is None

    @property
    def is_done(self) -> bool:
        return self.is_exhausted and not self._unsolved

    @property
    def is_complete(self) -> bool:
        """Whether the leaves given so far are all the solutions within the wanted cutoff."""
        return self.is_done and not self.has_dropped and not self._has_overpruned

    @property
    def has_lost_weight(self) -> bool:
        """Whether solutions were left out other than by water-filling, so the weights are too low.

        That befalls nodes past the last generation, and leaves that cannot be solved.
        """
        return self._has_abandoned or self._has_overpruned

    @property
    def _has_overpruned(self) -> bool:
        """Whether the wanted cutoff has risen above one by which nodes were pruned."""
        return self.cutoff < self._wanted_cutoff()

    @property
    def bound(self) -> float:
        """No solution that has not been given as a leaf has less energy. At most the cutoff."""
        waiting = [] if self._parents is None else [self._parents, *self._children]
        bounds = [float(part.bound.min(initial=math.inf)) for part in waiting]
        bounds += [leaf.bound for leaf in self._unsolved]
        return float(min([self.cutoff, self._lost_bound, *bounds]))

    def run(
        self,
        work: float = math.inf,
        *,
        chunk: float = _USUAL_CHUNK,
        until: Callable[[], bool] = lambda: False,
    ) -> Iterator[Leaves]:
        """Yield the leaves of each chunk, until the pass is done, `work` is spent or `until()`.

        A chunk takes about `chunk` work. It ends at once at a point that may lower the cutoff.
        """
        enough = self.work + work
        while not self.is_done and self.work < enough and not until():
            stop_if_asked()
            self.cutoff, before = min(self.cutoff, self._wanted_cutoff()), self._tree.work
            leaves = self._advance(chunk)
            self.work += self._tree.work - before
            yield leaves

    def guesses(self) -> Floats:
        """The `candidates`, and those roundings of the last chunk's points that keep the rows."""
        spaced = self._relaxations[:: len(self._relaxations) // _MOST_ROUNDED + 1]
        rounded = [self._tree.points(z) for z in map(self._tree.rounder.round, spaced) if len(z)]
        return np.concatenate([self.candidates, *rounded])

    def _advance(self, work: float) -> Leaves:
        tree = self._tree
        self.candidates, self._relaxations = self.candidates[:0], []
        found = [Leaves.empty(tree.problem.num_variables)]
        if self._parents is None:
            self.num_solved_alone += 1
            return Leaves.joined(found + self._solve_alone(*self._unsolved.pop()))
        enough = tree.work + work
        while self._parents is not None and tree.work < enough and not len(self.candidates):
            batch = slice(tree.expander.batch_size)
            expansion = tree.expander.expand(self._parents.only(batch), self.cutoff)
            self._parents = self._parents.only(slice(batch.stop, None))
            children, z, _, is_whole, is_leaf = expansion
            self._children.append(children.only(~is_leaf))
            if len(z):
                self._relaxations.append(z[np.argmin(children.bound + children.shortfall)])
            self.candidates = tree.points(z[is_whole]) if is_whole.any() else self.candidates
            if is_leaf.any():
                found.append(self._checked(z[is_leaf], children.only(is_leaf)))
            if not len(self._parents.bound):
                self._next_generation()
            if len(found[-1].x):
                break
        return Leaves.joined(found)

    def _next_generation(self) -> None:
        children, self._children = Frontier.joined(self._children), []
        children = children.only(children.bound <= self.cutoff)
        if self._generation == 0:
            self._root_bound = children.bound.min(initial=math.inf)
            self._root_fractional = children.num_fractional.max(initial=1)
        self._generation += 1
        count = len(children.bound)
        most_generations = _MOST_GENERATIONS + _GENERATIONS_PER_INTEGER * children.lower.shape[1]
        if count and self._generation > most_generations:
            self._lose(children.bound.min())
            self._has_abandoned, count = True, 0
        if count > self.size:
            log_chance = self._log_chances(children)
            stays = log_chance < np.inf
            self._lose(children.bound[~stays].min())
            children = children._replace(log_weight=children.log_weight - log_chance).only(stays)
        self._parents = children if count else None
        if not count:
            self._unsolved.sort(key=lambda leaf: -leaf.bound)

    def _log_chances(self, children: Frontier) -> Floats:
        """Water-fill: the logarithm of each survivor's chance, and inf for the other children."""
        count = len(children.bound)
        widths = np.subtract(children.upper, children.lower, dtype=np.float32)
        log_volume = np.log1p(np.minimum(widths, 1e6)).sum(axis=1, dtype=float)
        features = NodeFeatures(
            children.bound,
            children.shortfall,
            children.num_fractional / self._root_fractional,
            log_volume,
            children.log_weight,
            self.cutoff,
            self._root_bound,
        )
        padded = next(size for size in _PADDED_COUNTS if size >= count)
        log_worth = np.full(padded, -np.inf)
        log_worth[:count] = children.log_weight + self._score(features)
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        self._tree.spend(self._tree.costs.call + _WATER_FILLING_WORK_PER_CHILD * padded)
        survivors = compiled_survivors(self._tree.run.policy.platform)
        return np.asarray(survivors(key, log_worth, np.int32(self.size)))[:count]

    def _lose(self, bound: float) -> None:
        self.has_dropped, self._lost_bound = True, min(self._lost_bound, bound)

    def _checked(self, z: Floats, leaves: Frontier) -> Leaves:
        """Keep the feasible leaves that their bounds prove best, and set aside those in doubt."""
        problem, x = self._tree.problem, self._tree.points(z)
        energy = problem.sign * problem.objective(x)
        is_settled = certificates.are_feasible(problem, x)
        if ((problem.integrality & INTEGER == 0) & (problem.lower != problem.upper)).any():
            for at in np.flatnonzero(is_settled & (energy > leaves.bound)):
                objective, bound = problem.sign * energy[at], problem.sign * leaves.bound[at]
                is_settled[at] = certificates.closes_gap(problem, objective, bound)
            patterns = self._tree.expander.model.restore(z[~is_settled].round())
            unsolved = patterns, leaves.bound[~is_settled], leaves.log_weight[~is_settled]
            self._unsolved += map(_UnsolvedLeaf, *unsolved)
        kept = is_settled & (energy <= self.cutoff)
        return Leaves(x[kept], problem.sign * energy[kept] + 0.0, leaves.log_weight[kept])

    def _solve_alone(self, pattern: Floats, bound: float, log_weight: float) -> list[Leaves]:
        """Solve a leaf that the pivots could not finish, as a continuous model of its own."""
        problem, run = self._tree.problem, self._tree.run
        if bound > self.cutoff:
            return []
        continuous = with_pattern(problem, pattern)
        if problem.hessian is None and problem.integrality.any():
            # With the integers moved into the limits, no big-M is left to upset the pivots.
            self._tree.spend(20 * self._tree.costs.call)
            leaves, is_settled = solve_by_pivots(continuous, run, self._tree.shapes)
            if is_settled and certificates.is_feasible(problem, leaves.x):
                leaves = leaves._replace(log_weight=leaves.log_weight + log_weight)
                return [leaves] * bool((problem.sign * leaves.objective <= self.cutoff).all())
        *_, result = solve_continuous(continuous, run, shapes=self._tree.annealer_shapes)
        self._tree.spend(self._tree.costs.chunk)
        if result.status == Status.UNBOUNDED:
            self.unbounded = result
        if result.bound is not None:
            bound = max(bound, problem.sign * result.bound)
        if result.status == Status.INFEASIBLE or bound > self.cutoff:
            return []
        x = None if result.x is None else snapped(problem, result.x)
        if x is None or not certificates.is_feasible(problem, x):
            self._lose(bound)
            self._has_abandoned = True
            return []
        objective = problem.objective(x)
        is_within = bool(problem.sign * objective[0] <= self.cutoff)
        if result.status != Status.OPTIMAL:
            self._lose(bound)
            self._has_abandoned |= not is_within
        return [Leaves(x, objective, np.array([log_weight]))] if is_within else []


def solve_by_pivots(
    continuous: Problem, run: RunContext, shapes: TreeShapes
) -> tuple[Leaves, bool]:
    """Solve a model without integers by one call of the tree. Says whether that settled it."""
    tree_pass = Pass(BranchingTree(continuous, run, shapes=shapes), 1, for_optimising)
    leaves = next(tree_pass.run(), Leaves.empty(continuous.num_variables))
    return leaves, tree_pass.is_complete
