"""The sparse sweep as a kernel, for every driver.

`SparseGibbs` keeps a dense kernel, which adapts the basis, and lists that basis's nonzeros in JAX.
`FixedSparseGibbs` is for models with no room for a dense tableau. The host lists theirs, once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from mc2jax.errors import InputError
from mc2jax.geometry.loops import call_as_routine
from mc2jax.geometry.polytope import Basis
from mc2jax.geometry.starts import AnyArray, StartCheck, require_dimension, tolerance
from mc2jax.geometry.terms import Terms
from mc2jax.kernels.base import Info, Kernel, State, pytree, static
from mc2jax.kernels.gaussian import GaussianGibbs
from mc2jax.kernels.lanes import sparse_draws
from mc2jax.kernels.levels import Wrapper
from mc2jax.kernels.linear import LinearGibbs
from mc2jax.kernels.mixed import Triples
from mc2jax.kernels.sparse_sweep import Energy, Outline, SparseSweep
from mc2jax.kernels.sweep_batch import Stretch
from mc2jax.random.base import EXACT
from mc2jax.random.derivatives import not_differentiable

T = TypeVar("T")
_SLICES = "it cuts each chord at a random level"


class SweepsSparsely(Kernel):
    """A kernel whose step is its `sweep`."""

    sweep: SparseSweep

    def outline(self) -> Outline:
        """One that holds for any basis that the kernel may take."""
        raise NotImplementedError

    @not_differentiable("sparse_gibbs", _SLICES)
    def draws(
        self, key: Array, positions: Array, numbers: Array, kappa: ArrayLike, stretch: Stretch
    ) -> State:
        """Draws of chains with those numbers, in one routine and with shape (chains, draws)."""
        drawn = sparse_draws(self.sweep, key, positions, numbers, kappa, stretch, self.outline())
        return State(drawn, jax.vmap(jax.vmap(self.energy))(drawn))

    def steps(self, key: Array, state: State, kappa: ArrayLike, count: ArrayLike) -> State:
        """Several sweeps of one chain."""
        drawn = self.draws(
            key, state.position[None], jnp.zeros(1, np.uint32), kappa, Stretch(1, count)
        )
        return State(drawn.position[0, 0], drawn.energy[0, 0])

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        if ceiling is not None:
            return self._step_under(key, state, kappa, ceiling)
        state = self.steps(key, state, kappa, 1)
        return state, Info(state.energy)

    def _step_under(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike
    ) -> tuple[State, Info]:
        raise InputError(
            "a sweep under a ceiling needs a dense tableau, and the model is too large"
        )


@pytree
class SparseGibbs(SweepsSparsely, Wrapper):
    """The kernel of `sparse_gibbs`. `sweep` has the nonzeros of the basis of `inner`."""

    inner: LinearGibbs | GaussianGibbs
    sweep: SparseSweep

    @classmethod
    def before_adapting(cls, inner: LinearGibbs | GaussianGibbs, rows: Terms) -> "SparseGibbs":
        """A kernel that does not move until it is adapted, which spares listing a basis twice."""
        shapes = _listed.eval_shape(inner, rows)
        empty = jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), shapes)
        return cls(inner, empty._replace(rows=rows))

    def outline(self) -> Outline:
        return Outline(len(self.inner.basis.basic) + 1, isinstance(self.inner, GaussianGibbs))

    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        inner, lag = self.inner.adapt(positions, kappa)
        # The rounding that pivots leave would pass for nonzeros.
        inner = inner.refresh()
        return self.replace(inner=inner, sweep=_listed(inner, self.sweep.rows)), lag

    def refresh(self) -> Self:
        return self

    def _step_under(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike
    ) -> tuple[State, Info]:
        return self.inner.step(key, state, kappa, ceiling)


@jax.jit
def _listed(kernel: LinearGibbs | GaussianGibbs, rows: Terms) -> SparseSweep:
    """The tables of the kernel's basis. They have room for any basis, so their shapes stay."""
    basis, size, dtype = kernel.basis, kernel.polytope.dimension, kernel.slack.dtype
    curvature = kernel.curvature if isinstance(kernel, GaussianGibbs) else None
    moves, walls, hessian = _as_routine(_tables, basis, *kernel.polytope[1:], curvature)
    spread = jnp.asarray(2 if kernel.overrelaxation is None else kernel.overrelaxation, dtype)
    counts = jnp.uint32(size), jnp.uint32(len(rows.starts) - 1)
    return SparseSweep(*counts, rows, moves, walls, _energy(kernel, hessian), spread)


