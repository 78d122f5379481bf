"""Rewrites the limits on a normal vector x as slabs for a standard normal vector z.

A *slab* is the set between two parallel planes, `lower <= row @ z <= upper`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mc2jax.model.problem import Floats, Indices, Mask, Problem
from mc2jax.presolve.covariances import Factored
from mc2jax.presolve.reduction import reduce
from mc2jax.results.incumbent import Infeasible

# A row, or what is left of it beside other rows, is rounding if it has shrunk this much.
NEGLIGIBLE = 1e-10


class Slabs(NamedTuple):
    """The set `lower <= rows @ z <= upper`, with rows of shape (m, d)."""

    rows: Floats
    lower: Floats
    upper: Floats

    def subset(self, which: Indices | Mask) -> "Slabs":
        return Slabs(self.rows[which], self.lower[which], self.upper[which])

    def divided(self, factors: Floats) -> "Slabs":
        """The same set with each row over its factor, which may be negative."""
        ends = self.lower / factors, self.upper / factors
        lower, upper = np.where(factors > 0, ends, ends[::-1])
        return Slabs(self.rows / factors[:, None], lower, upper)

    def substituted(self, centre: Floats, transform: Floats) -> "Slabs":
        """The set of w such that `centre + transform @ w` is in this one."""
        offsets = self.rows @ centre
        return Slabs(self.rows @ transform, self.lower - offsets, self.upper - offsets)

    def surrounds(self, z: Floats) -> bool:
        """Whether z is inside by more than rounding."""
        values, margin = self.rows @ z, NEGLIGIBLE * (1 + np.abs(z).max())
        return bool(((self.lower + margin < values) & (values < self.upper - margin)).all())

    def has_volume(self) -> bool:
        size = self.rows.shape[1]
        try:
            return reduce(Problem(np.zeros(size), *self, lower=-np.inf)).dimension == size
        except Infeasible:
            return False


class Entries(NamedTuple):
    """The limits of each variable and each row, on z such that x = mean + root @ z.

    Attributes:
        is_constant: Which vary only by rounding.
        rounding: How far past its limit such an entry may be.
    """

    slabs: Slabs
    is_constant: Mask
    rounding: Floats


def entries_of(region: Problem, mean: Floats, law: Factored) -> Entries:
    """The limits of the region's variables and rows, for x with that mean and covariance."""
    root, values = law.root, np.append(mean, region.matrix @ mean)
    rows = np.vstack([root, region.matrix @ root])
    lengths, deviations = np.linalg.norm(rows, axis=1), np.linalg.norm(root, axis=1)
    terms = np.append(deviations, abs(region.matrix) @ deviations)
    # Rounding turns the directions in which a singular covariance does not vary.
    lean = min(100 * law.epsilon, law.epsilon**0.5)
    return Entries(
        Slabs(rows, region.entry_lower - values, region.entry_upper - values),
        lengths <= max(NEGLIGIBLE, lean if root.shape[1] < len(mean) else 0) * terms,
        1e-12 * np.append(np.abs(mean), abs(region.matrix) @ np.abs(mean)) + 10 * lengths,
    )


def standard_slabs(entries: Entries) -> Slabs | None:
    """The limits that matter, or None if some have no chance.

    The rows have length 1, no two are parallel, and together they span the space of z. Directions
    that no limit depends on are left out.
    """
    slabs, is_constant, rounding = entries
    if (is_constant & ((slabs.lower > rounding) | (slabs.upper < -rounding))).any():
        return None
    matters = ~is_constant & (np.isfinite(slabs.lower) | np.isfinite(slabs.upper))
    slabs = slabs.subset(matters)
    if not matters.any():
        return slabs
    slabs = _merged(slabs.divided(np.linalg.norm(slabs.rows, axis=1)))
    return _within_span(slabs) if (slabs.lower < slabs.upper).all() else None


def _merged(slabs: Slabs) -> Slabs:
    """Make one slab of the rows that are equal or opposite."""
    # Any fixed direction that no row is likely to be orthogonal to will do for the signs.
    probe = np.random.default_rng(0).normal(size=slabs.rows.shape[1])
    slabs = slabs.divided(np.where(slabs.rows @ probe < 0, -1.0, 1.0))
    slabs = slabs.subset(np.argsort(slabs.rows @ probe))
    differs = np.abs(np.diff(slabs.rows, axis=0)).max(axis=1) > 1e-13
    firsts = np.flatnonzero(np.append(True, differs))
    lower = np.maximum.reduceat(slabs.lower, firsts)
    return Slabs(slabs.rows[firsts], lower, np.minimum.reduceat(slabs.upper, firsts))


def _within_span(slabs: Slabs) -> Slabs:
    """The same slabs, in orthonormal coordinates of the space that their rows span."""
    triangle, order = linalg.qr(slabs.rows.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > NEGLIGIBLE).sum())
    return slabs.subset(order)._replace(rows=triangle[:rank].T)
