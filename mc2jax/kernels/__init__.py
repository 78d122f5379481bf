"""Markov kernels: pure functions of a key and pytrees, for one chain at a given κ."""

from mc2jax.kernels.base import Info, Kernel, State, pytree
from mc2jax.kernels.billiard import billiard
from mc2jax.kernels.gaussian import gaussian_gibbs
from mc2jax.kernels.latent import expectation_maximization, scale_mixture
from mc2jax.kernels.levels import exponential_slice
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.kernels.mixed import mixed_gibbs
from mc2jax.kernels.slice import BaseDensity, neal_slice
from mc2jax.kernels.sparse_gibbs import sparse_gibbs

__all__ = [
    "BaseDensity",
    "Info",
    "Kernel",
    "State",
    "billiard",
    "expectation_maximization",
    "exponential_slice",
    "gaussian_gibbs",
    "linear_gibbs",
    "mixed_gibbs",
    "neal_slice",
    "pytree",
    "scale_mixture",
    "sparse_gibbs",
]
