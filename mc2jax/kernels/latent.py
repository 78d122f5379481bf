"""Absolute values and hinges as normal scale mixtures: a Gibbs sampler, and EM.

exp(-a|u|) is a mixture of exp(-ωu²/2) over a latent precision ω, which given u is inverse
Gaussian with mean a/|u| and shape a². A hinge is (|u| + u)/2. Given every ω, x is normal.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.tree_util import Partial
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import Polytope
from mc2jax.kernels.base import Info, Kernel, State, pytree
from mc2jax.kernels.slice import neal_slice
from mc2jax.random.base import chex, common_floats, exact_products, open_uniform
from mc2jax.random.derivatives import not_differentiable


@pytree
class ScaleMixture(Kernel):
    """The energy is x'Hx/2 + c'x + constant + Σ weights · |rows @ x - offsets|."""

    rows: Array
    offsets: Array
    weights: Array
    hessian: Array
    cost: Array
    constant: Array

    @exact_products
    def energy(self, position: Array) -> Array:
        smooth = position @ (0.5 * self.hessian @ position + self.cost) + self.constant
        return smooth + self.weights @ jnp.abs(self.rows @ position - self.offsets)

    @not_differentiable("scale_mixture", "each latent draw chooses between two roots")
    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        position, dtype = state.position, state.position.dtype
        if ceiling is not None:
            # A ceiling breaks the mixture, but not a slice.
            space = Polytope.box(jnp.full_like(position, -jnp.inf), jnp.inf)
            return neal_slice(space, Partial(ScaleMixture.energy, self)).step(
                key, state, kappa, ceiling
            )
        kappa, keys = jnp.asarray(kappa, dtype), jax.random.split(key, 3)
        size, rate = self._sizes(position), kappa * self.weights
        # Michael, Schucany and Haas's two roots, in a form that does not cancel as u nears 0.
        half = jax.random.normal(keys[0], size.shape, dtype) ** 2 / (2 * rate)
        larger = size + half + jnp.sqrt(half * (half + 2 * size))
        first = open_uniform(keys[1], size.shape, dtype) * (larger + size) <= larger
        latent = jnp.where(self.weights > 0, jnp.where(first, larger, size**2 / larger), 1)
        mean, factor = self._normal_given(jnp.maximum(latent, jnp.finfo(dtype).eps * size))
        noise = solve_triangular(factor.T, jax.random.normal(keys[2], position.shape, dtype))
        state = self.init(mean + noise / jnp.sqrt(kappa))
        return state, Info(state.energy)

    @exact_products
    def _sizes(self, position: Array) -> Array:
        """|u|, kept off zero, where its precision would be infinite."""
        scale = jnp.abs(self.rows) @ jnp.abs(position) + jnp.abs(self.offsets)
        least = float(jnp.finfo(position.dtype).eps) ** 0.75 * (scale + 1e-3)
        return jnp.maximum(jnp.abs(self.rows @ position - self.offsets), least)

    @exact_products
    def _normal_given(self, sizes: Array) -> tuple[Array, Array]:
        """The mean of x, and the Cholesky factor of its precision over κ, for ω = κw / sizes."""
        scaled = self.rows * (self.weights / sizes)[:, None]
        factor = jnp.linalg.cholesky(self.hessian + self.rows.T @ scaled)
        return cho_solve((factor, True), self.offsets @ scaled - self.cost), factor


@exact_products
def scale_mixture(
    rows: ArrayLike,
    offsets: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
    *,
    hinge: ArrayLike = False,
    hessian: ArrayLike = 0.0,
    cost: ArrayLike = 0.0,
) -> ScaleMixture:
    """A Gibbs kernel for x'Hx/2 + c'x + Σ wᵢ φᵢ(uᵢ), with u = rows @ x - offsets and κ > 0.

    Args:
        rows: Shape (k, d).
        offsets: Shape (k,), or a scalar.
        weights: w, shape (k,) or a scalar, not negative.
        hinge: Per term, whether φ is max(u, 0) instead of |u|. A steep hinge is a soft limit.
        hessian: H, positive semidefinite, shape (d, d). A scalar multiplies the identity.
        cost: c, shape (d,), or a scalar.

    Returns:
        A kernel on the whole space, in the arguments' dtype.

    Raises:
        AssertionError: `rows` is not a matrix.

    Example:
        >>> distances = jax.jit(scale_mixture)(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 9.0]))
        >>> float(jax.jit(distances.energy)(jnp.zeros(1)))
        12.0
    """
    rows, offsets, weights, hessian, cost = common_floats(rows, offsets, weights, hessian, cost)
    chex.assert_rank(rows, 2)
    count, size = rows.shape
    offsets, weights = (jnp.broadcast_to(values, (count,)) for values in (offsets, weights))
    linear = jnp.where(jnp.asarray(hinge), weights / 2, 0)
    hessian = hessian * jnp.eye(size, dtype=rows.dtype) if hessian.ndim == 0 else hessian
    return ScaleMixture(
        rows, offsets, weights - linear, hessian, cost + linear @ rows, -linear @ offsets
    )


@partial(jax.jit, static_argnames="num_steps")
@not_differentiable("expectation_maximization", "its steps are singular where a term is zero")
def expectation_maximization(
    kernel: ScaleMixture, position: ArrayLike, num_steps: int = 500
) -> State:
    """Minimise the energy of a `scale_mixture` kernel by EM.

    Each step puts every latent precision at its mean given x, and then x at its mode.

    Args:
        kernel: From `scale_mixture`.
        position: The start, shape (d,).
        num_steps: How many steps. There is no test of convergence.

    Returns:
        The last position, shape (d,), and its energy.

    Example:
        >>> distances = jax.jit(scale_mixture)(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 9.0]))
        >>> median = expectation_maximization(distances, jnp.zeros(1)).position
        >>> round(float(median[0]), 3)
        2.0
    """

    def step(position: Array, sizes: Array | None) -> tuple[Array, None]:
        sizes = kernel._sizes(position) if sizes is None else sizes
        return kernel._normal_given(sizes)[0], None

    # A term that starts at exactly zero would hold x there, so the first step is a loose one.
    position = jnp.asarray(position, kernel.rows.dtype)
    position, _ = step(position, jnp.maximum(kernel._sizes(position), 1))
    return kernel.init(lax.scan(step, position, None, num_steps)[0])
