"""Polytopes and the bases in which kernels sweep them."""

from mc2jax.geometry.polytope import Basis, Polytope

__all__ = ["Basis", "Polytope"]
