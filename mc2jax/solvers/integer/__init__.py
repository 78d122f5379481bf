"""Solving, sampling and counting models with integers."""
