"""Drivers: pure `lax.scan` loops that take any kernel."""

from mc2jax.drivers import schedules
from mc2jax.drivers.annealing import anneal
from mc2jax.drivers.chains import estimate, run_chains

__all__ = ["anneal", "estimate", "run_chains", "schedules"]
