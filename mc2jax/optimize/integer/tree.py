"""Runs the particle tree on a `Problem`, a chunk at a time, and checks its leaves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from mc2jax import certificates
from mc2jax.drivers import tree as driver
from mc2jax.errors import InputError
from mc2jax.incumbent import Infeasible
from mc2jax.kernels.boxes.branching import Split
from mc2jax.kernels.boxes.model import Box
from mc2jax.kernels.moves import rounded_inwards
from mc2jax.optimize.continuous.annealer import solve_continuous
from mc2jax.optimize.integer.packing import Shape, pack
from mc2jax.optimize.integer.promises import Promise, Prospects
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS
from mc2jax.presolve.tightening import Presolved, presolve
from mc2jax.problem import INTEGER, SEMICONTINUOUS, Floats, Indices, Mask, Problem
from mc2jax.result import Result, Status
from mc2jax.runtime.context import RunContext

# Work is counted in about a nanosecond of one CPU core.
_CHUNK_WORK, _CHILD_WORK, _CALL_WORK = 1e8, 3e8, 5e5
_FRONTIER_BYTES, _LANE_BYTES = 2e8, 1e9
_MOST_LANES = 256
# Water-filling is compiled for only these numbers of children.
_PADDED_COUNTS = (2**11, 2**16, 2**21)


class Frontier(NamedTuple):
    """Particles in the tree's order, with limits on the integers only and energies unscaled."""

    lower: Floats
    upper: Floats
    variable: Indices
    at: Floats
    fraction: Floats
    bound: Floats
    shortfall: Floats
    log_weight: Floats

    @classmethod
    def joined(cls, parts: Sequence["Frontier"]) -> "Frontier":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, kept: Mask | Indices | slice) -> "Frontier":
        return Frontier(*(part[kept] for part in self))


