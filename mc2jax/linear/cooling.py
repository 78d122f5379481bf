"""Anneals a reduced model in compiled chunks, handing control back between them."""

import abc
import dataclasses
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.annealing import AnnealingState, anneal
from mc2jax.drivers.mapping import placed
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.lift import on_host
from mc2jax.geometry.padding import close_size
from mc2jax.kernels.base import State
from mc2jax.kernels.sparse_gibbs import SparseGibbs, has_sparse_form, sparse_gibbs
from mc2jax.kernels.sweep import SweepKernel
from mc2jax.model.problem import Floats, Indices
from mc2jax.presolve.reduction import Reduction
from mc2jax.presolve.sparse_tableau import AnyTableau
from mc2jax.presolve.started_kernels import prepare_reduced
from mc2jax.presolve.tableau import Tableau
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

BasisName = Literal["slack", "axes"]
# The sparse sweep takes slice steps, so it has this many sweeps for each dense one, over-relaxed.
SPARSE_SWEEPS, SPARSE_SPREAD = 4, 0.5


class PaddedShapes:
    """The tableau shapes that some solves have compiled. One serves any smaller model."""

    def __init__(self) -> None:
        self._shapes: list[tuple[int, int]] = []

    def shape_for(self, rows: int, size: int) -> tuple[int, int]:
        if not any(known[0] >= rows and known[1] >= size for known in self._shapes):
            self._shapes.append((close_size(rows, 32), close_size(size, 32)))
        return min(known for known in self._shapes if known[0] >= rows and known[1] >= size)


@dataclasses.dataclass(eq=False)
class BaseCooling(abc.ABC):
    """Chains on a reduced model, and the coordinates that they are in just now.

    A chunk's length depends on the model's size and not on the clock, so a seed fixes the run.
    """

    reduction: Reduction
    run: RunContext
    key: Array
    schedule: Gated
    chains: int
    sweeps: int
    tilted: bool = True

    def __post_init__(self) -> None:
        self.kappa, self.lag, self.stage = float(np.asarray(self.schedule.start)), 1.0, 0
        self._enter(self.reduction, np.zeros((self.chains, self.reduction.dimension)))

    @abc.abstractmethod
    def _enter(self, reduction: Reduction, positions: Floats) -> None:
        """Take up these coordinates, with the chains at these positions."""

    @abc.abstractmethod
    def advance(self) -> None:
        """Run one chunk of stages."""

    @property
    @abc.abstractmethod
    def slack(self) -> Floats:
        """Each entry's slack at the chains' mean."""

    @property
    def scale(self) -> Floats:
        """The size of each entry's moves."""
        return self.reduction.move_sizes(self.slack, self.kappa)

    def settle_at(self, kappa: float, chunks: int) -> None:
        """Cool to `kappa`, and run that many chunks there."""
        self.schedule = self.schedule._replace(stop=kappa)
        while chunks:
            self.run.report(f"warming up, κ = {self.kappa:.3g}", 0)
            self.advance()
            chunks -= self.kappa >= 0.999 * kappa

    def _rebased_on_host(self) -> AnyTableau:
        tableau = self.reduction.tableau()
        tableau.rebase(1 / self.scale)
        return tableau


def _round(
    key: Array,
    state: AnnealingState,
    schedule: Gated,
    stages: ArrayLike,
    sweeps: ArrayLike,
    mesh: Mesh | None,
) -> AnnealingState:
    """Some stages, after which the kernel is refreshed."""
    cool = partial(anneal, num_stages=stages, num_sweeps=sweeps, num_records=1, mesh=mesh)
    return cool(key, state.kernel, state, schedule)[0]


@partial(jax.jit, static_argnames="mesh")
def _rounds(
    key: Array, state: AnnealingState, schedule: Gated, lengths: Array, mesh: Mesh | None
) -> tuple[AnnealingState, Array]:
    """An accelerator's rounds, until κ is at its stop. Also returns the chains' mean position.

    `lengths` holds the most rounds, the stages of a round, and the sweeps of a stage.
    """
    most_rounds, stages, sweeps = lengths
    if has_sparse_form(state.kernel):
        kernel = sparse_gibbs(state.kernel.replace(overrelaxation=SPARSE_SPREAD))
        state, sweeps = state._replace(kernel=kernel), SPARSE_SWEEPS * sweeps

    def goes_on(carry: tuple[Array, AnnealingState]) -> Array:
        rounds, state = carry
        return (rounds == 0) | ((rounds < most_rounds) & (state.kappa < 0.999 * schedule.stop))

    def one_more(carry: tuple[Array, AnnealingState]) -> tuple[Array, AnnealingState]:
        return carry[0] + 1, _round(key, carry[1], schedule, stages, sweeps, mesh)

    _, state = lax.while_loop(goes_on, one_more, (jnp.zeros_like(most_rounds), state))
    if isinstance(state.kernel, SparseGibbs):
        state = state._replace(kernel=state.kernel.inner.replace(overrelaxation=None))
    return state, state.chains.position.mean(axis=0, dtype=float)


