"""Optimises with the tree: cuts at the root, then passes with ever more particles."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from mc2jax.integer.presolve.tightening import Presolved, Rows, tightened_model
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.cuts import rounding_cuts
from mc2jax.integer.tree.expansion import Expansion
from mc2jax.integer.tree.packing import Shape, suits_cuts
from mc2jax.integer.tree.passes import ParticleTree
from mc2jax.integer.tree.probing import probe
from mc2jax.model.problem import Floats
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result

_MOST_CUT_ROUNDS, _MOST_TABLEAU_CUTS = 25, 100
# Cutting stops after this many rounds in a row that add less than this share to its gain.
_STALLED_ROUNDS, _STALL = 3, 0.01
# The model is presolved afresh once the root has fixed this share of its integers.
_RESTART_SHARE = 0.2
_TRIAL_WORK, _LIVELY_SIZE = 1.5e9, 64
_CUT_ROUND_WORK, _CUT_WORK_PER_NONZERO = 2.5e7, 2e3


class Root(NamedTuple):
    """The model without the cuts since its last restart, and its relaxation with them."""

    model: Presolved
    z: Floats
    reduced_costs: Floats
    bound: float


class TreeSearch:
    """The search that proves. Set `level`, call `advance`, and read `bound`.

    Attributes:
        level: Only solutions with at most this energy are sought. It must never rise.
        bound: No solution has less energy, apart from those that `advance` has returned.
        is_finished: Whether it is proved that no other solution is within the level.
        root: The latest relaxation of the whole model. Until one is solved, it is as far as the
            pivots have come.
        has_relaxation: Whether one has been solved.
        is_open: Whether the relaxation was solved and gave no bound.
        unbounded: The result for a pattern whose continuous part has no best, if one was met.
    """

    def __init__(self, tree: ParticleTree) -> None:
        self._tree, self._rng = tree, np.random.default_rng([tree.run.seed, 1])
        self.level, self.bound, self._size = math.inf, -math.inf, 1
        self.is_finished = self.is_open = self.has_relaxation = False
        self.root: Root | None = None
        self.unbounded: Result | None = None
        self._steps = self._search()

    @property
    def work(self) -> float:
        return self._tree.work

    @property
    def is_lively(self) -> bool:
        """Whether it is new, or its particles are cheap enough for a proof to be in reach."""
        return self.work < _TRIAL_WORK or self._size >= _LIVELY_SIZE

    def advance(self, work: float, level_below: Callable[[Floats], float]) -> Floats:
        """Spend about `work`, and return points to check. `level_below` gives their level."""
        enough, found = self.work + work, [np.zeros((0, self._tree.problem.num_variables))]
        while self.work < enough and not self.is_finished:
            points = next(self._steps, None)
            if points is None:
                self.is_finished, self.bound = True, max(self.bound, self.level)
            elif len(points):
                found.append(points)
                self.level = min(self.level, level_below(points))
        return np.concatenate(found)

    def _search(self) -> Iterator[Floats]:
        """Ends only when nothing is left within the level."""
        tree = self._tree
        plain = tree.expander.model
        needs_cuts, needs_probes = suits_cuts(plain), False
        while True:
            root = yield from self._relaxed(plain)
            if root is not None and needs_cuts and self.has_relaxation:
                root, needs_cuts = (yield from self._with_cuts(root)), False
            if root is None:
                return
            narrowed = self._narrowed(root)
            if narrowed is None and needs_probes:
                narrowed, needs_probes = (yield from self._probed()), False
            if narrowed is not None:
                try:
                    model = tightened_model(narrowed, self.level)
                except Infeasible:
                    return
                # More room for cuts is not worth a compilation.
                wanted = map(min, Shape.with_room(model), tree.expander.shape)
                needed = Shape(*map(max, wanted, Shape.needed_by(model)))
                tree.load(model, tree.shapes.shape_for(needed, tree.work))
                plain, needs_cuts = model, suits_cuts(model)
                continue
            began, level = tree.work, self.level
            if (yield from self._descend(self._size)):
                return
            needs_probes = self.level == math.inf and self._size >= _LIVELY_SIZE
            # A pass that was cheap, or that found nothing, is no reason to grow slowly.
            is_fruitful = self.level < level and tree.work - began > 1e8
            growth = 2 if is_fruitful or self._size >= 4096 else 4
            self._size = min(growth * self._size, tree.largest_size)

    def _relaxed(self, plain: Presolved) -> Generator[Floats, None, Expansion | None]:
        """Solve the whole model's relaxation. None means that it has no point within the level."""
        tree = self._tree
        while True:
            began, root = tree.work, tree.expander.relax(self.level)
            if not len(root.z):
                return None
            self.bound = max(self.bound, min(root.children.bound[0], self.level))
            if root.is_solved[0]:
                self.is_open, self.has_relaxation = self.bound == -math.inf, True
            if root.is_solved[0] or not self.has_relaxation:
                self.root = Root(plain, root.z[0], tree.expander.reduced_costs(), self.bound)
            yield tree.points(
                np.concatenate([root.z[:1][root.is_whole[:1]], tree.rounded(root.z[0])])
            )
            # Pivots that stop with work to spare have failed, and more would not help.
            if root.is_solved[0] or tree.work - began < tree.costs.child:
                return root

    def _with_cuts(self, root: Expansion) -> Generator[Floats, None, Expansion | None]:
        """Add rounds of cuts for as long as they raise the bound, keeping those that bind."""
        tree, plain, shape = self._tree, self._tree.expander.model, self._tree.expander.shape
        bounds, began = [root.children.bound[0]], tree.work
        cuts = plain.rows.only(np.zeros(0, np.intp))
        while len(bounds) <= _MOST_CUT_ROUNDS and np.isfinite(bounds[-1]) and root.is_solved[0]:
            model, z = tree.expander.model, root.z[0]
            distance = np.abs(z - z.round()) * model.whole
            fractional = np.argsort(-distance)[: min(_MOST_TABLEAU_CUTS, (distance > 0.02).sum())]
            new = rounding_cuts(model, z, tree.expander.row_mixes(fractional), self._rng)
            tree.spend(_CUT_ROUND_WORK + _CUT_WORK_PER_NONZERO * model.rows.matrix.nnz)
            cuts = _binding(cuts, z)
            new = new.only(shape.has_room_for(plain._replace(rows=plain.rows.joined(cuts)), new))
            if not len(new.upper):
                break
            cuts = cuts.joined(new)
            tree.load(plain._replace(rows=plain.rows.joined(cuts)), shape)
            found = yield from self._relaxed(plain)
            if found is None:
                return None
            root = found
            bounds.append(root.children.bound[0])
            gain, lately = bounds[-1] - bounds[0], bounds[-1] - bounds[-1 - _STALLED_ROUNDS :][0]
            if len(bounds) > _STALLED_ROUNDS and not lately > _STALL * gain + 1e-7 * abs(bounds[0]):
                break
            if tree.work - began > 12 * tree.costs.turn:
                break
        if len(bounds) == 1:
            return root
        has_gained = bounds[-1] > bounds[0] + 1e-7 * abs(bounds[0])
        cuts = _binding(cuts, root.z[0]) if has_gained else cuts.only(np.zeros(0, np.intp))
        tree.load(plain._replace(rows=plain.rows.joined(cuts)), shape)
        return (yield from self._relaxed(plain))

    def _narrowed(self, root: Expansion) -> Presolved | None:
        """The model within the root's box, if the level has fixed enough to be worth a restart."""
        model, lower, upper = self._tree.expander.model, *root.children[:2]
        count = lower.shape[1]
        was_free = (model.least < model.most)[:count]
        if (was_free & (lower[0] == upper[0])).sum() <= _RESTART_SHARE * count:
            return None
        return model.within(lower[0], upper[0])

    def _probed(self) -> Generator[Floats, None, Presolved | None]:
        """The model within a smaller box, if probing finds one."""
        model, whole = self._tree.expander.model, self._tree.expander.root()
        box = yield from probe(self._tree, self._rng)
        if np.array_equal(box.lower, whole.lower) and np.array_equal(box.upper, whole.upper):
            return None
        return model.within(box.lower[0], box.upper[0])

    def _descend(self, size: int) -> Generator[Floats, None, bool]:
        """One pass. Says whether it dropped nothing."""
        descent = self._tree.start(size, scores.for_optimising, self._rng.integers(2**32))
        leaves_settled = 0
        while not descent.is_done:
            # The continuous solver is dear, so it gets every leaf only when a proof is at stake.
            if descent.is_exhausted and descent.has_dropped and leaves_settled > 1:
                break
            leaves_settled += descent.is_exhausted
            descent.most_energy = self.level
            leaves = descent.advance(self._tree.costs.chunk)
            self.bound = max(self.bound, min(descent.least_energy, self.level))
            self.unbounded = self.unbounded or descent.unbounded
            yield np.concatenate([leaves.x, descent.guesses()])
        return descent.is_complete or descent.least_energy >= self.level


def _binding(cuts: Rows, z: Floats) -> Rows:
    return cuts.only(cuts.matrix @ z > cuts.upper - 1e-6 * (1 + np.abs(cuts.upper)))
