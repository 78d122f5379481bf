"""Draws from a model with integers."""
