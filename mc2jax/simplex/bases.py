"""The point and the multipliers of a basis, and bases built by pivots from the axes.

A tableau gathers rounding as it pivots. One correction against the polytope's own matrix
leaves only the square of that error.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from mc2jax.geometry.loops import reduce_into
from mc2jax.geometry.polytope import EXACT, Basis, Polytope, pivot


def nonbasic_of(basis: Basis) -> Array:
    assert basis.nonbasic is not None
    return basis.nonbasic


def in_entry_order(basis: Basis, nonbasic: Array, basic: Array) -> Array:
    """The nonbasic values and the basic ones, as one vector over the entries."""
    order = jnp.concatenate([nonbasic_of(basis), basis.basic])
    return _placed(order, jnp.concatenate([nonbasic, basic]))


def is_nonbasic(basis: Basis) -> Array:
    """A mask over the entries."""
    return in_entry_order(basis, jnp.ones_like(nonbasic_of(basis)), 0 * basis.basic) > 0


def entries_at(basis: Basis, targets: Array) -> Array:
    """All the entries, shape (d + k,), of the point whose nonbasic entries equal `targets`."""
    return in_entry_order(basis, targets, jnp.dot(targets, basis.tableau, precision=EXACT))


def refined(polytope: Polytope, basis: Basis, entries: Array) -> Array:
    """One step of iterative refinement: move the basic entries so that rows and variables agree."""
    targets, actual = entries[nonbasic_of(basis)], polytope.entries(entries[: polytope.dimension])
    moves = jnp.dot(targets - actual[nonbasic_of(basis)], basis.tableau, precision=EXACT)
    return in_entry_order(basis, targets, actual[basis.basic] + moves)


def duals_of(polytope: Polytope, basis: Basis, gradient: Array, pinned: Array) -> Array:
    """Row multipliers y, shape (k,), with (gradient - y A, y) equal to `pinned` where basic.

    With nothing pinned they are the duals of the basis. With no gradient, and the broken
    basic entries pinned at ±1, they are the combination of rows that shows why those stay broken.
    """
    size = polytope.dimension
    wanted = in_entry_order(basis, jnp.zeros_like(gradient), pinned)

    def from_gradient(over_entries: Array) -> Array:
        return in_entry_order(basis, basis.derivative(over_entries - wanted), pinned)[size:]

    duals = from_gradient(jnp.pad(gradient, (0, len(pinned))))
    reduced = gradient - jnp.dot(duals, polytope.matrix, precision=EXACT)
    return from_gradient(jnp.concatenate([reduced, duals]))


def pivoted_to(polytope: Polytope, wanted: Array) -> Basis:
    """A basis in which as many of the `wanted` entries are nonbasic as are independent.

    Each wanted row takes the place of the unwanted variable that moves it most. So redundant
    equalities stay basic, and a basis that has become singular is mended.

    Args:
        polytope: Only its matrix matters, which should be well scaled.
        wanted: A mask over the entries.
    """
    axes, size = Basis.axes(polytope), polytope.dimension
    if not axes.tableau.size:
        return axes
    smallest = float(jnp.finfo(axes.tableau.dtype).eps) ** 0.6

    def take_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        i, nonbasic = jnp.argmax(waiting), nonbasic_of(basis)
        rates = jnp.abs(basis.tableau[:, i])
        usable = ~wanted[nonbasic] & (rates > smallest * jnp.maximum(rates.max(), 1))
        j = jnp.argmax(jnp.where(usable, rates, 0))
        basis = lax.cond(usable[j], lambda: pivot(basis, j, i), lambda: basis)
        return basis, waiting.at[i].set(False)

    return lax.while_loop(lambda carry: carry[1].any(), take_next, (axes, wanted[size:]))[0]


@custom_vmap
def _placed(order: Array, values: Array) -> Array:
    """The values at the places in `order`, in a way that `as_one_routine` can compile."""
    return reduce_into(jnp.zeros_like(values), order, values, "add")


@_placed.def_vmap
def _scattered(size: int, is_mapped: list[bool], order: Array, values: Array) -> tuple[Array, bool]:
    def scatter(order: Array, values: Array) -> Array:
        return jnp.zeros_like(values).at[order].set(values, unique_indices=True)

    axes = tuple(0 if mapped else None for mapped in is_mapped)
    return jax.vmap(scatter, axes)(order, values), True
