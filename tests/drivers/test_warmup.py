import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mc2jax
from mc2jax import InputError, MixingWarning, Problem, drivers, kernels
from mc2jax.geometry import Polytope
from mc2jax.kernels import State
from tests.helpers import assert_chain_mean, assert_chains_follow, oracle, quick_jit

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def refinery():
    """The model, and the map from positions to gaps. Near its vertex κ times a gap is a gamma."""
    problem = mc2jax.read(mc2jax.examples.REFINERY)
    with jax.enable_x64(True):
        model = mc2jax.prepare(problem)
    optimum = oracle(problem)[1]
    return model, lambda z: optimum - problem.objective(np.asarray(model.restore(z)))


def as_state(position):
    return State(position, position.sum(axis=-1))


def test_draws_that_disagree_drift_or_never_move_have_not_settled():
    noise = np.random.default_rng(0).normal(size=(8, 400, 3))
    apart, drifting, late_jam = noise.copy(), noise.copy(), noise.copy()
    apart[:2, :, 1] += 2
    drifting[..., 2] += np.linspace(0, 3, 400)
    late_jam[..., 0] = np.arange(8)[:, None] + 0.1 * noise[..., 0]
    late_jam[:, :3, 0] = 300
    all_draws = np.stack([noise, apart, drifting, late_jam, np.ones_like(noise)])
    assert as_state(all_draws).settled.tolist() == [True, False, False, False, False]
    assert quick_jit(lambda x: as_state(x).settled)(all_draws).tolist() == [True] + [False] * 4
    assert not as_state(noise[:, :19]).settled
    with pytest.raises(InputError, match="only draws"):
        _ = as_state(noise[0]).settled


def test_a_rare_whole_value_is_no_jam_but_a_stuck_chain_is():
    flips = (np.random.default_rng(0).random((16, 100, 2)) < [0.5, 0]).astype(float)
    flips[3, 10:20, 1] = 1
    assert as_state(flips).settled
    flips[3:5, :, 1] = 1
    assert not as_state(flips).settled


@pytest.mark.slow
def test_chains_that_jam_say_so_and_warm_up_cures_them(refinery):
    model, gap = refinery
    given = KEY, model.kernel(), model.starts(32), 100.0
    with pytest.warns(MixingWarning, match="warm_up=True"):
        jammed = drivers.run_chains(*given, 500)
    assert not jammed.settled and gap(jammed.position[:, 250:]).mean() > 10
    assert not jax.jit(lambda: drivers.run_chains(*given, 500).settled)()
    with pytest.warns(MixingWarning, match="not in equilibrium"):
        drivers.estimate(*given)

    draws = drivers.run_chains(*given, 300, warm_up=True)
    expected = mc2jax.sample(mc2jax.read(mc2jax.examples.REFINERY), 100.0, 4000)
    mean_gap = oracle(mc2jax.read(mc2jax.examples.REFINERY))[1] - expected.mean @ _cost()
    assert draws.settled
    assert_chain_mean(gap(draws.position), mean_gap)
    found = drivers.estimate(*given, warm_up=True)
    assert found.settled and abs(gap(found.mean) - mean_gap) < 0.1 * mean_gap


def _cost():
    return mc2jax.read(mc2jax.examples.REFINERY).cost


@pytest.mark.slow
def test_warm_up_reports_what_it_cannot_mend():
    def warm(cost, upper, kappa, start=0.5, **settings):
        kernel = kernels.linear_gibbs(Polytope.box(jnp.zeros(2), upper), cost)
        return drivers.warm_up(KEY, kernel, jnp.full((4, 2), start), kappa, **settings)

    good = warm([1.0, 2.0], 1.0, 1e6)
    assert good.settled and good.positions.shape == (4, 2) and good.positions.max() < 1e-4
    improper, lost_in_rounding = ([1.0, 0.0], np.inf, 1.0), ([-1.0, -1.0], 1.0, 1e18)
    for hopeless in (improper, lost_in_rounding):
        with pytest.warns(MixingWarning, match="did not settle"):
            assert not warm(*hopeless).settled
    with pytest.warns(MixingWarning, match="max_sweeps"):
        warm([1.0, 2.0], 1.0, 1e6, max_sweeps=200)
    outside = jax.jit(lambda start: warm([1.0, 2.0], 1.0, 1.0, start))(2.0)
    assert not outside.settled and np.isnan(outside.positions).all()


@pytest.mark.slow
def test_a_function_is_warmed_up_and_its_modes_are_told_apart():
    def wells(depth):
        return kernels.neal_slice(Polytope.box([-2.0], 2.0), lambda x: depth * (x[0] ** 2 - 1) ** 2)

    starts = jnp.linspace(-1.5, 1.5, 16)[:, None]
    assert drivers.warm_up(KEY, wells(1.0), starts, 1.0).settled
    tempered = drivers.parallel_tempering(KEY, wells(1.0), starts, [0, 300], num_rungs="auto")
    assert tempered.settled and tempered.ladder[0] == 0 and tempered.ladder[-1] == 300
    assert_chain_mean(tempered.draws.position[..., 0] > 0, 0.5)


@pytest.mark.slow
def test_tempering_chooses_a_ladder_that_makes_round_trips():
    size = 40
    model = mc2jax.prepare(Problem(np.linspace(1, 2, size), [np.ones(size)], row_upper=1))
    given = KEY, kernels.sparse_gibbs(model.kernel()), model.starts(8), np.geomspace(10, 1e4, 6)
    with pytest.warns(MixingWarning, match="No replica made a round trip.*num_rungs='auto'"):
        assert not drivers.parallel_tempering(*given, 200).settled
    run = drivers.parallel_tempering(*given, 4000, num_rungs="auto")
    assert run.settled and 0.35 < run.swap_rates.min() < run.swap_rates.max() < 0.85
    energies = np.asarray(model.restore(run.draws.position)) @ np.linspace(1, 2, size)
    assert_chains_follow(energies, stats.gamma(size, scale=1e-4).cdf)
    with pytest.raises(InputError, match="cannot be traced"):
        jax.jit(lambda key: drivers.parallel_tempering(key, *given[1:], num_rungs="auto"))(KEY)


@pytest.mark.slow
def test_both_temperings_fit_a_basis_to_each_rung(refinery):
    model, gap = refinery
    given = KEY, model.kernel(), model.starts(16), np.geomspace(10, 100, 8)
    parallel = drivers.parallel_tempering(*given, warm_up=True)
    wandering = drivers.simulated_tempering(*given, 2000, warm_up=True)
    assert parallel.settled and wandering.settled
    coldest = gap(wandering.draws.position)[np.asarray(wandering.rungs) == 7]
    assert_chain_mean(gap(parallel.draws.position), coldest.mean())
    assert 0.09 < coldest.mean() < 0.11
    with pytest.warns(MixingWarning, match="warm_up=True"):
        drivers.simulated_tempering(*given, 2000)
