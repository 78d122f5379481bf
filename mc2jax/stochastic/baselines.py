"""The gradient methods that the paper compares with. Both are pure, and take Optax optimisers."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import Polytope
from mc2jax.random.base import exact_products

Omega = TypeVar("Omega")
Utility = Callable[[Omega, Array], Array]
Sampler = Callable[[Array, Array], Omega]


def sample_average(
    key: Array,
    utility: Utility[Omega],
    scenario: Sampler[Omega],
    polytope: Polytope,
    start: ArrayLike,
    *,
    num_scenarios: int = 10_000,
    num_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
) -> Array:
    """Maximise the mean of utility(ω, x) over one sample of scenarios, by projected ascent.

    Args:
        key: A JAX random key.
        utility: Maps a scenario and x, shape (d,), to a scalar. Differentiable in x.
        scenario: Maps a key and x to one scenario, any pytree. The gradient passes through it, so
            if it depends on x it must be smooth in x for a fixed key.
        polytope: The feasible set of x.
        start: The first x, shape (d,).
        num_scenarios: The size of the sample.
        num_steps: Steps of ascent.
        optimizer: An Optax optimiser. By default, gradient steps that shrink from a length of
            about 1.

    Returns:
        The last iterate, shape (d,).

    Example:
        >>> demand = lambda key, x: jax.random.uniform(key)
        >>> closeness = lambda demand, x: -((x[0] - demand) ** 2)
        >>> problem = closeness, demand, Polytope.box([0.0], 1.0), [0.0]
        >>> x = jax.jit(lambda key: sample_average(key, *problem, num_steps=100))(jax.random.key(0))
        >>> round(float(x[0]), 1)
        0.5
    """
    keys = jax.random.split(key, num_scenarios)
    return _ascend(lambda _: keys, utility, scenario, polytope, start, num_steps, optimizer)[-1]


def robbins_monro(
    key: Array,
    utility: Utility[Omega],
    scenario: Sampler[Omega],
    polytope: Polytope,
    start: ArrayLike,
    *,
    batch_size: int = 32,
    num_steps: int = 10_000,
    optimizer: optax.GradientTransformation | None = None,
) -> Array:
    """Maximise E[utility(ω, x)] by projected ascent, with fresh scenarios at every step.

    Args:
        key: A JAX random key.
        utility: Maps a scenario and x, shape (d,), to a scalar. Differentiable in x.
        scenario: Maps a key and x to one scenario, any pytree. The gradient passes through it, so
            if it depends on x it must be smooth in x for a fixed key.
        polytope: The feasible set of x.
        start: The first x, shape (d,).
        batch_size: Scenarios per step.
        num_steps: Steps of ascent.
        optimizer: An Optax optimiser. By default, gradient steps that shrink from a length of
            about 1.

    Returns:
        The mean of the second half of the iterates, shape (d,).

    Example:
        >>> demand = lambda key, x: jax.random.uniform(key)
        >>> closeness = lambda demand, x: -((x[0] - demand) ** 2)
        >>> problem = closeness, demand, Polytope.box([0.0], 1.0), [0.0]
        >>> x = jax.jit(lambda key: robbins_monro(key, *problem, num_steps=100))(jax.random.key(0))
        >>> round(float(x[0]), 1)
        0.5
    """

    def batch(step: Array) -> Array:
        return jax.random.split(jax.random.fold_in(key, step), batch_size)

    iterates = _ascend(batch, utility, scenario, polytope, start, num_steps, optimizer)
    return iterates[num_steps // 2 :].mean(axis=0)


def _ascend(
    keys_at: Callable[[Array], Array],
    utility: Utility[Omega],
    scenario: Sampler[Omega],
    polytope: Polytope,
    start: ArrayLike,
    num_steps: int,
    optimizer: optax.GradientTransformation | None,
) -> Array:
    def loss(x: Array, step: Array) -> Array:
        return -jax.vmap(lambda key: utility(scenario(key, x), x))(keys_at(step)).mean()

    x = jnp.asarray(start, polytope.matrix.dtype)
    # One step size for all coordinates keeps the projected method's fixed point at the optimum.
    size = jnp.linalg.norm(jax.grad(loss)(x, jnp.array(0))) + 1e-30
    chosen = optimizer or optax.sgd(lambda step: 1 / (size * jnp.sqrt(1.0 + step)))

    def update(carry: tuple[Array, optax.OptState], step: Array) -> tuple[tuple, Array]:
        x, memory = carry
        change, memory = chosen.update(jax.grad(loss)(x, step), memory, x)
        x = _project(polytope, x + change)
        return (x, memory), x

    return lax.scan(update, (x, chosen.init(x)), jnp.arange(num_steps))[1]


@exact_products
def _project(polytope: Polytope, x: Array) -> Array:
    """The nearest point of the polytope, by Hildreth's method: each limit redoes its last push."""
    if not len(polytope.matrix):
        return jnp.clip(x, polytope.lower, polytope.upper)
    normals = jnp.vstack([jnp.eye(len(x), dtype=x.dtype), polytope.matrix])

    def one_limit(x: Array, limit: tuple[Array, ...]) -> tuple[Array, Array]:
        normal, lower, upper, push = limit
        value = normal @ x - push
        new_push = jnp.clip(value, lower, upper) - value
        return x + (new_push - push) * normal / (normal @ normal + 1e-30), new_push

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, pushes = carry
        return lax.scan(one_limit, x, (normals, polytope.lower, polytope.upper, pushes))

    return lax.fori_loop(0, 50, one_pass, (x, jnp.zeros_like(polytope.lower)))[0]
