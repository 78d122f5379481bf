"""A batch of sparse sweeps, in the form that every device takes."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from mc2jax.kernels.base import pytree, static
from mc2jax.kernels.sparse_sweep import Outline, SparseSweep


@pytree
class Stretch:
    """Which draws to take. Each depends on the key, on its own number and on its chain's.

    Attributes:
        num_taken: If given, only so many of the `num_draws` are taken, and the rest is undefined.
    """

    num_draws: int = static()
    thinning: ArrayLike = 1
    first_draw: ArrayLike = 0
    num_taken: ArrayLike | None = None

    @property
    def count(self) -> ArrayLike:
        return self.num_draws if self.num_taken is None else self.num_taken


@pytree
class Groups:
    """G sets of tables, each with the draws that its chains are to take."""

    sweep: SparseSweep
    stretch: Stretch
    outline: Outline = static()


class Chains(NamedTuple):
    """C chains in each group, with shape (G, C, ...).

    Attributes:
        words: Two of the chain's key, and then its number.
    """

    words: Array
    position: Array
    kappa: Array
