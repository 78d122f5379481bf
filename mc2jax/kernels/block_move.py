"""A block move for search, in which the continuous variables follow the integers.

Single moves cannot cross equalities, tight knapsacks or big-M switches. This move frees a block
of related integers, forbids one its present value, and draws the others one by one inside the
exponential slice f <= f(x) + Exp(κ). Between draws, everything not yet drawn is substituted out
at its conditional mode, as the paper does for the farmer. Dual pivots on the tableau track that
mode. The move is not reversible, so it serves search only and never a stated law.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mc2jax.geometry.polytope import Basis, Polytope

_TOLERANCE, _SMALLEST_PIVOT, _WHOLE = 1e-8, 1e-7, 1e-6
# Below this many elements, a pivot that skips the zeros costs more than it saves.
_SMALL_TABLEAU = 20_000


class Relaxation(NamedTuple):
    """A scaled linear model whose entries all have finite limits.

    Attributes:
        cost: Over the entries, shape (n + m,).
        integers: The integer variables' indices, shape (k,). They are not scaled.
        affinity: How closely the rows tie each pair of integers, shape (k, k).
    """

    polytope: Polytope
    cost: Array
    integers: Array
    affinity: Array


class Guide(NamedTuple):
    """The integers' values in the relaxation, and their reduced costs as shares of the gap."""

    values: Array
    prices: Array


class Walker(NamedTuple):
    """One chain between chunks. Its energy is infinite until it has a feasible point.

    Attributes:
        swept, followers: The basis to start from.
        values: The integers, shape (k,).
        best, best_energy: The best entries of the last chunk, and their energy.
        trouble: How often each integer has failed lately. Those that fail most are drawn first.
    """

    swept: Array
    followers: Array
    values: Array
    energy: Array
    best: Array
    best_energy: Array
    trouble: Array


class _Mode(NamedTuple):
    """The tableau, shape (m, n), with the reduced costs and every entry's value and limits."""

    swept: Array
    followers: Array
    tableau: Array
    reduced: Array
    entries: Array
    lower: Array
    upper: Array
    work: Array


def _restricted(mode: _Mode, lower: Array, upper: Array) -> _Mode:
    """Change the limits, and put each swept entry on the one that its reduced cost favours."""
    now, low, high = mode.entries[mode.swept], lower[mode.swept], upper[mode.swept]
    at_low = jnp.where(jnp.abs(mode.reduced) > 1e-10, mode.reduced > 0, now - low <= high - now)
    own = jnp.where(at_low, low, high)
    entries = mode.entries.at[mode.swept].set(own).at[mode.followers].set(mode.tableau @ own)
    return mode._replace(entries=entries, lower=lower, upper=upper)


def _subtract_outer(tableau: Array, column: Array, row: Array) -> Array:
    if tableau.size < _SMALL_TABLEAU or len(tableau) < 40:
        return tableau - jnp.outer(column, row)
    touched = jnp.abs(column) > 1e-11
    places = jnp.where(touched, jnp.cumsum(touched) - 1, len(column))
    rows = (
        jnp.zeros(len(column), jnp.int32)
        .at[places]
        .set(jnp.arange(len(column), dtype=jnp.int32), mode="drop")
    )
    return lax.fori_loop(
        0, touched.sum(), lambda n, t: t.at[rows[n]].add(-column[rows[n]] * row), tableau
    )


