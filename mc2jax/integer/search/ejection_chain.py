"""Ejection chains: a move for linear models that goes from one solution to another.

One integer is kicked a step. Each row that this breaks is mended by another variable, which may
break further rows, and no variable moves twice. If all rows come to hold, Metropolis's rule takes
or refuses the whole chain. The move is not reversible, so it serves search and never a stated law.

A chain costs only the nonzeros that it touches, and every step waits for the one before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mc2jax.geometry.loops import put, take, when

# A chain may move `_SHORTEST / u` variables for a uniform u, so long ones get a share of the work.
_SHORTEST, _LONGEST = 16, 256
_MOST_BROKEN, _MOST_COMPARED = 4096, 24
RISES_KEPT = 2048
# What a chain, a visit to a row and a nonzero cost, in nanoseconds.
_CHAIN_WORK, _ROW_WORK, _NONZERO_WORK = 100, 50, 7


class Lines(NamedTuple):
    """A sparse matrix by rows or by columns: line i has the elements `start[i]:start[i + 1]`."""

    start: Array
    place: Array
    value: Array


class EjectionModel(NamedTuple):
    """Minimise `cost @ x` over n variables in m rows. Costs and coefficients should be near 1.

    Attributes:
        cost, lower, upper: Shape (n,).
        whole: Which variables are integers, shape (n,).
        row_lower, row_upper, tolerance: The rows' limits and how far they give, shape (m,).
    """

    cost: Array
    lower: Array
    upper: Array
    whole: Array
    row_lower: Array
    row_upper: Array
    tolerance: Array
    rows: Lines
    columns: Lines

    def need(self, row: Array, activity: Array) -> Array:
        """What must be added to a row's activity for the row to hold."""
        need = jnp.clip(activity, take(self.row_lower, row), take(self.row_upper, row)) - activity
        return jnp.where(jnp.abs(need) > take(self.tolerance, row), need, 0)


class EjectionRun(NamedTuple):
    """What `run_ejections` did.

    Attributes:
        x, best: The last point and the best that was noted, shape (n,).
        rises: The latest rises in energy that whole chains proposed, in the first `num_rises`
            places. Each later one replaces the oldest.
        num_chains: How many of the kicks were used.
    """

    x: Array
    best: Array
    rises: Array
    num_rises: Array
    num_chains: Array


class _Scratch(NamedTuple):
    """The arrays that chains change in place.

    Attributes:
        moved_by: The last chain that moved each variable.
        broken: The rows that this chain broke, in order.
        trail, steps: The variables that it moved, and how far.
    """

    x: Array
    activity: Array
    moved_by: Array
    broken: Array
    trail: Array
    steps: Array


class _Repair(NamedTuple):
    """The best step found for a row, among so many `options`."""

    variable: Array
    step: Array
    score: Array
    options: Array
    work: Array


class _Chain(NamedTuple):
    """A chain under way, with the step that it takes next.

    Each broken row gets two visits. The first mends it only if there is just one way. A second
    visit chooses among several, and waits until no first one is due.
    """

    scratch: _Scratch
    variable: Array
    step: Array
    length: Array
    num_broken: Array
    first_visits: Array
    second_visits: Array
    rise: Array
    work: Array
    has_failed: Array


def _span(lines: Lines, line: Array) -> tuple[Array, Array]:
    return take(lines.start, line), take(lines.start, line + 1)


def _uniform(uniforms: Array, index: Array) -> Array:
    return take(uniforms, index & (len(uniforms) - 1))


