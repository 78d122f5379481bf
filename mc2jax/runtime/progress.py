"""What a run tells of itself: a progress bar, and the seconds in each phase."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal

# Unless a bar was asked for, a call that ends within this many seconds shows none.
_SILENT_SECONDS = 2.0
_NOTEBOOK_BAR_LENGTH = 20


class Progress:
    """What the work is doing, as it last reported.

    Attributes:
        is_shown: Whether there is a bar. With None, a long call has one if somebody may see it.
    """

    def __init__(self, is_shown: bool | None) -> None:
        self.is_shown, self.phase, self.fraction = is_shown, "preparing", 0.0
        self._started = time.monotonic()
        self._notebook_output: Any = None

    @contextlib.contextmanager
    def bar(self) -> Iterator[Callable[[], None]]:
        """Yield the call that draws the bar, once that is due. The bar is gone afterwards."""
        if not (_is_watched() if self.is_shown is None else self.is_shown):
            yield lambda: None
            return
        due = self._started + (0.0 if self.is_shown else _SILENT_SECONDS)
        draw: Callable[[], None] | None = None

        def redraw() -> None:
            nonlocal draw
            if time.monotonic() >= due:
                place = self._in_notebook if _is_notebook() else self._in_terminal
                draw = draw or stack.enter_context(place())
                draw()

        with contextlib.ExitStack() as stack:
            yield redraw

    @property
    def _caption(self) -> str:
        elapsed = datetime.timedelta(seconds=int(time.monotonic() - self._started))
        return f"{elapsed} {self.phase}"

    @contextlib.contextmanager
    def _in_terminal(self) -> Iterator[Callable[[], None]]:
        from rich import console, progress

        with progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            auto_refresh=False,
            # What a user's function prints to a file must not be sent to the screen.
            redirect_stdout=_is_terminal(sys.stdout),
        ) as bar:
            task = bar.add_task(self._caption, total=1.0)
            yield lambda: bar.update(
                task, description=self._caption, completed=min(self.fraction, 0.999), refresh=True
            )

    @contextlib.contextmanager
    def _in_notebook(self) -> Iterator[Callable[[], None]]:
        """One line of text that is replaced, as Rich's bar would need ipywidgets there."""
        from IPython.display import display

        def show(text: str) -> None:
            if self._notebook_output is None:
                self._notebook_output = display({"text/plain": text}, raw=True, display_id=True)
            else:
                self._notebook_output.update({"text/plain": text}, raw=True)

        def draw() -> None:
            done = "█" * int(self.fraction * _NOTEBOOK_BAR_LENGTH)
            show(f"{done:░<{_NOTEBOOK_BAR_LENGTH}} {self._caption}")

        try:
            yield draw
        finally:
            show("")


def _is_watched() -> bool:
    """Calls on other threads stay silent, as their bars would overwrite each other."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and (_is_terminal(sys.stderr) or _is_notebook())


def _is_terminal(stream: object) -> bool:
    """A program may have closed a standard stream, or put anything in its place."""
    try:
        return bool(stream.isatty())  # type: ignore[attr-defined]
    except (AttributeError, ValueError):
        return False


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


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
