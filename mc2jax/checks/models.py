"""A `Problem`'s `Constraints`, cached for as long as the model lives and is not edited."""

import dataclasses
import weakref
import zlib
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mc2jax.checks.duality import implied_bounds
from mc2jax.checks.feasibility import Constraints
from mc2jax.checks.matrices import Sparse
from mc2jax.model.validation import Floats

if TYPE_CHECKING:
    from mc2jax.model.problem import Problem

# Bits of an integrality code, as in SciPy: 3 is semi-integer.
INTEGER, SEMICONTINUOUS = 1, 2


@dataclasses.dataclass
class Analysis:
    """What takes far longer to find than a check does: a model's scaling and implied bounds."""

    checksum: int
    constraints: Constraints

    @cached_property
    def implied_bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest that each variable can be, as far as the rows show."""
        return implied_bounds(self.constraints, np.zeros(self.constraints.size), np.float64(0))


_cache: "weakref.WeakKeyDictionary[Problem, Analysis]" = weakref.WeakKeyDictionary()


def constraints_of(problem: "Problem") -> Constraints:
    return analysis_of(problem).constraints


def analysis_of(problem: "Problem") -> Analysis:
    """Each call reads the whole model to see if it was edited, so a check should make only one."""
    matrix, codes = sparse.csr_array(problem.matrix), problem.integrality
    lower, upper, checksum = problem.entry_lower, problem.entry_upper, 0
    for array in (matrix.data, matrix.indices, matrix.indptr, lower, upper, codes):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    cached = _cache.get(problem)
    if cached is None or cached.checksum != checksum:
        whole, semi = codes & INTEGER > 0, codes >= SEMICONTINUOUS
        constraints = Constraints.of(
            Sparse(matrix.astype(float)),
            lower.astype(float),
            upper.astype(float),
            whole=whole if whole.any() else None,
            semi=semi if semi.any() else None,
        )
        cached = _cache[problem] = Analysis(checksum, constraints)
    return cached
