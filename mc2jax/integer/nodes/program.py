"""The paper's water-filled particles, on a branching tree.

Each particle is a weighted node. In each generation every node is split in two, each child is
tightened and bounded, and the children are water-filled back to N. A node whose integers are all
fixed is a leaf, and the leaves' weights estimate any sum over the solutions without bias. If no
child is ever dropped, the leaves are all the solutions.

A generation is made of `expand` and `survivors`. They take the live count as a traced number, so
that a host loop can run any N with the same compiled programs.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from mc2jax.drivers.mapping import replicated, sharded
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.loops import as_one_routine, put, take
from mc2jax.integer.nodes.bounding import Relaxation, bound_node
from mc2jax.integer.nodes.branching import PseudoCosts, Split, choose_split
from mc2jax.integer.nodes.model import Domain, NodeModel
from mc2jax.random.resampling import water_fill
from mc2jax.runtime.routines import routine_options
from mc2jax.simplex.dual import BasicSolution


class Nodes(NamedTuple):
    """Nodes along the leading axes. An infinite bound marks an empty place."""

    domain: Domain
    split: Split
    bound: Array


class Children(NamedTuple):
    """New nodes, with what their relaxations showed.

    Attributes:
        x, is_solved, is_leaf: As in `Bounded`.
        shortfall: A guess at how far the best solution lies above the bound.
        num_fractional: How many integers are not whole. With none, `x` may be a solution.
        work: What each cost, in nanoseconds as the device policy counts them.
    """

    nodes: Nodes
    x: Array
    shortfall: Array
    num_fractional: Array
    work: Array
    is_solved: Array
    is_leaf: Array


class Lanes(NamedTuple):
    """Working memory along the leading axis. Each lane visits its nodes one by one.

    Neighbours in the tree have similar domains, so each leaves a warm start for the next.
    """

    relaxation: Relaxation
    record: PseudoCosts


def new_lanes(
    model: NodeModel, count: int, mesh: Mesh | None = None, record: PseudoCosts | None = None
) -> Lanes:
    """Lanes, split over `mesh`, that will set up their tableaus when they first need them."""
    rows, size = model.matrix.shape

    def zeros(*shape: int, dtype: type = float) -> Array:
        return on_host(np.zeros((count, *shape), dtype))

    indices = (zeros(length, dtype=np.int32) for length in (size, rows, size + rows))
    numbers = zeros(rows, size), zeros(rows), zeros(size), zeros(size), zeros(rows), zeros()
    record = PseudoCosts._make(zeros(2 * size) + part for part in record or (0, 0, 0))
    lanes = Lanes(Relaxation(BasicSolution._make([*indices, *numbers]), zeros() - 1), record)
    return jax.device_put(lanes, _split_over(mesh))


@partial(jax.jit, static_argnames="mesh")
def copied_lanes(
    lanes: Lanes, pooled: PseudoCosts, sources: Array, mesh: Mesh | None
) -> tuple[Lanes, PseudoCosts]:
    """A lane with the tableau of each of the `sources`, and the record that they all start with.

    That is `pooled`, with which the old lanes started, plus all that each has learnt since.
    """
    pooled = jax.tree.map(
        lambda old, own: old + (own - old[None]).sum(axis=0), pooled, lanes.record
    )
    copies = Lanes(
        jax.tree.map(lambda part: part[sources], lanes.relaxation),
        jax.tree.map(lambda part: jnp.tile(part, (len(sources), 1)), pooled),
    )
    if mesh is not None:
        copies = lax.with_sharding_constraint(copies, _split_over(mesh))
    return copies, pooled


def _split_over(mesh: Mesh | None) -> NamedSharding | None:
    return None if mesh is None else NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _expand_lane(
    model: NodeModel, cutoff: Array, most_work: Array, lane: Lanes, parents: Nodes, count: Array
) -> tuple[Lanes, Children]:
    def bound_child(index: Array, lane: Lanes) -> tuple[Lanes, Children]:
        parent: Nodes = jax.tree.map(lambda part: take(part, index // 2), parents)
        is_up = index % 2 == 1
        domain = parent.split.child(parent.domain, is_up)
        # A pruned parent's children are made empty through the padding, and cost nothing to bound.
        is_pruned = (parent.bound > cutoff) | (parent.bound == jnp.inf)
        is_empty = is_pruned | (domain.lower[-1] > 0)
        domain = domain._replace(lower=put(domain.lower, len(domain.lower) - 1, is_empty))
        relaxation, bounded = bound_node(model, lane.relaxation, domain, cutoff, most_work)
        bound = jnp.maximum(bounded.bound, parent.bound)
        rise = jnp.minimum(bounded.bound, cutoff) - parent.bound
        taken = parent.split._replace(fraction=jnp.where(is_pruned, 0, parent.split.fraction))
        record = lane.record.after(taken, is_up, rise, bound == jnp.inf)
        split, shortfall, num_fractional = choose_split(model, record, bounded)
        child = Children(
            Nodes(bounded.domain, split, bound),
            bounded.x,
            shortfall,
            num_fractional,
            work=relaxation.vertex.work - lane.relaxation.vertex.work,
            is_solved=bounded.is_solved,
            is_leaf=bounded.is_leaf & (bound < jnp.inf),
        )
        return Lanes(relaxation, record), child

    def visit(index: Array, carry: tuple[Lanes, Children]) -> tuple[Lanes, Children]:
        lane, child = bound_child(index, carry[0])
        return lane, jax.tree.map(lambda slots, part: put(slots, index, part), carry[1], child)

    number = 2 * len(parents.bound)
    limits = jnp.zeros((number, len(model.cost)))
    floats, flags = jnp.zeros(number), jnp.zeros(number, bool)
    indices = jnp.zeros(number, jnp.int32)
    split = Split(indices, floats, floats)
    empty = Nodes(Domain(limits, limits), split, floats + jnp.inf)
    slots = Children(empty, limits, floats, indices, floats, flags, flags)
    return lax.fori_loop(0, 2 * count, visit, (lane, slots))


def expand(
    model: NodeModel,
    lanes: Lanes,
    parents: Nodes,
    counts: Array,
    cutoff: Array,
    most_work: Array,
    mesh: Mesh | None = None,
    *,
    one_routine: bool = False,
) -> tuple[Lanes, Children]:
    """Split nodes in two, and tighten and bound each child.

    Args:
        model: The model, in float64.
        lanes: L lanes.
        parents: With leading shape (L, B), in the tree's order.
        counts: How many of each lane's B parents to split, shape (L,).
        cutoff: A child that can hold no solution of at most this energy gets an infinite bound.
        most_work: The most to spend on one child's pivots.
        mesh: Devices to split the lanes over. Their number must divide L.
        one_routine: Whether to compile a lone lane with `as_one_routine`.

    Returns:
        The lanes, and children with leading shape (L, 2B).
    """

    def on_device(shared: tuple[NodeModel, Array, Array], own: tuple) -> tuple[Lanes, Children]:
        if len(own[-1]) > 1:
            return jax.vmap(partial(_expand_lane, *shared))(*own)
        alone = as_one_routine(_expand_lane) if one_routine else _expand_lane
        found = alone(*shared, *jax.tree.map(lambda part: part[0], own))
        return jax.tree.map(lambda part: part[None], found)

    lanes, children = sharded(on_device, (model, cutoff, most_work), (lanes, parents, counts), mesh)
    return lanes, replicated(children, mesh)


def survivors(key: Array, log_worth: Array, size: ArrayLike) -> Array:
    """Water-fill M nodes down to `size`, which is traced and less than M.

    Args:
        key: A JAX random key.
        log_worth: The logarithm of weight times score, or -inf for no node, shape (M,).
        size: How many to keep.

    Returns:
        The logarithm of each survivor's chance of surviving, and inf for the others, shape (M,).
    """
    count, heaviest = len(log_worth), log_worth.max()
    # `water_fill` keeps a fixed number, so the spare places go to dummies that are sure to stay.
    dummies = jnp.where(jnp.arange(count) >= size, 100.0, -jnp.inf)
    logs = jnp.concatenate([log_worth - jnp.where(heaviest > -jnp.inf, heaviest, 0), dummies])
    kept, raised = water_fill(key, logs, count, log=True)
    chances = jnp.where(raised > -jnp.inf, logs[kept] - raised, jnp.inf)
    return jnp.full(2 * count, jnp.inf).at[kept].set(chances)[:count]


@cache
def compiled_expand(platform: str) -> Callable[..., tuple[Lanes, Children]]:
    """`expand` as an outermost compiled call, which donates its lanes."""
    options = routine_options(platform)
    step = partial(expand, one_routine=options is not None)
    return jax.jit(step, static_argnums=6, donate_argnums=1, compiler_options=options)


@cache
def compiled_survivors(platform: str) -> Callable[..., Array]:
    return jax.jit(survivors, compiler_options=routine_options(platform))
