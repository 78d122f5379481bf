"""The one protocol that every kernel follows and every driver takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mc2jax.errors import InputError
from mc2jax.geometry.starts import AnyArray, StartCheck
from mc2jax.kernels.agreement import look_settled
from mc2jax.random.derivatives import is_traced

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled in, so a new value retraces."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX traces, as a kernel must be.

    Args:
        cls: A class with annotated fields.

    Returns:
        The same class, registered as a pytree.

    Example:
        >>> @pytree
        ... class Walk(Kernel):
        ...     scale: float
        >>> jax.tree.leaves(Walk(2.0))
        [2.0]
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class State(NamedTuple):
    """Where a chain is. Drivers return states with leading axes for the chains and the draws.

    Attributes:
        position: x, shape (d,).
        energy: f(x), a scalar.

    Example:
        >>> State(jnp.zeros(2), jnp.zeros(())).position.shape
        (2,)
    """

    position: Array
    energy: Array

    @property
    def settled(self) -> Array:
        """For draws of shape (chains, draws, d), whether the chains agree from the first draw on.

        It is split R-hat on each coordinate and on the energy, so it works under `jit`, and on
        draws whose burn-in you have cut off. It is false for fewer than 20 draws. Chains that
        share a start and all miss the same mode agree too.
        """
        if jnp.ndim(self.position) < 3:
            raise InputError("only draws, of shape (chains, draws, d), can be judged as settled")
        return look_settled(self.position, self.energy)


class Info(NamedTuple):
    """What a step reports beside the new state. Each field is a scalar.

    Attributes:
        expected_energy: An estimate of the mean energy, Rao-Blackwellised where possible.
        saw_nan: Whether a user's function returned NaN, which counts as infeasible.
        acceptance: The share of the step's moves that were made and not refused, in [0, 1].

    Example:
        >>> Info(expected_energy=jnp.zeros(())).saw_nan
        False
    """

    expected_energy: Array
    saw_nan: ArrayLike = False
    acceptance: ArrayLike = 1.0


class BoundKernel(NamedTuple):
    """A kernel at one κ, in the shape of a BlackJAX sampling algorithm.

    Attributes:
        init: Maps a position, shape (d,), and an unused key to a `State`.
        step: Maps a key and a `State` to the next `State` and an `Info`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
        >>> init, step = kernel.bind(1.0)
        >>> float(init([0.25]).energy)
        0.5
    """

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


class Kernel:
    """A Markov transition that keeps the law exp(-κ f(x)) on a set, for one chain.

    A kernel is a pytree, so it passes through `jit` and `vmap` and new values in its arrays do
    not recompile. A subclass needs `energy` and `step`, and every driver then takes it.

    Attributes:
        differentiable: Whether `step` is continuous in its inputs for a fixed key, so that its
            derivative is the law's. If not, `run_chains` and `estimate` raise under `grad`.

    Example:
        >>> @pytree
        ... class StandardNormal(Kernel):
        ...     def energy(self, position):
        ...         return jnp.sum(position**2) / 2
        ...
        ...     def step(self, key, state, kappa, ceiling=None):
        ...         state = self.init(jax.random.normal(key, state.position.shape) / kappa**0.5)
        ...         return state, Info(state.energy)
        >>> float(StandardNormal().init([3.0, 4.0]).energy)
        12.5
    """

    differentiable: ClassVar[bool] = False

    def energy(self, position: Array) -> Array:
        """The function f of the law exp(-κ f).

        Args:
            position: Shape (d,).

        Returns:
            A scalar.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> float(kernel.energy(jnp.array([0.25])))
            0.5
        """
        raise NotImplementedError

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        """Move one chain by one sweep.

        Args:
            key: A JAX random key.
            state: From `init` or an earlier step.
            kappa: The inverse temperature, a scalar.
            ceiling: If given, the law is restricted to f(x) <= ceiling.

        Returns:
            The next state, and what the step reports.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init([0.25]), 1e3)
            >>> round(float(info.expected_energy), 4)  # 1/κ
            0.001
        """
        raise NotImplementedError

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        """The state of a chain at a position.

        Args:
            position: A point of the set, shape (d,).
            key: Unused. BlackJAX passes one.

        Returns:
            The position, and the energy there.

        Raises:
            InputError: The position is concrete, and is outside the set, or the set has no
                interior. A traced position is not checked here: see `check_starts`.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> float(kernel.init([0.25]).energy)
            0.5
        """
        position = jnp.asarray(position)
        if not is_traced(position):
            # Under jit, JAX's own indexing would make even a concrete position traced.
            require_starts(self, np.asarray(position)[None])
        return State(position, self.energy(position))

    def check_starts(self, positions: AnyArray) -> StartCheck:
        """Find starts that are outside the set, or a set that has no interior.

        Every driver asks this first. A kernel that knows no limits finds nothing wrong.

        Args:
            positions: Shape (chains, d). A NumPy array is checked in NumPy, and a JAX one in JAX.

        Returns:
            `outside`, booleans of shape (chains,), and `no_interior`, one boolean.

        Raises:
            InputError: The positions have the wrong shape.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> kernel.check_starts(np.array([[0.0], [1.5]])).outside.tolist()
            [False, True]
        """
        return StartCheck(np.zeros(len(positions), bool))

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        """Fit the kernel to where the chains are, and say how far they lag behind κ.

        Args:
            positions: Shape (chains, d).
            kappa: The κ that the chains last ran at.

        Returns:
            A kernel with the same law, and the lag: a scalar that is at most about 1 in
            equilibrium. A kernel that cannot tell reports 1.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> _, lag = jax.jit(kernel.adapt)(jnp.array([[0.25]]), 100.0)
            >>> round(float(lag))
            50
        """
        return self, jnp.ones((), jnp.result_type(kappa))

    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        """Find what no number of sweeps would mend, and chains that agree would not show.

        Args:
            positions: Shape (chains, d).
            kappa: The κ that the chains ran at.

        Returns:
            A boolean, true if the law is improper along a direction, is narrower than rounding,
            or cannot be crossed by the kernel's moves. A kernel that cannot tell says false.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], jnp.inf), [-2.0])
            >>> bool(jax.jit(kernel.is_stuck)(jnp.ones((1, 1)), 1.0))
            True
        """
        return jnp.array(False)

    def refresh(self) -> Self:
        """Clear the rounding error that many adaptations leave.

        Returns:
            A kernel with the same law and the same moves.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> kernel.refresh().cost.tolist()
            [2.0]
        """
        return self

    def bind(self, kappa: ArrayLike) -> BoundKernel:
        """Fix κ, for `blackjax.util.run_inference_algorithm` and the like.

        Args:
            kappa: The inverse temperature, a scalar.

        Returns:
            The functions `init(position)` and `step(key, state)`. For a bad start, `init`
            raises `InputError`, or gives NaN if it is traced.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> float(kernel.bind(1.0).init([0.25]).energy)
            0.5
        """

        def init(position: ArrayLike, key: Array | None = None) -> State:
            state = self.init(position)
            if not is_traced((self, state)):
                return state
            return nan_where(bad_starts(self, state.position[None])[0], state)

        return BoundKernel(init, lambda key, state: self.step(key, state, kappa))

    def replace(self, **changes: Any) -> Self:
        """Copy the kernel with new values in some fields.

        Args:
            **changes: The new values, by field name.

        Returns:
            A kernel of the same class.

        Raises:
            TypeError: The kernel has no such field.

        Example:
            >>> from mc2jax import geometry, kernels
            >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0])
            >>> float(kernel.replace(cost=jnp.array([4.0])).init([0.25]).energy)
            1.0
        """
        kernel: Any = self
        return dataclasses.replace(kernel, **changes)


def require_starts(kernel: Kernel, positions: ArrayLike) -> None:
    """Raise `InputError` for concrete starts from which the kernel would give nonsense.

    Under jit, whatever is computed from concrete arrays is traced too, and then goes unchecked.
    """
    if is_traced((kernel, positions)):
        return
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        check = kernel.check_starts(np.atleast_2d(np.asarray(positions)))
        # A kernel's function may close over a traced value.
        if not is_traced(check):
            check.require()


@jax.jit
def bad_starts(kernel: Kernel, positions: ArrayLike) -> Array:
    """The same check for traced arrays: whether each chain would give nonsense."""
    positions = jnp.atleast_2d(jnp.asarray(positions))
    kernel, positions = jax.lax.stop_gradient((kernel, positions))
    check = kernel.check_starts(positions)
    return jnp.logical_or(check.outside, check.no_interior)


def nan_where(bad: Array, tree: T) -> T:
    """The tree with NaN in its floats where `bad`, which spans their leading axes, is true."""

    def spoil(leaf: Array) -> Array:
        if isinstance(leaf, Kernel) or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        factor = jnp.where(bad, jnp.nan, 1).astype(jnp.result_type(leaf))
        # A product, unlike a choice, makes the derivative NaN too.
        return leaf * jnp.expand_dims(factor, range(bad.ndim, jnp.ndim(leaf)))

    return jax.tree.map(spoil, tree, is_leaf=lambda node: isinstance(node, Kernel))


def whole_batch(size: int, tree: T, is_batched: Any) -> T:
    """For a `custom_vmap` rule: the tree with the batch's axis on every leaf."""

    def with_axis(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(with_axis, tree, is_batched)
