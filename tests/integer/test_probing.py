"""Probing loses no solution, and settles what splits on fractions cannot."""

import numpy as np
import pytest

from mc2jax import Problem
from mc2jax.integer.tree import scores
from mc2jax.integer.tree.passes import BranchingTree, Pass
from mc2jax.integer.tree.probing import probe
from mc2jax.runtime.context import start_run
from tests.integer_models import KINDS, enumerated, pattern_of, random_mip

pytestmark = pytest.mark.usefixtures("x64")


def probed(tree):
    steps = probe(tree, np.random.default_rng(0))
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("kind", KINDS)
def test_the_probed_node_holds_every_solution(kind):
    for seed in range(4):
        problem, twin = random_mip(seed, kind)
        tree, found = BranchingTree(problem, start_run()), set()
        if not tree.is_empty:
            tree_pass = Pass(tree, 10_000, scores.for_counting, root=probed(tree))
            found = {pattern_of(problem, x) for leaves in tree_pass.run() for x in leaves.x}
        assert found == set(enumerated(twin))


def test_integers_that_only_a_search_can_fix_are_fixed():
    # The rows' whole solutions are the multiples of (7, 11, 13), and only zero is within bounds.
    rows = [[-2, -7, 7], [7, 5, -8]]
    problem = Problem(np.zeros(3), rows, 0, 0, upper=12, integrality=1)
    tree = BranchingTree(problem, start_run())
    assert tree.expander.root().upper.any() and not probed(tree).upper.any()
