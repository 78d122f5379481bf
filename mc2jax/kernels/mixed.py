"""The Gibbs sweep for mixed-integer models, on sparse rows that are hard or soft.

The energy is f(x) + Σ λᵢ · violationᵢ(x), and an infinite λ makes a limit hard. Along a direction
it is piecewise linear, so the conditional is piecewise geometric or exponential, and is drawn
exactly. A quadratic part enters exactly for a binary, and through a slice otherwise.

Here the chains are the last axis of every array, so each sparse access moves a whole row of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike
from scipy import sparse

from mc2jax.geometry.starts import AnyArray, StartCheck, require_dimension, tolerance
from mc2jax.kernels.base import Info, Kernel, State, pytree, whole_batch
from mc2jax.kernels.gaussian import below_ceiling
from mc2jax.kernels.moves import Blocks, pack_moves, pair_moves
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Problem, rounded_inwards
from mc2jax.random.base import open_uniform
from mc2jax.random.derivatives import not_differentiable
from mc2jax.random.piecewise import choose_piece, piece_log_masses, within_piece


class Triples(NamedTuple):
    """A sparse matrix, sorted by row."""

    rows: Array
    columns: Array
    values: Array

    def times(self, x: AnyArray, count: int) -> Array:
        """The matrix of `count` rows times x, shape (n, chains). For a NumPy x it is NumPy's."""
        if isinstance(x, np.ndarray):
            rows, columns, values = map(np.asarray, self)
            return sparse.coo_array((values, (rows, columns)), (count, len(x))) @ x
        terms = self.values[:, None] * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, count, indices_are_sorted=True)


class Tilt(NamedTuple):
    """The law exp(-objective · f - penalty · V) of each chain, where V = Σ λᵢ · violationᵢ.

    `objective`, `penalty` and `ceiling` have shape (chains,), and the multipliers λ (entries, 1)
    or (entries, chains). An infinite penalty makes every row hard. The ceiling is on f + V.
    """

    objective: Array
    penalty: Array
    multipliers: Array
    ceiling: Array | None = None


class _Progress(NamedTuple):
    """All chains part of the way through a sweep. `room` is what is left under the ceiling."""

    entries: Array
    uphill: Array
    refused: Array
    room: Array | None


class _Chains(NamedTuple):
    """What a step needs of one chain, or of many on the last axis."""

    uniforms: list[Array]
    position: Array
    kappa: Array
    ceiling: Array | None


class _Stepped(NamedTuple):
    state: State
    refused: Array


