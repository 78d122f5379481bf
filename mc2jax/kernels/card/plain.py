"""The sparse sweep in plain XLA, for any accelerator.

Every operation is a launch there, so all the nonzeros of a direction are taken at once, for all
the chains. They are read through a *window* that is as wide as the longest row of any table.

A direction takes one launch to read its walls and one to draw its step. Two directions share the
launch that writes the entries, so the second adds the first's move to what it reads.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mc2jax.geometry.loops import take
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import Term, Terms, repeat
from mc2jax.kernels.sparse_sweep import Chance, Line, SparseSweep
from mc2jax.kernels.sweep_batch import Chains, Groups
from mc2jax.random.counters import Noise

# They share the few launches that count the loop's passes and fetch a pass's windows.
_MOST_PAIRS_IN_A_PASS = 5
# XLA copies a window out of a table that outgrows the cache. So a pass whose windows of one kind
# are larger than this has three tables.
_MOST_BYTES_IN_ONE = 8192
# Outside this range of terms for each thread, XLA spends a launch on writing them all out.
_FEWEST_TERMS, _MOST_TERMS = 3, 31
_USUAL_THREADS = 16


class _Reads(NamedTuple):
    """What a direction reads: its walls on both sides, and its row of the Hessian."""

    ahead: Term
    behind: Term
    hessian: Term | None


class _Pairs(NamedTuple):
    """The windows of each two directions. Terms that only fill a window up do nothing.

    Attributes:
        first: What the first reads, and the places that either moves, each once.
        second: What the second reads, and the first's rates there.
        rates: Those of the first and of the second, at the places that move.
    """

    first: tuple[_Reads, Array]
    second: tuple[_Reads, tuple[Any, ...]]
    rates: tuple[Array, Array]


def plain_draws(groups: Groups, chains: Chains) -> Array:
    """Draws with shape (G, C, draws, d)."""
    if len(chains.position) == 1:
        return _draw_group(*jax.tree.map(lambda array: array[0], (groups, chains)))[None]
    return jax.vmap(_draw_group)(groups, chains)


def _draw_group(group: Groups, chains: Chains) -> Array:
    sweep, stretch, (lanes, size) = group.sweep, group.stretch, chains.position.shape
    noise = Noise((chains.words[:, 0], chains.words[:, 1]), chains.words[:, 2])
    kappa = chains.kappa[:, 0]
    num_passes = math.ceil(size / (2 * _MOST_PAIRS_IN_A_PASS))
    in_a_pass = math.ceil(size / (2 * num_passes))
    longest_row, is_curved = group.outline
    width = round_up(longest_row, _terms_per_thread(longest_row))
    pairs = _pairs(sweep, size, num_passes * in_a_pass, width, is_curved)
    # XLA would spend a launch on each array that a pass takes a slice of, so they are joined.
    is_small = in_a_pass * width * kappa.dtype.itemsize <= _MOST_BYTES_IN_ONE
    parts = [pairs] if is_small else pairs
    tables, unpackers = zip(*(_packed(part, kappa.dtype) for part in parts), strict=True)

    def one_pass(chances: Chance, number: Array, flat: Array) -> Array:
        entries = flat.reshape(-1, lanes)
        own = [take(table.reshape(num_passes, in_a_pass, -1), number) for table in tables]
        own = lax.optimization_barrier(own)
        for at in range(in_a_pass):
            parts = [unpack(table[at]) for unpack, table in zip(unpackers, own, strict=True)]
            pair = parts[0] if is_small else _Pairs(*parts)
            entries = _update(sweep, 2 * (in_a_pass * number + at), pair, chances, kappa, entries)
        return entries.ravel()

    def draw(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def one_sweep(index: Array, flat: Array) -> Array:
            words_at = noise.at(stretch.first_draw + number, index).words
            directions = jnp.arange(size, dtype=np.uint32)
            chances = jax.vmap(partial(sweep.chance, words_at=words_at))(directions)
            return lax.fori_loop(0, num_passes, partial(one_pass, chances), flat)

        position, draws = state
        entries = jnp.vstack([position, _product(sweep.rows, position)])
        # The loops carry them flat, or XLA might lay them out by chain and transpose at each step.
        position = repeat(stretch.thinning, one_sweep, entries.ravel()).reshape(-1, lanes)[:size]
        return position, lax.dynamic_update_index_in_dim(draws, position, number, 0)

    draws = jnp.zeros((stretch.num_draws, size, lanes), chains.position.dtype)
    _, draws = repeat(jnp.uint32(stretch.count), draw, (chains.position.T, draws))
    return draws.transpose(2, 0, 1)


@jax.jit
def _update(
    sweep: SparseSweep,
    direction: Array,
    pair: _Pairs,
    chances: Chance,
    kappa: Array,
    entries: Array,
) -> Array:
    """Step along `direction` and the next, in five launches."""

    def step(direction: Array, reads: _Reads, values: list[Array | None]) -> Array:
        chance = jax.tree.map(lambda array: take(array, direction), chances)
        line = _line(reads, values)
        line = line._replace(pull=jnp.zeros_like(kappa)) if line.pull is None else line
        return lax.optimization_barrier(sweep.step(direction, line, chance, kappa))[None]

    (first_reads, places), (second_reads, carried), rates = pair
    values = [term and _gathered(entries, term.place) for term in first_reads]
    first = step(direction, first_reads, values)
    values = [
        term and _gathered(entries, term.place) + rate[:, None] * first
        for term, rate in zip(second_reads, carried, strict=True)
    ]
    second = step(direction + 1, second_reads, values)
    moves = rates[0][:, None] * first + rates[1][:, None] * second
    return entries.at[places].add(moves, mode="drop", unique_indices=True)


def _line(reads: _Reads, values: list[Array | None]) -> Line:
    """Threads share out the terms in one launch, and the step's launch joins their parts."""
    ahead, behind, hessian = jax.tree.map(lambda array: array[:, None], reads)
    pulls = hessian and hessian.weight * values[2]
    terms = Line(ahead.distance(values[0]), behind.distance(values[1]), pulls)
    (width, lanes), zero = terms.ahead.shape, jnp.zeros((), terms.ahead.dtype)
    threads = width // _terms_per_thread(width)
    shared_out = jax.tree.map(lambda array: array.reshape(threads, -1, lanes), terms)
    nothing = Line(zero + np.inf, zero + np.inf, hessian and zero)
    parts = lax.optimization_barrier(lax.reduce(shared_out, nothing, _joined, [1]))
    return reduce(_joined, (jax.tree.map(lambda a, at=at: a[at], parts) for at in range(threads)))


