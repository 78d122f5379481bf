"""Takes draws from a frozen sampler until there are enough, checking and storing them."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, TypeGuard, Union

import numpy as np

from mc2jax.checks.certificates import checked_draws, require_feasible_draws
from mc2jax.checks.models import constraints_of
from mc2jax.diagnostics import FEWEST_DRAWS
from mc2jax.drivers.sparse_draws import Readout
from mc2jax.errors import (
    InputError,
    MixingWarning,
    ModelWarning,
    NoDrawsError,
    require_count,
    require_positive,
    warn_caller,
)
from mc2jax.geometry.lift import Lift
from mc2jax.kernels.sparse_sweep import SparseSweep
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.results.samples import Samples
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.supervisor import supervise
from mc2jax.sampling.frozen import FrozenSampler, Remarks, chunks_in_step, thinned_time
from mc2jax.sampling.superchains import chunk_length_for, superchains_for, thinning_for
from mc2jax.sampling.watching import TargetWatch
from mc2jax.stopping import stop_if_asked

if TYPE_CHECKING:
    # It loads the whole integer search, which a continuous model should not wait for.
    from mc2jax.integer.sampling.blocks import BlockSampler
    from mc2jax.integer.sampling.patterns import PatternSampler

Sampler: TypeAlias = Union[FrozenSampler, "PatternSampler", "BlockSampler"]

MAX_VALUES_IN_MEMORY = 2**29
# When draws stream to a file, memory keeps about this many values, or 1,000 draws per chain.
_VALUES_WHEN_STREAMING = 2**23
_MOST_DRAWS_FOR_A_TARGET = 200_000
# Chunks are no longer than this if each is to be saved, or may be the last that a target needs.
_SHORT_CHUNK = 50


class Request(NamedTuple):
    """How many draws are wanted. A `target_ess` takes the place of `draws`."""

    draws: int
    chains: int
    thinning: int | None
    target_ess: float | None

    def check(self, variables: int, *, streaming: bool) -> None:
        """`variables` counts those of every rung of a ladder."""
        require_count("draws", self.draws)
        require_count("chains", self.chains)
        require_count("thinning", 1 if self.thinning is None else self.thinning)
        require_positive("target_ess", self.target_ess)
        draws = min(self.draws, 1000) if streaming else self.draws
        if superchains_for(self.chains, self.target_ess):
            draws = 2 * FEWEST_DRAWS
        values = self.chains * variables * draws
        if values > MAX_VALUES_IN_MEMORY:
            can_stream = not streaming and draws == self.draws
            advice = "stream them to an output file" if can_stream else "use fewer chains"
            limit = f"the limit is {MAX_VALUES_IN_MEMORY:,}"
            raise InputError(f"the draws would hold {values:,} values in memory; {limit}: {advice}")


class Store(Protocol):
    """Where draws go as they come. `checkpoints.py` has the one that outlives a crash."""

    def saved(self) -> tuple[Sampler, Iterator[Floats]] | None:
        """The sampler to go on from, and the draws so far in chunks."""

    def append(self, draws: Floats, sampler: Sampler) -> None: ...

    def finish(self, samples: Samples, *, complete: bool) -> None: ...


class _Kept:
    """The draws in memory: all of them, or every `stride`th once they pass `capacity`."""

    def __init__(self, capacity: float) -> None:
        self.capacity, self.stride, self.count = capacity, 1, 0
        self.chunks: list[Floats] = []

    def room(self, shape: tuple[int, int, int]) -> Floats:
        """An array for the next chunk, which `add` then takes without a copy."""
        return np.empty(shape)

    def add(self, draws: Floats) -> None:
        self.chunks.append(np.ascontiguousarray(draws[:, -self.count % self.stride :: self.stride]))
        self.count += draws.shape[1]
        if self.count > self.capacity * self.stride:
            self.chunks, self.stride = [self.array()[:, ::2].copy()], 2 * self.stride

    def array(self) -> Floats:
        self.chunks = [np.concatenate(self.chunks, axis=1)] if len(self.chunks) > 1 else self.chunks
        return self.chunks[0]

    def columns(self, chosen: Indices) -> Floats:
        return np.concatenate([chunk[:, :, chosen] for chunk in self.chunks], axis=1)


class _Buffer(_Kept):
    """A known number of draws, in the one array that is returned."""

    def room(self, shape: tuple[int, int, int]) -> Floats:
        chains, length, size = shape
        self.chunks = self.chunks or [np.empty((chains, int(self.capacity), size))]
        return self.chunks[0][:, self.count : self.count + length]

    def add(self, draws: Floats) -> None:
        room = self.room(draws.shape)
        if draws.base is not room.base:
            room[...] = draws
        self.count += draws.shape[1]

    def array(self) -> Floats:
        return np.ascontiguousarray(self.chunks[0][:, : self.count])


class Collector:
    """The draws of one law so far."""

    def __init__(
        self, problem: Problem, kappa: float, request: Request, run: RunContext, store: Store | None
    ) -> None:
        self.problem, self.kappa, self.request = problem, kappa, request
        self.run, self.store = run, store
        width = request.chains * problem.num_variables
        streamed = min(max(1000, _VALUES_WHEN_STREAMING // width), MAX_VALUES_IN_MEMORY // width)
        self.kept = _Kept(streamed if store else math.inf)
        if not store and request.target_ess is None:
            self.kept = _Buffer(request.draws)
        self.most = request.draws
        if request.target_ess is not None:
            self.most = min(
                _MOST_DRAWS_FOR_A_TARGET, MAX_VALUES_IN_MEMORY // (1 if store else width)
            )
        self.level: float | None = None
        self.remarks = Remarks()
        self.thinning, self.violation, self.reached = 1, 0.0, False
        self.watch = TargetWatch(request.target_ess or 0.0)
        self._latest: Samples | None = None
        # Held while a chunk is stored, so that an interrupted caller sees whole chunks only.
        self.lock = threading.Lock()

    def thinned(self, sampler: Sampler) -> Sampler:
        """The sampler with the thinning that was asked for, or else the one that suits."""
        request, policy = self.request, self.run.policy.sampling
        has_target = request.target_ess is not None
        draws, thinning = 1000 if has_target else request.draws, request.thinning
        if thinning is None and not has_target and sampler.remarks.superchains:
            assert isinstance(sampler, FrozenSampler)
            thinning = min(thinning_for(sampler, draws), sampler.affordable_thinning(draws, policy))
        if thinning is None and _sweeps_sparsely(sampler):
            thinning = sampler.quickest_thinning(self._draw_work(sampler.lift), for_rhat=has_target)
            if not has_target:
                thinning = min(thinning, sampler.affordable_thinning(draws, policy))
                thinning = max(thinning, sampler.automatic_thinning(draws, policy))
        return sampler.with_thinning(thinning, draws, policy)

    def _draw_work(self, lift: Lift) -> float:
        """What it costs the sparse sweep to keep one draw, beside its sweeps."""
        problem, costs = self.problem, self.run.policy.sparse_sweep
        nonzeros = lift.matrix.nnz + problem.matrix.nnz
        work = costs.draw_work(problem.num_variables, problem.num_rows, nonzeros)
        diagnosed = 0 if self.request.target_ess is None else problem.num_variables
        return work * costs.waste(self.request.chains) + costs.diagnosed_value * diagnosed

    def begin(self, sampler: Sampler, earlier: Iterable[Floats]) -> range:
        """Take in the draws of a checkpoint, and return the numbers of those still wanted."""
        assert sampler.thinning is not None
        self.level, self.thinning, self.remarks = sampler.level, sampler.thinning, sampler.remarks
        target, limit = self.request.target_ess, self.remarks.ess_limit
        if target is not None and limit is not None and limit < 1.1 * target:
            # No number of draws would reach it.
            self.most = min(self.most, max(100, math.ceil(10 * limit / self.request.chains)))
        if target is not None and isinstance(sampler, FrozenSampler):
            time = thinned_time(sampler.sweeps_per_draw, self.thinning)
            if self.remarks.superchains:
                self.watch.expect_nested(time, self.request.chains, self.remarks.superchains)
            elif _sweeps_sparsely(sampler):
                self.watch.expect(time, self.request.chains)
        with self.lock:
            for draws in earlier:
                self._keep(draws, self.problem.max_violation(draws))
        return range(self.kept.count, self.most)

    def add(self, sampler: FrozenSampler, positions: np.ndarray) -> None:
        """Check and store a chunk of shape (chains, draws, d)."""
        self.add_draws(
            sampler._replace(positions=positions[:, -1]), sampler.lift.restore(positions)
        )

    def add_draws(self, sampler: Sampler, draws: Floats) -> None:
        """The same for a chunk in the model's variables, and the sampler that goes on from it."""
        self._add_checked(sampler, *checked_draws(self.problem, draws))

    def draw_sparsely(self, sampler: FrozenSampler, wanted: range) -> Iterator[None]:
        """Take a chunk for each item. It is restored and checked as it is drawn."""
        assert not self.problem.integrality.any() and sampler.chunk_length is not None
        chains = sampler.sparse_chains(
            self.run, Readout.of(sampler.lift, constraints_of(self.problem))
        )
        while wanted and not self.reached:
            length = min(sampler.chunk_length, len(wanted))
            draws = self.kept.room((len(sampler.positions), length, self.problem.num_variables))
            breach = chains.fill(draws, wanted.start, self.thinning, sampler.kappa)
            require_feasible_draws(max(breach))
            self._add_checked(sampler._replace(positions=chains.positions), draws, breach.left)
            wanted = wanted[length:]
            yield

    def _add_checked(self, sampler: Sampler, draws: Floats, violation: float) -> None:
        with self.lock:
            stop_if_asked()
            if self.store:
                self.store.append(draws, sampler)
            self._keep(draws, violation)

    def finish(self, stopped: str | None) -> Samples:
        """Write the output, and warn of what is amiss. `stopped` says why work ended early."""
        with self.lock:
            is_complete, missed = self.reached or self.kept.count >= self.most, ""
            if self.request.target_ess is not None:
                # Draws may have come since the last check, and it is these that are returned.
                self._latest = self._samples()
                missed = self.watch.shortcoming(self._latest)
                is_complete |= not missed
            notes = [] if is_complete else [f"{stopped} after {self.kept.count} draws."]
            notes += [missed] if missed else []
            samples = self._samples(*notes)
            if self.store:
                # The file has every draw, even when memory keeps only some.
                all_notes = (*self.remarks.notes, *notes)
                in_file = dataclasses.replace(samples, thinning=self.thinning, notes=all_notes)
                self.store.finish(in_file, complete=is_complete)
        for message in self.remarks.notes:
            warn_caller(message, ModelWarning)
        for message in filter(None, [*notes, samples.advice]):
            warn_caller(message, MixingWarning)
        return samples

    def _keep(self, draws: Floats, violation: float) -> None:
        self.violation = max(self.violation, violation)
        self.kept.add(draws)
        target, count = self.request.target_ess, self.kept.count
        if target is None:
            self.run.report(f"sampling, {count} draws per chain", count / self.most)
        elif self.reached or count >= self.watch.next_check:
            # A checkpoint may hold draws beyond a check that passes, and they can undo it.
            self.reached = False
            # A failing check is cheap if it looks only at the variables that failed before.
            suspects = self.watch.suspects
            if suspects is None or self.watch.is_met(self._samples(columns=suspects), count):
                self._latest = self._samples()
                self.reached = self.watch.is_met(self._latest, count)
                self.watch.note_worst(self._latest)
            self.run.report(f"sampling, ESS {self.watch.ess:.0f}", count / self.watch.next_check)

    def _samples(self, *notes: str, columns: Indices | None = None) -> Samples:
        kept, names = self.kept, self.problem.names
        if kept.stride > 1:
            notes += (f"These are one in {kept.stride} of the {kept.count} draws in the file.",)
        samples = Samples(
            kept.array() if columns is None else kept.columns(columns),
            names if columns is None else tuple(names[column] for column in columns),
            self.kappa,
            self.level,
            self.thinning * kept.stride,
            self.violation,
            self.run.stopwatch.seconds(),
            (*self.remarks.notes, *notes),
            self.remarks.law,
            self.remarks.source,
            self.remarks.ess_limit,
            self.remarks.capped,
            self.remarks.superchains,
            self.remarks.level_source,
        )
        if self._latest is not None and self._latest.draws is samples.draws:
            vars(samples)["diagnostics"] = self._latest.diagnostics
        return samples