@pytree
class MixedGibbs(Kernel):
    """The kernel of `mixed_gibbs`.

    The limits are the entries'. `gapped` marks the semi variables among the entries, and `whole`
    the integers among the variables.
    """

    matrix: Triples
    hessian: Triples
    cost: Array
    lower: Array
    upper: Array
    gapped: Array
    multipliers: Array
    groups: tuple[Blocks, ...]
    whole: Array | None = None

    @property
    def work(self) -> int:
        """About what a sweep of one chain costs, in entry updates."""
        return sum(
            g.rates.size * (1 if g.whole is None else 20) + 20 * len(g.rates) for g in self.groups
        )

    def entries(self, x: Array) -> Array:
        """Shape (n, chains) to (n + m, chains)."""
        return jnp.concatenate([x, self.matrix.times(x, len(self.lower) - len(x))])

    def objective(self, x: Array) -> Array:
        return ((self.cost[:, None] + 0.5 * self.hessian.times(x, len(x))) * x).sum(axis=0)

    def violations(self, entries: Array) -> Array:
        excess = _excess(entries, self.lower[:, None], self.upper[:, None])
        return jnp.where(self.gapped[:, None] & (entries == 0), 0, excess)

    def energies(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """f and V for each chain."""
        return self.objective(x), priced(multipliers, self.violations(self.entries(x))).sum(axis=0)

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return super().init(jnp.asarray(position, self.cost.dtype))

    def check_starts(self, positions: AnyArray) -> StartCheck:
        """Soft rows may be broken, and the set needs no interior."""
        require_dimension(positions, len(self.cost))
        xp = positions.__array_namespace__()
        # A solver's point is only feasible to about 1e-6.
        share = max(tolerance(self.cost, positions), 1e-5)
        x, rows = positions.astype(self.cost.dtype).T, len(self.lower) - len(self.cost)
        absolute = self.matrix._replace(values=xp.abs(xp.asarray(self.matrix.values)))
        entries = xp.concatenate([x, self.matrix.times(x, rows)])
        give = share * (1 + xp.concatenate([xp.abs(x), absolute.times(xp.abs(x), rows)]))
        lower, upper, gapped, multipliers = (
            xp.asarray(part)[:, None]
            for part in (self.lower, self.upper, self.gapped, self.multipliers)
        )
        holds = (entries >= lower - give) & (entries <= upper + give)
        holds |= (gapped & (xp.abs(entries) <= give)) | xp.isfinite(multipliers)
        outside = ~(holds & xp.isfinite(entries)).all(axis=0)
        if self.whole is not None:
            is_fraction = xp.abs(x - xp.round(x)) > share
            outside |= (is_fraction & xp.asarray(self.whole)[:, None]).any(axis=0)
        return StartCheck(outside)

    def energy(self, position: Array) -> Array:
        objective, violation = self.energies(position[:, None], self.multipliers[:, None])
        return (objective + violation)[0]

    @not_differentiable("mixed_gibbs", "its draws jump between whole numbers and pieces")
    def step(
        self, key: Array, state: State, kappa: ArrayLike, ceiling: ArrayLike | None = None
    ) -> tuple[State, Info]:
        dtype = state.position.dtype
        limit = None if ceiling is None else jnp.asarray(ceiling, dtype)
        chain = _Chains(self.uniforms(key, dtype), state.position, jnp.asarray(kappa, dtype), limit)
        state, refused = _step(self, chain)
        directions = sum((group.rates != 0).any(axis=2).sum(dtype=dtype) for group in self.groups)
        acceptance = 1 - refused.astype(dtype) / jnp.maximum(directions, 1)
        return state, Info(state.energy, acceptance=acceptance)

    def uniforms(self, key: Array, dtype: DTypeLike, *chains: int) -> list[Array]:
        """All that one sweep needs: one per direction, or three where many steps are possible."""
        shapes = [(*g.slope.shape, 1 if g.whole is None else 3, *chains) for g in self.groups]
        return [
            open_uniform(jax.random.fold_in(key, i), shape, dtype) for i, shape in enumerate(shapes)
        ]

    def sweep(self, uniforms: list[Array], entries: Array, tilt: Tilt) -> tuple[Array, Array]:
        """Update every direction of every chain. Also counts each chain's uphill steps."""
        progress = self._sweep(uniforms, entries, tilt)
        return progress.entries, progress.uphill

    def _sweep(self, uniforms: list[Array], entries: Array, tilt: Tilt) -> _Progress:
        room = None
        if tilt.ceiling is not None:
            room = tilt.ceiling - sum(self.energies(entries[: len(self.cost)], tilt.multipliers))

        def update(progress: _Progress, data: tuple[Blocks, Array]) -> tuple[_Progress, None]:
            entries, uphill, refused, room = progress
            block, uniform = data
            line = _Line(self, block, entries, tilt)
            if block.whole is None:
                step, accepted = line.flip(uniform[:, 0]), jnp.ones((1, 1), bool)
            else:
                step, accepted = line.draw(uniform)
            rise = jnp.add(*line.change(step))
            if room is not None:
                # A block's draw is reversible, so refusing it keeps the law under the ceiling.
                allowed = rise.sum(axis=0) <= room
                step, rise = (jnp.where(allowed[None], value, 0) for value in (step, rise))
                room -= rise.sum(axis=0)
                accepted &= allowed[None]
            entries = entries.at[block.entries].add(
                line.rates * step[:, None], mode="promise_in_bounds"
            )
            uphill += (rise > 0).sum(axis=0, dtype=uphill.dtype)
            is_padding = (line.rates == 0).all(axis=1)
            refused += (~accepted & ~is_padding).sum(axis=0, dtype=refused.dtype)
            return _Progress(entries, uphill, refused, room), None

        none = jnp.zeros(entries.shape[1], jnp.int32)
        progress = _Progress(entries, none, none, room)
        for group, uniform in zip(self.groups, uniforms, strict=True):
            progress, _ = lax.scan(update, progress, (group, uniform))
        return progress


def _excess(values: Array, lower: Array, upper: Array) -> Array:
    return jnp.maximum(jnp.maximum(lower - values, values - upper), 0)


def priced(multipliers: Array, amounts: Array) -> Array:
    return jnp.where(amounts == 0, 0, multipliers * amounts)


class _Line:
    """The energy along each direction of a block. Arrays are (size, width, chains)."""

    def __init__(self, kernel: MixedGibbs, block: Blocks, entries: Array, tilt: Tilt) -> None:
        def take(array: Array) -> Array:
            return jnp.asarray(array).at[block.entries].get(mode="promise_in_bounds")

        self.block, self.values, self.rates = block, take(entries), block.rates[..., None]
        self.lower, self.upper = take(kernel.lower)[..., None], take(kernel.upper)[..., None]
        self.multipliers, self.weight = take(tilt.multipliers), tilt.objective[None]
        self.penalty = tilt.penalty[None]
        self.hard = jnp.isinf(self.multipliers) | jnp.isinf(tilt.penalty)[None, None]
        self.slope, self.bend = block.slope[:, None], block.bend[:, None]
        self.pull = jnp.zeros_like(self.slope)
        if block.pulls is not None:
            self.pull = (block.pulls[..., None] * self.values).sum(axis=1)
        self.is_variable = (block.entries < len(kernel.cost))[..., None]

    def _worsening(self, step: Array) -> Array:
        after = _excess(self.values + self.rates * step[:, None], self.lower, self.upper)
        return after - _excess(self.values, self.lower, self.upper)

    def change(self, step: Array) -> tuple[Array, Array]:
        """The change in f, and in V over the soft rows."""
        soft = jnp.where(self.hard, 0, self.multipliers) * self._worsening(step)
        return step * (self.slope + self.pull + 0.5 * self.bend * step), soft.sum(axis=1)

    def _energy_change(self, step: Array) -> Array:
        objective, violation = self.change(step)
        return self.weight * objective + priced(self.penalty, violation)

    def flip(self, uniform: Array) -> Array:
        """A direction that moves a binary has at most one other point. Choose by Barker's rule."""
        ahead = self.values + self.rates
        is_past = _excess(ahead, self.lower, self.upper) > 0
        blocked = (self.is_variable & (self.rates != 0) & is_past).any(axis=1)
        step = jnp.where(blocked, -1, 1).astype(uniform.dtype)
        allowed = ~(self.hard & (self._worsening(step) > 0)).any(axis=1)
        is_chosen = uniform * (1 + jnp.exp(self._energy_change(step))) < 1
        return jnp.where(allowed & is_chosen, step, 0)

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """An exact step from the pieces between the points where rows break, and if it stands."""
        block, rates, whole = self.block, self.rates, self.block.whole[:, None]
        moving, inverse = rates != 0, 1 / jnp.where(rates != 0, rates, 1)
        ends = (self.lower - self.values) * inverse, (self.upper - self.values) * inverse
        enters, leaves = jnp.minimum(*ends), jnp.maximum(*ends)
        is_wall = self.hard & moving
        lows, highs = jnp.where(is_wall, enters, -jnp.inf), jnp.where(is_wall, leaves, jnp.inf)
        low, high = lows.max(axis=1), highs.min(axis=1)
        if block.pulls is not None:
            room = -jnp.log(uniforms[:, 2]) / self.weight
            low, high = below_ceiling(room, self.pull, self.bend, low, high)

        # Each soft row adds two hinges. One at infinity is never reached, and gets no weight.
        price = jnp.where(
            self.hard | ~moving, 0, self.penalty[None] * self.multipliers * jnp.abs(rates)
        )
        falls, rises = (jnp.where(jnp.isinf(knot), 0, price) for knot in (enters, leaves))
        knots = jnp.concatenate([enters, leaves], axis=1)
        jumps = jnp.concatenate([falls, rises], axis=1)
        knots = jnp.where(jumps > 0, knots, 0)
        knots, jumps = (jnp.swapaxes(a, 0, 1) for a in lax.sort((knots, jumps), 1, num_keys=1))
        ahead = (1, 0), (0, 0), (0, 0)
        first_slope = self.weight * self.slope - falls.sum(axis=1)
        slopes = first_slope[None] + jnp.pad(jumps.cumsum(axis=0), ahead)
        heights = -jnp.pad((jumps * knots).cumsum(axis=0), ahead)
        knots = jnp.where(whole[None], jnp.ceil(knots), knots)
        first = jnp.where(whole, jnp.ceil(low), low)
        last = jnp.where(whole, jnp.floor(high) + 1, high)
        edges = jnp.concatenate([first[None], jnp.clip(knots, first[None], last[None]), last[None]])
        masses = piece_log_masses(heights, slopes, edges[:-1], edges[1:], whole[None])

        to_zero = -self.values[:, 0]
        if block.semi is not None:
            # Zero is one more piece, of unit measure. A convex energy is the largest of its lines.
            is_allowed = (lows[:, 1:] <= to_zero[:, None]) & (highs[:, 1:] >= to_zero[:, None])
            energy = (heights + slopes * to_zero[None]).max(axis=0)
            atom = jnp.where(block.semi[:, None] & is_allowed.all(axis=1), -energy, -jnp.inf)
            masses = jnp.concatenate([masses, atom[None]])
        piece = choose_piece(uniforms[:, 0], masses)[None]
        rate, start, end = (
            jnp.take_along_axis(a, piece, 0, mode="clip")[0]
            for a in (slopes, edges[:-1], edges[1:])
        )
        inside = within_piece(uniforms[:, 1], rate, start, end, whole)
        step = jnp.where(piece[0] == len(slopes), to_zero, inside)
        valid = jnp.isfinite(step) & jnp.isfinite(masses.max(axis=0))
        if block.pulls is not None:
            valid &= step * (self.pull + 0.5 * self.bend * step) <= room
        return jnp.where(valid, step, 0), valid


def _step_chains(kernel: MixedGibbs, chains: _Chains) -> _Stepped:
    uniforms, x, kappa, ceiling = chains
    tilt = Tilt(kappa, kappa, kernel.multipliers[:, None], ceiling)
    progress = kernel._sweep(uniforms, kernel.entries(x), tilt)
    x = progress.entries[: len(x)]
    objective, violation = kernel.energies(x, tilt.multipliers)
    return _Stepped(State(x.T, objective + violation), progress.refused)


def _step_one(kernel: MixedGibbs, chain: _Chains) -> _Stepped:
    stepped = _step_chains(kernel, jax.tree.map(lambda array: array[..., None], chain))
    return jax.tree.map(lambda array: array[0], stepped)


_step = custom_vmap(_step_one)


@_step.def_vmap
def _step_batch(
    size: int, batched: list[object], kernel: MixedGibbs, chains: _Chains
) -> tuple[_Stepped, object]:
    """Under `vmap` the chains become the last axis, unless each has a kernel of its own."""
    if any(jax.tree.leaves(batched[0])):
        stepped = jax.vmap(_step_one)(*whole_batch(size, (kernel, chains), tuple(batched)))
    else:
        chains = whole_batch(size, chains, batched[1])
        stepped = _step_chains(kernel, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), chains))
    return stepped, jax.tree.map(lambda _: True, stepped)


