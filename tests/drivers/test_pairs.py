"""Every driver takes every kernel: under `vmap`, with the right law, and fit for a GPU."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mc2jax
from mc2jax import drivers, kernels
from mc2jax.kernels.exchange import ReplicaExchange
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.softening import SofteningLadder
from tests.helpers import assert_lowers_for_cuda, assert_mean, quick_jit
from tests.kernels.catalogue import BUILDERS, kernel_named, triangle

KEY, RUNS, CHAINS = jax.random.key(0), 24, 64
KAPPA, LADDER = 3.0, np.array([1.0, 1.8, 3.0])


# Each runs a driver from draws at κ = 0, or at `hot` where that law is improper. It returns the
# mean energy at KAPPA, and some last positions.
def run_chains(key, kernel, starts, hot):
    draws = drivers.run_chains(key, kernel, starts, KAPPA, 1, thinning=40)
    return draws.energy.mean(), draws.position[:, 0]


def estimate(key, kernel, starts, hot):
    found = drivers.estimate(key, kernel, starts, hot, 10)
    return found.value, found.best[None]


def anneal(key, kernel, starts, hot):
    schedule = drivers.schedules.linear(1.0, KAPPA, 3)
    state, _ = drivers.anneal(key, kernel, starts, schedule, num_stages=20, num_records=1)
    return state.chains.energy.mean(), state.chains.position


def parallel_tempering(key, kernel, starts, hot):
    draws = drivers.parallel_tempering(key, kernel, starts[:16], LADDER, 4, num_warmup=40).draws
    return draws.energy.mean(), draws.position[:, -1]


def simulated_tempering(key, kernel, starts, hot):
    found = drivers.simulated_tempering(key, kernel, starts[:32], LADDER, 20, num_warmup=60)
    return found.draws.energy.mean(where=found.rungs == 2), found.draws.position[:, -1]


def anneal_particles(key, kernel, starts, hot):
    settings = {"start_kappa": hot, "islands": 1, "max_stages": 6, "num_sweeps": 2}
    found, _ = drivers.anneal_particles(key, kernel, starts, KAPPA, **settings)
    return found.weights @ found.states.energy, found.states.position


def nested_sampling(key, kernel, starts, hot):
    found = drivers.nested_sampling(key, kernel, starts, 12, num_sweeps=3)
    return jnp.sum(found.weights(KAPPA) * found.points.energy), found.points.position[-CHAINS:]


DRIVERS = [
    *(run_chains, estimate, anneal, parallel_tempering),
    *(simulated_tempering, anneal_particles, nested_sampling),
]


@cache
def grid(name):
    """Evenly spread points of the kernel's set, and their energies."""
    u, v = np.meshgrid(*[(np.arange(600) + 0.5) / 600] * 2)
    if name == "mixed_gibbs":
        points = np.stack([u.round(), v], axis=-1)[u.round() / 2 + v < 1]
    elif name == "scale_mixture":
        # A level set that holds all but e⁻¹⁰ of the law at κ = 1.
        points = 13 * np.stack([u + v - 1, u - v], axis=-1).reshape(-1, 2)
    else:
        points = np.stack([u, v - 0.25 / 600], axis=-1)[u + v < 1 - 1e-9]
    points = points.astype(np.float32)
    return points, np.asarray(quick_jit(jax.vmap(kernel_named(name).energy))(points), float)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_pair_finds_the_mean_energy(driver, name):
    kernel, (points, energies) = kernel_named(name), grid(name)
    # `estimate` asks for chains in equilibrium, and nested sampling for uniform ones.
    hot = {estimate: KAPPA, nested_sampling: 0.0}.get(driver, float(name == "scale_mixture"))
    chances = special.softmax(-hot * energies)
    starts = np.random.default_rng(0).choice(points, (RUNS, CHAINS), p=chances)
    runs = jax.vmap(lambda key, starts: driver(key, kernel, starts, hot))
    means, positions = quick_jit(runs)(jax.random.split(KEY, RUNS), starts)
    assert_mean(means, special.softmax(-KAPPA * energies) @ energies)
    # Weights alone would give that mean, so the chains must also have moved.
    assert np.isin(positions[..., 1], starts[..., 1]).mean() < 0.5
    assert not kernel.check_starts(np.asarray(positions).reshape(-1, 2)).outside.any()


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.slow
def test_a_drivers_products_keep_their_precision_on_a_gpu(driver):
    def run(key, kernel, starts):
        return driver(key, kernel, starts, 0.0)[1]

    arguments = jax.random.split(KEY, 2), kernel_named("linear_gibbs"), np.zeros((CHAINS, 2))
    assert_lowers_for_cuda(jax.vmap(run, (0, None, None)), *arguments)


WRAPPERS = {
    "level set": lambda: LevelSet(kernel_named("linear_gibbs"), 1.0),
    "replicas": lambda: ReplicaExchange(kernel_named("linear_gibbs"), np.ones(2)),
    "softening": lambda: SofteningLadder(kernel_named("mixed_gibbs"), np.ones(2), np.ones(2), None),
}


@pytest.mark.parametrize("name", [*BUILDERS, *WRAPPERS])
def test_a_kernels_products_keep_their_precision_on_a_gpu(name):
    def all_that_drivers_call(kernel, positions):
        def steps(position):
            state = kernel.init(position)
            return [kernel.step(KEY, state, 1.0, ceiling) for ceiling in (None, 1.0)]

        adapted, lag = kernel.adapt(positions, 1.0)
        return jax.vmap(steps)(positions), adapted.refresh(), lag, kernel.check_starts(positions)

    kernel = kernel_named(name) if name in BUILDERS else WRAPPERS[name]()
    size = 4 if name in ("replicas", "softening") else 2
    assert_lowers_for_cuda(all_that_drivers_call, kernel, np.zeros((8, size)))


@pytest.mark.slow
def test_so_do_those_of_builders_derivatives_and_gradient_methods():
    def mean(matrix, polytope):
        kernel = kernels.gaussian_gibbs(polytope, matrix[0], covariance=matrix)
        return kernel.step(KEY, kernel.init(jnp.zeros(2)), 1.0)[0].energy

    def everything(matrix, polytope):
        problem = (
            KEY,
            lambda outcome, x: outcome - x[0],
            lambda key, x: x.sum(),
            polytope,
            matrix[0],
        )
        return (
            jax.grad(mean)(matrix, polytope),
            kernels.expectation_maximization(kernels.scale_mixture(matrix, hinge=True), matrix[0]),
            mc2jax.sample_average(*problem),
            mc2jax.robbins_monro(*problem),
        )

    assert_lowers_for_cuda(everything, np.eye(2), triangle())


def test_the_check_finds_a_product_at_default_precision():
    with pytest.raises(AssertionError, match=r"test_pairs\.py:\d+"):
        assert_lowers_for_cuda(lambda matrix: matrix @ matrix, np.eye(2))
