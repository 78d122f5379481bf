"""Which exact draws differentiate, and that those do so rightly."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from mc2jax import random
from mc2jax.errors import InputError
from tests.helpers import assert_mean, quick_jit
from tests.random.laws import CASES, INF, LAWS

KEY = jax.random.key(0)
AT_A_LIMIT = [
    *[("normal", case) for case in [(0, 1, 0, 1), (0, 1, 0, INF), (2, 3, -INF, 2), (0, 1, -1, 1)]],
    *[("normal", case) for case in [(0, 1, 40, 41), (0, 1, -6, INF), (0, 1e4, 0, 1)]],
    *[("exponential", case) for case in [(1000, 0, 1), (1e9, 1, 2), (0, -3, 5)]],
]
PROBABILITIES = [1e-6, 0.3, 0.999]


def cases_of(law):
    """In values that float32 holds, so that both precisions share the exact answers."""
    return np.array([case for name, case in CASES + AT_A_LIMIT if name == law], np.float32)


def exact_slopes(function, arguments):
    """Central differences, with a step far below any scale of the law."""
    step = mp.mpf(10) ** -30

    def moved(index, change):
        return function(*(value + change * (i == index) for i, value in enumerate(arguments)))

    return [(moved(i, step) - moved(i, -step)) / (2 * step) for i in range(len(arguments))]


def exact_cdf(law, x, *parameters):
    mass = LAWS[law][0]
    return mass(*parameters[:-1], x) / mass(*parameters)


def exact_quantile(law, probability, parameters):
    """Newton's method, from the float64 quantile of the law moved to have its peak at 0."""
    *shape, lower, upper = parameters
    if law == "normal":
        peak = min(max(shape[0], lower), upper)
        moved = [shape[0] - peak, shape[1], lower - peak, upper - peak]
    else:
        peak = upper if shape[0] < 0 else lower
        moved = [shape[0], lower - peak, upper - peak]
    with jax.enable_x64(True):
        guess = getattr(random, f"truncated_{law}_quantile")(
            *np.array([probability, *moved], float)
        )
    x = peak + float(guess)
    for _ in range(3):
        (density,) = exact_slopes(lambda x: exact_cdf(law, x, *parameters), [x])
        x -= (exact_cdf(law, x, *parameters) - probability) / density
    return x


