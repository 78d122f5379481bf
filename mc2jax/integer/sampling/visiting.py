"""Runs chains on many sets of one shape, visiting them in a given order."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import chain_keys, repeat
from mc2jax.kernels.base import Kernel


@partial(jax.jit, static_argnames="mesh")
def visit_sets(
    key: Array,
    kernels: Kernel,
    positions: ArrayLike,
    visits: ArrayLike,
    kappa: ArrayLike,
    thinning: ArrayLike,
    mesh: Mesh | None = None,
) -> tuple[Array, Array]:
    """Give each of G lanes a chain on each of B sets, and move one of them at each visit.

    Args:
        key: A JAX random key.
        kernels: B kernels of one shape, stacked along a leading axis.
        positions: Feasible starts, shape (G, B, d).
        visits: The sets that each lane visits in turn, shape (G, M).
        kappa: The inverse temperature.
        thinning: Sweeps per visit.
        mesh: Devices to split the lanes over. Their number must divide G.

    Returns:
        The last positions, shape (G, B, d), and the draw of each visit, shape (G, M, d).
    """

    def one(shared: tuple, lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        (kernels, kappa, thinning), (key, positions, visits) = shared, lane

        def visit(positions: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            number, chosen = step
            kernel = jax.tree.map(lambda part: part[chosen], kernels)
            state = kernel.init(positions[chosen])
            state = repeat(kernel, jax.random.fold_in(key, number), state, kappa, thinning)
            return positions.at[chosen].set(state.position), state.position

        return lax.scan(visit, positions, (jnp.arange(len(visits)), visits))

    lanes = chain_keys(key, jnp.shape(visits)[0]), positions, visits
    return replicated(map_batch(one, (kernels, kappa, thinning), lanes, mesh), mesh)