class Expansion(NamedTuple):
    """The children that may hold a solution, and their points in the presolved variables."""

    children: Frontier
    z: Floats
    is_solved: Mask
    is_whole: Mask
    is_leaf: Mask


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
        level: Only solutions whose objective is at least this good count. None means all.
        shape: That of a program already compiled, to be used if the model fits it.

    Raises:
        InputError: If the model is too large.
    """

    def __init__(
        self,
        problem: Problem,
        run: RunContext,
        level: float | None = None,
        shape: Shape | None = None,
    ) -> None:
        if not fits(problem):
            raise InputError(
                f"the model is too large for the tree, whose tableau may have "
                f"{MAX_DENSE_ELEMENTS:,} elements (rows times variables)"
            )
        self.problem, self.run, self.work = problem, run, 0.0
        self.most_energy = math.inf
        if level is not None:
            # A solution that is at the level but for rounding counts.
            size = max(abs(level), certificates.yardstick(problem, level))
            self.most_energy = problem.sign * level + 1e-9 * size
        self.model: Presolved | None = None
        try:
            model = presolve(problem, self.most_energy)
        except Infeasible:
            return
        needed = Shape.needed_by(model)
        self.load(model, shape if shape and needed.fits_in(shape) else needed.rounded_up())

    def load(self, model: Presolved, shape: Shape) -> None:
        """Work from now on with this form of the model, which fits `shape`."""
        self.model, self._num_integers = model, int(model.whole.sum())
        self.shape = shape
        has_steps = not model.cost[~model.whole].any() and (model.cost == model.cost.round()).all()
        self._packed = pack(model, shape, 1e-6 if has_steps else 1e-8, self.run.seed)
        self._arrays = jax.device_put(self._packed.arrays)
        devices = len(self.run.devices) if jax.process_count() == 1 else jax.device_count()
        per_device = int(np.clip(_LANE_BYTES / (32 * shape.rows * shape.variables), 1, _MOST_LANES))
        self._num_lanes = devices * (1 if self.run.devices[0].platform == "cpu" else per_device)
        self._mesh = self.run.mesh_for(self._num_lanes)
        self._lanes = driver.new_lanes(self._arrays, self._num_lanes)
        self._block = int(np.clip(2**14 // shape.variables, 4, 256))
        self._parent_work = _CHUNK_WORK
        extent = np.abs(np.append(model.least[model.whole], model.most[model.whole])).max(initial=0)
        self._storage = np.dtype(np.int8 if extent < 127 else float)

    @property
    def largest_size(self) -> int:
        """The most particles that fit in the memory set aside for a frontier."""
        if self.model is None:
            return 1
        particle_bytes = 4 * (self._num_integers * self._storage.itemsize + 24)
        return int(min(_FRONTIER_BYTES / particle_bytes, _PADDED_COUNTS[-1] / 2))

    def start(self, size: int, promise: Promise, seed: int | Sequence[int] = 0) -> "Pass":
        """Begin a pass with `size` particles, or with `largest_size` if that is less."""
        return Pass(self, min(size, self.largest_size), promise, seed)

    def root(self) -> Frontier:
        """The whole model as one particle, whose only child is itself."""
        assert self.model is not None
        lower, upper = (
            part[None, : self._num_integers].astype(self._storage)
            for part in (self.model.least, self.model.most)
        )
        padding, zero = np.array([len(self._packed.arrays.cost) - 1], np.int32), np.zeros(1)
        return Frontier(lower, upper, padding, zero, zero, zero - np.inf, zero, zero)

    @property
    def batch_size(self) -> int:
        """How many particles `expand` should get, so that it soon returns."""
        return self._num_lanes * int(np.clip(_CHUNK_WORK / self._parent_work, 1, self._block))

    def expand(self, parents: Frontier, most_energy: float) -> Expansion:
        """Split up to `batch_size` particles, and bound their children."""
        assert self.model is not None
        model, (_, unit, _, energy_unit) = self.model, self._packed
        size, count, integers = len(unit), len(parents.bound), self._num_integers
        counts = (count + np.arange(self._num_lanes)[::-1]) // self._num_lanes
        is_used = np.arange(self._block) < counts[:, None]

        def placed(values: Floats) -> Floats:
            slots = np.zeros(is_used.shape, values.dtype)
            slots[is_used] = values
            return slots

        def limits(of_integers: Floats, of_all: Floats) -> Floats:
            slots = np.zeros((*is_used.shape, len(self._packed.arrays.cost)))
            slots[is_used, :integers] = of_integers
            slots[is_used, integers:size] = (of_all / unit)[integers:]
            return slots

        particles = driver.Particles(
            Box(limits(parents.lower, model.least), limits(parents.upper, model.most)),
            Split(placed(parents.variable), placed(parents.at), placed(parents.fraction)),
            placed((parents.bound - model.constant) / energy_unit),
        )
        level = np.float64((most_energy - model.constant) / energy_unit)
        self._lanes, children = driver.compiled_expand(self.run.devices[0].platform)(
            self._arrays,
            self._lanes,
            particles,
            counts.astype(np.int32),
            level,
            np.float64(_CHILD_WORK),
            self._mesh,
        )
        children = jax.tree.map(np.asarray, children)
        work = float(children.work.sum())
        self.work += work / self._num_lanes + _CALL_WORK
        self._parent_work = work / count + 1

        is_born, is_alive = np.repeat(is_used, 2, axis=1), children.particles.bound < np.inf
        log_weight = np.repeat(parents.log_weight, 2)[is_alive[is_born]]
        alive = jax.tree.map(lambda part: part[is_alive], children)
        box, split, bound = alive.particles
        frontier = Frontier(
            *(part[:, :integers].astype(self._storage) for part in box),
            *split,
            bound * energy_unit + model.constant,
            alive.shortfall * energy_unit,
            log_weight,
        )
        z = alive.x[:, :size] * unit
        return Expansion(frontier, z, alive.is_solved, alive.is_whole, alive.is_leaf)

    def points(self, z: Floats) -> Floats:
        """Presolved points, with their integers rounded, in the model's own variables."""
        assert self.model is not None
        z = np.where(self.model.whole, z.round(), z)
        binary, variable = self.model.switches.T
        z[:, variable] *= z[:, binary]
        return self.model.restore(z)[:, : self.problem.num_variables] + 0.0


