import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import mc2jax
from mc2jax import InputError, ModelWarning, NoDrawsError, Problem, drivers
from mc2jax.examples import REFINERY
from mc2jax.geometry.lift import Lift
from tests.helpers import (
    FARMER,
    assert_chain_mean,
    assert_chains_follow,
    assert_counts,
    assert_lowers_for_cuda,
    oracle,
)

KEY = jax.random.key(0)
SEGMENT = Problem([0, 0, 7], [[1, 1, 0], [0, 0, 1]], [1, 2], [1, 2], sense="max")


@jax.jit
def draws(model, kappa, cost=None):
    states = drivers.run_chains(KEY, model.kernel(cost), model.starts(64), kappa, 500)
    return model.restore(states.position[:, 100:])


@pytest.mark.slow
def test_a_traced_cost_in_the_models_own_variables_and_sense():
    model, costs = mc2jax.prepare(SEGMENT), jnp.array([[0.0, 1, 5], [1, 4, 0]])
    found = jax.vmap(draws, (None, None, 0))(model, 2.0, costs)
    assert found.dtype == jnp.float32 and SEGMENT.max_violation(found) < 1e-6
    for x, rate in zip(found, (2, 6), strict=True):
        assert_chains_follow(x[..., 0], stats.truncexpon(rate, scale=1 / rate).cdf)
    assert_lowers_for_cuda(draws, model, 2.0, costs[0])


@pytest.mark.slow
def test_a_model_file_is_tempered_over_ladders_and_costs(x64):
    problem = mc2jax.read(REFINERY)
    model, rng = mc2jax.prepare(problem), np.random.default_rng(0)
    costs = problem.cost * rng.uniform(0.9, 1.1, (3, problem.num_variables))
    ladders = jnp.stack([jnp.geomspace(1e-2, top, 12) for top in (10.0, 100.0)])

    def best(ladder, cost):
        found = drivers.parallel_tempering(KEY, model.kernel(cost), model.starts(2), ladder, 200)
        return model.restore(found.best.position)

    points = jax.jit(jax.vmap(jax.vmap(best, (None, 0)), (0, None)))(ladders, costs)
    optima = np.array([oracle(problem.replace(cost=cost))[1] for cost in costs])
    gaps = problem.sign * ((np.asarray(points) * costs).sum(axis=2) - optima)
    assert problem.max_violation(points) < 1e-9
    # In equilibrium the mean gap is d/κ, and the best of many draws is nearer.
    assert (gaps > 0).all() and (gaps < len(model.start) / ladders[:, -1:]).all()


@pytest.mark.slow
def test_a_quadratic_keeps_its_hessian_under_another_cost(x64):
    problem = Problem([9, 9], [[1, 1]], 2, 2, lower=-np.inf, hessian=np.eye(2))
    x = draws(mc2jax.prepare(problem), 2.0, jnp.array([1.0, 0.0]))
    assert_chains_follow(x[..., 0], stats.norm(0.5, 0.5).cdf)


@pytest.mark.parametrize("near", [{"within": 0.001}, {"margin": 6.315625}, {"level": 6309.309375}])
def test_the_near_optimal_set(near, x64):
    x = draws(mc2jax.prepare(FARMER, **near), 0.0)
    assert_chains_follow((6315.625 - FARMER.objective(x)) / 6.315625, stats.beta(2, 1).cdf)


@pytest.mark.slow
def test_the_level_set_of_a_quadratic(x64):
    problem = Problem([0, 0], lower=[0, -np.inf], hessian=[[2, 1], [1, 3]])
    model = mc2jax.prepare(problem, level=0.01)
    assert_chains_follow(problem.objective(draws(model, 0.0)), stats.uniform(0, 0.01).cdf)
    with pytest.raises(InputError, match="takes no other cost"):
        model.kernel([1.0, 1.0])


@pytest.mark.slow
def test_chains_cross_between_the_assignments_of_an_integer_model():
    rows = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    model = mc2jax.prepare(Problem(np.ones(9), rows, 1, 1, upper=1, integrality=1))
    points = np.array(
        [np.eye(3)[list(order)].ravel() for order in itertools.permutations(range(3))]
    )
    cost = np.random.default_rng(0).normal(size=9)
    x = np.asarray(draws(model, 0.5, cost))[:, ::40].reshape(-1, 1, 9)
    counts = (x == points).all(axis=2).sum(axis=0)
    assert counts.sum() == len(x)
    assert_counts(counts, np.exp(-0.5 * points @ cost))
    nested = drivers.nested_sampling(KEY, model.kernel(cost), model.starts(16), 3)
    assert any((model.restore(nested.best.position) == point).all() for point in points)


@pytest.mark.slow
def test_unbounded_integers(x64):
    model = mc2jax.prepare(Problem([1.0], integrality=1))
    assert_chain_mean(draws(model, 1.0, jnp.array([0.5])), 1 / np.expm1(0.5))


def test_a_single_point_an_empty_set_and_an_endless_face():
    point = mc2jax.prepare(Problem([1, 1], lower=[2, 3], upper=[2, 3]))
    assert point.restore(point.starts(1)).tolist() == [[2, 3]]
    with pytest.raises(NoDrawsError, match="held to that level"):
        mc2jax.prepare(FARMER, level=7000)
    with pytest.warns(ModelWarning, match=r"unbounded along x1 \+1"):
        mc2jax.prepare(Problem([1, 0]))
    with pytest.raises(InputError, match=r"expected \(2,\)"):
        point.kernel(np.ones((3, 2)))


def test_a_large_sparse_lift_stays_sparse_in_jax(x64):
    rng = np.random.default_rng(0)
    lift = Lift(
        rng.normal(size=2000), sparse.random_array((2000, 900), density=1e-3, rng=rng).tocsr()
    )
    traced, positions = jax.device_put(lift.as_pytree()), rng.normal(size=(3, 50, 900))
    assert traced.values.shape == (1800,)
    np.testing.assert_allclose(traced.restore(jnp.asarray(positions)), lift.restore(positions))
    np.testing.assert_allclose(traced.pull_back(traced.origin, 900), lift.origin @ lift.matrix)
