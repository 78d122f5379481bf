"""Takes draws from a frozen sampler until there are enough, checking and storing them."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mc2jax.certificates import checked_draws
from mc2jax.diagnostics import RHAT_LIMIT
from mc2jax.errors import InputError, MixingWarning, NoDrawsError, require_count, require_positive
from mc2jax.problem import Floats, Problem
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.supervisor import supervise
from mc2jax.samples import Samples
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.stopping import stop_if_asked

MAX_VALUES_IN_MEMORY = 2**29
# When draws stream to a file, memory keeps about this many values, or 1,000 draws per chain.
_VALUES_WHEN_STREAMING = 2**23
_MOST_DRAWS_FOR_A_TARGET = 200_000


class Request(NamedTuple):
    """How many draws are wanted. A `target_ess` takes the place of `draws`."""

    draws: int = 1000
    chains: int = 64
    thinning: int | None = None
    target_ess: float | None = None

    def check(self, variables: int, *, streaming: bool) -> None:
        require_count("draws", self.draws)
        require_count("chains", self.chains)
        require_count("thinning", 1 if self.thinning is None else self.thinning)
        require_positive("target_ess", self.target_ess)
        values = self.chains * variables * (min(self.draws, 1000) if streaming else self.draws)
        if values > MAX_VALUES_IN_MEMORY:
            advice = "use fewer chains" if streaming else "stream them to an output file"
            limit = f"the limit is {MAX_VALUES_IN_MEMORY:,}"
            raise InputError(f"the draws would hold {values:,} values in memory; {limit}: {advice}")


class Store(Protocol):
    """Where draws go as they come. `io.checkpoints` has the one that outlives a crash."""

    def saved(self) -> tuple[FrozenSampler, Iterator[Floats]] | None:
        """The sampler to go on from, and the draws so far in chunks."""

    def append(self, draws: Floats, sampler: FrozenSampler) -> None: ...

    def finish(self, samples: Samples, *, complete: bool) -> None: ...


class _Kept:
    """The draws in memory: all of them, or every `stride`th once they pass `capacity`."""

    def __init__(self, capacity: float) -> None:
        self.capacity, self.stride, self.count = capacity, 1, 0
        self.chunks: list[Floats] = []

    def add(self, draws: Floats) -> None:
        self.chunks.append(np.ascontiguousarray(draws[:, -self.count % self.stride :: self.stride]))
        self.count += draws.shape[1]
        if self.count > self.capacity * self.stride:
            self.chunks, self.stride = [self.array()[:, ::2].copy()], 2 * self.stride

    def array(self) -> Floats:
        self.chunks = [np.concatenate(self.chunks, axis=1)] if len(self.chunks) > 1 else self.chunks
        return self.chunks[0]


class _Drawing:
    def __init__(
        self, problem: Problem, kappa: float, request: Request, run: RunContext, store: Store | None
    ) -> None:
        self.problem, self.kappa, self.request = problem, kappa, request
        self.run, self.store = run, store
        width = request.chains * problem.num_variables
        self.kept = _Kept(max(1000, _VALUES_WHEN_STREAMING // width) if store else math.inf)
        self.most = request.draws
        if request.target_ess is not None:
            self.most = min(
                _MOST_DRAWS_FOR_A_TARGET, MAX_VALUES_IN_MEMORY // (1 if store else width)
            )
        self.level: float | None = None
        self.thinning, self.violation, self.next_check, self.reached = 1, 0.0, 100, False
        # Held while a chunk is stored, so that an interrupted caller sees whole chunks only.
        self.lock = threading.Lock()

    def work(self, make_sampler: Callable[[], FrozenSampler]) -> Iterator[None]:
        run, request = self.run, self.request
        sampler, earlier = (self.store and self.store.saved()) or (make_sampler(), iter(()))
        run.stopwatch.begin("sampling")
        if sampler.thinning is None:
            thinning = request.thinning or sampler.automatic_thinning(
                request.draws if request.target_ess is None else 1000, run.costs
            )
            sampler = sampler._replace(
                thinning=int(thinning), chunk_length=sampler.chunk_for(thinning, run.costs)
            )
        assert sampler.thinning is not None
        self.level, self.thinning = sampler.level, sampler.thinning
        with self.lock:
            for draws in earlier:
                self._keep(draws, self.problem.max_violation(draws))
        for positions in sampler.chunks(run, 0, self.thinning, range(self.kept.count, self.most)):
            if self.reached:
                return
            draws, violation = checked_draws(self.problem, sampler.lift.restore(positions))
            with self.lock:
                stop_if_asked()
                if self.store:
                    self.store.append(draws, sampler._replace(positions=positions[:, -1]))
                self._keep(draws, violation)
            yield

    def _keep(self, draws: Floats, violation: float) -> None:
        self.violation = max(self.violation, violation)
        self.kept.add(draws)
        target, count = self.request.target_ess, self.kept.count
        if target is None:
            self.run.report(f"sampling, {count} draws per chain", count / self.most)
        elif count >= self.next_check:
            samples = self.samples()
            ess = min(samples.ess_min, samples.ess_tail_min)
            self.run.report(f"sampling, ESS {ess:.0f}", ess / target if ess > 0 else 0)
            self.reached = math.isnan(ess) or (ess >= target and samples.rhat_max <= RHAT_LIMIT)
            self.next_check = int(count * np.clip(np.nan_to_num(target / ess), 1.3, 4))

    def samples(self, *notes: str) -> Samples:
        kept = self.kept
        if kept.stride > 1:
            notes += (f"These are one in {kept.stride} of the {kept.count} draws in the file.",)
        return Samples(
            kept.array(),
            self.problem.names,
            self.kappa,
            self.level,
            self.thinning * kept.stride,
            self.violation,
            self.run.stopwatch.seconds(),
            notes,
        )


def draw(
    problem: Problem,
    kappa: float,
    make_sampler: Callable[[], FrozenSampler],
    request: Request,
    run: RunContext,
    store: Store | None = None,
) -> tuple[Samples, bool]:
    """Warm up, draw and diagnose. Also says whether Ctrl-C ended it."""
    request.check(problem.num_variables, streaming=store is not None)
    drawing = _Drawing(problem, kappa, request, run, store)
    outcome = supervise(run, drawing.work(make_sampler))
    stopped = "Interrupted" if outcome.interrupted else "Stopped at the time limit"
    with drawing.lock:
        if not drawing.kept.count:
            raise NoDrawsError(f"{stopped} before the first draw.")
        notes = [] if outcome.finished else [f"{stopped} after {drawing.kept.count} draws."]
        if request.target_ess is not None and not drawing.reached:
            notes.append(f"The target ESS of {request.target_ess:g} was not reached.")
        samples = drawing.samples(*notes)
        if store:
            # The file has every draw, even when memory keeps only some.
            in_file = dataclasses.replace(samples, thinning=drawing.thinning, notes=tuple(notes))
            store.finish(in_file, complete=outcome.finished)
    for message in filter(None, [*notes, samples.advice]):
        warnings.warn(message, MixingWarning, stacklevel=3)
    return samples, outcome.interrupted
