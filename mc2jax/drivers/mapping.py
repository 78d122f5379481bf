"""Maps a function over a batch, on one device or sharded over several."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def map_batch(function: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    """`function(shared, item)` for each item on the leading axis of `batch`, split over `mesh`."""
    return sharded(jax.vmap(function, (None, 0)), shared, batch, mesh)


def map_in_turn(function: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    """Like `map_batch`, but each device takes its items one by one, so branches stay branches."""

    def mapped(shared: Any, batch: Any) -> Any:
        return lax.map(partial(function, shared), batch)

    return replicated(sharded(mapped, shared, batch, mesh), mesh)


def map_blocks(
    function: Callable[[Any], Any], batch: Any, *, size: int = 64, mesh: Mesh | None = None
) -> Any:
    """`jax.vmap(function)(batch)`, split over `mesh` and taken `size` items at a time.

    A block stays in a CPU's cache, and its loops wait only for its own slowest item. On a GPU, use
    a large size.

    Args:
        function: Maps one item to a pytree of arrays.
        batch: A pytree of arrays, with the items on the leading axis.
        size: How many items make a block.
        mesh: Devices to split the items over. Their number must divide the items'.

    Returns:
        The function's results, with the items on the leading axis.

    Example:
        >>> map_blocks(jax.numpy.sum, jax.numpy.ones((3, 2)), size=2).tolist()
        [2.0, 2.0, 2.0]
    """
    return sharded(lambda _, items: lax.map(function, items, batch_size=size), None, batch, mesh)


def sharded(mapped: Callable[..., Any], shared: Any, batch: Any, mesh: Mesh | None) -> Any:
    if mesh is None:
        return mapped(shared, batch)
    split = PartitionSpec(mesh.axis_names)
    specs = (PartitionSpec(), split)
    program = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return program(shared, batch)


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """A whole copy of each array on every device."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def placed(tree: Any, mesh: Mesh | None) -> Any:
    """From the host, arrays as a `replicated` result lies, so that one program serves both."""
    return jax.device_put(tree, mesh and NamedSharding(mesh, PartitionSpec()))