def _settle(mode: _Mode, cost: Array, level: Array) -> tuple[_Mode, Array]:
    """Pivot to the conditional mode. Also says whether there is one inside the slice."""

    def look(mode: _Mode) -> tuple[Array, ...]:
        values, low, high = (a[mode.followers] for a in (mode.entries, mode.lower, mode.upper))
        needs = jnp.clip(values, low, high) - values
        i = jnp.argmax(jnp.abs(needs))
        row, need = mode.tableau[i], needs[i]
        own, low, high = (a[mode.swept] for a in (mode.entries, mode.lower, mode.upper))
        helps = (jnp.abs(row) > _SMALLEST_PIVOT) & jnp.where(row * need > 0, own < high, own > low)
        prices = jnp.where(helps, (jnp.abs(mode.reduced) + 1e-11) / jnp.abs(row), jnp.inf)
        j, settled = jnp.argmin(prices), jnp.abs(need) <= _TOLERANCE
        # The energy only rises with each pivot, so the slice can end the move early.
        energy = cost @ mode.entries + jnp.where(settled, 0, prices[j] * jnp.abs(need))
        return (
            i,
            j,
            need,
            row,
            mode.tableau[:, j],
            settled,
            jnp.isfinite(energy) & (energy <= level),
        )

    def pivot(carry: tuple[_Mode, tuple[Array, ...]]) -> tuple[_Mode, tuple[Array, ...]]:
        mode, (i, j, need, row, column, *_) = carry
        entering, leaving, size = mode.swept[j], mode.followers[i], row[j]
        limit = jnp.where(need > 0, mode.lower[leaving], mode.upper[leaving])
        entries = mode.entries.at[mode.followers].add(column * (need / size))
        entries = entries.at[entering].add(need / size).at[leaving].set(limit)
        change = row.at[j].add(-1) / size
        mode = mode._replace(
            swept=mode.swept.at[j].set(leaving),
            followers=mode.followers.at[i].set(entering),
            tableau=_subtract_outer(mode.tableau, column.at[i].add(1), change),
            reduced=mode.reduced - mode.reduced[j] * change,
            entries=entries,
            work=mode.work
            + 1
            + (jnp.abs(column) > 1e-11).sum(dtype=jnp.int32) * len(row) // _SMALL_TABLEAU,
        )
        return mode, look(mode)

    most = mode.work + 4 * sum(mode.tableau.shape)
    mode = mode._replace(work=mode.work + 1)
    mode, (*_, settled, inside) = lax.while_loop(
        lambda c: ~c[1][-2] & c[1][-1] & (c[0].work < most), pivot, (mode, look(mode))
    )
    return mode, settled & inside


def _block(key: Array, model: Relaxation, walker: Walker, guide: Guide) -> tuple[Array, Array]:
    """The integers' limits for one move: most are fixed, and one must leave its value."""
    integers, values = model.integers, walker.values
    low, high = model.polytope.lower[integers], model.polytope.upper[integers]
    count, uniforms = len(values), jax.random.uniform(key, (2 * len(values) + 6,), values.dtype)
    noise, race, (size, closeness, steering, side, restart, focus) = (
        uniforms[:count],
        uniforms[count:-6],
        uniforms[-6:],
    )
    # Variables that are off their lower bound, or off the relaxation, are the likeliest to matter.
    off_guide, raised = jnp.minimum(jnp.abs(values - guide.values), 1), values > low
    interest = 1 / count + off_guide / (off_guide.sum() + 1e-9) + raised / (raised.sum() + 1e-9)
    # So are those that the relaxation finds cheap to move.
    cheap = off_guide + 1 / (1 + (guide.prices * 200**focus) ** 2)
    kicked = jnp.argmax(cheap * interest * (high > low) / -jnp.log(race))
    chances = cheap * (1 / count + steering * interest + 6 * closeness**2 * model.affinity[kicked])
    free = (noise < chances / chances.sum() * 3 * (count / 1.5) ** size).at[kicked].set(True)
    lost = jnp.isinf(walker.energy)
    free |= lost & (restart < 0.5)
    down = (values[kicked] >= high[kicked]) | ((values[kicked] > low[kicked]) & (side < 0.5))
    kick = (jnp.arange(count) == kicked) & ~lost & (high > low)
    lower = jnp.where(kick & ~down, values + 1, jnp.where(free, low, values))
    return lower, jnp.where(kick & down, values - 1, jnp.where(free, high, values))


