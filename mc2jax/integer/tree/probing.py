"""Probing: fixes an integer at one end of its range, when a small pass empties all the rest.

The tree splits only on fractional integers. Where those splits merely move the fraction elsewhere,
it can grow without end, though some other integer has a side that is quickly ruled out.
"""

from collections.abc import Generator

import numpy as np

from mc2jax.integer.tree import scores
from mc2jax.integer.tree.expansion import Frontier
from mc2jax.integer.tree.passes import ParticleTree
from mc2jax.model.problem import Floats

_PARTICLES = 32
# Probing ends when this many more probes have come to nothing than have fixed an integer.
_PATIENCE = 6


def probe(tree: ParticleTree, rng: np.random.Generator) -> Generator[Floats, None, Frontier]:
    """Yield any points met on the way, and return a box that still holds every solution."""
    box = tree.expander.root()
    lower, upper = box.lower[0], box.upper[0]
    _, trials, failures = tree.expander.pseudo_costs()[..., tree.expander.model.kept[: len(lower)]]
    # A side whose children have often been empty is the likeliest to be empty as a whole.
    odds = (failures + rng.uniform(0.4, 0.6, failures.shape)) / (trials + failures + 1)
    patience = _PATIENCE
    for place in np.argsort(-odds, axis=None):
        is_up, variable = divmod(place, len(lower))
        end = lower[variable] if is_up else upper[variable]
        if lower[variable] == upper[variable] or np.isinf(end):
            continue
        rest = box._replace(lower=box.lower.copy(), upper=box.upper.copy())
        if is_up:
            rest.lower[0, variable] = end + 1
        else:
            rest.upper[0, variable] = end - 1
        if (yield from _is_empty(tree, rest, rng)):
            lower[variable] = upper[variable] = end
            patience += 1
        elif (patience := patience - 1) == 0:
            break
    return box


def _is_empty(
    tree: ParticleTree, box: Frontier, rng: np.random.Generator
) -> Generator[Floats, None, bool]:
    descent = tree.start(_PARTICLES, scores.for_optimising, rng.integers(2**32), box)
    while not (descent.is_exhausted or descent.has_dropped):
        leaves = descent.advance(4 * tree.costs.call)
        points = np.concatenate([leaves.x, descent.candidates])
        yield points
        if len(points):
            return False
    return descent.is_complete
