"""Everything compiles for an A100 and an H100, by NVIDIA's compiler and without a card."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters import pxla
from jax.extend.core import jaxpr_as_fun

import mc2jax
from benchmarks.accelerator import pretending
from benchmarks.calls import CALLS, LINEAR
from benchmarks.cards import CARDS, compiled, sweep_program
from mc2jax import drivers, geometry, kernels
from mc2jax.kernels.card import choosing
from mc2jax.kernels.sparse_sweep import sparse_sweep
from tests.drivers.test_pairs import CHAINS, DRIVERS, KEY
from tests.kernels.catalogue import BUILDERS, kernel_named

on_both_cards = pytest.mark.parametrize("card", CARDS.values(), ids=CARDS)
LAWS = {"uniform": (), "linear": ("cost",), "quadratic": ("cost", "curvature")}


def random_sweep(size, rows, law, dtype=np.float64):
    rng, limits = np.random.default_rng(0), np.ones(size + rows)
    matrix = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.4)
    energy = {"cost": rng.normal(size=size), "curvature": rng.random(size + rows)}
    given = {name: energy[name] for name in LAWS[law]}
    return sparse_sweep(matrix, -limits, limits, overrelaxation=0.5, dtype=dtype, **given)


@pytest.mark.parametrize("law", ["uniform", "quadratic"])
@pytest.mark.parametrize("chains", [2048, 2**15], ids=["few chains", "many chains"])
@on_both_cards
def test_a_chunk_is_one_kernel_without_spills(card, chains, law, dtype):
    program = sweep_program(card, random_sweep(24, 64, law, dtype), chains, 16, None)
    assert program.has_fused_sweep and program.launches() <= 12
    assert program.registers_and_spills()[1] == 0


@on_both_cards
def test_the_fused_launches_grow_with_neither_the_dimension_nor_the_draws(card, x64):
    small = sweep_program(card, random_sweep(10, 80, "linear"), 2048, 4, None)
    large = sweep_program(card, random_sweep(500, 1000, "linear"), 2048, 64, None)
    assert large.launches() <= small.launches()


@pytest.mark.parametrize("capability", sorted(choosing._LAUNCHERS.keys() - {8, 9}))
@pytest.mark.parametrize("chains", [2048, 2**15])
def test_so_does_every_other_kind_of_card_that_gets_the_kernel(capability, chains, x64):
    kind = {10: "NVIDIA B200", 12: "NVIDIA RTX PRO 6000"}[capability]
    card = CARDS["H100"]._replace(kind=kind, capability=capability)
    assert sweep_program(card, random_sweep(9, 70, "quadratic"), chains, 4, None).has_fused_sweep


@pytest.mark.parametrize(("size", "rows", "law"), [(24, 64, "quadratic"), (400, 1200, "linear")])
def test_an_older_card_takes_at_most_three_launches_for_a_coordinate(size, rows, law, x64):
    card = CARDS["A100"]._replace(kind="Tesla V100", capability=7)
    program = sweep_program(card, random_sweep(size, rows, law), 2048, 4, None)
    assert not program.has_fused_sweep
    assert 2 * size < program.launches_per_pass() <= 3 * size


def test_so_does_the_dense_kernel():
    def launches(size):
        matrix = np.random.default_rng(0).normal(size=(64, size))
        polytope = geometry.Polytope.from_inequalities(matrix, np.ones(64), lower=-1.0)
        kernel = kernels.linear_gibbs(polytope, np.ones(size))

        def sweep(key, kernel, position):
            return kernel.step(key, kernel.init(position), 1.0)[0]

        chains = jax.random.split(KEY, 2048), kernel, jnp.zeros((2048, size))
        return compiled(CARDS["A100"], jax.vmap(sweep, (0, None, 0)), *chains).launches()

    assert 24 < launches(48) - launches(24) <= 3 * 24


@pytest.mark.parametrize("name", [*BUILDERS, "sparse_gibbs"])
@on_both_cards
def test_every_kernel(card, name):
    def all_that_drivers_call(key, kernel, positions):
        def steps(key, position):
            state = kernel.init(position)
            return [kernel.step(key, state, 1.0, ceiling) for ceiling in (None, 1.0)]

        adapted, lag = kernel.adapt(positions, 1.0)
        stepped = jax.vmap(steps)(jax.random.split(key, len(positions)), positions)
        return stepped, adapted.refresh(), lag, kernel.check_starts(positions)

    is_sparse = name == "sparse_gibbs"
    kernel = (
        kernels.sparse_gibbs(kernel_named("gaussian_gibbs")) if is_sparse else kernel_named(name)
    )
    program = compiled(card, all_that_drivers_call, KEY, kernel, jnp.zeros((CHAINS, 2)))
    assert program.kernels and program.has_fused_sweep == is_sparse


def warm_up(key, kernel, starts, hot):
    return drivers.warm_up(key, kernel, starts, 3.0)


def anneal_to_vertex(key, kernel, starts, hot):
    return drivers.anneal_to_vertex(key, kernel.polytope, kernel.cost, starts[0])


def solve_program(key, kernel, starts, hot):
    matrix = kernel.polytope.matrix
    return drivers.solve_program(key, geometry.Program(kernel.cost, matrix, row_upper=1.0))


def map_blocks(key, kernel, starts, hot):
    return drivers.map_blocks(lambda start: kernel.step(key, kernel.init(start), 1.0), starts)


ALL_DRIVERS = [*DRIVERS, warm_up, anneal_to_vertex, solve_program, map_blocks]


def test_no_public_kernel_or_driver_is_left_out():
    assert {driver.__name__ for driver in ALL_DRIVERS} == set(drivers.__all__) - {"schedules"}
    builders = {name for name in kernels.__all__ if name.islower()}
    assert builders - set(BUILDERS) == {"pytree", "sparse_gibbs", "expectation_maximization"}


@pytest.mark.parametrize("driver", ALL_DRIVERS)
@on_both_cards
def test_every_driver(card, driver):
    arguments = KEY, kernel_named("linear_gibbs"), jnp.zeros((CHAINS, 2))
    assert compiled(card, lambda *arguments: driver(*arguments, 0.0), *arguments).kernels


@on_both_cards
def test_expectation_maximization(card):
    def fitted(matrix):
        return kernels.expectation_maximization(kernels.scale_mixture(matrix), matrix[0])

    assert compiled(card, fitted, jnp.eye(2)).kernels


@on_both_cards
def test_a_prepared_model_samples_a_ladder_by_the_fused_sweep(card):
    with pretending("gpu"):
        model = mc2jax.prepare(LINEAR)

    def ladder(model, key, kappas):
        return jax.vmap(lambda kappa: model.sample(key, kappa, 100))(kappas)

    assert compiled(card, ladder, model, KEY, jnp.ones(4)).has_fused_sweep


def programs_behind(call):
    """What a call compiles by its accelerator branch."""
    programs, usual = [], pxla.lower_sharding_computation

    def recorded(program, *arguments, **options):
        programs.append(program)
        return usual(program, *arguments, **options)

    jax.clear_caches()
    with (
        pretending("gpu"),
        mock.patch.object(pxla, "lower_sharding_computation", recorded),
    ):
        call()
    return programs


SWEEPING = "sample: ladder", "solve: linear", "solve: quadratic"


@pytest.mark.parametrize("name", [*SWEEPING, "solve: integer", "solve_batch"])
def test_the_programs_behind_the_one_call_functions(name, x64):
    programs = programs_behind(CALLS[name])
    for card in CARDS.values():
        made = [compiled(card, jaxpr_as_fun(program), *program.in_avals) for program in programs]
        assert any(program.kernels for program in made)
        assert name not in SWEEPING or any(program.has_fused_sweep for program in made)
