"""Search by sweeps: water-filled particles, annealed again and again, with adaptive multipliers."""

import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from mc2jax.drivers.mapping import map_in_turn, placed
from mc2jax.integer.presolve.rewriting import energy_unit, row_units
from mc2jax.kernels.mixed import MixedGibbs, Tilt, mixed_gibbs
from mc2jax.model.problem import Floats, Problem
from mc2jax.random.resampling import water_fill
from mc2jax.runtime.context import RunContext

_ISLANDS = 2
# The share of directions that step uphill, at the hot start of a cycle.
_HOT = 0.08
# After each sweep, the factor on a row's multiplier: if it is broken, if no row is, and otherwise.
_IF_BROKEN, _IF_FEASIBLE, _IF_HELD = 1.1, 0.97, 0.9995
# A chunk with fewer sweeps than this is too short for those factors alone.
_FEW_SWEEPS = 20
# For memory's sake, particles that go side by side have at most this many entries in their moves.
_MOST_ENTRIES = 2**25


class _Island(NamedTuple):
    """Particles that share a κ. Arrays have them as their last axis."""

    x: Array
    multipliers: Array
    kappa: Array
    key: Array


class _Leaders(NamedTuple):
    """What the host sees of an island: some particles, and the chunk's best feasible points."""

    x: Array
    best: Array
    best_energy: Array


@partial(jax.jit, static_argnames=("shown", "mesh"))
def _chunk(
    kernel: MixedGibbs, islands: _Island, plan: Array, shown: int, mesh: Mesh | None
) -> tuple[_Island, _Leaders]:
    """Sweep each island, and water-fill it. Its `shown` best particles are its leaders.

    `plan` holds the sweeps, the first and last uphill counts to aim at, κ's limits and gain, and a
    factor for the multipliers.
    """

    def one(shared: tuple[MixedGibbs, Array], island: _Island) -> Any:
        kernel, (sweeps, first, last, least, most, gain, boost) = shared
        size, count = island.x.shape

        def sweep(index: Array, carry: Any) -> Any:
            entries, multipliers, kappa, best, best_energy = carry
            uniforms = kernel.uniforms(jax.random.fold_in(island.key, index), entries.dtype, count)
            kappas = jnp.full(count, kappa)
            entries, uphill = kernel.sweep(uniforms, entries, Tilt(kappas, kappas, multipliers))
            violated = kernel.violations(entries) > 0
            feasible = ~violated.any(axis=0)
            energy = jnp.where(feasible, kernel.objective(entries[:size]), jnp.inf)
            best = jnp.where(energy < best_energy, entries[:size], best)
            easing = jnp.where(feasible, _IF_FEASIBLE, _IF_HELD)
            multipliers *= jnp.where(violated, _IF_BROKEN, easing)
            initial = kernel.multipliers[:, None]
            multipliers = jnp.clip(multipliers, 1e-3 * initial, 1e6 * initial)
            # κ steers the rate of uphill steps, which needs no knowledge of the model's scale.
            wanted = first * (last / first) ** (index / sweeps)
            error = jnp.clip(uphill.mean() / wanted - 1, -1, 1)
            kappa = jnp.clip(kappa * jnp.exp(gain * error), least, most)
            return entries, multipliers, kappa, best, jnp.minimum(energy, best_energy)

        no_energy = jnp.full(count, jnp.inf)
        multipliers = boost * island.multipliers
        start = kernel.entries(island.x), multipliers, island.kappa, island.x, no_energy
        entries, multipliers, kappa, best, best_energy = lax.fori_loop(
            0, sweeps.astype(int), sweep, start
        )
        # Each particle has two children, weighted by the rise in κ, and water-filling keeps half.
        energy = sum(kernel.energies(entries[:size], multipliers))
        logs = jnp.repeat(-0.5 * kappa * jnp.log(first / last) / jnp.log(1e3) * energy, 2)
        fill_key, next_key = jax.random.split(jax.random.fold_in(island.key, 2**31))
        parents = water_fill(fill_key, logs, count, log=True)[0] // 2
        survivors = _Island(entries[:size, parents], multipliers[:, parents], kappa, next_key)
        if shown == count:
            return survivors, _Leaders(survivors.x.T, best.T, best_energy)
        lowest, luckiest = (jnp.argsort(values)[:shown] for values in (energy, best_energy))
        return survivors, _Leaders(
            entries[:size].T[lowest], best.T[luckiest], best_energy[luckiest]
        )

    return map_in_turn(one, (kernel, plan), islands, mesh)


