"""Solves one linear or convex quadratic program inside `jit`, `vmap` and `grad`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from mc2jax.geometry.polytope import EXACT
from mc2jax.geometry.program import Program, as_arrays, as_minimisation
from mc2jax.random.derivatives import no_derivative
from mc2jax.results.result import Status
from mc2jax.simplex.search import SearchLimits, Start, scale_and_factorise, search
from mc2jax.simplex.statuses import INFEASIBLE, OPTIMAL, UNBOUNDED, statuses

_ONLY_ONCE = "The slope of solve_program", "only the objective itself has a derivative"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """What `solve_program` found, as a pytree. Under `vmap` every array gains a leading axis.

    Only `objective` has a derivative. Reading `x`, `duals`, `reduced_costs` or `ray` under `grad`
    or `jvp` raises `InputError`. For constants, read `lax.stop_gradient(solution).x`.

    Attributes:
        code: The status as a number: 0 optimal, 1 feasible, 2 infeasible, 3 unbounded, 4 none.
        objective: In the program's own sense. For a minimum it is +inf if infeasible and -inf if
            unbounded. It is NaN if no point was found.
        start: The final basis, to pass as `start` for a similar program.
        sweeps: How many sweeps the chain took.
        swaps: How often the chain changed its basis.
        pivots: How many simplex steps followed.

    Example:
        >>> program = Program([-1.0, -2.0], [[1.0, 1.0]], row_upper=4.0, upper=3.0)
        >>> found = solve_program(jax.random.key(0), program)
        >>> str(found.status), found.x.tolist(), found.duals.tolist()
        ('optimal', [1.0, 3.0], [-1.0])
    """

    code: Array
    objective: Array
    start: Start
    sweeps: Array
    swaps: Array
    pivots: Array
    _x: Array
    _duals: Array
    _reduced_costs: Array
    _ray: Array

    @property
    def status(self) -> Status | NDArray[np.object_]:
        """`code` as a `Status`, or an array of them. Inside `jit`, use the flags instead."""
        return statuses(np.asarray(self.code))

    @property
    def optimal(self) -> Array:
        """Whether `x` is feasible and `duals` prove that nothing is better."""
        return self.code == OPTIMAL

    @property
    def infeasible(self) -> Array:
        """Whether limits cross, or `duals` combine the rows into a contradiction."""
        return self.code == INFEASIBLE

    @property
    def unbounded(self) -> Array:
        """Whether the objective improves without end from `x` along `ray`."""
        return self.code == UNBOUNDED

    @property
    def x(self) -> Array:
        """A feasible point, shape (n,), or NaN."""
        return _without_derivative(self._x)

    @property
    def duals(self) -> Array:
        """Shape (m,): derivatives of the optimum by the rows' limits, a Farkas vector, or NaN."""
        return _without_derivative(self._duals)

    @property
    def reduced_costs(self) -> Array:
        """Derivatives of the optimum by the variables' bounds, shape (n,), or NaN."""
        return _without_derivative(self._reduced_costs)

    @property
    def ray(self) -> Array:
        """If unbounded, the direction, shape (n,). Otherwise NaN."""
        return _without_derivative(self._ray)


