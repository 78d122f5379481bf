"""Anneals one chain until its basis is that of the optimal vertex. It is made for `vmap`.

Long before d/κ is small, the slack basis holds the right limits. Every stage checks its vertex and
its multipliers against the model's own arrays, and the run ends when they agree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mc2jax.checks.duality import dual_bound, without_rounding
from mc2jax.checks.feasibility import Constraints, limit_table
from mc2jax.checks.matrices import Dense
from mc2jax.checks.tolerances import tolerances_for
from mc2jax.drivers.guards import lowerable
from mc2jax.drivers.schedules import Gated
from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.base import State, require_starts
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.random.base import EXACT
from mc2jax.random.derivatives import is_traced, not_differentiable
from mc2jax.simplex.bases import entries_at

# One chain's lag is noisy, and only its basis matters, so it may fall far behind.
_LAG = 3.0


class Vertex(NamedTuple):
    """The best point, shape (d,), its energy, and the bound that `duals`, shape (k,), prove.

    `certified` says whether the bound is within the tolerance of the energy, and `stages` counts
    the sweeps that were made.
    """

    position: Array
    energy: Array
    bound: Array
    duals: Array
    certified: Array
    stages: Array


class _Chain(NamedTuple):
    position: Array
    basis: Basis
    kappa: Array
    waited: Array
    best: Vertex


@lowerable()
@not_differentiable("anneal_to_vertex", "it pivots; use the objective of solve_program")
def anneal_to_vertex(
    key: Array,
    polytope: Polytope,
    cost: ArrayLike,
    start: ArrayLike,
    *,
    tolerance: ArrayLike = 1e-4,
    max_stages: ArrayLike = 1000,
) -> Vertex:
    """Minimise `cost @ x` on a small polytope, and stop as soon as a bound proves it.

    It neither scales the model nor refactorises its basis, so it suits well-scaled models of up to
    some tens of variables. `solve_program` needs no start, takes equalities and badly scaled
    models, and has a derivative.

    Each sweep is followed by at most one pivot, and by a check in the inputs' precision. In float32
    a point may pass a limit by about 1e-5 of the row's size.

    Args:
        key: A JAX random key. A batch may share one.
        polytope: The feasible set.
        cost: Shape (d,).
        start: A point inside, shape (d,).
        tolerance: Of the gap, relative to the energy or to a thousandth of the largest cost.
        max_stages: The most sweeps. Under `vmap` all problems wait for the slowest.

    Returns:
        A `Vertex`: the best point, its energy, a bound, its duals, and whether they agree.

    Raises:
        InputError: The start is outside, or the set has no interior. Under `jit` or `vmap`
            only `certified` tells a good result from a bad one.

    Example:
        >>> triangle = Polytope.from_inequalities([[1.0, 1.0]], [1.0], lower=0.0)
        >>> solve = lambda cost: anneal_to_vertex(jax.random.key(0), triangle, cost, [0.3, 0.3])
        >>> found = jax.vmap(solve)(jnp.array([[-1.0, -2.0], [-3.0, 1.0]]))
        >>> [round(float(value), 3) for value in found.energy], bool(found.certified.all())
        ([-2.0, -3.0], True)
    """
    if not is_traced((key, polytope, cost, start)):
        require_starts(linear_gibbs(polytope), start)
    return _anneal(key, polytope, cost, start, tolerance, max_stages)


@jax.jit
def _anneal(
    key: Array,
    polytope: Polytope,
    cost: ArrayLike,
    start: ArrayLike,
    tolerance: ArrayLike,
    max_stages: ArrayLike,
) -> Vertex:
    kernel, dtype, size = linear_gibbs(polytope, cost), polytope.matrix.dtype, polytope.dimension
    cost, start = jnp.asarray(cost, dtype), jnp.asarray(start, dtype)
    gradient, largest = jnp.pad(cost, (0, len(polytope.matrix))), jnp.abs(cost).max()
    first = 1 / jnp.where(largest > 0, largest, 1)
    constraints = Constraints.of(Dense(polytope.matrix), polytope.lower, polytope.upper)
    schedule = Gated(first, first / float(jnp.finfo(dtype).eps), _LAG)
    # The widened limits are found once, as every stage checks two points.
    lower, upper, below, above = limit_table(constraints, start).T
    give = tolerances_for(cost).feasibility / 10
    lower, upper = lower - give * below, upper + give * above

    def stage(chain: _Chain) -> _Chain:
        best, state = chain.best, State(chain.position, chain.best.energy)
        sweeper, sweep_key = kernel.replace(basis=chain.basis), jax.random.fold_in(key, best.stages)
        position = sweeper.step(sweep_key, state, chain.kappa)[0].position
        slack = jnp.minimum(polytope.slack(position), float(jnp.finfo(dtype).max) ** 0.25)
        basis = chain.basis.swapped_once(1 / slack)
        slopes = basis.derivative(gradient)
        vertex = _vertex_of(polytope, basis, position, slopes)
        for point in (position, vertex):
            energy = jnp.dot(cost, point, precision=EXACT)
            entries = polytope.entries(point)
            wins = ((entries >= lower) & (entries <= upper)).all() & (energy < best.energy)
            best = best._replace(
                position=jnp.where(wins, point, best.position),
                energy=jnp.where(wins, energy, best.energy),
            )
        duals = jnp.zeros_like(gradient).at[basis.nonbasic].set(slopes)[size:]
        duals = without_rounding(duals, 1 / constraints.units[size:])
        bound, _, duals, _ = dual_bound(constraints, cost, duals, reach=constraints.box)
        duals, bound = jnp.where(bound > best.bound, duals, best.duals), jnp.fmax(bound, best.bound)
        room = tolerance * jnp.maximum(jnp.abs(best.energy), 1e-3 * largest)
        certified = jnp.isfinite(best.energy) & (best.energy - bound <= room)
        best = Vertex(best.position, best.energy, bound, duals, certified, best.stages + 1)
        lag = chain.kappa * jnp.sqrt(jnp.mean((slopes * slack[basis.nonbasic]) ** 2))
        return _Chain(position, basis, *schedule.advance(chain.kappa, lag, chain.waited), best)

    def goes_on(chain: _Chain) -> Array:
        return ~chain.best.certified & (chain.best.stages < max_stages)

    endless, count = jnp.array(jnp.inf, dtype), jnp.int32(0)
    nothing = Vertex(start, endless, -endless, 0 * gradient[size:], jnp.array(False), count)
    return lax.while_loop(goes_on, stage, _Chain(start, kernel.basis, first, count, nothing)).best


def _vertex_of(polytope: Polytope, basis: Basis, position: Array, slopes: Array) -> Array:
    """The point with each nonbasic entry at the limit that its slope favours, if it has one."""
    entries = polytope.entries(position)
    below, above = ((limit - entries)[basis.nonbasic] for limit in (polytope.lower, polytope.upper))
    steps = jnp.where(slopes > 0, below, above)
    steps = jnp.where(jnp.isfinite(steps) & (slopes != 0), steps, 0)
    return position + entries_at(basis, steps)[: len(position)]
