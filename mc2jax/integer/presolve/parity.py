"""What equalities among integers say about which of them are odd."""

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Indices
from mc2jax.results.incumbent import Infeasible

# Elimination takes up to the square of this many steps.
_MOST_ROWS = 1000


def known_parities(matrix: sparse.csr_array, targets: Floats) -> tuple[Indices, Indices]:
    """Solve `matrix @ x == targets`, all whole numbers, modulo 2 by Gaussian elimination.

    Returns:
        The variables whose parity it fixes, and those parities.

    Raises:
        Infeasible: If some sum of the rows is even on one side and odd on the other.
    """
    # An equation is a bit set: bit 0 is its target, and bit j + 1 is variable j.
    solved: dict[int, int] = {}
    for row, target in enumerate(targets[:_MOST_ROWS]):
        span = slice(*matrix.indptr[row : row + 2])
        odd = matrix.indices[span][matrix.data[span] % 2 == 1].tolist()
        equation = int(target % 2) + sum(2 << variable for variable in odd)
        for variable in odd:
            equation ^= solved.get(variable, 0)
        if equation == 1:
            raise Infeasible("A sum of the equalities is even on one side and odd on the other.")
        if equation:
            leader = equation.bit_length() - 2
            for variable, other in solved.items():
                if other >> (leader + 1) & 1:
                    solved[variable] = other ^ equation
            solved[leader] = equation
    alone = [variable for variable, bits in solved.items() if bits >> 1 == 1 << variable]
    parities = [solved[variable] & 1 for variable in alone]
    return np.array(alone, np.intp), np.array(parities, np.intp)
