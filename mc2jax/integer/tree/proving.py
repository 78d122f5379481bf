"""Optimises with the tree: cuts at the root, then ever larger passes until one drops nothing."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from mc2jax.checks import certificates
from mc2jax.integer.presolve.tightening import Presolved, Rows, presolve_again
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.cuts import rounding_cuts
from mc2jax.integer.tree.expansion import Expansion
from mc2jax.integer.tree.packing import Shape, suits_cuts
from mc2jax.integer.tree.passes import BranchingTree, Pass
from mc2jax.integer.tree.probing import probe
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result

_MOST_CUT_ROUNDS, _MOST_TABLEAU_CUTS = 25, 100
# Cutting stops after this many rounds in a row that add less than this share to its gain.
_STALLED_ROUNDS, _STALL = 3, 0.01
# The model is presolved afresh once the root has fixed this share of its integers.
_RESTART_SHARE = 0.2
# Cutting also stops after the work of this many turns.
_MOST_CUT_TURNS = 12
# A tableau row gives a cut only if its integer is this far from a whole number.
_LEAST_FRACTION = 0.02
_CUT_ROUND_WORK, _CUT_WORK_PER_NONZERO = 2.5e7, 2e3
# After this much work, a proof is taken to be in reach only if passes have grown to this size.
_TRIAL_WORK, _PROMISING_SIZE = 1.5e9, 64
# Passes double, not quadruple, from this size, or after one that took this work and improved.
_LARGE_SIZE, _COSTLY_PASS = 4096, 1e8
# The continuous solver is slow, so a pass that can prove nothing gives it only this many leaves.
_MOST_SOLVED_ALONE = 2
# A cutoff lies this share of a step above the next energy, so that rounding cannot prune it.
_MARGIN = 1e-3


class Cutoffs:
    """The cutoff that a known solution allows, and the energy that a bound rounds up to.

    Every solution's energy is `origin` plus a whole number of steps, unless `step` is 0. `gap` is
    the relative gap at which the user is content.
    """

    def __init__(self, problem: Problem, model: Presolved, gap: float) -> None:
        self.problem, self.gap = problem, gap
        self.origin, self.step = model.constant, model.energy_step

    def below(self, energy: float) -> float:
        """The cutoff, given a solution with this energy: nodes whose bound is worse are pruned."""
        if energy == math.inf:
            return energy
        gap_scale = certificates.gap_scale(self.problem, self.problem.sign * energy)
        # With no objective the gap's scale is 0, and any cutoff under the energy will do.
        proof = certificates.GAP_TOLERANCE * gap_scale or 1.0
        # A little inside the gap, so that a finished tree is sure to have closed it.
        cutoff = energy - 0.9 * max(proof, self.gap * max(1, abs(energy)))
        if not self.step:
            return cutoff
        steps = np.round((energy - self.origin) / self.step)
        return min(cutoff, self.origin + self.step * (steps - 1 + _MARGIN))

    def raised(self, bound: float) -> float:
        """The least energy that a solution can have, given that it is at least `bound`."""
        if not self.step or not math.isfinite(bound):
            return bound
        steps = np.ceil((bound - self.origin) / self.step - _MARGIN / 2)
        return max(bound, self.origin + self.step * steps)


class Root(NamedTuple):
    """The relaxation of the whole model.

    Attributes:
        model: As last presolved, without the cuts made since.
        z, reduced_costs, bound: Those of the relaxation with the cuts.
    """

    model: Presolved
    z: Floats
    reduced_costs: Floats
    bound: float


class TreeSearch:
    """The search that proves. Set `cutoff`, call `advance`, and read `bound`.

    Attributes:
        cutoff: Only solutions with at most this energy are sought. It must never rise.
        bound: No solution has less energy, apart from those that `advance` has returned.
        is_finished: Whether it is proved that no other solution is within the cutoff.
        root: The latest relaxation of the whole model. Until one is solved, it is as far as the
            pivots have come.
        has_relaxation: Whether one has been solved.
        has_no_bound: Whether the relaxation was solved and gave no bound.
        unbounded: The result for a pattern whose continuous part has no best, if one was met.
    """

    def __init__(self, tree: BranchingTree) -> None:
        self._tree, self._rng = tree, np.random.default_rng([tree.run.seed, 1])
        self.cutoff, self.bound, self._size = math.inf, -math.inf, 1
        self.is_finished = self.has_no_bound = self.has_relaxation = False
        self.root: Root | None = None
        self.unbounded: Result | None = None
        self._steps = self._search()

    @property
    def work(self) -> float:
        return self._tree.work

    @property
    def is_promising(self) -> bool:
        """Whether the search is new, or its nodes are cheap enough for a proof to be in reach."""
        return self.work < _TRIAL_WORK or self._size >= _PROMISING_SIZE

    def advance(self, work: float, cutoff_for: Callable[[Floats], float]) -> Floats:
        """Spend about `work`, and return points to check. `cutoff_for` gives their cutoff."""
        enough, found = self.work + work, [np.zeros((0, self._tree.problem.num_variables))]
        while self.work < enough and not self.is_finished:
            points = next(self._steps, None)
            if points is None:
                self.is_finished, self.bound = True, max(self.bound, self.cutoff)
            elif len(points):
                found.append(points)
                self.cutoff = min(self.cutoff, cutoff_for(points))
        return np.concatenate(found)

    def _search(self) -> Iterator[Floats]:
        """Ends only when nothing is left within the cutoff."""
        tree = self._tree
        uncut = tree.expander.model
        needs_cuts, needs_probes = suits_cuts(uncut), False
        while True:
            root = yield from self._relaxed(uncut)
            if root is not None and needs_cuts and self.has_relaxation:
                root, needs_cuts = (yield from self._with_cuts(root)), False
            if root is None:
                return
            narrowed = self._narrowed(root)
            if narrowed is None and needs_probes:
                narrowed, needs_probes = (yield from self._probed()), False
            if narrowed is not None:
                try:
                    model = presolve_again(narrowed, self.cutoff)
                except Infeasible:
                    return
                # More room for cuts is not worth a compilation.
                wanted = map(min, Shape.with_room(model), tree.expander.shape)
                needed = Shape(*map(max, wanted, Shape.needed_by(model)))
                tree.load(model, tree.shapes.shape_for(needed, tree.work))
                uncut, needs_cuts = model, suits_cuts(model)
                continue
            began, cutoff = tree.work, self.cutoff
            if (yield from self._run_pass()):
                return
            needs_probes = self.cutoff == math.inf and self._size >= _PROMISING_SIZE
            # A pass that was cheap, or that found nothing, is no reason to grow slowly.
            is_fruitful = self.cutoff < cutoff and tree.work - began > _COSTLY_PASS
            growth = 2 if is_fruitful or self._size >= _LARGE_SIZE else 4
            self._size = min(growth * self._size, tree.largest_size)

    def _relaxed(self, uncut: Presolved) -> Generator[Floats, None, Expansion | None]:
        """Solve the whole model's relaxation. None means that it has no point within the cutoff."""
        tree = self._tree
        while True:
            began, root = tree.work, tree.expander.relax(self.cutoff)
            if not len(root.z):
                return None
            self.bound = max(self.bound, min(root.children.bound[0], self.cutoff))
            if root.is_solved[0]:
                self.has_no_bound, self.has_relaxation = self.bound == -math.inf, True
            if root.is_solved[0] or not self.has_relaxation:
                self.root = Root(uncut, root.z[0], tree.expander.reduced_costs(), self.bound)
            as_solved = root.z[:1][root.is_whole[:1]]
            yield tree.points(np.concatenate([as_solved, tree.rounder.round(root.z[0])]))
            # Pivots that stop with work to spare have failed, and more would not help.
            if root.is_solved[0] or tree.work - began < tree.costs.child:
                return root

    def _with_cuts(self, root: Expansion) -> Generator[Floats, None, Expansion | None]:
        """Add rounds of cuts for as long as they raise the bound, keeping those that bind."""
        tree, uncut, shape = self._tree, self._tree.expander.model, self._tree.expander.shape
        bounds, began = [root.children.bound[0]], tree.work
        cuts = uncut.rows.only(np.zeros(0, np.intp))
        while len(bounds) <= _MOST_CUT_ROUNDS and np.isfinite(bounds[-1]) and root.is_solved[0]:
            model, z = tree.expander.model, root.z[0]
            distance = np.abs(z - z.round()) * model.whole
            count = min(_MOST_TABLEAU_CUTS, (distance > _LEAST_FRACTION).sum())
            fractional = np.argsort(-distance)[:count]
            new = rounding_cuts(model, z, tree.expander.row_mixes(fractional), self._rng)
            tree.spend(_CUT_ROUND_WORK + _CUT_WORK_PER_NONZERO * model.rows.matrix.nnz)
            cuts = _binding(cuts, z)
            new = new.only(shape.has_room_for(uncut._replace(rows=uncut.rows.joined(cuts)), new))
            if not len(new.upper):
                break
            cuts = cuts.joined(new)
            tree.load(uncut._replace(rows=uncut.rows.joined(cuts)), shape)
            found = yield from self._relaxed(uncut)
            if found is None:
                return None
            root = found
            bounds.append(root.children.bound[0])
            gain, lately = bounds[-1] - bounds[0], bounds[-1] - bounds[-1 - _STALLED_ROUNDS :][0]
            if len(bounds) > _STALLED_ROUNDS and not lately > _STALL * gain + 1e-7 * abs(bounds[0]):
                break
            if tree.work - began > _MOST_CUT_TURNS * tree.costs.turn:
                break
        if len(bounds) == 1:
            return root
        has_gained = bounds[-1] > bounds[0] + 1e-7 * abs(bounds[0])
        cuts = _binding(cuts, root.z[0]) if has_gained else cuts.only(np.zeros(0, np.intp))
        tree.load(uncut._replace(rows=uncut.rows.joined(cuts)), shape)
        return (yield from self._relaxed(uncut))

    def _narrowed(self, root: Expansion) -> Presolved | None:
        """The model in the root's domain, if the cutoff has fixed enough to be worth a restart."""
        model, lower, upper = self._tree.expander.model, *root.children[:2]
        count = lower.shape[1]
        was_free = (model.least < model.most)[:count]
        if (was_free & (lower[0] == upper[0])).sum() <= _RESTART_SHARE * count:
            return None
        return model.within(lower[0], upper[0])

    def _probed(self) -> Generator[Floats, None, Presolved | None]:
        """The model with narrower integers, if probing finds one."""
        model, whole = self._tree.expander.model, self._tree.expander.root()
        domain = yield from probe(self._tree, self._rng)
        if np.array_equal(domain.lower, whole.lower) and np.array_equal(domain.upper, whole.upper):
            return None
        return model.within(domain.lower[0], domain.upper[0])

    def _run_pass(self) -> Generator[Floats, None, bool]:
        """Yield the points of one pass. Return whether it left nothing within the cutoff."""
        tree, seed = self._tree, self._rng.integers(2**32)
        tree_pass = Pass(tree, self._size, scores.for_optimising, seed, cutoff=lambda: self.cutoff)

        def is_futile() -> bool:
            return tree_pass.has_dropped and tree_pass.num_solved_alone >= _MOST_SOLVED_ALONE

        for leaves in tree_pass.run(chunk=tree.costs.chunk, until=is_futile):
            self.bound = max(self.bound, min(tree_pass.bound, self.cutoff))
            self.unbounded = self.unbounded or tree_pass.unbounded
            yield np.concatenate([leaves.x, tree_pass.guesses()])
        return tree_pass.is_complete or tree_pass.bound >= self.cutoff


def _binding(cuts: Rows, z: Floats) -> Rows:
    return cuts.only(cuts.matrix @ z > cuts.upper - 1e-6 * (1 + np.abs(cuts.upper)))
