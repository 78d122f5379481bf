"""Runs the chains of a `SparseSweep` from the host: in blocks, with a thread for each core."""

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mc2jax.caching import usable_cores
from mc2jax.drivers.sparse_draws import Drawn, Readout, run_block
from mc2jax.geometry.lift import Lift
from mc2jax.geometry.loops import as_one_routine
from mc2jax.geometry.padding import roomy_size
from mc2jax.geometry.terms import LEAST_ROWS
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.programs import KeptProgram
from mc2jax.runtime.routines import routine_options
from mc2jax.runtime.supervisor import jax_settings

# The values that one call returns for each chain. Rows a power of two long would evict each other.
_VALUES_PER_CALL = 16384 + 8
_OF_THREAD = threading.local()


class Breach(NamedTuple):
    """The worst breach of a bound before it was trimmed off, and of a row after that."""

    trimmed: float
    left: float


class SparseChains:
    """Chains that go on from call to call. All counts of blocks and draws share a program."""

    def __init__(
        self,
        sweep: SparseSweep,
        positions: np.ndarray,
        run: RunContext,
        key: Array,
        readout: Readout | None = None,
    ) -> None:
        """`positions` has shape (chains, d). Without a `readout`, draws have no variables."""
        self._chains, self._size = positions.shape
        self._key, self._dtype = key, sweep.spread.dtype
        self._program, self._settings = _program(run.policy.platform), jax_settings(run)
        readout = readout or Readout.of(Lift(np.zeros(0), sparse.csr_array((0, self._size))))
        self._variables = int(readout.num_variables)
        self._width = roomy_size(self._variables, _VALUES_PER_CALL)
        height = roomy_size(self._size + int(sweep.num_rows), LEAST_ROWS)
        cores = usable_cores() * jax.process_count()
        self._lanes = lanes = run.policy.sparse_sweep.lanes_for(self._chains, cores)
        blocks = []
        for first in range(0, self._chains, lanes):
            entries = np.zeros((height, lanes), self._dtype)
            # Spare lanes start as copies, and their draws are dropped.
            entries[: self._size] = np.resize(positions[first:][:lanes], (lanes, self._size)).T
            blocks.append(entries)
        with self._settings():
            self._tables, self._blocks = jax.device_put(((sweep.padded(), readout), blocks))

    @property
    def positions(self) -> np.ndarray:
        """Where the chains stand, shape (chains, d)."""
        blocks = [np.asarray(entries)[: self._size].T for entries in self._blocks]
        return self._from_all_hosts(np.concatenate(blocks)[: self._chains])

    def fill(self, draws: Floats, first_draw: int, thinning: int, kappa: float) -> Breach:
        """Take draws into an array of shape (chains, draws, variables), which may be a view."""
        fill_block = functools.partial(self._fill_block, draws, first_draw, thinning, kappa)
        blocks = range(len(self._blocks))[jax.process_index() :: jax.process_count()]
        spread = _threads().map if len(blocks) > 1 else map
        worst = np.max([np.zeros(2), *spread(fill_block, blocks)], axis=0)
        if jax.process_count() > 1:
            draws[...], worst = self._from_all_hosts(draws), _gathered(worst).max(axis=0)
        return Breach(*worst.tolist())

    def advance(self, kappa: float, sweeps: int, number: int = 0) -> None:
        """Move without drawing. Calls with different numbers have independent randomness."""
        self.fill(np.empty((self._chains, 1, self._variables)), number, sweeps, kappa)

    def _from_all_hosts(self, by_chain: np.ndarray) -> np.ndarray:
        """Each chain's part, from the host that runs its block."""
        if jax.process_count() == 1:
            return by_chain
        hosts = np.arange(self._chains) // self._lanes % jax.process_count()
        # All hosts must send one shape, and the first has the most chains.
        sent = np.zeros_like(by_chain[hosts == 0])
        own = by_chain[hosts == jax.process_index()]
        sent[: len(own)] = own
        whole = np.empty_like(by_chain)
        for host, part in enumerate(_gathered(sent)):
            whole[hosts == host] = part[: (hosts == host).sum()]
        return whole

    def _fill_block(
        self, draws: Floats, first_draw: int, thinning: int, kappa: float, block: int
    ) -> Floats:
        first_chain = block * self._lanes
        own, worst = draws[first_chain:][: self._lanes], np.zeros(2)
        length = self._width // max(self._variables, 1)
        with self._settings():
            room = _spare_room((self._lanes, self._width))
            for start in range(0, own.shape[1], length):
                part = own[:, start : start + length]
                counts = *self._key, first_chain, first_draw + start, part.shape[1], thinning
                self._blocks[block], room, breaches = self._program(
                    *self._tables,
                    np.array(kappa, self._dtype),
                    np.array(counts, np.uint32),
                    self._blocks[block],
                    room,
                )
                used = math.prod(part.shape[1:])
                part[...] = np.asarray(room)[: len(own), :used].reshape(part.shape)
                worst = np.maximum(worst, np.asarray(breaches)[:, : len(own)].max(axis=1))
            _OF_THREAD.room = room
        return np.where(np.isnan(worst), np.inf, worst)


def _gathered(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "mc2jax-lanes")


@functools.cache
def _program(platform: str) -> KeptProgram[..., Drawn]:
    options = routine_options(platform)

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