def _joined(first: Line, second: Line) -> Line:
    pull = None if first.pull is None or second.pull is None else first.pull + second.pull
    return Line(lax.min(first.ahead, second.ahead), lax.min(first.behind, second.behind), pull)


def _terms_per_thread(width: int) -> int:
    return min(max(math.ceil(width / _USUAL_THREADS), _FEWEST_TERMS), _MOST_TERMS)


def _gathered(entries: Array, places: Array) -> Array:
    return entries.at[places].get(mode="promise_in_bounds")


def _pairs(sweep: SparseSweep, size: int, count: int, width: int, is_curved: bool) -> _Pairs:
    def windows(directions: np.ndarray) -> tuple[_Reads, Term]:
        # Copies of the last direction fill the last pass up, and move nothing.
        is_real, directions = directions[:, None] < size, np.minimum(directions, size - 1)
        ahead, behind = (_window(sweep.walls, 2 * directions + side, width) for side in (0, 1))
        hessian = None
        if sweep.energy is not None and is_curved:
            hessian = _window(sweep.energy.hessian, directions, width)
        moves = _window(sweep.moves, directions, width)
        moves = moves._replace(weight=jnp.where(is_real, moves.weight, 0))
        return _Reads(ahead, behind, hessian), moves

    firsts = 2 * np.arange(count)
    (first, first_moves), (second, second_moves) = windows(firsts), windows(firsts + 1)
    carried = tuple(term and _rates_at(first_moves, term.place) for term in second)
    is_only_first = _rates_at(second_moves, first_moves.place) == 0
    is_moved = jnp.hstack([(first_moves.weight != 0) & is_only_first, second_moves.weight != 0])
    # Places past the end are dropped, so no two threads write to one entry.
    spare = size + len(sweep.rows.starts) + np.arange(2 * width, dtype=np.uint32)[None]
    places = jnp.where(is_moved, jnp.hstack([first_moves.place, second_moves.place]), spare)
    first_rates = jnp.hstack([first_moves.weight, _rates_at(first_moves, second_moves.place)])
    second_rates = jnp.hstack([jnp.zeros_like(first_moves.weight), second_moves.weight])
    return _Pairs((first, places), (second, carried), (first_rates, second_rates))


def _packed(pairs: Any, dtype: np.dtype) -> tuple[Array, Callable[[Array], Any]]:
    """One array with a row for each pair, and the way back from such a row."""
    tables, structure = jax.tree.flatten(pairs)
    ends = np.cumsum([table.shape[1] for table in tables])

    def unpack(row: Array) -> Any:
        parts = zip(jnp.split(row, ends[:-1]), tables, strict=True)
        return jax.tree.unflatten(structure, (part.astype(table.dtype) for part, table in parts))

    # Even float32 holds places up to 2²⁴ exactly, and that many entries would fill any card.
    return jnp.hstack([table.astype(dtype) for table in tables]), unpack


def _product(terms: Terms, values: Array) -> Array:
    """All the rows times the values. It sums in a fixed order, which a scatter would not."""
    firsts, ends = terms.starts[:-1], terms.starts[1:]

    def add_group(number: Array, totals: Array) -> Array:
        groups = jnp.minimum(firsts + number, len(terms.places) - 1)
        products = terms.weights[groups][..., None] * _gathered(values, terms.places[groups])
        return totals + jnp.where((firsts + number < ends)[:, None], products.sum(axis=1), 0)

    totals = jnp.zeros((len(firsts), values.shape[1]), values.dtype)
    return repeat((ends - firsts).max(initial=0), add_group, totals)


def _rates_at(moves: Term, places: Array) -> Array:
    """Each direction's rates at its own row of places."""
    is_there = places[:, :, None] == moves.place[:, None, :]
    return jnp.where(is_there, moves.weight[:, None, :], 0).sum(axis=2)


def _window(terms: Terms, rows: np.ndarray, width: int) -> Term:
    """Those rows' terms, with shape (rows, width)."""
    group = terms.places.shape[1]
    slots = group * terms.starts[rows][:, None] + np.arange(width, dtype=np.uint32)[None]
    is_own = slots < group * terms.starts[rows + 1][:, None]

    def read(table: Array, fill: float) -> Array:
        return jnp.where(is_own, table.ravel().at[slots].get(mode="clip"), fill)

    offsets = None if terms.offsets is None else read(terms.offsets, np.inf)
    return Term(read(terms.places, 0), read(terms.weights, 0), offsets)
