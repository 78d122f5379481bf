"""A frozen sampler: all that is needed to go on drawing, and so all that a checkpoint holds."""

from collections.abc import Iterator
from typing import NamedTuple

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
    """

    kernel: Kernel
    kappa: float
    positions: np.ndarray
    origin: Floats
    lift: sparse.csr_array
    sweep_work: float
    sweeps_per_draw: float = 1.0
    level: float | None = None

    def restore(self, positions: np.ndarray) -> Floats:
        """Shape (chains, draws, d) to (chains, draws, n)."""
        flat = positions.reshape(-1, positions.shape[-1])
        dense = 8 * self.lift.nnz > np.prod(self.lift.shape) or flat.shape[1] <= 64
        x = flat @ (self.lift.toarray() if dense else self.lift).T
        x += self.origin
        return x.reshape(*positions.shape[:2], -1)

    def automatic_thinning(self, draws: int) -> int:
        """Enough sweeps per draw for R-hat to pass, within a fixed amount of work."""
        wanted = round(self.sweeps_per_draw / np.clip(draws / 300, 0.7, 3.5))
        affordable = _SAMPLING_WORK / (self.sweep_work * len(self.positions) * draws)
        # It is odd, because two over-relaxed sweeps nearly undo each other.
        return int(min(wanted, affordable)) | 1

    def chunks(self, run: Run, stream: int, thinning: int, first: int = 0) -> Iterator[np.ndarray]:
        """Endless chunks of positions, shape (chains, draws, d), numbered on from `first`."""
        positions, work = self.positions, self.sweep_work * thinning
        length = next((n for n in (50, 10) if n * work * len(positions) <= _CHUNK_WORK), 1)
        mesh = run.mesh_for(len(positions), 50 * self.sweep_work)
        while True:
            states = run_chains(
                run.key(stream),
                self.kernel,
                positions,
                self.kappa,
                length,
                thinning=thinning,
                first_draw=first,
                mesh=mesh,
            )
            chunk = np.asarray(states.position)
            run.check()
            positions, first = chunk[:, -1], first + length
            yield chunk
