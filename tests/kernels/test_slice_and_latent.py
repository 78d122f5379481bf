import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mc2jax import Problem, solve
from mc2jax.drivers import run_chains
from mc2jax.geometry import Polytope
from mc2jax.kernels import BaseDensity, expectation_maximization, neal_slice, scale_mixture
from tests.helpers import assert_follows, assert_mean, quick_jit

KEY = jax.random.key(0)
PLANE = Polytope.box(np.full(2, -np.inf), np.inf)


def ends(kernel, kappa, start=(0.3, 0.3)):
    run = quick_jit(lambda kernel, starts: run_chains(KEY, kernel, starts, kappa, 1, thinning=60))
    return np.asarray(run(kernel, np.tile(start, (3000, 1))).position)[:, 0]


@pytest.mark.parametrize(
    "energy", [lambda x: jnp.abs(x).sum(), jnp.abs], ids=["one slice", "a slice per term"]
)
@pytest.mark.slow
def test_stepping_out_and_shrinking(energy, strict):
    assert_follows(ends(neal_slice(PLANE, energy), 2.0), stats.laplace(scale=0.5).cdf)


@pytest.mark.slow
def test_leaps_inside_a_polytope_and_nan_as_infeasible():
    triangle = Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=[-1.0, 0.0])
    draws = ends(neal_slice(triangle, lambda x: -jnp.log(x[0]), leap=0.5), 2.0)
    assert_follows(draws[:, 0], stats.beta(3, 2).cdf)


@pytest.mark.slow
def test_a_base_density():
    half_plane = Polytope.box(jnp.array([-jnp.inf, 0.0]), jnp.inf)
    base = BaseDensity(jnp.array([2.0, 0.0]), jnp.array([1.0, 0.0]), jnp.array([0.0, 3.0]))
    draws = ends(neal_slice(half_plane, lambda x: x[0] ** 2 / 2 + x[1], base=base), 1.0)
    assert_follows(draws[:, 0], stats.norm(1, 0.5**0.5).cdf)
    assert_follows(draws[:, 1], stats.expon(scale=0.25).cdf)


@pytest.mark.slow
def test_the_positive_part_form_of_the_pincus_example(x64):
    # Maximise 1·(t - b x₂) + 5 x₂ with t = 4, b = 2; hinges keep x₂ and t - b x₂ non-negative.
    kernel = scale_mixture([[2.0], [-1.0]], [4.0, 0.0], 10.0, hinge=True, cost=-3.0)
    assert expectation_maximization(kernel, [0.0]).position == pytest.approx(2)
    grid = np.linspace(-6, 6, 200_001)
    density = np.exp(
        0.5 * (3 * grid - 10 * np.maximum(2 * grid - 4, 0) - 10 * np.maximum(-grid, 0))
    )
    assert_follows(
        ends(kernel, 0.5, [1.0]), lambda x: np.interp(x, grid, density.cumsum() / density.sum())
    )


@pytest.mark.slow
def test_a_lasso_by_em_and_by_gibbs(x64):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 2)) @ [[1, 0.5], [0, 1]]
    gram, pull = design.T @ design, design.T @ (design @ [1.5, 0] + 0.3 * rng.normal(size=20))
    kernel = scale_mixture(np.eye(2), weights=6.0, hessian=gram, cost=-pull)
    split = solve(
        Problem(np.append(6 - pull, 6 + pull), hessian=np.kron([[1, -1], [-1, 1]], gram))
    ).x
    np.testing.assert_allclose(
        expectation_maximization(kernel, np.zeros(2)).position, split[:2] - split[2:], atol=1e-8
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 801)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(
        grid @ pull - (grid @ gram * grid).sum(axis=1) / 2 - 6 * np.abs(grid).sum(axis=1)
    )
    draws = ends(kernel, 1.0)
    for power in (1, 2):
        assert_mean(draws**power, density @ grid**power / density.sum())
