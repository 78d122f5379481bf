"""The compiler's options for our own programs that hold a routine: see `geometry/loops.py`."""

import contextlib
import hashlib
import os
from functools import cache
from pathlib import Path
from typing import TypeAlias

import jax
import jaxlib

from mc2jax.caching import program_folder

Options: TypeAlias = dict[str, str | int]

# The routine cannot call XLA's kernel library, and splitting its reductions into trees would only
# slow it, as would moving work out of a `when` that seldom runs. A low level compiles sooner, and
# runs as fast.
_ROUTINE_OPTIONS: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
    "xla_backend_optimization_level": 1,
}
# The older emitters compile sooner too, where XLA still has them.
_CANDIDATES = (_ROUTINE_OPTIONS | {"xla_cpu_use_fusion_emitters": False}, _ROUTINE_OPTIONS)


@cache
def routine_options(platform: str) -> Options | None:
    """What the outermost `jax.jit` needs around `as_one_routine`, or None if it cannot be used."""
    if platform != "cpu":
        return None
    for options in _CANDIDATES:
        if (mark := _mark_of(options)) and os.path.exists(mark):
            return options
    for options in _CANDIDATES:
        try:
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        if mark := _mark_of(options):
            with contextlib.suppress(OSError):
                mark.touch()
        return options
    return None


def _mark_of(options: Options) -> Path | None:
    """An empty file in the cache, which records that this XLA takes these options."""
    trial = hashlib.sha256(repr((jaxlib.__version__, options)).encode()).hexdigest()
    folder = program_folder()
    return folder and folder / f"options-{trial[:40]}.program"