@cache
@mp.workdps(130)
def expected(law, name):
    """Rows of arguments, the exact derivatives there, and each one's typical size."""
    mass, mean = LAWS[law]
    rows = []
    for case in cases_of(law):
        parameters = [mp.mpf(float(value)) for value in case]
        width = exact_quantile(law, 0.9, parameters) - exact_quantile(law, 0.1, parameters)
        # The change in each parameter that would alter the law markedly.
        if law == "normal":
            far = abs(mean(*parameters) - parameters[0]) + width
            units = [parameters[1] ** 2 / width, parameters[1] ** 3 / (width * far), width, width]
        else:
            units = [1 / width, width, width]
        if name == "mean":
            rows.append((case, exact_slopes(mean, parameters), [width / u for u in units]))
        elif name == "log_normalizer":
            slopes = exact_slopes(lambda *p: mp.log(mass(*p)), parameters)
            rows.append((case, slopes, [1 / u for u in units]))
        for probability in np.float32(PROBABILITIES) if name in ("cdf", "quantile") else []:
            x = exact_quantile(law, float(probability), parameters)
            first = probability if name == "quantile" else np.float32(float(x))
            x = x if name == "quantile" else mp.mpf(float(first))
            density, *slopes = exact_slopes(lambda *p: exact_cdf(law, *p), [x, *parameters])
            # The CDF measures x from the peak, which rounds a tiny distance to the other end.
            share = max(min(probability, 1 - probability).item(), 1e-3 * (name == "cdf"))
            sizes = [density, *(share / u for u in units)]
            if name == "cdf":
                rows.append(([first, *case], [density, *slopes], sizes))
            else:
                slopes = [1 / density, *(-slope / density for slope in slopes)]
                sizes = [1 / density, *(size / density for size in sizes[1:])]
                rows.append(([first, *case], slopes, sizes))
    return [np.array(column, float) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("name", ["quantile", "cdf", "log_normalizer", "mean"])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_both_modes_match_mpmath(law, name, dtype, strict):
    arguments, slopes, sizes = expected(law, name)
    function = getattr(random, f"truncated_{law}_{name}")

    @quick_jit
    def both(columns):
        _, push = jax.linearize(function, *columns)
        ones = jnp.ones_like(columns[0])
        forward = [
            push(*(ones * float(i == j) for j in range(len(columns)))) for i in range(len(columns))
        ]
        return jnp.array(forward), jnp.array(jax.linear_transpose(push, *columns)(ones))

    # The variance at a rate of 1e-20 is beyond float32.
    fits = np.abs(slopes).max(axis=1) < float(np.finfo(dtype).max)
    tolerance = 1e-4 if dtype == "float32" else 1e-10
    for found in both(list(arguments[fits].T.astype(dtype))):
        assert found.dtype == dtype
        errors = np.abs(np.asarray(found).T - slopes[fits]) / (np.abs(slopes) + sizes)[fits]
        assert errors.max() < tolerance, arguments[fits][~(errors.max(axis=1) < tolerance)]


@pytest.mark.parametrize("law", LAWS)
def test_the_derivatives_of_draws_average_to_those_of_the_mean(law):
    cases = cases_of(law)
    with mp.workdps(130):
        exact = [exact_slopes(LAWS[law][1], [*map(mp.mpf, case)]) for case in cases.tolist()]
    slopes = np.array(exact, float)
    fits = np.abs(slopes).max(axis=1) < 1e12
    columns = np.repeat(cases[fits].T[:, None], 4000, axis=1).astype(np.float32)
    draw = getattr(random, f"truncated_{law}")
    found = np.asarray(
        quick_jit(jax.grad(lambda columns: draw(KEY, *columns).sum()))(columns), float
    )
    assert np.isfinite(found).all()
    # The ends' derivatives have heavy tails, so a standard error means little for them.
    assert_mean(found[0] / slopes[fits, 0] + np.linspace(-1e-4, 1e-4, 4000)[:, None], 1)


def test_edges():
    def slopes(function, *arguments):
        gradient = quick_jit(jax.grad(lambda values: function(*values)))
        return np.asarray(gradient(np.array(arguments)))

    quantile = [[0, -1e9, 1, 2], [1, 1e9, 1, 2], [0.25, 3, 1, 1], [0.5, 1, 2, 1]]
    found = slopes(
        lambda *a: random.truncated_exponential_quantile(*a).sum(), *np.array(quantile).T
    )
    np.testing.assert_allclose(found.T[:3, 1:], [[0, 1, 0], [0, 0, 1], [0, 0.75, 0.25]], rtol=1e-6)
    assert np.isnan(found.T[3]).all()
    cdf = [[-1, 0, 0, 2], [INF, 1, 0, INF], [3, 0, 0, 2], [1, 0, 1, 1], [0, 0, 0, 2]]
    found = slopes(lambda *a: random.truncated_exponential_cdf(*a).sum(), *np.array(cdf).T)
    np.testing.assert_allclose(found.T, [[0] * 4] * 4 + [[0.5, 0, -0.5, 0]], rtol=1e-6)


def test_parameters_broadcast_and_an_infinite_limit_may_have_an_infinite_tangent():
    def mean(scale):
        upper = scale * jnp.array([[INF], [INF]])
        return random.truncated_exponential_mean(1 / scale, lower=jnp.zeros(3), upper=upper)

    np.testing.assert_allclose(quick_jit(jax.jacfwd(mean))(2.0), np.ones((2, 3)), rtol=1e-5)


def test_sums_of_exponentials_match_finite_differences(x64):
    totals = np.array([-1, 0.4, 1.7, INF])

    def values(arguments):
        total, rates = totals + arguments[0], arguments[1:]
        return jnp.concatenate(
            [
                random.simplex_exponential_sum_cdf(total, rates - 2),
                random.exponential_sum_cdf(total, rates),
                jnp.exp(random.exponential_sum_log_density(total, rates)),
                random.simplex_exponential_log_normalizer(rates - 2)[None],
            ]
        )

    at = np.array([0, 2.0, 2.0, 7.0])
    steps = 1e-5 * np.eye(4)
    run = quick_jit(jax.jacrev(lambda arguments: (values(arguments),) * 2, has_aux=True))
    ahead, behind = (np.array([run(at + step)[1] for step in side]) for side in (steps, -steps))
    np.testing.assert_allclose(run(at)[0], (ahead - behind).T / 2e-5, atol=1e-8)


def uniforms(key):
    return jax.random.uniform(key, (3,))


# Each maps a positive scalar, through one argument, to the function's result.
DIFFERENTIABLE = {
    "exponential_sum_cdf": lambda f, a: f(1.0, a * jnp.ones(2)),
    "exponential_sum_log_density": lambda f, a: f(a, jnp.ones(2)),
    "simplex_exponential_log_normalizer": lambda f, a: f(a * jnp.ones(2)),
    "simplex_exponential_sum_cdf": lambda f, a: f(0.5, a * jnp.ones(2)),
    "truncated_exponential": lambda f, a: f(KEY, a, 0, 2),
    "truncated_exponential_cdf": lambda f, a: f(a, 1, 0, 2),
    "truncated_exponential_log_normalizer": lambda f, a: f(a, 0, 2),
    "truncated_exponential_mean": lambda f, a: f(a, 0, 2),
    "truncated_exponential_quantile": lambda f, a: f(0.5, a, 0, 2),
    "truncated_normal": lambda f, a: f(KEY, a, 1, 0, 2),
    "truncated_normal_cdf": lambda f, a: f(a, 0, 1, 0, 2),
    "truncated_normal_log_normalizer": lambda f, a: f(a, 1, 0, 2),
    "truncated_normal_mean": lambda f, a: f(a, 1, 0, 2),
    "truncated_normal_quantile": lambda f, a: f(0.5, a, 1, 0, 2),
}
REFUSED = {
    "barker": lambda f, a: f(KEY, a, 0.0),
    "discrete": lambda f, a: f(KEY, [a, 1.0]),
    "ratio_estimate": lambda f, a: f(KEY, [a, 1.0], [1.0, 2.0], [1.0, 1.0], 1),
    "simplex_exponential": lambda f, a: f(KEY, [a, 1.0]),
    "truncated_geometric": lambda f, a: f(KEY, rate=a, lower=0, upper=9),
    "two_variable_exponential": lambda f, a: f(KEY, [1.0, 1.0], [1.0, 1.0], a),
    "vaduva": lambda f, a: f(KEY, uniforms, lambda key: a * uniforms(key)),
    "water_fill": lambda f, a: f(KEY, [a, 1.0], 1)[1],
}


def scalar_function(table, name):
    return lambda a: jnp.sum(table[name](getattr(random, name), a).astype(float))


def test_every_public_function_is_in_one_table():
    tested_elsewhere = ["LogProbability", "normal_box_log_probability"]
    assert sorted([*DIFFERENTIABLE, *REFUSED, *tested_elsewhere]) == sorted(random.__all__)


@pytest.mark.parametrize("name", REFUSED)
def test_what_jumps_raises_in_both_modes(name):
    function = scalar_function(REFUSED, name)
    for derivative in (jax.grad(function), jax.jacfwd(jax.jit(function))):
        with pytest.raises(InputError, match=f"{name} cannot be differentiated"):
            jax.eval_shape(derivative, 1.0)


def test_a_stopped_gradient_makes_a_draw_a_constant():
    def function(a):
        return a * random.truncated_geometric(KEY, jax.lax.stop_gradient(a), 3, 3)

    assert quick_jit(jax.grad(function))(1.0) == 3


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_second_derivatives_raise(name):
    function = scalar_function(DIFFERENTIABLE, name)
    with pytest.raises(InputError, match="second derivatives"):
        jax.eval_shape(jax.hessian(function), 1.0)


def test_a_loop_does_not_hide_a_second_derivative():
    def total(rate, weight):
        def step(x, _):
            return random.truncated_exponential_mean(rate, 0, x), None

        return weight * jax.lax.scan(step, 1.0, None, 2)[0]

    with pytest.raises(InputError, match="second derivatives"):
        jax.eval_shape(jax.grad(jax.grad(total)), 1.0, 1.0)
