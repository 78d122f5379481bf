"""Solvers and samplers for users' own functions."""
