"""Models whose numbers differ widely in size, each with an answer that is known exactly."""

import itertools

import jax
import numpy as np
import pytest

import mc2jax
from mc2jax import NoDrawsError, Problem, Scenario, TwoStageProblem, drivers, geometry
from mc2jax.results.incumbent import Incumbent
from tests.helpers import oracle

INF = np.inf


@pytest.mark.parametrize(("big", "small", "reach"), [(1e9, 1e-5, 1e6), (1e8, 1e-6, 1e3)])
def test_a_small_cost_counts_beside_a_large_one(big, small, reach):
    rows = [[1, 0, -1], [0, 1, -1]]
    problem = Problem([big, -small, 0], rows, [-1, -INF], [INF, reach], [-5, 0, 1], [INF, INF, 2])
    best = pytest.approx(-small * (reach + 1), abs=1e-6)
    for result in map(mc2jax.solve, (problem, problem.replace(integrality=[0, 0, 1]))):
        assert (result.status, result.objective) == ("optimal", best)


@pytest.mark.slow
def test_a_small_cost_counts_in_a_batch():
    problem = Problem([1e9, -1e-5], [[1, 0], [0, 1]], [0, -INF], [INF, 1e6], [-5, 0])
    batch = mc2jax.solve_batch(problem, cost=[problem.cost])
    assert (batch.status[0], batch.objective[0]) == ("optimal", pytest.approx(-10))


def test_a_tiny_value_is_kept_where_a_row_needs_it():
    rows = [[1, 0, 1], [0, 1, -1]]
    problem = Problem([1e9, -1e-5, 0], rows, [1, -INF], [INF, 1e6], upper=[INF, INF, 1 - 1e-9])
    result = mc2jax.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-9.00001))


@pytest.mark.slow
def test_a_chain_certifies_no_vertex_while_a_slight_cost_falls_without_end():
    strip = geometry.Polytope.from_inequalities([[1.0, 0.0]], [1.0], lower=0.0)
    found = drivers.anneal_to_vertex(jax.random.key(0), strip, [-1.0, -5e-6], [0.3, 0.3])
    assert not found.certified and found.bound == -INF


def test_a_recourse_in_small_units_is_checked():
    demands, unit = np.linspace(1, 4, 600), 1e-9
    scenarios = [Scenario(right_side=[unit * demand]) for demand in demands]
    stages = Problem([1], upper=100), Problem([3], [[unit]], row_lower=0)
    result = mc2jax.solve(TwoStageProblem.from_stages(*stages, [[unit]], scenarios))
    best = min(x + 3 * np.maximum(demands - x, 0).mean() for x in demands)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize(
    "problem",
    [
        Problem([1, 2, 4], upper=1, integrality=1, constant=1e10),
        Problem([1e-7, 2e-7, 4e-7], upper=1, integrality=1, constant=1e10),
        Problem([1, 2, 4, 8e9], lower=[0, 0, 0, 1], upper=1, integrality=1),
        Problem([1, 2, 4, 8e9], [[0, 0, 0, 1]], row_lower=1, upper=1, integrality=[1, 1, 1, 0]),
    ],
)
def test_a_large_part_of_the_objective_widens_no_level(problem):
    assert mc2jax.solutions(problem, margin=0).x[:, :3].tolist() == [[0, 0, 0]]
    assert mc2jax.ranges(problem, margin=0).upper[:3].tolist() == [0, 0, 0]
    if problem.integrality.all():
        assert mc2jax.count(problem, optimal=True).value == 1


def test_large_costs_are_told_apart_to_the_last_unit():
    weights = np.array([4, 5, 6, 7, 8, 9, 3, 2])
    problem = Problem(weights + 1e9, [weights], row_upper=17, upper=1, integrality=1, sense="max")
    points = np.array(list(itertools.product((0, 1), repeat=8)))
    values = np.sort(points[points @ weights <= 17] @ problem.cost)[::-1]
    assert mc2jax.count(problem, optimal=True).value == (values == values[0]).sum()
    assert mc2jax.solutions(problem, limit=5).objective.tolist() == values[:5].tolist()


def test_a_tie_at_zero_is_not_lost_to_rounding():
    problem = Problem([0.1, 0.2, -0.3], [[1, -1, 0], [0, 1, -1]], 0, 0, upper=1, integrality=1)
    assert problem.objective([1, 1, 1]) > 0
    assert len(mc2jax.solutions(problem, margin=0)) == 2


def test_a_level_that_only_the_constant_hides_is_missed():
    problem = Problem([1, 2], lower=1, upper=3, integrality=1, constant=1e10)
    with pytest.raises(NoDrawsError, match="level"):
        mc2jax.sample(problem, level=1e10 + 2)


