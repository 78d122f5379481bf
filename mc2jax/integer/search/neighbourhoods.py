"""Neighbourhood search: most integers keep their best known values, and the tree draws the rest.

Presolving shrinks such a model to a fraction of the whole, so its nodes are cheap. Nothing
found here is a proof.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Literal

import numpy as np

from mc2jax.integer.presolve.propagation import loosened
from mc2jax.integer.presolve.tightening import Presolved, presolve_again
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.packing import Shape
from mc2jax.integer.tree.passes import BranchingTree, Pass
from mc2jax.integer.tree.proving import Root
from mc2jax.model.problem import Floats, Mask
from mc2jax.presolve.patterns import with_switch_values
from mc2jax.results.incumbent import Infeasible

# The integers that the first neighbourhoods free, and the size of their passes.
_FIRST_FREE, _LEAST_SIZE = 40, 16
# The size doubles after this many neighbourhoods that were too large and held nothing better.
_PATIENCE, _MOST_DOUBLINGS = 6, 6
_PRESOLVE_WORK, _PRESOLVE_WORK_PER_NONZERO = 8e6, 200
# A neighbourhood is given up after this much work, times its pass's size, with no better point.
_MOST_WORK = 1.5e7
# The least that the search expects to spend, when it weighs compiling a smaller program.
_HORIZON = 6e9
# As shares of the gap: the least gain that counts as one, and the most that is asked for.
_NOTABLE, _BOLDEST = 1e-3, 0.15
_LARGE_TABLEAU = 300_000

# Gives the cutoff that the best feasible one of some points would set, and that point.
BestOf = Callable[[Floats], tuple[float, Floats]]
# Whether a pass saw a whole neighbourhood, dropped nodes, or never came to its end.
_Ending = Literal["exhausted", "sampled", "abandoned"]
# A neighbourhood should be about as large as a pass can search in full.
_GROWTH = {"exhausted": 1.3, "sampled": 0.87, "abandoned": 0.7}


@dataclasses.dataclass
class _Kind:
    """A way to choose the free integers, with the share that it frees and its recent record.

    - "relaxed" rounds the relaxation, and frees its fractional integers, as RENS does.
    - "cheap" frees those where the best point and the relaxation differ, as RINS does, and those
      with small reduced costs.
    - "near" frees integers that rows link to a random one.
    - "unused" frees all that are at their lower bounds, and some of the others.
    - "integers" frees all the integers, and fixes the continuous variables.
    - "region" frees variables of either sort that rows link to a random integer, and no others.
    - "scattered" is like "unused", but the others need not be near each other.
    - "crossed" frees those where two good points differ, and some that are near them.
    """

    name: Literal[
        "relaxed", "cheap", "near", "unused", "integers", "region", "scattered", "crossed"
    ]
    share: float
    successes: float = 1.0
    work: float = 1e8
    largest_share: float = 0.95
    pace: float = 1.0
    was_exhausted: bool = True

    def settle(self, ending: _Ending) -> None:
        """Take smaller steps in the share each time that it turns back, and larger ones if not."""
        has_turned = (ending == "exhausted") != self.was_exhausted
        self.pace = float(np.clip(self.pace * (0.6 if has_turned else 1.25), 0.2, 2))
        self.was_exhausted = ending == "exhausted"

    def learn(self, ending: _Ending, has_improved: bool, work: float) -> None:
        self.share = min(self.share * _GROWTH[ending] ** self.pace, self.largest_share)
        self.successes = 0.9 * self.successes + 0.03 + has_improved
        self.work = 0.9 * self.work + work


class NeighbourhoodSearch:
    """Set `root`, `best` and `cutoff`, and call `advance`.

    Attributes:
        root: The relaxation that says which integers are likely to matter.
        best: The best point, in the model's own variables, or None to start from the relaxation.
        cutoff: Only solutions with at most this energy are sought.
        shape: The one shape to compile, if the whole model's is not at hand. Neighbourhoods are
            then held to it, and come in more kinds.
        other: Another good point, to cross with the best.
        cramped: From 0 to 1, how often the shape has lately limited a neighbourhood, rather than
            the work of searching it.
    """

    def __init__(
        self, tree: BranchingTree, root: Root, best_of: BestOf, shape: Shape | None = None
    ) -> None:
        self._tree, self._best_of, self.shape = tree, best_of, shape
        self._rng = np.random.default_rng([tree.run.seed, 2])
        self.root, self.cutoff = root, math.inf
        self.best: Floats | None = None
        self.other: Floats | None = None
        self.cramped = 0.0
        first = min(0.5, _FIRST_FREE / root.model.whole.sum())
        self._kinds: tuple[_Kind, ...] = (
            _Kind("relaxed", first / 2, successes=0.5),
            _Kind("cheap", first),
            _Kind("near", first),
            _Kind("unused", 0.2, successes=0.5),
        )
        if shape is not None:
            self._kinds += (_Kind("scattered", 0.2), _Kind("crossed", first))
        if not root.model.whole.all():
            regions = [] if shape is None else [_Kind("region", 0.1)]
            self._kinds += (*regions, _Kind("integers", 1.0))
        for kind in self._kinds if shape else ():
            kind.largest_share = 1.0  # no tree searches the whole model beside this
        self._failures = 0
        self._found: list[Floats] = []
        self._steps = self._search()

    def advance(self, work: float) -> Floats:
        """Spend about `work`, and return points to check."""
        enough = self._tree.work + work
        self._found = [np.zeros((0, self._tree.problem.num_variables))]
        while self._tree.work < enough:
            next(self._steps)
        return np.concatenate(self._found)

    def _search(self) -> Iterator[None]:
        for turn in itertools.count():
            odds = np.array([kind.successes / kind.work for kind in self._kinds])
            kind = self._kinds[self._rng.choice(len(odds), p=odds / odds.sum())]
            if self.best is None or turn == 0:
                kind = self._kinds[0]
            elif turn == 1:
                kind = self._kinds[-1]
            began, cutoff = self._tree.work, self.cutoff
            gap = cutoff - self.root.bound if math.isfinite(cutoff - self.root.bound) else 0
            # When small steps have run out, a cutoff well below them prunes far more.
            is_bold = self._failures >= _PATIENCE and self._rng.random() < 0.5
            target = cutoff - is_bold * gap * self._rng.uniform(0, _BOLDEST)
            model = self._neighbourhood(kind, target)
            ending: _Ending = "exhausted"
            is_too_large = model is not None and self._is_too_large(model)
            if is_too_large:
                ending = "abandoned"
                kind.work += _MOST_WORK * _LEAST_SIZE * (self.shape is None)
            elif model is not None:
                ending = yield from self._explore(model, kind, target)
            has_improved = self.cutoff < cutoff - _NOTABLE * gap
            if self.shape is not None:
                kind.settle(ending)
            kind.learn(ending, has_improved, self._tree.work - began)
            if ending != "exhausted":
                self.cramped += (is_too_large - self.cramped) / _PATIENCE
            # A larger pass is no help to a neighbourhood that does not fit the shape.
            has_failed = ending != "exhausted" and not (is_too_large and self.shape)
            self._failures += -_PATIENCE if has_improved else has_failed
            self._failures = int(np.clip(self._failures, 0, _PATIENCE * _MOST_DOUBLINGS))
            yield

    def _is_too_large(self, model: Presolved) -> bool:
        """Whether it is most of a large model, and so no cheaper than what the tree does."""
        if self.shape is not None:
            return not Shape.needed_by(model).fits_in(self.shape)
        own, whole = (math.prod(form.rows.matrix.shape) for form in (model, self.root.model))
        return self.best is not None and own > max(whole / 2, _LARGE_TABLEAU)

    def _explore(
        self, model: Presolved, kind: _Kind, target: float
    ) -> Generator[None, None, _Ending]:
        """One pass, for energies of at most `target`."""
        tree = self._tree
        needed = Shape.needed_by(model)
        ahead = _HORIZON + tree.work / 2
        tree.load(model, self.shape or tree.shapes.shape_for(needed, ahead, may_grow=True))
        size = _LEAST_SIZE << (self._failures // _PATIENCE)
        enough = tree.work + _MOST_WORK * size
        # With no point to start from, a narrow pass that reaches the leaves is worth most.
        if kind.name == "relaxed":
            size, enough = size // 8, enough + 2 * _MOST_WORK * size
        seed = self._rng.integers(2**32)
        tree_pass = Pass(
            tree, size, scores.for_optimising, seed, cutoff=lambda: min(self.cutoff, target)
        )

        def is_over() -> bool:
            return tree_pass.is_exhausted or tree.work >= enough

        for leaves in tree_pass.run(chunk=tree.costs.chunk, until=is_over):
            points = np.concatenate([leaves.x, tree_pass.guesses()])
            if len(points):
                self._found.append(points)
                cutoff, best = self._best_of(points)
                if cutoff < self.cutoff:
                    self.cutoff, self.best = cutoff, best
                    enough = max(enough, tree.work + _MOST_WORK * size / 2)
            yield
        if not tree_pass.is_exhausted:
            return "abandoned"
        return "sampled" if tree_pass.has_dropped else "exhausted"

    def _neighbourhood(self, kind: _Kind, target: float) -> Presolved | None:
        """The model with most variables fixed, or None if it plainly holds nothing better."""
        model, relaxed = self.root.model, self.root.z
        self._tree.spend(_PRESOLVE_WORK + _PRESOLVE_WORK_PER_NONZERO * model.rows.matrix.nnz)
        known, count = np.where(model.whole, relaxed.round(), relaxed), int(model.whole.sum())
        if self.best is not None and kind.name != "relaxed":
            known = with_switch_values(self._tree.problem, self.best)[model.kept]
        values, is_free = np.clip(known, model.least, model.most), ~model.whole
        if kind.name == "integers":
            # Rows without an integer already hold, though maybe not to presolving's fine tolerance.
            is_free, sizes = model.whole, abs(model.rows.matrix)
            model = model._replace(rows=model.rows.only(sizes @ is_free > 0))
        elif kind.name == "region":
            is_free = self._region(kind, values) | (np.abs(values - known) > 1e-6)
        else:
            is_free[:count] = self._freed(kind, values[:count]) | (values != known)[:count]
        limits = model.lower, model.upper, model.least, model.most
        lower, upper, least, most = (np.where(is_free, limit, values) for limit in limits)
        held = model._replace(lower=lower, upper=upper, least=least, most=most)
        try:
            return presolve_again(_with_loose_bounds(presolve_again(held, target, 1)), target, 1)
        except Infeasible:
            return None

    def _freed(self, kind: _Kind, values: Floats) -> Mask:
        """Draw the integers to free, without replacement and in proportion to their appeal."""
        (model, relaxed, reduced_costs, _), count = self.root, len(values)
        is_used: np.ndarray = values > model.least[:count]
        disagreement: np.ndarray = np.minimum(np.abs(values - relaxed[:count]), 1)
        prices = np.abs(reduced_costs[:count])
        usual = np.quantile(prices, kind.share) + 1e-9 * prices.max() + 1e-300
        cheapness = 1 / (1 + (prices / usual) ** 2)
        is_free, number = np.zeros(count, bool), kind.share * count
        if kind.name == "relaxed":
            is_free, appeal = disagreement > 1e-6, cheapness**2
        elif kind.name == "cheap":
            # Sometimes all that disagree are alike, and sometimes the worst come first.
            sharpness = self._rng.choice([0, 100])
            appeal = 10 * (disagreement > 1e-6) * np.exp(sharpness * disagreement) + cheapness**2
        elif kind.name == "near":
            nearness = self._nearness(disagreement + 0.1 * is_used + 1e-3)[:count]
            appeal = (nearness * (cheapness + disagreement)) ** 2
        elif kind.name == "crossed":
            differs = self._differences(values)
            appeal = 1e6 * differs + self._nearness(differs.astype(float) + 1e-9)[:count] ** 0.5
        elif kind.name == "scattered":
            is_free, number, appeal = ~is_used, kind.share * is_used.sum(), 1.0 * is_used
        else:
            is_free, number = ~is_used, kind.share * is_used.sum()
            appeal = (
                is_used * (0.1 + disagreement) * (1e-9 + self._nearness(is_used + 1e-9)[:count])
            )
        # Dividing by exponential draws and sorting is a weighted draw without replacement.
        race = np.argsort(-(appeal + 1e-300) / self._rng.exponential(size=count))
        is_free[race[: math.ceil(number)]] = True
        return is_free

    def _differences(self, values: Floats) -> Mask:
        """The integers that have other values at the `other` point."""
        if self.other is None:
            return np.zeros(len(values), bool)
        other = with_switch_values(self._tree.problem, self.other)[self.root.model.kept]
        return other[: len(values)] != values

    def _region(self, kind: _Kind, values: Floats) -> Mask:
        """The variables that are nearest to an integer on which the relaxation disagrees."""
        model, count = self.root.model, int(self.root.model.whole.sum())
        disagreement = np.minimum(np.abs(values - self.root.z), 1)
        nearness = self._nearness((disagreement + 0.1 * (values > model.least) + 1e-3)[:count])
        return nearness >= np.quantile(nearness, 1 - kind.share)

    def _nearness(self, odds: Floats) -> Floats:
        """Where a random walk through the rows leads, from one integer drawn with these odds."""
        pattern = abs(self.root.model.rows.matrix.sign())
        by_row, by_column = np.maximum(pattern.sum(axis=1), 1), np.maximum(pattern.sum(axis=0), 1)
        reached, total = np.zeros((2, pattern.shape[1]))
        reached[self._rng.choice(len(odds), p=odds / odds.sum())] = 1
        transposed = pattern.T
        for step in range(16):
            reached = transposed @ (pattern @ (reached / by_column) / by_row)
            total += 0.7**step * reached
        return total / by_column + 1e-15


def _with_loose_bounds(model: Presolved) -> Presolved:
    """With no missing bound that rows imply, so that redundant big-M rows can go."""
    lower, upper = loosened(model.lower, model.upper, model.least, model.most)
    return model._replace(lower=lower, upper=upper)
