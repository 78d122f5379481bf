"""Runs a card's chains of a `SparseSweep`, and then restores and checks their draws there.

The check is plain XLA in float64, apart from the sweep, so it does not rest on the fused kernel.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mc2jax.drivers.sparse_draws import Counts, Readout, clipped, worse
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.loops import take
from mc2jax.geometry.padding import round_up
from mc2jax.geometry.terms import Terms, pad_rows
from mc2jax.kernels.lanes import sparse_draws
from mc2jax.kernels.sparse_sweep import Outline, SparseSweep
from mc2jax.kernels.sweep_batch import Stretch

_LEAST_GROUPS = 256
# The most products that a pass over a matrix holds at once.
_PRODUCTS_AT_ONCE = 2**26


class _Slabs(NamedTuple):
    """A matrix as slabs of the groups of a `Terms`. `rows` has each group's row."""

    rows: Array
    places: Array
    weights: Array

    @classmethod
    def of(cls, terms: Terms, num_rows: int, columns: int) -> "_Slabs":
        """On the host, for values with up to that many columns."""
        rows = np.repeat(
            np.arange(num_rows, dtype=np.uint32), np.diff(terms.starts[: num_rows + 1])
        )
        count, group = len(rows), terms.places.shape[1]
        length = max(min(_PRODUCTS_AT_ONCE // (columns * group), count), 1)

        def in_slabs(table: Any) -> Array:
            padded = np.zeros((round_up(count, length), *table.shape[1:]), table.dtype)
            padded[:count] = table[:count]
            return on_host(padded.reshape(-1, length, *table.shape[1:]))

        return cls(*map(in_slabs, (rows, terms.places, terms.weights)))

    def times(self, values: Array, num_rows: int) -> Array:
        def add(totals: Array, slab: _Slabs) -> tuple[Array, None]:
            products = slab.weights[..., None] * values[slab.places]
            return totals.at[slab.rows].add(products.sum(axis=1)), None

        totals = jnp.zeros((num_rows, values.shape[1]))
        return lax.scan(add, totals, self)[0] if self.rows.size else totals


class CardReadout(NamedTuple):
    """A `Readout` without its padding, which a card would work on and send."""

    lift: _Slabs
    origin: Array
    bounds: Array
    rows: _Slabs
    row_limits: Array

    @classmethod
    def of(cls, readout: Readout, draws: int) -> "CardReadout":
        """On the host, for up to that many draws at once."""
        variables, rows = int(readout.num_variables), int(readout.num_rows)
        return cls(
            _Slabs.of(readout.lift, variables, draws),
            readout.origin[:variables],
            readout.bounds[:variables],
            _Slabs.of(readout.rows, rows, draws),
            readout.row_limits[:rows],
        )


def card_tables(sweep: SparseSweep) -> SparseSweep:
    """On the host, with spare nonzeros, so that most bases of one model share a program."""

    def padded(node: Any) -> Any:
        if not isinstance(node, Terms):
            return node
        return Terms(node.starts, *jax.tree.map(partial(pad_rows, least=_LEAST_GROUPS), node[1:]))

    return jax.tree.map(padded, sweep, is_leaf=lambda node: isinstance(node, Terms))


@partial(jax.jit, static_argnames=("room", "outline"))
def run_card_block(
    sweep: SparseSweep, kappa: Array, counts: Array, positions: Array, room: int, outline: Outline
) -> tuple[Array, Array]:
    """The last positions, and the draws of the `Counts` in an array of shape (chains, room, d).

    They are the draws of `run_block`, to rounding.
    """
    asked = Counts(*counts)
    key = jax.random.wrap_key_data(counts[:2], impl="threefry2x32")
    numbers = asked.first_chain + jnp.arange(len(positions), dtype=np.uint32)
    stretch = Stretch(room, asked.thinning, asked.first_draw, asked.num_draws)
    drawn = sparse_draws(sweep, key, positions, numbers, kappa, stretch, outline)
    return take(drawn, asked.num_draws - 1, axis=1), drawn


@jax.jit
def read_out(readout: CardReadout, drawn: Array, count: Array) -> tuple[Array, Array]:
    """The draws in the model's variables, and the two worst breaches among the first `count`."""
    chains, room, size = drawn.shape
    is_taken = jnp.tile(jnp.arange(room, dtype=count.dtype) < count, chains)

    def breach(values: Array, limits: Array) -> Array:
        breaches = worse(jnp.zeros_like(values), values, limits.T[..., None])
        return breaches.max(initial=0, where=is_taken[None])

    positions = drawn.reshape(-1, size).T.astype(float)
    values = readout.origin[:, None] + readout.lift.times(positions, len(readout.origin))
    variables = clipped(values, readout.bounds.T[..., None])
    rows = readout.rows.times(variables, len(readout.row_limits))
    breaches = jnp.stack([breach(values, readout.bounds), breach(rows, readout.row_limits)])
    return variables.T.reshape(chains, room, -1), breaches
