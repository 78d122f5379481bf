"""Reads and replaces the linear cost of the kernels that a prepared model can hold."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mc2jax.kernels.base import Kernel
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.mixed import MixedGibbs
from mc2jax.kernels.sparse_gibbs import FixedSparseGibbs


def has_quadratic_level(kernel: Kernel) -> bool:
    """Such a level is a ceiling on the energy, so another cost would move it."""
    return isinstance(kernel, LevelSet) or getattr(kernel, "ceilings", None) is not None


def cost_of(kernel: Any) -> Array:
    """The cost over the coordinates. For a ladder they are those of one rung."""
    return cost_of(kernel.inner) if hasattr(kernel, "inner") else kernel.cost


def with_cost(kernel: Any, cost: Array) -> Kernel:
    """A `SparseGibbs` takes up the new cost when it is next adapted."""
    if hasattr(kernel, "inner"):
        return kernel.replace(inner=with_cost(kernel.inner, cost))
    if isinstance(kernel, FixedSparseGibbs):
        return kernel.with_cost(cost)
    if not isinstance(kernel, MixedGibbs):
        return kernel.replace(cost=cost)
    over_entries = jnp.zeros_like(kernel.lower).at[: len(cost)].set(cost)
    groups = tuple(
        group._replace(slope=(group.rates * over_entries[group.entries]).sum(axis=-1))
        for group in kernel.groups
    )
    return kernel.replace(cost=cost, groups=groups)
