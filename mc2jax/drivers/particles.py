"""Annealed particles: sequential Monte Carlo with water-filling."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from mc2jax.drivers.guards import Arguments, checks_starts
from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import best_of, better, chain_keys, init_chains, states_at
from mc2jax.kernels.base import Kernel, State
from mc2jax.random.derivatives import not_differentiable
from mc2jax.random.resampling import water_fill


class Particles(NamedTuple):
    """Weighted particles, in islands that share κ and the kernel but never exchange particles.

    Attributes:
        kernel: The kernel, as last adapted.
        states: Positions of shape (N, d), island after island, and their energies.
        log_weights: Shape (islands, N / islands). An island's weights sum to its Z_κ / Z_start.
        kappa: The κ reached. If it is short of the goal, more stages are needed.
        stage: The number of stages done.
        best: The best state seen.
        saw_nan: Whether a user's function returned NaN.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> uniform = jnp.linspace(0.001, 0.999, 256)[:, None]
        >>> particles, _ = anneal_particles(jax.random.key(0), kernel, uniform, 20.0)
        >>> round(float(particles.weights @ particles.states.energy), 2)  # 1/κ
        0.05
    """

    kernel: Kernel
    states: State
    log_weights: Array
    kappa: Array
    stage: Array
    best: State
    saw_nan: Array

    @property
    def weights(self) -> Array:
        """The particles' weights over all islands, shape (N,), adding up to 1."""
        return jax.nn.softmax(self.log_weights.reshape(*self.log_weights.shape[:-2], -1))

    @property
    def log_normalizer(self) -> Array:
        """The estimate of log Z_κ - log Z_start, where Z_κ is the integral of exp(-κ f)."""
        return logsumexp(self.log_weights, axis=(-2, -1)) - jnp.log(self.log_weights.shape[-2])

    @property
    def standard_error(self) -> Array:
        """The standard error of `log_normalizer`, from the spread between islands."""
        islands = logsumexp(self.log_weights, axis=-1)
        return islands.std(axis=-1, ddof=1) / islands.shape[-1] ** 0.5


class _Sweeps(NamedTuple):
    """What all particles share as they make children."""

    kernel: Kernel
    kappa: Array
    num_sweeps: Array


class _Parent(NamedTuple):
    key: Array
    position: Array


class _Offspring(NamedTuple):
    """A particle's latest child, or all of them, and whether any sweep saw NaN."""

    state: State
    saw_nan: Array


def _new_starts(arguments: Arguments) -> ArrayLike | None:
    start = arguments["start"]
    if not isinstance(start, Particles):
        return start
    return None if arguments["kernel"] is start.kernel else start.states.position


@checks_starts(_new_starts)
@not_differentiable("anneal_particles", "it resamples")
def anneal_particles(
    key: Array,
    kernel: Kernel,
    start: ArrayLike | Particles,
    kappa: ArrayLike,
    *,
    start_kappa: ArrayLike = 0.0,
    children: int = 8,
    num_sweeps: ArrayLike = 1,
    ess_fraction: ArrayLike = 0.5,
    islands: int = 16,
    max_stages: int = 200,
    mesh: Mesh | None = None,
) -> tuple[Particles, Array]:
    """Carry N weighted particles from `start_kappa` to `kappa`, and estimate log Z on the way.

    At each stage every particle has K children, the next states of its chain. κ moves as far as
    keeps the effective sample size of their new weights at `ess_fraction`, and water-filling
    collapses the NK children back to N.

    Args:
        key: A JAX random key.
        kernel: Any kernel. It is adapted to the particles at each stage.
        start: Draws from the law at `start_kappa`, shape (N, d), or particles to go on from.
        kappa: The goal, above or below `start_kappa`.
        start_kappa: The κ of `start`, if that is an array.
        children: K.
        num_sweeps: Sweeps from one child to the next.
        ess_fraction: The share of the effective sample size that a stage keeps, in (0, 1).
        islands: Independent groups, which give the error bar. They must divide N.
        max_stages: Stages after the goal is reached cost nothing, except under `vmap`.
        mesh: Devices to split the particles over.

    Returns:
        The particles, and κ after each stage, shape (max_stages,).

    Raises:
        ValueError: The islands do not divide the particles.
        InputError: A start is outside the set, or the set has no interior. Under `jit` or `vmap`
            the result is NaN instead. It is also raised under `grad` and `jvp`.

    Example:
        >>> from mc2jax import geometry, kernels
        >>> kernel = kernels.linear_gibbs(geometry.Polytope.box([0.0], 1.0), [1.0])
        >>> uniform = jnp.linspace(0.001, 0.999, 256)[:, None]
        >>> particles, _ = anneal_particles(jax.random.key(0), kernel, uniform, 20.0)
        >>> round(float(particles.log_normalizer))  # log(1/20)
        -3
    """
    if isinstance(start, Particles):
        particles = start._replace(kernel=kernel)
    else:
        particles = _initial_particles(kernel, start, start_kappa, islands)
    return _run(key, particles, kappa, num_sweeps, ess_fraction, children, max_stages, mesh)


