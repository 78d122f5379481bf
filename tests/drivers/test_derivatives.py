"""Which kernels and drivers differentiate, and that those do so rightly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from mc2jax import drivers, kernels
from mc2jax.drivers import schedules
from mc2jax.drivers.nested import Nested
from mc2jax.errors import InputError
from mc2jax.geometry import Basis, Polytope
from mc2jax.kernels.levels import LevelSet
from tests.helpers import assert_mean, quick_jit
from tests.kernels.catalogue import BUILDERS, COST, SWITCH, kernel_named, triangle

KEY, slow = jax.random.key(0), pytest.mark.slow
# The set is unbounded, one rate is 0, and the mean is on a bound.
MODEL = {
    "rows": np.array([[1.0, 0.5, -0.2], [-1.0, 1.0, -2.0]]),
    "limits": np.array([2.0, 1.0]),
    "lower": np.zeros(3),
    "vector": np.array([0.0, -1.0, 2.0]),
    "matrix": np.array([[1.0, 0.5, 0.1], [0.5, 2.0, -0.3], [0.1, -0.3, 0.7]]),
    "start": np.full(3, 0.3),
    "kappa": 1.5,
    "spread": 0.5,
}


def bounded(polytope):
    return polytope._replace(upper=polytope.upper.at[2].set(3))


def concave(kernel):
    return kernel.replace(curvature=kernel.curvature.at[-1].mul(-1), convex=False)


def slack_basis(polytope):
    return Basis.from_entries(polytope, jnp.array([0, 3, 4]), jnp.array([1, 2]))


SWEEPS = {
    "linear, over-relaxed": lambda p, m: kernels.linear_gibbs(
        p, m["vector"], overrelaxation=m["spread"]
    ),
    # The derivative holds the directions fixed. So do finite differences, if they only scale them.
    "normal": lambda p, m: kernels.gaussian_gibbs(
        p, m["vector"], covariance=m["spread"] * MODEL["matrix"]
    ),
    "uniform, over-relaxed": lambda p, m: kernels.linear_gibbs(
        bounded(p), overrelaxation=m["spread"]
    ),
    "tilted, in a slack basis": lambda p, m: kernels.linear_gibbs(
        p, m["vector"], tilt=m["matrix"][0], basis=slack_basis(p)
    ),
    "normal, over-relaxed": lambda p, m: kernels.gaussian_gibbs(
        p,
        m["vector"],
        precision=m["matrix"],
        cost=m["vector"],
        overrelaxation=m["spread"],
        basis=Basis.from_directions(p, MODEL["matrix"]),
    ),
    "not convex": lambda p, m: concave(
        kernels.gaussian_gibbs(bounded(p), m["vector"], precision=MODEL["matrix"])
    ),
}


@pytest.mark.parametrize(
    "name", [*list(SWEEPS)[:2], *(pytest.param(name, marks=slow) for name in list(SWEEPS)[2:])]
)
@pytest.mark.slow
def test_both_modes_match_finite_differences_by_every_input(name, x64):
    at, unravel = ravel_pytree(MODEL)

    def summary(flat):
        model = unravel(flat)
        polytope = Polytope.from_inequalities(model["rows"], model["limits"], model["lower"])
        kernel, starts = SWEEPS[name](polytope, model), jnp.tile(model["start"], (4, 1))
        draws = drivers.run_chains(KEY, kernel, starts, model["kappa"], 3, thinning=2)
        return jnp.sin(draws.position).sum() + draws.energy.mean()

    @quick_jit
    def both(flat, direction):
        value, push = jax.linearize(summary, flat)
        return value, push(direction), jax.linear_transpose(push, flat)(1.0)[0]

    for direction in np.eye(len(at)):
        _, forward, reverse = both(at, direction)
        ahead, behind = (both(np.asarray(at) + h * direction, direction)[0] for h in (1e-6, -1e-6))
        assert float(forward) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)
        assert float(forward) == pytest.approx(np.asarray(reverse) @ direction, abs=1e-10)


def batch_gradients(summary, at):
    """Independent estimates of a gradient, in float32."""
    gradients = jax.vmap(jax.grad(summary), (None, 0))
    found = quick_jit(gradients)(np.float32(at), jax.random.split(KEY, 32))
    assert found.dtype == np.float32
    return np.asarray(found)


def differences(function, at):
    return [(function(at + h) - function(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]


NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)
U, V = (axis.ravel() for axis in np.meshgrid((NODES + 1) / 2, (NODES + 1) / 2))
AREAS = np.outer(WEIGHTS, WEIGHTS).ravel()


@pytest.mark.slow
def test_a_normal_chain_matches_quadrature_where_eigenvalues_repeat(strict):
    def parts(p, xp):
        return p[:2], xp.array([[p[2], p[3]], [p[3], p[4]]])

    def by_chains(p, key):
        mean, covariance = parts(p, jnp)
        orthant = Polytope.box(jnp.zeros(2), jnp.inf)
        kernel = kernels.gaussian_gibbs(orthant, mean, covariance=covariance)
        return drivers.run_chains(key, kernel, jnp.zeros((64, 2)), 1.0, 8).position[:, 3:, 0].mean()

    def by_quadrature(p):
        mean, covariance = parts(p, np)
        x = 9 * np.column_stack([U, V])
        energy = ((x - mean) @ np.linalg.inv(covariance) * (x - mean)).sum(axis=1) / 2
        return np.average(x[:, 0], weights=AREAS * np.exp(-energy))

    at = np.array([0.0, 0.0, 1.0, 0.0, 1.0])
    found, exact = batch_gradients(by_chains, at), differences(by_quadrature, at)
    # The first coordinate's draws do not depend on the second's mean or variance at all.
    np.testing.assert_allclose(found[:, [1, 4]], 0, atol=1e-6)
    assert_mean(found[:, [0, 2, 3]], np.take(exact, [0, 2, 3]))


@slow
@pytest.mark.parametrize("quadratic", [False, True])
def test_estimates_match_quadrature_from_a_corner_and_at_kappa_zero(quadratic):
    def by_chains(p, key):
        polytope = Polytope.from_inequalities(jnp.ones((1, 2)), p[2:3], lower=0.0)
        if quadratic:
            kernel = kernels.gaussian_gibbs(polytope, p[:2], precision=jnp.eye(2))
        else:
            kernel = kernels.linear_gibbs(polytope, p[:2])
        corners, (first, second) = jnp.tile(jnp.array([1.0, 0]), (16, 1)), jax.random.split(key)
        starts = drivers.run_chains(first, kernel, corners, p[3], 1, thinning=15).position[:, 0]
        return drivers.estimate(second, kernel, starts, p[3], 15).value

    def by_quadrature(p):
        x = p[2] * np.column_stack([U, V * (1 - U)])
        energy = ((x - p[:2]) ** 2).sum(axis=1) / 2 if quadratic else x @ p[:2]
        return np.average(energy, weights=AREAS * (1 - U) * np.exp(-p[3] * energy))

    at = np.array([1.0, 2.0, 1.0, 0.0])
    assert_mean(batch_gradients(by_chains, at), differences(by_quadrature, at))


def test_a_derivative_by_a_zero_coefficient_is_nan_and_spoils_no_other():
    def position(rows):
        kernel = kernels.linear_gibbs(Polytope.from_inequalities(rows, [1.0, 1.0], lower=0.0))
        return kernel.step(KEY, kernel.init([0.1, 0.1]), 1.0)[0].position.sum()

    rows = np.array([[2.0, 0.0], [1.0, 3.0]])
    forward, reverse = quick_jit(lambda a: (jax.jacfwd(position)(a), jax.grad(position)(a)))(rows)
    np.testing.assert_array_equal(np.isnan(forward), rows == 0)
    np.testing.assert_allclose(forward, reverse, rtol=1e-5)


@pytest.mark.slow
def test_a_step_far_into_a_tail_in_float32():
    def position(p, key):
        kernel = kernels.linear_gibbs(Polytope.box(p[:1], jnp.inf), p[1:])
        state = kernel.init(jnp.array([3.0]))
        # At this κ a draw rounds to the bound, and the next step starts on it.
        for step_key in jax.random.split(key):
            state, _ = kernel.step(step_key, state, 1e9)
        return state.position[0]

    found = batch_gradients(position, [1.0, 1.0])
    np.testing.assert_allclose(found[:, 0], 1, rtol=1e-6)
    assert_mean(found[:, 1], -1e-9)


def test_schedules_and_reweighting_differentiate():
    points = kernels.State(np.zeros((3, 1)), np.array([np.inf, 2.0, 0.0]))
    run = Nested(points, np.array([0.5, 0.5, 1.0]), None)

    def values(a):
        made = schedules.geometric(1.0, a, 3), schedules.linear(1.0, a, 3), schedules.ladder([a])
        gated, _ = schedules.Gated().advance(a, 1.0, 0)
        kappas = [schedule(1) for schedule in (*made, schedules.logarithmic(a))]
        doubled = drivers.map_blocks(lambda x: 2 * x, a[None])[0]
        return jnp.array([*kappas, gated, doubled, run.log_normalizer(a)]), run.weights(a)

    slopes, weights = quick_jit(jax.jacrev(values, has_aux=True))(1.0)
    np.testing.assert_allclose(slopes, [0.5, 0.5, 1, np.log(3), 1.3, 2, -2 * weights[1]], rtol=1e-5)


START, STARTS = np.array([0.0, 0.2]), np.full((16, 2), 0.2)


def one_step(kernel, kappa=1.0, ceiling=None):
    return kernel.step(KEY, kernel.init(START), kappa, ceiling)[0].position


def linear(a):
    return kernels.linear_gibbs(triangle(), a * COST)


@kernels.pytree
class Metropolis(kernels.Kernel):
    def energy(self, position):
        return position.sum()

    def step(self, key, state, kappa, ceiling=None):
        position = jnp.where(jax.random.uniform(key) < kappa, -state.position, state.position)
        return self.init(position), kernels.Info(state.energy)


DIFFERENTIABLE = {"linear_gibbs", "gaussian_gibbs", "run_chains", "estimate", "map_blocks"}
# Each maps a scalar to an array. The key starts with the name that the error must give.
REFUSED = {
    **{
        name: lambda a, name=name: one_step(kernel_named(name), a)
        for name in BUILDERS
        if name not in DIFFERENTIABLE
    },
    "billiard, built": lambda a: kernels.billiard(triangle(), a * COST, np.eye(2)).centre,
    "mixed_gibbs, built": lambda a: kernels.mixed_gibbs(SWITCH, a).multipliers,
    "neal_slice, by a closure": lambda a: one_step(kernels.neal_slice(triangle(), lambda x: a * x)),
    "expectation_maximization": lambda a: (
        kernels.expectation_maximization(kernels.scale_mixture(np.eye(2), a), START).position
    ),
    "A sweep under a ceiling": lambda a: one_step(LevelSet(linear(1), a)),
    "Kernel.adapt": lambda a: linear(a).adapt(STARTS, 1.0)[1],
    "run_chains": lambda a: drivers.run_chains(KEY, Metropolis(), STARTS, a, 2).position,
    "estimate": lambda a: drivers.estimate(KEY, Metropolis(), STARTS, a).value,
    "sparse_gibbs": lambda a: kernels.sparse_gibbs(linear(a)).sweep.spread,
    "warm_up": lambda a: drivers.warm_up(KEY, linear(a), STARTS, 1.0).positions,
    "Warm-up": lambda a: drivers.run_chains(KEY, linear(a), STARTS, 1.0, 2, warm_up=True).energy,
    "anneal": lambda a: drivers.anneal(KEY, linear(a), STARTS)[0].best.energy,
    "anneal, by a schedule's closure": lambda a: (
        drivers.anneal(KEY, Metropolis(), STARTS, lambda stage: a * stage)[0].best.energy
    ),
    "anneal_particles": lambda a: drivers.anneal_particles(KEY, linear(1), STARTS, a)[0].weights,
    "nested_sampling": lambda a: drivers.nested_sampling(KEY, linear(a), STARTS).best.energy,
    "parallel_tempering": lambda a: (
        drivers.parallel_tempering(KEY, linear(1), STARTS, [a, 2]).draws.energy
    ),
    "simulated_tempering": lambda a: (
        drivers.simulated_tempering(KEY, linear(1), a * STARTS, [1, 2]).draws.energy
    ),
}


def test_every_public_function_is_in_a_table():
    modules = kernels, drivers
    names = {name for m in modules for name in m.__all__ if callable(getattr(m, name))}
    functions = {name for name in names if name.islower()} - {"pytree"}
    # These take a model and no kernel, and have tests of their own.
    assert functions - DIFFERENTIABLE - set(REFUSED) <= {"anneal_to_vertex", "solve_program"}


@pytest.mark.parametrize("name", REFUSED)
def test_what_jumps_raises_in_both_modes(name):
    def function(a):
        return REFUSED[name](a).sum()

    for derivative in (jax.grad(function), jax.jacfwd(function)):
        with pytest.raises(InputError, match=f"^{name.split(',')[0]} .*cannot be differentiated"):
            jax.eval_shape(derivative, 1.0)


def test_each_closure_over_a_traced_value_is_its_own_function():
    energy_at_start = jax.jit(lambda kernel: kernel.init(START).energy)

    def energy(centre):
        kernel = kernels.neal_slice(triangle(), lambda x: jnp.abs(x[0] - centre))
        return energy_at_start(kernel)

    twice = quick_jit(jax.vmap(lambda centre: (energy(centre), energy(2 * centre))))
    np.testing.assert_array_equal(twice(np.array([1.0, 2.0])), [[1, 2], [2, 4]])


@pytest.mark.parametrize("cost", [None, COST], ids=["uniform", "linear"])
def test_second_derivatives_raise(cost):
    def mean(a):
        slanted = Polytope.from_inequalities(jnp.array([[a, 1.0]]), jnp.full(1, 2.0), lower=0.0)
        kernel = kernels.linear_gibbs(slanted, cost)
        return drivers.run_chains(KEY, kernel, STARTS, 1.0, 2).position.mean()

    for second in (jax.grad(jax.grad(mean)), jax.hessian(mean)):
        with pytest.raises(InputError, match="second derivatives"):
            jax.eval_shape(second, 1.0)
