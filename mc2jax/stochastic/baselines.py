"""The gradient methods that the paper compares with. Both are pure, and take Optax optimisers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import Polytope

Utility = Callable[[Any, Array], Array]
Sampler = Callable[[Array, Array], Any]


def sample_average(
    key: Array,
    utility: Utility,
    scenario: Sampler,
    polytope: Polytope,
    start: ArrayLike,
    *,
    num_scenarios: int = 10_000,
    num_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
) -> Array:
    """Maximise the mean of `utility(scenario(key, x), x)` over one sample, by projected ascent.

    The default optimiser takes gradient steps that shrink from a length of about 1.
    """
    keys = jax.random.split(key, num_scenarios)
    return _ascend(lambda _: keys, utility, scenario, polytope, start, num_steps, optimizer)[-1]


def robbins_monro(
    key: Array,
    utility: Utility,
    scenario: Sampler,
    polytope: Polytope,
    start: ArrayLike,
    *,
    batch_size: int = 32,
    num_steps: int = 10_000,
    optimizer: optax.GradientTransformation | None = None,
) -> Array:
    """The same with fresh scenarios at every step. Returns the mean of the later steps."""

    def batch(step: Array) -> Array:
        return jax.random.split(jax.random.fold_in(key, step), batch_size)

    return _ascend(batch, utility, scenario, polytope, start, num_steps, optimizer)[
        num_steps // 2 :
    ].mean(axis=0)


def _ascend(
    keys_at: Callable[[Array], Array],
    utility: Utility,
    scenario: Sampler,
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

    def update(carry: tuple[Array, Any], step: Array) -> tuple[Any, Array]:
        change, memory = chosen.update(jax.grad(loss)(carry[0], step), carry[1], carry[0])
        x = _project(polytope, carry[0] + change)
        return (x, memory), x

    return lax.scan(update, (x, chosen.init(x)), jnp.arange(num_steps))[1]


def _project(polytope: Polytope, x: Array) -> Array:
    """The nearest point of the polytope, by Hildreth's method: one limit at a time, with memory."""
    if not len(polytope.matrix):
        return jnp.clip(x, polytope.lower, polytope.upper)
    normals = jnp.vstack([jnp.eye(len(x), dtype=x.dtype), polytope.matrix])

    def one_limit(x: Array, limit: tuple[Array, ...]) -> tuple[Array, Array]:
        normal, lower, upper, push = limit
        value = normal @ x - push
        new_push = jnp.clip(value, lower, upper) - value
        return x + (new_push - push) * normal / (normal @ normal + 1e-30), new_push

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(one_limit, carry[0], (normals, polytope.lower, polytope.upper, carry[1]))

    return lax.fori_loop(0, 50, one_pass, (x, jnp.zeros_like(polytope.lower)))[0]
