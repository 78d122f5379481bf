import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import mc2jax
from mc2jax import InputError, ModelWarning, Problem
from mc2jax.examples import farmer
from mc2jax.examples.portfolio import AVERSION, COVARIANCE, MEAN
from mc2jax.geometry import Polytope
from mc2jax.runtime.context import RunContext
from mc2jax.stochastic.shifting import Shift, fitted_shift
from tests.helpers import (
    FARMER,
    assert_chains_follow,
    assert_follows,
    assert_lowers_for_cuda,
    oracle,
)

KEY = jax.random.key(0)
OMEGA = np.array([4000.0, 15_000.0])
REFERENCE = {
    5: (93.41, 5972.70),
    10: (86.30, 5523.41),
    20: (72.10, 4731.41),
    25: (64.99, 4388.68),
    28: (59.66, 4200.81),
    40: (43.68, 3654.18),
}


@pytest.mark.slow
def test_the_marginal_and_its_normaliser(x64):
    grid = np.linspace(0, 15_000 / 210, 200_001)
    most = ((np.append(75, OMEGA) - np.outer(grid, farmer.ROWS[:, 1])) / farmer.ROWS[:, 0]).min(
        axis=1
    )
    mass = integrate.cumulative_trapezoid(np.exp(0.002 * (143 * most + 60 * grid)), grid, initial=0)
    assert farmer.log_normalizer(75.0, OMEGA, 0.002) == pytest.approx(np.log(mass[-1]), abs=1e-8)
    draws = farmer.recourse_draws(KEY, 75.0, OMEGA, 0.002, "marginal")
    assert_follows(draws[:, 1], lambda y: np.interp(y, grid, mass / mass[-1]))


@pytest.mark.parametrize("form", ["direct", "slice"])
@pytest.mark.slow
def test_the_gibbs_forms_have_a_gamma_gap(form, x64):
    keys = jax.random.split(KEY, 500)
    ends = jax.vmap(lambda key: farmer.recourse_draws(key, 75.0, OMEGA, 0.02, form, 2000)[-1])(keys)
    assert_follows(0.02 * (6315.625 - FARMER.objective(ends)), stats.gamma(2).cdf)


@pytest.mark.slow
def test_at_fixed_j_the_farmers_draws_follow_the_power_of_expected_profit():
    grid = np.linspace(0, 100, 401)
    mass = integrate.cumulative_trapezoid(farmer.expected_profit(grid, 20) ** 20, grid, initial=0)
    draws = farmer.solve(20, copies=20, draws=2500, chains=16).samples.draws
    assert_chains_follow(draws, lambda x: np.interp(x, grid, mass / mass[-1]))


@pytest.mark.parametrize("price", REFERENCE)
@pytest.mark.slow
def test_with_j_annealed_the_farmer_finds_the_optimum(price):
    best, profit = REFERENCE[price]
    assert farmer.expected_profit([best], price)[0] == pytest.approx(profit, abs=0.05)
    assert farmer.solve(price).x[0] == pytest.approx(best, abs=1.0)


@pytest.mark.slow
def test_integer_decisions_with_scenarios_that_depend_on_them_and_a_negative_utility():
    def demand(key, x):
        return x[0] + jax.random.uniform(key, minval=-3, maxval=3)

    def utility(omega, x):
        return 30 - (omega - 7) ** 2 - (x[1] - 1) ** 2

    region = Problem([0, 0], [[1, 1]], 10, 10, integrality=1)
    result = mc2jax.maximize_expectation(utility, demand, region, copies=(2, 16, 256))
    assert result.x.tolist() == [8, 2]
    assert abs(result.objective - 25) < result.interval[1] - result.interval[0]


def profit(demand, x):
    return 8 * jnp.minimum(demand, x[0]) - 6 * x[0]


def demand(key, x):
    return 40 * jax.random.exponential(key)


# The best order is the demand's quantile at the margin over the price.
ORDERS, BEST_ORDER = Problem([0], upper=150, names=["order"]), 40 * np.log(8 / 6)


@pytest.mark.slow
def test_a_newsvendor_who_may_lose_money_gets_a_shift_and_more_copies():
    result = mc2jax.maximize_expectation(profit, demand, ORDERS)
    assert result.x[0] == pytest.approx(BEST_ORDER, rel=0.01)
    shift, copies = float(re.search(r"by ([\d.]+),", result.message)[1]), result.samples.kappa
    assert shift > 6 * result.samples.draws.mean() and copies > 2048
    assert "uncertain" not in result.message
    grid = np.linspace(0, 30, 6001)
    shifted = -320 * np.expm1(-grid / 40) - 6 * grid + shift
    mass = integrate.cumulative_trapezoid((shifted / shifted.max()) ** copies, grid, initial=0)
    assert_chains_follow(result.samples.draws, lambda x: np.interp(x, grid, mass / mass[-1]))


@pytest.mark.slow
def test_a_result_cut_short_says_how_uncertain_it_is(monkeypatch):
    def interrupt_at_the_third_j(self, phase, fraction):
        if "J = 128" in phase:
            raise KeyboardInterrupt

    monkeypatch.setattr(RunContext, "report", interrupt_at_the_third_j)
    result = mc2jax.maximize_expectation(profit, demand, ORDERS)
    spread = float(re.search(r"uncertain .* order = [\d.]+ ± ([\d.]+)\.$", result.message)[1])
    assert result.interrupted and abs(result.x[0] - BEST_ORDER) < spread < 10


