"""A kernel that follows a billiard trajectory: a random direction, reflected off the walls.

The path is straight for the uniform law, and harmonic for a normal one (Pakman and Paninski's exact
Hamiltonian Monte Carlo). It suits dense, round bodies, where a Gibbs sweep moves diffusively.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import EXACT, Polytope
from mc2jax.geometry.starts import AnyArray, StartCheck, check_polytope, require_dimension
from mc2jax.kernels.base import Info, Kernel, State, pytree, static
from mc2jax.random.base import exact_products, open_uniform
from mc2jax.random.derivatives import not_differentiable


class _Trajectory(NamedTuple):
    """Heights and speeds along each wall's normal and then each axis, and the time left."""

    heights: Array
    speeds: Array
    left: Array


@pytree
class Billiard(Kernel):
    """The set is `walls @ u <= limits` for x = centre + root @ u, with walls of unit length.

    Attributes:
        unroot: The inverse of `root`.
        gauges: `[walls.T, I]`, which takes u to the heights.
        kicks: `walls @ gauges`: what a unit impulse from each wall does to the speeds.
        duration: The longest trajectory. Each takes between half of it and all.
        most_bounces: One with more is refused, which keeps the law as it is reversible.
        is_normal: Whether the energy is |u|²/2 rather than 0.
    """

    centre: Array
    root: Array
    unroot: Array
    gauges: Array
    kicks: Array
    limits: Array
    duration: ArrayLike
    most_bounces: ArrayLike
    is_normal: bool = static()

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return super().init(jnp.asarray(position, self.centre.dtype))

    @exact_products
    def check_starts(self, positions: AnyArray) -> StartCheck:
        require_dimension(positions, len(self.centre))
        xp = positions.__array_namespace__()
        centre, unroot, limits = map(xp.asarray, (self.centre[None], self.unroot, self.limits))
        positions, endless = positions.astype(centre.dtype), xp.full_like(centre[0], xp.inf)
        upper = xp.concatenate([endless, limits])
        walls = Polytope(self.gauges[:, : len(limits)].T, xp.full_like(upper, -xp.inf), upper)
        magnitudes = (xp.abs(positions) + xp.abs(centre)) @ xp.abs(unroot).T
        return check_polytope(walls, (positions - centre) @ unroot.T, magnitudes)

    def energy(self, position: Array) -> Array:
        u = self._whitened(position)
        return jnp.sum(u * u) / 2 if self.is_normal else jnp.zeros((), u.dtype)

    @not_differentiable("billiard", "it jumps at corners and refuses long trajectories")
    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        position, accepted = self._trajectory_end(key, state.position, kappa)
        if ceiling is not None:
            accepted &= self.energy(position) <= ceiling
            position = jnp.where(accepted, position, state.position)
        energy = self.energy(position)
        return State(position, energy), Info(energy, acceptance=accepted.astype(energy.dtype))

    def _trajectory_end(self, key: Array, position: Array, kappa: ArrayLike) -> tuple[Array, Array]:
        """The new position, and whether the trajectory ended in time to give one."""
        count, dtype = len(self.limits), position.dtype
        stiffness = jnp.asarray(kappa, dtype)
        speed_key, time_key = jax.random.split(key)
        time = jnp.asarray(self.duration, dtype) * (1 + open_uniform(time_key, (), dtype)) / 2
        if self.is_normal:
            # On the clock s = 2 tan(ωt/2)/ω a collision solves a quadratic, with no trigonometry.
            half = jnp.minimum(jnp.sqrt(stiffness) * time / 2, 1.4)
            time = jnp.where(half > 0, 2 * jnp.tan(half) * lax.rsqrt(stiffness), time)
        launch = self._whitened(position), jax.random.normal(speed_key, position.shape, dtype)
        heights, speeds = jnp.dot(jnp.stack(launch), self.gauges, precision=EXACT)
        start = _Trajectory(heights, speeds, time)
        # A trajectory that has ended stays put, so all chains can take the same number of legs.
        end = lax.fori_loop(
            0, self.most_bounces + 1, lambda _, now: self._to_next_wall(now, stiffness), start
        )
        ended = (end.left == 0) & (end.heights[:count] <= self.limits).all()
        moved = self.centre + jnp.dot(self.root, end.heights[count:], precision=EXACT)
        return jnp.where(ended, moved, position), ended

    def _whitened(self, position: Array) -> Array:
        return jnp.dot(self.unroot, position - self.centre, precision=EXACT)

    def _urgency(self, height: Array, speed: Array, limit: Array, stiffness: Array) -> Array:
        """One over the clock's reading at which a wall is reached, or at most 0 if it never is."""
        gap = jnp.maximum(limit - height, float(jnp.finfo(height.dtype).tiny) ** 0.5)
        if not self.is_normal:
            return speed / gap
        square = speed * speed - stiffness * (limit + height) * gap
        return jnp.where(square > 0, (speed + jnp.sqrt(jnp.abs(square))) / (2 * gap), 0)

    def _to_next_wall(self, trajectory: _Trajectory, stiffness: Array) -> _Trajectory:
        heights, speeds, left = trajectory
        count = len(self.limits)
        wall = _largest(self._urgency(heights[:count], speeds[:count], self.limits, stiffness))
        height, speed, limit, kick = (
            jnp.asarray(array).at[wall].get(mode="promise_in_bounds")
            for array in (heights, speeds, self.limits, self.kicks)
        )
        urgency = self._urgency(height, speed, limit, stiffness)
        hits = urgency * left > 1
        span = jnp.where(hits, 1 / urgency, left)
        if not self.is_normal:
            impulse = jnp.where(hits, 2 * speed, 0)
            return _Trajectory(heights + span * speeds, speeds - impulse * kick, left - span)
        turn = stiffness * span * span / 4
        cosine, sine = (1 - turn) / (1 + turn), span / (1 + turn)
        impulse = jnp.where(hits, 2 * (cosine * speed - stiffness * sine * height), 0)
        return _Trajectory(
            cosine * heights + sine * speeds,
            cosine * speeds - stiffness * sine * heights - impulse * kick,
            (left - span) / (1 + stiffness * left * span / 4),
        )