def walk(
    key: Array, model: Relaxation, walker: Walker, guide: Guide, kappa: Array, work: Array
) -> Walker:
    """Make block moves until about `work` pivots and draws are spent."""
    polytope, cost, integers, _ = model

    def move(carry: tuple[_Mode, Walker]) -> tuple[_Mode, Walker]:
        mode, walker = carry
        block_key, draw_key = jax.random.split(jax.random.fold_in(key, mode.work))
        low, high = _block(block_key, model, walker, guide)
        uniforms = jax.random.uniform(draw_key, (2, len(low) + 1), low.dtype)
        level = walker.energy - jnp.log(uniforms[0, -1]) / kappa
        urgency, boldness = uniforms[0, :-1] * walker.trouble, uniforms[1, -1]

        def draw(state: tuple[Any, ...]) -> tuple[Any, ...]:
            mode, _, _, trouble, (last, other_low, other_high, may_retry), turn = state
            mode, inside = _settle(mode, cost, level)
            values = mode.entries[integers]
            loose = jnp.abs(values - jnp.round(values)) > _WHOLE
            at = jnp.argmax(loose * urgency)
            floor = jnp.floor(values[at])
            # From the fraction itself to always up: big-M switches have tiny fractions.
            up = uniforms[1, turn % len(low)] < (values[at] - floor) ** (1.2 * boldness)
            low_now, high_now = mode.lower[integers[at]], mode.upper[integers[at]]
            sides = jnp.array([[low_now, floor], [floor + 1, high_now]])
            taken, other = jnp.where(up, sides[::-1], sides)
            found, retry = inside & ~loose.any(), ~inside & may_retry
            entry = integers[jnp.where(inside, at, last)]
            taken = jnp.where(inside, taken, jnp.array([other_low, other_high]))
            lower, upper = mode.lower.at[entry].set(taken[0]), mode.upper.at[entry].set(taken[1])
            goes_on = (inside & ~found) | retry
            # A failed draw may have left its variable swept, and then it has to be moved.
            j = jnp.argmax(mode.swept == entry)
            target = jnp.where(mode.reduced[j] > 0, taken[0], taken[1])
            shift = jnp.where(goes_on & (mode.swept[j] == entry), target - mode.entries[entry], 0)
            entries = (
                mode.entries.at[mode.followers].add(shift * mode.tableau[:, j]).at[entry].add(shift)
            )
            trouble = trouble.at[last].add(jnp.where(~inside & (turn > 0), 1.0, 0))
            memory = jnp.where(inside, at, last), *other, inside
            return (
                mode._replace(entries=entries, lower=lower, upper=upper),
                goes_on,
                found,
                trouble,
                memory,
                turn + 1,
            )

        mode = _restricted(
            mode, polytope.lower.at[integers].set(low), polytope.upper.at[integers].set(high)
        )
        no, memory = jnp.array(False), (jnp.argmax(low), low[0], low[0], jnp.array(False))
        start = mode, ~no, no, 0.99 * walker.trouble + 0.01, memory, 0
        mode, _, found, trouble, *_ = lax.while_loop(
            lambda s: s[1] & (s[-1] < 4 * len(low) + 50), draw, start
        )
        energy = jnp.where(found, cost @ mode.entries, walker.energy)
        drawn = jnp.clip(
            jnp.round(mode.entries[integers]), polytope.lower[integers], polytope.upper[integers]
        )
        improves = found & (energy < walker.best_energy)
        return mode._replace(work=mode.work + 3), walker._replace(
            values=jnp.where(found | jnp.isinf(energy), jnp.nan_to_num(drawn), walker.values),
            energy=energy,
            best=jnp.where(improves, mode.entries, walker.best),
            best_energy=jnp.where(improves, energy, walker.best_energy),
            trouble=trouble,
        )

    # The tableau is factorised afresh for each chunk. A singular basis gives way to the axes.
    basis = Basis.from_entries(polytope, walker.swept, walker.followers)
    sound = jnp.abs(basis.tableau).max() < 1e8
    basis = jax.tree.map(lambda a, b: jnp.where(sound, a, b), basis, Basis.axes(polytope))
    tableau = jnp.where(jnp.abs(basis.tableau) > 1e-11, basis.tableau, 0).T
    zeros = jnp.zeros_like(cost)
    mode = _Mode(
        basis.swept,
        basis.followers,
        tableau,
        basis.derivative(cost),
        zeros,
        zeros,
        zeros,
        jnp.int32(0),
    )
    walker = walker._replace(best_energy=jnp.full_like(walker.energy, jnp.inf))
    mode, walker = lax.while_loop(lambda c: c[0].work < work, move, (mode, walker))
    return walker._replace(swept=mode.swept, followers=mode.followers)
