"""Runs a stream of host tasks, such as HiGHS's solves, on all cores."""

import contextvars
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TypeVar

from mc2jax.caching import usable_cores
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

T = TypeVar("T")

# Without a time limit so many tasks are under way at once, however many cores there are.
_AHEAD = 8


def tasks_at_once(run: RunContext) -> int:
    """How many tasks `on_all_cores` has under way by default."""
    return _AHEAD if run.budget.limit is None else usable_cores()


def on_all_cores(
    run: RunContext, tasks: Iterator[Callable[[], T]], at_once: int | None = None
) -> Iterator[T]:
    """Yield the tasks' results. A task is drawn only when there is room, so it can depend on them.

    Without a time limit they come in order, so that timing changes nothing.
    """
    pool = futures.ThreadPoolExecutor(usable_cores(), "mc2jax")
    running: deque[futures.Future[T]] = deque()

    def next_result() -> T:
        future = running[0]
        if run.budget.limit is not None:
            future = futures.wait(running, return_when=futures.FIRST_COMPLETED).done.pop()
        running.remove(future)
        return future.result()

    try:
        for task in tasks:
            stop_if_asked()
            running.append(pool.submit(contextvars.copy_context().run, task))
            if len(running) >= (at_once or tasks_at_once(run)):
                yield next_result()
        while running:
            yield next_result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
