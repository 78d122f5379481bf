"""A mixed-integer model in the form that the tree's compiled program takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mc2jax.geometry.loops import reduce_into


class Slices(NamedTuple):
    """A sparse matrix whose lines are cut into S slices of W elements, padded with zeros.

    Attributes:
        place, size: Each element's place in its line and its value, shape (W, S).
        owner: The line of each slice, shape (S,).
    """

    place: Array
    size: Array
    owner: Array

    def totals(self, terms: Array, count: int) -> Array:
        """Each of the `count` lines' sum of `terms`, shape (W, S). The padding is left out."""
        partial = sum(jnp.where(self.size > 0, terms, 0))
        return reduce_into(jnp.zeros(count, terms.dtype), self.owner, jnp.asarray(partial), "add")

    def times(self, vector: Array, count: int) -> Array:
        return self.totals(self.size * vector[self.place], count)


class Curvature(NamedTuple):
    """The quadratic part of the energy: a Hessian (n, n), and whether it is convex."""

    hessian: Array
    is_convex: Array


class NodeModel(NamedTuple):
    """Minimise `cost @ x`, plus any curvature, with n variables and m rows, in float64.

    The sparse arrays state the rows as 2m + 1 *sides*: the upper limits, the negated lower ones,
    and the linear energy under the cutoff. Each side is a sum of positive sizes times the 2n
    *ends* `concatenate([x, -x])`. The last variable is padding and is fixed at zero.

    Attributes:
        cost: Shape (n,).
        tilted_cost: The cost with a little noise, which steers pivots and proves nothing.
        matrix: Shape (m, n).
        lower, upper: Limits on the entries, the variables and then the rows, shape (n + m,).
        tolerance: How far the pivots may leave each entry outside, shape (n + m,).
        whole: Which variables are integers, shape (n,).
        by_side, by_end: The sides' sizes, with a line for each side and for each end.
        leeway: How far each side may be broken before a node is empty, shape (2m + 1,).
        rounding: The most that rounding changes a sum, over the sum of its terms' sizes.
        switch: For a semi-continuous variable, the binary that is 0 when it is; else -1.
        switched: For such a binary, its variable; else -1. Both have shape (n,).
        far: Where the pivots put an entry that has no limit. No proof uses it.
        curvature: None for a linear model.
    """

    cost: Array
    tilted_cost: Array
    matrix: Array
    lower: Array
    upper: Array
    tolerance: Array
    whole: Array
    by_side: Slices
    by_end: Slices
    leeway: Array
    rounding: Array
    switch: Array
    switched: Array
    far: Array
    curvature: Curvature | None

    def side_limits(self, cutoff: Array) -> Array:
        """Shape (2m + 1,). A missing limit is infinite."""
        size = len(self.cost)
        return jnp.concatenate([self.upper[size:], -self.lower[size:], cutoff[None]])


class Domain(NamedTuple):
    """A node's limits on the variables, shape (n,), which may be infinite."""

    lower: Array
    upper: Array
