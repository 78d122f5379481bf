"""Keeps a run inside its time limit, shows its progress, and survives Ctrl-C.

Compilation and HiGHS cannot be interrupted, so the work goes on in a thread and the caller waits
for it. At the limit the caller returns at once with the last thing yielded, and the thread winds
down after its current chunk.
"""

import contextlib
import copy
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from mc2jax.errors import InputError, NoDrawsError, require_count, require_positive
from mc2jax.result import History, Result, Status
from mc2jax.stopping import SIGNAL, Stopped, StopSignal, stop_if_asked

T = TypeVar("T")

# Below this many tableau updates between exchanges, splitting chains costs more than it saves.
_SHARDING_WORK = 500_000


class Run:
    """The seed, clock, devices and progress of one call."""

    def __init__(
        self,
        seed: int = 0,
        time_limit: float | None = None,
        *,
        device: str | None = None,
        precision: str = "float64",
        progress: bool = False,
        calls_user_code: bool = False,
    ) -> None:
        require_count("seed", seed, minimum=0)
        time_limit = None if time_limit == math.inf else time_limit
        require_positive("time_limit", time_limit)
        if precision not in ("float32", "float64"):
            raise InputError(f"precision must be 'float32' or 'float64', not {precision!r}")
        self._started = time.monotonic()
        self.seed, self.time_limit, self.progress = int(seed), time_limit, progress
        self.dtype = np.dtype(precision)
        self.devices = _devices(device)
        self.phase, self.fraction = "preparing", 0.0
        self.interrupted, self.calls_user_code = False, calls_user_code
        self._whole = self
        self.compiled_shapes: list[tuple[int, int]] = []
        self._phase_starts: dict[str, float] = {}
        self._compiling: list[tuple[float, float]] = []

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit - self.elapsed

    @property
    def planned_seconds(self) -> float:
        """The time limit. With none, work is planned as if for two minutes."""
        return self.time_limit or 120.0

    def part(self, share: float) -> "Run":
        """A run within this one, whose limit is that share of the time left."""
        part = copy.copy(self)
        part._started = time.monotonic()
        part.time_limit = self.time_limit and max(share * self.remaining, 1e-3)
        return part

    def begin_warmup(self) -> None:
        self._phase_starts["warmup"] = self._working_seconds

    def begin_sampling(self) -> None:
        self._phase_starts.setdefault("warmup", self._working_seconds)
        self._phase_starts["sampling"] = self._working_seconds

    def timings(self) -> dict[str, float]:
        """Seconds in each phase of sampling so far, with compilation taken out of the others."""
        now = self._working_seconds
        warmup, sampling = (self._phase_starts.get(name, now) for name in ("warmup", "sampling"))
        compiling = sum(end - start for start, end in self._compiling)
        return {
            "prepare": warmup,
            "compile": compiling,
            "warmup": sampling - warmup,
            "sampling": now - sampling,
        }

    @property
    def _working_seconds(self) -> float:
        return self.elapsed - sum(end - start for start, end in self._compiling)

    def note_compilation(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        """Listen to JAX's timers. Inner spans end first, and the outer one replaces them."""
        if event.startswith("/jax/core/compile/"):
            earlier = [span for span in self._compiling if span[0] < start_time]
            self._compiling = [*earlier, (start_time, end_time)]

    def key(self, stream: int = 0) -> jax.Array:
        """A raw key made on the host, which spares a compilation."""
        words: Any = np.random.SeedSequence([self.seed, stream]).generate_state(2)
        return words

    def report(self, phase: str, fraction: float) -> None:
        self._whole.phase, self._whole.fraction = phase, min(max(fraction, 0.0), 1.0)

    def check(self) -> None:
        stop_if_asked()

    def mesh_for(self, batch: int, work: float = math.inf) -> Mesh | None:
        """As many devices as divide the batch evenly, given the work per item between exchanges."""
        if jax.process_count() > 1:
            everywhere = jax.devices(self.devices[0].platform)
            if batch % len(everywhere):
                raise InputError(f"{batch} chains do not divide among {len(everywhere)} devices")
            return Mesh(np.array(everywhere), ("chains",))
        count = max(n for n in range(1, len(self.devices) + 1) if batch % n == 0)
        if count == 1 or batch * work < _SHARDING_WORK or jax.config.jax_disable_jit:
            return None
        return Mesh(np.array(self.devices[:count]), ("chains",))


def _devices(kind: str | None) -> list[Any]:
    if kind is None:
        chosen = jax.config.values["jax_default_device"]
        return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    if kind not in ("cpu", "gpu", "tpu"):
        raise InputError(f"device must be 'cpu', 'gpu' or 'tpu', not {kind!r}")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        advice = "; for an NVIDIA card, install the `cuda` extra" if kind == "gpu" else ""
        raise InputError(f"JAX finds no {kind.upper()} on this machine{advice}") from None


@dataclasses.dataclass
class Outcome(Generic[T]):
    """The last thing that the work yielded, and why it ended."""

    last: T | None = None
    finished: bool = False
    interrupted: bool = False
    error: BaseException | None = None


def supervise(run: Run, work: Iterator[T]) -> Outcome[T]:
    """Exhaust `work` in float64, or stop waiting for it at the time limit or on Ctrl-C."""
    outcome: Outcome[T] = Outcome()
    done, signal = threading.Event(), StopSignal(time.monotonic() + run.remaining)
    settings = _jax_settings(run)

    def exhaust() -> None:
        jax.monitoring.register_event_time_span_listener(run.note_compilation)
        try:
            SIGNAL.set(signal)
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    stack.enter_context(setting(value))
                for item in work:
                    run.check()
                    outcome.last = item
            outcome.finished = True
        except BaseException as error:
            outcome.error = None if isinstance(error, Stopped) else error
        finally:
            jax.monitoring.unregister_event_time_span_listener(run.note_compilation)
            done.set()

    try:
        threading.Thread(target=exhaust, name="mc2jax").start()
        with _progress_bar(run) as redraw:
            while run.remaining > 0 and not done.wait(min(0.1, run.remaining)):
                redraw()
    except KeyboardInterrupt:
        outcome.interrupted = True
    finally:
        signal.is_set = True
    if isinstance(outcome.error, KeyboardInterrupt):
        outcome.interrupted = True
    elif outcome.error is not None:
        raise outcome.error
    run.interrupted = outcome.interrupted
    return dataclasses.replace(outcome)


def _jax_settings(run: Run) -> list[tuple[Callable[[Any], Any], Any]]:
    """JAX's settings belong to a thread. The work gets the caller's, but for those it relies on."""
    callers = jax.config.values
    return [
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


def last_of(run: Run, work: Iterator[T]) -> T:
    """Supervise work that has nothing to show until it has yielded."""
    outcome = supervise(run, work)
    if outcome.last is not None:
        return outcome.last
    if outcome.interrupted:
        raise KeyboardInterrupt
    raise NoDrawsError("Stopped at the time limit before the first estimate.")


def best_result(run: Run, results: Iterator[Result]) -> Result:
    """Supervise a solver, and add the clock's part to its last result."""
    records: list[tuple[float, float | None, float | None]] = []

    def recorded() -> Iterator[Result]:
        for result in results:
            if not records or records[-1][1:] != (result.objective, result.bound):
                records.append((run.elapsed, result.objective, result.bound))
            yield result

    outcome = supervise(run, recorded())
    result = outcome.last or Result(Status.NO_SOLUTION)
    message = result.message
    if not outcome.finished and result.status in (Status.FEASIBLE, Status.NO_SOLUTION):
        cause = "Interrupted." if outcome.interrupted else "Stopped at the time limit."
        message = f"{cause} {message}"
    history = History(*np.array(records[:], dtype=float).reshape(-1, 3).T)
    return result.replace(
        message=message, seconds=run.elapsed, interrupted=outcome.interrupted, history=history
    )


@contextlib.contextmanager
def _progress_bar(run: Run) -> Iterator[Callable[[], None]]:
    if not run.progress:
        yield lambda: None
        return
    from rich import console, progress

    columns = (progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}")
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(run.phase, total=1.0)
        yield lambda: bar.update(
            task, description=run.phase, completed=min(run.fraction, 0.999), refresh=True
        )
