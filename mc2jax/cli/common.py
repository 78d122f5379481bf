"""The options that the commands share."""

import contextlib
import functools
import json
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any

import click

from mc2jax.errors import InputError, MixingWarning, ModelWarning, NoDrawsError, require_positive

FILE = click.Path(path_type=Path, readable=False)
MARGIN = click.option("--margin", type=float, help="The same, in the objective's units.")
LEVEL = click.option("--level", type=float, metavar="V", help="Or allow no objective worse than V.")
START = click.option(
    "--start", type=FILE, help="A known solution, from any solver or a spreadsheet."
)
CAP = click.option("--cap", type=float, metavar="M", help="Hold the unbounded variables to ±M.")


class Session:
    """The shared options of one command, and its clock, which starts before JAX loads."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._started = time.monotonic()
        self.as_json, self._time_limit = options.pop("as_json"), options.pop("time_limit")
        self.encoding = options.pop("encoding")
        require_positive("--time-limit", self._time_limit)
        self._settings = {name: options.pop(name) for name in ("seed", "device", "precision")}
        hosts = [options.pop(name) for name in ("coordinator", "num_processes", "process_id")]
        self.warnings: dict[str, type[Warning]] = {}
        self.is_first = not hosts[2]
        if hosts.count(None) not in (0, 3):
            raise InputError("--coordinator, --num-processes and --process-id go together")
        if hosts[0] is not None:
            _join(*hosts)

    def settings(self) -> dict[str, Any]:
        """Keywords for a one-call function, with what is left of the time limit."""
        left = self._time_limit and max(self._time_limit - self.elapsed, 1e-3)
        return self._settings | {"time_limit": left}

    def settings_in_float64(self, work: str) -> dict[str, Any]:
        """The same for a function with no `precision`. `work` names it in the warning."""
        settings = self.settings()
        if settings.pop("precision") != "float64":
            warnings.warn(f"--precision has no effect on {work}", ModelWarning, stacklevel=1)
        return settings

    def read(self, path: Path) -> Any:
        """The model in a file. Reading counts against the time limit too."""
        import mc2jax

        model: futures.Future[Any] = futures.Future()

        def read() -> None:
            try:
                model.set_result(mc2jax.read(path, encoding=self.encoding))
            except BaseException as error:
                model.set_exception(error)

        threading.Thread(target=read, name="mc2jax", daemon=True).start()
        try:
            return model.result(self.settings()["time_limit"])
        except TimeoutError:
            raise NoDrawsError(f"Stopped at the time limit while reading {path}.") from None

    def read_start(self, path: Path | None, problem: Any) -> Any:
        """The solution in a file, if one was named."""
        import mc2jax

        return path and mc2jax.read_solution(path, problem.names, encoding=self.encoding)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Keep the warnings about the model and its results for `show`, as well as showing them."""
        show_warning = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, ModelWarning | MixingWarning):
                self.warnings[str(message)] = category
            show_warning(message, category, *place, **more)

        with warnings.catch_warnings():
            warnings.showwarning = note
            yield

    def show(self, record: Mapping[str, Any], text: str) -> None:
        record = {**record, "warnings": list(self.warnings)}
        if self.is_first:
            click.echo(json.dumps(record, allow_nan=False) if self.as_json else text)


def _join(coordinator: str, num_processes: int, process_id: int) -> None:
    import jax

    if not coordinator.rpartition(":")[2].isdigit() or process_id >= num_processes:
        raise InputError("--coordinator must be HOST:PORT, and --process-id below --num-processes")
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )


_TIME_LIMIT = """Stop after S seconds, which cover reading, loading JAX and compiling. Then, or on
Ctrl-C, the best point or the draws so far are returned."""
_COORDINATOR = """Run the same command on several hosts, led by this one. Leave out --time-limit,
and let the chains divide among all devices. Process 0 prints and writes."""
_SHARED = (
    click.option("--seed", default=0, show_default=True, help="Fixes a run with no time limit."),
    click.option("--time-limit", type=float, metavar="S", help=_TIME_LIMIT),
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table."),
    click.option("--encoding", metavar="NAME", help="The code page of the input, such as cp1251."),
    click.option("--device", type=click.Choice(["cpu", "gpu", "tpu"]), help="Where chains run."),
    click.option(
        "--precision",
        type=click.Choice(["float32", "float64"]),
        default="float64",
        help="Of continuous chains; float64 by default. Checks and integers stay in float64.",
    ),
    click.option("--coordinator", metavar="HOST:PORT", help=_COORDINATOR),
    click.option("--num-processes", type=click.IntRange(1), help="How many hosts take part."),
    click.option("--process-id", type=click.IntRange(0), help="This host's number, from 0."),
)


def with_session(command: Callable[..., int]) -> Callable[..., int]:
    """Add the shared options to a command, which gets them as its first argument."""

    @functools.wraps(command)
    def wrapped(**options: Any) -> int:
        model, output = options["file"], options.get("output")
        if output and output.exists() and model.exists() and output.samefile(model):
            raise InputError(f"--output would replace the model, {model}")
        session = Session(options)
        with session.noting_warnings():
            return command(session, **options)

    return functools.reduce(lambda function, option: option(function), reversed(_SHARED), wrapped)
