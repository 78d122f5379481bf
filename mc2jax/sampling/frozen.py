"""A frozen sampler: all that is needed to go on drawing, and so all that a checkpoint holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from mc2jax.drivers.chains import run_chains
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.base import Kernel
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.costs import CostModel
from mc2jax.stopping import stop_if_asked


class FrozenSampler(NamedTuple):
    """Chains of `kernel` at `kappa`, and the way back from their positions.

    Attributes:
        sweep_work: The cost of one sweep of one chain, in tableau updates.
        sweeps_per_draw: The autocorrelation time that warm-up measured.
        level: With `within`, the objective value that no draw is worse than.
        thinning, chunk_length: Sweeps per draw and draws per chunk, once sampling has begun.
    """

    kernel: Kernel
    kappa: float
    positions: np.ndarray
    lift: Lift
    sweep_work: float
    sweeps_per_draw: float = 1.0
    level: float | None = None
    thinning: int | None = None
    chunk_length: int | None = None

    def automatic_thinning(self, draws: int, costs: CostModel) -> int:
        """Enough sweeps per draw for R-hat to pass, within a fixed amount of work."""
        wanted = round(self.sweeps_per_draw / np.interp(draws, (200, 1000), (0.7, 4.5)))
        affordable = costs.most_sampling / (self.sweep_work * len(self.positions) * draws)
        # It is odd, because two over-relaxed sweeps nearly undo each other.
        return int(min(wanted, affordable)) | 1

    def chunk_for(self, thinning: int, costs: CostModel) -> int:
        """How many draws to take between two looks at the clock."""
        work = self.sweep_work * thinning * len(self.positions)
        return next((n for n in (50, 10) if n * work <= costs.sampling_chunk), 1)

    def chunks(
        self, run: RunContext, stream: int, thinning: int, draws: range
    ) -> Iterator[np.ndarray]:
        """The draws with those numbers, in chunks of shape (chains, draws, d)."""
        chains, length = (
            len(self.positions),
            self.chunk_length or self.chunk_for(thinning, run.costs),
        )
        settings = {"thinning": thinning, "mesh": run.mesh_for(chains, 50 * self.sweep_work)}

        def launch(positions: np.ndarray, first: int) -> Array:
            arguments = run.key(stream), self.kernel, positions, self.kappa, length
            return run_chains(*arguments, first_draw=first, **settings).position

        running = launch(self.positions, draws.start) if draws else None
        for first in draws[::length]:
            chunk = np.asarray(running)
            stop_if_asked()
            # The devices start on the next chunk while the host checks and stores this one.
            if first + length < draws.stop:
                running = launch(chunk[:, -1], first + length)
            yield chunk[:, : draws.stop - first]
