"""Anneals one chain on a program whose limits are elastic, so that it needs no start.

The energy is the objective plus a penalty for each unit by which an entry passes a limit. That law
lives on all of space, even where the limits leave no interior or no point at all. Each stage
draws how far every limit gives, which is exponential, and then sweeps the polytope that results.
The basis follows the limits that the chain is nearest to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mc2jax.geometry.loops import for_any_item
from mc2jax.geometry.polytope import EXACT, Basis, Polytope, pivot
from mc2jax.geometry.program import Minimisation
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.random import exponential
from mc2jax.random.base import open_uniform
from mc2jax.random.conditional import draw_conditional
from mc2jax.simplex.bases import entries_at, is_nonbasic, nonbasic_of

# κ rises between these, in units of a typical slope times a typical entry at the start.
_FIRST_KAPPA, _LAST_KAPPA = 1e3, 1e6
# The penalty for passing a limit, in units of the steepest slope at the start.
_PENALTY = 3.0
# The chain stays within this many times its largest entry at the start.
_REACH = 1e3
# A basic entry leaves once it is this many times nearer its limit than the entry that enters.
_SWAP_GAIN = 5.0
# A basis has settled after this many sweeps without a swap.
_PATIENCE = 3


class Chain(NamedTuple):
    """A chain's entries, shape (d + k,), its basis, and its counts.

    `steady` is the number of sweeps since the basis last made a swap.
    """

    entries: Array
    basis: Basis
    sweeps: Array
    swaps: Array
    steady: Array

    @classmethod
    def at(cls, entries: Array, basis: Basis) -> "Chain":
        return cls(entries, basis, jnp.int32(0), jnp.int32(0), jnp.int32(0))


def anneal_elastic(
    key: Array, model: Minimisation, basis: Basis, entries: Array, sweeps: Array, dtype: DTypeLike
) -> Chain:
    """Cool a chain geometrically over `sweeps` stages, or until its basis has settled.

    The sweeps themselves run in `dtype`.
    """
    chain = Chain.at(entries, basis)
    polytope, (rows, size) = model.polytope, model.polytope.matrix.shape
    lower, upper = polytope.lower, polytope.upper
    gradient = model.entry_gradient(chain.entries[:size])
    slopes = jnp.abs(chain.basis.derivative(gradient))
    broken_by = jnp.abs(chain.entries - jnp.clip(chain.entries, lower, upper))
    length = _typical(jnp.abs(chain.entries) + broken_by)
    energy_scale = _typical(slopes) * length
    penalty = _PENALTY * jnp.maximum(slopes.max(), _typical(slopes))
    # A box far from the start gives the law a finite mass where the objective is flat or unbounded.
    reach = _REACH * jnp.maximum(jnp.abs(chain.entries).max(), length)
    last = jnp.maximum(jnp.asarray(sweeps, lower.dtype) - 1, 1)

    def cast(array: Array) -> Array:
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    def goes_on(chain: Chain) -> Array:
        return (chain.sweeps < sweeps) & (chain.steady < _PATIENCE)

    def stage(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        index, chain = carry
        entries, basis, is_running = chain.entries, chain.basis, goes_on(chain)
        cooled = (_LAST_KAPPA / _FIRST_KAPPA) ** jnp.minimum(index.astype(lower.dtype) / last, 1)
        kappa = _FIRST_KAPPA * cooled / energy_scale
        uniform = open_uniform(jax.random.fold_in(key, index), (2 * size + rows,), lower.dtype)
        held = is_nonbasic(basis) & (lower == upper)
        give = jnp.where(held, 0, -jnp.log(uniform[size:]) / (kappa * penalty))

        # An entry well past a limit pays the penalty as a slope, and may come back to that limit.
        margin = 3 / (kappa * penalty)
        below, above = ~held & (entries < lower - margin), ~held & (entries > upper + margin)
        low = jnp.where(below, -jnp.inf, jnp.where(above, upper, jnp.minimum(lower, entries)))
        high = jnp.where(above, jnp.inf, jnp.where(below, lower, jnp.maximum(upper, entries)))
        low, high = jnp.maximum(low - give, -reach), jnp.minimum(high + give, reach)
        gradient = model.entry_gradient(entries[:size])
        gradient += jnp.where(above, penalty, jnp.where(below, -penalty, 0))
        curvature = None if model.hessian is None else kappa * reduced_hessian(model.hessian, basis)
        law = _Law(Polytope(polytope.matrix, low, high), basis, kappa * gradient, curvature)
        steps = _sweep(*jax.tree.map(cast, (law, entries, uniform[:size]))).astype(lower.dtype)
        entries += entries_at(basis, jnp.where(is_running, steps, 0))

        distance = jnp.minimum(jnp.abs(entries - lower), jnp.abs(entries - upper))
        slack = jnp.minimum(distance, reach) + 1 / (kappa * penalty)
        basis, swapped = _swap_once(basis, jnp.where(held | ~is_running, 0, slack))
        return index + 1, Chain(
            entries,
            basis,
            sweeps=chain.sweeps + is_running.astype(jnp.int32),
            swaps=chain.swaps + swapped.astype(jnp.int32),
            steady=jnp.where(swapped, 0, chain.steady + 1),
        )

    return lax.while_loop(lambda c: for_any_item(goes_on(c[1])), stage, (jnp.int32(0), chain))[1]


def _swap_once(basis: Basis, slack: Array) -> tuple[Basis, Array]:
    """Swap the basic entry that most hinders the sweep with the one that it most hinders."""
    nonbasic_slack, basic_slack = slack[nonbasic_of(basis)], slack[basis.basic]
    i = jnp.argmax(jnp.dot(nonbasic_slack, jnp.abs(basis.tableau), precision=EXACT) / basic_slack)
    column = jnp.abs(basis.tableau[:, i])
    stable = column > float(jnp.finfo(column.dtype).eps) ** 0.35 * jnp.maximum(column.max(), 1)
    gains = jnp.where(stable & (nonbasic_slack > 0), column * nonbasic_slack / basic_slack[i], 0)
    j = jnp.argmax(gains)
    swaps = gains[j] > _SWAP_GAIN
    return lax.cond(swaps, lambda: pivot(basis, j, i), lambda: basis), swaps


def reduced_hessian(hessian: Array, basis: Basis) -> Array:
    """The Hessian along a basis's directions, shape (d, d)."""
    directions = basis.directions()
    bent = jnp.dot(hessian, directions, precision=EXACT)
    return jnp.dot(directions.T, bent, precision=EXACT)


