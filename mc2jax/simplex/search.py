"""Solves one linear or convex quadratic program, for `solve_program` and `solve_batch`.

The primal simplex method finds the answer, which is checked against the program as given. A Gibbs
chain may first anneal on elastic limits, and the pivots then start from its basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mc2jax.checks.convexity import is_convex
from mc2jax.checks.feasibility import Constraints
from mc2jax.checks.matrices import Dense
from mc2jax.checks.scaling import units_of
from mc2jax.checks.tolerances import tolerances_for
from mc2jax.geometry.polytope import EXACT, Basis, Polytope
from mc2jax.geometry.program import Minimisation, Program, as_minimisation, scaled_matrix
from mc2jax.simplex import bases
from mc2jax.simplex.bases import nonbasic_of
from mc2jax.simplex.elastic import Chain, anneal_elastic
from mc2jax.simplex.primal import broken_sides
from mc2jax.simplex.rounds import nearest_vertex, pivot_and_check
from mc2jax.simplex.statuses import INFEASIBLE, NO_SOLUTION, OPTIMAL, UNBOUNDED

# A chain's length grows with the number of entries that are out of place at its start.
_SWEEPS_PER_MISPLACED = 2


class Start(NamedTuple):
    """A basis to start from: which entries are nonbasic, and all their values. Shapes (n + m,)."""

    is_nonbasic: ArrayLike
    entries: ArrayLike


class Answer(NamedTuple):
    """What the search of one program found, in the program's own sense. See `Solution`.

    `refused` says that the input was not a convex program: it held a NaN, an infinite
    coefficient, or a Hessian that curves the wrong way.
    """

    code: Array
    objective: Array
    bound: Array
    x: Array
    duals: Array
    reduced_costs: Array
    ray: Array
    start: Start
    sweeps: Array
    swaps: Array
    pivots: Array
    refused: Array


class Factorised(NamedTuple):
    """The entries' units, and a start in those units. Programs with one matrix can share it."""

    units: Array
    basis: Basis
    entries: Array


class SearchLimits(NamedTuple):
    """The fewest sweeps that a chain is given, and the most sweeps and pivots for one program."""

    min_sweeps: ArrayLike | None
    max_sweeps: ArrayLike | None
    max_pivots: ArrayLike

    @classmethod
    def usual(
        cls, rows: int, size: int, *, warm: bool, max_sweeps: ArrayLike | None = None
    ) -> "SearchLimits":
        """Enough for nearly any program. A cold chain has a whole basis to find."""
        max_sweeps = 2 * (rows + size) if max_sweeps is None else max_sweeps
        return cls(1 if warm else 2 + min(rows, size), max_sweeps, 50 * (rows + size) + 500)


def scale_and_factorise(program: Program, start: Start) -> Factorised:
    """Scale a program's rows and variables, and pivot to the start's basis."""
    matrix, lower, upper = _with_a_row(as_minimisation(program).polytope)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    units = units_of(Dense(matrix), lower, upper)
    entries = jnp.asarray(start.entries, units.dtype)
    padding = (0, len(units) - len(entries))
    entries = jnp.pad(entries, padding) / units
    polytope = Polytope(scaled_matrix(matrix, units), -units, units)
    basis = bases.pivoted_to(polytope, jnp.pad(jnp.asarray(start.is_nonbasic), padding))
    return Factorised(units, basis, jnp.where(jnp.isfinite(entries), entries, 0))


