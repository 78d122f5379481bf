"""A frozen sampler: all that is needed to go on drawing, and so all that a checkpoint holds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mc2jax.drivers.chains import run_chains
from mc2jax.kernels.base import Kernel
from mc2jax.problem import Floats
from mc2jax.solvers.run import Run

# A chunk of about this many tableau updates keeps the clock and checkpoints responsive.
_CHUNK_WORK = 4e9
# Automatic thinning stops at this many updates in all: some minutes on one core.
_SAMPLING_WORK = 1e12


class Plan(NamedTuple):
    """Chains of `kernel` at `kappa`. A position z stands for x = origin + lift @ z.

    Attributes:
        sweep_work: The cost of one sweep of one chain, in tableau updates.
        sweeps_per_draw: The autocorrelation time that warm-up measured.
        level: With `within`, the objective value that no draw is worse than.
        thinning, chunk_length: Sweeps per draw and draws per chunk, once sampling has begun.
    """

    kernel: Kernel
    kappa: float
    positions: np.ndarray
    origin: Floats
    lift: sparse.csr_array
    sweep_work: float
    sweeps_per_draw: float = 1.0
    level: float | None = None
    thinning: int | None = None
    chunk_length: int | None = None

    def restore(self, positions: np.ndarray) -> Floats:
        """Shape (chains, draws, d) to (chains, draws, n)."""
        flat = positions.reshape(-1, positions.shape[-1])
        dense = 8 * self.lift.nnz > np.prod(self.lift.shape) or flat.shape[1] <= 64
        x = flat @ (self.lift.toarray() if dense else self.lift).T
        x += self.origin
        return x.reshape(*positions.shape[:2], -1)

    def automatic_thinning(self, draws: int) -> int:
        """Enough sweeps per draw for R-hat to pass, within a fixed amount of work."""
        wanted = round(self.sweeps_per_draw / np.interp(draws, (200, 1000), (0.7, 4.5)))
        affordable = _SAMPLING_WORK / (self.sweep_work * len(self.positions) * draws)
        # It is odd, because two over-relaxed sweeps nearly undo each other.
        return int(min(wanted, affordable)) | 1

    def chunk_for(self, thinning: int) -> int:
        """How many draws to take between two looks at the clock."""
        work = self.sweep_work * thinning * len(self.positions)
        return next((n for n in (50, 10) if n * work <= _CHUNK_WORK), 1)

    def chunks(self, run: Run, stream: int, thinning: int, draws: range) -> Iterator[np.ndarray]:
        """The draws with those numbers, in chunks of shape (chains, draws, d)."""
        chains, length = len(self.positions), self.chunk_length or self.chunk_for(thinning)
        settings = {"thinning": thinning, "mesh": run.mesh_for(chains, 50 * self.sweep_work)}

        def launch(positions: np.ndarray, first: int) -> Any:
            arguments = run.key(stream), self.kernel, positions, self.kappa, length
            return run_chains(*arguments, first_draw=first, **settings).position

        running = launch(self.positions, draws.start) if draws else None
        for first in draws[::length]:
            chunk = np.asarray(running)
            run.check()
            # The devices start on the next chunk while the host checks and stores this one.
            if first + length < draws.stop:
                running = launch(chunk[:, -1], first + length)
            yield chunk[:, : draws.stop - first]


def last_rung(lift: sparse.csr_array, rungs: int) -> sparse.csr_array:
    """The lift for a position that holds a whole ladder, of which only the last rung counts."""
    rows, size = lift.shape
    return sparse.hstack([sparse.csr_array((rows, size * (rungs - 1))), lift], format="csr")
