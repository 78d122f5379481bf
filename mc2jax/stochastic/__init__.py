"""Stochastic programs: one stage by J copies, and two stages by the annealed dual."""