def _as_routine(function: Callable[..., T], *arguments: Any) -> T:
    """Under `vmap` the items take turns, as its loops would otherwise become scatters."""
    return sequential_vmap(partial(call_as_routine, function))(*arguments)


def _tables(
    basis: Basis, lower: Array, upper: Array, curvature: Array | None
) -> tuple[Terms, Terms, Terms]:
    """The moves, the walls and the Hessian along each direction."""
    nonbasic, basic, rates = basis
    size, places = len(rates), jnp.broadcast_to(basic, rates.shape)
    if nonbasic is not None:
        # Smaller rates are what rounding has left of zeros.
        rates = jnp.where(jnp.abs(rates) > float(jnp.finfo(rates.dtype).eps) ** 0.8, rates, 0)
        rates = jnp.concatenate([jnp.ones((size, 1), rates.dtype), rates], axis=1)
        places = jnp.concatenate([nonbasic[:, None], places], axis=1)
    hessian = Terms.empty(size, rates.dtype)
    if curvature is not None:
        pulls = rates * curvature[places]
        hessian = Terms.compacted(places, pulls, pulls != 0)

    # Each direction has a row for the walls ahead, and then one for those behind.
    wall_places = places.repeat(2, axis=0)
    weights = np.resize([1, -1], (2 * size, 1)).astype(rates.dtype) / rates.repeat(2, axis=0)
    offsets = weights * jnp.where(weights > 0, upper[wall_places], lower[wall_places])
    walls = Terms.compacted(wall_places, weights, jnp.isfinite(offsets), offsets=offsets)
    return Terms.compacted(places, rates, rates != 0, group=2), walls, hessian


def _energy(kernel: LinearGibbs | GaussianGibbs, hessian: Terms) -> Energy | None:
    if kernel.cost is None and kernel.tilt is None:
        return None
    basis, (rows, size) = kernel.basis, kernel.polytope.matrix.shape
    zeros = jnp.zeros(size, kernel.slack.dtype)
    slopes, tilts = (
        zeros if vector is None else basis.derivative(jnp.pad(vector, (0, rows)))
        for vector in (kernel.cost, kernel.tilt)
    )
    if isinstance(kernel, LinearGibbs):
        return Energy(hessian, slopes, tilts, zeros)
    bends = basis._replace(tableau=basis.tableau**2).derivative(kernel.curvature)
    return Energy(
        hessian, slopes - basis.derivative(kernel.curvature * kernel.centre), tilts, bends
    )


