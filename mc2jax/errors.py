"""The errors and warnings that mc2jax raises, and checks on plain arguments."""

import inspect
import math
import numbers
import warnings


class InputError(ValueError):
    """A model, file or argument is wrong or past a size limit. The message names the cause.

    Example:
        >>> import mc2jax
        >>> mc2jax.Problem([1, float("nan")])
        Traceback (most recent call last):
        mc2jax.errors.InputError: cost[1] is NaN
    """


class NoDrawsError(ValueError):
    """There is nothing to return: the set is empty, or a limit came before the first draw.

    Example:
        >>> import mc2jax
        >>> try:
        ...     mc2jax.sample(mc2jax.Problem([1], lower=2, upper=1))
        ... except NoDrawsError:
        ...     print("the set is empty")
        the set is empty
    """


class ModelWarning(UserWarning):
    """Something needs attention, such as an ambiguous file or an argument that had no effect.

    Example:
        To refuse such models, turn the warning into an error:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ModelWarning):
        ...     warnings.warn("a doubtful bound", ModelWarning)
        Traceback (most recent call last):
        mc2jax.errors.ModelWarning: a doubtful bound
    """


class MixingWarning(UserWarning):
    """The chains have not mixed, so the draws or the estimate should not be trusted.

    Example:
        A program that checks `Samples.mixed` itself can silence the warning:

        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=MixingWarning):
        ...     warnings.warn("R-hat is 1.3", MixingWarning)
    """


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


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn from the innermost frame outside the package, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mc2jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
