"""Lets long host work, however deep, learn that nobody is waiting for it any more."""

import contextvars
import math
import time


class Stopped(Exception):
    """Raised inside the work when its caller has stopped waiting."""


class StopSignal:
    """Set by the caller of a one-call function, and read by the thread that does its work."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline, self.is_set = deadline, False

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)


# The signal of the call that this thread works for.
SIGNAL: contextvars.ContextVar[StopSignal | None] = contextvars.ContextVar("signal", default=None)


def stop_if_asked() -> None:
    """Raise `Stopped` if the caller has returned."""
    signal = SIGNAL.get()
    if signal is not None and signal.is_set:
        raise Stopped
