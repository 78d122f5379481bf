"""The Gibbs sweep for a quadratic energy on a polytope.

The quadratic is a sum of squares of entries, some of them rows with no limits that are there only
to carry a square. Sweeping those rows is the paper's whitening. As κ grows, tight rows outweigh
them and enter the basis, so the same pivots lead from whitening to the slack basis.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import EXACT, Basis, Polytope
from mc2jax.kernels.base import Info, State, pytree, static
from mc2jax.kernels.precision_change import PrecisionChange, precision_change
from mc2jax.kernels.sweep import BasisChoice, SweepKernel, sweep_fields, under_ceiling
from mc2jax.random.base import chex, open_uniform
from mc2jax.random.conditional import draw_conditional
from mc2jax.random.derivatives import is_traced

# A square root. At 0 and at infinity it may be NaN.
Root: TypeAlias = Callable[[Array], Array]


class _Direction(NamedTuple):
    """An update's uniform, the energy's slope and curvature, and the base density's slope."""

    uniform: Array
    slope: Array
    bend: Array
    tilt: Array
    vector: Array | None


class _Progress(NamedTuple):
    """What is left under the ceiling, if there is one, and the position, if `change` needs it."""

    room: Array | None
    position: Array | None


@pytree
class GaussianGibbs(SweepKernel):
    """The energy is `cost @ x + curvature @ (entries - centre) ** 2 / 2`.

    `convex` promises that no curvature is negative, which saves a normal draw per update.
    `change` carries the derivative by the matrix that the kernel was built from, if it was traced.
    """

    cost: Array
    curvature: Array
    centre: Array
    tilt: Array
    overrelaxation: ArrayLike | None
    convex: bool = static(True)
    change: PrecisionChange | None = None

    differentiable = True

    def energy(self, position: Array) -> Array:
        offset = self.polytope.entries(position) - self.centre
        energy = jnp.sum(self.cost * position) + 0.5 * jnp.sum(self.curvature * offset**2)
        return energy if self.change is None else energy + self.change.energy(position)

    def stiffness(self, kappa: Array) -> Array:
        return kappa * jnp.abs(self.curvature)

    def gradient(self, position: Array, kappa: Array) -> Array:
        squares = kappa * self.curvature * (self.polytope.entries(position) - self.centre)
        return squares.at[: len(position)].add(kappa * self.cost + self.tilt)

    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        nonbasic, basic, tableau = self.basis
        dtype, size = state.position.dtype, len(tableau)
        kappa, entries = jnp.asarray(kappa, dtype), self.polytope.entries(state.position)
        zeros = jnp.zeros_like(entries)
        curvature, centre = self.curvature[basic], self.centre[basic]
        bends = jnp.dot(tableau**2, curvature, precision=EXACT)
        slopes = self.basis.derivative(zeros.at[:size].set(self.cost))
        if nonbasic is not None:
            bends += self.curvature[nonbasic]
            slopes += (self.curvature * (entries - self.centre))[nonbasic]
        tilts = self.basis.derivative(zeros.at[:size].set(self.tilt))
        if not self.convex:
            # exp(+at²/2) is the mean of exp(√a·w·t) over a normal w. Given w, it is exponential.
            key, latent_key = jax.random.split(key)
            latent = jax.random.normal(latent_key, (size,), dtype)
            concave = bends < 0
            tilts -= jnp.where(concave, jnp.sqrt(jnp.where(concave, kappa * -bends, 1)), 0) * latent

        def update(
            progress: _Progress,
            direction: _Direction,
            low: Array,
            high: Array,
            values: Array,
            rates: Array,
        ) -> tuple[_Progress, Array, Array]:
            room, position = progress
            uniform, slope, bend, tilt, vector = direction
            slope += jnp.sum(rates * curvature * (values - centre))
            if self.change is not None:
                assert position is not None and vector is not None
                slope += self.change.slope(position, vector)
                bend += self.change.bend(vector)
            if room is not None:
                low, high = below_ceiling(jnp.maximum(room, 0), slope, bend, low, high)
            law = kappa * slope + tilt, kappa * bend, low, high
            step = draw_conditional(uniform, *law, self.overrelaxation)
            accepted = jnp.isfinite(step)
            if room is not None:
                rise = step * (slope + 0.5 * bend * step)
                accepted = rise <= room
                step = jnp.where(accepted, step, 0)
                room -= jnp.where(accepted, rise, 0)
            if position is not None and vector is not None:
                position += jnp.where(accepted, step, 0) * vector
            return _Progress(room, position), step, accepted

        vectors = None if self.change is None else self.basis.directions().T
        data = _Direction(open_uniform(key, (size,), dtype), slopes, bends, tilts, vectors)
        room = None if ceiling is None else jnp.asarray(ceiling, dtype) - state.energy
        start = _Progress(room, None if self.change is None else state.position)
        position, accepted = self.sweep(entries, update, data, start)
        position = under_ceiling(position, ceiling)
        energy = self.energy(position)
        return State(position, energy), Info(energy, acceptance=accepted.mean(dtype=dtype))


