import numpy as np
import pytest
from scipy import integrate, stats

import mc2jax
from mc2jax import InputError, MixingWarning, ModelWarning, NoDrawsError, Problem
from mc2jax.examples import REFINERY
from mc2jax.geometry.lift import Lift
from mc2jax.runtime.policy import SamplingPolicy
from mc2jax.sampling.frozen import FrozenSampler
from tests.helpers import FARMER, assert_chain_mean, assert_chains_follow

INF = np.inf
TRIANGLE = Problem([1, 1], [[1, 1]], row_upper=1)


def uniform(low, high):
    return stats.uniform(low, high - low).cdf


@pytest.mark.parametrize(
    ("problem", "laws"),
    [
        (Problem([0] * 3, [[1, 1, 0]], 20, upper=10), [10, 10, uniform(0, 10)]),
        (
            Problem([0] * 3, [[1, 0, 0], [0, 1, 1]], [1, 0], [1, INF], -1, 1),
            [1, stats.beta(2, 1, -1, 2).cdf, stats.beta(2, 1, -1, 2).cdf],
        ),
        (Problem([0, 0], [[1, 1], [1, 1]], [1, -INF], 1, upper=1), [uniform(0, 1)] * 2),
        (Problem([0, 0], lower=[0, 30], upper=[1, 700]), [uniform(0, 1), uniform(30, 700)]),
        (Problem([0, 0], upper=[1e-10, 1]), [uniform(0, 1e-10), uniform(0, 1)]),
        (Problem([0, 0], [[1, 0]], row_upper=1e-10, upper=1), [uniform(0, 1e-10), uniform(0, 1)]),
        (
            Problem([0] * 3, [[1, 1, 1]], 1, 1, lower=[1 - 1e-8, 0, 0]),
            [stats.beta(1, 2, 1 - 1e-8, 1e-8).cdf, *[stats.beta(1, 2, 0, 1e-8).cdf] * 2],
        ),
        (Problem([0, 0], [[1, -1]], -1e-8, 1e-8, upper=1), [uniform(0, 1)] * 2),
        (Problem([0, 0], [[1, -1], [-1, 1]], row_upper=1e-8, upper=1), [uniform(0, 1)] * 2),
    ],
)
def test_awkward_sets(problem, laws):
    samples = mc2jax.sample(problem)
    for name, law in zip(problem.names, laws, strict=True):
        if callable(law):
            assert_chains_follow(samples[name], law)
        else:
            assert samples.constants[name] == law


@pytest.mark.slow
def test_a_million_sweeps_do_not_drift_from_the_plane():
    samples = mc2jax.sample(Problem([0] * 3, [[1, 1, 1]], 1, 1), chains=2, thinning=1000)
    np.testing.assert_allclose(samples.draws.sum(axis=2), 1, rtol=0, atol=1e-14)
    assert_chains_follow(samples["x0"], stats.beta(1, 2).cdf)


def test_the_half_line():
    with pytest.raises(InputError, match=r"uniform law is improper.*x \+1"):
        mc2jax.sample(Problem([1], names=["x"]))
    assert_chains_follow(mc2jax.sample(Problem([1]), kappa=3.0).draws, stats.expon(scale=1 / 3).cdf)
    with pytest.raises(InputError, match=r"unbounded in the direction x0 \+1"):
        mc2jax.sample(Problem([-1]), kappa=1.0)
    assert mc2jax.solve(Problem([-1])).status == "unbounded"


@pytest.mark.parametrize("hessian", [None, [[1, -1], [-1, 1]]])
def test_a_whole_line_is_improper(hessian):
    with pytest.raises(InputError, match=r"x0 [+-]1, x1 [+-]1|x1 [+-]1, x0 [+-]1"):
        mc2jax.sample(Problem([1, -1], [[1, -1]], 0, 1, lower=-INF, hessian=hessian), kappa=1.0)


@pytest.mark.parametrize(
    "options", [{"within": 0.001}, {"margin": 6.315625}, {"within": 0.001, "precision": "float32"}]
)
def test_near_optimal_draws_are_uniform_on_the_cone(options):
    samples = mc2jax.sample(FARMER, **options)
    assert samples.level == pytest.approx(0.999 * 6315.625)
    assert_chains_follow(
        (6315.625 - FARMER.objective(samples.draws)) / 6.315625, stats.beta(2, 1).cdf
    )


