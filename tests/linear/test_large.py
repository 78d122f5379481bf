import numpy as np
import pytest
from scipy import sparse

from benchmarks.large import flow_network
from mc2jax import solve
from mc2jax.linear import finishing
from mc2jax.linear.annealer import solve_continuous
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.presolve import reduction
from mc2jax.runtime.context import start_run
from tests.helpers import oracle


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("curvature", [0, 0.1])
def test_a_model_past_the_dense_limit_is_certified(curvature, monkeypatch):
    monkeypatch.setattr(reduction, "MAX_DENSE_ELEMENTS", 1000)
    monkeypatch.setattr(finishing, "_MOST_FACTORISED", 10)
    problem = flow_network(240)
    if curvature:
        problem = problem.replace(hessian=curvature * sparse.eye_array(problem.num_variables))
    *_, result = solve_continuous(problem, start_run(0, None))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.objective, oracle(problem)[1], rtol=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_dense_annealer_agrees_with_the_sparse_one():
    problem = flow_network(12)
    *_, dense = solve_continuous(problem, start_run(0, None), shapes=PaddedShapes())
    assert dense.status == "optimal"
    np.testing.assert_allclose(dense.x, solve(problem).x, atol=1e-9)
