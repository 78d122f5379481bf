"""An accelerator's sizes follow the work at hand, and its state stays on the device."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import mc2jax
from benchmarks.accelerator import counted_transfers
from benchmarks.calls import COSTS, KNAPSACK, LINEAR, shop
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.loops import places_of
from mc2jax.integer.nodes import program
from mc2jax.integer.nodes.branching import PseudoCosts
from mc2jax.integer.search.sweeping import SweepSearch
from mc2jax.integer.tree.passes import BranchingTree
from mc2jax.linear.cooling import Cooling
from mc2jax.presolve.reduction import reduce
from mc2jax.probability import estimating
from mc2jax.runtime.context import start_run
from mc2jax.runtime.policy import policy_for
from mc2jax.stochastic.recourse import Recourse, Subproblems
from tests.helpers import oracle

pytestmark = pytest.mark.usefixtures("accelerator", "x64")


@pytest.mark.parametrize("elements", [6, 1000, 5000, 10**6])
def test_slots_come_in_few_sizes_and_waste_little(elements):
    policy, counts = policy_for("gpu"), np.arange(1, 4097)
    slots = np.array([policy.slots_for(count, elements, 4096) for count in counts])
    is_free = (slots <= 64) & (slots * elements <= policy.free_elements)
    assert (slots >= counts).all()
    assert ((slots < 8 * counts) | is_free).all()
    assert len(set(slots)) <= 5
    assert policy_for("cpu").slots_for(1, elements, 256) == 256


def test_places_are_found_without_a_loop():
    masks = np.random.default_rng(0).random((6, 40)) < np.linspace(0, 1, 6)[:, None]
    assert "while" not in jax.jit(places_of).lower(masks[0]).as_text()
    places, counts = jax.device_get(jax.jit(jax.vmap(places_of))(masks))
    for mask, found, count in zip(masks, places, counts, strict=True):
        np.testing.assert_array_equal(found[:count], np.flatnonzero(mask))


def test_copied_lanes_pool_what_each_has_learnt():
    known = PseudoCosts(*np.ones((3, 4)))
    lanes = program.Lanes(np.arange(2.0), PseudoCosts(*np.full((3, 2, 4), [[3.0], [6.0]])))
    copies, pooled = program.copied_lanes(lanes, known, np.array([0, 0, 1]), None)
    np.testing.assert_array_equal(copies.relaxation, [0, 0, 1])
    np.testing.assert_array_equal(copies.record, np.full((3, 3, 4), 8))
    np.testing.assert_array_equal(pooled, np.full((3, 4), 8))


@pytest.mark.slow
def test_the_root_is_solved_once_and_handed_to_every_lane():
    expander = BranchingTree(KNAPSACK, start_run()).expander
    with counted_transfers() as transfers:
        root = expander.relax(math.inf)
        expander.reduced_costs()
    assert root.is_solved.tolist() == [True]
    assert transfers.total < 1e6
    tableaus = np.asarray(expander.lanes.relaxation.vertex.tableau)
    assert len(tableaus) == 64
    assert tableaus[0].any()
    assert (tableaus == tableaus[0]).all()


@pytest.mark.slow
def test_few_scenarios_and_items_get_few_slots():
    problem = shop()
    subproblems = Subproblems(Recourse(problem, start_run()), problem.law.listed()[0])
    with counted_transfers() as two_stages:
        assert subproblems.price(np.array([15.0, 15.0])).is_settled.all()
    with counted_transfers() as batch:
        mc2jax.solve_batch(LINEAR, cost=COSTS)
    # With all 4,096 and 8,192 slots these would be over 8 MB and 6 MB.
    assert two_stages.total < 3e5
    assert batch.total < 1e5


@pytest.mark.slow
def test_cooling_chains_stay_on_the_device_for_many_stages():
    run = start_run()
    cooling = Cooling(reduce(LINEAR), run, run.key(), Gated(0.1, 1e9, 1.3, 1.2), 1024, 2)
    cooling.advance()
    assert cooling.stage > 24
    assert cooling.kappa == pytest.approx(0.1 * run.policy.annealing.most_growth, rel=1e-3)
    with counted_transfers() as transfers:
        cooling.advance()
        mean, _ = cooling.mean_position, cooling.best
    assert transfers.total < cooling.padded_positions.nbytes / 50
    np.testing.assert_allclose(mean, cooling.positions.mean(axis=0))


@pytest.mark.slow
def test_many_particles_sweep_and_the_host_sees_the_best(use_policy):
    use_policy("gpu", annealing=dataclasses.replace(policy_for("gpu").annealing, integer_chunk=2e5))
    search = SweepSearch(KNAPSACK, start_run(), None)
    with counted_transfers() as transfers:
        points = np.concatenate([search.advance() for _ in range(4)])
    assert search._islands.x.shape == (2, 12, 256)
    assert search.positions.shape == (16, 12)
    assert transfers.total < search._islands.x.nbytes / 2
    assert (KNAPSACK.matrix @ points.T <= KNAPSACK.row_upper[:, None]).all()
    assert KNAPSACK.objective(points).min() == pytest.approx(oracle(KNAPSACK)[1])


@pytest.mark.parametrize("limit", [0.0, 4.0], ids=["pilots", "failures"])
def test_a_short_probability_is_the_cpus_own(limit, monkeypatch, use_policy):
    monkeypatch.setattr(estimating, "_compiled_log_weights", None)
    rows = np.random.default_rng(0).uniform(0, 0.5, (8, 4))
    arguments = np.zeros(4), np.eye(4), rows, np.full(8, limit)
    on_accelerator = mc2jax.normal_probability(*arguments)
    use_policy("cpu")
    assert on_accelerator == mc2jax.normal_probability(*arguments)
