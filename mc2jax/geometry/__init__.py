"""Polytopes and the bases in which kernels sweep them."""

from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.geometry.program import Program

__all__ = ["Basis", "Polytope", "Program"]
