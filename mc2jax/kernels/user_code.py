"""A user's function as a pytree, such that `jit` never runs an earlier form of it.

`jit` knows a function by its identity, though the globals and attributes that it reads may have
changed. Here it is known by the program that it lowers to just now.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mc2jax.errors import InputError
from mc2jax.random.derivatives import is_traced


class _Program:
    """A function that equals any other with the same fingerprint."""

    def __init__(self, function: Callable[..., Any], fingerprint: object) -> None:
        self._function, self._fingerprint = function, fingerprint

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)


def as_it_is_now(function: Callable[..., Any], *examples: Any) -> Partial:
    """The function as an argument for jitted code, which recompiles only if it has changed.

    `examples` have the shapes and types that it will be called with. The arguments of a `Partial`
    stay traced.
    """
    given = function if isinstance(function, Partial) else Partial(function)
    try:
        arguments = (
            Partial(_Program(given.func, object()), *given.args, **given.keywords),
            *examples,
        )
        traced = jax.jit(lambda given, *rest: given(*rest)).trace(*arguments)
        # Traced values in a closure become extra inputs, which the text does not tell apart.
        has_more_inputs = len(traced.jaxpr.in_avals) > len(jax.tree.leaves(arguments))
        holds_tracers = has_more_inputs or is_traced(traced.jaxpr.consts)
        text = "callback" if holds_tracers else traced.lower().as_text()
    except Exception:  # it has a fault that its first real call will show
        text = "callback"
    # A callback's text does not say what it calls.
    fingerprint = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return Partial(_Program(given.func, fingerprint), *given.args, **given.keywords)


def require_length(function: Callable[[Any], Any], x: np.ndarray, name: str, advice: str) -> None:
    """Raise `InputError` if a function reads past the end of x, which JAX lets pass."""
    try:
        with np.errstate(all="ignore"):
            function(np.array(x))
    except IndexError as error:
        raise InputError(f"{name} fails on an x of length {len(x)}: {error}. {advice}") from None
    except Exception:  # it needs JAX arrays, or has a fault that its first real call will show
        return
