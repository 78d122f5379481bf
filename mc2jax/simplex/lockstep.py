"""Control flow for code that runs under `vmap`, where all the items take every step together."""

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def for_any_item(condition: Array) -> Array:
    """The condition itself, or under `vmap` whether it holds for any item.

    A loop or branch on this stays a real one, with one counter for all the items. Its body must
    leave alone the items for which the condition is false.
    """
    return condition


@for_any_item.def_vmap
def _over_items(size: int, is_mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_item(condition.any()), False
