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

_MOST_MODES = 32
# Rounds downhill. Steps start at a share of the particles' first spread, and shrink each round.
_ROUNDS, _FIRST_WIDTH, _SHRINKAGE = 22, 0.3, 0.55
# A particle is at rest if so many last rounds gained less than that share of its energy.
_LAST_ROUNDS, _AT_REST = 3, 1e-6
# Where a line to a better mode is tried for a hill. More are near its start, as hills may be thin.
_FRACTIONS = np.linspace(0, 1, 13)[1:-1, None] ** 1.3
# A hill must rise by this share of the objective. Lengths and violations under that are ignored.
_LEAST_HILL, _SLIGHT = 1e-7, 1e-4


def quench(kernel: NealSlice, visited: list[Floats], run: RunContext, count: int) -> Floats:
    """Run particles from all stages downhill, and return those that came to rest."""
    rng = np.random.default_rng(run.seed)
    # Modes part early, so particles come from the first half of the run, and most from its start.
    earliness = rng.random(count) ** 2 / 2
    stages = (len(visited) * earliness).astype(int)
    # Every other one is a final particle, which counts as at rest.
    stages[::2] = len(visited) - 1
    picks = np.linspace(0, len(visited[0]) - 1, count).astype(int)
    positions = np.array([visited[stage][pick] for stage, pick in zip(stages, picks, strict=True)])
    widths = _FIRST_WIDTH * np.diag(visited[0].std(axis=0))
    energies = []
    for index in range(_ROUNDS):
        local = kernel.replace(spread=widths * _SHRINKAGE**index, leap=0.0)
        positions, energy = map(np.asarray, _downhill(run.key(2 + index), local, positions))
        energies.append(energy)
        stop_if_asked()
    with np.errstate(invalid="ignore"):
        gains = energies[-1 - _LAST_ROUNDS] - energies[-1]
    resting = gains <= _AT_REST * np.maximum(1, np.abs(energies[-1]))
    return positions[resting | (stages == len(visited) - 1)]


@jax.jit
def _downhill(key: jax.Array, kernel: NealSlice, positions: jax.Array) -> State:
    """Two slice sweeps at an infinite κ, which accept no rise."""
    keys, states = jax.random.split(key, len(positions)), init_chains(kernel, positions)
    return jax.vmap(lambda key, state: repeat(kernel, key, state, np.inf, 2))(keys, states)


def distinct_modes(model: FunctionModel, positions: Floats) -> Floats:
    """The feasible points, best first, that a hill separates from every better one."""
    objectives, violations = model.evaluate(positions)
    usable = np.isfinite(objectives) & (violations.max(axis=1, initial=0) <= FEASIBILITY_TOLERANCE)
    modes: list[Floats] = []
    for at in np.argsort(objectives):
        if not usable[at] or len(modes) == _MOST_MODES:
            continue
        lines = (positions[at] + _FRACTIONS * (mode - positions[at]) for mode in modes)
        height = objectives[at] + _LEAST_HILL * max(1, abs(objectives[at]))
        if not any(_stays_below(model, line, height) for line in lines):
            modes.append(positions[at])
    return np.array(modes)


def _stays_below(model: FunctionModel, line: Floats, height: float) -> bool:
    objectives, violations = model.evaluate(line)
    is_low = (objectives <= height).all() and violations.max(initial=0) < _SLIGHT
    # Close points on a curved constraint are one mode, though the line between them leaves it.
    return bool(is_low or np.ptp(line, axis=0).max() < _SLIGHT)
