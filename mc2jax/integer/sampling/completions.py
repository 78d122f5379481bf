"""The continuous part of a mixed model, given a pattern of its integers.

Each pattern leaves a set of completions, with its own affine hull. All are padded to one shape, so
that one compiled program moves chains on any of them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from scipy import linalg, sparse

from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import chain_keys, repeat
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import round_up
from mc2jax.integer.enumeration.leaves import continuous_variables, distinct_rows
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.model.problem import Floats, Indices, Mask, Problem, gapped_variables
from mc2jax.near_optimal.level import rounding
from mc2jax.presolve.feasibility import optimal_face
from mc2jax.presolve.reduction import reduce
from mc2jax.presolve.started_kernels import prepare_reduced
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.laws import ReducedLaw
from mc2jax.sampling.pilots import PILOT_DRAWS, slowest_times
from mc2jax.stopping import stop_if_asked

# Chains share lanes once they would have more than this many positions in all.
_MOST_POSITIONS, _LEAST_LANES = 4096, 16
# Warm-up measures the mixing on this many of the likeliest sets, and as many of the largest.
_PILOT_SETS = 3
# The most sweeps between a pilot's draws, and the visits that burn each set's chains in.
_MOST_THINNING, _BURN_IN = 256, 4
_OVERRELAXATION = 0.7


class CompletionSet(NamedTuple):
    """One pattern's law on the continuous variables, and a start for its chains."""

    law: ReducedLaw
    start: Floats

    @property
    def dimension(self) -> int:
        return self.law.reduction.dimension


class MixedModel:
    """A model split into its continuous variables and the rest, with a law on the former."""

    def __init__(self, problem: Problem, kappa: float, level: float | None) -> None:
        self.problem, self._kappa, self._level = problem, kappa, level
        self.free = free = continuous_variables(problem)
        self._rows = np.flatnonzero(abs(problem.matrix) @ free)
        self._matrix = problem.matrix[self._rows]
        # The last row is the energy, for a linear model's level.
        energy = sparse.csr_array(problem.sign * problem.cost[None])
        self._free_rows = sparse.vstack([self._matrix, energy], format="csr")[:, free]
        self._hessian = None if problem.hessian is None else problem.hessian[free][:, free]
        self._is_priced = bool(problem.cost[free].any())
        self._is_gapped = gapped_variables(problem)[free]

    def switched_off(self, x: Floats) -> Mask:
        """Which continuous variables are at the zero outside their range."""
        return self._is_gapped & (x[..., self.free] == 0)

    def distinct_sets(self, points: Floats) -> tuple[Indices, Indices]:
        """The first of the points with each set of completions, and the set of each point."""
        problem, fixed = self.problem, points * ~self.free
        traits = [(self._matrix @ fixed.T).T, self.switched_off(points)]
        if problem.hessian is not None:
            traits.append((problem.hessian[np.flatnonzero(self.free)] @ fixed.T).T)
        if self._level is not None and (problem.hessian is not None or self._is_priced):
            traits.append(problem.objective(fixed)[:, None])
        return distinct_rows(np.hstack(traits))

    def completions(self, x: Floats) -> CompletionSet:
        """For the pattern of `x`, which must be its best completion."""
        best, room = x[self.free], self._room(x)
        if room is None or self.problem.hessian is None:
            return _centred(self._given(x, room), best, self._kappa)
        model = self._given(x, None)
        if not room:
            return _centred(optimal_face(model, best), best, 0.0)
        if self._level is None:
            return _near_best(model, best, len(best) / self._kappa, self._kappa, None)
        return _near_best(model, best, room, (len(best) + 1) / room, self._level)

    def _room(self, x: Floats) -> float | None:
        """How much worse than `x` a completion may be, or None if the law ignores the objective."""
        if self._level is None:
            # Under e⁻³⁰ of a log-concave law lies past this. As a row, it centres the set's mass.
            size = int(self.free.sum())
            return (size + 8 * math.sqrt(size) + 30) / self._kappa if self._kappa else None
        objective = float(self.problem.objective(x))
        room = self.problem.sign * (self._level - objective)
        is_rounding = room <= 20 * rounding(self.problem, x) + 2 * np.spacing(abs(objective))
        return 0.0 if is_rounding else room

    def _given(self, x: Floats, room: float | None) -> Problem:
        """The model in the continuous variables alone. Its objective is that of the whole point.

        A linear objective may be worse than at `x` by `room`.
        """
        problem, free = self.problem, self.free
        fixed, is_off = x * ~free, self.switched_off(x)
        moved = self._matrix @ fixed
        most = np.inf if room is None else problem.sign * problem.cost[free] @ x[free] + room
        is_used = bool(self._kappa) or (self._level is not None and problem.hessian is not None)
        return Problem(
            problem.gradient(fixed)[free] * is_used,
            self._free_rows,
            np.append(problem.row_lower[self._rows] - moved, -np.inf),
            np.append(problem.row_upper[self._rows] - moved, most if self._is_priced else np.inf),
            np.where(is_off, 0, problem.lower[free]),
            np.where(is_off, 0, problem.upper[free]),
            hessian=self._hessian if is_used else None,
            sense=problem.sense,
            constant=problem.objective(fixed),
        )


