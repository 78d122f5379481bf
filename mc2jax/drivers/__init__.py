"""Drivers: pure `lax.scan` loops that take any kernel."""

from mc2jax.drivers import schedules
from mc2jax.drivers.annealing import anneal
from mc2jax.drivers.chains import estimate, run_chains
from mc2jax.drivers.mapping import map_blocks
from mc2jax.drivers.nested import nested_sampling
from mc2jax.drivers.particles import anneal_particles
from mc2jax.drivers.programs import solve_program
from mc2jax.drivers.tempering import parallel_tempering, simulated_tempering
from mc2jax.drivers.vertex import anneal_to_vertex

__all__ = [
    "anneal",
    "anneal_particles",
    "anneal_to_vertex",
    "estimate",
    "map_blocks",
    "nested_sampling",
    "parallel_tempering",
    "run_chains",
    "schedules",
    "simulated_tempering",
    "solve_program",
]