@pytree
class FixedSparseGibbs(SweepsSparsely):
    """Sweeps along the axes of `lower <= (x, matrix @ x) <= upper`, and never adapts.

    The energy is `cost @ x + curvature @ entries ** 2 / 2`, with no curvature for a linear one.
    """

    sweep: SparseSweep
    matrix: Triples
    lower: Array
    upper: Array
    cost: Array
    curvature: Array | None
    sweep_outline: Outline = static()

    def outline(self) -> Outline:
        return self.sweep_outline

    def with_cost(self, cost: Array) -> Self:
        energy = self.sweep.energy
        assert energy is not None
        return self.replace(
            cost=cost, sweep=self.sweep._replace(energy=energy._replace(slopes=cost))
        )

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return super().init(jnp.asarray(position, self.cost.dtype))

    def energy(self, position: Array) -> Array:
        energy = jnp.dot(self.cost, position, precision=EXACT)
        if self.curvature is None:
            return energy
        return energy + jnp.sum(self.curvature * self._entries(position[:, None])[:, 0] ** 2) / 2

    def check_starts(self, positions: AnyArray) -> StartCheck:
        require_dimension(positions, len(self.cost))
        xp, x = positions.__array_namespace__(), positions.astype(self.cost.dtype).T
        absolute = self.replace(matrix=self.matrix._replace(values=abs(self.matrix.values)))
        give = tolerance(self.cost, positions) * (1 + absolute._entries(xp.abs(x)))
        entries, (lower, upper) = self._entries(x), xp.stack([self.lower, self.upper])[..., None]
        return StartCheck(~((entries >= lower - give) & (entries <= upper + give)).all(axis=0))

    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        energy, walls = self.sweep.energy, jnp.diff(self.sweep.walls.starts).reshape(-1, 2)
        if energy is None:
            return (walls == 0).any()
        slopes, kappa = kappa * energy.slopes + energy.tilts, jnp.asarray(kappa)
        never_rises = jnp.stack([slopes <= 0, slopes >= 0], axis=1)
        return ((walls == 0) & never_rises & (kappa * energy.bends == 0)[:, None]).any()

    def _entries(self, x: AnyArray) -> AnyArray:
        """Shape (d, chains) to (d + k, chains)."""
        rows = self.matrix.times(x, len(self.lower) - len(x))
        return (np if isinstance(x, np.ndarray) else jnp).concatenate([x, rows])


@not_differentiable("sparse_gibbs", _SLICES)
def sparse_gibbs(kernel: Kernel) -> Kernel:
    """Make a Gibbs kernel's sweep cost only as much as the nonzeros of its basis.

    This is the sweep of `mc2jax.sample`. Under `vmap` a CPU steps up to 32 chains in each vector
    instruction, so it needs about that many, and a recent NVIDIA card runs all the sweeps of a
    call in one launch. Where the law is not flat, each step first cuts its chord at a random
    level, in place of an exact truncated draw. The law is the same, but the draws have no
    derivative. A step with a `ceiling` is the dense kernel's.

    Adapting it lists the nonzeros again, which costs a CPU as much as some tens of sweeps, so give
    `anneal` a `num_sweeps` of 16 or more. The lists take 60 bytes for each element of the tableau
    in float64.

    Args:
        kernel: From `linear_gibbs`, `gaussian_gibbs` or `PreparedModel.kernel`, with a convex
            energy. It may be traced. One that is sparse already is returned as it is.

    Returns:
        A kernel with the same energy, law and positions.

    Raises:
        InputError: The kernel is of another kind.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = sparse_gibbs(kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [2.0]))
        >>> state, _ = jax.jit(kernel.step)(jax.random.key(0), kernel.init([0.25]), 1e6)
        >>> bool(state.energy < 0.501)
        True
    """
    if isinstance(kernel, SweepsSparsely):
        return kernel
    if not has_sparse_form(kernel):
        raise InputError(
            "sparse_gibbs takes a kernel from linear_gibbs or gaussian_gibbs, with a convex energy "
            f"and no level; this is a {type(kernel).__name__}"
        )
    return _with_tables(kernel)


def has_sparse_form(kernel: Kernel) -> bool:
    return isinstance(kernel, LinearGibbs) or (isinstance(kernel, GaussianGibbs) and kernel.convex)


@jax.jit
def _with_tables(kernel: LinearGibbs | GaussianGibbs) -> SparseGibbs:
    matrix = kernel.polytope.matrix
    rows = _as_routine(Terms.compacted, jnp.arange(matrix.shape[1])[None], matrix, matrix != 0)
    return SparseGibbs(kernel, _listed(kernel, rows))
