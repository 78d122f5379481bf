"""Finds the distinct local minima among the points that annealing passed through."""

import jax
import numpy as np

from mc2jax.checks.certificates import FEASIBILITY_TOLERANCE
from mc2jax.drivers.stepping import init_chains, repeat
from mc2jax.functions.model import FunctionModel
from mc2jax.kernels.base import State
from mc2jax.kernels.slice import NealSlice
from mc2jax.model.problem import Floats
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

_ROUNDS, _MOST_MODES = 22, 32


def quench(kernel: NealSlice, visited: list[Floats], run: RunContext, count: int) -> Floats:
    """Run particles from all stages downhill, and return those that came to rest."""
    rng = np.random.default_rng(run.seed)
    # Modes part early, so early stages are picked most. Half are the last particles.
    stages = (len(visited) * rng.random(count) ** 2 / 2).astype(int)
    stages[::2] = len(visited) - 1
    picks = np.linspace(0, len(visited[0]) - 1, count).astype(int)
    positions = np.array([visited[stage][pick] for stage, pick in zip(stages, picks, strict=True)])
    widths = 0.3 * np.diag(visited[0].std(axis=0))
    energies = []
    for index in range(_ROUNDS):
        local = kernel.replace(spread=widths * 0.55**index, leap=0.0)
        positions, energy = map(np.asarray, _downhill(run.key(2 + index), local, positions))
        energies.append(energy)
        stop_if_asked()
    with np.errstate(invalid="ignore"):
        resting = energies[-4] - energies[-1] <= 1e-6 * np.maximum(1, np.abs(energies[-1]))
    return positions[resting | (stages == len(visited) - 1)]


@jax.jit
def _downhill(key: jax.Array, kernel: NealSlice, positions: jax.Array) -> State:
    keys, states = jax.random.split(key, len(positions)), init_chains(kernel, positions)
    return jax.vmap(lambda key, state: repeat(kernel, key, state, np.inf, 2))(keys, states)


def distinct_modes(model: FunctionModel, positions: Floats) -> Floats:
    """The feasible points, best first, that a hill separates from every better one."""
    objectives, violations = model.evaluate(positions)
    usable = np.isfinite(objectives) & (violations.max(axis=1, initial=0) <= FEASIBILITY_TOLERANCE)
    order = [at for at in np.argsort(objectives) if usable[at]]
    fractions = np.linspace(0, 1, 13)[1:-1, None] ** 1.3
    modes: list[Floats] = []
    for at in order:
        lines = (positions[at] + fractions * (mode - positions[at]) for mode in modes)
        level = objectives[at] + 1e-7 * max(1, abs(objectives[at]))
        if len(modes) < _MOST_MODES and not any(_stays_below(model, line, level) for line in lines):
            modes.append(positions[at])
    return np.array(modes)


def _stays_below(model: FunctionModel, line: Floats, level: float) -> bool:
    objectives, violations = model.evaluate(line)
    # Close points on a curved constraint are one mode, though the line between them leaves it.
    return bool(
        ((objectives <= level).all() and violations.max(initial=0) < 1e-4)
        or np.ptp(line, axis=0).max() < 1e-4
    )