def collect(
    collectors: Sequence[Collector],
    warm_up: Callable[[], Sequence[Sampler]],
    run: RunContext,
) -> list[Samples]:
    """Warm up a sampler for each collector, and draw from them side by side.

    Ctrl-C or the time limit returns the draws so far, of the laws that have any.
    """
    outcome = supervise(run, _draw(collectors, warm_up, run))
    begun = [collector for collector in collectors if collector.kept.count]
    if not begun:
        raise NoDrawsError(f"{outcome.cause} before the first draw.")
    if len(begun) < len(collectors):
        warn_caller(f"{outcome.cause} with draws for only {len(begun)} values of κ.", MixingWarning)
    return [collector.finish(outcome.cause) for collector in begun]


def _draw(
    collectors: Sequence[Collector],
    warm_up: Callable[[], Sequence[Sampler]],
    run: RunContext,
) -> Iterator[None]:
    saved = [collector.store.saved() if collector.store else None for collector in collectors]
    fresh = [] if all(saved) else _with_thinning(warm_up(), collectors[0])
    run.stopwatch.begin("sampling")
    starts = [found or (fresh[rung], iter(())) for rung, found in enumerate(saved)]
    wanted = [collector.begin(*start) for collector, start in zip(collectors, starts, strict=True)]
    samplers = dict(enumerate(sampler for sampler, _ in starts))
    listed = {rung: one for rung, one in samplers.items() if not isinstance(one, FrozenSampler)}
    while rungs := [rung for rung in listed if wanted[rung] and not collectors[rung].reached]:
        for rung in rungs:
            listed[rung], draws = listed[rung].next_chunk(run, wanted[rung].start)
            collectors[rung].add_draws(listed[rung], draws[:, : len(wanted[rung])])
            wanted[rung] = wanted[rung][draws.shape[1] :]
            yield
    chained = {rung: one for rung, one in samplers.items() if isinstance(one, FrozenSampler)}
    sparse = [rung for rung, one in chained.items() if _sweeps_sparsely(one)]
    turns = [collectors[rung].draw_sparsely(chained[rung], wanted[rung]) for rung in sparse]
    for _ in itertools.zip_longest(*turns):
        yield
    rungs = [rung for rung in chained if rung not in sparse]
    chunks = chunks_in_step(
        [chained[rung] for rung in rungs],
        [wanted[rung] for rung in rungs],
        run,
        lambda at: collectors[rungs[at]].reached,
    )
    for at, positions in chunks:
        collectors[rungs[at]].add(chained[rungs[at]], positions)
        yield


def _sweeps_sparsely(sampler: Sampler) -> TypeGuard[FrozenSampler]:
    return isinstance(sampler, FrozenSampler) and isinstance(sampler.kernel, SparseSweep)


def _with_thinning(samplers: Sequence[Sampler], collector: Collector) -> list[Sampler]:
    """Each with its own thinning, and all chains with one chunk length."""
    policy = collector.run.policy.sampling
    thinned = [collector.thinned(sampler) for sampler in samplers]
    chained = [sampler for sampler in thinned if isinstance(sampler, FrozenSampler)]
    length = min(
        (sampler.chunk_for(sampler.thinning or 1, policy) for sampler in chained), default=1
    )
    if collector.store or collector.request.target_ess is not None:
        length = min(length, _SHORT_CHUNK)
    if any(sampler.remarks.superchains for sampler in chained):
        length = min(length, chunk_length_for(collector.request.chains))
    return [
        sampler._replace(chunk_length=length) if isinstance(sampler, FrozenSampler) else sampler
        for sampler in thinned
    ]
