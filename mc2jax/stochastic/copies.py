"""The J-copy chain, whose draws of x follow E[G(ω, x)]^J.

A copy is a random key, and its scenario is `scenario(key, x)`. So the scenarios may depend on the
decision and need no density. Each step redraws every copy by Metropolis, then moves x.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mc2jax.geometry.polytope import Polytope

# Copies are handled this many at a time, so J can grow without recompiling.
BLOCK = 64
# Metropolis moves of x in each step.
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


class Utility(NamedTuple):
    """The user's functions: `value` of a scenario and x, and `scenario` of a key and x."""

    value: Partial
    scenario: Partial

    def draw(self, key: Array, x: Array) -> Array:
        """The utility of x in the scenario that the key gives."""
        return self.value(self.scenario(key, x), x)


class CopyTarget(NamedTuple):
    """The law E[utility + shift]^J on the decisions, where J is `num_copies`."""

    utility: Utility
    decisions: Decisions
    num_copies: Array | int
    shift: Array | float

    @property
    def num_blocks(self) -> Array | int:
        return (self.num_copies + BLOCK - 1) // BLOCK


class CopyChain(NamedTuple):
    """One chain, and whether it has met a NaN.

    Attributes:
        position: z, shape (d,).
        seeds: A raw key per copy, shape (blocks, BLOCK, 2). Only the first J count.
    """

    position: Array
    seeds: Array
    saw_nan: Array


def copy_step(target: CopyTarget, chain: CopyChain, key: Array) -> tuple[CopyChain, Array]:
    """The chain after one step, and its position."""
    redraw = partial(_redraw_block, target, key)
    chain, log_density = lax.fori_loop(0, target.num_blocks, redraw, (chain, 0.0))
    move = partial(_move_decision, target, key, chain.seeds)
    position, _ = lax.fori_loop(0, _MOVES, move, (chain.position, log_density))
    return chain._replace(position=position), position


def _log_utilities(target: CopyTarget, z: Array, block: Array, seeds: Array) -> tuple[Array, Array]:
    """Each copy's term in the log density, and its utility, for one block of seeds."""
    x = target.decisions.origin + target.decisions.lift @ z
    values = jax.vmap(lambda seed: target.utility.draw(jax.random.wrap_key_data(seed), x))(seeds)
    in_use = block * BLOCK + jnp.arange(BLOCK) < target.num_copies
    shifted = jnp.where(in_use, values.astype(z.dtype) + target.shift, 1)
    # The log of a utility that is not positive is kept finite, so a chain can leave such a start.
    return jnp.where(shifted > 0, jnp.log(shifted), -1e4), shifted - target.shift


def _redraw_block(
    target: CopyTarget, key: Array, block: Array, carry: tuple[CopyChain, Array]
) -> tuple[CopyChain, Array]:
    """Propose a fresh scenario for each copy of a block, and add its terms to the log density."""
    chain, log_density = carry
    bits = jax.random.bits(jax.random.fold_in(key, block + _MOVES), (BLOCK, 3), jnp.uint32)
    current, proposed, uniforms = chain.seeds[block], bits[:, :2], (bits[:, 2] + 0.5) / 2**32
    evaluate = partial(_log_utilities, target, chain.position, block)
    (old, new), utilities = jax.vmap(evaluate)(jnp.stack([current, proposed]))
    accepted = jnp.log(uniforms) < new - old
    chain = chain._replace(
        seeds=chain.seeds.at[block].set(jnp.where(accepted[:, None], proposed, current)),
        saw_nan=chain.saw_nan | jnp.isnan(utilities).any(),
    )
    return chain, log_density + jnp.where(accepted, new, old).sum()


def _move_decision(
    target: CopyTarget, key: Array, seeds: Array, index: Array, carry: tuple[Array, Array]
) -> tuple[Array, Array]:
    """One Metropolis move of the position, with the copies' seeds held fixed."""
    z, log_density = carry
    step_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
    trial = z + _propose(step_key, target.decisions)
    trial = jnp.where(is_inside(target.decisions.polytope, trial), trial, z)

    def add_block(block: Array, total: Array) -> Array:
        terms, _ = _log_utilities(target, trial, block, seeds[block])
        return total + terms.sum()

    new = lax.fori_loop(0, target.num_blocks, add_block, 0.0)
    accepted = jnp.log(jax.random.uniform(accept_key)) < new - log_density
    return jnp.where(accepted, trial, z), jnp.where(accepted, new, log_density)


def is_inside(polytope: Polytope, z: Array) -> Array:
    entries = polytope.entries(z)
    return ((entries >= polytope.lower) & (entries <= polytope.upper)).all()


def _propose(key: Array, decisions: Decisions) -> Array:
    """A symmetric step: along one lattice row, along one coordinate, or along all of the spread."""
    lattice, spread = decisions.lattice, decisions.spread
    normal_key, uniform_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (len(spread),))
    kind, pick, size = jax.random.uniform(uniform_key, (3,))
    axis = jnp.arange(len(spread)) == (pick * len(spread)).astype(int)
    alone = 2.4 * normals * axis * jnp.linalg.norm(spread, axis=0) * 10 ** (0.3 - size)
    together = 2.4 / len(spread) ** 0.5 * 10 ** (0.2 - 0.6 * size) * normals @ spread
    continuous = jnp.where(kind < 0.15, alone, together)
    if not len(lattice):
        return continuous
    # Lengths have a heavy tail, so a wide range is crossed quickly.
    length = jnp.sign(normals[0]) * jnp.floor(1 / (size + 1e-9))
    whole = length * lattice[(pick * len(lattice)).astype(int)]
    return jnp.where((kind > 0.5) | ~spread.any(), whole, continuous)
