"""The sweep that steps a block of chains at once, at a cost that follows the nonzeros.

Each chain is a *lane* of every vector instruction. A flat law moves uniformly along each chord.
Any other first draws a level above the chain's energy and cuts the chord there, which is a slice
sampler and needs no special function but one logarithm.

This is the arithmetic for every device. `kernels/card/` runs it on an accelerator.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from scipy import sparse

from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import close_size
from mc2jax.geometry.terms import (
    Terms,
    item_of,
    pad_rows,
    repeat,
    row_of,
    with_row,
)
from mc2jax.kernels.gaussian import Root, below_ceiling
from mc2jax.model.problem import Floats
from mc2jax.random.counters import Noise, Words, packed, unit_interval, unpacked, word_of
from mc2jax.random.elementary import log

Matrix: TypeAlias = sparse.csr_array | np.ndarray


class Energy(NamedTuple):
    """Minus the log density along each direction: (κ·slope + tilt)·t + κ·bend·t²/2.

    Attributes:
        hessian: How each direction's slope changes with the entries.
        slopes, tilts, bends: Shape (d,). The slopes are those at the origin.
    """

    hessian: Terms
    slopes: Array
    tilts: Array
    bends: Array


class Chance(NamedTuple):
    """What is random in a step: a uniform number, and the level's height unless the law is flat."""

    share: Array
    height: Array | None


class Line(NamedTuple):
    """What a step needs to know of its chains.

    Attributes:
        ahead, behind: The distances to the nearest walls. They are negative if rounding crossed it.
        pull: What the Hessian adds to the slope at the origin, unless the law is flat.
    """

    ahead: Array
    behind: Array
    pull: Array | None


class Outline(NamedTuple):
    """What a card's program must know of the tables when it is compiled.

    Attributes:
        longest_row: No direction has more nonzeros in its moves, on a side, or in the Hessian.
        is_curved: False only if the Hessian has none.
    """

    longest_row: int
    is_curved: bool


class Block(NamedTuple):
    """The entries of a block of chains, and room for a sweep's random words. Both are padded."""

    entries: Array
    pairs: Array


class SparseSweep(NamedTuple):
    """A frozen sweep of a polytope. Its entries are the coordinates and the rows with a limit.

    Attributes:
        dimension, num_rows: How many there are of each.
        rows: The rows, over the coordinates.
        moves: For each direction, the entries' rates.
        walls: For each direction, the limits ahead and then those behind. The distance to one is
            `offset - weight * entry`.
        energy: None for the uniform law.
        spread: The over-relaxation, where 2 is none.
    """

    dimension: Array
    num_rows: Array
    rows: Terms
    moves: Terms
    walls: Terms
    energy: Energy | None
    spread: Array

    def padded(self) -> "SparseSweep":
        """On the host, the same with standard shapes."""
        energy = self.energy
        if energy is not None:
            energy = Energy(energy.hessian.padded(), *map(pad_rows, energy[1:]))
        tables = self.rows.padded(), self.moves.padded(), self.walls.padded()
        return SparseSweep(self.dimension, self.num_rows, *tables, energy, self.spread)

    def outline(self) -> Outline:
        """On the host. Its length is rounded up, so that most bases of a model have the same."""
        hessian = self.energy.hessian.longest_row if self.energy else 0
        longest_row = max(self.moves.longest_row, self.walls.longest_row, hessian)
        return Outline(close_size(longest_row, 8), is_curved=hessian > 0)

    def with_fresh_rows(self, entries: Array) -> Array:
        """Compute the rows from the coordinates, so that rounding cannot build up in them."""

        def one(row: Array, entries: Array) -> Array:
            return with_row(entries, self.dimension + row, self.rows.dot(row, entries))

        return repeat(self.num_rows, one, entries)

    def advance(
        self, noise: Noise, draw: ArrayLike, block: Block, kappa: Array, sweeps: ArrayLike
    ) -> Block:
        """The sweeps that lead to one draw, of which only the coordinates need be given."""

        def one_sweep(index: Array, block: Block) -> Block:
            return self.sweep(noise.at(draw, index), block, kappa)

        return repeat(
            sweeps, one_sweep, block._replace(entries=self.with_fresh_rows(block.entries))
        )

    def sweep(self, noise: Noise, block: Block, kappa: Array) -> Block:
        """Update each direction in turn. A lane's result does not depend on the others."""

        def generate(place: Array, pairs: Array) -> Array:
            return with_row(pairs, place, packed(noise.words(place))[None])

        needed = (self.dimension + 1) >> 1 if self.energy is None else self.dimension
        pairs = repeat(needed, generate, block.pairs)
        entries = self.swept(block.entries, lambda place: unpacked(row_of(pairs, place)), kappa)
        return Block(entries, pairs)

    def swept(
        self,
        entries: Array,
        words_at: Callable[[Array], Words],
        kappa: Array,
        sqrt: Root = jnp.sqrt,
    ) -> Array:
        """The entries after a sweep that visits one nonzero at a time."""

        def update(direction: Array, entries: Array) -> Array:
            ahead, behind = (self.walls.least(2 * direction + side, entries) for side in (0, 1))
            pull = None if self.energy is None else self.energy.hessian.dot(direction, entries)
            chance = self.chance(direction, words_at)
            step = self.step(direction, Line(ahead, behind, pull), chance, kappa, sqrt)
            return self.moves.added(direction, step, entries)

        return repeat(self.dimension, update, entries)

    def chance(self, direction: Array, words_at: Callable[[Array], Words]) -> Chance:
        """Under a flat law, two directions share one pair of the sweep's random words."""
        dtype = self.spread.dtype
        if self.energy is None:
            word = word_of(words_at(direction >> 1), direction & 1)
            return Chance(unit_interval(word, dtype), None)
        share, level = (unit_interval(word, dtype) for word in words_at(direction))
        return Chance(share, -log(level))

    def step(
        self, direction: Array, line: Line, chance: Chance, kappa: Array, sqrt: Root = jnp.sqrt
    ) -> Array:
        """How far each chain moves along a direction."""
        ahead, behind = (lax.select(room > 0, room, lax.full_like(room, 0)) for room in line[:2])
        if self.energy is not None:
            assert chance.height is not None and line.pull is not None
            slope, tilt, bend = (item_of(table, direction) for table in self.energy[1:])
            slope = kappa * (slope + line.pull) + tilt
            low, ahead = below_ceiling(chance.height, slope, kappa * bend, -behind, ahead, sqrt)
            behind = -low
        # This is `overrelax`, in lengths in place of shares of the chord.
        width = ahead + behind
        mirrored = ahead + self.spread * (chance.share - 0.5) * width
        step = ahead - lax.abs(width - lax.abs(mirrored))
        # An improper conditional has no draw, and the chain stays.
        return lax.select(lax.abs(step) < np.inf, step, lax.full_like(step, 0))

    def require_sound(self, dimension: int) -> None:
        """Raise `ValueError` if a stored sweep has an index or a shape that cannot be right."""
        if self.dimension != dimension:
            raise ValueError("the positions do not fit the sweep")
        rows = int(self.num_rows)
        self.rows.require_sound(rows, dimension)
        self.moves.require_sound(dimension, dimension + rows)
        self.walls.require_sound(2 * dimension, dimension + rows)
        if self.energy is not None:
            self.energy.hessian.require_sound(dimension, dimension)


