"""Refuses a continuous model that is too large for chains, before any time is spent on it.

A tableau's fill is known only once a point inside the set is, which can take minutes. But where
equalities hand an unbounded stock on from step to step, as storage does from hour to hour, a move
at one step changes all the later ones, and the tableau is nearly full.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mc2jax.model.problem import Problem
from mc2jax.presolve import sparse_tableau
from mc2jax.presolve.condensing import GatheredBounds
from mc2jax.presolve.feasibility import as_system
from mc2jax.presolve.reduction import require_size
from mc2jax.presolve.sparse_tableau import TooLarge

# A sequence of this many equalities is taken to fill at least this share of its tableau.
_LONG_SEQUENCE, _LEAST_FILL = 100, 0.1
_ADVICE = (
    "Chains cannot run on it. `ranges` and `alternatives` work at any size that HiGHS can solve, "
    'and so does `solve` with partner="highs" (--partner highs)'
)


@contextlib.contextmanager
def advising_on_size() -> Iterator[None]:
    """Add the calls that do work to a refusal for size."""
    try:
        yield
    except TooLarge as error:
        raise TooLarge(f"{error}. {_ADVICE}") from None


@advising_on_size()
def require_room_for_chains(problem: Problem) -> None:
    """Raise `InputError` if the model's tableau is too large from the start, or sure to fill."""
    require_size(problem)
    most = sparse_tableau.MAX_NONZEROS / _LEAST_FILL
    if problem.num_rows * problem.num_variables <= most:
        return
    matrix, lower, upper = GatheredBounds.of(as_system(problem)).system
    size, pattern = problem.num_variables, (matrix != 0).astype(float)
    is_open, is_equality = np.isinf(upper - lower)[:size], (lower == upper)[size:]
    links = pattern[is_equality][:, is_open]
    graph = sparse.csr_array(sparse.block_array([[None, links.T], [links, None]]))
    _, parts = csgraph.connected_components(graph, directed=False)
    if not parts.size:
        return
    is_in = parts == np.argmax(np.bincount(parts))
    variables = np.flatnonzero(is_open)[is_in[: links.shape[1]]]
    dimension = 2 * len(variables) - int(is_in.sum())
    rows = np.count_nonzero(pattern[:, variables].sum(axis=1))
    if dimension * rows <= most:
        return
    distances = csgraph.shortest_path(graph, unweighted=True, indices=int(np.argmax(is_in)))
    steps = int(distances[is_in].max()) // 2
    if steps >= _LONG_SEQUENCE:
        raise TooLarge(
            f"the model is too large: its equalities link {len(variables):,} unbounded variables "
            f"over {steps:,} steps or more, so its tableau of about {dimension:,} by {rows:,} "
            f"would fill in, and the limit is {sparse_tableau.MAX_NONZEROS:,} nonzeros"
        )
