"""The protocol of kernels that step many chains at once, with the chains on the last axis.

Each chain is then a *lane* of every vector instruction, and all lanes read the same coefficients.
"""

from typing import Any, ClassVar

from jax import Array

from mc2jax.kernels.base import Kernel
from mc2jax.random.counters import Noise


class LaneKernel(Kernel):
    """A frozen kernel for `drivers.lanes.run_lanes`. It has no step for a single chain.

    A lane's result must not depend on the other lanes, so that a seed gives the same draws however
    the chains are split.

    Attributes:
        is_one_routine: Whether a CPU should compile all its loops into one routine, which then
            cannot hold a scatter or a sort. See `geometry.loops`.
    """

    is_one_routine: ClassVar[bool] = False

    def enter(self, positions: Array) -> Any:
        """The state of chains at positions of shape (d, lanes).

        It is made afresh for each draw, so rounding cannot build up in it.
        """
        raise NotImplementedError

    def sweep(self, noise: Noise, state: Any, kappa: Array) -> Any:
        """The state after one sweep, which has `noise` to itself."""
        raise NotImplementedError

    def leave(self, state: Any) -> Array:
        """The positions in a state, shape (d, lanes)."""
        raise NotImplementedError

    def require_sound(self, dimension: int) -> None:
        """Raise `ValueError` if a stored kernel has an index or a shape that cannot be right."""
        raise NotImplementedError
