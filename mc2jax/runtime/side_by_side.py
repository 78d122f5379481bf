"""Runs a few pieces of work at once, each on a core of its own."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mc2jax.runtime.context import RunContext
from mc2jax.runtime.supervisor import jax_settings

T = TypeVar("T")


def side_by_side(run: RunContext, tasks: Sequence[Iterator[T]]) -> list[list[T]]:
    """Take the first item from each of some iterators that write to nothing shared.

    Under a time limit, one that is early goes on to further items while the others catch up, so
    that a compilation holds up nobody else. Without one, the clock decides nothing.
    """
    # Programs that span devices must be launched in the same order on all of them.
    if len(tasks) == 1 or len(run.devices) > 1 or jax.process_count() > 1:
        return [[next(task)] for task in tasks]
    settings, has_first = jax_settings(run), [threading.Event() for _ in tasks]

    def take(number: int) -> list[T]:
        items = []
        with contextlib.ExitStack() as stack:
            stack.callback(has_first[number].set)
            for setting, value in settings:
                stack.enter_context(setting(value))
            for item in tasks[number]:
                items.append(item)
                has_first[number].set()
                if run.budget.limit is None or all(event.is_set() for event in has_first):
                    break
        return items

    with ThreadPoolExecutor(len(tasks) - 1, "mc2jax") as pool:
        others = [
            pool.submit(contextvars.copy_context().run, take, n) for n in range(1, len(tasks))
        ]
        return [take(0), *(future.result() for future in others)]
