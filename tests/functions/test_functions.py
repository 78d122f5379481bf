import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mc2jax
from benchmarks.functions import cases
from mc2jax import InputError, ModelWarning, Problem
from mc2jax.functions import minimize as minimising
from mc2jax.functions.model import FunctionModel
from mc2jax.functions.separation import separating_directions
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


@pytest.mark.slow
def test_an_untraceable_function_with_nan_runs_through_a_callback():
    def plain(x):
        return math.nan if x[0] < 0.25 else math.sin(x[0]) + 1e-9

    with pytest.warns(ModelWarning, match="cannot trace"), pytest.warns(ModelWarning, match="NaN"):
        result = mc2jax.minimize(plain, [(-2, 1)])
    assert result.x[0] == pytest.approx(0.25, abs=1e-6)
    assert result.objective == plain(result.x)


@pytest.mark.slow
def test_rastrigins_function_with_its_axes_turned():
    case = cases(jnp, 0)["rotated Rastrigin, 10"]
    assert mc2jax.minimize(case.fun, case.bounds).objective < 1e-6


def directions_for(function, size):
    model = FunctionModel(function, [(-3, 3)] * size, ())
    limits = model.reduction.lower, model.reduction.upper
    found = separating_directions(model, np.random.default_rng(0).uniform(*limits, (64, size)))
    return found if found is None else model.reduction.lift.matrix @ found.T


def test_each_learned_direction_changes_one_term_of_a_skewed_sum(x64):
    skew = np.random.default_rng(1).normal(size=(6, 6))
    changes = np.abs(skew @ directions_for(lambda x: jnp.cos(3 * skew @ x).sum(), 6))
    assert sorted(changes.argmax(axis=0)) == list(range(6))
    np.testing.assert_allclose(changes.max(axis=0), changes.sum(axis=0), rtol=0.01)


@pytest.mark.parametrize("function", [jnp.sum, lambda x: jnp.cos(x).sum(), lambda x: x[0] / 0])
def test_the_axes_stay_if_nothing_is_better(function, x64):
    assert directions_for(function, 3) is None


@pytest.mark.slow
def test_integers_in_linear_rows_against_enumeration():
    def cost(x):
        return jnp.sin(x[0] * x[1]) + (x[2] - 2.6) ** 2 + (x[3] - 0.3) ** 2

    rows = LinearConstraint([[3, 5, 0, 0], [1, 0, -1, 2]], [-np.inf, 1.5], [22, 1.5])
    bounds = [(0, 6), (-0.5, 6.5), (0, 6), (-2, 2)]
    result = mc2jax.minimize(cost, bounds, rows, integrality=[True, True, True, False])
    points = [(a, b, c, (1.5 - a + c) / 2) for a, b, c in itertools.product(range(7), repeat=3)]
    best = min((x for x in points if 3 * x[0] + 5 * x[1] <= 22 and abs(x[3]) <= 2), key=cost)
    assert result.x[:3].tolist() == list(best[:3]) and result.max_violation < 1e-6
    assert result.objective == pytest.approx(float(cost(best)), abs=1e-5)
    assert (result.pool.x[:, :3] % 1 == 0).all()


def test_integers_that_cannot_be():
    assert mc2jax.minimize(jnp.sum, [(0.2, 0.8)], integrality=True).status == "infeasible"
    with pytest.raises(InputError, match="integrality must be"):
        mc2jax.minimize(jnp.sum, [(0, 1)], integrality=2)
    with pytest.raises(InputError, match="integrality has shape"):
        mc2jax.minimize(jnp.sum, [(0, 1)], integrality=[1, 0])


@pytest.mark.slow
def test_time_is_spent_on_larger_runs_that_keep_the_modes(monkeypatch):
    population, efforts = minimising.Population, []

    def two_runs(model, run, *effort):
        efforts.append(effort)
        if len(efforts) == 3:
            raise KeyboardInterrupt
        return population(model, run, *effort)

    monkeypatch.setattr(minimising, "Population", two_runs)
    case = cases(jnp, 0)["Himmelblau"]
    result = mc2jax.minimize(case.fun, case.bounds, time_limit=3600)
    assert efforts == [(128, 1), (128, 2), (256, 2)]
    assert result.interrupted and len(result.pool.x) == 4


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
