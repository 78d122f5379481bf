"""Anneals a reduced model in compiled chunks, handing control back between them."""

from typing import Any, Literal

import jax
import numpy as np

from mc2jax.drivers.annealing import AnnealingState, anneal
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.reduction import Reduction
from mc2jax.geometry.tableau import Tableau
from mc2jax.kernels.base import State
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.problem import Floats, Indices
from mc2jax.solvers.reduced import padded_size, reduced_kernel
from mc2jax.solvers.run import Run

BasisName = Literal["slack", "axes"]


def energy_scale(reduction: Reduction) -> float:
    """About how much the energy changes over one unit of the reduced coordinates."""
    return float(np.abs(np.append(reduction.cost, reduction.curvature)).max(initial=0))


class Cooling:
    """Chains on a reduced model, and the coordinates that they are in just now.

    A chunk's length depends on the model's size and not on the clock, so a seed fixes the run.
    """

    _state: AnnealingState

    def __init__(
        self,
        reduction: Reduction,
        run: Run,
        key: jax.Array,
        schedule: Gated,
        *,
        chains: int,
        sweeps: int,
        basis: BasisName = "slack",
        tilted: bool = True,
    ) -> None:
        self._run, self._key, self._sweeps = run, key, sweeps
        self._schedule, self._basis, self._tilted = schedule, basis, tilted
        self.kappa, self.lag, self.stage = float(np.asarray(schedule.start)), 1.0, 0
        self._enter(reduction, np.zeros((chains, reduction.dimension)))

    def advance(self) -> None:
        """Run one chunk of stages."""
        if self.stage and self.scale.min() < 10 * np.finfo(self._run.dtype).eps ** 0.4:
            self._enter(*self.reduction.recentred(self.positions, self.scale))
        chains = len(self.positions)
        work = self._sweeps * (
            self.kernel.basis.tableau.size + 100 * self.kernel.polytope.dimension
        )
        # The kernel's energy is `energy_factor` times the model's, to keep float32 in range.
        start, stop, lag, max_growth = map(float, np.asarray(self._schedule))
        start, stop = start / self.energy_factor, min(stop / self.energy_factor, 1e30)
        schedule = Gated(start, stop, lag * self._dilution, max_growth)
        state, _ = anneal(
            self._key,
            self._state.kernel,
            self._state,
            schedule,
            num_stages=int(np.clip(3e8 / (work * chains), 4, 8)),
            num_sweeps=self._sweeps,
            num_records=1,
            mesh=self._run.mesh_for(chains, work),
        )
        self._state = state = jax.device_get(state)
        self.kappa = float(state.kappa) * self.energy_factor
        self.lag, self.stage = float(state.lag) / self._dilution, int(state.stage)
        self._run.check()

    def settle_at(self, kappa: float, chunks: int) -> None:
        """Cool to `kappa`, and run that many chunks there."""
        self._schedule = self._schedule._replace(stop=kappa)
        while chunks:
            self._run.report(f"warming up, κ = {self.kappa:.3g}", 0)
            self.advance()
            chunks -= self.kappa >= 0.999 * kappa

    @property
    def padded_positions(self) -> Any:
        return self._state.chains.position

    @property
    def kernel(self) -> SweepKernel:
        kernel = self._state.kernel
        assert isinstance(kernel, SweepKernel)
        return kernel

    @property
    def positions(self) -> Floats:
        return np.asarray(self.padded_positions, dtype=float)[:, : self.reduction.dimension]

    @property
    def best(self) -> Floats:
        """The best point since the coordinates last changed, in the model's variables."""
        position = np.asarray(self._state.best.position)
        return self.reduction.candidate(position[: self.reduction.dimension])

    @property
    def slack(self) -> Floats:
        return np.asarray(self.kernel.slack, dtype=float)[self._real]

    @property
    def scale(self) -> Floats:
        """The size of each entry's moves."""
        weight = np.hypot(1 / self.slack, np.sqrt(self.kappa * np.abs(self.reduction.curvature)))
        return 1 / np.where(weight > 0, weight, 1)

    def tableau(self) -> Tableau:
        """The slack basis of the chains."""
        if self.kernel.basis.swept is None:
            tableau = self.reduction.tableau()
            tableau.rebase(1 / self.scale)
            return tableau
        swept, followers, rates = (np.asarray(part) for part in self.kernel.basis)
        rows, size = self.reduction.matrix.shape
        places = (np.searchsorted(self._real, part) for part in (swept[:size], followers[:rows]))
        return Tableau(next(places), next(places), rates[:size, :rows].astype(float))

    def keep_chains(self, indices: Indices) -> None:
        """Replace the chains by copies of some of them."""
        chains = jax.tree.map(lambda array: array[indices], self._state.chains)
        self._state = self._state._replace(chains=chains)

    def _enter(self, reduction: Reduction, positions: Floats) -> None:
        self.reduction, self.energy_factor = reduction, self.kappa
        dtype = self._run.dtype
        rows, size = reduction.matrix.shape
        # A shape that this run has compiled serves any smaller model.
        shapes = self._run.compiled_shapes
        if not any(known[0] >= rows and known[1] >= size for known in shapes):
            shapes.append((padded_size(rows), padded_size(size)))
        shape = min(known for known in shapes if known[0] >= rows and known[1] >= size)
        self._real = np.append(np.arange(size), shape[1] + np.arange(rows))
        # Padding adds coordinates that never lag.
        self._dilution = (size / shape[1]) ** 0.5
        axes = (
            np.linalg.inv(reduction.lift[reduction.axes].toarray())
            if self._basis == "axes"
            else None
        )
        kernel = reduced_kernel(
            reduction, dtype, self.kappa, shape, directions=axes, tilted=self._tilted
        )
        positions = np.pad(positions, ((0, 0), (0, shape[1] - size)))
        # The first sweep computes the energies, and any state beats the infinite best.
        chains: Any = (positions.astype(dtype), np.zeros(len(positions), dtype))
        best: Any = (chains[0][0], np.array(np.inf, dtype))
        clock: Any = (
            dtype.type(1),
            dtype.type(self.lag * self._dilution),
            np.int32(self.stage),
            np.int32(0),
        )
        self._state = AnnealingState(kernel, State(*chains), State(*best), *clock)
