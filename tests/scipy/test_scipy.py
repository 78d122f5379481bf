import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning

import mc2jax
from mc2jax.linear import annealer
from mc2jax.linear.sparse_cooling import SparseCooling

ROWS = ([-1, -2], [[1, 1]], [4])


def assert_same(ours, theirs):
    assert type(ours) is OptimizeResult
    assert set(ours) == set(theirs)
    for name in set(theirs) - {"message", "nit", "crossover_nit", "mip_node_count"}:
        if isinstance(theirs[name], OptimizeResult):
            assert_same(ours[name], theirs[name])
        elif theirs[name] is None:
            assert ours[name] is None, name
        else:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ((*ROWS, None, None, (0, 3), "highs", None, {"presolve": False}), {}),
        (ROWS, {"bounds": []}),
        (ROWS, {"bounds": None, "method": "HiGHS-DS"}),
        (ROWS, {"bounds": np.array([[0, None], [0, 3]], float)}),
        (ROWS, {"bounds": [(2, None), (None, 3)], "integrality": [0]}),
        (ROWS, {"bounds": [[0], [3]]}),
        ((*ROWS, sparse.csr_array([[1, -1]]), 1), {}),
        (ROWS, {"bounds": (5, None)}),
        (ROWS, {"bounds": (2, 1)}),
        (ROWS, {"bounds": (np.inf, None)}),
        (ROWS, {"bounds": (None, None)}),
        pytest.param(
            ([-1, -2], [[2, 2]], [9]),
            {"bounds": (0, 3), "integrality": [1]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_linprog_gives_what_scipy_gives(arguments, keywords):
    ours = mc2jax.scipy.linprog(*arguments, **keywords)
    assert_same(ours, optimize.linprog(*arguments, **keywords))


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": (0, 3), "constraints": ([[1, 1]], -np.inf, 4)},
        {"bounds": Bounds([0, 1], 3), "constraints": LinearConstraint([1, 1], 1, 4)},
        {"constraints": [([1, 1], 0, 4), LinearConstraint([0, 1], ub=3), ([1, 0], 0, 9)]},
        {"constraints": LinearConstraint(sparse.csr_array([[1, 1]]), ub=-1)},
        {},
        pytest.param(
            {"bounds": (0, 3), "constraints": ([[2, 2]], 0, 9), "integrality": 1},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_milp_gives_what_scipy_gives(keywords):
    assert_same(mc2jax.scipy.milp([-1, -2], **keywords), optimize.milp([-1, -2], **keywords))


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("linprog", ROWS, {"method": "guess"}),
        ("linprog", ROWS, {"callback": print}),
        ("linprog", ROWS, {"bounds": [(0, 1)] * 3}),
        ("linprog", ([1, np.nan],), {}),
        ("linprog", ([1, 2], [[1, 2, 3]], [1]), {}),
        ("milp", ([1, 2],), {"integrality": [1, 5]}),
        ("milp", ([1, 2],), {"bounds": Bounds([0, 0, 0], 1)}),
        ("milp", ([1, 2],), {"constraints": ([[1, 2, 3]], 0, 1)}),
        ("milp", ([[1, 2], [3, 4]],), {}),
    ],
)
def test_both_refuse_the_same_input(name, arguments, keywords):
    with pytest.raises((ValueError, NotImplementedError)) as theirs:
        getattr(optimize, name)(*arguments, **keywords)
    with pytest.raises(theirs.type):
        getattr(mc2jax.scipy, name)(*arguments, **keywords)


@pytest.mark.parametrize(
    "keywords", [{"c": None}, {"c": ["a", "b"]}, {"b_ub": "many"}, {"A_ub": [[1, 2], [3]]}]
)
def test_what_holds_no_numbers_is_a_type_error_and_still_an_input_error(keywords):
    arguments = dict(zip(("c", "A_ub", "b_ub"), ROWS, strict=True)) | keywords
    with pytest.raises(TypeError):
        optimize.linprog(**arguments)
    with pytest.raises(TypeError, match=f"Invalid input for linprog: {min(keywords)} ") as ours:
        mc2jax.scipy.linprog(**arguments)
    assert isinstance(ours.value, mc2jax.InputError)


@pytest.mark.parametrize(
    "keywords",
    [
        {"c": sparse.csr_array([[1, 2]])},
        {"c": [1, np.inf]},
        {"c": []},
        {"integrality": [0, 4]},
        {"integrality": sparse.csr_array([[1, 0]])},
        {"bounds": 3},
        {"bounds": ([0, 0, 0], 1)},
        {"constraints": 3},
        {"constraints": [([1, 1], 0, 1), ([1], 0, 1)]},
        {"constraints": ([[1, 2, 3]], 0, 1)},
    ],
)
def test_milp_refuses_in_scipys_words(keywords):
    with pytest.raises(ValueError) as theirs:
        optimize.milp(**{"c": [1, 2]} | keywords)
    with pytest.raises(mc2jax.InputError) as ours:
        mc2jax.scipy.milp(**{"c": [1, 2]} | keywords)
    assert str(ours.value).startswith(str(theirs.value))


@pytest.mark.parametrize("bounds", [(0, 3), (5, None), (None, None)])
def test_a_message_begins_as_scipys_does(bounds):
    phrase = optimize.linprog(*ROWS, bounds=bounds).message.partition(" (")[0]
    assert mc2jax.scipy.linprog(*ROWS, bounds=bounds).message.startswith(phrase)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"colour": 1}, "Unrecognized options detected: {'colour': 1}"),
        ({"maxiter": -1}, "Invalid option value: maxiter is -1"),
        ({"maxiter": 0.5}, "Invalid option value: maxiter"),
        ({"time_limit": -1.0}, "Invalid option value: time_limit"),
        ({"mip_rel_gap": np.nan}, "Invalid option value: mip_rel_gap"),
        ({"presolve": "yes"}, "Invalid option value: presolve"),
        ({"simplex_dual_edge_weight_strategy": "best"}, "Invalid option value: simplex"),
        ({"node_limit": 5}, "node_limit is ignored"),
    ],
)
def test_an_option_that_cannot_apply_warns_and_is_left_out(options, phrase):
    with pytest.warns(OptimizeWarning, match=phrase) as caught:
        assert mc2jax.scipy.linprog([1.0], options=options).success
    assert [warning.filename for warning in caught] == [__file__]


