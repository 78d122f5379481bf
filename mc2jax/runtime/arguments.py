"""What every one-call function does with its arguments first."""

import functools
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from mc2jax.checks.certificates import is_feasible
from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.model.multi_stage import MultiStageProblem
from mc2jax.model.problem import Floats, Problem, as_vector
from mc2jax.model.two_stage import TwoStageProblem

P = ParamSpec("P")
T = TypeVar("T")
# A known solution: an array, or values by name, where missing names are 0.
Start: TypeAlias = ArrayLike | Mapping[str, float]


def one_call(function: Callable[P, T]) -> Callable[P, T]:
    """Give a function Python numbers for array scalars, and its own checked copy of a model."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        plain: Callable[..., T] = function
        return plain(*map(_own, arguments), **{k: _own(v) for k, v in keywords.items()})

    return wrapped


def _own(value: object) -> object:
    if isinstance(value, Problem):
        # It may have been edited since it was built, and may be again while work winds down.
        return value.replace()
    if isinstance(value, jax.core.Tracer):
        raise InputError(
            "one-call functions run on the host, so they cannot be traced; "
            "under jit, vmap or grad use mc2jax.kernels and mc2jax.drivers"
        )
    is_scalar = isinstance(value, jax.Array | np.ndarray | np.generic) and value.ndim == 0
    return value.item() if is_scalar and jax.numpy.issubdtype(value.dtype, np.number) else value  # type: ignore[attr-defined]


def require_problem(problem: object) -> None:
    if isinstance(problem, TwoStageProblem | MultiStageProblem):
        raise InputError(
            "the model has stages, so it can only be solved. With two stages, `sample_decisions` "
            "then draws nearly optimal decisions"
        )
    if not isinstance(problem, Problem):
        kind = type(problem).__name__
        raise InputError(f"expected a Problem, such as mc2jax.read(path) returns, not a {kind}")


def start_point(problem: Problem, start: Start | None) -> Floats | None:
    """The start as a checked point. One that is infeasible is set aside with a warning."""
    if start is None:
        return None
    if isinstance(start, Mapping):
        for name in sorted(set(start) - set(problem.names), key=str)[:1]:
            raise InputError(f"the start names {name!r}, which is not a variable of the model")
        start = [start.get(name, 0.0) for name in problem.names]
    x = as_vector("start", start, problem.num_variables, finite=True)
    if is_feasible(problem, x):
        return x
    message = (
        f"the start breaks the model's limits by {problem.max_violation(x):.3g}, so it is not used"
    )
    warn_caller(message, ModelWarning)
    return None


def warn_unused(route: str, **given: bool) -> None:
    """Say which of the arguments that the caller set have no effect on this route."""
    names = [name for name, is_given in given.items() if is_given]
    if names:
        verb = "has" if len(names) == 1 else "have"
        warn_caller(f"{' and '.join(names)} {verb} no effect on {route}", ModelWarning)
