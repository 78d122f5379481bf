"""Solves many models of one shape side by side."""
