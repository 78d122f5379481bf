"""Gives the items of an integer batch to the integer search in turn, the easy ones first."""

import itertools
from collections.abc import Iterator
from functools import partial

from mc2jax.errors import InputError
from mc2jax.integer.solving import solve_integer
from mc2jax.integer.tree.packing import TreeShapes
from mc2jax.linear.batch.answers import BatchAnswers
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import Floats
from mc2jax.results.batch import Batch
from mc2jax.results.result import Status
from mc2jax.runtime.context import RunContext

# In the first round, an item's search is left after this many results.
_FIRST_RESULTS = 3


def solve_integer_items(batch: Batch, run: RunContext, answers: BatchAnswers) -> Iterator[None]:
    """Record the items' answers, and yield after each.

    Every item gets a short search. The stragglers then share what is left of the time.
    """
    # The items share their compiled programs.
    solve = partial(solve_integer, shapes=PaddedShapes(), tree_shapes=TreeShapes())
    best: dict[int, Floats] = {}

    def search(item: int, own: RunContext, most: int | None) -> Iterator[None]:
        try:
            results = solve(batch.item(item), own, start=best.get(item))
            for result in itertools.islice(results, most):
                answers.record_result(item, result)
                yield
                if result.status not in (Status.FEASIBLE, Status.NO_SOLUTION):
                    break
                if result.x is not None:
                    best[item] = result.x
                if own.budget.remaining <= 0:
                    break
        except InputError as error:
            answers.refuse(item, str(error))

    for item in answers.open_items().tolist():
        yield from search(item, run.hurried(), _FIRST_RESULTS)
        run.report("solving", item / batch.size)
    stragglers = answers.open_items().tolist()
    for done, item in enumerate(stragglers):
        yield from search(item, run.part(1 / (len(stragglers) - done)), None)
        run.report("stragglers", done / len(stragglers))
