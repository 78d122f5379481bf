"""Solve and sample constrained optimisation problems by annealed Gibbs sampling in JAX."""

import lazy_loader

# `caching` notes the state of the source files, so it must load before any other module.
from mc2jax import caching, moved  # noqa: F401

moved.keep_old_paths()

# The exports are listed in __init__.pyi. They load on first use, so the CLI starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
