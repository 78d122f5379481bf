"""Carries the derivative by a normal law's matrix, while the sweep's directions stay fixed.

The directions are the matrix's eigenvectors, which turn infinitely fast where eigenvalues repeat.
Even a slow turn gives a wrong derivative, if a direction was parallel to a limit. The law does not
depend on the directions, so the change is kept apart, as one more term of the energy. That term's
value is always zero, and it costs nothing unless it is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mc2jax.random.base import exact_products
from mc2jax.random.derivatives import first_order_only, with_partials


class PrecisionChange(NamedTuple):
    """The energy (x - mean)' matrix (x - mean) / 2, where only the matrix's tangent is not zero."""

    matrix: Array
    mean: Array

    def energy(self, position: Array) -> Array:
        return _form(self.matrix, position - self.mean, position - self.mean) / 2

    def slope(self, position: Array, direction: Array) -> Array:
        return _form(self.matrix, direction, position - self.mean)

    def bend(self, direction: Array) -> Array:
        return _form(self.matrix, direction, direction)


@exact_products
def precision_change(
    matrix: Array, mean: Array, factors: Array, values: Array, *, is_covariance: bool
) -> PrecisionChange:
    """From a covariance or a precision matrix. The precision is factors' diag(values) factors."""
    change = _tangent_of((matrix + matrix.T) / 2)
    if is_covariance:
        precision = factors.T @ (values[:, None] * factors)
        change = -precision @ change @ precision
    return PrecisionChange(change, mean)


@with_partials(lambda values: [jnp.ones_like(values)])
def _tangent_of(values: Array) -> Array:
    return jnp.zeros_like(values)


@jax.custom_jvp
def _form(change: Array, left: Array, right: Array) -> Array:
    """left' change right, without the work of finding that it is zero."""
    return jnp.zeros((), first_order_only(change).dtype)


@exact_products
def _form_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    zero = _form(*primals)
    if isinstance(tangents[0], SymbolicZero):
        return zero, jnp.zeros_like(zero)
    _, left, right = first_order_only(primals)
    return zero, left @ tangents[0] @ right


_form.defjvp(_form_jvp, symbolic_zeros=True)
