"""A model's objective and limits as a pytree, in its own variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import sparse

from mc2jax.checks.feasibility import limit_size
from mc2jax.checks.models import constraints_of
from mc2jax.checks.tolerances import DOUBLE
from mc2jax.geometry.lift import Lift, TracedLift, on_host
from mc2jax.model.problem import Problem
from mc2jax.random.base import EXACT

# How many roundings of its terms a restored entry may be off by.
_ROUNDINGS = 32


class Objective(NamedTuple):
    """f(x) = constant + cost @ x + x @ hessian @ x / 2, in the model's own sense."""

    cost: Array
    hessian: TracedLift | None
    constant: ArrayLike

    @classmethod
    def of(cls, problem: Problem) -> "Objective":
        hessian = None if problem.hessian is None else _linear_map(problem.hessian)
        return cls(on_host(problem.cost), hessian, problem.constant)

    def at(self, x: Array) -> Array:
        """For one point."""
        return self.rise(jnp.zeros_like(x), x) + self.constant

    def rise(self, centre: Array, steps: Array) -> Array:
        """f(centre + steps) - f(centre) for steps of shape (..., n), without cancellation."""
        rise = jnp.dot(steps, self.cost, precision=EXACT)
        if self.hessian is None:
            return rise
        halfway = jnp.broadcast_to(centre, steps.shape) + steps / 2
        return rise + (self.hessian.restore(halfway) * steps).sum(axis=-1)


class Limits(NamedTuple):
    """The limits on the variables and then the rows, and the breach that the checker allows each.

    A semi-continuous variable's bounds take in zero.
    """

    rows: TracedLift
    lower: Array
    upper: Array
    allowed: Array

    @classmethod
    def of(cls, relaxed: Problem) -> "Limits":
        limits, floors = (relaxed.entry_lower, relaxed.entry_upper), constraints_of(relaxed).floors
        allowed = DOUBLE.feasibility * np.array([limit_size(side, floors) for side in limits])
        return cls(_linear_map(relaxed.matrix), *map(on_host, (*limits, allowed)))

    def checked(self, lift: TracedLift, positions: Array) -> tuple[Array, Array]:
        """Points within their bounds, and whether all the limits held but for rounding."""
        size = len(lift.origin)

        def one_chain(draws: Array) -> tuple[Array, Array, Array]:
            x = lift.restore(draws)
            entries = jnp.concatenate([x, self.rows.restore(x)], axis=1)
            inside = jnp.clip(x, self.lower[None, :size], self.upper[None, :size])
            return inside, entries.min(axis=0), entries.max(axis=0)

        # One chain's entries stay in the cache.
        x, least, most = lax.map(one_chain, positions)
        terms = lift.absolute.restore(jnp.abs(positions).max(axis=(0, 1)))
        terms = jnp.concatenate([terms, self.rows.absolute.restore(terms)])
        rounding = _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * terms
        holds = self.lower - least.min(axis=0) <= self.allowed[0] + rounding
        holds &= most.max(axis=0) - self.upper <= self.allowed[1] + rounding
        return x, holds.all()


def as_problem(objective: Objective, limits: Limits, sign: ArrayLike) -> Problem:
    """The continuous model again, from concrete arrays. Its names are the variables' places."""
    size = len(objective.cost)
    lower, upper = (np.asarray(side, float) for side in (limits.lower, limits.upper))
    return Problem(
        np.asarray(objective.cost, float),
        limits.rows.matrix(size),
        lower[size:],
        upper[size:],
        lower[:size],
        upper[:size],
        hessian=None if objective.hessian is None else objective.hessian.matrix(size),
        sense="min" if np.asarray(sign) > 0 else "max",
        names=[f"x[{place}]" for place in range(size)],
    )


def _linear_map(matrix: sparse.csr_array) -> TracedLift:
    return Lift(np.zeros(matrix.shape[0]), matrix).as_pytree()
