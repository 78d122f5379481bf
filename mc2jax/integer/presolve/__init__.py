"""Rewrites a mixed-integer model before it is searched."""
