"""Settings for the tests and the doctests alike."""

import gc
import os
import tempfile
from importlib.metadata import version

import pytest

# Tests share compiled programs, between workers and with the commands that they start.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="mc2jax-tests-")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _cache.name)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# The examples that compile a whole solver of their own.
SLOW_DOCTESTS = {
    "mc2jax.functions.minimize.minimize",
    "mc2jax.functions.sample_function.sample_function",
    "mc2jax.linear.estimate.estimate",
    "mc2jax.linear.solve_batch.solve_batch",
    "mc2jax.sampling.log_normalizer.log_normalizer",
    "mc2jax.stochastic.maximize_expectation.maximize_expectation",
    "mc2jax.stochastic.optimize_portfolio.optimize_portfolio",
    "mc2jax.stochastic.sample_decisions.sample_decisions",
    "mc2jax.drivers.particles.Particles",
    "mc2jax.drivers.particles.anneal_particles",
    "mc2jax.drivers.programs.Solution",
    "mc2jax.drivers.programs.solve_program",
    "mc2jax.drivers.warmup.warm_up",
    "mc2jax.prepared.model.PreparedModel.sample",
    "mc2jax.drivers.tempering.ParallelTempering",
    "mc2jax.drivers.tempering.SimulatedTempering",
    "mc2jax.drivers.tempering.parallel_tempering",
    "mc2jax.examples.farmer.solve",
    "mc2jax.random.normal_box.normal_box_log_probability",
}


def pytest_configure(config: pytest.Config) -> None:
    """The quick tests mostly compile, so they ask XLA to hurry. The slow ones run as users do."""
    if config.option.markexpr == "not slow":
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        # Later versions have dropped the older emitters, and abort on a flag that they lack.
        if version("jaxlib").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
        # Tracing makes millions of objects that live long, and collecting them early is in vain.
        gc.set_threshold(200_000, 50, 1000)


def pytest_itemcollected(item: pytest.Item) -> None:
    if item.name in SLOW_DOCTESTS:
        item.add_marker(pytest.mark.slow)