def below_ceiling(
    room: Array, slope: Array, bend: Array, low: Array, high: Array, sqrt: Root = jnp.sqrt
) -> tuple[Array, Array]:
    """Narrow a chord to where slope·t + bend·t²/2 <= room. A concave one is left for rejection."""
    root = sqrt(slope**2 + 2 * bend * room)
    near, far = 2 * room / (root + jnp.abs(slope)), (root + jnp.abs(slope)) / bend
    back, forward = jnp.where(slope > 0, far, near), jnp.where(slope > 0, near, far)
    narrows = (bend >= 0) & (root > 0) & (root < jnp.inf)
    low = jnp.where(narrows, jnp.maximum(low, -back), low)
    return low, jnp.where(narrows, jnp.minimum(high, forward), high)


def gaussian_gibbs(
    polytope: Polytope,
    mean: ArrayLike,
    *,
    covariance: ArrayLike | None = None,
    precision: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    basis: BasisChoice = "slack",
    overrelaxation: ArrayLike | None = None,
) -> GaussianGibbs:
    """A Gibbs kernel for N(mean, covariance / κ) on a polytope.

    The energy is (x - mean)'P(x - mean)/2 + c'x. The kernel starts in the whitened coordinates
    Qx with QΣQ' = I. Being pure, it cannot check its matrix; `sample_truncated_normal` does.
    Its draws can be differentiated by κ, the mean, the matrix, the cost and the polytope.

    Args:
        polytope: The feasible set. Chains must start inside it.
        mean: Shape (d,).
        covariance: Positive definite, shape (d, d).
        precision: P, positive semidefinite, shape (d, d). Give this or `covariance`.
        cost: c, shape (d,).
        basis: "slack" starts whitened and takes in tight rows when a driver adapts the kernel.
            "axes" stays whitened, as in the paper. A `Basis` of `polytope` is used as it is.
        overrelaxation: None draws each conditional afresh. A spread in (0, 2] moves to the
            mirror quantile, give or take half the spread; 0.5 is a good choice.

    Returns:
        The kernel, in the polytope's dtype.

    Raises:
        ValueError: Both matrices are given or neither is, or `basis` is none of those.
        AssertionError: The matrix has the wrong shape.

    Example:
        >>> orthant = Polytope.box(jnp.zeros(2), jnp.inf)
        >>> kernel = jax.jit(gaussian_gibbs)(orthant, [-1.0, 1.0], covariance=jnp.eye(2))
        >>> float(kernel.init([2.0, 5.0]).energy)
        12.5
    """
    if (covariance is None) == (precision is None):
        raise ValueError("give exactly one of covariance and precision")
    dtype, (rows, size) = polytope.matrix.dtype, polytope.matrix.shape
    given = jnp.asarray(covariance if precision is None else precision, dtype)
    matrix, mean = jax.lax.stop_gradient(given), jnp.asarray(mean, dtype)
    chex.assert_shape(matrix, (size, size))
    # A unit diagonal keeps small eigenvalues from drowning in the variables' units.
    unit = jnp.sqrt(jnp.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(unit, unit))
    if precision is None:
        # Rounding can make a slight variance negative, and its inverse would then be huge.
        unit, values = 1 / unit, 1 / jnp.maximum(values, float(jnp.finfo(dtype).eps))
    values = jnp.maximum(values, 0)
    factors = vectors.T * unit[None, :]

    change = None
    if is_traced(given):
        change = precision_change(given, mean, factors, values, is_covariance=precision is None)

    endless = jnp.full(size, jnp.inf, dtype)
    extended = Polytope(
        jnp.concatenate([polytope.matrix, factors]),
        jnp.concatenate([polytope.lower, -endless]),
        jnp.concatenate([polytope.upper, endless]),
    )
    order = jnp.arange(2 * size + rows, dtype=jnp.int32)
    if isinstance(basis, str):
        fields = sweep_fields(extended, basis)
        fields["basis"] = Basis.from_entries(extended, order[-size:], order[:-size])
    else:
        directions = Basis.from_directions(extended, basis.directions())
        fields = sweep_fields(extended, directions)
    zeros = jnp.zeros(size + rows, dtype)
    return GaussianGibbs(
        **fields,
        cost=zeros[:size] if cost is None else jnp.asarray(cost, dtype),
        curvature=jnp.concatenate([zeros, values]),
        centre=jnp.concatenate([zeros, jnp.dot(factors, mean, precision=EXACT)]),
        tilt=zeros[:size],
        overrelaxation=overrelaxation,
        convex=True,
        change=change,
    )
