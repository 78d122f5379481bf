"""Runs the chains of a `SparseSweep` from the host, in blocks that each have a thread."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mc2jax.caching import usable_cores
from mc2jax.drivers.sparse_draws import Readout
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.sparse_blocks import CardBlocks, CoreBlocks
from mc2jax.runtime.supervisor import jax_settings


class Breach(NamedTuple):
    """The worst breach of a bound before it was trimmed off, and of a row after that."""

    trimmed: float
    left: float


class SparseChains:
    """Chains that stay on their devices, and go on from call to call."""

    def __init__(
        self,
        sweep: SparseSweep,
        positions: np.ndarray,
        run: RunContext,
        key: Array,
        readout: Readout | None = None,
    ) -> None:
        """`positions` has shape (chains, d). Without a `readout`, draws have no variables."""
        self._chains, size = positions.shape
        self._key, self._settings = key, jax_settings(run)
        readout = readout or Readout.of(Lift(np.zeros(0), sparse.csr_array((0, size))))
        self._variables = int(readout.num_variables)
        kind = CoreBlocks if run.policy.is_host else CardBlocks
        with self._settings():
            self._blocks = kind(sweep, readout, positions.astype(sweep.spread.dtype), run)

    @property
    def positions(self) -> np.ndarray:
        """Where the chains stand, shape (chains, d)."""
        return self._from_all_hosts(np.concatenate(self._blocks.positions())[: self._chains])

    @property
    def mean_position(self) -> Floats:
        """The mean of `positions`. A card sends this alone."""
        if isinstance(self._blocks, CardBlocks) and jax.process_count() == 1:
            with self._settings():
                return self._blocks.position_sum() / self._chains
        return self.positions.astype(float).mean(axis=0)

    def fill(self, draws: Floats, first_draw: int, thinning: int, kappa: float) -> Breach:
        """Take draws into an array of shape (chains, draws, variables), which may be a view."""
        fill_block = functools.partial(self._fill_block, draws, first_draw, thinning, kappa)
        blocks = range(-(-self._chains // self._blocks.lanes))[
            jax.process_index() :: jax.process_count()
        ]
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
        hosts = np.arange(self._chains) // self._blocks.lanes % jax.process_count()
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
        first_chain = block * self._blocks.lanes
        own, worst = draws[first_chain:][: self._blocks.lanes], np.zeros(2)
        length = self._blocks.most_draws
        with self._settings():
            for start in range(0, own.shape[1], length):
                part = own[:, start : start + length]
                counts = *self._key, first_chain, first_draw + start, part.shape[1], thinning
                breaches = self._blocks.fill(block, part, np.array(counts, np.uint32), kappa)
                worst = np.maximum(worst, breaches)
        return np.where(np.isnan(worst), np.inf, worst)


def _gathered(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "mc2jax-lanes")
