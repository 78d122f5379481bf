"""Solves for a basis's directions from the model's own sparse rows.

Thousands of pivots leave rounding where zeros belong, and every sweep would pay for it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mc2jax.model.problem import Indices
from mc2jax.presolve.sparse_tableau import plus_product, require_room, suits_sparse_form
from mc2jax.presolve.system import System
from mc2jax.stopping import stop_if_asked

# Directions solved for at once, and the most elements to solve for per stored rate.
_BLOCK, _MOST_PER_RATE = 64, 200
# In an equilibrated model, a rate this small beside its direction's largest is rounding.
_ROUNDING = 1e-13


def fresh_directions(
    system: System, nonbasic: Indices, held: Indices, fill: int
) -> sparse.csr_array | None:
    """Each entry's rate of change with each nonbasic entry, by sparse LU, shape (d, entries).

    `system` should be equilibrated, and `fill` is how many rates its tableau now stores. None if
    this would not pay, or if the basis is singular to working precision.
    """
    size, matrix = system.size, system.matrix
    if not suits_sparse_form(matrix.nnz, len(nonbasic), matrix.shape[0]):
        return None
    active = np.append(nonbasic, held)
    rows, solved = active[active >= size] - size, np.setdiff1d(np.arange(size), active)
    # The solves visit every zero, and a tableau this empty has little rounding to shed.
    if len(nonbasic) * len(solved) > _MOST_PER_RATE * fill:
        return None
    tight = matrix[rows]
    try:
        # As columns, the few long rows are ordered last and cause little fill.
        factor = splu(tight[:, solved].T.tocsc(), relax=1)
    except RuntimeError:
        return None
    identity = sparse.eye_array(len(system.lower), format="csr")
    own = identity[nonbasic]
    pushes = own[:, size + rows] - own[:, :size] @ tight.T
    blocks, nonzeros = [], 0
    for start in range(0, len(nonbasic), _BLOCK):
        stop_if_asked()
        rates = factor.solve(pushes[start : start + _BLOCK].toarray().T, trans="T").T
        sizes = np.abs(rates)
        is_real = sizes > _ROUNDING * sizes.max(axis=1, keepdims=True, initial=0)
        starts = np.append(0, np.cumsum(np.count_nonzero(is_real, axis=1)))
        listed = rates[is_real], solved[is_real.nonzero()[1]], starts
        blocks.append(sparse.csr_array(listed, (len(rates), len(system.lower))))
        nonzeros += int(starts[-1])
        require_room(nonzeros)
    moves = own + sparse.vstack(blocks, format="csr")
    loose = np.setdiff1d(np.arange(matrix.shape[0]), rows)
    loose = loose[(system.lower < system.upper)[size + loose]]
    values = sparse.csr_array(matrix[loose].T @ identity[size + loose])
    return plus_product(moves, moves[:, :size], values)
