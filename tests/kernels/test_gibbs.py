import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mc2jax.drivers import run_chains
from mc2jax.geometry import Basis, Polytope
from mc2jax.kernels import billiard, exponential_slice, gaussian_gibbs, linear_gibbs
from mc2jax.kernels.levels import LevelSet
from tests.helpers import assert_follows, assert_lowers_for_cuda, assert_mean, quick_jit
from tests.kernels.catalogue import kernel_named

KEY = jax.random.key(0)
CHAINS = 4000
COST, MEAN = np.array([1.0, -2.0]), np.array([1.5, -0.5])
COVARIANCE = np.array([[1.0, 0.6], [0.6, 0.5]])


def triangle(dtype="float32"):
    return Polytope.from_inequalities(np.ones((1, 2), dtype), np.ones(1, dtype), lower=0)


@quick_jit
def last_positions(kernel, starts, kappa, sweeps):
    return run_chains(KEY, kernel, starts, kappa, 1, thinning=sweeps).position[:, 0]


def final_draws(kernel, kappa, sweeps=40):
    """Independent draws: the ends of many chains."""
    start = np.full((CHAINS, 2), 0.25, jax.eval_shape(kernel.init, np.zeros(2)).position.dtype)
    draws = last_positions(kernel, start, kappa, sweeps)
    assert draws.dtype == start.dtype
    return np.asarray(draws, float)


