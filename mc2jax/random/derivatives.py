"""How a function tells JAX its derivatives, or that it has none.

Left alone, JAX differentiates the arithmetic of a sampler. That misses every jump, and gives NaN
for a formula that was computed and not chosen. Nothing here adds to the compiled forward program.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir

from mc2jax.errors import InputError
from mc2jax.random.base import broadcast_floats, common_floats

if TYPE_CHECKING:
    from jax.extend.core import Primitive

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _barrier() -> "Primitive":
    """An identity that raises when it is differentiated.

    A `custom_jvp` would not do: JAX drops those rules when it splits a loop for reverse mode, and
    a second derivative would pass unnoticed.
    """

    def refuse(primals: Sequence[Array], tangents: Sequence[Array], *, message: str) -> NoReturn:
        raise InputError(message)

    barrier = _elementwise("mc2jax_no_derivative")
    barrier.def_impl(lambda value, *, message: value)
    mlir.register_lowering(barrier, lambda context, value, *, message: [value])
    ad.primitive_jvps[barrier] = refuse
    return barrier


@functools.cache
def _unknown_slope() -> "Primitive":
    def nan_unless_zero(tangent: Array) -> Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    slope = _elementwise("mc2jax_unknown_slope")
    slope.def_impl(nan_unless_zero)
    mlir.register_lowering(slope, mlir.lower_fun(nan_unless_zero, multiple_results=False))
    ad.deflinear2(slope, lambda cotangent, _: [cotangent * jnp.nan])
    return slope


def _elementwise(name: str) -> "Primitive":
    # Not imported from `jax.extend`: loading that adds to the key of every trace in JAX 0.12, so
    # all that was compiled before would be compiled again.
    primitive = type(jax.lax.add_p)(name)
    primitive.def_abstract_eval(lambda value, **_: value)
    batching.defvectorized(primitive)
    return primitive


def unknown_slope(tangent: Array) -> Array:
    """For a derivative rule: the tangent times NaN, except that a zero tangent stays zero."""
    return _unknown_slope().bind(tangent)


def _behind_barrier(tree: T, message: str) -> T:
    def guard(leaf: object) -> object:
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return _barrier().bind(leaf, message=message)
        return leaf

    # Concrete arguments stay the same objects, as do containers that hold nothing traced.
    return jax.tree.map(guard, tree) if is_traced(tree) else tree


def is_traced(tree: object) -> bool:
    """Whether any leaf is under `jit`, `vmap` or differentiation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def no_derivative(tree: T, name: str, reason: str) -> T:
    """The same values, which raise `InputError` if a derivative reaches them."""
    advice = "Pass its inputs through jax.lax.stop_gradient to treat its result as a constant"
    return _behind_barrier(tree, f"{name} cannot be differentiated: {reason}. {advice}.")


def first_order_only(tree: T) -> T:
    """For the values that a derivative is computed from, so that a second one raises."""
    message = "second derivatives of truncated laws and Gibbs sweeps cannot be taken"
    return _behind_barrier(tree, f"{message}: differentiate once, or use finite differences.")


def not_differentiable(name: str, reason: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function raise under `grad` and `jvp`.

    Its result is guarded as well as its arguments, which may be closures over traced values.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            args, kwargs = no_derivative((args, kwargs), name, reason)
            return no_derivative(function(*args, **kwargs), name, reason)

        return guarded

    return decorate


def with_partials(
    partials: Callable[..., Sequence[Array]],
) -> Callable[[Callable[P, Array]], Callable[P, Array]]:
    """Give an elementwise function of floats its first derivatives, in both modes.

    Args:
        partials: From the broadcast arguments to the derivative by each of them.
    """

    def decorate(function: Callable[P, Array]) -> Callable[P, Array]:
        signature = inspect.signature(function)
        positional: Callable[..., Array] = function

        @jax.custom_jvp
        def evaluate(*arguments: Array) -> Array:
            return positional(*first_order_only(arguments))

        def rule(arguments: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
            value = evaluate(*arguments)
            slopes = partials(*broadcast_floats(*first_order_only(arguments)))
            total = jnp.zeros_like(value)
            for slope, tangent in zip(slopes, tangents, strict=True):
                if not isinstance(tangent, SymbolicZero):
                    slope = jnp.where(jnp.isnan(value), jnp.nan, slope)
                    # An infinite limit has no say, though its own tangent may be infinite.
                    tangent = jnp.where(slope == 0, 0, jnp.broadcast_to(tangent, slope.shape))
                    total += slope * tangent
            return value, total

        evaluate.defjvp(rule, symbolic_zeros=True)

        @functools.wraps(function)
        def differentiable(*args: P.args, **kwargs: P.kwargs) -> Array:
            return evaluate(*common_floats(*signature.bind(*args, **kwargs).args))

        return differentiable

    return decorate
