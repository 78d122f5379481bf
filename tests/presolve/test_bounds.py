import numpy as np
import pytest
from scipy import optimize, sparse

from mc2jax import Problem, solve
from mc2jax.presolve.reduction import ImproperLaw, proper_reduction, reduce, require_size


@pytest.mark.parametrize("sense", ["min", "max"])
def test_rows_that_became_bounds_keep_their_duals(sense):
    rng = np.random.default_rng(0)
    singles = np.vstack([np.diag(rng.uniform(0.5, 2, 6)), -np.diag(rng.uniform(0.5, 2, 6))])
    matrix = np.vstack([singles, 3 * singles[:2], rng.normal(size=(2, 6))])
    limits, cost = rng.uniform(1, 2, len(matrix)), rng.normal(size=6)
    problem = Problem(cost, matrix, row_upper=limits, lower=-np.inf, sense=sense)
    assert reduce(problem).matrix.shape == (2, 6)
    result = solve(problem)
    peer = optimize.linprog(problem.sign * cost, matrix, limits, bounds=(None, None))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.duals, problem.sign * peer.ineqlin.marginals, atol=1e-8)


def test_rows_that_become_bounds_do_not_count_towards_the_size_limit():
    require_size(Problem(np.ones(50_000), sparse.eye_array(50_000), 0, 1))


def test_an_improper_law_names_its_direction():
    with pytest.raises(ImproperLaw, match="free"):
        model = Problem([0, 0], [[2, 0]], row_upper=1, names=["held", "free"])
        proper_reduction(model, None, level_set=False)
