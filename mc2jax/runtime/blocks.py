"""How many programs of a batch each kind of device takes at once."""

import dataclasses
from typing import NamedTuple

from mc2jax.geometry.loops import one_kernel_options


class Layout(NamedTuple):
    """The items that a device has room for in one call, and how many of them share a `vmap`.

    With no `block` the device takes them in turn, in one compiled routine.
    """

    slots: int
    block: int | None


@dataclasses.dataclass(frozen=True)
class BlockSizes:
    """Limits on the tableau elements, and on the items, in one block and in one routine."""

    block_elements: int
    block_items: int
    blocks_per_call: int
    routine_elements: int = 0
    routine_items: int = 0


# A CPU's block stays in its cache. An accelerator's, not measured, has 128 MiB of tableaus.
_CPU = BlockSizes(2**15, 64, 8, routine_elements=2**20, routine_items=512)
_ACCELERATOR = BlockSizes(2**24, 2**13, 1)


def block_layout(rows: int, variables: int, is_quadratic: bool, platform: str) -> Layout:
    """The layout for programs of one shape. A routine cannot hold a Hessian's factorisations."""
    sizes = _CPU if platform == "cpu" else _ACCELERATOR
    elements = variables * (max(rows, 1) + variables * is_quadratic)
    # XLA aborts on a routine with an empty array, and a single row or column is quick anyway.
    if not is_quadratic and min(rows, variables) > 1 and one_kernel_options(platform):
        return Layout(min(max(sizes.routine_elements // elements, 2), sizes.routine_items), None)
    block = min(max(sizes.block_elements // elements, 1), sizes.block_items)
    return Layout(sizes.blocks_per_call * block, block)
