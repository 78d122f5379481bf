"""Runs a block of chains of a `SparseSweep`, and restores and checks each draw as it comes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from mc2jax.checks.feasibility import Constraints, limit_table
from mc2jax.checks.matrices import Sparse
from mc2jax.geometry.lift import Lift, on_host
from mc2jax.geometry.loops import take
from mc2jax.geometry.terms import Terms, pad_rows, repeat, row_of, with_row
from mc2jax.kernels.sparse_sweep import Block, SparseSweep
from mc2jax.random.counters import Noise


class Readout(NamedTuple):
    """The way from positions to checked draws, in float64 and with standard shapes.

    Attributes:
        lift, origin: The variables, from the coordinates.
        rows: The model's own rows, from the variables.
        bounds, row_limits: For each, its two limits and the reciprocals of their scales.
    """

    num_variables: Array
    num_rows: Array
    lift: Terms
    origin: Array
    bounds: Array
    rows: Terms
    row_limits: Array

    @classmethod
    def of(cls, lift: Lift, constraints: Constraints | None = None) -> "Readout":
        """On the host. Without constraints nothing is checked, except that draws are finite."""
        size = len(lift.origin)
        rows, table = sparse.csr_array((0, size)), np.tile([-np.inf, np.inf, 1, 1], (size, 1))
        if constraints is not None:
            assert isinstance(constraints.matrix, Sparse)
            rows = sparse.csr_array(constraints.matrix.csr.multiply(~constraints.is_fixed))
            rows.eliminate_zeros()
            table = limit_table(constraints, np.abs(lift.origin) + abs(lift.matrix).sum(axis=1))
        table[:, 2:] = 1 / table[:, 2:]
        return cls(
            on_host(np.array(size, np.uint32)),
            on_host(np.array(len(table) - size, np.uint32)),
            Terms.of(sparse.csr_array(lift.matrix), float).padded(),
            pad_rows(lift.origin.astype(float)),
            pad_rows(table[:size]),
            Terms.of(rows, float).padded(),
            pad_rows(table[size:]),
        )


class Counts(NamedTuple):
    """Which draws a block is to take. They cross to the device as one array of uint32."""

    first_key_word: Array
    second_key_word: Array
    first_chain: Array
    first_draw: Array
    num_draws: Array
    thinning: Array


class Record(NamedTuple):
    """What a block has drawn.

    Attributes:
        draws: Shape (lanes, width). Each chain's draws lie one after another from the start.
        trimmed: For each lane, the worst breach of a bound, which was then taken off the draw.
        breach: The worst breach of a row by the draws as they are returned.
        variables: The latest draw, with shape (padded variables, lanes).
    """

    draws: Array
    trimmed: Array
    breach: Array
    variables: Array


class Drawn(NamedTuple):
    """A block's next entries, its draws, and its two kinds of breach with shape (2, lanes)."""

    entries: Array
    draws: Array
    breaches: Array


def run_block(
    sweep: SparseSweep, readout: Readout, kappa: Array, counts: Array, entries: Array, draws: Array
) -> Drawn:
    """Take the draws of the `Counts` in `counts`.

    A draw depends on the key, on its own and its chain's number, and on the draw before it. So
    neither the split into blocks nor that into calls changes it.

    Args:
        entries: Shape (padded entries, lanes). Only the coordinates are read.
        draws: Room for the draws, shape (lanes, at least draws times variables).
    """
    asked, lanes = Counts(*counts), entries.shape[1]
    chains = asked.first_chain + jnp.arange(lanes, dtype=np.uint32)
    noise = Noise((asked.first_key_word, asked.second_key_word), chains)

    def draw(number: Array, state: tuple[Block, Record]) -> tuple[Block, Record]:
        block, record = state
        block = sweep.advance(noise, asked.first_draw + number, block, kappa, asked.thinning)
        return block, _recorded(readout, record, block.entries, number)

    block = Block(entries, jnp.zeros(entries.shape, np.complex64))
    shapes = (1, lanes), (1, lanes), (len(readout.origin), lanes)
    record = Record(draws, *(jnp.zeros(shape, np.float64) for shape in shapes))
    block, record = repeat(asked.num_draws, draw, (block, record))
    return Drawn(block.entries, record.draws, jnp.concatenate([record.trimmed, record.breach]))


def _recorded(readout: Readout, record: Record, entries: Array, number: Array) -> Record:
    def restore(variable: Array, record: Record) -> Record:
        value = take(readout.origin, variable) + readout.lift.dot(variable, entries)
        limits = take(readout.bounds, variable)
        variables = with_row(record.variables, variable, clipped(value, limits))
        place = np.uint32(0), number * readout.num_variables + variable
        draws = lax.dynamic_update_slice(
            record.draws, row_of(variables, variable).T, place, allow_negative_indices=False
        )
        return Record(draws, worse(record.trimmed, value, limits), record.breach, variables)

    record = repeat(readout.num_variables, restore, record)

    def check(row: Array, breach: Array) -> Array:
        value = readout.rows.dot(row, record.variables)
        return worse(breach, value, take(readout.row_limits, row))

    return record._replace(breach=repeat(readout.num_rows, check, record.breach))


def clipped(value: Array, limits: Array) -> Array:
    """The value within the first two of a `Readout`'s limits."""
    value = jnp.where(value > limits[0], value, limits[0])
    return jnp.where(value < limits[1], value, limits[1])


def worse(worst: Array, value: Array, limits: Array) -> Array:
    """The greater of `worst` and the value's breach. It is NaN once a value has not been finite."""
    below, above = (limits[0] - value) * limits[2], (value - limits[1]) * limits[3]
    breach = lax.select(below > above, below, above)
    return lax.select(breach > worst, breach, worst) + (value - value)
