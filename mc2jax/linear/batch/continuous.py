"""Sends a batch of continuous programs through one compiled search, a chunk at a time.

Each round caps the work of an item, and the stragglers of all the chunks share the next round.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from mc2jax.errors import InputError
from mc2jax.geometry.program import Program
from mc2jax.linear.batch.answers import Ledger
from mc2jax.linear.batch.chunks import Fields, Shared, chunk_search
from mc2jax.model.problem import Indices
from mc2jax.results.batch import Batch
from mc2jax.runtime.context import RunContext
from mc2jax.simplex.search import Answer, SearchLimits, Start


def solve_programs(batch: Batch, run: RunContext, ledger: Ledger) -> Iterator[None]:
    """Write the items' answers in the ledger, and yield after each chunk."""
    base, searcher = batch.base, _Searcher(batch, run)
    rows, size = base.num_rows, base.num_variables
    cold = Start(base.entry_lower == base.entry_upper, np.zeros(size + rows))
    from_cold, from_warm = (SearchLimits.usual(rows, size, warm=warm) for warm in (False, True))
    # The base model only warm-starts the chains, so pivots alone find its basis.
    warm = searcher.base_start(cold, from_cold._replace(max_sweeps=0))
    rounds = [
        (warm, from_warm._replace(max_pivots=rows + size + 20)),
        (warm, from_warm),
        (cold, from_cold),
    ]
    for number, (start, effort) in enumerate(rounds):
        items, done = ledger.open_items(), 0
        for chunk, found in searcher.outcomes(items, run.key(number), start, effort):
            ledger.record(chunk, found)
            for item in chunk[np.asarray(found.refused)]:
                ledger.refuse(item, _why_refused(batch, item))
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

    def __init__(self, batch: Batch, run: RunContext) -> None:
        self._run, self._varying = run, batch.varying
        self._shared = Program.from_problem(batch.base)
        rows, size = batch.base.matrix.shape
        if "hessian" in batch.varying and self._shared.hessian is None:
            self._shared = self._shared._replace(hessian=np.zeros((size, size)))
        self._layout = run.policy.batch_layout(rows, size, self._shared.hessian is not None)
        self._mesh = Mesh(np.array(run.devices), ("items",)) if len(run.devices) > 1 else None

    def base_start(self, cold: Start, effort: SearchLimits) -> Start:
        """The basis at which the search of the base model ends."""
        fields = {name: np.asarray(getattr(self._shared, name))[None] for name in self._varying}
        start = self._launch(fields, np.zeros(1, np.intp), self._run.key(), cold, effort)[0].start
        return Start(*(np.asarray(part)[0, 0] for part in start))

    def outcomes(
        self, items: Indices, key: Array, start: Start, effort: SearchLimits
    ) -> Iterator[tuple[Indices, Answer]]:
        """Each chunk's items and outcomes. The devices work on the next one meanwhile."""
        room = len(self._run.devices) * self._layout.slots
        running: list[tuple[Indices, Answer, tuple[Indices, Indices]]] = []
        for first in range(0, len(items), room):
            chunk = items[first : first + room]
            running.append((chunk, *self._launch(self._varying, chunk, key, start, effort)))
            if len(running) > 1:
                yield _collect(*running.pop(0))
        yield from (_collect(*last) for last in running)

    def _launch(
        self, fields: Fields, items: Indices, key: Array, start: Start, effort: SearchLimits
    ) -> tuple[Answer, tuple[Indices, Indices]]:
        """Start a chunk. Returns its outcomes to come, and each item's device and slot."""
        devices, room = len(self._run.devices), self._layout.slots
        slot, device = np.divmod(np.arange(len(items)), devices)
        dealt = np.full((devices, room), items[-1])
        dealt[device, slot] = items
        chunk = {name: np.asarray(values)[dealt] for name, values in fields.items()}
        counts = np.bincount(device, minlength=devices)
        shared = Shared(key, self._shared, start, effort)
        # NaN marks what an item does not have.
        with jax.debug_nans(False):
            found = chunk_search(self._layout, self._mesh, self._run.dtype)(shared, chunk, counts)
        return found, (device, slot)


def _collect(
    items: Indices, found: Answer, places: tuple[Indices, Indices]
) -> tuple[Indices, Answer]:
    return items, jax.tree.map(lambda array: np.asarray(array)[places], found)