@pytest.mark.parametrize("seed", range(5))
def test_a_fitted_shift_makes_the_pilot_positive_and_never_lowers_j(seed):
    rng = np.random.default_rng(seed)
    utilities = -(10.0 ** rng.integers(-6, 7)) * rng.lognormal(0, seed, (20, 50))
    utilities[0, :2] = np.nan, -np.inf
    shift = fitted_shift(utilities, utilities.ravel(), 0.0)
    assert (utilities[1:] + shift.amount > 0).all() and 100 <= shift.copies(100) <= 800
    assert fitted_shift(utilities, utilities.ravel(), shift.amount) == Shift(shift.amount)


def test_a_shift_ignores_ruinous_decisions_but_does_not_let_a_gamble_win():
    safe, gamble, ruin = [1.0, 1.0], [10.0, -20.0], [0.0, -1e30]
    assert not fitted_shift(np.array([safe, safe, ruin]), np.array(safe), 0.0).is_raised
    shift = fitted_shift(np.array([safe, safe, gamble, ruin]), np.array(safe), 0.0).amount
    assert np.maximum(np.add(gamble, shift), 0).mean() < 1 + shift < 100


@pytest.mark.parametrize(("size", "tolerance"), [(2, 0.02), (10, 0.05)])
@pytest.mark.slow
def test_the_portfolio_matches_its_closed_form(size, tolerance):
    rng = np.random.default_rng(size)
    returns = rng.normal(0.06, 0.2, (400, size)) + rng.normal(0, 0.08, (400, 1))
    exact = np.linalg.solve(np.cov(returns.T), returns.mean(axis=0)) / 3
    result = mc2jax.optimize_portfolio(returns=returns, risk_aversion=3)
    assert np.linalg.norm(result.x - exact) < tolerance * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_long_only_portfolio_with_a_budget():
    mean, covariance = np.array([0.08, 0.05, -0.2]), np.diag([0.04, 0.0225, 0.03])
    result = mc2jax.optimize_portfolio(
        mean, covariance, risk_aversion=4, long_only=True, budget=1, draws=150, chains=4
    )
    exact = oracle(Problem(-mean, [[1, 1, 1]], 1, 1, hessian=4 * covariance))[1]
    assert result.samples.max_violation < 1e-9
    # Draws fall short of the optimum by about d/κ, and κ is 800 times γ here.
    assert 0 < 2 * result.x @ covariance @ result.x - mean @ result.x - exact < 2 / 3200


def test_bad_portfolios():
    with pytest.raises(InputError, match="not positive definite"):
        mc2jax.optimize_portfolio([1, 1], np.ones((2, 2)))
    with pytest.raises(InputError, match="or returns"):
        mc2jax.optimize_portfolio([1, 1])


@pytest.mark.parametrize("method", [mc2jax.sample_average, mc2jax.robbins_monro])
@pytest.mark.slow
def test_baselines_respect_a_budget(method):
    def run(key):
        return method(
            key,
            lambda returns, x: -jnp.exp(-AVERSION * (returns * x).sum()),
            lambda key, _: (
                MEAN + (np.linalg.cholesky(COVARIANCE) * jax.random.normal(key, (2,))).sum(1)
            ),
            Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=0),
            jnp.zeros(2),
            num_steps=400,
        )

    found = jax.vmap(run)(jax.random.split(KEY, 16))
    # The budget binds, so the optimum is the free one less a multiple of Σ⁻¹1.
    free, spread = np.linalg.solve(AVERSION * COVARIANCE, np.transpose([MEAN, [1, 1]])).T
    exact = free - spread * (free.sum() - 1) / spread.sum()
    assert (np.abs(found.mean(axis=0) - exact) < found.std(axis=0)).all()
    assert found.sum(axis=1).max() < 1 + 1e-5
    assert_lowers_for_cuda(run, KEY)


@pytest.mark.slow
def test_a_utility_that_is_sometimes_nan_has_a_finite_value_and_j_is_not_called_kappa():
    def utility(omega, x):
        return jnp.where(omega < 0.1, jnp.nan, 2 - (x[0] - 0.5) ** 2)

    with pytest.warns(ModelWarning, match="NaN in some scenarios"):
        result = mc2jax.maximize_expectation(
            utility, lambda key, x: jax.random.uniform(key), Problem([0], upper=1), copies=512
        )
    assert result.objective == pytest.approx(2, abs=1e-3) and "left out" in result.message
    assert "J = 512" in repr(result.samples) and "κ" not in repr(result.samples)
    grid = np.linspace(0, 1, 2001)
    mass = integrate.cumulative_trapezoid((1 - (grid - 0.5) ** 2 / 2) ** 512, grid, initial=0)
    assert_chains_follow(result.samples.draws, lambda x: np.interp(x, grid, mass / mass[-1]))


def test_a_utility_may_not_read_past_the_decisions():
    with pytest.raises(InputError, match="x of length 1"):
        mc2jax.maximize_expectation(lambda _, x: x[1], lambda key, x: 0.0, Problem([0], upper=1))