def test_tiny_costs_beside_a_large_constant_still_choose_the_point():
    result = mc2jax.solve(Problem([1e-8, -2e-8], [[1, 1]], 1, 3, constant=1e10))
    assert (result.status, result.x.tolist()) == ("optimal", [0, 3])


def test_the_continuous_part_of_a_mixed_optimum_is_on_its_vertex():
    rows = [[1, 1, 1], [6, 3, 1]]
    problem = Problem(
        [-5, -3, -1], rows, [-INF, 15], [8, 15], 0, [INF, INF, 2], integrality=[0, 1, 0]
    )
    result = mc2jax.solve(problem)
    assert (result.status, result.objective, result.x.tolist()) == ("optimal", -15, [0, 5, 0])
    assert result.pool.x[0].tolist() == [0, 5, 0]


def test_a_completion_replaces_a_point_that_leans_on_the_tolerance():
    incumbent = Incumbent(Problem([-1, 0], [[1, 1]], row_upper=2, integrality=[0, 1]), pool_size=2)
    leaning = np.array([[1 + 5e-7, 1]])
    incumbent.offer_all(leaning)
    incumbent.offer_completion(np.array([1.0, 1.0]))
    incumbent.offer_all(leaning)
    assert incumbent.x.tolist() == [1, 1] and incumbent.result().pool.x.tolist() == [[1, 1]]


def decaying_models():
    hours = np.arange(30.0)
    age = hours[:, None] - hours[::2]
    doses = np.where((age >= 0) & (age < 7), np.exp(-((age / 1.5) ** 2)), 0)
    yield Problem(2 + np.sin(hours[::2]), doses, 1 + 0.3 * np.cos(hours), 6)
    for count, spacing in ((4, 10), (12, 2)):
        lamps = spacing * np.arange(count)
        light = np.exp(-(((lamps[:, None] + [-0.8, 0.1, 0.6]).reshape(-1, 1) - lamps) ** 2) / 2)
        yield Problem(1 + np.arange(count) % 3, light, 1 + np.arange(3 * count) % 4, upper=100)


@pytest.mark.parametrize("problem", list(decaying_models()))
def test_coefficients_that_decay_to_nothing(problem):
    result, best = mc2jax.solve(problem), oracle(problem)[1]
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))
    draws = mc2jax.sample(problem, level=1.1 * best).draws
    assert problem.objective(draws).max() <= 1.1 * best and draws.std(axis=(0, 1)).min() > 0


@pytest.mark.slow
def test_free_variables_are_proved_although_cosines_leave_specks():
    # The least growth at which two rectangles touch.
    angles = np.arange(4) * np.pi / 2
    normals = np.tile(np.column_stack([np.cos(angles), np.sin(angles)]), (2, 1))
    rng = np.random.default_rng(0)
    sizes, centres = rng.uniform(1, 9, (20, 8, 1)), rng.uniform(-50, 50, (20, 2, 2))
    matrices = np.concatenate([np.broadcast_to(normals, (20, 8, 2)), -sizes], axis=2)
    limits = (normals * np.repeat(centres, 4, axis=1)).sum(axis=2)
    problem = Problem([0, 0, 1], matrices[0], row_upper=limits[0], lower=[-INF, -INF, 0])
    batch = mc2jax.solve_batch(problem, matrix=matrices, row_upper=limits)
    expected = [
        oracle(problem.replace(matrix=matrix, row_upper=limit))[1]
        for matrix, limit in zip(matrices, limits, strict=True)
    ]
    assert (batch.status == "optimal").all()
    np.testing.assert_allclose(batch.objective, expected)


@pytest.mark.parametrize(
    ("cost", "speck", "place"),
    [
        ([-1, 0], -1e-16, "y in r0"),
        ([-1, -1e-16], 0, "y in the objective"),
        ([0, -1], 1e-16, "y in r0"),
    ],
)
def test_a_speck_on_an_endless_variable_withdraws_the_claim_and_is_named(cost, speck, place):
    result = mc2jax.solve(Problem(cost, [[1, speck]], row_upper=1, names=["x", "y"]))
    assert result.status == "feasible" and f"1e-16 of {place}" in result.message


def test_a_tiny_coefficient_on_a_huge_variable_is_no_speck():
    result = mc2jax.solve(Problem([-1, 0], [[1, -1e-16]], row_upper=1, upper=[INF, 1e17]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-11))


def test_a_tiny_range_is_not_shown_as_a_point():
    found = mc2jax.alternatives(Problem([0, 0], [[1e10, 1]], row_upper=1), count=4)
    assert np.ptp(found.x[:, 0]) == pytest.approx(1e-10, abs=1e-16)
