"""Fills the pool of a solved model: first with tied optima, then with the next best."""

import math

import numpy as np

from mc2jax.integer.tree import scores
from mc2jax.integer.tree.passes import ParticleTree
from mc2jax.results.incumbent import Incumbent


def fill_pool(incumbent: Incumbent, whole: ParticleTree, size: int, work: float) -> None:
    """Offer the leaves of two passes of the tree, each of which stops after `work`."""
    for most_energy in (incumbent.energy + 1e-9 * abs(incumbent.energy), math.inf):
        descent = whole.start(2 * size, scores.for_optimising, whole.run.seed)
        enough = whole.work + work
        while not descent.is_exhausted and whole.work < enough:
            if incumbent.pool_threshold <= incumbent.energy:
                return
            descent.most_energy = min(most_energy, incumbent.pool_threshold)
            leaves = descent.advance()
            incumbent.offer_all(np.concatenate([leaves.x, descent.candidates]))
