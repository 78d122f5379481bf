"""Sends a batch of continuous programs through one compiled search, a chunk at a time.

Each round caps the work of an item, and the stragglers of all the chunks share the next round.
"""

from collections.abc import Iterator
from typing import Literal, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from mc2jax.errors import InputError
from mc2jax.geometry.program import Program
from mc2jax.linear.batch.answers import BatchAnswers
from mc2jax.linear.batch.chunks import Fields, Shared, chunk_search
from mc2jax.model.problem import Indices
from mc2jax.results.batch import Batch
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import BatchLayout
from mc2jax.simplex.search import Answer, SearchLimits, Start

MaxSweeps: TypeAlias = int | Literal["auto"] | None


def solve_programs(
    batch: Batch, run: RunContext, answers: BatchAnswers, max_sweeps: MaxSweeps
) -> Iterator[None]:
    """Record the items' answers, and yield after each chunk. See `solve_batch` for `max_sweeps`."""
    base, is_auto = batch.base, max_sweeps == "auto"
    rows, size = base.num_rows, base.num_variables
    if isinstance(max_sweeps, str):
        # Pivots alone leave a few quadratic programs unproved that they prove after a chain.
        max_sweeps = 0 if base.hessian is None and "hessian" not in batch.varying else None
    searcher = _Searcher(batch, run, has_chain=max_sweeps != 0)
    cold = Start(base.entry_lower == base.entry_upper, np.zeros(size + rows))
    from_cold, from_warm = (
        SearchLimits.usual(rows, size, warm=warm, max_sweeps=max_sweeps) for warm in (False, True)
    )
    # The base model only warm-starts the items, so it gets no chain.
    warm = searcher.base_start(cold, from_cold._replace(max_sweeps=0))
    capped = from_warm._replace(max_pivots=rows + size + 20)
    # Each round's stream of random numbers, start and limits.
    rounds = [(0, warm, capped), (1, warm, from_warm), (2, cold, from_cold)]
    if is_auto and max_sweeps != 0:
        rounds.insert(0, (0, warm, capped._replace(max_sweeps=0)))
    for number, (stream, start, limits) in enumerate(rounds):
        items, done = answers.open_items(), 0
        for chunk, found in searcher.answers(items, run.key(stream), start, limits):
            answers.record(chunk, found)
            for item in chunk[np.asarray(found.refused)]:
                answers.refuse(item, _why_refused(batch, item))
            done += len(chunk)
            run.report("stragglers" if number else "solving", done / len(items))
            yield


def _why_refused(batch: Batch, item: int) -> str:
    try:
        batch.item(item)
    except InputError as error:
        return str(error)
    return f"the objective is not {'convex' if batch.base.sense == 'min' else 'concave'}"


class _Searcher:
    """Deals items out to the devices, and collects what they find."""

    def __init__(self, batch: Batch, run: RunContext, *, has_chain: bool) -> None:
        self._run, self._varying, self._has_chain = run, batch.varying, has_chain
        self._shared = Program.from_problem(batch.base)
        size = batch.base.num_variables
        if "hessian" in batch.varying and self._shared.hessian is None:
            self._shared = self._shared._replace(hessian=np.zeros((size, size)))
        self._mesh = Mesh(np.array(run.devices), ("items",)) if len(run.devices) > 1 else None

    def base_start(self, cold: Start, limits: SearchLimits) -> Start:
        """The basis at which the search of the base model ends."""
        fields = {name: np.asarray(getattr(self._shared, name))[None] for name in self._varying}
        only, key = np.zeros(1, np.intp), self._run.key()
        found, _ = self._launch(self._layout_for(1), fields, only, key, cold, limits)
        return Start(*(np.asarray(part)[0, 0] for part in found.start))

    def answers(
        self, items: Indices, key: Array, start: Start, limits: SearchLimits
    ) -> Iterator[tuple[Indices, Answer]]:
        """Each chunk's items and answers. The devices work on the next one meanwhile."""
        layout = self._layout_for(len(items))
        room = len(self._run.devices) * layout.slots
        running: list[tuple[Indices, Answer, tuple[Indices, Indices]]] = []
        for first in range(0, len(items), room):
            chunk = items[first : first + room]
            running.append((chunk, *self._launch(layout, self._varying, chunk, key, start, limits)))
            if len(running) > 1:
                yield _collect(*running.pop(0))
        yield from (_collect(*last) for last in running)

    def _layout_for(self, count: int) -> BatchLayout:
        (rows, size), each = np.shape(self._shared.matrix), -(-count // len(self._run.devices))
        return self._run.policy.batch_layout(rows, size, self._shared.hessian is not None, each)

    def _launch(
        self,
        layout: BatchLayout,
        fields: Fields,
        items: Indices,
        key: Array,
        start: Start,
        limits: SearchLimits,
    ) -> tuple[Answer, tuple[Indices, Indices]]:
        """Start a chunk. Returns its answers to come, and each item's device and slot."""
        devices, room = len(self._run.devices), layout.slots
        slot, device = np.divmod(np.arange(len(items)), devices)
        dealt = np.full((devices, room), items[-1])
        dealt[device, slot] = items
        chunk = {name: np.asarray(values)[dealt] for name, values in fields.items()}
        counts = np.bincount(device, minlength=devices)
        shared, dtype = Shared(key, self._shared, start, limits), self._run.dtype
        if not self._has_chain:
            # XLA aborts on a routine with an argument that it does not use.
            only_pivots = SearchLimits(None, None, limits.max_pivots)
            shared, dtype = shared._replace(key=None, limits=only_pivots), np.dtype(float)
        # NaN marks what an item does not have.
        with jax.debug_nans(False):
            found = chunk_search(layout, self._mesh, dtype)(shared, chunk, counts)
        return found, (device, slot)


def _collect(
    items: Indices, found: Answer, places: tuple[Indices, Indices]
) -> tuple[Indices, Answer]:
    return items, jax.tree.map(lambda array: np.asarray(array)[places], found)