def assert_law_on_triangle(draws, log_density):
    """First and second moments against Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    u, v = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)
    points = np.stack([u, v * (1 - u)], axis=-1).reshape(-1, 2)
    mass = (np.outer(weights, weights) * (1 - u)).ravel() * np.exp(log_density(points))

    def moments(x):
        return np.column_stack([x, x**2, x.prod(axis=1)])

    assert_mean(moments(draws), mass @ moments(points) / mass.sum())


def quadratic(x, precision):
    return 0.5 * ((x - MEAN) @ precision * (x - MEAN)).sum(axis=1)


@pytest.mark.parametrize("overrelaxation", [None, 0.5])
def test_linear_sweep(overrelaxation, dtype, strict):
    kernel = linear_gibbs(triangle(dtype), COST, overrelaxation=overrelaxation)
    assert_law_on_triangle(final_draws(kernel, 2.0), lambda x: -2 * x @ COST)


@pytest.mark.slow
def test_linear_sweep_in_the_slack_basis_and_in_any_other():
    kernel, _ = quick_jit(linear_gibbs(triangle(), COST).adapt)(np.array([[0.1, 0.85]]), 2.0)
    assert 2 in kernel.basis.nonbasic
    skew = Basis.from_directions(triangle(), jnp.array([[1.0, 0.3], [-2.0, 1.0]]))
    for each in (kernel, linear_gibbs(triangle(), COST, basis=skew)):
        assert_law_on_triangle(final_draws(each, 2.0), lambda x: -2 * x @ COST)


def test_uniform_sweep_and_base_density():
    uniform = linear_gibbs(triangle(), overrelaxation=0.5)
    assert_law_on_triangle(final_draws(uniform, 0.0), lambda x: 0 * x[:, 0])
    tilted = linear_gibbs(triangle(), COST, tilt=[0.0, 5.0])
    assert_law_on_triangle(final_draws(tilted, 1.0), lambda x: -x @ COST - 5 * x[:, 1])


def test_the_check_rejects_a_slightly_wrong_law(x64, strict):
    with pytest.raises(AssertionError):
        assert_law_on_triangle(
            final_draws(linear_gibbs(triangle(), COST), 2.0), lambda x: -2.3 * x @ COST
        )


@pytest.mark.parametrize("overrelaxation", [None, 0.5])
@pytest.mark.slow
def test_gaussian_sweep(overrelaxation, dtype, strict):
    kernel = gaussian_gibbs(
        triangle(dtype), MEAN, covariance=COVARIANCE, overrelaxation=overrelaxation
    )
    precision = np.linalg.inv(COVARIANCE)
    assert_law_on_triangle(final_draws(kernel, 0.7, 100), lambda x: -0.7 * quadratic(x, precision))


@pytest.mark.slow
def test_a_semidefinite_hessian_mixes_normal_and_exponential_conditionals():
    precision = np.diag([8.0, 0.0])
    kernel = gaussian_gibbs(
        triangle(), MEAN, precision=precision, cost=COST, basis=Basis.axes(triangle())
    )
    assert_law_on_triangle(
        final_draws(kernel, 1.0, 100), lambda x: -quadratic(x, precision) - x @ COST
    )


@pytest.mark.slow
def test_negative_curvature():
    kernel = gaussian_gibbs(triangle(), MEAN, precision=np.diag([1.0, 2.0]))
    kernel = kernel.replace(curvature=-kernel.curvature, convex=False)
    assert_law_on_triangle(
        final_draws(kernel, 2.0), lambda x: 2 * quadratic(x, np.diag([1.0, 2.0]))
    )


@pytest.mark.parametrize("most_bounces", [30, 2])
@pytest.mark.slow
def test_straight_flights_even_when_many_are_refused(most_bounces, dtype, strict):
    kernel = billiard(triangle(dtype), [0.2, 0.5], COVARIANCE / 9, most_bounces=most_bounces)
    assert_law_on_triangle(final_draws(kernel, 0.0, 100), lambda x: 0 * x[:, 0])


@pytest.mark.parametrize("kappa", [0.0, 0.7, 3.0])
@pytest.mark.slow
def test_harmonic_flights_about_a_mean_outside_the_set(kappa, dtype, strict):
    kernel = billiard(triangle(dtype), MEAN, COVARIANCE, normal=True, duration=0.7, most_bounces=40)
    precision = np.linalg.inv(COVARIANCE)
    assert_law_on_triangle(final_draws(kernel, kappa), lambda x: -kappa * quadratic(x, precision))


@pytest.mark.parametrize("name", ["gaussian_gibbs", "billiard"])
def test_normal_kernels_in_brief(name):
    assert_law_on_triangle(
        final_draws(kernel_named(name), 2.0, 30), lambda x: -((x - COST) ** 2).sum(axis=1)
    )


@pytest.mark.slow
def test_exponential_slice():
    linear = exponential_slice(linear_gibbs(triangle(), COST))
    assert_law_on_triangle(final_draws(linear, 2.0), lambda x: -2 * x @ COST)
    gaussian = exponential_slice(gaussian_gibbs(triangle(), MEAN, precision=np.eye(2)))
    assert_law_on_triangle(final_draws(gaussian, 3.0), lambda x: -3 * quadratic(x, np.eye(2)))


@pytest.mark.slow
def test_a_level_set_of_a_quadratic_is_sampled_uniformly():
    plane = Polytope.box(jnp.full(2, -jnp.inf), jnp.inf)
    disc = LevelSet(gaussian_gibbs(plane, jnp.zeros(2), precision=jnp.eye(2)), 0.5)
    assert_follows((final_draws(disc, 0.0) ** 2).sum(axis=1), stats.uniform.cdf)


@pytest.mark.parametrize(
    "make",
    [
        lambda: linear_gibbs(triangle(), COST),
        lambda: quick_jit(gaussian_gibbs)(triangle(), MEAN, covariance=COVARIANCE),
        lambda: billiard(triangle(), np.zeros(2), COVARIANCE, normal=True),
    ],
    ids=["linear", "gaussian", "billiard"],
)
def test_runs_inside_blackjax_and_lowers_for_cuda(make):
    from blackjax.util import run_inference_algorithm

    kernel, start = make(), jnp.array([0.2, 0.2])
    run = quick_jit(
        lambda x: run_inference_algorithm(KEY, kernel.bind(2.0), 50, initial_position=x)
    )
    _, (states, _) = jax.device_get(run(start))
    assert len(np.unique(states.position[:, 0])) == 50
    assert (states.position >= 0).all() and (states.position.sum(axis=1) <= 1).all()
    assert_lowers_for_cuda(lambda key, kernel: run_chains(key, kernel, start, 1.0, 3), KEY, kernel)
