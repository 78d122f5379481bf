import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mc2jax import Problem
from mc2jax.geometry import Basis, Polytope
from mc2jax.geometry.polytope import SWAP_GAIN, chord
from mc2jax.presolve.reduction import reduce
from mc2jax.presolve.redundancy import without_redundant_rows
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("shape", [(9, 4), (3, 7)])
def test_pivots_reach_a_dominant_basis_with_the_right_tableau(shape):
    rng = np.random.default_rng(0)
    polytope = Polytope.from_inequalities(rng.normal(size=shape), np.ones(shape[0]))
    weight = 10 ** rng.uniform(-2, 2, sum(shape))
    basis = jax.device_get(quick_jit(Basis.rebased)(Basis.axes(polytope), weight))
    scaled = basis.tableau * weight[basis.basic] / weight[basis.nonbasic][:, None]
    assert np.abs(scaled).max() <= SWAP_GAIN
    fresh = quick_jit(Basis.from_entries)(polytope, basis.nonbasic, basis.basic)
    np.testing.assert_allclose(basis.tableau, fresh.tableau, atol=1e-10)
    moves = np.asarray(
        quick_jit(lambda b: Basis.from_directions(polytope, b.directions()).tableau)(basis)
    )
    np.testing.assert_allclose(moves[:, basis.nonbasic], np.eye(shape[1]), atol=1e-10)


def test_chord_ignores_still_entries_and_never_worsens_a_breach():
    lower, upper = jnp.array([-1.0, -jnp.inf, 0.0]), jnp.array([4.0, 6.0, 0.0])
    assert chord(jnp.zeros(3), jnp.array([2.0, -3.0, 0.0]), lower, upper) == (-0.5, 2)
    assert chord(jnp.array([4.1, 0, 0]), jnp.array([1.0, 0, 0]), lower, upper) == (-5.1, 0)


def test_only_redundant_rows_are_dropped():
    rows = [[1, 1], [2, 2], [1, 2], [1, -1], [-1, 1]]
    reduction = reduce(Problem([0, 0], rows, row_upper=[1, 3, 2, 5, 0.5]))
    pruned = without_redundant_rows(reduction)
    assert len(pruned.lower) == 4
    points = np.random.default_rng(1).uniform(-5, 5, (5000, 2))
    inside = [
        ((r.entries(points) >= r.lower) & (r.entries(points) <= r.upper)).all(axis=1)
        for r in (reduction, pruned)
    ]
    assert inside[0].any()
    np.testing.assert_array_equal(*inside)
