"""The one protocol that every kernel follows and every driver takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled in, so a new value retraces."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields JAX traces."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class State(NamedTuple):
    """One chain: its position, shape (d,), and the energy f there."""

    position: Array
    energy: Array


class Info(NamedTuple):
    """A step's by-products.

    Attributes:
        expected_energy: An estimate of the mean energy, Rao-Blackwellised where possible.
        saw_nan: Whether a user's function returned NaN, which counts as infeasible.
    """

    expected_energy: Array
    saw_nan: ArrayLike = False


class BoundKernel(NamedTuple):
    """A kernel at one κ, in the shape of a BlackJAX sampling algorithm."""

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


class Kernel:
    """A Markov transition that keeps the law exp(-κ f(x)) on a set, for one chain.

    A kernel is a pytree, so it passes through `jit` and `vmap` and new values in its arrays do
    not recompile. A subclass needs `energy` and `step`.
    """

    def energy(self, position: Array) -> Array:
        """The function f."""
        raise NotImplementedError

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        """One sweep. With a `ceiling`, the law is restricted to f(x) <= ceiling."""
        raise NotImplementedError

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        """The state at a feasible position. The key is unused; BlackJAX passes one."""
        position = jnp.asarray(position)
        return State(position, self.energy(position))

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        """Fit the kernel to chains of shape (chains, d), and say how far they lag behind κ.

        The lag is at most about 1 in equilibrium. A kernel that cannot tell reports 1.
        """
        return self, jnp.ones((), jnp.result_type(kappa))

    def refresh(self) -> Self:
        """Clear the rounding error that many adaptations leave."""
        return self

    def bind(self, kappa: ArrayLike) -> BoundKernel:
        """Fix κ, for `blackjax.util.run_inference_algorithm` and the like."""
        return BoundKernel(self.init, lambda key, state: self.step(key, state, kappa))

    def replace(self, **changes: Any) -> Self:
        kernel: Any = self
        return dataclasses.replace(kernel, **changes)