@not_differentiable("mixed_gibbs", "it is built on the host")
def mixed_gibbs(
    problem: Problem,
    multipliers: ArrayLike = np.inf,
    *,
    num_pairs: int | None = None,
    seed: int = 0,
) -> MixedGibbs:
    """A Gibbs kernel for a model with integer, semi-continuous and continuous variables.

    It is built on the host, and is then a pytree like any other. Its energy is the objective to
    minimise, without its constant, plus the soft rows' penalties. Its law is counting measure on
    the integers times Lebesgue measure on the rest.

    Args:
        problem: The model. Bounds are always hard.
        multipliers: λ for each row, or one for all. Infinite ones are hard, and must hold at the
            start.
        num_pairs: How many two-variable moves to add; by default twice the variables, or 100.
        seed: Chooses those pairs.

    Returns:
        The kernel, in JAX's default floating dtype. Its positions are the model's variables.

    Example:
        >>> kernel = mixed_gibbs(Problem([1, 9], [[1, 1]], 1, 1, upper=1, integrality=1))
        >>> state = jax.jit(kernel.init)([0, 1])
        >>> jax.jit(kernel.step)(jax.random.key(0), state, 10.0)[0].position.tolist()
        [1.0, 0.0]
    """
    problem, size = rounded_inwards(problem), problem.num_variables
    whole, gapped = problem.integrality & INTEGER > 0, problem.integrality >= SEMICONTINUOUS
    count = max(2 * size, 100) if num_pairs is None else num_pairs
    groups = pack_moves(problem, pair_moves(problem, np.random.default_rng(seed), count))

    def triples(matrix: sparse.csr_array, sign: float) -> Triples:
        listed = matrix.tocoo()
        return Triples(listed.row, listed.col, sign * listed.data)

    # A sum that should meet its limit exactly may miss it by rounding.
    dtype = jax.dtypes.canonicalize_dtype(float)
    limits = np.array([problem.entry_lower, problem.entry_upper])
    give = float(np.finfo(dtype).eps) ** 0.7 * np.maximum(1, np.abs(limits))
    give[:, np.flatnonzero(whole)] = 0
    row_multipliers = np.broadcast_to(np.asarray(multipliers), problem.num_rows)
    fields: Any = (
        triples(problem.matrix, 1),
        triples(problem.matrix[:0] if problem.hessian is None else problem.hessian, problem.sign),
        problem.sign * problem.cost,
        limits[0] - give[0],
        limits[1] + give[1],
        np.append(gapped, np.zeros(problem.num_rows, bool)),
        np.append(np.full(size, np.inf), row_multipliers),
        groups,
        whole,
    )
    kernel = MixedGibbs(*fields)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, kernel)
