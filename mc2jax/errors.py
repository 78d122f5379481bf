"""The errors and warnings that mc2jax raises, and checks on plain arguments."""

import math
import numbers


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause."""


class NoDrawsError(ValueError):
    """There is nothing to return: the set is empty, or a limit came before the first draw."""


class ModelWarning(UserWarning):
    """A model was accepted, but may not mean what its author intended."""


class MixingWarning(UserWarning):
    """The chains have not mixed, so their draws may not follow the stated law."""


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Raise `InputError` unless `value` is an integer from `minimum` to 2**63 - 1."""
    if not isinstance(value, numbers.Integral) or not minimum <= int(value) < 2**63:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Raise `InputError` unless `value` is None or a finite positive number."""
    if value is None:
        return
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be a finite {kind} number, not {value!r}")
