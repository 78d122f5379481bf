import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import mc2jax
from mc2jax import InputError, MixingWarning, ModelWarning, Problem, drivers
from mc2jax.kernels.sparse_gibbs import FixedSparseGibbs
from mc2jax.prepared import continuous, integer
from mc2jax.prepared.laws import ChainLaw, ListedLaw
from tests.helpers import (
    FARMER,
    assert_chain_mean,
    assert_chains_follow,
    assert_counts,
    assert_lowers_for_cuda,
    quick_jit,
    random_lp,
)
from tests.released.models import PINNED

KEY = jax.random.key(0)
# Two pairs that each sum to 1, so that x0 and x2 are independent, on [0, 1].
PAIRS = Problem([0, 2, 1, 0], [[1, 1, 0, 0], [0, 0, 1, 1]], 1, 1, sense="max")
RAY = Problem([1.0, 2.0], [[1, -1]], row_upper=1)
WEIGHTS = np.array([3, 4, 5, 6, 7, 8])
KNAPSACK = Problem(
    [4, 6, 6, 9, 9, 11], [WEIGHTS], row_upper=16, upper=1, integrality=1, sense="max"
)
PACKED = np.array([x for x in itertools.product((0, 1), repeat=6) if WEIGHTS @ x <= 16])


def falling(rate):
    return stats.truncexpon(rate, scale=1 / rate).cdf


def test_each_kappa_and_cost_has_its_law_in_the_models_own_variables():
    def draws(model, kappa, cost):
        return model.sample(KEY, kappa, 200, cost=cost)

    kappas = jnp.array([0.5, 20.0, 1e3, -1.0, jnp.nan, 1.0, 1e9])
    costs = jnp.array(
        [[0, 2, 0, 1.0], [1, 2, 0, 3]] * 2 + [[0, 1, 0, 1], [jnp.inf] * 4, [0, 1, 0, 1]]
    )
    x, settled = quick_jit(jax.vmap(draws, (None, 0, 0)))(mc2jax.prepare(PAIRS), kappas, costs)
    assert x.shape == (7, 32, 200, 4) and x.dtype == np.float32
    # The last law is narrower than float32 can hold.
    assert settled.tolist() == [True] * 3 + [False] * 4 and np.isnan(x[3:6]).all()
    for item in range(3):
        assert PAIRS.max_violation(x[item]) < 1e-6
        for side in (0, 2):
            rate = float(kappas[item] * (costs[item, side + 1] - costs[item, side]))
            assert_chains_follow(x[item, ..., side], falling(rate))


@pytest.mark.parametrize(
    ("problem", "arguments", "message"),
    [
        (PAIRS, {"kappa": -1.0}, "non-negative"),
        (PAIRS, {"kappa": np.inf}, "finite"),
        (PAIRS, {"kappa": [1.0, 2.0]}, "jax.vmap"),
        (PAIRS, {"cost": np.ones(3)}, r"expected \(4,\)"),
        (PAIRS, {"cost": [0, np.nan, 0, 0]}, r"cost\[1\]"),
        (PAIRS, {"chains": 0}, "chains"),
        (RAY, {"kappa": 0.0}, r"unbounded in .*x\[0\].*uniform law is improper"),
        (RAY, {"cost": [1.0, 0.0]}, r"unbounded in .*x\[1\].*does not hold"),
    ],
)
@pytest.mark.parametrize("method", ["sample", "mean", "log_normalizer"])
def test_bad_concrete_arguments_are_named(problem, arguments, message, method):
    with pytest.raises(InputError, match=message):
        getattr(mc2jax.prepare(problem), method)(KEY, **{"kappa": 1.0, "num_draws": 9} | arguments)


def test_draws_refuse_a_derivative_and_old_pickles_say_what_to_do():
    with pytest.raises(InputError, match="`mean` has the derivative"):
        jax.grad(lambda kappa: mc2jax.prepare(PAIRS).sample(KEY, kappa, 5).x.sum())(1.0)
    old = pickle.loads((PINNED / "0.2.0" / "objects.pickle").read_bytes())["prepared"]
    with pytest.raises(InputError, match="prepare it again"):
        old.sample(KEY, 1.0, 5)


@pytest.mark.slow
def test_a_traced_improper_law_is_nan_and_a_cap_makes_it_proper(x64):
    draws = jax.jit(lambda model, kappa, cost: model.sample(KEY, kappa, 200, cost=cost))
    model = mc2jax.prepare(RAY)
    for kappa, cost in [(0.0, [1, 2]), (1.0, [1, 0]), (1.0, [1, -1]), (1.0, [-3, 2])]:
        x, settled = draws(model, kappa, np.array(cost, float))
        assert np.isnan(x).all() and not settled
    x, settled = draws(model, 1e-3, np.array([-1.0, 2.0]))
    assert settled and RAY.max_violation(x) < 1e-9
    with pytest.warns(ModelWarning, match="The cap holds x0"):
        capped = mc2jax.prepare(Problem([1.0]), cap=5)
    assert_chains_follow(capped.sample(KEY, 0.0, 200).x, stats.uniform(0, 5).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_it_agrees_with_the_one_call_sampler_over_eight_decades(platform, use_policy, x64):
    problem, kappas = mc2jax.read(mc2jax.examples.REFINERY), np.logspace(-3, 5, 5)
    ladder = mc2jax.sample(problem, kappas, 4000)
    use_policy(platform)
    model = mc2jax.prepare(problem)
    assert model.law.source.takes_turns == (platform == "cpu")
    sample = jax.vmap(lambda kappa: model.sample(KEY, kappa, 200))
    x, settled = jax.jit(sample)(kappas)
    assert settled.all() and problem.max_violation(x) < 1e-9
    for draws, rung in zip(np.asarray(x), ladder, strict=True):
        assert_chain_mean(problem.objective(draws), problem.objective(rung.mean))
    assert_lowers_for_cuda(sample, kappas)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 10, 2))
