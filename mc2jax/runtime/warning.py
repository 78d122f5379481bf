"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn from the innermost frame outside the package, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mc2jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