@partial(jax.jit, static_argnames="islands")
def _initial_particles(kernel: Kernel, positions: Array, kappa: Array, islands: int) -> Particles:
    states = init_chains(kernel, positions)
    size, dtype = len(states.energy) // islands, states.energy.dtype
    if size * islands != len(states.energy):
        raise ValueError(f"{len(states.energy)} particles do not divide into {islands} islands")
    log_weights = jnp.full((islands, size), -jnp.log(size), dtype)
    clock = jnp.asarray(kappa, dtype), jnp.zeros((), jnp.int32)
    return Particles(kernel, states, log_weights, *clock, best_of(states), jnp.array(False))


@partial(jax.jit, static_argnames=("children", "max_stages", "mesh"))
def _run(
    key: Array,
    particles: Particles,
    goal: Array,
    num_sweeps: Array,
    ess_fraction: Array,
    children: int,
    max_stages: int,
    mesh: Mesh | None,
) -> tuple[Particles, Array]:
    islands, size = particles.log_weights.shape
    goal = jnp.asarray(goal, particles.kappa.dtype)

    def family(shared: _Sweeps, parent: _Parent) -> _Offspring:
        kernel, kappa, num_sweeps = shared

        def sweep(index: Array, last: _Offspring) -> _Offspring:
            state, info = kernel.step(jax.random.fold_in(parent.key, index), last.state, kappa)
            return _Offspring(state, last.saw_nan | info.saw_nan)

        def child(last: _Offspring, number: Array) -> tuple[_Offspring, State]:
            last = lax.fori_loop(number * num_sweeps, (number + 1) * num_sweeps, sweep, last)
            return last, last.state

        first = _Offspring(kernel.init(parent.position), jnp.array(False))
        last, states = lax.scan(child, first, jnp.arange(children))
        return _Offspring(states, last.saw_nan)

    def stage(now: Particles) -> Particles:
        move_key, fill_key = jax.random.split(jax.random.fold_in(key, now.stage))
        kernel = now.kernel.adapt(now.states.position, now.kappa)[0].refresh()
        parents = _Parent(chain_keys(move_key, islands * size), now.states.position)
        young, saw_nan = replicated(
            map_batch(family, _Sweeps(kernel, now.kappa, num_sweeps), parents, mesh), mesh
        )
        young = jax.tree.map(
            lambda array: array.reshape(islands, size * children, *array.shape[2:]), young
        )
        log_share = -jnp.log(children).astype(goal.dtype)
        log_weights = jnp.repeat(now.log_weights, children, axis=1) + log_share
        log_weights = jnp.where(jnp.isfinite(young.energy), log_weights, -jnp.inf)
        energies = jnp.where(jnp.isfinite(young.energy), young.energy, 0)
        change = _largest_change(log_weights, energies, goal - now.kappa, ess_fraction)
        fill = jax.vmap(lambda key, logs: water_fill(key, logs, size, log=True))
        chosen, log_weights = fill(chain_keys(fill_key, islands), log_weights - change * energies)
        survivors = jax.vmap(states_at)(young, chosen)
        states = jax.tree.map(lambda array: lax.collapse(array, 0, 2), survivors)
        kappa = jnp.where(change == goal - now.kappa, goal, now.kappa + change)
        best = better(best_of(jax.vmap(best_of)(young)), now.best)
        return Particles(
            kernel, states, log_weights, kappa, now.stage + 1, best, now.saw_nan | saw_nan.any()
        )

    def unless_done(now: Particles, _: None) -> tuple[Particles, Array]:
        now = lax.cond(now.kappa == goal, lambda now: now, stage, now)
        return now, now.kappa

    return lax.scan(unless_done, particles, None, max_stages)


def _largest_change(log_weights: Array, energies: Array, most: Array, ess_fraction: Array) -> Array:
    """The change of κ, up to `most`, that leaves the islands this mean conditional ESS."""
    alive = jnp.isfinite(log_weights)
    shares = jax.nn.log_softmax(log_weights, axis=1)
    centred = energies - jnp.where(alive, energies, jnp.inf).min(axis=1, keepdims=True)

    def is_gentle(change: Array) -> Array:
        once, twice = (
            logsumexp(jnp.where(alive, shares - n * change * centred, -jnp.inf), axis=1)
            for n in (1, 2)
        )
        return jnp.nanmean(jnp.exp(2 * once - twice)) >= ess_fraction

    def narrow(index: Array, exponent: Array) -> Array:
        trial = exponent + 64 * jnp.exp2(-index.astype(most.dtype))
        return jnp.where((trial <= 0) & is_gentle(most * jnp.exp2(trial)), trial, exponent)

    exponent = lax.fori_loop(0, 13, narrow, jnp.full((), -128, most.dtype))
    return jnp.where(is_gentle(most), most, most * jnp.exp2(exponent))
