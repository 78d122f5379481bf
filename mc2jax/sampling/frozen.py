"""A frozen sampler: all that is needed to go on drawing, and so all that a checkpoint holds."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from mc2jax.drivers.chains import run_chains
from mc2jax.drivers.sparse_draws import Readout
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.base import Kernel
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SamplingPolicy
from mc2jax.runtime.sparse_chains import SparseChains
from mc2jax.stopping import stop_if_asked


class Remarks(NamedTuple):
    """What a sampler knows of its draws that they do not show. See `Samples` for the first four.

    Attributes:
        log_normalizer: log Z and its standard error, where the tree has summed it.
        capped, superchains, level_source: As in `Samples`.
    """

    law: str = ""
    source: str = "chains"
    ess_limit: float | None = None
    notes: tuple[str, ...] = ()
    log_normalizer: tuple[float, ...] | None = None
    capped: tuple[str, ...] = ()
    superchains: int | None = None
    level_source: str = ""

    def noting(self, *notes: str) -> "Remarks":
        return self._replace(notes=(*self.notes, *notes))

    def limited_to(self, effective: float) -> "Remarks":
        """With one more source of error, which alone would leave that many effective draws."""
        noise = 1 / effective + (1 / self.ess_limit if self.ess_limit else 0)
        return self._replace(ess_limit=float(1 / noise))


class FrozenSampler(NamedTuple):
    """Chains of `kernel` at `kappa`, and the way back from their positions.

    Attributes:
        sweep_work: The work of one sweep of one chain.
        sweeps_per_draw: The autocorrelation time that warm-up measured.
        level: The objective value that no draw is worse than, if there is one.
        thinning, chunk_length: Sweeps per draw and draws per chunk, once sampling has begun.
        sweeps_per_effective: The same time for the bulk and tail ESS alone, where that is known.
            Over-relaxed chains need fewer sweeps for those than for R-hat.
    """

    kernel: Kernel | SparseSweep
    kappa: float
    positions: np.ndarray
    lift: Lift
    sweep_work: float
    sweeps_per_draw: float = 1.0
    level: float | None = None
    thinning: int | None = None
    chunk_length: int | None = None
    remarks: Remarks = Remarks()
    sweeps_per_effective: float | None = None

    def automatic_thinning(self, draws: int, policy: SamplingPolicy) -> int:
        """Enough sweeps per draw for R-hat to pass, within a fixed amount of work."""
        wanted = round(self.sweeps_per_draw / np.interp(draws, (200, 1000), (0.7, 4.5)))
        # It is odd, because two over-relaxed sweeps nearly undo each other.
        return min(int(wanted) | 1, self.affordable_thinning(draws, policy))

    def affordable_thinning(self, draws: int, policy: SamplingPolicy) -> int:
        return int(policy.most_work / (self.sweep_work * len(self.positions) * draws)) | 1

    def quickest_thinning(self, draw_work: float, *, for_rhat: bool = False) -> int:
        """The odd thinning with the least work per effective draw, given that of keeping one."""
        time = self.sweeps_per_draw
        if self.sweeps_per_effective is not None and not for_rhat:
            time = self.sweeps_per_effective

        def work(thinning: int) -> float:
            return (thinning * self.sweep_work + draw_work) * thinned_time(time, thinning)

        return min(range(1, 3 * math.ceil(time) + 2, 2), key=work)

    def with_thinning(
        self, thinning: int | None, draws: int, policy: SamplingPolicy
    ) -> "FrozenSampler":
        return self._replace(thinning=thinning or self.automatic_thinning(draws, policy))

    def chunk_for(self, thinning: int, policy: SamplingPolicy) -> int:
        """How many draws to take between two looks at the clock."""
        work = self.sweep_work * thinning * len(self.positions)
        # The length is compiled into a program, unless the sweep is sparse.
        lengths = (1000, 250, 50, 10) if isinstance(self.kernel, SparseSweep) else (50, 10)
        return next((n for n in lengths if n * work <= policy.chunk), 1)

    def sparse_chains(self, run: RunContext, readout: Readout, stream: int = 0) -> SparseChains:
        """The running chains of a sampler whose kernel is a `SparseSweep`."""
        assert isinstance(self.kernel, SparseSweep)
        return SparseChains(self.kernel, self.positions, run, run.key(stream), readout)

    def draws(self, run: RunContext, stream: int, thinning: int, count: int) -> Floats:
        """That many draws from where the chains stand, shape (chains, count, d)."""
        length = self.chunk_for(thinning, run.policy.sampling)
        if isinstance(self.kernel, SparseSweep):
            chains, size = self.positions.shape
            running = self.sparse_chains(run, Readout.of(Lift.identity(size)), stream)
            draws = np.empty((chains, count, size))
            for start in range(0, count, length):
                running.fill(draws[:, start : start + length], start, thinning, self.kappa)
                stop_if_asked()
            return draws
        sampler = self._replace(thinning=thinning, chunk_length=length)
        chunks = chunks_in_step([sampler], [range(count)], run, stream=stream)
        return np.concatenate([chunk for _, chunk in chunks], axis=1, dtype=float)


def thinned_time(time: float, thinning: int) -> float:
    """The autocorrelation time in kept draws, from that in sweeps, if the decay is geometric."""
    return 1 / math.tanh(thinning / max(time, 1e-3))


class _Rung(NamedTuple):
    """What differs between samplers that share a compiled program."""

    kernel: Kernel | SparseSweep
    positions: np.ndarray
    kappa: float
    thinning: int
    first_draw: int


def chunks_in_step(
    samplers: Sequence[FrozenSampler],
    wanted: Sequence[range],
    run: RunContext,
    has_enough: Callable[[int], bool] = lambda _: False,
    stream: int = 0,
) -> Iterator[tuple[int, np.ndarray]]:
    """A sampler's number and its next chunk, shape (chains, draws, d), until all have enough.

    Samplers of one shape, as those of a ladder are, advance together, by one compiled program.
    """
    groups: dict[Hashable, list[int]] = {}
    for number, sampler in enumerate(samplers):
        leaves, structure = jax.tree.flatten((sampler.kernel, sampler.positions))
        shape = structure, tuple(map(np.shape, leaves)), sampler.chunk_length
        groups.setdefault(shape, []).append(number)
    for numbers in groups.values():
        positions = {number: samplers[number].positions for number in numbers}
        left = {number: wanted[number] for number in numbers}
        launch = partial(_launch, [samplers[number] for number in numbers], run, stream)
        running = launch(list(positions.values()), list(left.values()))
        while running is not None:
            chunks, taken = jax.device_get(running), dict(left)
            stop_if_asked()
            for number, chunk in zip(numbers, chunks, strict=True):
                positions[number] = chunk[:, -1]
                left[number] = range(0) if has_enough(number) else left[number][chunk.shape[1] :]
            # The devices start on the next chunks while the host checks and stores these.
            running = launch(list(positions.values()), list(left.values()))
            for number, chunk in zip(numbers, chunks, strict=True):
                if taken[number] and not has_enough(number):
                    yield number, chunk[:, : len(taken[number])]


def _launch(
    samplers: list[FrozenSampler],
    run: RunContext,
    stream: int,
    positions: list[np.ndarray],
    left: list[range],
) -> Array | list[Array | np.ndarray] | None:
    """Start the next chunk of each sampler, if any wants one. The others stay where they are."""
    if not any(left):
        return None
    rungs = [
        _Rung(
            sampler.kernel, start, sampler.kappa, (sampler.thinning or 1) * bool(draws), draws.start
        )
        for sampler, start, draws in zip(samplers, positions, left, strict=True)
    ]
    key, length = run.key(stream), samplers[0].chunk_length or 1
    mesh = run.mesh_for(len(positions[0]), 50 * samplers[0].sweep_work)
    if len(rungs) == 1 or not run.policy.sampling.vectorises_rungs:
        # A CPU is kept busy by one rung, so the pilots' own program takes them in turn.
        return [
            _run_rung(key, rung, length, mesh) if draws else rung.positions[:, None]
            for rung, draws in zip(rungs, left, strict=True)
        ]
    return _run_rungs(key, jax.tree.map(lambda *leaves: np.stack(leaves), *rungs), length, mesh)


def _run_rung(key: Array, rung: _Rung, length: int, mesh: Mesh | None) -> Array:
    assert isinstance(rung.kernel, Kernel)
    settings = {"thinning": rung.thinning, "first_draw": rung.first_draw}
    return run_chains(
        key, rung.kernel, rung.positions, rung.kappa, length, mesh=mesh, **settings
    ).position


@partial(jax.jit, static_argnames=("length", "mesh"))
def _run_rungs(key: Array, rungs: _Rung, length: int, mesh: Mesh | None) -> Array:
    return jax.vmap(partial(_run_rung, key, length=length, mesh=mesh))(rungs)
