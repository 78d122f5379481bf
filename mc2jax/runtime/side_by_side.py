"""Runs a few pieces of work at once, each on a core of its own."""

import contextlib
import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mc2jax.runtime.context import RunContext
from mc2jax.runtime.supervisor import jax_settings

T = TypeVar("T")


def side_by_side(run: RunContext, tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The results of tasks that write to nothing shared, so that their order cannot matter."""
    # Programs that span devices must be launched in the same order on all of them.
    if len(tasks) == 1 or len(run.devices) > 1 or jax.process_count() > 1:
        return [task() for task in tasks]
    settings = jax_settings(run)

    def with_settings(task: Callable[[], T]) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return task()

    with ThreadPoolExecutor(len(tasks) - 1, "mc2jax") as pool:
        others = [pool.submit(contextvars.copy_context().run, with_settings, t) for t in tasks[1:]]
        return [tasks[0](), *(future.result() for future in others)]
