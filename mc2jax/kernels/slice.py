"""Neal's slice sampler for any JAX function, inside a polytope."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import Basis, Polytope
from mc2jax.kernels.base import Info, State, pytree
from mc2jax.kernels.sweep import ADAPTS, BasisChoice, SweepKernel, sweep_fields
from mc2jax.kernels.user_code import as_it_is_now
from mc2jax.random.base import exact_products, open_uniform
from mc2jax.random.conditional import draw_conditional
from mc2jax.random.derivatives import not_differentiable

# A bracket grows by at most this many widths, and a chain stays put after this many misses.
_MOST_STEPS, _MOST_SHRINKS = 4, 24


class BaseDensity(NamedTuple):
    """A density g(x) = exp(-rate @ x - precision @ (x - mean)² / 2) that κ does not scale.

    Along each axis it is exponential, normal or flat. It keeps the law of `neal_slice` proper on
    an unbounded set.

    Attributes:
        mean: A scalar, or shape (d,).
        precision: A scalar, or shape (d,). It must not be negative.
        rate: A scalar, or shape (d,).

    Example:
        >>> wide_normal = BaseDensity(precision=1 / 10**2)
        >>> wide_normal.mean
        0.0
    """

    mean: ArrayLike = 0.0
    precision: ArrayLike = 0.0
    rate: ArrayLike = 0.0


class _Direction(NamedTuple):
    key: Array
    may_leap: Array


class _Outcome(NamedTuple):
    found: Array
    saw_nan: Array


class _SteppingOut(NamedTuple):
    """The bracket's left and right ends, and how many more steps each may take."""

    ends: Array
    steps: Array


class _Bracket(NamedTuple):
    left: Array
    right: Array
    step: Array
    terms: Array
    found: Array
    saw_nan: Array
    tries: Array


