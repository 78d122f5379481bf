"""Who sees a progress bar, and when."""

import io
import sys
import types

import pytest

from mc2jax.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def drawn(is_shown):
    bar = progress.Progress(is_shown)
    bar.phase = "ranges of wind[north]"
    with bar.bar() as redraw:
        redraw()


@pytest.mark.parametrize(
    ("is_shown", "stream", "silent_seconds", "is_seen"),
    [
        (None, Terminal, 0, True),
        (None, Terminal, 1e9, False),
        (None, io.StringIO, 0, False),
        (False, Terminal, 0, False),
        (True, Terminal, 1e9, True),
    ],
)
def test_a_long_call_in_a_terminal_has_a_bar(
    is_shown, stream, silent_seconds, is_seen, monkeypatch
):
    screen = stream()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_SILENT_SECONDS", silent_seconds)
    drawn(is_shown)
    assert "wind[north]" in screen.getvalue() if is_seen else not screen.getvalue()


def test_a_notebook_gets_one_line_that_is_cleared(monkeypatch):
    lines = []

    def display(content, **_):
        lines.append(content["text/plain"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    drawn(None)
    assert len(lines) == 2 and lines[0].endswith("wind[north]") and not lines[1]
