"""Keeps the module paths that released pickles name, although their classes have moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released module that is gone, and the modules that now hold its classes.
MOVED = {
    "mc2jax.batches": ["mc2jax.results.batch"],
    "mc2jax.drivers.program_search": ["mc2jax.simplex.search"],
    "mc2jax.intervals": ["mc2jax.results.ranges"],
    "mc2jax.ladders": ["mc2jax.results.ladder"],
    "mc2jax.plans": ["mc2jax.results.alternatives"],
    "mc2jax.presolve.prepared": ["mc2jax.prepared.model"],
    "mc2jax.problem": ["mc2jax.model.problem"],
    "mc2jax.result": [
        "mc2jax.results.result",
        "mc2jax.results.solutions",
        "mc2jax.results.log_estimate",
    ],
    "mc2jax.samples": ["mc2jax.results.samples"],
    "mc2jax.scenario_laws": ["mc2jax.model.scenario_laws"],
    "mc2jax.scenario_trees": ["mc2jax.model.multi_stage"],
    "mc2jax.scenarios": ["mc2jax.model.two_stage", "mc2jax.model.scenario_laws"],
}


class _MovedModules:
    """A finder and loader of stand-ins, which look each name up in its new home."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__]:
            names = vars(importlib.import_module(home))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def keep_old_paths() -> None:
    sys.meta_path.append(_MovedModules())