def _stepped(model: EjectionModel, chain: _Chain, number: Array) -> _Chain:
    """Take the chain's next step, and note the rows that are then broken."""
    scratch, variable, step = chain[:3]

    def shift(at: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        activity, broken, count = carry
        row = take(model.columns.place, at)
        activity = put(activity, row, take(activity, row) + step * take(model.columns.value, at))
        is_broken = model.need(row, take(activity, row)) != 0
        return activity, put(broken, count, row), count + is_broken

    first, end = _span(model.columns, variable)
    start = scratch.activity, scratch.broken, chain.num_broken
    activity, broken, num_broken = lax.fori_loop(first, end, shift, start)
    scratch = _Scratch(
        put(scratch.x, variable, take(scratch.x, variable) + step),
        activity,
        put(scratch.moved_by, variable, number),
        broken,
        put(scratch.trail, chain.length, variable),
        put(scratch.steps, chain.length, step),
    )
    return chain._replace(
        scratch=scratch,
        length=chain.length + 1,
        num_broken=num_broken,
        rise=chain.rise + step * take(model.cost, variable),
        work=chain.work + 2 * _NONZERO_WORK * (end - first),
    )


def _undone(model: EjectionModel, scratch: _Scratch, length: Array) -> _Scratch:
    def undo(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, activity = carry
        variable, step = take(scratch.trail, index), take(scratch.steps, index)

        def shift(at: Array, activity: Array) -> Array:
            row = take(model.columns.place, at)
            return put(activity, row, take(activity, row) - step * take(model.columns.value, at))

        activity = lax.fori_loop(*_span(model.columns, variable), shift, activity)
        return put(x, variable, take(x, variable) - step), activity

    x, activity = lax.fori_loop(jnp.int32(0), length, undo, (scratch.x, scratch.activity))
    return scratch._replace(x=x, activity=activity)


def _repair(
    model: EjectionModel,
    chain: _Chain,
    number: Array,
    row: Array,
    need: Array,
    compares: Array,
    cost_weight: Array,
    uniforms: Array,
) -> _Repair:
    """Search a row from a random place for steps towards `need`.

    If it `compares`, the best step breaks the rows least, with noise and its weighted cost added.
    Otherwise it only finds out whether there is more than one.
    """
    scratch, (first, end) = chain.scratch, _span(model.rows, row)
    length = jnp.where(need == 0, 0, end - first)
    offset = (_uniform(uniforms, chain.work) * length).astype(jnp.int32)

    def consider(carry: tuple[Array, _Repair]) -> tuple[Array, _Repair]:
        turn, best = carry
        at = first + offset + turn
        at = jnp.where(at < end, at, at - length)
        variable, exact = take(model.rows.place, at), need / take(model.rows.value, at)
        value = take(scratch.x, variable)
        rounded = jnp.sign(exact) * jnp.ceil(jnp.abs(exact) * (1 - 1e-12))
        goal = value + jnp.where(take(model.whole, variable), rounded, exact)
        step = jnp.clip(goal, take(model.lower, variable), take(model.upper, variable)) - value
        is_unmoved = take(scratch.moved_by, variable) != number
        helps = (jnp.abs(step) > 1e-9 * jnp.abs(exact)) & is_unmoved

        def add_harm(at: Array, harm: Array) -> Array:
            other = take(model.columns.place, at)
            before = take(scratch.activity, other)
            after = before + step * take(model.columns.value, at)
            return harm + jnp.abs(model.need(other, after)) - jnp.abs(model.need(other, before))

        top, bottom = _span(model.columns, variable)
        bottom = jnp.where(helps & compares, bottom, top)
        noise = 0.3 * _uniform(uniforms, best.work)
        score = cost_weight * step * take(model.cost, variable) + noise
        score = lax.fori_loop(top, bottom, add_harm, score)
        is_better = helps & (score < best.score)
        return turn + 1, _Repair(
            jnp.where(is_better, variable, best.variable),
            jnp.where(is_better, step, best.step),
            jnp.where(is_better, score, best.score),
            best.options + helps,
            best.work + _NONZERO_WORK * (2 + bottom - top),
        )

    def goes_on(carry: tuple[Array, _Repair]) -> Array:
        turn, best = carry
        return (turn < length) & (best.options < jnp.where(compares, _MOST_COMPARED, 2))

    zero, nothing = jnp.int32(0), jnp.zeros_like(need)
    start = _Repair(zero, nothing, nothing + jnp.inf, zero, chain.work + _ROW_WORK)
    return lax.while_loop(goes_on, consider, (zero, start))[1]


def _chain(
    model: EjectionModel,
    scratch: _Scratch,
    number: Array,
    kick: Array,
    work: Array,
    uniforms: Array,
) -> _Chain:
    """Kick a variable, and mend rows until all hold or the chain has failed."""
    side, patience, cost_weight = (_uniform(uniforms, work + turn) for turn in (1, 2, 3))
    longest = jnp.minimum(_SHORTEST / patience, _LONGEST)
    value, lower, upper = (take(part, kick) for part in (scratch.x, model.lower, model.upper))
    goes_up = (value <= lower) | ((value < upper) & (side < 0.5))

    def advance(chain: _Chain) -> _Chain:
        chain = when(chain.step != 0, lambda chain: _stepped(model, chain, number), chain)
        is_first = chain.first_visits < chain.num_broken
        visit = jnp.where(is_first, chain.first_visits, chain.second_visits)
        row = take(chain.scratch.broken, visit)
        need = model.need(row, take(chain.scratch.activity, row))
        need = jnp.where(visit < chain.num_broken, need, 0)
        repair = _repair(model, chain, number, row, need, ~is_first, cost_weight**2, uniforms)
        is_stuck = (need != 0) & ((repair.options == 0) | (chain.length >= longest))
        return chain._replace(
            variable=repair.variable,
            step=jnp.where(is_first & (repair.options > 1), 0, repair.step),
            first_visits=chain.first_visits + is_first,
            second_visits=chain.second_visits + ~is_first,
            work=repair.work,
            has_failed=is_stuck | (chain.num_broken >= _MOST_BROKEN),
        )

    def goes_on(chain: _Chain) -> Array:
        return ~chain.has_failed & ((chain.step != 0) | (chain.second_visits < chain.num_broken))

    zero, step = jnp.int32(0), jnp.where(goes_up, 1, -1).astype(value.dtype)
    start = _Chain(
        scratch, kick, step, zero, zero, zero, zero, 0 * step, work + _CHAIN_WORK, jnp.array(False)
    )
    return lax.while_loop(goes_on, advance, start)


class _Progress(NamedTuple):
    """The state between chains. `excess` is the energy over `best`'s, noted at work `noted_at`."""

    scratch: _Scratch
    best: Array
    excess: Array
    noted_at: Array
    rises: Array
    num_rises: Array
    number: Array
    work: Array


def run_ejections(
    model: EjectionModel,
    x: Array,
    activity: Array,
    kicks: Array,
    uniforms: Array,
    kappa: Array,
    most_work: Array,
) -> EjectionRun:
    """Run ejection chains from a solution until about `most_work` is spent.

    Args:
        model: The model, with at least one nonzero.
        x: The solution, shape (n,).
        activity: Its rows' values, shape (m,).
        kicks: The integers to kick in turn, as int32. None may be fixed.
        uniforms: Random numbers in (0, 1), as many as a power of two, which are used repeatedly.
        kappa: A chain that raises the energy by Δ stands with probability exp(-κ Δ).
        most_work: Under 2³⁰.
    """

    def move(now: _Progress) -> _Progress:
        kick = take(kicks, now.number % len(kicks))
        chain = _chain(model, now.scratch, now.number, kick, now.work, uniforms)
        allowed = -jnp.log(_uniform(uniforms, chain.work + 4)) / kappa
        stands = ~chain.has_failed & (chain.rise <= allowed)
        scratch = _undone(model, chain.scratch, jnp.where(stands, 0, chain.length))
        excess = now.excess + jnp.where(stands, chain.rise, 0)
        # Copying a large model's point at every gain would cost more than the chains.
        is_noted = (excess < 0) & (chain.work - now.noted_at > len(x))
        return _Progress(
            scratch,
            when(is_noted, lambda best: jnp.where(is_noted, scratch.x, best), now.best),
            jnp.where(is_noted, 0, excess),
            jnp.where(is_noted, chain.work, now.noted_at),
            put(now.rises, now.num_rises % RISES_KEPT, chain.rise),
            now.num_rises + (~chain.has_failed & (chain.rise > 1e-9)),
            now.number + 1,
            chain.work,
        )

    zero = jnp.int32(0)
    scratch = _Scratch(
        x,
        activity,
        moved_by=jnp.full(len(x), -1, jnp.int32),
        broken=jnp.zeros(_MOST_BROKEN, jnp.int32),
        trail=jnp.zeros(_LONGEST, jnp.int32),
        steps=jnp.zeros(_LONGEST, x.dtype),
    )
    rises = jnp.zeros(RISES_KEPT, x.dtype)
    start = _Progress(scratch, x, jnp.zeros((), x.dtype), zero, rises, zero, zero, zero)
    last = lax.while_loop(lambda now: now.work < most_work, move, start)
    return EjectionRun(last.scratch.x, last.best, last.rises, last.num_rises, last.number)