@pytree
class NealSlice(SweepKernel):
    """The kernel of `neal_slice`. A sweep follows the basis, then the rows of `spread`.

    Rows of `lines`, shape (d, d), take the place of the basis unless they are all zero.
    """

    terms: Partial
    base: BaseDensity | None
    spread: Array
    leap: ArrayLike
    lines: Array | None = None

    def energy(self, position: Array) -> Array:
        return self._evaluate(position)[0].sum()

    @not_differentiable("neal_slice", "it accepts or rejects each point by its slice")
    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        size, dtype = self.polytope.dimension, state.position.dtype
        kappa = jnp.asarray(kappa, dtype)
        along_basis = self.basis.directions()
        if self.lines is not None:
            along_basis = jnp.where(self.lines.any(), self.lines.T, along_basis)
        # Each direction is scaled to the spread's reach along it, so all widths are 1.
        reach = jnp.linalg.norm(jnp.linalg.solve(along_basis, self.spread.T), axis=1)
        directions = jnp.concatenate([along_basis * reach[None, :], self.spread.T], axis=1)
        both = self.replace(basis=Basis.from_directions(self.polytope, directions))

        def update(
            terms: Array, along: _Direction, low: Array, high: Array, values: Array, rates: Array
        ) -> tuple[Array, Array, _Outcome]:
            line = values[:size], rates[:size], low, high
            found = self._move(along.key, along.may_leap, terms, kappa, ceiling, *line)
            return found.terms, found.step, _Outcome(found.found, found.saw_nan)

        may_leap = jnp.arange(2 * size) < size
        data = _Direction(jax.random.split(key, 2 * size), may_leap)
        entries = self.polytope.entries(state.position)
        position, moves = both.sweep(entries, update, data, self._evaluate(state.position)[0])
        energy = self.energy(position)
        # At the very edge of a function's domain, rounding in the position can step outside it.
        lost = jnp.isinf(energy) & jnp.isfinite(state.energy)
        position, energy = (
            jnp.where(lost, state.position, position),
            jnp.where(lost, state.energy, energy),
        )
        acceptance = (moves.found & ~lost).mean(dtype=dtype)
        return State(position, energy), Info(energy, moves.saw_nan.any(), acceptance)

    @not_differentiable("Kernel.adapt", ADAPTS)
    @exact_products
    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        """Also fit the spread, to differences between neighbours, which seldom span two modes."""
        kernel, lag = super().adapt(positions, kappa)
        sample = positions[:: -(-len(positions) // 512)]
        count, size = sample.shape
        if count < 4:
            return kernel, lag
        white = jnp.linalg.solve(self.spread.T, (sample - sample.mean(axis=0)[None, :]).T).T
        distances = jnp.square(white[:, None] - white[None, :]).sum(axis=2)
        neighbours = jnp.argsort(distances, axis=1)[:, max(count // 10, 1)]
        steps = white - white[neighbours]
        # In whitened terms the old spread is the identity, and a little of it is kept.
        covariance = 9 * steps.T @ steps / count
        keep = size / (size + count) * jnp.trace(covariance) / size + 0.01
        values, vectors = jnp.linalg.eigh(covariance + keep * jnp.eye(size, dtype=white.dtype))
        spread = (vectors * jnp.sqrt(values)[None, :]).T @ self.spread
        return kernel.replace(
            spread=jnp.where(jnp.isfinite(spread).all(), spread, self.spread)
        ), lag

    def _evaluate(self, position: Array) -> tuple[Array, Array]:
        terms = jnp.atleast_1d(self.terms(position)).astype(position.dtype)
        return jnp.where(jnp.isnan(terms), jnp.inf, terms), jnp.isnan(terms).any()

    def _move(
        self,
        key: Array,
        may_leap: Array,
        terms: Array,
        kappa: Array,
        ceiling: ArrayLike | None,
        position: Array,
        direction: Array,
        low: Array,
        high: Array,
    ) -> _Bracket:
        """One slice update along a line, within its chord [low, high]."""
        uniforms = open_uniform(key, (3 + _MOST_SHRINKS + len(terms),), terms.dtype)
        (place, share, chance), picks, heights = jnp.split(uniforms, [3, 3 + _MOST_SHRINKS])
        levels = terms - jnp.log(heights) / kappa
        # A chain that starts at an infeasible point wanders until it finds a feasible one.
        lost = jnp.isinf(terms).any()

        def probe(step: Array) -> tuple[Array, Array, Array]:
            found, saw_nan = self._evaluate(position + step * direction)
            inside = (found <= levels).all() & jnp.isfinite(found).all()
            inside &= True if ceiling is None else found.sum() <= ceiling
            return inside | lost, found, saw_nan

        def grow(bracket: _SteppingOut) -> _SteppingOut:
            """Step out on the left while steps remain there, then on the right."""
            ends, steps = bracket
            side = (steps[0] == 0).astype(jnp.int32)
            within = (ends[side] > low) & (ends[side] < high)
            extend = within & probe(jnp.clip(ends[side], low, high))[0]
            ends = ends.at[side].add(jnp.where(extend, 2 * side - 1, 0).astype(ends.dtype))
            return _SteppingOut(ends, steps.at[side].set(jnp.where(extend, steps[side] - 1, 0)))

        leftward = (share * (_MOST_STEPS + 1)).astype(jnp.int32)
        steps = jnp.stack([leftward, _MOST_STEPS - leftward])
        start = _SteppingOut(jnp.stack([-place, 1 - place]), steps)
        ends = lax.while_loop(lambda bracket: bracket.steps.any(), grow, start).ends
        # A leap shrinks from the whole chord, and so can land in another mode.
        leaps = may_leap & (chance < self.leap) & jnp.isfinite(high - low)
        left = jnp.where(leaps, low, jnp.maximum(ends[0], low))
        right = jnp.where(leaps, high, jnp.minimum(ends[1], high))

        def shrink(bracket: _Bracket) -> _Bracket:
            left, right, pick = bracket.left, bracket.right, picks[bracket.tries]
            step = left + pick * (right - left)
            if self.base is not None:
                mean, precision, rate = (jnp.asarray(part, step.dtype) for part in self.base)
                slope = (direction * (rate + precision * (position - mean))).sum()
                step = draw_conditional(pick, slope, (precision * direction**2).sum(), left, right)
            inside, found, saw_nan = probe(step)
            return _Bracket(
                jnp.where(step < 0, step, left),
                jnp.where(step < 0, right, step),
                jnp.where(inside, step, 0),
                jnp.where(inside, found, terms),
                inside,
                bracket.saw_nan | saw_nan,
                bracket.tries + 1,
            )

        no = jnp.array(False)
        first = _Bracket(left, right, jnp.zeros_like(left), terms, no, no, jnp.int32(0))
        return lax.while_loop(lambda b: ~b.found & (b.tries < _MOST_SHRINKS), shrink, first)


def neal_slice(
    polytope: Polytope,
    energy_fn: Callable[[Array], Array],
    *,
    width: ArrayLike = 1.0,
    leap: ArrayLike = 0.25,
    base: BaseDensity | None = None,
    basis: BasisChoice = "slack",
) -> NealSlice:
    """The exponential slice sampler for g(x) exp(-κ f(x)), by stepping out and shrinking.

    Args:
        polytope: The hard limits. `Polytope.box` may be infinite.
        energy_fn: f, from shape (d,) to a scalar. If it returns a vector, f is its sum and each
            term gets a slice of its own. NaN and infinity are infeasible. Wrap it in
            `jax.tree_util.Partial` to pass data that can change without recompiling.
        width: The first bracket's size, a scalar or shape (d,). Drivers adapt it.
        leap: The chance that an update starts from the whole chord instead.
        base: g. Points are drawn from it, truncated to the bracket, so it needs no slice.
        basis: "slack" follows the tight rows whenever a driver adapts the kernel. "axes" keeps
            to the coordinates. A `Basis` is used as it is.

    Returns:
        The kernel, in the polytope's dtype.

    Raises:
        ValueError: `basis` is none of those.

    Example:
        >>> kernel = neal_slice(Polytope.box(jnp.full(2, -5.0), 5.0), lambda x: jnp.abs(x).sum())
        >>> float(kernel.init([3.0, -1.0]).energy)
        4.0
    """
    widths = jnp.broadcast_to(jnp.asarray(width, polytope.matrix.dtype), (polytope.dimension,))
    return NealSlice(
        **sweep_fields(polytope, basis),
        terms=as_it_is_now(energy_fn, jax.ShapeDtypeStruct(widths.shape, widths.dtype)),
        base=base,
        spread=jnp.diag(widths),
        leap=jnp.asarray(leap, widths.dtype),
    )
