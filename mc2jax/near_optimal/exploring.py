"""Finds plans far out in the space of some quantities, by annealing along many directions."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.directions import explore, start_explorers
from mc2jax.near_optimal.hulls import Hull
from mc2jax.presolve.prepared import prepare_reduced
from mc2jax.presolve.reduction import Reduction, reduce
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# In units of the quantities' ranges: how far short of the end of its direction a chain stops, and
# how near the planes must be to the hull for the search to end.
_SHORTFALL, _CLOSE_ENOUGH = 0.01, 0.03
_MOST_STAGES = 4000
_DIRECTIONS = (32, 512)


def outlying_plans(
    problem: Problem, weights: sparse.csr_array, known: Floats, count: int, run: RunContext
) -> Iterator[Floats]:
    """Yield checked plans, shape (p, n), a round of chains at a time.

    Args:
        problem: A continuous model without an objective.
        weights: The quantities, in units of their ranges, shape (k, n).
        known: Plans that attain those ranges.
        count: How many plans are wanted in the end. About as many directions are searched.
    """
    reduction = reduce(problem)
    moves = (weights @ reduction.lift.matrix).toarray()
    axes = _spanned(moves)
    if axes.shape[1] < 2:
        return
    values = known @ weights.T
    origin = values[0]
    floors = np.append(values.min(axis=0) - origin, origin - values.max(axis=0))
    hull = Hull((values - origin) @ axes, np.vstack([axes, -axes]), floors)
    most = int(np.clip(count, *_DIRECTIONS))
    chains, rng = _Chains(reduction, run, most), np.random.default_rng(run.seed)
    for number in itertools.count():
        share = max(number * chains.count / most, chains.work / 2e11)
        # Given the time, the search goes on past its usual work.
        if number * chains.count >= most or (share >= 1 and not run.budget.is_patient):
            return
        run.report("annealing along directions", share)
        directions, widest = hull.next_directions(chains.count, rng)
        if widest < _CLOSE_ENOUGH:
            return
        plans = chains.annealed(directions @ axes.T @ moves, run.key(number))
        is_sound = np.array([certificates.is_feasible(problem, plan) for plan in plans])
        plans = plans[is_sound]
        hull.add((plans @ weights.T - origin) @ axes, directions[is_sound], _SHORTFALL)
        yield plans


def _spanned(moves: Floats) -> Floats:
    """Orthonormal axes, shape (k, r), of the space in which the quantities can move."""
    if not moves.size:
        return np.zeros((len(moves), 0))
    lengths = np.linalg.norm(moves, axis=0)
    axes, sizes, _ = np.linalg.svd(moves / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return axes[:, sizes > 1e-9 * sizes[0]]


class _Chains:
    """A round's chains on a reduced model, and the work that they have done."""

    def __init__(self, reduction: Reduction, run: RunContext, most: int) -> None:
        self._reduction, self._run = reduction, run
        rows, size = reduction.shape
        shape = (max(rows, 1), size)
        kernel = prepare_reduced(reduction, run.dtype, shape=shape, tilted=True).own_kernel
        assert isinstance(kernel, LinearGibbs)
        self._kernel = kernel
        self._stage_work = shape[1] * (40 * shape[0] + 5000)
        lanes, self._side_by_side = 2, False
        devices = len(run.devices)
        self.count, self.work = devices * min(lanes, -(-most // (2 * devices))), 0.0

    def annealed(self, costs: Floats, key: jax.Array) -> Floats:
        """A plan near the least of each cost, in the model's variables."""
        run, last_kappa = self._run, self._reduction.dimension / _SHORTFALL
        chunk = max(1, int(run.policy.sampling.chunk / (self._stage_work * self.count)))
        mesh = run.mesh_for(self.count, self._stage_work * min(chunk, 100))
        explorers = start_explorers(key, self._kernel, costs.astype(run.dtype))
        for _ in range(0, _MOST_STAGES, chunk):
            # On the host, every chunk's input is placed alike, so one program serves them all.
            explorers = explore(
                self._kernel,
                jax.device_get(explorers),
                last_kappa,
                min(chunk, _MOST_STAGES),
                side_by_side=self._side_by_side,
                mesh=mesh,
            )
            is_done = (np.asarray(explorers.kappa) >= 0.999 * last_kappa).all()
            stop_if_asked()
            if is_done:
                break
        self.work += self._stage_work * float(np.sum(np.asarray(explorers.stage)))
        return self._reduction.candidate(np.asarray(explorers.position, float))
