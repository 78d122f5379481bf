import numpy as np
import pytest
from scipy import optimize, sparse

from benchmarks.large import flow_network
from mc2jax import InputError, Problem
from mc2jax.presolve import refactorising, sparse_tableau
from mc2jax.presolve.reduction import reduce, require_size
from mc2jax.presolve.redundancy import without_redundant_rows
from mc2jax.presolve.sparse_tableau import SparseTableau


@pytest.fixture
def all_sparse(monkeypatch):
    """Small models take the sparse route, in several panels."""
    monkeypatch.setattr(sparse_tableau, "_FEWEST_ELEMENTS", 1)
    monkeypatch.setattr(sparse_tableau, "_MOST_FILL", 1)
    monkeypatch.setattr(sparse_tableau, "_PANEL", 7)


def all_moves(tableau, total):
    return np.array([tableau.motion(step, total) for step in np.eye(len(tableau.nonbasic))])


@pytest.mark.usefixtures("all_sparse")
@pytest.mark.parametrize("seed", range(5))
def test_sparse_pivots_keep_the_relations_and_reach_a_dominant_basis(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (40, 60)) * (rng.random((40, 60)) < 0.08) * 1.0
    matrix[1] = matrix[0] + matrix[2]
    fixed = np.isin(np.arange(100), [3, *range(60, 85)])
    tableau = SparseTableau(np.arange(60), np.arange(60, 100), sparse.csr_array(matrix.T))
    held = tableau.hold(fixed)
    normals = np.vstack([np.eye(60), matrix])
    assert len(held) == np.linalg.matrix_rank(normals[fixed]) == 60 - len(tableau.nonbasic)
    weight = 10 ** rng.uniform(-2, 2, 100)
    tableau.rebase(weight)
    moves = all_moves(tableau, 100)
    np.testing.assert_allclose(moves[:, :60] @ normals.T, moves, atol=1e-9)
    assert not moves[:, fixed].any()
    assert (np.abs(moves) * weight / weight[tableau.nonbasic][:, None]).max() <= 1.5
    assert np.abs(tableau.rates.data).min() > 1e-9


@pytest.mark.usefixtures("all_sparse")
@pytest.mark.parametrize("most", [0, np.inf], ids=["pivoted", "solved afresh"])
def test_a_sparse_reduction_describes_the_model_before_and_after_recentring(most, monkeypatch):
    monkeypatch.setattr(refactorising, "_MOST_PER_RATE", most)
    problem, rng = flow_network(30), np.random.default_rng(0)
    first = reduce(problem)
    assert sparse.issparse(first.rows)
    positions = rng.uniform(-0.01, 0.01, (4, first.dimension))
    second, moved = first.recentred(positions, 10 ** rng.uniform(-1, 0, len(first.lower)))
    assert set(second.source[: second.dimension]) != set(first.source[: first.dimension])
    np.testing.assert_allclose(second.lift.restore(moved), first.lift.restore(positions), atol=1e-9)
    for reduction in (first, second, without_redundant_rows(second)):
        for ray in rng.normal(size=(20, reduction.dimension)):
            rates = reduction.entries(ray)
            edge = ray / np.maximum(rates / reduction.lower, rates / reduction.upper).max()
            assert problem.max_violation(reduction.lift.restore(edge)) < 1e-9
            assert problem.max_violation(reduction.lift.restore(1.01 * edge)) > 1e-6


@pytest.mark.usefixtures("all_sparse")
def test_only_limits_out_of_reach_are_dropped():
    rng = np.random.default_rng(0)
    rows = np.vstack([np.ones(12), rng.normal(size=(40, 12))])
    limits = np.append(1, 10 ** rng.uniform(-0.5, 1.5, 40))
    whole = reduce(Problem(np.zeros(12), rows, row_upper=limits))
    pruned = without_redundant_rows(whole)
    dropped = np.setdiff1d(whole.source, pruned.source) - 12
    assert len(dropped) > 10
    kept = np.setdiff1d(np.arange(41), dropped)
    for row in dropped:
        assert -optimize.linprog(-rows[row], rows[kept], limits[kept]).fun <= limits[row]


def test_the_size_limit_follows_nonzeros_and_fill(monkeypatch):
    size = 6000
    chain = sparse.eye_array(size - 1, size) + sparse.eye_array(size - 1, size, k=1)
    wide = Problem(np.ones(size), chain, row_upper=1.0)
    require_size(wide)
    monkeypatch.setattr(sparse_tableau, "MAX_NONZEROS", 2000)
    with pytest.raises(InputError, match=r"too large.*2,000"):
        require_size(wide)
    with pytest.raises(InputError, match="fills in"):
        reduce(flow_network(300))
