import numpy as np
import pytest
from scipy import stats

import mc2jax
from mc2jax import InputError, ModelWarning, NoDrawsError, Problem
from mc2jax.near_optimal import extremes
from mc2jax.presolve import highs
from mc2jax.presolve.unbounded import unbounded_variables
from mc2jax.sampling.targets import Target
from tests.helpers import assert_chains_follow, random_lp

# `spare` is unbounded, `basic entry` moves with it, and a row holds `far` in, well past the cap.
ENDLESS = Problem(
    [1, 0, 0, 0],
    [[0, -1, 1, 0], [0, 0, 0, 1]],
    row_upper=[0, 500],
    upper=[2, np.inf, 1e6, np.inf],
    names=["used", "spare", "basic entry", "far"],
)


def test_a_level_needs_no_optimum(monkeypatch):
    monkeypatch.setattr("mc2jax.partner.solving.solve_with_highs", None)
    samples = mc2jax.sample(Problem([1, 1]), level=3)
    assert samples.level == 3
    assert_chains_follow(samples["x0"], stats.beta(1, 2, scale=3).cdf)
    assert "`ranges`" in samples.summary()


def test_a_cap_boxes_only_the_unbounded_and_names_what_depends_on_it(tmp_path):
    with pytest.warns(ModelWarning, match="holds spare to ±10.*basic entry, which move"):
        samples = mc2jax.sample(ENDLESS, level=1, cap=10, output=tmp_path / "draws.npz")
    assert samples.capped == ("spare", "basic entry")
    assert mc2jax.read_draws(tmp_path / "draws.npz").capped == samples.capped
    assert_chains_follow(samples["spare"], stats.beta(2, 1, scale=10).cdf)
    assert_chains_follow(samples["far"], stats.uniform(0, 500).cdf)


def test_a_cap_does_nothing_to_a_proper_law():
    assert mc2jax.sample(Problem([1, 1]), level=3, cap=1).capped == ()


def test_the_error_for_an_improper_law_offers_a_cap():
    with pytest.raises(InputError, match=r"improper.*spare.*--cap"):
        mc2jax.sample(ENDLESS, level=1)


@pytest.mark.parametrize(
    ("problem", "arguments", "error", "cause"),
    [
        (ENDLESS, {"cap": -1}, InputError, "cap"),
        (ENDLESS, {"level": 1, "within": 0.1}, InputError, "not both"),
        (ENDLESS, {"level": 1, "kappa": 2}, InputError, "kappa, or level"),
        (ENDLESS, {"level": -1, "cap": 5}, NoDrawsError, "held to that level"),
        (Problem([0], lower=20), {"cap": 10}, InputError, "'x0' no room"),
        (Problem([0, 0], [[1, 1]], row_lower=30), {"cap": 10}, InputError, "raise the cap"),
    ],
)
def test_bad_input_names_its_cause(problem, arguments, error, cause):
    with pytest.raises(error, match=cause):
        mc2jax.sample(problem, **arguments)


@pytest.mark.parametrize("seed", range(30))
def test_the_unbounded_variables_are_those_with_an_infinite_range(seed):
    problem = random_lp(seed)
    try:
        found = mc2jax.ranges(problem)
    except NoDrawsError:
        problem = problem.replace(row_lower=-np.inf, row_upper=np.abs(problem.row_upper) + 1e3)
        found = mc2jax.ranges(problem)
    is_unbounded = unbounded_variables(problem, level_set=False)
    np.testing.assert_array_equal(is_unbounded, np.isinf(found.upper - found.lower))


@pytest.mark.slow
@pytest.mark.parametrize("call", [mc2jax.sample, mc2jax.ranges])
def test_a_level_that_no_integer_solution_reaches_is_blamed(call):
    with pytest.raises(NoDrawsError, match="held to that level"):
        call(Problem([1, 1], upper=1, integrality=[1, 0]), level=-1)


def test_a_given_level_raises_no_doubt_about_the_optimum():
    assert Target(within=0.1).doubts(5.0, is_proved=False)
    assert not Target(limit=6.0).doubts(5.0, is_proved=False)


@pytest.mark.parametrize("call", [mc2jax.sample, mc2jax.ranges, mc2jax.estimate])
def test_a_set_that_cannot_be_prepared_gets_advice(call, monkeypatch):
    def undecided(*_):
        raise highs.GeometryError("HiGHS could not decide")

    monkeypatch.setattr(highs, "feasible_point", undecided)
    monkeypatch.setattr(extremes.Extremes, "__init__", undecided)
    with pytest.raises(NoDrawsError, match="could not decide; try rescaling"):
        call(Problem([1, 1], [[1, 2]], 1, 4), *[1.0] * (call is not mc2jax.ranges))


def test_a_large_model_gets_fewer_chains_in_place_of_a_refusal(monkeypatch):
    monkeypatch.setattr("mc2jax.sampling.sample.MAX_VALUES_IN_MEMORY", 64 * 1000 * 2)
    assert len(mc2jax.sample(Problem([1, 1]), level=3).draws) == 16
    assert len(mc2jax.sample(Problem([1, 1], upper=1)).draws) == 64


def test_chains_that_cannot_be_thinned_enough_run_in_superchains(monkeypatch):
    monkeypatch.setattr("mc2jax.sampling.superchains._AMPLE_FOR_SPLIT_RHAT", 1e30)
    samples = mc2jax.sample(Problem([1, 1]), level=3)
    assert samples.superchains == 8 and samples.mixed
    assert_chains_follow(samples["x0"], stats.beta(1, 2, scale=3).cdf)