def test_within_zero_is_the_optimal_face():
    samples = mc2jax.sample(
        Problem([1, 1, -1], [[1, 1, 0]], row_upper=1, upper=1, sense="max"), within=0
    )
    assert samples.constants == {"x2": 0}
    assert_chains_follow(samples["x0"], uniform(0, 1))


@pytest.mark.slow
def test_near_optimal_draws_of_a_quadratic_fill_its_ellipse():
    problem = Problem([0, 0], lower=[0, -INF], hessian=[[2, 1], [1, 3]])
    samples = mc2jax.sample(problem, margin=0.01)
    assert_chains_follow(problem.objective(samples.draws), uniform(0, 0.01))
    with (
        pytest.warns(MixingWarning, match="same point"),
        pytest.warns(ModelWarning, match="absolute margin"),
    ):
        mc2jax.sample(problem, within=0.01)


@pytest.mark.slow
def test_a_non_convex_objective_has_a_valid_kernel():
    def density(x):
        return np.exp(3 * x**2 - x)

    samples = mc2jax.sample(Problem([1], lower=-1, upper=1, hessian=[[-6]]), kappa=1.0)
    mean = integrate.quad(lambda x: x * density(x), -1, 1)[0] / integrate.quad(density, -1, 1)[0]
    assert_chain_mean(samples.draws, mean)


@pytest.mark.slow
def test_a_dense_symmetric_body_is_whitened_and_centred():
    rows = np.random.default_rng(0).normal(size=(100, 30)) * np.geomspace(1, 1e3, 30)
    draws = mc2jax.sample(Problem(np.zeros(30), rows, -1, 1, lower=-INF)).draws
    assert_chain_mean(draws, 0)
    # A copy of the body scaled by t holds t³⁰ of its volume.
    assert_chains_follow(np.abs(draws @ rows.T).max(axis=2), stats.beta(30, 1).cdf)


@pytest.mark.slow
def test_a_target_ess_takes_the_place_of_draws():
    samples = mc2jax.sample(TRIANGLE, draws=10, target_ess=100_000)
    assert min(samples.ess_min, samples.ess_tail_min) >= 100_000 and samples.mixed


def test_chains_that_have_not_mixed_say_so():
    with pytest.warns(MixingWarning, match="have not mixed.*thinning"):
        samples = mc2jax.sample(TRIANGLE, draws=20, thinning=1, overrelaxation=0.01)
    assert not samples.mixed and "not mixed" in repr(samples)


def test_automatic_thinning_is_odd_so_that_over_relaxation_survives_it():
    plans = (FrozenSampler(None, 0.0, np.zeros((4, 1)), None, 1.0, time) for time in range(1, 40))
    assert {sampler.automatic_thinning(1000, SamplingPolicy()) for sampler in plans} == {
        1,
        3,
        5,
        7,
        9,
    }


def test_a_progress_bar_does_not_change_the_draws():
    plain, shown = (mc2jax.sample(TRIANGLE, seed=4, progress=flag).draws for flag in (False, True))
    np.testing.assert_array_equal(plain, shown)


@pytest.mark.slow
def test_a_planning_model_keeps_its_names():
    problem = mc2jax.read(REFINERY)
    samples = mc2jax.sample(problem, within=0.01)
    assert problem.objective(samples.draws).min() >= samples.level - 1e-9
    assert "heavy_crude" in samples.summary()
    posterior = samples.to_arviz().posterior
    np.testing.assert_array_equal(posterior["x"].sel(name="jet"), samples["jet"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa": -1.0}, "kappa"),
        ({"kappa": 1.0, "within": 0.1}, "not both"),
        ({"draws": 0}, "draws"),
        ({"draws": 10**9}, "stream them"),
        ({"resume": True}, "output file"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        mc2jax.sample(TRIANGLE, **options)


def test_an_empty_set_has_no_draws():
    with pytest.raises(NoDrawsError, match="infeasible"):
        mc2jax.sample(TRIANGLE.replace(lower=1))


def test_a_fixed_variable_does_not_look_like_a_stuck_chain():
    fixed = Problem([0, 0], lower=[0, 82.8], upper=[1, 82.8])
    assert mc2jax.sample(fixed).thinning == 1


def test_draws_are_checked_before_rounding_is_taken_off(monkeypatch):
    restore = Lift.restore
    monkeypatch.setattr(Lift, "restore", lambda *arguments: restore(*arguments) - 0.01)
    with pytest.raises(NoDrawsError, match=r"breaks the model's limits by 0\.0"):
        mc2jax.sample(TRIANGLE)
