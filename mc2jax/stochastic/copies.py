"""The J-copy chain, whose draws of x follow E[G(ω, x)]^J.

A copy is a random key, and its scenario is `scenario(key, x)`. So the scenarios may depend on the
decision and need no density. Each step redraws every copy by Metropolis, then moves x.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import chain_keys
from mc2jax.geometry.polytope import Polytope

# Copies are handled this many at a time, so J can grow without recompiling.
BLOCK = 64
_MOVES = 3


class Decisions(NamedTuple):
    """The feasible decisions x = origin + lift @ z, and the moves between them.

    Attributes:
        lattice: Rows are steps for the integers, taken a whole number of times.
        spread: Rows span the moves of the continuous coordinates.
    """

    polytope: Polytope
    origin: Array
    lift: Array
    lattice: Array
    spread: Array


class Copies(NamedTuple):
    """One chain: its position z, a seed per copy, and the least utility and any NaN seen."""

    position: Array
    seeds: Array
    least: Array
    saw_nan: Array


@partial(jax.jit, static_argnames=("num_steps", "mesh"))
def run_copies(
    key: Array,
    functions: tuple[Partial, Partial],
    decisions: Decisions,
    chains: Copies,
    num_copies: Array,
    shift: Array,
    num_steps: int,
    mesh: Mesh | None = None,
) -> tuple[Copies, Array]:
    """Advance the chains with the first `num_copies` copies. Also returns their positions.

    `functions` are the utility, of a scenario and x, and the scenario, of a key and x.
    """

    def one(shared: Any, chain: tuple[Array, Copies]) -> tuple[Copies, Array]:
        (utility, scenario), decisions, num_copies, shift = shared
        blocks = (num_copies + BLOCK - 1) // BLOCK

        def logs(seeds: Array, z: Array, block: Array) -> tuple[Array, Array]:
            x = decisions.origin + decisions.lift @ z
            values = jax.vmap(lambda seed: utility(scenario(jax.random.wrap_key_data(seed), x), x))(
                seeds
            )
            values = jnp.where(
                block * BLOCK + jnp.arange(BLOCK) < num_copies, values.astype(z.dtype) + shift, 1
            )
            # A copy of no utility is all but forbidden, yet a chain that starts with some can move.
            return jnp.where(values > 0, jnp.log(values), -1e4), values - shift

        def step(state: Copies, key: Array) -> tuple[Copies, Array]:
            def redraw(block: Array, carry: Any) -> Any:
                seeds, total, least, saw_nan = carry
                words = jax.random.bits(
                    jax.random.fold_in(key, block + _MOVES), (BLOCK, 3), jnp.uint32
                )
                both = jax.vmap(logs, (0, None, None))(
                    jnp.stack([seeds[block], words[:, :2]]), state.position, block
                )
                (old, new), values = both
                takes = jnp.log((words[:, 2] + 0.5) / 2**32) < new - old
                seeds = seeds.at[block].set(jnp.where(takes[:, None], words[:, :2], seeds[block]))
                return (
                    seeds,
                    total + jnp.where(takes, new, old).sum(),
                    jnp.fmin(least, jnp.nanmin(values)),
                    saw_nan | jnp.isnan(values).any(),
                )

            start = state.seeds, 0.0, state.least, state.saw_nan
            seeds, total, least, saw_nan = lax.fori_loop(0, blocks, redraw, start)

            def move(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                z, total = carry
                step_key, test_key = jax.random.split(jax.random.fold_in(key, index))
                trial = z + _propose(step_key, decisions)
                entries, polytope = decisions.polytope.entries(trial), decisions.polytope
                inside = ((entries >= polytope.lower) & (entries <= polytope.upper)).all()
                trial = jnp.where(inside, trial, z)
                new = lax.fori_loop(
                    0, blocks, lambda b, sum_: sum_ + logs(seeds[b], trial, b)[0].sum(), 0.0
                )
                takes = jnp.log(jax.random.uniform(test_key)) < new - total
                return jnp.where(takes, trial, z), jnp.where(takes, new, total)

            z, _ = lax.fori_loop(0, _MOVES, move, (state.position, total))
            return Copies(z, seeds, least, saw_nan), z

        return lax.scan(step, chain[1], jax.random.split(chain[0], num_steps))

    batch = chain_keys(key, len(chains.position)), chains
    return replicated(map_batch(one, (functions, decisions, num_copies, shift), batch, mesh), mesh)


def _propose(key: Array, decisions: Decisions) -> Array:
    """A symmetric step: along one lattice row, along one coordinate, or along all of the spread."""
    lattice, spread = decisions.lattice, decisions.spread
    normal_key, uniform_key = jax.random.split(key)
    normals, (kind, pick, size) = (
        jax.random.normal(normal_key, (len(spread),)),
        jax.random.uniform(uniform_key, (3,)),
    )
    axis = jnp.arange(len(spread)) == (pick * len(spread)).astype(int)
    alone = 2.4 * normals * axis * jnp.linalg.norm(spread, axis=0) * 10 ** (0.3 - size)
    together = 2.4 / len(spread) ** 0.5 * 10 ** (0.2 - 0.6 * size) * normals @ spread
    continuous = jnp.where(kind < 0.15, alone, together)
    if not len(lattice):
        return continuous
    # Lengths have a heavy tail, so a wide range is crossed quickly.
    whole = (
        jnp.sign(normals[0])
        * jnp.floor(1 / (size + 1e-9))
        * lattice[(pick * len(lattice)).astype(int)]
    )
    return jnp.where((kind > 0.5) | ~spread.any(), whole, continuous)
