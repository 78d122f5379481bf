"""Keeps a run inside its time limit, and survives Ctrl-C.

Compilation cannot be interrupted, so the work goes on in a thread and the caller waits for it. At
the limit the caller returns at once with the last thing yielded, and the thread winds down.
"""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import jax
import numpy as np

from mc2jax.errors import NoDrawsError
from mc2jax.results.result import History, Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import SIGNAL, Stopped, StopSignal, stop_if_asked

T = TypeVar("T")


@dataclasses.dataclass
class Outcome(Generic[T]):
    """The last thing that the work yielded, and why it ended."""

    last: T | None = None
    finished: bool = False
    interrupted: bool = False
    error: BaseException | None = None

    @property
    def cause(self) -> str:
        """Why unfinished work ended, to begin a message with."""
        return "Interrupted" if self.interrupted else "Stopped at the time limit"


def supervise(run: RunContext, work: Iterator[T]) -> Outcome[T]:
    """Exhaust `work` in float64, or stop waiting for it at the time limit or on Ctrl-C."""
    outcome: Outcome[T] = Outcome()
    done, signal = threading.Event(), StopSignal(time.monotonic() + run.budget.remaining)
    settings = jax_settings(run)

    def exhaust() -> None:
        jax.monitoring.register_event_time_span_listener(run.stopwatch.note_compilation)
        try:
            SIGNAL.set(signal)
            with settings():
                for item in work:
                    stop_if_asked()
                    outcome.last = item
            outcome.finished = True
        except BaseException as error:
            outcome.error = None if isinstance(error, Stopped) else error
        finally:
            jax.monitoring.unregister_event_time_span_listener(run.stopwatch.note_compilation)
            done.set()

    try:
        threading.Thread(target=exhaust, name="mc2jax").start()
        with run.progress.bar() as redraw:
            while run.budget.remaining > 0 and not done.wait(min(0.1, run.budget.remaining)):
                redraw()
    except KeyboardInterrupt:
        outcome.interrupted = True
    finally:
        signal.is_set = True
    if isinstance(outcome.error, KeyboardInterrupt):
        outcome.interrupted = True
    elif outcome.error is not None:
        raise outcome.error
    return dataclasses.replace(outcome)


def jax_settings(run: RunContext) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """JAX's settings belong to a thread. The work gets the caller's, but for those it relies on.

    They are read now, and the result applies them in any thread.
    """
    callers = jax.config.values
    settings: list[tuple[Callable[..., contextlib.AbstractContextManager], object]] = [
        (jax.debug_nans, callers["jax_debug_nans"]),
        # Without jit our loops are hundreds of times slower, which helps only to debug a function.
        (jax.disable_jit, callers["jax_disable_jit"] and run.calls_user_code),
        (jax.default_matmul_precision, callers["jax_default_matmul_precision"]),
        (jax.log_compiles, callers["jax_log_compiles"]),
        (jax.default_device, run.devices[0]),
        (jax.enable_x64, True),
        # Keys are made on the host, and a seed must mean the same everywhere.
        (jax.default_prng_impl, "threefry2x32"),
        (jax.threefry_partitionable, True),
        (jax.legacy_prng_key, "allow"),
        (jax.debug_key_reuse, False),
        # Infinite limits, NumPy arguments and broadcasting are all intended.
        (jax.debug_infs, False),
        (jax.transfer_guard, "allow"),
        (jax.numpy_rank_promotion, "allow"),
        (jax.numpy_dtype_promotion, "standard"),
    ]

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            yield

    return applied


def last_of(run: RunContext, work: Iterator[T], goal: str = "the first estimate") -> T:
    """Supervise work and return its last item. `goal` names the first, in case none comes."""
    outcome = supervise(run, work)
    if outcome.last is not None:
        return outcome.last
    if outcome.interrupted:
        raise KeyboardInterrupt
    raise NoDrawsError(f"Stopped at the time limit before {goal}.")


def best_result(run: RunContext, results: Iterator[Result]) -> Result:
    """Supervise a solver, and add the time, the history and why it ended to its last result."""
    records: list[tuple[float, float | None, float | None]] = []

    def recorded() -> Iterator[Result]:
        for result in results:
            if not records or records[-1][1:] != (result.objective, result.bound):
                records.append((run.budget.elapsed, result.objective, result.bound))
            yield result

    outcome = supervise(run, recorded())
    result = outcome.last or Result(Status.NO_SOLUTION)
    message = result.message
    if not outcome.finished and result.status in (Status.FEASIBLE, Status.NO_SOLUTION):
        message = f"{outcome.cause}. {message}"
    history = History(*np.array(records[:], dtype=float).reshape(-1, 3).T)
    return result.replace(
        message=message,
        seconds=run.budget.elapsed,
        interrupted=outcome.interrupted,
        history=history,
    )


def despite_ctrl_c(step: Callable[[], T]) -> tuple[T, bool]:
    """Do a short last step, and again if Ctrl-C interrupts it, so that the work so far is kept.

    Returns its result, and whether it was interrupted. A second Ctrl-C gets through.
    """
    try:
        return step(), False
    except KeyboardInterrupt:
        return step(), True
