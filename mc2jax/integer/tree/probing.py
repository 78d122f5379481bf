"""Probing: fixes an integer at one end of its range, when a small pass empties all the rest.

The tree splits only on fractional integers. Where those splits merely move the fraction elsewhere,
it can grow without end, though some other integer has a side that is quickly ruled out.
"""

from collections.abc import Generator

import numpy as np

from mc2jax.integer.tree import scores
from mc2jax.integer.tree.expansion import Frontier
from mc2jax.integer.tree.passes import BranchingTree, Pass
from mc2jax.model.problem import Floats

_PASS_SIZE = 32
# Probing ends when this many more probes have come to nothing than have fixed an integer.
_PATIENCE = 6


def probe(tree: BranchingTree, rng: np.random.Generator) -> Generator[Floats, None, Frontier]:
    """Yield any points met on the way, and return a node that still holds every solution."""
    node = tree.expander.root()
    lower, upper = node.lower[0], node.upper[0]
    _, trials, failures = tree.expander.pseudo_costs()[..., tree.expander.model.kept[: len(lower)]]
    # A side whose children have often been empty is the likeliest to be empty as a whole.
    odds = (failures + rng.uniform(0.4, 0.6, failures.shape)) / (trials + failures + 1)
    patience = _PATIENCE
    for place in np.argsort(-odds, axis=None):
        is_up, variable = divmod(place, len(lower))
        end = lower[variable] if is_up else upper[variable]
        if lower[variable] == upper[variable] or np.isinf(end):
            continue
        rest = node._replace(lower=node.lower.copy(), upper=node.upper.copy())
        if is_up:
            rest.lower[0, variable] = end + 1
        else:
            rest.upper[0, variable] = end - 1
        if (yield from _is_empty(tree, rest, rng)):
            lower[variable] = upper[variable] = end
            patience += 1
        elif (patience := patience - 1) == 0:
            break
    return node


def _is_empty(
    tree: BranchingTree, node: Frontier, rng: np.random.Generator
) -> Generator[Floats, None, bool]:
    tree_pass = Pass(tree, _PASS_SIZE, scores.for_optimising, rng.integers(2**32), root=node)
    for leaves in tree_pass.run(chunk=4 * tree.costs.call):
        points = np.concatenate([leaves.x, tree_pass.candidates])
        yield points
        if len(points):
            return False
        if tree_pass.is_exhausted or tree_pass.has_dropped:
            break
    return tree_pass.is_complete