@dataclasses.dataclass(eq=False)
class Cooling(BaseCooling):
    """Chains that stay on the device, with a dense tableau that is pivoted after every stage."""

    basis: BasisName = "slack"
    shapes: PaddedShapes = dataclasses.field(default_factory=PaddedShapes)
    _state: AnnealingState = dataclasses.field(init=False)
    _mean: Array = dataclasses.field(init=False)

    def advance(self) -> None:
        if self.stage and self.scale.min() < 10 * np.finfo(self.run.dtype).eps ** 0.4:
            self._enter(*self.reduction.recentred(self.positions, self.scale))
        chains, policy = self.chains, self.run.policy
        costs, sizes = policy.sweep, policy.annealing
        work = self.sweeps * (
            costs.element * self.kernel.basis.tableau.size
            + costs.linear_draw * self.kernel.polytope.dimension
        )
        affordable = sizes.chunk / (work * chains)
        stages = int(np.clip(affordable, 4, 8))
        # The kernel's energy is `energy_factor` times the model's, to keep float32 in range.
        start, stop, lag, max_growth = map(float, np.asarray(self.schedule))
        # Past this growth the slacks could sink into the rounding before the host recentres them.
        stop = min(stop, sizes.most_growth * self.kappa)
        start, stop = start / self.energy_factor, min(stop / self.energy_factor, 1e30)
        schedule = Gated(start, stop, lag * self._dilution, max_growth)
        # Placed as the results will be, the first kernel needs no compilation of its own.
        mesh = self.run.mesh_for(chains, work)
        kernel = placed(self._state.kernel, mesh)
        state = self._state._replace(kernel=kernel)
        if policy.is_host:
            state = _round(self.key, state, schedule, stages, self.sweeps, mesh)
            # As NumPy's arrays the chains are like the first chunk's, whose program so serves all.
            state = AnnealingState(state.kernel, *jax.device_get(state[1:]))
        else:
            # Where there are many modes, the host drops the poor ones after every round.
            most = sizes.most_rounds if self.reduction.squares.is_convex else 1
            lengths = np.array([np.clip(affordable // stages, 1, most), stages, self.sweeps], int)
            state, self._mean = _rounds(self.key, state, schedule, lengths, mesh)
        self._state = state
        self.kappa = float(state.kappa) * self.energy_factor
        self.lag, self.stage = float(state.lag) / self._dilution, int(state.stage)
        stop_if_asked()

    @property
    def padded_positions(self) -> Array:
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
    def mean_position(self) -> Floats:
        """After a chunk. An accelerator sends this alone, and not its many chains."""
        if self.run.policy.is_host:
            return self.positions.mean(axis=0)
        return np.asarray(self._mean)[: self.reduction.dimension]

    @property
    def best(self) -> Floats:
        """The best point since the coordinates last changed, in the model's variables."""
        position = np.asarray(self._state.best.position)
        return self.reduction.candidate(position[: self.reduction.dimension])

    @property
    def slack(self) -> Floats:
        return np.asarray(self.kernel.slack, dtype=float)[self._real]

    def tableau(self) -> AnyTableau:
        """The slack basis of the chains."""
        if self.kernel.basis.nonbasic is None:
            return self._rebased_on_host()
        nonbasic, basic, rates = (np.asarray(part) for part in self.kernel.basis)
        rows, size = self.reduction.shape
        places = (np.searchsorted(self._real, part) for part in (nonbasic[:size], basic[:rows]))
        return Tableau(next(places), next(places), rates[:size, :rows].astype(float))

    def keep_chains(self, indices: Indices) -> None:
        """Replace the chains by copies of some of them."""
        chains = jax.tree.map(lambda array: np.asarray(array)[indices], self._state.chains)
        self._state = self._state._replace(chains=chains)

    def _enter(self, reduction: Reduction, positions: Floats) -> None:
        self.reduction, self.energy_factor = reduction, self.kappa
        dtype = self.run.dtype
        rows, size = reduction.shape
        shape = self.shapes.shape_for(rows, size)
        self._real = np.append(np.arange(size), shape[1] + np.arange(rows))
        # Padding adds coordinates that never lag.
        self._dilution = (size / shape[1]) ** 0.5
        axes = None
        if self.basis == "axes":
            axes = np.linalg.inv(reduction.lift.matrix[reduction.axes].toarray())
        model = prepare_reduced(
            reduction, dtype, self.kappa, shape, directions=axes, tilted=self.tilted
        )
        padded = on_host(np.pad(positions, ((0, 0), (0, shape[1] - size))).astype(dtype))
        # The first sweep computes the energies, and any state beats the infinite best.
        self._state = AnnealingState(
            kernel=model.kernel,
            chains=State(padded, on_host(np.zeros(len(positions), dtype))),
            best=State(padded[0], on_host(np.array(np.inf, dtype))),
            kappa=on_host(np.array(1, dtype)),
            lag=on_host(np.array(self.lag * self._dilution, dtype)),
            stage=on_host(np.array(self.stage, np.int32)),
            waited=on_host(np.array(0, np.int32)),
        )