def sparse_sweep(
    matrix: Matrix,
    lower: Floats,
    upper: Floats,
    *,
    directions: Matrix | None = None,
    cost: Floats | None = None,
    tilt: Floats | None = None,
    curvature: Floats | None = None,
    centre: Floats | None = None,
    overrelaxation: ArrayLike | None = None,
    dtype: DTypeLike = np.float64,
) -> SparseSweep:
    """On the host, the sweep of `lower <= (x, matrix @ x) <= upper`.

    Its density is exp(-κ (cost'x + curvature'(entries - centre)²/2) - tilt'x).

    Args:
        matrix: Shape (k, d), dense or sparse.
        lower, upper, curvature, centre: Shape (d + k,). No curvature may be negative.
        directions: One a column, shape (d, d). By default they are the axes.
        cost, tilt: Shape (d,).
        overrelaxation: The spread of a step. None is a plain Gibbs step.
    """
    size = matrix.shape[1]
    normals = sparse.vstack([sparse.eye_array(size), sparse.csr_array(matrix)], format="csr")
    rates = normals if directions is None else _product(normals, directions)
    energy = None
    if cost is not None or tilt is not None or curvature is not None:
        energy = _energy(normals, rates, cost, tilt, curvature, centre, dtype)
    is_kept = (np.isfinite(lower) | np.isfinite(upper)) & (np.diff(normals.indptr) > 0)
    is_kept[:size] = True
    kept = np.flatnonzero(is_kept)
    moves = sparse.csr_array(rates[kept].T)
    moves.eliminate_zeros()
    return SparseSweep(
        dimension=on_host(np.array(size, np.uint32)),
        num_rows=on_host(np.array(len(kept) - size, np.uint32)),
        rows=Terms.of(normals[kept[size:]], dtype),
        moves=Terms.of(moves, dtype, group=2),
        walls=_walls(moves, lower[kept], upper[kept], dtype),
        energy=energy,
        spread=on_host(np.array(2 if overrelaxation is None else overrelaxation, dtype)),
    )


def _walls(moves: sparse.csr_array, lower: Floats, upper: Floats, dtype: DTypeLike) -> Terms:
    size = moves.shape[0]
    both_ways = np.arange(2 * size).reshape(2, size).T.ravel()
    walls = sparse.vstack([moves, -moves], format="csr")[both_ways].astype(float)
    limits = np.where(walls.data > 0, upper[walls.indices], lower[walls.indices])
    with np.errstate(over="ignore", invalid="ignore"):
        weights = (1 / walls.data).astype(dtype)
        offsets = (limits * weights).astype(dtype)
    is_met = np.isfinite(offsets)
    starts = np.append(0, np.cumsum(is_met))[walls.indptr]
    met = sparse.csr_array((weights[is_met], walls.indices[is_met], starts), walls.shape)
    return Terms.of(met, dtype, offsets=offsets[is_met])


def _energy(
    normals: sparse.csr_array,
    rates: sparse.csr_array,
    cost: Floats | None,
    tilt: Floats | None,
    curvature: Floats | None,
    centre: Floats | None,
    dtype: DTypeLike,
) -> Energy:
    entries, size = normals.shape
    curvature = np.zeros(entries) if curvature is None else curvature
    curved = np.flatnonzero(curvature)
    pulls = sparse.csr_array(rates[curved].T.multiply(curvature[curved]))
    slopes, tilts = (np.zeros(size) if v is None else v @ rates[:size] for v in (cost, tilt))
    if centre is not None:
        slopes = slopes - pulls @ centre[curved]
    bends = curvature[curved] @ rates[curved].power(2)
    hessian = Terms.of(_product(pulls, normals[curved]), dtype)
    return Energy(hessian, *(on_host(vector.astype(dtype)) for vector in (slopes, tilts, bends)))


def _product(left: sparse.csr_array, right: Matrix) -> sparse.csr_array:
    """By BLAS if the right factor is mostly full."""
    right = sparse.csr_array(right)
    is_full = 4 * right.nnz > right.shape[0] * right.shape[1]
    return sparse.csr_array(left.toarray() @ right.toarray() if is_full else left @ right)