def solve_program(
    key: Array,
    program: Program,
    *,
    start: Start | None = None,
    max_sweeps: ArrayLike | None = None,
    max_pivots: ArrayLike | None = None,
) -> Solution:
    """Solve a small dense linear or convex quadratic program, and check the answer.

    A Gibbs chain anneals on elastic limits, so equalities are fine and no feasible start is
    needed. Simplex pivots then go on from its basis. Each status but `feasible` and
    `no_solution` rests on a certificate, checked against the program as given and in its
    precision. A NaN in the data, or a Hessian that is not convex, gives `no_solution`.

    In float32 a limit holds to 1e-4 and the gap closes to 1e-4, or each to 1e-6 of the terms in its
    sum if that is more, and more programs end unproved. Turn on `jax_enable_x64` for real models.

    The objective differentiates once, in either mode, by every field but `sign`. Where the optimum
    or its duals are not unique, that gives one subgradient. It is 0 for an infeasible or unbounded
    program, and NaN for an unproved one.

    Args:
        key: A JAX random key. A batch should share one, which is quicker.
        program: n variables and m rows. Any field may be traced.
        start: `Solution.start` of a similar program. It changes only the work.
        max_sweeps: The most sweeps, by default 2 (m + n). With 0 the pivots work alone, which is
            quicker, as a sweep costs more than the pivots that it saves.
        max_pivots: The most pivots, by default 50 (m + n) + 500. Under `vmap` all programs wait
            for the slowest, so on a CPU prefer `map_blocks`, or `mc2jax.solve_batch`.

    Returns:
        A `Solution`.

    Raises:
        ValueError: If the shapes of the program's fields, or of `start`, do not fit.

    Example:
        >>> program = Program([-1.0, -2.0], [[1.0, 1.0]], row_upper=4.0, upper=3.0)
        >>> value = lambda limit: solve_program(
        ...     jax.random.key(0), program._replace(row_upper=limit)
        ... ).objective
        >>> [float(number) for number in jax.value_and_grad(value)(4.0)]
        [-7.0, -1.0]
    """
    program = as_arrays(program)
    rows, size = jnp.shape(program.matrix)
    if start is not None and jnp.shape(start.entries) != (size + rows,):
        found = jnp.shape(start.entries)
        raise ValueError(f"start has shape {found}; expected {(size + rows,)}, as for this program")
    limits = SearchLimits.usual(rows, size, warm=start is not None, max_sweeps=max_sweeps)
    limits = limits if max_pivots is None else limits._replace(max_pivots=max_pivots)
    found = _solve(key, *lax.stop_gradient((program, start)), limits)

    slopes = jnp.concatenate([found._reduced_costs, found._duals]), found._x
    is_flat = found.infeasible | found.unbounded
    objective = _optimal_value(program, found.objective, *slopes, found.optimal, is_flat)
    vectors = ("_x", "_duals", "_reduced_costs", "_ray")
    tied = {name: _tied_to(getattr(found, name), objective) for name in vectors}
    return dataclasses.replace(found, objective=objective, **tied)


@jax.jit
def _solve(key: Array, program: Program, start: Start | None, limits: SearchLimits) -> Solution:
    if start is None:
        _, lower, upper = as_minimisation(program).polytope
        start = Start(is_nonbasic=lower == upper, entries=jnp.zeros_like(lower))
    found = search(key, program, scale_and_factorise(program, start), limits)
    counts = found.sweeps, found.swaps, found.pivots
    vectors = found.x, found.duals, found.reduced_costs, found.ray
    return Solution(found.code, found.objective, found.start, *counts, *vectors)


@jax.custom_jvp
def _optimal_value(
    program: Program, value: Array, multipliers: Array, x: Array, optimal: Array, is_flat: Array
) -> Array:
    return value


@_optimal_value.defjvp
def _by_duals(
    primals: tuple[Program, Array, Array, Array, Array, Array], tangents: tuple[Program, ...]
) -> tuple[Array, Array]:
    """The envelope theorem: differentiate the Lagrangian with x and the multipliers held still."""
    program, _, multipliers, x, optimal, is_flat = primals
    value, change = _optimal_value(*primals), tangents[0]
    unknown = jnp.where(is_flat, 0, jnp.full_like(value, jnp.nan))
    x, multipliers = (
        jnp.where(optimal, no_derivative(_tied_to(vector, value), *_ONLY_ONCE), unknown)
        for vector in (x, multipliers)
    )
    given = as_minimisation(lax.stop_gradient(program)).polytope
    at_lower = lax.stop_gradient(program.sign) * multipliers > 0
    multipliers = jnp.where(
        jnp.isinf(jnp.where(at_lower, given.lower, given.upper)), 0, multipliers
    )
    lower = jnp.concatenate([jnp.asarray(change.lower), jnp.asarray(change.row_lower)])
    upper = jnp.concatenate([jnp.asarray(change.upper), jnp.asarray(change.row_upper)])
    slope = jnp.sum(x * change.cost) + jnp.sum(multipliers * jnp.where(at_lower, lower, upper))
    slope -= jnp.sum(multipliers[len(x) :] * jnp.dot(change.matrix, x, precision=EXACT))
    if change.hessian is not None:
        slope += jnp.sum(x * jnp.dot(change.hessian, x, precision=EXACT)) / 2
    return value, slope + jnp.where(optimal, 1, unknown) * change.constant


@jax.custom_jvp
def _tied_to(vector: Array, value: Array) -> Array:
    """`vector`, marked as varying whenever `value` does, by an amount that is not known."""
    return vector


@_tied_to.defjvp
def _unknown_change(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _tied_to(*primals), jnp.full_like(primals[0], jnp.nan) * tangents[1]


def _without_derivative(vector: Array) -> Array:
    reason = "only the objective has a derivative; read the rest from stop_gradient(solution)"
    return no_derivative(vector, "This part of a Solution", reason)
