"""Models of genome size, and how time and memory grow with the nonzeros."""

import numpy as np
from scipy import sparse

from mc2jax import Problem


def flow_network(nodes: int, seed: int = 0) -> Problem:
    """Circulations with capacities on a ring, each node joined to three of the next ten."""
    rng = np.random.default_rng(seed)
    tails = np.repeat(np.arange(nodes), 3)
    hops = np.column_stack([np.ones(nodes, int), rng.integers(2, 11, (nodes, 2))]).ravel()
    heads = (tails + hops * np.tile([1, -1, 1], nodes)) % nodes
    ends = sparse.eye_array(nodes, format="csc")
    capacities = 10 ** rng.uniform(0, 2, len(tails))
    return Problem(
        rng.normal(size=len(tails)), ends[:, heads] - ends[:, tails], 0, 0, 0, capacities
    )
