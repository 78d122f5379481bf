import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mc2jax import InputError, Problem
from mc2jax.drivers import anneal_to_vertex, map_blocks
from mc2jax.geometry import Polytope
from tests.helpers import assert_lowers_for_cuda, oracle

KEY = jax.random.key(0)


def solve(program, **settings):
    matrix, limits, cost, lower = program
    polytope = Polytope.from_inequalities(matrix, limits, lower)
    return anneal_to_vertex(KEY, polytope, cost, 0 * cost, **settings)


def programs(dtype, count=150):
    """Small integers make ties and degenerate vertices common, and some programs are unbounded."""
    rng = np.random.default_rng(0)
    parts = rng.integers(-2, 3, (count, 9, 4)), rng.integers(1, 3, (count, 9))
    parts += rng.integers(-2, 3, (count, 4)), rng.choice([-1, -np.inf], (count, 4))
    return tuple(part.astype(dtype) for part in parts)


@pytest.mark.slow
def test_a_batch_is_certified_exactly_where_an_optimum_exists(dtype, strict):
    batch = programs(dtype)
    found = jax.device_get(map_blocks(solve, batch, size=40))
    assert found.position.dtype == dtype
    statuses = []
    for i, (matrix, limits, cost, lower) in enumerate(zip(*batch, strict=True)):
        problem = Problem(cost, matrix, row_upper=limits, lower=lower)
        status, optimum = oracle(problem)
        statuses.append(status)
        assert found.certified[i] == (status == "optimal")
        if found.certified[i]:
            assert problem.max_violation(found.position[i]) < 1e-4
            assert problem.objective(found.position[i]) == pytest.approx(optimum, 1.1e-4, 1e-6)
            assert found.bound[i] < optimum + 1e-4 * abs(optimum) + 1e-6
    assert 100 < statuses.count("optimal") < len(statuses)


@pytest.mark.slow
def test_a_run_that_is_cut_short_says_so_and_all_of_it_lowers_for_cuda():
    batch = programs("float32")
    found = jax.vmap(lambda program: solve(program, max_stages=1))(batch)
    assert found.certified.mean() < 0.2 and (found.stages == 1).all()
    assert_lowers_for_cuda(lambda batch: map_blocks(solve, batch), jax.tree.map(jnp.array, batch))


def test_it_refuses_a_derivative():
    triangle = Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=0.0)

    def energy(cost):
        return anneal_to_vertex(jax.random.key(0), triangle, cost, [0.3, 0.3]).energy

    with pytest.raises(InputError, match="solve_program"):
        jax.eval_shape(jax.jacfwd(energy), np.ones(2))


def test_a_start_outside_is_refused():
    triangle = Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=0.0)
    with pytest.raises(InputError, match="prepare"):
        anneal_to_vertex(jax.random.key(0), triangle, [1.0, 2.0], [2.0, 2.0])
