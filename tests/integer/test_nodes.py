"""The tree's compiled steps."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

from mc2jax.integer.nodes import program
from mc2jax.integer.presolve.tightening import presolve
from mc2jax.integer.tree.packing import Shape, pack
from tests.generations import generation, plant
from tests.helpers import assert_lowers_for_cuda, assert_mean
from tests.integer_models import queens

pytestmark = pytest.mark.usefixtures("x64")


def arrays(problem):
    model = presolve(problem)
    return jax.device_put(pack(model, Shape.needed_by(model).rounded_up(), 0).arrays)


def count_leaves(key, model, size, num_lanes, mesh=None):
    def step(population, key):
        population, (children, log_weight) = generation(
            key, model, population, np.inf, lambda children: 0 * children.shortfall, mesh
        )
        return population, (children.is_leaf * jax.numpy.exp(log_weight)).sum()

    last, counts = jax.lax.scan(step, plant(model, size, num_lanes), jax.random.split(key, 26))
    return counts.sum(), last.dropped_bound


def test_survivors_are_as_many_as_asked_and_their_chances_are_right():
    worth = np.append([8.0, 1, 1, 2, 0], np.zeros(2043))
    with np.errstate(divide="ignore"):
        logs = np.log(worth)
    keys = np.random.default_rng(0).integers(2**32, size=(400, 2), dtype=np.uint32)
    survivors = program.compiled_survivors("cpu")
    chances = np.exp([np.asarray(survivors(key, logs, np.int32(2)))[:5] for key in keys])
    assert (np.isfinite(chances).sum(axis=1) == 2).all()
    assert_mean(1 / chances, [1, 1, 1, 1, 0])
    np.testing.assert_allclose(chances.min(axis=0), [1, 0.25, 0.25, 0.5, np.inf])


@pytest.mark.slow
def test_generations_lower_for_cuda():
    counter = partial(count_leaves, size=8, num_lanes=4)
    assert_lowers_for_cuda(counter, jax.random.key(0), arrays(queens(5)))


@pytest.mark.slow
def test_generations_count_without_bias_on_several_lanes():
    counter, model = jax.jit(partial(count_leaves, size=2, num_lanes=2)), arrays(queens(6))
    counts, dropped = np.array([counter(jax.random.key(seed), model) for seed in range(80)]).T
    assert np.isfinite(dropped).all()
    assert_mean(counts, 4)


@pytest.mark.slow
def test_the_tree_lists_on_two_devices():
    script = """
import jax
jax.config.update("jax_enable_x64", True)
from mc2jax.integer.tree.passes import BranchingTree
from mc2jax.runtime.context import start_run
from tests.integer_models import queens
from tests.integer.test_tree import finished
tree = BranchingTree(queens(7), start_run())
leaves, descent = finished(tree)
print(len(tree.expander.lanes.record.gain.sharding.device_set), len(leaves.x), descent.is_complete)
"""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert output.split() == ["2", "40", "True"]