def test_valid_options_are_silent():
    options = {"disp": np.False_, "presolve": 1, "maxiter": 1e3, "time_limit": None}
    options |= {"mip_rel_gap": np.array(0.1), "tol": 1e-9, "seed": np.int32(3)}
    assert mc2jax.scipy.linprog(*ROWS, options=options).fun == -8


@pytest.mark.parametrize("category", [OptimizeWarning, RuntimeWarning])
def test_milp_warns_of_an_unknown_option_in_both_categories(category):
    with pytest.warns(category, match="Unrecognized options detected"):
        mc2jax.scipy.milp([1.0], options={"colour": 1})


def test_only_the_default_method_keeps_integrality():
    keywords = {"bounds": (0, 2.5), "integrality": 1, "method": "highs-ds"}
    for module in (optimize, mc2jax.scipy):
        with pytest.warns(OptimizeWarning, match="Ignoring `integrality`"):
            assert module.linprog([-1], **keywords).fun == -2.5


@pytest.mark.parametrize("seconds", [0, 1e-9])
def test_a_time_limit_is_status_1(seconds):
    result = mc2jax.scipy.linprog(*ROWS, options={"time_limit": seconds})
    assert (result.status, result.success) == (1, False)
    assert result.message.startswith("Time limit reached.")


def random_rows():
    rng = np.random.default_rng(0)
    return -rng.uniform(1, 2, 20), rng.uniform(0, 1, (20, 20)), rng.uniform(1, 2, 20)


def test_maxiter_stops_the_work_that_nit_counts(monkeypatch):
    steps = []

    def noted(owner, name):
        step = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: steps.append(name) or step(*given))

    noted(SparseCooling, "advance")
    noted(annealer, "_try_face")
    cost, matrix, limits = random_rows()
    whole = mc2jax.scipy.linprog(cost, matrix, limits)
    assert whole.success and whole.nit == len(steps) > 2
    for most in (0, 2):
        steps.clear()
        cut = mc2jax.scipy.linprog(cost, matrix, limits, options={"maxiter": most})
        assert (cut.status, cut.nit, len(steps)) == (1, most, most)
        assert cut.message.startswith("Iteration limit reached.") and cut.slack.min() > -1e-9
    assert mc2jax.scipy.linprog(cost, matrix, limits, options={"maxiter": whole.nit}).success


def test_variables_in_no_row_take_no_iteration():
    arguments = {"c": [2, -1, 0], "bounds": [(1, 5), (0, 3), (4, 4)]}
    ours = mc2jax.scipy.linprog(**arguments, x0=[2, 2, 4], options={"maxiter": 0})
    assert_same(ours, optimize.linprog(**arguments))
    assert ours.nit == 0


def test_the_optimum_has_the_same_digits_by_any_path():
    first, *others = (mc2jax.scipy.linprog(*random_rows(), options={"seed": n}) for n in range(3))
    assert all(np.array_equal(other.x, first.x) and other.fun == first.fun for other in others)


def test_a_variable_off_its_bound_has_a_marginal_of_exactly_zero():
    ours, theirs = (module.linprog(*random_rows()) for module in (mc2jax.scipy, optimize))
    np.testing.assert_allclose(ours.lower.marginals, theirs.lower.marginals, rtol=1e-9, atol=0)


def knapsacks(scale):
    rng = np.random.default_rng(0)
    weights = rng.integers(20, 100, (5, 30))
    cost = -scale * (weights.mean(axis=0) + rng.uniform(0, 10, 30))
    limits = weights.sum(axis=1) // 2
    return {"c": cost, "A_ub": weights, "b_ub": limits, "bounds": (0, 1), "integrality": 1}


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-5])
def test_mip_rel_gap_ends_the_search_early_at_any_scale(scale):
    optimum = scale * optimize.linprog(**knapsacks(1), options={"mip_rel_gap": 0}).fun
    gaps = []
    for asked in (0.2, 0.01):
        found = mc2jax.scipy.linprog(**knapsacks(scale), options={"mip_rel_gap": asked})
        assert found.success and found.mip_dual_bound <= optimum <= found.fun + 1e-9 * scale
        assert found.mip_gap == (found.fun - found.mip_dual_bound) / -found.fun <= asked
        gaps.append(found.mip_gap)
    assert gaps[0] > gaps[1] > 0


@pytest.mark.slow
def test_maxiter_ends_an_integer_search():
    cut = mc2jax.scipy.linprog(**knapsacks(1), options={"maxiter": 1})
    assert (cut.status, cut.nit) == (1, 1) and cut.fun < 0 and cut.slack.min() >= 0


def test_milp_takes_its_bounds_as_an_array():
    bounds = np.array([[1, 2], [3, 3]])
    assert mc2jax.scipy.milp([1, 1], bounds=bounds).fun == optimize.milp([1, 1], bounds=bounds).fun
