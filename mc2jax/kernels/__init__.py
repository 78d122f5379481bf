"""Markov kernels: pure functions of a key and pytrees, for one chain at a given κ."""

from mc2jax.kernels.base import Info, Kernel, State
from mc2jax.kernels.gaussian import gaussian_gibbs
from mc2jax.kernels.levels import exponential_slice
from mc2jax.kernels.linear import linear_gibbs

__all__ = ["Info", "Kernel", "State", "exponential_slice", "gaussian_gibbs", "linear_gibbs"]