@pytest.mark.filterwarnings("ignore:All draws are the same point")
def test_random_programs_are_drawn_as_the_one_call_sampler_draws_them(seed, x64):
    problem = random_lp(seed, most=7)
    problem = problem.replace(
        lower=np.maximum(problem.lower, -9), upper=np.minimum(problem.upper, 9)
    )
    draws = quick_jit(lambda model: model.sample(KEY, 2.0, 100))(mc2jax.prepare(problem))
    assert draws.settled and problem.max_violation(draws.x) < 1e-9
    assert_chain_mean(np.round(draws.x, 9), mc2jax.sample(problem, 2.0, 5000).mean.round(9))


@pytest.mark.slow
def test_quadratics_levels_and_a_single_point(x64):
    bowl = Problem([9, 9], [[1, 1]], 2, 2, lower=-np.inf, hessian=np.eye(2))
    x, _ = mc2jax.prepare(bowl).sample(KEY, 2.0, 200, cost=[1.0, 0.0], chains=5)
    assert_chains_follow(x[..., 0], stats.norm(0.5, 0.5).cdf)
    dome = Problem([0.0], lower=-1, upper=1, hessian=[[-2.0]])
    assert_chain_mean(mc2jax.prepare(dome).sample(KEY, 1.0, 200).x ** 2, 0.42923)
    near = mc2jax.prepare(FARMER, within=0.001).sample(KEY, 0, 200).x
    assert_chains_follow((6315.625 - FARMER.objective(near)) / 6.315625, stats.beta(2, 1).cdf)
    ellipse = Problem([0, 0], lower=[0, -np.inf], hessian=[[2, 1], [1, 3]])
    inside = mc2jax.prepare(ellipse, level=0.01).sample(KEY, 0.0, 200).x
    assert_chains_follow(ellipse.objective(np.asarray(inside)), stats.uniform(0, 0.01).cdf)
    point = mc2jax.prepare(Problem([1, 1], lower=[2, 3], upper=[2, 3])).sample(KEY, 5.0, 30)
    assert point.settled and (point.x == jnp.array([2.0, 3.0])).all()


@pytest.mark.slow
def test_a_model_with_no_room_for_a_dense_tableau(monkeypatch, x64):
    monkeypatch.setattr(continuous, "MAX_DENSE_ELEMENTS", 10)
    sums = sparse.kron(sparse.eye_array(20), [[1.0, 1.0]])
    problem = Problem(np.zeros(40), sums, 1, 1, hessian=sparse.diags_array([2.0, 0.0] * 20))
    model = mc2jax.prepare(problem)
    assert isinstance(model.kernel(), FixedSparseGibbs)
    x, _ = model.sample(KEY, 4.5, 100, cost=[0.0, 1.0] * 20)
    assert_chains_follow(x[..., 6], stats.truncnorm(-1.5, 1.5, 0.5, 1 / 3).cdf)
    draws = drivers.run_chains(KEY, model.kernel(), model.starts(32), 4.5, 200)
    assert_chains_follow(
        model.restore(draws.position[:, 20:])[..., 0], stats.truncnorm(0, 3, 0, 1 / 3).cdf
    )
    with pytest.raises(InputError, match="outside the set"):
        drivers.run_chains(KEY, model.kernel(), 99 + model.starts(2), 1.0, 5)


@pytest.mark.slow
@pytest.mark.parametrize("source", [ListedLaw, ChainLaw])
def test_an_integer_model_has_its_exact_law(source, monkeypatch):
    monkeypatch.setattr(integer, "_MOST_LISTED", len(PACKED) - (source is ChainLaw))
    model, cost = mc2jax.prepare(KNAPSACK), np.array([1.0, 2.2, 1, 3, 2, 3.8])
    assert isinstance(model.law.source, source)
    sample = jax.vmap(lambda kappa: model.sample(KEY, kappa, 400, cost=cost))
    x, settled = jax.jit(sample)(jnp.array([0.0, 0.5, 100.0]))
    assert settled.all() and (x[2] == PACKED[np.argmax(PACKED @ cost)]).all()
    for draws, kappa in zip(np.asarray(x[:2, :, ::8]), (0, 0.5), strict=True):
        counts = (draws.reshape(-1, 1, 6) == PACKED).all(axis=2).sum(axis=0)
        assert counts.sum() == 32 * 50
        assert_counts(counts, np.exp(kappa * PACKED @ cost))
    assert_lowers_for_cuda(sample, jnp.ones(2))


@pytest.mark.slow
def test_a_mixed_model_and_an_unbounded_integer(x64):
    # With the switch on, the flow has half the room.
    switch = Problem([-1.0, 0.0], [[0.5, 1]], row_upper=1, upper=1, integrality=[1, 0])
    x, settled = mc2jax.prepare(switch).sample(KEY, 1.0, 300)
    assert settled
    assert_chain_mean(x[..., 0], np.e / 2 / (1 + np.e / 2))
    x, settled = mc2jax.prepare(Problem([1.0], integrality=1)).sample(KEY, 0.5, 300)
    assert settled
    assert_chain_mean(x, 1 / np.expm1(0.5))


@pytest.mark.slow
def test_concrete_draws_that_did_not_settle_come_with_a_warning():
    with pytest.warns(MixingWarning, match="jax_enable_x64"):
        assert not mc2jax.prepare(PAIRS).sample(KEY, 1e9, 30).settled
