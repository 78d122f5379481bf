"""What the particle tree's work costs. Its unit is about a nanosecond of one CPU core."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class TreeCosts:
    """The defaults were measured on an x86 server."""

    # One call of a compiled program from the host, and compiling the tree for a new shape.
    call: float = 6e5
    compilation: float = 2.5e9
    # The most for one call, for one child's pivots, and for one search's turn in `solve`.
    chunk: float = 5e7
    child: float = 2e8
    turn: float = 2.5e8
    # Tableaus that a device works on side by side, and the memory for them and for a frontier.
    lanes_per_device: int = 1
    lane_bytes: float = 1e9
    frontier_bytes: float = 4e8


def tree_costs_for(platform: str) -> TreeCosts:
    """No accelerator has been measured. It gets many lanes, as one could not keep it busy."""
    return TreeCosts() if platform == "cpu" else TreeCosts(lanes_per_device=256)
