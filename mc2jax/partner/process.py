"""Runs HiGHS in a process of its own, and passes points to it and from it.

On a thread it would wait for the GIL at every callback, and could not be stopped in presolve, in a
sub-MIP or in a quadratic program. A process is simply killed.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from mc2jax.model.problem import Floats, Problem
from mc2jax.partner.highs import HighsForm, Options
from mc2jax.runtime.side_by_side import SoonerSignal
from mc2jax.stopping import stop_if_asked

# One of the messages that `worker` lists, or ("lost",) if the process died without an answer.
Message = tuple[Any, ...]
_POLLING_SECONDS = 0.05
# In nonzeros and variables.
_SMALL = 1000


def is_small(problem: Problem) -> bool:
    """Whether HiGHS is likely to end sooner than a process would start."""
    return bool(problem.matrix.nnz + problem.num_variables <= _SMALL)


def next_message(inbox: queue.SimpleQueue[Message]) -> Message:
    """The next message, or an empty one after a short wait. Raises `Stopped` if the call ends."""
    message: Message = ()
    with contextlib.suppress(queue.Empty):
        message = inbox.get(timeout=_POLLING_SECONDS)
    stop_if_asked()
    return message


class HighsProcess:
    """HiGHS at work on one core, until it ends or `signal` is set. Leaving `with` sets it.

    Args:
        deliver: Called with each `Message`, from another thread.
    """

    def __init__(
        self,
        form: HighsForm,
        options: Options,
        start: Floats | None,
        signal: SoonerSignal,
        deliver: Callable[[Message], None],
    ) -> None:
        self._form, self._signal, self._deliver = form, signal, deliver
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        values = form.values(start) if start is not None and form.has_integers else None
        self._outbox.put((form.arrays, {**options, "threads": 1}, values))
        self._thread = threading.Thread(target=self._run, name="mc2jax")
        self._thread.start()

    def offer(self, x: Floats) -> None:
        """Give HiGHS a point, which it takes when it next looks for one."""
        self._outbox.put(self._form.values(x))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._signal.stop()
        self._outbox.put(None)
        self._thread.join()

    def _run(self) -> None:
        command = [sys.executable or "", "-P", str(Path(__file__).with_name("worker.py"))]
        paths = os.pathsep.join(map(str, sys.path))
        environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        try:
            process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment
            )
        except OSError:
            self._deliver(("lost",))
            return
        reader = threading.Thread(target=self._read, args=(process,), name="mc2jax")
        reader.start()
        with contextlib.suppress(OSError), process:
            try:
                self._write(process)
            finally:
                process.kill()
                process.wait()
                reader.join()

    def _write(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        while not self._signal.is_set and process.poll() is None:
            with contextlib.suppress(queue.Empty):
                if (item := self._outbox.get(timeout=_POLLING_SECONDS)) is not None:
                    pickle.dump(item, process.stdin)
                    process.stdin.flush()

    def _read(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout is not None
        message: Message = ("start",)
        while message[0] not in ("end", "lost"):
            try:
                message = pickle.load(process.stdout)
            except Exception:  # a pickle that is cut short or garbled can raise anything
                message = ("lost",)
            if not self._signal.is_set:
                self._deliver(message)
