"""The sparse sweep in plain XLA, for any accelerator.

Every operation is a launch there, so all the nonzeros of a direction are taken at once, for all
the chains. They are read through a window that is as wide as the longest row of their table.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mc2jax.geometry.terms import Term, Terms, repeat
from mc2jax.kernels.sparse_sweep import Chance, Line, SparseSweep
from mc2jax.kernels.sweep_batch import Chains, Groups
from mc2jax.random.counters import Noise

# Directions in one pass of the loop, which share the launch that counts the passes.
_UNROLLED = 8


class _Windows(NamedTuple):
    """Each direction's terms, with shape (d, width). Those that fill a window up do nothing."""

    ahead: Term
    behind: Term
    hessian: Term | None
    moves: Term


def plain_draws(groups: Groups, chains: Chains, longest_row: int | None) -> Array:
    """Draws with shape (G, C, draws, d). No row of a table has more terms than `longest_row`."""
    draw_group = partial(_draw_group, longest_row=longest_row)
    if len(chains.position) == 1:
        return draw_group(*jax.tree.map(lambda array: array[0], (groups, chains)))[None]
    return jax.vmap(draw_group)(groups, chains)


def _draw_group(group: Groups, chains: Chains, longest_row: int | None) -> Array:
    (sweep, stretch), (lanes, size) = group, chains.position.shape
    num_rows = len(sweep.rows.starts) - 1
    width = longest_row or size + num_rows
    rows = _window(sweep.rows, np.arange(num_rows), min(width, size))
    windows = _windows(sweep, size, width, size + num_rows)
    noise = Noise((chains.words[:, 0], chains.words[:, 1]), chains.words[:, 2])

    def draw(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def one_sweep(index: Array, entries: Array) -> Array:
            words_at = noise.at(stretch.first_draw + number, index).words
            directions = jnp.arange(size, dtype=np.uint32)
            chances = jax.vmap(partial(sweep.chance, words_at=words_at))(directions)
            update = partial(_update, sweep, chains.kappa[:, 0])
            return lax.scan(update, entries, (directions, windows, chances), unroll=_UNROLLED)[0]

        position, draws = state
        entries = jnp.concatenate([position, _products(rows, position).sum(axis=1)])
        position = repeat(stretch.thinning, one_sweep, entries)[:size]
        return position, lax.dynamic_update_index_in_dim(draws, position, number, 0)

    draws = jnp.zeros((stretch.num_draws, size, lanes), chains.position.dtype)
    _, draws = repeat(jnp.uint32(stretch.count), draw, (chains.position.T, draws))
    return draws.transpose(2, 0, 1)


def _update(
    sweep: SparseSweep, kappa: Array, entries: Array, data: tuple[Array, _Windows, Chance]
) -> tuple[Array, None]:
    direction, windows, chance = data
    step = sweep.step(direction, _line(windows, entries), chance, kappa)
    place, weight, _ = windows.moves
    moved = entries.at[place].add(weight[:, None] * step[None], mode="drop", unique_indices=True)
    return moved, None


def _line(windows: _Windows, entries: Array) -> Line:
    """By one reduction, and so by one launch."""

    def distances(wall: Term) -> Array:
        by_lane = jax.tree.map(lambda array: array[:, None], wall)
        return by_lane.distance(_values(wall, entries))

    def combined(first: Line, second: Line) -> Line:
        pull = None if first.pull is None else first.pull + second.pull
        return Line(lax.min(first.ahead, second.ahead), lax.min(first.behind, second.behind), pull)

    pulls = None if windows.hessian is None else _products(windows.hessian, entries)
    endless, zero = jnp.array(np.inf, entries.dtype), jnp.zeros((), entries.dtype)
    terms = Line(distances(windows.ahead), distances(windows.behind), pulls)
    return lax.reduce(terms, Line(endless, endless, None if pulls is None else zero), combined, [0])


def _values(term: Term, entries: Array) -> Array:
    return entries.at[term.place].get(mode="promise_in_bounds")


def _products(term: Term, entries: Array) -> Array:
    return term.weight[..., None] * _values(term, entries)


def _windows(sweep: SparseSweep, size: int, width: int, height: int) -> _Windows:
    directions = np.arange(size)
    ahead, behind = (_window(sweep.walls, 2 * directions + side, width) for side in (0, 1))
    hessian = None if sweep.energy is None else _window(sweep.energy.hessian, directions, width)
    moves = _window(sweep.moves, directions, width)
    # Places past the end are dropped, so no two threads write to one entry.
    spare = height + np.arange(width, dtype=np.uint32)[None]
    moves = moves._replace(place=jnp.where(moves.weight == 0, spare, moves.place))
    return _Windows(ahead, behind, hessian, moves)


def _window(terms: Terms, rows: np.ndarray, width: int) -> Term:
    """Those rows' terms, with shape (rows, width)."""
    group = terms.places.shape[1]
    slots = group * terms.starts[rows][:, None] + np.arange(width, dtype=np.uint32)[None]
    is_own = slots < group * terms.starts[rows + 1][:, None]

    def read(table: Array, fill: float) -> Array:
        return jnp.where(is_own, table.ravel().at[slots].get(mode="clip"), fill)

    offsets = None if terms.offsets is None else read(terms.offsets, np.inf)
    return Term(read(terms.places, 0), read(terms.weights, 0), offsets)
