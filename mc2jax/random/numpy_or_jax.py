"""The type of an array from NumPy or from JAX."""

from mc2jax.checks.numpy_or_jax import Values as Values
