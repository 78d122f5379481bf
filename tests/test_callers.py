"""What the caller brings along: JAX's settings, array scalars, and functions that change."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import mc2jax
from mc2jax import InputError, ModelWarning, Problem, drivers, geometry, kernels
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import last_of
from tests.helpers import FARMER

SQUARE = [(-5, 5)] * 2


@contextlib.contextmanager
def everywhere(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.parametrize(
    "setting",
    [
        ("jax_default_prng_impl", "rbg"),
        ("jax_legacy_prng_key", "error"),
        ("jax_numpy_rank_promotion", "raise"),
        ("jax_numpy_dtype_promotion", "strict"),
        ("jax_threefry_partitionable", False),
        ("jax_debug_infs", True),
        ("jax_debug_nans", True),
        ("jax_disable_jit", True),
    ],
    ids=lambda setting: setting[0],
)
@pytest.mark.slow
def test_a_global_setting_changes_no_answer(setting):
    plain = mc2jax.sample(FARMER, kappa=0.01).draws
    with everywhere(*setting):
        assert mc2jax.solve(FARMER).objective == pytest.approx(6315.625)
        np.testing.assert_array_equal(mc2jax.sample(FARMER, kappa=0.01).draws, plain)


def test_settings_made_in_a_with_block_reach_the_work():
    def work():
        names = ("jax_debug_nans", "jax_disable_jit", "jax_default_matmul_precision")
        yield [jax.config.values[name] for name in names]

    with jax.debug_nans(True), jax.disable_jit(), jax.default_matmul_precision("highest"):
        assert last_of(start_run(calls_user_code=True), work()) == [True, True, "highest"]
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        mc2jax.minimize(lambda x: jnp.log(x[0] - 9), SQUARE)


def test_array_scalars_are_numbers():
    settings = {"within": 0.01, "draws": 1000, "seed": 3, "time_limit": 600.0}
    scalars = {name: jnp.asarray(value) for name, value in settings.items()}
    assert mc2jax.sample(FARMER, **scalars).level == pytest.approx(0.99 * 6315.625)
    with pytest.raises(InputError, match="cannot be traced"):
        jax.jit(lambda seed: mc2jax.solve(FARMER, seed))(0)


@pytest.mark.slow
def test_minimize_sees_a_function_as_it_is_now():
    target = np.array([1.0, 1.0])

    def distance(x):
        return ((x - target) ** 2).sum()

    for target[:] in ([1, 1], [-3, 2]):
        np.testing.assert_allclose(mc2jax.minimize(distance, SQUARE).x, target, atol=1e-4)


@pytest.mark.slow
def test_kernels_and_schedules_see_a_function_as_it_is_now_and_compile_once_for_each_form():
    box, now, traces = geometry.Polytope.box(jnp.full(1, -5.0), 5.0), {}, []

    @jax.jit
    def energy_at_one(kernel):
        traces.append(None)
        return kernel.energy(jnp.ones(1))

    def energy(x):
        return now["scale"] * x[0]

    def schedule(stage):
        return now["scale"]

    for now["scale"] in (2.0, 3.0, 2.0):
        assert energy_at_one(kernels.neal_slice(box, energy)) == now["scale"]
        state, _ = drivers.anneal(jax.random.key(0), kernels.linear_gibbs(box), [[0.0]], schedule)
        assert state.kappa == now["scale"]
    assert len(traces) == 2


@pytest.mark.filterwarnings("ignore:bounds is read as one variable")
@pytest.mark.parametrize("second", [[0.0, 5.0], (0.0, 5.0), optimize.Bounds(-5, 5)])
def test_scipys_second_argument_is_not_taken_for_bounds(second):
    with pytest.raises(InputError, match=r"length 1.*no x0"):
        mc2jax.minimize(lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2, second)
    with pytest.raises(InputError, match=r"length 1.*no x0"):
        mc2jax.minimize(lambda x: ((x - jnp.array([3.0, -1.0])) ** 2).sum(), second)


@pytest.mark.slow
def test_arguments_that_a_route_ignores_get_a_warning():
    with pytest.warns(ModelWarning, match="copies has no effect"):
        mc2jax.solve(FARMER, copies=5)
    with pytest.warns(ModelWarning, match="basis and precision have no effect"):
        mc2jax.solve(Problem([0], integrality=1), basis="axes", precision="float32")
    with pytest.warns(ModelWarning, match="option maxiter has no effect"):
        mc2jax.linprog([1], options={"maxiter": 5})


@pytest.mark.slow
def test_highs_stops_when_the_caller_has_returned():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1500, 3000))
    sides = matrix @ rng.random(3000)
    result = mc2jax.solve(Problem(np.ones(3000), matrix, sides, sides, 0, 1), time_limit=1)
    assert result.message.startswith("Stopped at the time limit")
    # Left alone, HiGHS would need minutes.
    for thread in [thread for thread in threading.enumerate() if thread.name == "mc2jax"]:
        thread.join(45)
        assert not thread.is_alive()