@jax.jit
def _with_first_at(positions: Array, x: Array) -> Array:
    return positions.at[:, :, 0].set(x)


class SweepSearch:
    """Each cycle cools from hot to frozen, and lasts longer than the one before.

    The particles stay on the device. An accelerator has many more, and shows only the best.

    Attributes:
        positions: Of the particles that are shown, shape (k, n).
    """

    def __init__(self, problem: Problem, run: RunContext, chains: int | None) -> None:
        self._unit, size = energy_unit(problem), problem.num_variables
        # Swaps matter where a row is long or an equality. Elsewhere single moves are as good.
        tight = (problem.row_lower == problem.row_upper).any() or 3 * problem.num_rows < size
        pairs = min(2 * size, 20_000) * tight
        weights = self._unit / row_units(problem)
        kernel = mixed_gibbs(problem, weights, num_pairs=pairs, seed=run.seed)
        # On a large model, sweeps are worth more than particles.
        usual = (16 if kernel.work < 300_000 else 4) // _ISLANDS
        at_once = min(
            run.policy.annealing.particles_at_once, max(1, _MOST_ENTRIES // (kernel.work + 100))
        )
        count = max(1, chains // _ISLANDS) if chains else usual * at_once
        self._shown = max(count // at_once, min(count, usual))
        entries = run.policy.annealing.integer_chunk / run.policy.sweep.integer_entry
        self._sweeps = max(1, int(entries / (self._shown * (kernel.work + 100))))
        self._moves = size + pairs
        self._mesh, self._age, self._length = run.mesh_for(_ISLANDS), 0, max(2, 20 // self._sweeps)
        self._has_solution, self._boost = False, 1.0
        x = np.clip(0, problem.lower, problem.upper)
        positions, multipliers = (
            self._for_each_particle(values, count) for values in (x, kernel.multipliers)
        )
        keys = np.array([run.key(10 + island) for island in range(_ISLANDS)])
        parts: Any = positions, multipliers, np.full(_ISLANDS, 1 / self._unit), keys
        self._kernel, self._islands = placed((kernel, _Island(*parts)), self._mesh)
        self.positions: Floats = np.tile(x, (_ISLANDS * self._shown, 1))

    def _for_each_particle(self, values: Floats | Array, count: int) -> Floats | Array:
        xp = np if count == self._shown else jnp
        return xp.tile(values[:, None], (_ISLANDS, 1, count))

    def twin(self, run: RunContext) -> "SweepSearch":
        """A search that goes on from here with random numbers of its own."""
        twin = copy.copy(self)
        keys = np.array([run.key(10 + _ISLANDS + island) for island in range(_ISLANDS)])
        twin._islands = self._islands._replace(key=placed(keys, self._mesh))
        return twin

    @property
    def is_frozen(self) -> bool:
        """Whether a cycle has just ended."""
        return self._age == 0

    def adopt(self, x: Floats) -> None:
        """Put one particle of each island at `x`."""
        self._islands = self._islands._replace(
            x=placed(_with_first_at(self._islands.x, x), self._mesh)
        )
        self.positions = self.positions.copy()
        self.positions[:: self._shown] = x

    def advance(self) -> Floats:
        """Run a chunk, and return each shown particle's best feasible point in it."""
        hot, cold = _HOT * self._moves, min(0.1, 1e-3 * self._moves)
        wanted = hot * (cold / hot) ** ((self._age + np.arange(2)) / self._length)
        # A cycle of few sweeps must still carry κ across its whole range.
        gain = max(0.1, 10 / (self._sweeps * self._length))
        limits = 1e-3 / self._unit, 1e6 / self._unit
        plan = np.array([self._sweeps, *wanted, *limits, gain, self._boost])
        self._islands, leaders = _chunk(self._kernel, self._islands, plan, self._shown, self._mesh)
        positions, best, energy = jax.device_get(leaders)
        self.positions = np.concatenate(positions)
        self._age += 1
        self._has_solution |= bool(np.isfinite(energy).any())
        # Multipliers rise by the sweep, which on a large model is too slow to reach a solution.
        is_slow = self._sweeps < _FEW_SWEEPS and self._age > 2 and not self._has_solution
        self._boost = 3.0 if is_slow else 1.0
        if self._age == self._length:
            self._age, self._length = 0, min(2 * self._length, max(24, 200 // self._sweeps))
        return best[np.isfinite(energy)]
