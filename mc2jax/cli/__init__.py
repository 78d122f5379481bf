"""The `mc2jax` command. JAX is imported only once a command runs, after its settings are made."""

import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import click

from mc2jax.caching import configure
from mc2jax.cli.alternatives import alternatives
from mc2jax.cli.count import count
from mc2jax.cli.example import example
from mc2jax.cli.memory import OUT_OF_MEMORY, is_out_of_memory, watch_if_limited
from mc2jax.cli.ranges import ranges
from mc2jax.cli.sample import sample
from mc2jax.cli.solutions import solutions
from mc2jax.cli.solve import solve
from mc2jax.errors import InputError, NoDrawsError
from mc2jax.results.tables import printable


@click.group(
    commands=[solve, solutions, sample, count, ranges, alternatives, example],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="mc2jax")
def commands() -> None:
    """Solve and sample optimisation models by annealed Gibbs sampling.

    The exit code is 0 with a solution or draws, 1 without, and 2 for bad input. Progress, warnings
    and errors go to standard error. JAX_COMPILATION_CACHE_DIR chooses the folder for compiled
    programs, and JAX_ENABLE_COMPILATION_CACHE=false keeps none.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""

    def say(kind: str, message: object, code: int = 0) -> int:
        click.echo(f"{kind}: {printable(str(message))}", err=True)
        return code

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            return commands.main(arguments, "mc2jax", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return say("error", error.format_message(), 2)
    except InputError as error:
        return say("error", error, 2)
    except NoDrawsError as error:
        return say("no result", error, 1)
    except (click.Abort, KeyboardInterrupt):
        return say("no result", "interrupted", 1)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return say("error", OUT_OF_MEMORY, 1)


def run() -> None:
    """The console entry point."""
    watch_if_limited()
    configure()
    # Loading JAX makes many objects that live to the end, and collections only walk over them.
    gc.set_threshold(500_000)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = main()
    if any(thread.name == "mc2jax" for thread in threading.enumerate()):
        # Work abandoned at a limit may be inside a compilation, which cannot be interrupted.
        sys.stdout.flush()
        os._exit(code)
    gc.freeze()
    sys.exit(code)
