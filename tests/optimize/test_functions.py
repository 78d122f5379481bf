import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mc2jax
from benchmarks.functions import cases
from mc2jax import InputError, ModelWarning, Problem
from tests.helpers import SIGMAS, assert_chain_mean, assert_chains_follow


@pytest.mark.slow
def test_all_four_minima_of_himmelblaus_function():
    case = cases(jnp, 0)["Himmelblau"]
    result = mc2jax.minimize(case.fun, case.bounds)
    assert result.status == "feasible"
    minima = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(sorted(result.pool.x.tolist()), minima, atol=1e-4)


@pytest.mark.slow
def test_linear_and_nonlinear_equalities_without_bounds():
    constraints = [LinearConstraint([[1, -1, 0]], 0, 0), NonlinearConstraint(lambda x: x @ x, 3, 3)]
    result = mc2jax.minimize(jnp.sum, [(None, None)] * 3, constraints)
    np.testing.assert_allclose(result.x, -1, atol=1e-3)
    assert result.objective == pytest.approx(-3, abs=1e-5) and result.max_violation < 1e-6
    np.testing.assert_allclose(result.pool.x[0], result.x, atol=1e-3)


@pytest.mark.slow
def test_impossible_constraints_report_what_remains():
    result = mc2jax.minimize(jnp.sum, [(-1, 1)], lambda x: 2 - x[0] ** 2)
    assert (result.status, result.x) == ("no_solution", None)
    assert result.max_violation == pytest.approx(1, abs=1e-4)


def test_an_untraceable_function_with_nan_runs_through_a_callback():
    def plain(x):
        return math.nan if x[0] < 0.25 else math.sin(x[0]) + 1e-9

    with pytest.warns(ModelWarning, match="cannot trace"), pytest.warns(ModelWarning, match="NaN"):
        result = mc2jax.minimize(plain, [(-2, 1)])
    assert result.x[0] == pytest.approx(0.25, abs=1e-6)
    assert result.objective == plain(result.x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.sin, [(0, 1)] * 2), "one number"),
        ((jnp.sum, [(0, 1)], ["x"]), "a constraint must be"),
        ((1, [(0, 1)]), "function"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        mc2jax.minimize(*arguments)


@pytest.mark.slow
def test_sampling_two_modes_inside_a_hard_nonlinear_constraint():
    def energy(x):
        return -jnp.logaddexp(jnp.log(3) - 50 * (x[0] + 3) ** 2, -50 * (x[0] - 3) ** 2)

    samples = mc2jax.sample_function(energy, [(-5, 5), (-5, 5)], lambda x: x[1] ** 2 - 1)
    assert_chain_mean(samples["x0"] < 0, 0.75)
    assert_chains_follow(samples["x1"], stats.uniform(-1, 2).cdf)


@pytest.mark.parametrize(
    ("problem", "kappa", "exact"),
    [
        (Problem(np.zeros(50), np.ones((1, 50)), row_upper=1), 0, -special.gammaln(51)),
        (Problem(np.ones(50), upper=2), 3, 50 * np.log(-np.expm1(-6) / 3)),
        (
            Problem(np.zeros(50), lower=-np.inf, hessian=np.eye(50), constant=1),
            2,
            25 * np.log(np.pi) - 2,
        ),
        (Problem([0, 0, 0], [[1, 1, 1]], 1, 1), 0, np.log(np.sqrt(3) / 2)),
    ],
    ids=["simplex", "cube", "gaussian", "flat triangle"],
)
@pytest.mark.slow
def test_log_normalizer_against_closed_forms(problem, kappa, exact):
    found = mc2jax.log_normalizer(problem, kappa, particles=256)
    assert abs(found.log_value - exact) < SIGMAS * found.standard_error < 1.2
