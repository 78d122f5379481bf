"""The tree's compiled steps joined into whole generations, so that one program can run a pass."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.integer.nodes.branching import Split
from mc2jax.integer.nodes.model import Domain, NodeModel
from mc2jax.integer.nodes.program import Children, Lanes, Nodes, expand, new_lanes, survivors

# What the pivots of one child may spend.
_MOST_WORK = 1e9


class Population(NamedTuple):
    """The tree between generations.

    Attributes:
        lanes: L lanes.
        nodes: N nodes, with the live ones first and in the tree's order.
        log_weight: Shape (N,).
        dropped_bound: The least bound of a node that water-filling dropped, or inf.
    """

    lanes: Lanes
    nodes: Nodes
    log_weight: Array
    dropped_bound: Array


def plant(model: NodeModel, size: int, num_lanes: int = 1) -> Population:
    """Room for `size` nodes, of which the first is the whole model. The lanes divide them."""
    variables = len(model.cost)
    domain = Domain(*(jnp.tile(part[:variables], (size, 1)) for part in (model.lower, model.upper)))
    split = Split(jnp.full(size, variables - 1, jnp.int32), jnp.zeros(size), jnp.zeros(size))
    bound = jnp.where(jnp.arange(size) == 0, -jnp.inf, jnp.inf)
    nodes = Nodes(domain, split, bound)
    return Population(new_lanes(model, num_lanes), nodes, jnp.zeros(size), jnp.array(jnp.inf))


def generation(
    key: Array,
    model: NodeModel,
    population: Population,
    cutoff: ArrayLike,
    log_score: Callable[[Children], Array],
    mesh: Mesh | None = None,
) -> tuple[Population, tuple[Children, Array]]:
    """Split all N nodes, and water-fill the children that are not leaves back to N.

    Args:
        key: A JAX random key.
        model: The model, in float64.
        population: From `plant`, or from the last generation.
        cutoff: The most energy that a solution may have.
        log_score: Maps the 2N children to finite numbers, shape (2N,). Any choice is unbiased,
            and the best is the logarithm of what each child's solutions add up to.
        mesh: Devices to split the lanes over.

    Returns:
        The next population, and the 2N children with the logarithms of their weights. A leaf's
        point still has to be checked against the model.
    """
    size, num_lanes = len(population.log_weight), len(population.lanes.relaxation.paid_at)
    parents = jax.tree.map(
        lambda part: part.reshape(num_lanes, -1, *part.shape[1:]), population.nodes
    )
    counts = (parents.bound < jnp.inf).sum(axis=1, dtype=jnp.int32)
    cutoff, most_work = jnp.asarray(cutoff, float), jnp.asarray(_MOST_WORK, float)
    lanes, children = expand(model, population.lanes, parents, counts, cutoff, most_work, mesh)
    children = jax.tree.map(lambda part: part.reshape(2 * size, *part.shape[2:]), children)

    bound, log_weight = children.nodes.bound, jnp.repeat(population.log_weight, 2)
    is_open = (bound < jnp.inf) & ~children.is_leaf
    log_worth = jnp.where(is_open, log_weight + log_score(children), -jnp.inf)
    log_chance = survivors(key, log_worth, size)
    stays = log_chance < jnp.inf
    kept = jnp.argsort(~stays, stable=True)[:size]
    nodes = children.nodes._replace(bound=jnp.where(stays, bound, jnp.inf))
    dropped_bound = jnp.where(is_open & ~stays, bound, jnp.inf).min()
    population = Population(
        lanes,
        jax.tree.map(lambda part: part[kept], nodes),
        jnp.where(stays, log_weight - log_chance, 0)[kept],
        jnp.minimum(population.dropped_bound, dropped_bound),
    )
    return population, (children, log_weight)
