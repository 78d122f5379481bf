"""Small pieces of linear algebra on dense and sparse matrices."""

from typing import TypeAlias, TypeVar

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from mc2jax.checks.matrices import reduce_segments
from mc2jax.model.problem import Floats, Mask
from mc2jax.stopping import stop_if_asked

Matrix: TypeAlias = Floats | sparse.csr_array
DenseOrSparse = TypeVar("DenseOrSparse", Floats, sparse.csr_array)


def as_dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def transposed(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()


def scaled(matrix: DenseOrSparse, by_row: Floats, by_column: Floats) -> DenseOrSparse:
    """Each row and each column times its own factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * by_row[:, None] * by_column
    values = matrix.data * np.repeat(by_row, np.diff(matrix.indptr)) * by_column[matrix.indices]
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def row_reduce(how: np.ufunc, matrix: sparse.csr_array, values: Floats, empty: float) -> Floats:
    """Reduce one value for each stored element along the rows."""
    return reduce_segments(how, values, matrix.indptr, empty)


def power_of_two(sizes: Floats) -> Floats:
    """The nearest one to each size, and 1 for 0. Scaling by these rounds nothing."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))


def divisors(matrix: sparse.csr_array, whole: Mask) -> Floats:
    """Each row's greatest common divisor, or 0 unless it has only whole multiples of integers."""
    plain = (matrix.data == matrix.data.round()) & whole[matrix.indices]
    plain &= np.abs(matrix.data) < 2**53
    common = row_reduce(np.gcd, matrix, np.where(plain, matrix.data, 1).astype(np.int64), 0)
    return np.abs(common) * row_reduce(np.logical_and, matrix, plain, False) * 1.0


def solve_shifted(matrix: Matrix, vector: Floats, tolerance: float = 1e-10) -> Floats:
    """Solve (I + M Mᵀ) x = b.

    A dense M goes through the smaller of its two Gram matrices. A sparse one goes by conjugate
    gradients, to that `tolerance`.
    """
    stop_if_asked()
    if not matrix.size:
        return vector
    if not isinstance(matrix, np.ndarray):
        return iterate_shifted(matrix, vector, tolerance)
    wide = matrix.shape[0] <= matrix.shape[1]
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * gram.diagonal()
    factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    if wide:
        return linalg.cho_solve(factor, vector)
    return vector - matrix @ linalg.cho_solve(factor, vector @ matrix)


def iterate_shifted(matrix: Matrix, vector: Floats, tolerance: float) -> Floats:
    """Solve (I + M Mᵀ) x = b by conjugate gradients. In a slack basis, few steps do."""
    other_way, shape = matrix.T, (len(vector), len(vector))
    shifted = LinearOperator(shape, lambda x: x + matrix @ (other_way @ x), dtype=float)
    return cg(shifted, vector, rtol=tolerance, maxiter=300)[0]
