"""The blocks of a `SparseChains`: many narrow ones for a CPU's cores, or one for each card."""

import functools
import math
import threading

import jax
import numpy as np
from jax import Array

from mc2jax.caching import usable_cores
from mc2jax.drivers.card_draws import CardReadout, card_tables, read_out, run_card_block
from mc2jax.drivers.sparse_draws import Drawn, Readout, run_block
from mc2jax.geometry.loops import as_one_routine
from mc2jax.geometry.padding import roomy_size
from mc2jax.geometry.terms import LEAST_ROWS
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.programs import KeptProgram
from mc2jax.runtime.routines import routine_options

# The values that one call returns for each chain. Rows a power of two long would evict each other.
_VALUES_PER_CALL = 16384 + 8
_OF_THREAD = threading.local()


class CoreBlocks:
    """Blocks that fit a core's cache. All counts of blocks and draws share a program.

    Attributes:
        lanes: The chains in each block.
        most_draws: The most that one `fill` takes.
    """

    def __init__(
        self, sweep: SparseSweep, readout: Readout, positions: np.ndarray, run: RunContext
    ) -> None:
        (chains, self._size), variables = positions.shape, int(readout.num_variables)
        self._program, self._dtype = _program(), positions.dtype
        self._width = roomy_size(variables, _VALUES_PER_CALL)
        self.most_draws = self._width // max(variables, 1)
        height = roomy_size(self._size + int(sweep.num_rows), LEAST_ROWS)
        cores = usable_cores() * jax.process_count()
        self.lanes = lanes = run.policy.sparse_sweep.lanes_for(chains, cores)
        blocks = []
        for first in range(0, chains, lanes):
            entries = np.zeros((height, lanes), self._dtype)
            # Spare lanes start as copies, and their draws are dropped.
            entries[: self._size] = np.resize(positions[first:][:lanes], (lanes, self._size)).T
            blocks.append(entries)
        self._tables, self._entries = jax.device_put(((sweep.padded(), readout), blocks))

    def positions(self) -> list[np.ndarray]:
        return [np.asarray(entries)[: self._size].T for entries in self._entries]

    def fill(self, block: int, draws: Floats, counts: np.ndarray, kappa: float) -> Floats:
        """Take the draws of a `Counts`, and return the worst of each kind of breach."""
        room = _spare_room((self.lanes, self._width))
        self._entries[block], room, breaches = self._program(
            *self._tables, np.array(kappa, self._dtype), counts, self._entries[block], room
        )
        used = math.prod(draws.shape[1:])
        draws[...] = np.asarray(room)[: len(draws), :used].reshape(draws.shape)
        _OF_THREAD.room = room
        return np.asarray(breaches)[:, : len(draws)].max(axis=1)


class CardBlocks:
    """As `CoreBlocks`, with all of a device's chains in one block."""

    def __init__(
        self, sweep: SparseSweep, readout: Readout, positions: np.ndarray, run: RunContext
    ) -> None:
        (chains, size), hosts = positions.shape, jax.process_count()
        self.lanes = math.ceil(chains / (len(run.devices) * hosts))
        widest = max(size, int(readout.num_variables), int(readout.num_rows))
        self.most_draws = run.policy.sampling.draws_per_call(self.lanes * widest)
        self._outline = sweep.outline()
        tables = card_tables(sweep), CardReadout.of(readout, self.lanes * self.most_draws)
        self._tables, self._positions = [], []
        for block, first in enumerate(range(0, chains, self.lanes)):
            # With one device the arrays stay uncommitted, so that the program is the same for all.
            device = run.devices[block // hosts] if len(run.devices) > 1 else None
            self._tables.append(jax.device_put(tables, device))
            self._positions.append(jax.device_put(positions[first:][: self.lanes], device))

    def positions(self) -> list[np.ndarray]:
        return jax.device_get(self._positions)

    def position_sum(self) -> Floats:
        return np.sum(jax.device_get([x.sum(axis=0, dtype=float) for x in self._positions]), axis=0)

    def fill(self, block: int, draws: Floats, counts: np.ndarray, kappa: float) -> Floats:
        (sweep, readout), positions = self._tables[block], self._positions[block]
        # Lengths come in powers of four, which keeps both the programs and the spare draws few.
        room = min(roomy_size(draws.shape[1], 1), self.most_draws)
        self._positions[block], drawn = run_card_block(
            sweep, np.array(kappa, positions.dtype), counts, positions, room, self._outline
        )
        if not draws.size:
            return np.zeros(2)
        variables, breaches = jax.device_get(read_out(readout, drawn, np.uint32(draws.shape[1])))
        draws[...] = variables[:, : draws.shape[1]]
        return breaches


@functools.cache
def _program() -> KeptProgram[..., Drawn]:
    options = routine_options("cpu")

    def lanes(
        sweep: SparseSweep,
        readout: Readout,
        kappa: Array,
        counts: Array,
        entries: Array,
        room: Array,
    ) -> Drawn:
        run = as_one_routine(run_block) if options else run_block
        return run(sweep, readout, kappa, counts, entries, room)

    return KeptProgram(lanes, donate_argnames="room", compiler_options=options)


def _spare_room(shape: tuple[int, int]) -> Array:
    """The array that this thread's last call wrote to. Fresh memory costs more than the draws."""
    room = vars(_OF_THREAD).pop("room", None)
    if (
        room is None
        or room.shape != shape
        or room.device != jax.config.values["jax_default_device"]
    ):
        # JAX may borrow a NumPy array's memory, and the first call then makes its own.
        return jax.device_put(np.zeros(shape))
    return room
