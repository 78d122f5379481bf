"""Benchmarks of mc2jax beside its peers. Run `python -m benchmarks --help`."""
