import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, sparse, stats

from benchmarks.probabilities import equicorrelated, random_walk
from mc2jax import InputError, MixingWarning, ModelWarning, NoDrawsError, normal_probability
from mc2jax.probability import estimating
from mc2jax.runtime.policy import ProbabilityPolicy
from tests.helpers import SIGMAS, assert_lowers_for_cuda


def assert_near(found, log_probability, error=0.01):
    assert found.standard_error <= error
    assert abs(found.log_value - log_probability) < SIGMAS * found.standard_error


def orthant_probability(case, **settings):
    mean = np.zeros(len(case.covariance))
    return normal_probability(mean, case.covariance, bounds=(case.level, None), **settings)


def in_order(size):
    """A row for each pair of variables, though neighbours would do. The chance is 1/n!."""
    rows = np.array([a - b for a, b in itertools.combinations(np.eye(size), 2)])
    return np.zeros(size), np.eye(size), rows, np.zeros(len(rows))


@pytest.fixture
def costs(use_policy):
    def use(**changes):
        use_policy(probability=ProbabilityPolicy(**changes))

    return use


@pytest.mark.parametrize("size", [1, 2, 10, 100, pytest.param(500, marks=pytest.mark.slow)])
def test_equicorrelated_orthants(size):
    assert_near(orthant_probability(equicorrelated(size)), -math.log(size + 1))


@pytest.mark.parametrize(
    ("size", "level", "correlation"),
    [(2, 20, 0.5), (100, 14, 0.5), (40, 22, 0.999999), (40, 50, 0.1)],
)
def test_tails_beyond_1e_minus_100_against_quadrature(size, level, correlation):
    case = equicorrelated(size, level, correlation)
    assert case.log_probability < math.log(1e-100)
    assert_near(orthant_probability(case), case.log_probability)


@pytest.mark.slow
def test_the_standard_error_is_as_large_as_the_error():
    case = random_walk(20)
    found = [orthant_probability(case, relative_error=0.01, seed=seed) for seed in range(40)]
    scores = np.array([(value - case.log_probability) / error for value, error in found])
    assert abs(scores.mean()) < SIGMAS / math.sqrt(40)
    assert abs(scores.std() - 1) < SIGMAS / math.sqrt(80)


def test_many_more_rows_than_dimensions():
    assert_near(normal_probability(*in_order(12)), -math.lgamma(13))


def test_a_far_polygon_against_quadrature():
    angles = 2 * np.pi * (np.arange(31) + 0.25) / 31
    rows, mean = np.c_[np.cos(angles), np.sin(angles)], np.array([23.0, 0.0])
    x = np.linspace(-1.1, 1.1, 40_001)
    ends = (1 - np.outer(x, rows[:, 0])) / rows[:, 1]
    low, high = ends[:, rows[:, 1] < 0].max(axis=1), ends[:, rows[:, 1] > 0].min(axis=1)
    chords = np.maximum(stats.norm.cdf(high) - stats.norm.cdf(low), 0)
    exact = integrate.trapezoid(chords * stats.norm.pdf(x - mean[0]), x)
    found = normal_probability(mean, np.eye(2), sparse.csr_array(rows), np.ones(31))
    assert_near(found, math.log(exact))


@pytest.mark.parametrize("seed", range(8))
def test_random_sets_and_singular_laws_against_plain_draws(seed):
    rng = np.random.default_rng(seed)
    size, rank, count = rng.integers(1, 7), rng.integers(1, 7), rng.integers(1, 12)
    root, mean = rng.integers(-2, 3, (size, rank)), rng.normal(size=size)
    rows = rng.integers(-1, 2, (count, size))
    limits = rows @ mean + rng.uniform(0, 4, count)
    lower = mean - rng.choice([1, 3, np.inf], size)
    x = mean + rng.normal(size=(200_000, rank)) @ root.T
    share = ((x @ rows.T <= limits).all(axis=1) & (x >= lower).all(axis=1)).mean()
    bounds = [(low, None) for low in lower]
    found = normal_probability(mean, root @ root.T, rows, limits, bounds, relative_error=0.003)
    error = math.hypot(found.standard_error, math.sqrt((1 - share) / share / len(x)))
    assert abs(found.log_value - math.log(share)) <= SIGMAS * error


