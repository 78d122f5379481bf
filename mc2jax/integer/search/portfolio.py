"""Shares the rounds of a solve among its searches, two at a time, and their points among all."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from mc2jax.checks import certificates
from mc2jax.checks.models import constraints_of
from mc2jax.integer.presolve.rewriting import snapped
from mc2jax.integer.presolve.tightening import presolve
from mc2jax.integer.search.ejecting import EjectionSearch, suits_ejection
from mc2jax.integer.search.neighbourhoods import NeighbourhoodSearch
from mc2jax.integer.search.sweeping import SweepSearch
from mc2jax.integer.search.swept_form import SweptForm
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.packing import Shape, TreeShapes
from mc2jax.integer.tree.passes import BranchingTree, Pass, fits, solve_by_pivots
from mc2jax.integer.tree.proving import Cutoffs, TreeSearch
from mc2jax.linear.annealer import annealing_seconds, solve_continuous
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import INTEGER, Floats
from mc2jax.presolve.patterns import with_pattern_of
from mc2jax.results.incumbent import Incumbent
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.side_by_side import shared_out, side_by_side

# On a small model the tree has its first rounds to itself, as it will often finish in them, and
# no round ends before the other search has compiled.
_SMALL_TABLEAU, _HEAD_START = 20_000, 3
# On a larger quadratic, the tree's bounds are too weak to prove anything.
_LARGEST_QUADRATIC = 100
# How fast a search earns turns, beside the tree's 1: if it found the best point, and if not.
_AHEAD, _BEHIND = 1.5, 0.3
# Past this relative gap, the relaxation is too far from the best point to be a guide.
_WIDE_GAP = 0.25
# The searches whose points come with their best continuous part.
_PIVOTING = ("tree", "neighbourhoods")
# Ejection chains wait this many rounds for a tree, and count as ahead for their first turns.
_EJECTION_DELAY, _TRIAL_TURNS = 12, 2
# A mixed model is swept after this many rounds with no solution, or with no solved relaxation.
_ROUNDS_WITHOUT_SOLUTION, _ROUNDS_WITHOUT_RELAXATION = 20, 4
# A swept point is completed only if annealing is expected to take under this many seconds.
_QUICK_ANNEALING = 10
# During a turn only the best few points are checked, to lower the cutoff. All are checked after it.
_MOST_CHECKED = 4
# A mixed point that breaks a limit by more than this may owe its objective to the tolerance. Its
# continuous part is solved for again, at once and at the end.
_NOTABLE_VIOLATION, _OFF_VERTEX = 1e-9, 1e-13


class Portfolio:
    """The tree, neighbourhood search, sweeps and ejection chains, sharing one incumbent.

    Attributes:
        tree: None if the model is too large for one.
        needs_completion: Whether the best point's continuous variables may not be optimal.

    Raises:
        Infeasible: If presolving shows that the model has no solution.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        run: RunContext,
        chains: int | None,
        gap: float,
        shapes: PaddedShapes,
        tree_shapes: TreeShapes,
    ) -> None:
        problem = incumbent.problem
        has_tree = fits(problem)
        has_tree &= problem.hessian is None or len(problem.cost) <= _LARGEST_QUADRATIC
        # Every device goes to the sweeps if there is no tree, and to a tree that passes will reuse.
        is_shared = has_tree and not run.budget.is_hurried
        self._tree_run, self._run = shared_out(run) if is_shared else (run, run)
        self._incumbent, self._chains, self._shapes = incumbent, chains, shapes
        self._is_mixed = not (problem.integrality & INTEGER).all()
        self.needs_completion, self._costs = False, run.policy.tree
        self.tree: TreeSearch | None = None
        if has_tree:
            model = presolve(problem)
            self._cutoffs = Cutoffs(problem, model, gap)
            self._model, self._tree_shapes = model, tree_shapes
            tree_shapes.shape_for(Shape.with_room(model))
            self.tree = TreeSearch(self._new_tree(self._tree_run, tree_shapes))
        self._neighbourhoods: NeighbourhoodSearch | None = None
        self._sweeps: SweepSearch | None = None
        self._more_sweeps: SweepSearch | None = None
        self._ejections: EjectionSearch | None = None
        self._may_eject = suits_ejection(problem, run)
        self._rounds, self._leader = 0, "sweeps"
        self._waits, self._turns = defaultdict[str, float](float), Counter[str]()

    def _new_tree(self, run: RunContext, shapes: TreeShapes) -> BranchingTree:
        return BranchingTree(self._incumbent.problem, run, shapes=shapes, model=self._model)

    @property
    def can_prove(self) -> bool:
        return self.tree is not None and self._incumbent.problem.hessian is None

    @property
    def is_finished(self) -> bool:
        return self.tree is not None and self.tree.is_finished

    @property
    def has_no_bound(self) -> bool:
        """Whether the tree found the relaxation to have no bound."""
        return self.tree is not None and self.tree.has_no_bound

    def advance(self) -> None:
        """One round, in which the two searches that have waited longest take a turn each."""
        incumbent, shares = self._incumbent, self._shares()
        if "neighbourhoods" in shares:
            self._update_neighbourhoods()
        for name, share in shares.items():
            self._waits[name] += share
        names = sorted(shares, key=lambda name: -self._waits[name])[:2]
        turns = {
            "tree": self._tree_turn,
            "neighbourhoods": self._neighbourhood_turn,
            "sweeps": self._sweep_turn,
            "more sweeps": self._more_sweeps_turn,
            "ejections": self._ejection_turn,
        }
        self._turns.update(names)
        at_first = incumbent.energy
        found = side_by_side(self._run, [turns[name]() for name in names])
        for name, parts in zip(names, found, strict=True):
            before, points, self._waits[name] = incumbent.energy, np.concatenate(parts), 0
            energies = incumbent.problem.sign * incumbent.problem.objective(points)
            # Best first, so that the pool soon turns the rest away unchecked.
            for at in np.argsort(energies, kind="stable"):
                if energies[at] < incumbent.pool_threshold:
                    incumbent.offer_all(points[at : at + 1])
            if incumbent.energy < before:
                self._leader, self.needs_completion = name, self._is_mixed and name not in _PIVOTING
        is_ejected = self.needs_completion and self._leader == "ejections" and "ejections" in names
        has_improved = incumbent.energy < at_first
        if is_ejected or (has_improved and self._violates(incumbent.x, _NOTABLE_VIOLATION)):
            self._complete_by_pivots()
        self._rounds += 1
        if self.tree is not None:
            bound = min(self._cutoffs.raised(self.tree.bound), incumbent.energy)
            incumbent.offer_bound(incumbent.problem.sign * bound if math.isfinite(bound) else None)
        if "sweeps" in names and self._sweeps is not None and self._sweeps.is_frozen:
            self._complete_a_sweep()

    def _shares(self) -> dict[str, float]:
        """The searches that can run now, and how fast each earns its next turn."""
        problem, tree = self._incumbent.problem, self.tree
        if tree is None:
            # Any other turn holds the sweeps up, so ejection chains only follow each cooling.
            is_frozen = self._sweeps is not None and self._sweeps.is_frozen
            ejections = self._ejection_share() if is_frozen else {}
            return {"sweeps": 1} | (ejections or self._spare_share())
        size = len(self._model.cost)
        height = len(self._model.rows.lower) + (0 if problem.hessian is None else 4 * size)
        if height * size <= _SMALL_TABLEAU and self._rounds < _HEAD_START:
            return {"tree": 1}
        shares = {"tree": 1 if tree.is_promising else _BEHIND / 2}
        has_start = tree.has_relaxation or self._incumbent.x is not None
        is_linear = problem.hessian is None
        if has_start and is_linear and tree.root is not None and tree.root.model.whole.any():
            # Ejection chains leave much to gain in the continuous variables.
            is_ahead = self._leader in _PIVOTING or (self._is_mixed and self._leader == "ejections")
            shares["neighbourhoods"] = 1 if is_ahead else _BEHIND
        # Sweeps are poor at moving continuous variables, so those get them only as a last resort.
        if tree.has_relaxation:
            is_stuck = self._rounds > _ROUNDS_WITHOUT_SOLUTION and self._incumbent.x is None
        else:
            is_stuck = self._rounds > _ROUNDS_WITHOUT_RELAXATION
        if not self._is_mixed or problem.hessian is not None or is_stuck:
            shares["sweeps"] = _AHEAD if self._leader == "sweeps" or self._has_wide_gap else _BEHIND
        return shares | self._ejection_share()

    def _ejection_share(self) -> dict[str, float]:
        if not self._may_eject or self._incumbent.x is None:
            return {}
        # A model that the tree is about to finish is not worth another compilation.
        if self.tree is not None and not self._has_wide_gap and self._rounds < _EJECTION_DELAY:
            return {}
        is_ahead = self._leader == "ejections" or self._turns["ejections"] < _TRIAL_TURNS
        return {"ejections": _AHEAD if is_ahead else _BEHIND / 2}

    def _spare_share(self) -> dict[str, float]:
        """A core that has no other search sweeps too, unless the sweeps span the devices."""
        is_free = self._sweeps is not None and len(self._run.devices) == 1
        return {"more sweeps": 1} if is_free and self._run.budget.is_patient else {}

    @property
    def _has_wide_gap(self) -> bool:
        assert self.tree is not None
        energy = self._incumbent.energy
        return not energy - self.tree.bound < _WIDE_GAP * abs(energy - self._model.constant)

    def _best_of(self, points: Floats) -> tuple[float, Floats]:
        """The cutoff that the best feasible point would set, and that point."""
        problem = self._incumbent.problem
        energies = problem.sign * problem.objective(points)
        for at in np.argsort(energies)[:_MOST_CHECKED]:
            if energies[at] >= self._incumbent.energy:
                break
            if self._incumbent.is_feasible(points[at]):
                energy = energies[at] + self._tolerance_gain(points[at])
                return self._cutoffs.below(energy), points[at]
        return math.inf, points[0]

    def _tolerance_gain(self, x: Floats) -> float:
        """A generous guess at what the energy owes to the tolerance, if a proof would notice it."""
        problem = self._incumbent.problem
        if not self._is_mixed:
            return 0.0
        slopes = np.abs(problem.gradient(x)) * constraints_of(problem).floors[: len(x)]
        owed = 10 * problem.max_violation(x) * slopes[problem.integrality & INTEGER == 0].max()
        gap_scale = certificates.gap_scale(problem, problem.objective(x))
        return float(owed) if owed > 0.1 * certificates.GAP_TOLERANCE * gap_scale else 0.0

    def _violates(self, x: Floats | None, most: float) -> bool:
        return self._is_mixed and x is not None and self._incumbent.problem.max_violation(x) > most

    def _tree_turn(self) -> Iterator[Floats]:
        """Like each turn: yield a turn's points, then a chunk's while the other search is busy."""
        tree, work = self.tree, self._costs.turn
        assert tree is not None
        tree.cutoff = min(tree.cutoff, self._cutoffs.below(self._incumbent.energy))
        while not tree.is_finished:
            yield tree.advance(work, lambda points: self._best_of(points)[0])
            work = self._costs.chunk

    def _neighbourhood_turn(self) -> Iterator[Floats]:
        assert self._neighbourhoods is not None
        yield self._neighbourhoods.advance(self._costs.turn)
        while True:
            yield self._neighbourhoods.advance(self._costs.chunk)

    def _update_neighbourhoods(self) -> None:
        """Pass on the tree's relaxation and the best point, while no search is running."""
        assert self.tree is not None and self.tree.root is not None
        if self._neighbourhoods is None:
            own = self._new_tree(self._run, copy.deepcopy(self._tree_shapes))
            self._neighbourhoods = NeighbourhoodSearch(own, self.tree.root, self._best_of)
        search, incumbent = self._neighbourhoods, self._incumbent
        search.root, search.best = self.tree.root, incumbent.x
        search.cutoff = self._cutoffs.below(incumbent.energy)

    def _sweep_turn(self) -> Iterator[Floats]:
        problem, best = self._incumbent.problem, self._incumbent.x
        if self._sweeps is None:
            self._form = SweptForm(problem)
            self._sweeps = SweepSearch(self._form.problem, self._run, self._chains)
            if best is not None:
                self._sweeps.adopt(self._form.position(best))
        yield from self._swept(self._sweeps)

    def _more_sweeps_turn(self) -> Iterator[Floats]:
        assert self._sweeps is not None
        self._more_sweeps = self._more_sweeps or self._sweeps.twin(self._run)
        return self._swept(self._more_sweeps)

    def _swept(self, sweeps: SweepSearch) -> Iterator[Floats]:
        while True:
            yield self._form.advance(sweeps)
            if self._is_mixed and sweeps.is_frozen:
                return

    def _ejection_turn(self) -> Iterator[Floats]:
        best = self._incumbent.x
        assert best is not None
        self._ejections = self._ejections or EjectionSearch(self._incumbent.problem, self._run)
        yield self._ejections.advance(best, self._costs.turn)
        while True:
            yield self._ejections.advance(best, self._costs.chunk)

    def _complete_a_sweep(self) -> None:
        """Sweeps hold continuous variables only softly, so a frozen one is worth completing."""
        assert self._sweeps is not None
        if self._is_mixed and annealing_seconds(self._form.switched, self._run) < _QUICK_ANNEALING:
            points = self._form.restore(self._sweeps.positions)
            nearest = min(points, key=self._form.switched.max_violation)
            self._complete(snapped(self._incumbent.problem, nearest)[0])

    def _complete_by_pivots(self) -> bool:
        """Optimise the best point's continuous variables by pivots. Say if that succeeded."""
        problem, best = self._incumbent.problem, self._incumbent.x
        if best is None or self.tree is None or not (self.can_prove and self.tree.has_relaxation):
            return False
        rest = with_pattern_of(problem, best)
        leaves, is_settled = solve_by_pivots(rest, self._tree_run, self._tree_shapes)
        for x in snapped(problem, leaves.x):
            self._incumbent.offer_completion(x)
        self.needs_completion = not is_settled
        return is_settled

    def put_on_vertex(self) -> None:
        """Take out of the best point what it has gained from the tolerance."""
        is_done = not self._violates(self._incumbent.x, _OFF_VERTEX) or self._complete_by_pivots()
        if not is_done and self._violates(self._incumbent.x, _NOTABLE_VIOLATION):
            self.complete_best()

    def complete_best(self) -> None:
        """Optimise the best point's continuous variables by annealing."""
        assert self._incumbent.x is not None
        self._complete(self._incumbent.x)
        self.needs_completion = False

    def _complete(self, x: Floats) -> None:
        """Fix the discrete part of `x`, and let the continuous annealer find the rest."""
        problem = self._incumbent.problem
        if annealing_seconds(problem, self._run) == math.inf:
            return
        rest = with_pattern_of(problem, x)
        *_, result = solve_continuous(rest, self._run, shapes=self._shapes)
        if result.x is not None and result.status == Status.OPTIMAL:
            self._incumbent.offer_completion(snapped(problem, result.x)[0])
        elif result.x is not None:
            self._incumbent.offer_all(snapped(problem, result.x))

    def fill_pool(self, size: int) -> None:
        """Spend a little more on tied optima, and then as much on the next best solutions."""
        if self.tree is None:
            return
        incumbent, tree = self._incumbent, self._new_tree(self._tree_run, self._tree_shapes)
        work = min(self.tree.work / 4 + 1e8, 2 * self._costs.turn)

        def offer_pass(ceiling: float) -> None:
            def cutoff() -> float:
                return min(ceiling, incumbent.pool_threshold)

            def is_over() -> bool:
                return tree_pass.is_exhausted or incumbent.pool_threshold <= incumbent.energy

            tree_pass = Pass(tree, 2 * size, scores.for_optimising, tree.run.seed, cutoff=cutoff)
            for leaves in tree_pass.run(work, until=is_over):
                incumbent.offer_all(np.concatenate([leaves.x, tree_pass.candidates]))

        offer_pass(incumbent.energy + 1e-9 * abs(incumbent.energy))
        offer_pass(math.inf)
