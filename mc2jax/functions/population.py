"""Annealed particles on a user's function."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mc2jax.drivers.particles import anneal_particles
from mc2jax.errors import ModelWarning, warn_caller
from mc2jax.functions.model import FunctionModel
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# Islands are groups of particles that never exchange members, so that several modes can survive.
ISLANDS = 8
# Each particle makes so many children in a stage, and resampling restores their number.
_CHILDREN = 4
# The most stages in a run, and the most that κ is multiplied by in one.
MOST_STAGES, MOST_GROWTH = 1500, 4
# A κ that changes no weight. A stage runs only if κ rises.
NEAR_ZERO = 1e-300
# Stages that spread the particles out from the centre, on a bounded set and on an unbounded one.
_BOUNDED_SPREADING, _UNBOUNDED_SPREADING = 3, 8


class Population:
    """Particles on a user's function, advanced one stage at a time."""

    def __init__(self, model: FunctionModel, run: RunContext, count: int, sweeps: int) -> None:
        self._run, self._sweeps, self._warned = run, sweeps, False
        self._mesh = run.mesh_for(count) if model.is_traced else None
        flat = model.energy(0, np.zeros(model.num_constraints))
        self.kernel = model.kernel(flat)
        self._no_lines = np.zeros_like(self.kernel.spread)
        # The starting positions, until the first stage makes them `Particles`.
        self.particles: Any = np.zeros((count, model.reduction.dimension))
        for stage in range(_BOUNDED_SPREADING if model.is_bounded else _UNBOUNDED_SPREADING):
            self.advance(flat, (stage + 1) * NEAR_ZERO)

    @property
    def positions(self) -> Floats:
        return self.particles.states.position

    @property
    def kappa(self) -> float:
        return float(self.particles.kappa)

    def advance(self, energy: Partial, goal: float, lines: Floats | None = None) -> None:
        """Raise κ by one stage, no further than `goal`. Any `lines` stand in for the basis."""
        run = self._run
        particles, _ = anneal_particles(
            run.key(1),
            self.kernel.replace(terms=energy, lines=self._no_lines if lines is None else lines),
            self.particles,
            goal,
            children=_CHILDREN,
            num_sweeps=self._sweeps,
            islands=ISLANDS,
            max_stages=1,
            mesh=self._mesh,
        )
        self.particles = jax.device_get(particles)
        self.kernel = self.particles.kernel.replace(lines=None)
        self._revive_islands()
        if particles.saw_nan and not self._warned:
            self._warned = True
            warn_caller("a function returned NaN; such points count as infeasible", ModelWarning)
        stop_if_asked()

    def _revive_islands(self) -> None:
        """An island whose particles were all infeasible starts again."""
        logs = self.particles.log_weights
        alive = np.isfinite(logs)
        fill = logs[alive].min() if alive.any() else 0.0
        logs = np.where(alive.any(axis=1, keepdims=True), logs, fill)
        self.particles = self.particles._replace(log_weights=logs)
