import numpy as np
import pytest
from scipy import sparse, stats

from mc2jax import Problem
from mc2jax.presolve.reduction import reduce
from mc2jax.presolve.sparse_sweeps import reduced_sweep, sparse_sweep_work
from mc2jax.runtime.context import start_run
from mc2jax.runtime.sparse_chains import SparseChains
from tests.helpers import assert_follows

PAIRS = 400
LAWS = {
    "uniform": ({}, 0.0, stats.uniform().cdf),
    "linear": ({"cost": [2.0, -1.0] * PAIRS}, 2.0, stats.truncexpon(6, scale=1 / 6).cdf),
    "quadratic": (
        {"hessian": sparse.diags_array([2.0, 0.0] * PAIRS)},
        4.5,
        stats.truncnorm(0, 3, scale=1 / 3).cdf,
    ),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("law", LAWS)
def test_a_large_reduction_is_swept_under_its_exact_law(law):
    energy, kappa, cdf = LAWS[law]
    sums = sparse.kron(sparse.eye_array(PAIRS), [[1.0, 1.0]])
    model = {"cost": np.zeros(2 * PAIRS), "matrix": sums, "row_lower": 1, "row_upper": 1}
    reduction, run = reduce(Problem(**model | energy)), start_run(0, None)
    assert sparse.issparse(reduction.rows)
    sweep = reduced_sweep(reduction, run, kappa, overrelaxation=0.5)
    assert sparse_sweep_work(sweep, 32, run.policy.sparse_sweep) < 0.05 * PAIRS**2
    chains = SparseChains(sweep, np.zeros((32, PAIRS)), run, run.key(0))
    chains.advance(1.0, 60)
    assert_follows(reduction.lift.restore(chains.positions)[:, ::2], cdf)
