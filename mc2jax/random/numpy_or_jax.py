"""What code needs, beside the array API, to run on NumPy arrays as well as on JAX's.

With NumPy a short job is done before JAX would have compiled it.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.scipy.special
import numpy as np
from jax import lax

from mc2jax.stopping import stop_if_asked

# All from NumPy or all from JAX, whose stubs have no common type that supports arithmetic.
Values: TypeAlias = Any
Carry = TypeVar("Carry")
Item = TypeVar("Item")


def special_functions(xp: ModuleType) -> ModuleType:
    """The `special` module that goes with `xp`, which is `numpy` or `jax.numpy`."""
    if xp is not np:
        return jax.scipy.special
    from scipy import special

    return special


def with_entry(array: Values, index: Values, value: Values) -> Values:
    """The array with one entry replaced. A NumPy array is changed in place."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(value)
    array[index] = value
    return array


def while_loop(
    xp: ModuleType, goes_on: Callable[[Carry], Values], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Apply `step` for as long as `goes_on` holds."""
    if xp is not np:
        return lax.while_loop(goes_on, step, carry)
    while goes_on(carry):
        stop_if_asked()
        carry = step(carry)
    return carry


def fold(xp: ModuleType, step: Callable[[Carry, Item], Carry], carry: Carry, items: Item) -> Carry:
    """Apply `step` to each slice of the pytree `items` along its first axis."""
    if xp is not np:
        return lax.scan(lambda carry, item: (step(carry, item), None), carry, items)[0]
    leaves, structure = jax.tree.flatten(items)
    for item in zip(*leaves, strict=True):
        carry = step(carry, jax.tree.unflatten(structure, item))
    return carry
