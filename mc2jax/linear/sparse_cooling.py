"""Anneals a convex model with the sparse sweep. The host fits the basis between chunks."""

import math

import jax
import numpy as np

from mc2jax.drivers.schedules import FORCED_GROWTH, PATIENCE, Gated
from mc2jax.linear.cooling import (
    SPARSE_SPREAD,
    SPARSE_SWEEPS,
    BaseCooling,
    BasisName,
    Cooling,
    PaddedShapes,
)
from mc2jax.model.problem import Floats
from mc2jax.presolve.matrices import iterate_shifted, scaled
from mc2jax.presolve.reduction import MAX_DENSE_ELEMENTS, Reduction
from mc2jax.presolve.sparse_sweeps import can_sweep_sparsely, reduced_sweep
from mc2jax.presolve.sparse_tableau import AnyTableau, is_large, suits_sparse_form
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.sparse_chains import SparseChains
from mc2jax.stopping import stop_if_asked

# From this size, the dense annealer's pivots at every stage cost more than the host's at a chunk.
_FEWEST_ELEMENTS = 300_000
# A new basis costs some 30 sweeps, so it serves this many stages, unless κ grows this much.
_STAGES, _MOST_GROWTH = 6, 3.0
# Enough that their mean gives each slack to a fifth.
_CHAINS = 32


def cooling_for(
    reduction: Reduction,
    run: RunContext,
    key: jax.Array,
    schedule: Gated,
    *,
    chains: int | None,
    sweeps: int,
    basis: BasisName = "slack",
    tilted: bool = True,
    shapes: PaddedShapes | None = None,
) -> "Cooling | SparseCooling":
    """The cheaper annealer for the model's size and nonzeros. The arguments are `Cooling`'s.

    On a small model a CPU's dense one is quicker only once it is compiled, so it needs `shapes`.
    An accelerator prefers it, as it goes on for many stages without the host.
    """
    rows, size = reduction.shape
    has_few_nonzeros = suits_sparse_form(reduction.system.matrix.nnz, rows, size)
    is_sparse = has_few_nonzeros and rows * size >= _FEWEST_ELEMENTS
    is_sparse |= rows * size > MAX_DENSE_ELEMENTS and not run.policy.is_host
    if shapes is None and run.policy.is_host:
        is_sparse |= has_few_nonzeros or not is_large(rows, size)
    is_sparse &= basis == "slack"
    common = reduction, run, key, schedule
    if is_sparse and can_sweep_sparsely(reduction, run, with_energy=True):
        return SparseCooling(
            *common, chains or max(_CHAINS, run.policy.annealing.chains), sweeps, tilted
        )
    chains = chains or run.policy.annealing.chains
    return Cooling(*common, chains, sweeps, tilted, basis, shapes or PaddedShapes())


class SparseCooling(BaseCooling):
    """Chains whose coordinates are always the basis that they sweep, so its rows are the rates."""

    # Stages since κ last rose.
    _waited = 0

    def _enter(self, reduction: Reduction, positions: Floats) -> None:
        self.reduction, self.positions = reduction, positions
        self.mean_position = positions.mean(axis=0)

    def advance(self) -> None:
        if self.stage:
            self._enter(*self.reduction.recentred(self.positions, self.scale))
        # The kernel's energy is `factor` times the model's, to keep float32 in range.
        factor, run = self.kappa, self.run
        sweep = reduced_sweep(
            self.reduction, run, factor, tilted=self.tilted, overrelaxation=SPARSE_SPREAD
        )
        chains = SparseChains(sweep, self.positions, run, self.key)
        for _ in range(_STAGES):
            self._raise_kappa()
            chains.advance(self.kappa / factor, SPARSE_SWEEPS * self.sweeps, self.stage)
            stop_if_asked()
            self.mean_position, self.stage = chains.mean_position, self.stage + 1
            self.lag = self._lag()
            if self.kappa > _MOST_GROWTH * factor:
                break
        self.positions = chains.positions.astype(float)

    @property
    def best(self) -> Floats:
        """The best chain's point, in the model's variables."""
        points, problem = self.reduction.candidate(self.positions), self.reduction.problem
        return points[np.argmin(problem.sign * problem.objective(points))]

    @property
    def slack(self) -> Floats:
        reduction = self.reduction
        mean = reduction.entries(self.mean_position)
        return np.maximum(np.minimum(mean - reduction.lower, reduction.upper - mean), 1e-14)

    def tableau(self) -> AnyTableau:
        return self._rebased_on_host()

    def _raise_kappa(self) -> None:
        """`Gated.advance` on the host, where nothing needs compiling."""
        _, stop, most_lag, max_growth = map(float, np.asarray(self.schedule))
        least_growth = FORCED_GROWTH if self._waited >= PATIENCE else 1
        growth = min(max(most_lag / self.lag, least_growth), max_growth)
        self.kappa = min(self.kappa * growth, stop)
        self._waited = 0 if growth > 1 else self._waited + 1

    def _lag(self) -> float:
        """As `SweepKernel.adapt` measures it."""
        reduction, scale, size = self.reduction, self.scale, self.reduction.dimension
        gradient = reduction.cost
        if reduction.curvature.any():
            squares = reduction.curvature * reduction.entries(self.mean_position)
            gradient = gradient + squares[:size] + squares[size:] @ reduction.rows
        gradient = scale[:size] * (self.kappa * gradient + self.tilted * reduction.tilt)
        rates = scaled(reduction.rows, 1 / scale[size:], scale[:size]).T
        squared = float(gradient @ iterate_shifted(rates, gradient, 0.25))
        return math.sqrt(max(squared, 1e-12) / size)