def _centred(model: Problem, feasible: Floats, kappa: float) -> CompletionSet:
    reduction = reduce(model, feasible)
    return CompletionSet(ReducedLaw(reduction, kappa), np.zeros(reduction.dimension))


def _near_best(
    model: Problem, best: Floats, room: float, kappa: float, level: float | None
) -> CompletionSet:
    """Start between the best point and the centre, with an objective within `room` of the best."""
    reduction = reduce(model, best)
    law, lift = ReducedLaw(reduction, kappa, level), reduction.lift
    if not reduction.dimension:
        return CompletionSet(law, np.zeros(0))
    corner = linalg.lstsq(lift.matrix.toarray(), best - lift.origin)[0]
    points = (1 - 0.5 ** np.arange(60))[:, None] * corner
    excess = model.sign * (model.objective(lift.restore(points)) - model.objective(best))
    law, start = law.recentred(points[np.argmax(excess <= room / 2)][None, None])
    return CompletionSet(law, start[0, 0])


class CompletionChains(NamedTuple):
    """Chains on B sets of completions, in G lanes that each have a position in every set.

    Attributes:
        kernels: Stacked along a leading axis of B.
        positions: Shape (G, B, d).
        lifts: Each set's map from positions to the model's variables, shape (B * d, n).
        sweep_work: The work of one sweep of one chain.
        sweeps_per_draw: The longest autocorrelation time that warm-up measured.
        is_resolved: Whether the pilot was long enough to measure it.
    """

    kernels: Kernel
    kappa: float
    positions: np.ndarray
    lifts: sparse.csr_array
    sweep_work: float
    sweeps_per_draw: float = 1.0
    is_resolved: bool = True

    def visited(
        self, run: RunContext, key: Array | np.ndarray, visits: Indices, thinning: int, width: int
    ) -> tuple["CompletionChains", Floats]:
        """The chains after `visits`, shape (G, M), taken `width` at a time, and their draws."""
        lanes, count = visits.shape
        mesh = run.mesh_for(lanes, 50 * self.sweep_work)
        # The last call is filled up with repeats, so that all calls share one compiled program.
        padded = visits[:, np.arange(round_up(count, width)) % count].astype(np.int32)
        positions, parts = self.positions, []
        for start in range(0, count, width):
            own_key = np.random.SeedSequence([*np.asarray(key).tolist(), start]).generate_state(2)
            some = padded[:, start : start + width]
            found = visit_sets(own_key, self.kernels, positions, some, self.kappa, thinning, mesh)
            positions, draws = map(np.asarray, found)
            parts.append(draws)
            stop_if_asked()
        return self._replace(positions=positions), np.concatenate(parts, axis=1)[:, :count]

    def offsets(self, sets: Indices, draws: Floats) -> Floats:
        """Draws, shape (k, d), as steps in the model's variables from their sets' origins."""
        count, size = draws.shape
        columns = (sets[:, None] * size + np.arange(size)).ravel()
        shape = count, self.lifts.shape[0]
        placed = sparse.csr_array((draws.ravel(), columns, size * np.arange(count + 1)), shape)
        return (placed @ self.lifts).toarray()


