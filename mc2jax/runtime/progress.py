"""What a run tells of itself: a progress bar, and the seconds in each phase."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Literal


class Progress:
    """What the work is doing, as it last reported."""

    def __init__(self, is_shown: bool) -> None:
        self.is_shown, self.phase, self.fraction = is_shown, "preparing", 0.0

    @contextlib.contextmanager
    def bar(self) -> Iterator[Callable[[], None]]:
        """Show a bar on standard error, if one was asked for. Yields the call that redraws it."""
        if not self.is_shown:
            yield lambda: None
            return
        from rich import console, progress

        columns = (progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}")
        screen = console.Console(stderr=True)
        with progress.Progress(*columns, console=screen, transient=True, auto_refresh=False) as bar:
            task = bar.add_task(self.phase, total=1.0)
            yield lambda: bar.update(
                task, description=self.phase, completed=min(self.fraction, 0.999), refresh=True
            )


class Stopwatch:
    """Seconds in each phase of sampling, with compilation taken out of the others."""

    def __init__(self) -> None:
        self._phase, self._since = "prepare", time.monotonic()
        self._seconds = dict.fromkeys(("prepare", "compile", "warmup", "sampling"), 0.0)
        self._compiling: list[tuple[float, float]] = []

    def begin(self, phase: Literal["warmup", "sampling"]) -> None:
        self._seconds, self._compiling = self.seconds(), []
        self._phase, self._since = phase, time.monotonic()

    def seconds(self) -> dict[str, float]:
        seconds, compiling = dict(self._seconds), sum(end - start for start, end in self._compiling)
        seconds["compile"] += compiling
        seconds[self._phase] += time.monotonic() - self._since - compiling
        return seconds

    def note_compilation(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        """Listen to JAX's timers. Inner spans end first, and the outer one replaces them."""
        if event.startswith("/jax/core/compile/"):
            earlier = [span for span in self._compiling if span[0] < start_time]
            self._compiling = [*earlier, (start_time, end_time)]