class Pass:
    """One descent of the tree with a fixed number of particles. Call `advance` until `is_done`.

    Attributes:
        most_energy: The level, as an energy. An optimiser may lower it between chunks.
        has_dropped: Whether any particle was lost without proof that it held no solution.
        candidates: Unchecked points from the last chunk's relaxations whose integers were whole.
        unbounded: The result for a leaf whose continuous part has no best, if one was met.
    """

    def __init__(
        self, tree: ParticleTree, size: int, promise: Promise, seed: int | Sequence[int]
    ) -> None:
        self._tree, self._size, self._promise = tree, size, promise
        self._rng = np.random.default_rng(seed)
        self.most_energy, self.has_dropped = tree.most_energy, False
        self.candidates = np.zeros((0, tree.problem.num_variables))
        self.unbounded: Result | None = None
        self._parents = None if tree.model is None else tree.root()
        self._children: list[Frontier] = []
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
        bounds = [part.bound.min(initial=math.inf) for part in waiting]
        bounds += [bound for _, bound, _ in self._doubtful]
        return float(min([self.most_energy, self._lost_bound, *bounds]))

    def advance(self, work: float = _CHUNK_WORK) -> Leaves:
        """Go on for about `work` nanoseconds, or until an optimiser may want to lower the level."""
        tree, problem = self._tree, self._tree.problem
        self.candidates = self.candidates[:0]
        found = [Leaves(self.candidates, np.zeros(0), np.zeros(0))]
        if self._parents is None and self._doubtful:
            return Leaves.joined(found + self._settle(*self._doubtful.pop()))
        enough = tree.work + work
        while self._parents is not None and tree.work < enough and not len(self.candidates):
            batch = slice(tree.batch_size)
            expansion = tree.expand(self._parents.only(batch), self.most_energy)
            self._parents = self._parents.only(slice(batch.stop, None))
            children, z, _, is_whole, is_leaf = expansion
            self._children.append(children.only(~is_leaf))
            self.candidates = tree.points(z[is_whole & ~is_leaf])
            if is_leaf.any():
                found.append(self._checked(problem, z[is_leaf], children.only(is_leaf)))
            if not len(self._parents.bound):
                self._next_generation()
            if len(found[-1].x):
                break
        return Leaves.joined(found)

    def _next_generation(self) -> None:
        children, self._children = Frontier.joined(self._children), []
        children = children.only(children.bound <= self.most_energy)
        if self._generation == 0:
            self._floor = children.bound.min(initial=math.inf)
        self._generation += 1
        count = len(children.bound)
        # Among unbounded integers a descent need never end.
        if count and self._generation > 2000 + 4 * children.lower.shape[1]:
            self._lose(children.bound.min())
            count = 0
        if count > self._size:
            log_chance = self._log_chances(children)
            stays = log_chance < np.inf
            self._lose(children.bound[~stays].min())
            children = children._replace(log_weight=children.log_weight - log_chance).only(stays)
        self._parents = children if count else None

    def _log_chances(self, children: Frontier) -> Floats:
        count = len(children.bound)
        widths = np.subtract(children.upper, children.lower, dtype=np.float32)
        log_volume = np.log1p(np.minimum(widths, 1e6)).sum(axis=1, dtype=float)
        prospects = Prospects(
            children.bound,
            children.shortfall,
            log_volume,
            children.log_weight,
            self.most_energy,
            self._floor,
        )
        padded = next(size for size in _PADDED_COUNTS if size >= count)
        log_worth = np.full(padded, -np.inf)
        log_worth[:count] = children.log_weight + self._promise(prospects)
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        self._tree.work += _CALL_WORK + 100 * padded
        return np.asarray(driver.survivors(key, log_worth, np.int32(self._size)))[:count]

    def _lose(self, bound: float) -> None:
        self.has_dropped, self._lost_bound = True, min(self._lost_bound, bound)

    def _checked(self, problem: Problem, z: Floats, leaves: Frontier) -> Leaves:
        """Keep the feasible leaves that their bounds prove best, and set aside those in doubt."""
        x = self._tree.points(z)
        energy = problem.sign * problem.objective(x)
        is_settled = _are_feasible(problem, x)
        if ((problem.integrality & INTEGER == 0) & (problem.lower != problem.upper)).any():
            for at in np.flatnonzero(is_settled & (energy > leaves.bound)):
                objective, bound = problem.sign * energy[at], problem.sign * leaves.bound[at]
                is_settled[at] = certificates.closes_gap(problem, objective, bound)
            patterns = self._tree.model.restore(z[~is_settled].round())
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
            again = ParticleTree(continuous, run, shape=self._tree.shape).start(1, self._promise)
            leaves = again.advance()
            if again.is_complete and _are_feasible(problem, leaves.x).all():
                leaves = leaves._replace(log_weight=leaves.log_weight + log_weight)
                return [leaves] * bool((problem.sign * leaves.objective <= self.most_energy).all())
        *_, result = solve_continuous(continuous, run)
        if result.status == Status.UNBOUNDED:
            self.unbounded = result
        if result.bound is not None:
            bound = max(bound, problem.sign * result.bound)
        if result.status == Status.INFEASIBLE or bound > self.most_energy:
            return []
        is_solution = result.x is not None and _are_feasible(problem, result.x[None])[0]
        if not (is_solution and result.status == Status.OPTIMAL):
            self._lose(bound)
        if not is_solution or problem.sign * result.objective > self.most_energy:
            return []
        return [Leaves(result.x[None], np.array([result.objective]), np.array([log_weight]))]


def with_pattern(problem: Problem, pattern: Floats) -> Problem:
    """The continuous model left when the integers, and then the switches, are as in `pattern`."""
    rounded = rounded_inwards(problem)
    values, switches = np.split(pattern, [problem.num_variables])
    is_fixed = problem.integrality & INTEGER > 0
    is_fixed[np.flatnonzero(rounded.integrality >= SEMICONTINUOUS)[switches == 0]] = True
    values = np.where(problem.integrality & INTEGER, values, 0)
    lower, upper = (np.where(is_fixed, values, part) for part in (problem.lower, problem.upper))
    return problem.replace(lower=lower, upper=upper, integrality=None)


def _are_feasible(problem: Problem, x: Floats) -> Mask:
    """Check all points at once, and halve the batch only where one fails."""
    if not len(x) or certificates.is_feasible(problem, x):
        return np.ones(len(x), bool)
    if len(x) == 1:
        return np.zeros(1, bool)
    return np.concatenate([_are_feasible(problem, half) for half in np.array_split(x, 2)])