class _Law(NamedTuple):
    """Minus a log density on a polytope: its gradient over the entries, and its reduced Hessian."""

    polytope: Polytope
    basis: Basis
    gradient: Array
    curvature: Array | None


def _sweep(law: _Law, entries: Array, uniform: Array) -> Array:
    """The step of each nonbasic entry, drawn in turn from its conditional law."""
    rates = law.basis.derivative(law.gradient)

    def straight(
        _: None, datum: tuple[Array, Array], low: Array, high: Array, *unused: Array
    ) -> tuple[None, Array, Array]:
        step = jnp.nan_to_num(exponential.from_uniform(*datum, low, high))
        return None, step, step

    def curved(
        rates: Array, datum: tuple[Array, Array, Array], low: Array, high: Array, *unused: Array
    ) -> tuple[Array, Array, Array]:
        uniform, j, bends = datum
        step = jnp.nan_to_num(draw_conditional(uniform, rates[j], bends[j], low, high))
        return rates + step * bends, step, step

    kernel = linear_gibbs(law.polytope, basis=law.basis)
    if law.curvature is None:
        return kernel.sweep(entries, straight, (uniform, rates))[1]
    return kernel.sweep(entries, curved, (uniform, jnp.arange(len(rates)), law.curvature), rates)[1]


def _typical(sizes: Array) -> Array:
    """The mean of the sizes that are more than rounding, or 1 if there are none."""
    real = sizes > 1e-6 * sizes.max()
    return jnp.where(real.any(), jnp.mean(sizes, where=real), 1)