def search(
    key: Array | None,
    program: Program,
    factorised: Factorised,
    limits: SearchLimits,
    sweep_dtype: DTypeLike | None = None,
) -> Answer:
    """Solve and check a program from `as_arrays`. Without a `key`, no chain is compiled or run."""
    given = as_minimisation(program)
    rows, size = given.polytope.matrix.shape
    given, refused, crossed = _screened(given, factorised.units)
    model, units = given.in_units(factorised.units), factorised.units
    basis = factorised.basis

    entries = nearest_vertex(model, basis, factorised.entries)
    if key is None:
        chain = Chain.at(entries, basis)
    else:
        min_sweeps, max_sweeps = (jnp.asarray(count, jnp.int32) for count in limits[:2])
        wanted = min_sweeps + _SWEEPS_PER_MISPLACED * _count_misplaced(model, basis, entries)
        sweeps = jnp.where(refused | crossed, 0, jnp.minimum(wanted, max_sweeps))
        chain = anneal_elastic(key, model, basis, entries, sweeps, sweep_dtype or entries.dtype)
    entries = jnp.where(jnp.isfinite(chain.entries), chain.entries, 0)
    most = jnp.where(refused | crossed, 0, jnp.asarray(limits.max_pivots, jnp.int32))
    matrix, lower, upper = given.polytope
    constraints = Constraints.of(Dense(matrix), lower, upper, units=units)
    found = pivot_and_check(given, constraints, model, chain.basis, entries, most)

    code = jnp.where(refused, NO_SOLUTION, jnp.where(crossed, INFEASIBLE, found.claim.code))
    has_point, sign = (code != INFEASIBLE) & (code != NO_SOLUTION), jnp.asarray(program.sign)
    x, duals = found.claim.x, found.claim.duals
    energy = jnp.select(
        [code == INFEASIBLE, code == UNBOUNDED, code == NO_SOLUTION],
        [jnp.full_like(sign, value) for value in (jnp.inf, -jnp.inf, jnp.nan)],
        given.energy(x),
    )
    reduced = given.gradient(x) - jnp.dot(duals, given.polytope.matrix, precision=EXACT)
    farkas = jnp.where(crossed, 0, duals)
    if_not_optimal = jnp.where(code == INFEASIBLE, farkas, jnp.nan)
    is_nonbasic = bases.is_nonbasic(found.basis)
    return Answer(
        code=code.astype(jnp.int32),
        objective=sign * energy,
        bound=jnp.where(code == OPTIMAL, sign * found.claim.bound, jnp.nan),
        x=jnp.where(has_point, x, jnp.nan),
        duals=jnp.where(code == OPTIMAL, sign * duals, if_not_optimal)[:rows],
        reduced_costs=jnp.where(code == OPTIMAL, sign * reduced, jnp.nan),
        ray=jnp.where(code == UNBOUNDED, found.claim.ray, jnp.nan),
        start=Start(is_nonbasic[: size + rows], (found.entries * units)[: size + rows]),
        sweeps=chain.sweeps,
        swaps=chain.swaps,
        pivots=found.pivots,
        refused=refused,
    )


def _with_a_row(polytope: Polytope) -> Polytope:
    """A ratio test needs a basic entry, so a model without rows gets an empty one."""
    matrix, lower, upper = polytope
    if len(matrix):
        return polytope
    return Polytope(
        jnp.pad(matrix, ((0, 1), (0, 0))), jnp.pad(lower, (0, 1)), jnp.pad(upper, (0, 1))
    )


def _screened(model: Minimisation, units: Array) -> tuple[Minimisation, Array, Array]:
    """A model that is safe to search, whether the given one is refused, and if limits cross."""
    matrix, lower, upper = model.polytope
    coefficients = [matrix, model.cost, model.constant]
    coefficients += [] if model.hessian is None else [model.hessian]
    sound = ~(jnp.isnan(lower) | jnp.isnan(upper)).any()
    for array in coefficients:
        sound &= jnp.isfinite(array).all()
    sizes = jnp.maximum(units[: len(upper)], jnp.abs(upper))
    crossed = (lower - upper > tolerances_for(lower).contradiction * sizes).any()
    crossed |= (lower == jnp.inf).any() | (upper == -jnp.inf).any()
    if model.hessian is not None:
        sound &= is_convex(model.hessian)
    lower, upper = (jnp.where(sound & ~crossed, v, 0) for v in (lower, jnp.maximum(lower, upper)))
    polytope = _with_a_row(Polytope(matrix, lower, upper))
    return model._replace(polytope=polytope), ~sound, crossed


def _count_misplaced(model: Minimisation, basis: Basis, entries: Array) -> Array:
    """The basic entries past a limit, and the nonbasic entries that would rather leave theirs."""
    lower, upper, nonbasic = model.polytope.lower, model.polytope.upper, nonbasic_of(basis)
    x, small = entries[: len(nonbasic)], 1e-9 if entries.dtype == jnp.float64 else 1e-5
    broken = broken_sides(entries, lower, upper, small * jnp.abs(entries).max()) != 0
    slopes = basis.derivative(model.entry_gradient(x))
    at_lower, at_upper = (entries <= lower)[nonbasic], (entries >= upper)[nonbasic]
    has_room = jnp.where(slopes > 0, ~at_lower, ~at_upper)
    if model.hessian is not None:
        has_room &= at_lower | at_upper
    downhill = has_room & (jnp.abs(slopes) > small * model.gradient_size(x).max())
    return broken.sum(dtype=jnp.int32) + downhill.sum(dtype=jnp.int32)
