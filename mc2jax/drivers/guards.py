"""What stands between a driver and its caller, so that it never returns nonsense in silence."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.typing import ArrayLike

from mc2jax.drivers.stepping import FixedCount
from mc2jax.errors import MixingWarning, warn_caller
from mc2jax.kernels.base import Kernel, bad_starts, nan_where, require_starts
from mc2jax.random.derivatives import is_traced, not_differentiable

P = ParamSpec("P")
T = TypeVar("T")
# A call's arguments, by name.
Arguments = Mapping[str, Any]


def _positions(arguments: Arguments) -> ArrayLike | None:
    return arguments["positions"]


def checks_starts(
    new_starts: Callable[[Arguments], ArrayLike | None] = _positions, *, by_chain: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a driver raise `InputError` for bad starts, or return NaN if its arguments are traced.

    Args:
        new_starts: Finds the starts among the arguments. It gives None for a run that goes on from
            its own earlier draws, which rounding may have carried a little outside.
        by_chain: Whether the result has a leading axis of independent chains, so that only the
            bad ones need be NaN.
    """

    def decorate(driver: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(driver)

        @functools.wraps(driver, updated=())
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            arguments = signature.bind(*args, **kwargs).arguments
            kernel, starts = arguments["kernel"], new_starts(arguments)
            if starts is None or not isinstance(kernel, Kernel):
                return driver(*args, **kwargs)
            if all(map(_is_readable, jax.tree.leaves(arguments))):
                require_starts(kernel, starts)
                return driver(*args, **kwargs)
            bad = bad_starts(kernel, starts)
            return spoiled(bad if by_chain else bad.any(), driver(*args, **kwargs))

        return checked

    return decorate


def spoiled(bad: Array, result: T) -> T:
    """A driver's result with NaN in its floats where `bad`, and then not `settled`."""
    changed: Any = nan_where(bad, result)
    if "settled" not in getattr(changed, "_fields", ()):
        return changed
    return changed._replace(settled=changed.settled & ~bad.any())


def warns_unless_settled(
    advice: str | Callable[[Any, Arguments], str],
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a driver give a `MixingWarning` if its result is concrete and is not `settled`.

    Args:
        advice: The message. Or a function from the result and the arguments to the message,
            which is empty if all is well.
    """

    def decorate(driver: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(driver)

        @functools.wraps(driver, updated=())
        def watched(*args: P.args, **kwargs: P.kwargs) -> T:
            result: Any = driver(*args, **kwargs)
            if all(map(_is_readable, jax.tree.leaves(result))):
                if isinstance(advice, str):
                    message = "" if result.settled else advice
                else:
                    message = advice(result, signature.bind(*args, **kwargs).arguments)
                if message:
                    warn_caller(message, MixingWarning)
            return result

        return watched

    return decorate


def _is_readable(leaf: object) -> bool:
    """A traced array is not, nor is one that is spread over several processes."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_addressable


def differentiable_with_kernel(count: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a driver differentiate in both modes if its kernel does, and raise if not.

    Args:
        count: The name of the argument that says how many sweeps to make.
    """

    def decorate(driver: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(driver)

        @functools.wraps(driver, updated=())
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            call = signature.bind(*args, **kwargs)
            kernel, sweeps = call.arguments["kernel"], call.arguments.get(count)
            if not getattr(kernel, "differentiable", False):
                name = f"{driver.__name__} with a {type(kernel).__name__} kernel"
                reason = "only the steps of linear_gibbs and gaussian_gibbs are known not to jump"
                return not_differentiable(name, reason)(driver)(*args, **kwargs)
            if isinstance(sweeps, numbers.Integral) and is_traced(call.arguments):
                call.arguments[count] = FixedCount(sweeps)
            return driver(*call.args, **call.kwargs)

        return guarded

    return decorate


def lowerable(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a guarded driver the methods of a jitted function, for `jax.export` and the like."""

    def decorate(driver: Callable[P, T]) -> Callable[P, T]:
        jitted = jax.jit(driver, static_argnames=static_argnames)
        for method in ("lower", "trace", "eval_shape"):
            setattr(driver, method, getattr(jitted, method))
        return driver

    return decorate
