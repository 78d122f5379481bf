"""Search by ejection chains: one solution of a linear model, annealed again and again."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np
from scipy import sparse

from mc2jax.geometry.lift import on_host
from mc2jax.geometry.loops import as_one_routine
from mc2jax.integer.presolve.rewriting import energy_unit
from mc2jax.integer.search.ejection_chain import (
    RISES_KEPT,
    EjectionModel,
    EjectionRun,
    Lines,
    run_ejections,
)
from mc2jax.model.problem import INTEGER, Floats, Problem, rounded_inwards
from mc2jax.presolve.matrices import row_reduce
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.routines import routine_options
from mc2jax.stopping import stop_if_asked

# The share of uphill chains that stand, at the start of a cycle and at its end.
_HOT, _COLD = 0.05, 2e-4
# A cycle's length in chunks, and the least that it is in kicks of each variable.
_FIRST_CYCLE, _LONGEST_CYCLE, _FEWEST_SWEEPS = 10, 80, 30
_CHUNK_WORK, _NUM_UNIFORMS = 5e7, 2**15
# A model with more nonzeros than this outgrows the fast cache, and takes twice as long for each.
_CACHED = 200_000


def suits_ejection(problem: Problem, run: RunContext) -> bool:
    """Whether the model is linear, without semi variables, and on a CPU, whose loops are fast."""
    is_plain = problem.hessian is None and (problem.integrality <= INTEGER).all()
    widths = np.floor(problem.upper) - np.ceil(problem.lower)
    has_moves = problem.matrix.nnz and ((problem.integrality > 0) & (widths >= 1)).any()
    if not (is_plain and has_moves and problem.cost.any()):
        return False
    return run.policy.routine_options is not None


@cache
def _program() -> Callable[..., EjectionRun]:
    return jax.jit(as_one_routine(run_ejections), compiler_options=routine_options("cpu"))


class EjectionSearch:
    """Each cycle starts from the best point known, cools, and lasts longer than the one before."""

    def __init__(self, problem: Problem, run: RunContext) -> None:
        problem, self._rng = rounded_inwards(problem), np.random.default_rng([run.seed, 3])
        matrix = problem.matrix
        lengths = np.maximum(np.diff(matrix.indptr), 1)
        row_unit = row_reduce(np.add, matrix, np.abs(matrix.data), 1.0) / lengths
        self._matrix = sparse.csr_array(matrix / row_unit[:, None])
        cost = problem.sign * problem.cost
        whole = problem.integrality == INTEGER
        model = EjectionModel(
            cost=on_host(cost / energy_unit(problem)),
            lower=on_host(problem.lower),
            upper=on_host(problem.upper),
            whole=on_host(whole),
            row_lower=on_host(problem.row_lower / row_unit),
            row_upper=on_host(problem.row_upper / row_unit),
            tolerance=on_host(np.minimum(1e-9, 1e-7 / row_unit)),
            rows=_lines(self._matrix),
            columns=_lines(self._matrix.T.tocsr()),
        )
        self._model = jax.device_put(model)
        self._kicks = np.flatnonzero(whole & (problem.lower < problem.upper)).astype(np.int32)
        self._work = np.int32(_CHUNK_WORK / (1 if matrix.nnz < _CACHED else 2))
        self._x, self._kappa = np.zeros(0), np.inf
        self._age, self._length = 0, _FIRST_CYCLE

    def advance(self, best: Floats, work: float) -> Floats:
        """Spend about `work`, and return points to check. `best` starts any new cycle."""
        found = []
        for _ in range(max(1, round(work / _CHUNK_WORK))):
            stop_if_asked()
            self._x = best if self._age == 0 else self._x
            ran = jax.device_get(self._run_chunk())
            found += [ran.best, ran.x]
            self._x, self._age = ran.x, self._age + 1
            if self._age >= self._length:
                self._age, self._length = 0, self._next_length(int(ran.num_chains))
            rises = ran.rises[: min(ran.num_rises, RISES_KEPT)]
            if (rises > 0).any():
                share = _HOT * (_COLD / _HOT) ** (self._age / (self._length - 1))
                self._kappa = _kappa_for(rises[rises > 0], share)
        return np.array(found)

    def _run_chunk(self) -> EjectionRun:
        uniforms = self._rng.uniform(1e-12, 1, _NUM_UNIFORMS)
        kicks, activity = self._rng.permutation(self._kicks), self._matrix @ self._x
        kappa = np.float64(self._kappa)
        return _program()(self._model, self._x, activity, kicks, uniforms, kappa, self._work)

    def _next_length(self, chains_per_chunk: int) -> int:
        least = _FEWEST_SWEEPS * len(self._kicks) // chains_per_chunk
        return min(max(2 * self._length, least), _LONGEST_CYCLE)


def _lines(matrix: sparse.csr_array) -> Lines:
    start, place = (part.astype(np.int32) for part in (matrix.indptr, matrix.indices))
    return Lines(on_host(start), on_host(place), on_host(matrix.data))


def _kappa_for(rises: Floats, share: float) -> float:
    """The κ at which about that share of chains with these rises would stand."""
    low, high = -np.log(share) / rises.max(), -np.log(share) / rises.min()
    for _ in range(12):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.exp(-middle * rises).mean() > share else (low, middle)
    return float(high)