def test_opposite_rows_make_one_thin_slab_in_any_units():
    found = normal_probability([0, 0], np.diag([1e-12, 1e12]), [[1, 0], [-3, 0]], [1e-26, 0])
    assert_near(found, math.log(1e-20 * stats.norm.pdf(0)), error=1e-9)


@pytest.mark.parametrize(
    ("covariance", "limits", "probability"),
    [
        (np.eye(2), {}, 1),
        (np.eye(2), {"bounds": [(1, 1), (0, None)]}, 0),
        (np.eye(2), {"A_ub": [[1, 1]], "b_ub": [-1], "bounds": (0, None)}, 0),
        (np.eye(2), {"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, None)}, 0),
        (np.zeros((2, 2)), {"bounds": (0, 0)}, 1),
        (np.ones((2, 2)), {"A_ub": [[1, -1]], "b_ub": [0]}, 1),
        (np.ones((2, 2)), {"A_ub": [[1, -1]], "b_ub": [-1e-6]}, 0),
    ],
)
def test_what_is_certain_is_exact(covariance, limits, probability):
    found = normal_probability([0, 0], covariance, **limits)
    assert (found.value, found.standard_error) == (probability, 0)


@pytest.mark.parametrize(
    ("size", "level", "dtype"),
    [(100, 1e10, float), (30, 1e11, float), (2, 1e13, float), (5, 1e5, float), (50, 1e4, "f4")],
)
def test_noise_beside_a_vague_common_level_is_kept(size, level, dtype):
    covariance, difference = (
        (level + np.eye(size)).astype(dtype),
        -np.diff(np.eye(size)[:2], axis=0),
    )
    found = normal_probability(np.zeros(size), covariance, difference, [1])
    assert_near(found, stats.norm.logcdf(0.5**0.5), error=1e-3)
    assert found.value == pytest.approx(stats.norm.cdf(0.5**0.5), rel=1e-8)


@pytest.mark.parametrize(("level", "limit"), [(1e14, -1), (1e15, 0), (1e17, 1)])
def test_noise_that_rounding_has_blurred_widens_the_error(level, limit):
    with pytest.warns(ModelWarning, match="covariance's rounding"):
        found = normal_probability([0, 0], level + 0.3 * np.eye(2), [[1, -1]], [limit])
    assert_near(found, stats.norm.logcdf(limit / 0.6**0.5), error=1.01)


def test_a_wedge_that_rounding_has_closed_is_not_called_empty_in_silence():
    covariance = 1e15 + 0.3 * np.eye(2)
    with pytest.warns(ModelWarning, match="covariance's rounding"):
        normal_probability([0, 0], covariance, bounds=[(None, 0), (0, None)])
    assert normal_probability([0, 0], covariance, bounds=[(None, 0), (1e3, None)]).value == 0


@pytest.mark.parametrize("convert", [np.float32, jnp.asarray])
def test_a_float32_covariance_is_judged_by_its_own_rounding(convert):
    points = np.linspace(0, 1, 12)
    prior = np.exp(-((points[:, None] - points) ** 2))
    skew = 1 + 2e-7 * np.triu(np.ones((12, 12)), 1)
    for exact in (prior, prior - np.outer(prior[3], prior[3])):
        wanted = normal_probability(np.zeros(12), exact, bounds=(None, 0.5))
        single = convert((exact * skew).astype("float32"))
        found = normal_probability(np.zeros(12), single, bounds=(None, 0.5))
        error = math.hypot(found.standard_error, wanted.standard_error)
        assert abs(found.log_value - wanted.log_value) < SIGMAS * error
        with pytest.raises(InputError, match="not symmetric"):
            normal_probability(np.zeros(12), np.asarray(single, float))
    with pytest.raises(InputError, match="not positive semidefinite"):
        normal_probability(np.zeros(12), convert((prior - 0.01 * np.eye(12)).astype("float32")))


def test_a_sum_that_a_float32_covariance_holds_fixed_meets_its_limit():
    covariance = np.float32(np.outer([0.3, 0.7, -1], [0.3, 0.7, -1]))
    assert normal_probability(np.zeros(3), covariance, [[1, 1, 1]], [0]).value == 1


def all_below(size, correlation, level):
    """Given their common factor, equally correlated variables are independent."""
    z = np.linspace(-9, 9, 18_001)
    logs = stats.norm.logcdf((level - correlation**0.5 * z) / (1 - correlation) ** 0.5)
    chance = 1 + integrate.trapezoid(np.expm1(size * logs) * stats.norm.pdf(z), z)
    covariance = correlation + (1 - correlation) * np.eye(size)
    return covariance, np.eye(size), np.full(size, level), chance


def in_polygon(sides, radius):
    angles = 2 * np.pi * np.arange(sides) / sides
    beyond = integrate.quad(lambda t: np.exp(-((radius / np.cos(t)) ** 2) / 2), 0, np.pi / sides)
    rows = np.c_[np.cos(angles), np.sin(angles)]
    return np.eye(2), rows, np.full(sides, radius), 1 - sides / np.pi * beyond[0]


def halved(covariance, rows, limits, probability):
    """With one more variable, which must be negative. The rare regions are as rare as before."""
    wider = linalg.block_diag(covariance, 1), linalg.block_diag(rows, 1)
    return *wider, np.append(limits, 0), probability / 2


@pytest.mark.parametrize(
    ("case", "error"),
    [
        (all_below(5, 0.99, 5), 1e-8),
        (all_below(3, 0.9, 5), 1e-8),
        (in_polygon(7, 5), 1e-8),
        (halved(*all_below(5, 0.99, 5)), 1e-5),
        (halved(*in_polygon(31, 5)), 1e-4),
    ],
)
@pytest.mark.parametrize("seeds", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_the_error_allows_for_regions_that_no_draw_met(case, error, seeds):
    *arguments, probability = case
    for seed in range(seeds):
        found = normal_probability(np.zeros(len(case[0])), *arguments, seed=seed)
        assert_near(found, math.log(probability), error)


def test_weights_that_hardly_vary_keep_their_small_error():
    *arguments, probability = all_below(5, 0.01, 0)
    assert_near(normal_probability(np.zeros(5), *arguments), math.log(probability), error=1e-6)
    independent = normal_probability(np.zeros(4), np.eye(4), bounds=(None, 4))
    assert_near(independent, 4 * stats.norm.logcdf(4), error=1e-13)


def test_compiled_batches_agree_with_numpy_and_lower_for_cuda(costs, monkeypatch, x64):
    plain = normal_probability(*in_order(5), relative_error=0.01)
    compiled, calls = estimating._compiled_log_weights, []

    def recorded(*arguments):
        calls.append(arguments)
        return compiled(*arguments)

    monkeypatch.setattr(estimating, "_compiled_log_weights", recorded)
    costs(work_before_compiling=-1)
    assert normal_probability(*in_order(5), relative_error=0.01) == pytest.approx(plain, rel=1e-6)
    *arrays, count = calls[0]
    assert_lowers_for_cuda(jax.tree_util.Partial(compiled, count=count), *arrays)


def test_a_time_limit_gives_the_estimate_so_far():
    case = equicorrelated(5)
    found = orthant_probability(case, relative_error=1e-13, time_limit=1.5)
    assert_near(found, case.log_probability)


def test_work_that_ends_early_says_so(costs):
    costs(most_work=1)
    with pytest.warns(MixingWarning, match="short of 1e-09"):
        orthant_probability(equicorrelated(5), relative_error=1e-9)
    rows = np.random.default_rng(0).normal(size=(400, 40))
    with pytest.warns(MixingWarning, match="cannot be trusted"):
        normal_probability(np.zeros(40), np.eye(40), rows, np.full(400, 8))
    with pytest.raises(NoDrawsError, match="time limit"):
        orthant_probability(equicorrelated(300), time_limit=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], [[1, 2], [2, 1]]), "not positive semidefinite"),
        (([0, 0], np.eye(3)), "covariance has shape"),
        (([0, np.nan], np.eye(2)), r"mean\[1\] is NaN"),
        (([0, 0], np.eye(2), [[1, 1]]), "together"),
        (([], []), "mean is empty"),
        ((np.zeros(5000), sparse.eye_array(5000)), "too many"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        normal_probability(*arguments)