@partial(jax.jit, static_argnames="mesh")
def visit_sets(
    key: Array,
    kernels: Kernel,
    positions: ArrayLike,
    visits: ArrayLike,
    kappa: ArrayLike,
    thinning: ArrayLike,
    mesh: Mesh | None = None,
) -> tuple[Array, Array]:
    """Give each of G lanes a chain on each of B sets, and move one of them at each visit.

    Args:
        kernels: B kernels of one shape, stacked along a leading axis.
        positions: Feasible starts, shape (G, B, d).
        visits: The sets that each lane visits in turn, shape (G, M).
        thinning: Sweeps per visit.
        mesh: Devices to split the lanes over. Their number must divide G.

    Returns:
        The last positions, shape (G, B, d), and the draw of each visit, shape (G, M, d).
    """

    def one(shared: tuple, lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        (kernels, kappa, thinning), (key, positions, visits) = shared, lane

        def visit(positions: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            number, chosen = step
            kernel = jax.tree.map(lambda part: part[chosen], kernels)
            state = kernel.init(positions[chosen])
            state = repeat(kernel, jax.random.fold_in(key, number), state, kappa, thinning)
            return positions.at[chosen].set(state.position), state.position

        return lax.scan(visit, positions, (jnp.arange(len(visits)), visits))

    lanes = chain_keys(key, jnp.shape(visits)[0]), positions, visits
    return replicated(map_batch(one, (kernels, kappa, thinning), lanes, mesh), mesh)


def chunk_length(sweep_work: float, chains: int, run: RunContext) -> int:
    """Draws per chain between two looks at the clock, at a usual thinning."""
    fitting = (n for n in (50, 10) if 16 * n * chains * sweep_work <= run.policy.sampling.chunk)
    return next(fitting, 1)


def warmed_up(
    model: MixedModel, sets: Sequence[CompletionSet], shares: Floats, run: RunContext, chains: int
) -> tuple[CompletionChains, Floats]:
    """Chains in equilibrium on each set, and the sets' origins in the continuous variables.

    `shares` are the sets' probabilities. At least one set must have a dimension.
    """
    most = max(_LEAST_LANES, _MOST_POSITIONS // len(sets))
    lanes = max(n for n in range(1, min(chains, most) + 1) if chains % n == 0)
    dimensions, streams = np.array([one.dimension for one in sets]), itertools.count(100)
    by_share, by_size = np.argsort(-shares * (dimensions > 0)), np.argsort(-dimensions)
    piloted = np.union1d(by_share[:_PILOT_SETS], by_size[:_PILOT_SETS])
    moving = _stacked(model, sets, lanes, run)
    width = chunk_length(moving.sweep_work, chains, run) * chains // lanes
    moving = _piloted(moving, piloted[dimensions[piloted] > 0], run, streams, width)
    thinning, everywhere = math.ceil(moving.sweeps_per_draw), np.flatnonzero(dimensions)
    run.report(f"warming up on {len(sets)} patterns", 0)
    visits = np.tile(np.repeat(everywhere, _BURN_IN), (lanes, 1))
    moving, _ = moving.visited(run, run.key(next(streams)), visits, thinning, width)
    return moving, np.array([one.law.reduction.lift.origin for one in sets])


def _piloted(
    moving: CompletionChains, piloted: Indices, run: RunContext, streams: Iterator[int], width: int
) -> CompletionChains:
    """Measure the autocorrelation time on some of the sets, with longer and longer pilots."""
    lanes, thinning = len(moving.positions), 1
    visits = np.tile(np.repeat(piloted, PILOT_DRAWS), (lanes, 1))
    while True:
        run.report(f"warming up, {PILOT_DRAWS * thinning} sweeps", 0)
        moving, draws = moving.visited(run, run.key(next(streams)), visits, thinning, width)
        series = np.concatenate(np.split(draws, len(piloted), axis=1), axis=2)[:, 10:]
        time = max(slowest_times(series, thinning))
        is_resolved = time < PILOT_DRAWS * thinning / 8
        work = moving.sweep_work * visits.size * thinning
        if is_resolved or thinning >= _MOST_THINNING or 2 * work > run.policy.sampling.most_pilot:
            return moving._replace(sweeps_per_draw=time, is_resolved=is_resolved)
        thinning *= 2


def _stacked(
    model: MixedModel, sets: Sequence[CompletionSet], lanes: int, run: RunContext
) -> CompletionChains:
    laws = [one.law for one in sets]
    reductions = [law.reduction for law in laws]
    rows, size = np.max([reduction.matrix.shape for reduction in reductions], axis=0).tolist()
    rows, size = round_up(max(rows, 1), 8), round_up(size, 4)
    is_flat = not any(law.kappa for law in laws)
    is_curved = not is_flat and any(reduction.curvature.any() for reduction in reductions)
    has_level = any(law.level is not None for law in laws)
    is_convex = all(reduction.squares.is_convex for reduction in reductions)
    kernels, lifts, positions = [], [], np.zeros((lanes, len(laws), size))
    for number, law in enumerate(laws):
        prepared = prepare_reduced(
            law.reduction, float, law.kappa, (rows, size), overrelaxation=_OVERRELAXATION
        )
        kernel = prepared.kernel
        if not is_flat:
            kernel = _in_common_form(kernel, is_curved=is_curved, is_convex=is_convex)
        if has_level:
            ceiling = math.inf if law.level is None else float(law.kappa * law.room)
            kernel = LevelSet(kernel, ceiling)
        kernels.append(kernel)
        lifts.append(prepared.lift.matrix.T)
        positions[:, number, : law.reduction.dimension] = sets[number].start
    placing = sparse.eye_array(len(model.free), format="csr")[np.flatnonzero(model.free)]
    costs = run.policy.sweep
    draw = costs.quadratic_draw if is_curved else costs.linear_draw
    return CompletionChains(
        jax.tree.map(lambda *parts: np.stack(parts), *kernels),
        0.0 if has_level else 1.0,
        positions,
        sparse.csr_array(sparse.vstack(lifts) @ placing),
        float(size * ((costs.uniform_draw if is_flat else draw) + costs.element * rows)),
    )


def _in_common_form(kernel: Kernel, *, is_curved: bool, is_convex: bool) -> Kernel:
    """The same law, in the class and with the fields that all the sets' kernels can have."""
    if isinstance(kernel, GaussianGibbs):
        return kernel.replace(convex=is_convex)
    assert isinstance(kernel, LinearGibbs)
    flat, zeros = on_host(np.zeros(kernel.polytope.dimension)), kernel.slack
    cost = flat if kernel.cost is None else kernel.cost
    if not is_curved:
        return kernel.replace(cost=cost)
    sweep = kernel.polytope, kernel.basis, kernel.slack, kernel.adaptive
    return GaussianGibbs(*sweep, cost, zeros, zeros, flat, kernel.overrelaxation, is_convex)
