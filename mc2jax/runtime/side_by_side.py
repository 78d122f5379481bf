"""Runs work on other threads: several tasks at once, or one that is abandoned at a deadline."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TypeVar

import jax

from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.supervisor import jax_settings
from mc2jax.stopping import SIGNAL, Stopped, StopSignal, stop_if_asked

T = TypeVar("T")


def shared_out(run: RunContext) -> tuple[RunContext, RunContext]:
    """Split the devices between a task that may span several and those `side_by_side` with it.

    The devices of a CPU are its cores, and the first task leaves one of them to the others.
    """
    if run.devices[0].platform != "cpu" or len(run.devices) == 1 or jax.process_count() > 1:
        return run, run
    return replace(run, devices=run.devices[:-1]), replace(run, devices=run.devices[:1])


def side_by_side(run: RunContext, tasks: Sequence[Iterator[T]]) -> list[list[T]]:
    """Advance independent iterators at once, until each has yielded. Returns each one's items.

    Under a time limit, one that is early goes on while the others catch up, so that a compilation
    holds up nobody else. Without one, each yields exactly once, and the clock decides nothing.
    """
    # Programs that span devices must be launched in the same order on all of them.
    if len(tasks) == 1 or len(run.devices) > 1 or jax.process_count() > 1:
        return [[next(task)] for task in tasks]
    settings, has_first = jax_settings(run), [threading.Event() for _ in tasks]

    def take(number: int) -> list[T]:
        items = []
        with contextlib.ExitStack() as stack, settings():
            stack.callback(has_first[number].set)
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


class SoonerSignal(StopSignal):
    """Stops one part of the work when its own budget ends, on `stop`, or with the whole."""

    def __init__(self, budget: Budget) -> None:
        self._whole, self._budget = SIGNAL.get() or StopSignal(), budget
        self.deadline, self._is_stopped = self._whole.deadline, False

    def stop(self) -> None:
        self._is_stopped = True

    @property
    def is_set(self) -> bool:  # type: ignore[override]
        return self._is_stopped or self._whole.is_set or self._budget.remaining <= 0


def if_in_time(run: RunContext, work: Callable[[], T], budget: Budget) -> T | None:
    """What `work` returns, or None as soon as the budget ends, even during a compilation."""
    if budget.limit is None:
        return work()
    settings, signal = jax_settings(run), SoonerSignal(budget)

    def attempt() -> T | None:
        SIGNAL.set(signal)
        with settings(), contextlib.suppress(Stopped):
            return work()
        return None

    pool = ThreadPoolExecutor(1, "mc2jax")
    future = pool.submit(contextvars.copy_context().run, attempt)
    pool.shutdown(wait=False)
    has_ended, _ = wait([future], max(budget.remaining, 0))
    stop_if_asked()
    return future.result() if has_ended else None
