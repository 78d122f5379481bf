"""`mean` and `log_normalizer`, with their derivatives, against quadrature and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mc2jax
from mc2jax import Problem
from mc2jax.prepared import integer
from tests.helpers import ALPHA
from tests.prepared.test_sampling import KNAPSACK, PACKED, PAIRS

KAPPAS = [0.1, 1.0, 10.0, 100.0]
TRIANGLE = Problem([1.0, -0.5], [[1, 1]], row_upper=1, constant=2)
BOWL = Problem([0.0, 0.0], [[1, 1]], row_upper=1, hessian=[[2.0, 1.0], [1.0, 3.0]])
SEEDS = 8
# The errors are estimated from so few seeds that the limit is Student's.
STUDENT = stats.t(SEEDS - 1).isf(ALPHA / 2)


def triangle_grid(count=200):
    """Gauss-Legendre points of the triangle, and their log weights."""
    nodes, weights = special.roots_sh_legendre(count)
    first, share = np.meshgrid(nodes, nodes, indexing="ij")
    points = np.stack([first, share * (1 - first)], axis=-1).reshape(-1, 2)
    return points, np.log(np.outer(weights * (1 - nodes), weights)).ravel()


def exact(problem, points, log_weights, kappa, cost):
    """The mean with its derivatives by κ and the cost, then log Z with its."""
    energies = problem.sign * problem.replace(cost=cost).objective(points)
    shares = special.softmax(log_weights - kappa * energies)
    mean = shares @ points
    weighed = (points - mean).T * shares
    by_cost = -kappa * problem.sign * weighed @ (points - mean)
    log_z = special.logsumexp(log_weights - kappa * energies)
    by_kappa = -weighed @ (energies - shares @ energies)
    return mean, by_kappa, by_cost, log_z, -shares @ energies, -kappa * problem.sign * mean


def layers(model, key, kappa, cost):
    def mean(kappa, cost):
        return (model.mean(key, kappa, cost=cost, num_draws=128),) * 2

    slopes, value = jax.jacrev(mean, (0, 1), has_aux=True)(kappa, cost)
    log_z, log_slopes = jax.value_and_grad(
        lambda kappa, cost: model.log_normalizer(key, kappa, cost=cost, num_draws=128), (0, 1)
    )(kappa, cost)
    return value, *slopes, log_z, *log_slopes


def assert_matches(problem, points, log_weights, cost, dtype, kappas=KAPPAS):
    """Each estimate's error is judged by the spread over seeds, and log Z up to a constant."""
    with jax.enable_x64(dtype == "float64"):
        model, keys = mc2jax.prepare(problem), jax.random.split(jax.random.key(0), SEEDS)
        estimate = jax.jit(jax.vmap(layers, (None, 0, None, None)))
        found = [jax.device_get(estimate(model, keys, kappa, jnp.array(cost))) for kappa in kappas]
    wanted = [exact(problem, points, log_weights, kappa, cost) for kappa in kappas]
    constant = found[0][3] - wanted[0][3]
    rounding = 100 * np.finfo(dtype).eps
    for kappa, estimates, truths in zip(kappas, found, wanted, strict=True):
        assert estimates[0].dtype == dtype
        for place, (values, truth) in enumerate(zip(estimates, truths, strict=True)):
            values = np.asarray(values - constant if place == 3 else values, float)
            error = values.std(axis=0, ddof=1) / np.sqrt(SEEDS)
            # A state too rare to be drawn leaves no spread, and adds this much at most.
            unseen = 1e-4 * max(kappa, 1) * (problem.integrality.any() and not error.all())
            allowed = STUDENT * error + rounding * (1 + kappa + np.abs(truth)) + unseen
            np.testing.assert_array_less(np.abs(values.mean(axis=0) - truth), allowed)
        assert estimates[3].std() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("problem", [TRIANGLE, BOWL], ids=["linear", "quadratic"])
def test_a_continuous_model(problem, dtype):
    assert_matches(problem, *triangle_grid(), [0.4, -0.7], dtype)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("most_listed", [2**16, 1], ids=["listed", "chains"])
def test_an_integer_model(most_listed, dtype, monkeypatch):
    monkeypatch.setattr(integer, "_MOST_LISTED", most_listed)
    cost = [0.3, 0.52, 0.4, 0.81, 0.6, 0.95]
    assert_matches(KNAPSACK, PACKED.astype(float), 0.0, cost, dtype)


@pytest.mark.slow
def test_an_unbounded_set_has_one_constant_for_every_kappa_and_cost(x64):
    model = mc2jax.prepare(Problem([1.0, 1.0, 1.0]))
    log_z = jax.jit(lambda key, kappa, cost: model.log_normalizer(key, kappa, cost=cost))
    keys, offsets = jax.random.split(jax.random.key(0), SEEDS), []
    for kappa, cost in [(1e-2, [1.0, 2, 3]), (1.0, [5.0, 0.1, 1]), (1e3, [1.0, 1, 1])]:
        values = np.array([log_z(key, kappa, np.array(cost)) for key in keys])
        offsets.append(values + np.log(kappa * np.array(cost)).sum())
    for differences in offsets[1] - offsets[0], offsets[2] - offsets[0]:
        assert abs(differences.mean()) < STUDENT * differences.std() / np.sqrt(SEEDS) < 0.4


@pytest.mark.slow
def test_a_traced_estimate_that_did_not_settle_is_nan_unless_asked_for():
    model, key = mc2jax.prepare(PAIRS), jax.random.key(0)
    both = jax.jit(
        lambda kappa: [model.mean(key, kappa, strict=strict) for strict in (True, False)]
    )
    strict, lenient = both(1e9)
    assert np.isnan(strict).all()
    np.testing.assert_allclose(lenient, [0, 1, 1, 0], atol=1e-4)
    assert np.isnan(jax.grad(lambda kappa: model.mean(key, kappa)[0])(1e9))