def _largest(values: Array) -> Array:
    """An argmax by one integer reduction, with the index in place of each value's last bits."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    mask = 2 ** len(values).bit_length() - 1
    bits, least = lax.bitcast_convert_type(values, integer), integer.type(np.iinfo(integer).min)
    # On a CPU, XLA fuses and vectorises a reduction only if it has two results.
    packed, plain = lax.reduce(
        (bits & ~mask | lax.iota(integer, len(values)), bits),
        (least, least),
        lambda a, b: (lax.max(a[0], b[0]), lax.max(a[1], b[1])),
        (0,),
    )
    return (jnp.minimum(packed, plain | mask) & mask).astype(jnp.int32)


@not_differentiable("billiard", "it is built on the host")
def billiard(
    polytope: Polytope,
    centre: ArrayLike,
    covariance: ArrayLike,
    *,
    normal: bool = False,
    duration: float | None = None,
    most_bounces: int = 100,
) -> Billiard:
    """A reflecting kernel for the uniform law on a polytope, or for N(centre, covariance / κ).

    It is built on the host, and is then a pytree like any other.

    Args:
        polytope: The feasible set. Chains must start inside it.
        centre: The normal law's mean, shape (d,). For the uniform law, a guess of its mean.
        covariance: The normal law's covariance, or a guess of the uniform law's, shape (d, d).
        normal: Whether the law is normal.
        duration: The longest trajectory, in standard deviations that a free chain would cover.
        most_bounces: Every step pays for this many. If trajectories often need more, the law
            stays right, but chains mix slowly and `Info.acceptance` is low.

    Returns:
        The kernel, in the polytope's dtype.

    Raises:
        ValueError: The polytope has no finite limit.
        numpy.linalg.LinAlgError: The covariance is not positive definite.

    Example:
        >>> square = Polytope.box(jnp.zeros(2), 1.0)
        >>> kernel = billiard(square, [0.5, 0.5], jnp.eye(2) / 12, most_bounces=10)
        >>> state, _ = jax.jit(kernel.step)(jax.random.key(0), kernel.init([0.5, 0.5]), 0.0)
        >>> bool((abs(state.position - 0.5) <= 0.5).all())
        True
    """
    matrix, lower, upper = (np.asarray(part, float) for part in polytope)
    centre, root = np.asarray(centre, float), np.linalg.cholesky(np.asarray(covariance, float))
    normals = np.vstack([np.eye(len(root)), matrix])
    normals, limits = np.vstack([normals, -normals]), np.append(upper, -lower)
    walls, limits = normals @ root, limits - normals @ centre
    lengths = np.linalg.norm(walls, axis=1)
    real = np.isfinite(limits) & (lengths > 0)
    if not real.any():
        raise ValueError("the polytope has no limits to reflect off")
    walls, limits = walls[real] / lengths[real, None], limits[real] / lengths[real]
    gauges = np.hstack([walls.T, np.eye(len(root))])
    arrays = centre, root, np.linalg.inv(root), gauges, walls @ gauges, limits
    fields = [array.astype(polytope.matrix.dtype) for array in arrays]
    duration = duration or (2.4 if normal else 4.0)
    # The arrays stay in NumPy, so that building a kernel compiles nothing.
    return Billiard(*fields, duration, most_bounces, normal)  # type: ignore[arg-type, call-arg]
