"""What the Gibbs kernels on a polytope share: the sweep, and the fit of its basis."""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, Self, TypedDict, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from mc2jax.geometry.polytope import Basis, Polytope, chord
from mc2jax.geometry.starts import AnyArray, StartCheck, check_polytope
from mc2jax.kernels.base import Kernel, State, pytree, static
from mc2jax.random.base import exact_products
from mc2jax.random.derivatives import (
    no_derivative,
    not_differentiable,
    unknown_slope,
    with_partials,
)

BasisChoice = Literal["slack", "axes"] | Basis
ADAPTS = "adaptation feeds the draws back into discrete choices"
# A mean slack under this many roundings of its terms cannot hold its law.
_LEAST_RESOLVED = 4
_UNROLLED = 8
Carry = TypeVar("Carry")
Data = TypeVar("Data")
Product = TypeVar("Product")
# (carry, this direction's data, chord's ends, basic entries' values, their rates) to
# (carry, step, by-product).
Update = Callable[[Carry, Data, Array, Array, Array, Array], tuple[Carry, Array, Product]]


class SweepFields(TypedDict):
    """The fields that every `SweepKernel` has."""

    polytope: Polytope
    basis: Basis
    slack: Array
    adaptive: bool


class _Progress(NamedTuple, Generic[Carry]):
    """The basic entries' values part of the way through a sweep, and what its updates pass on."""

    values: Array
    carry: Carry


class _Direction(NamedTuple, Generic[Data]):
    """A direction's rates, how far its own entry may move, and its share of the update's data."""

    rates: Array
    low: Array
    high: Array
    data: Data


class _Iterate(NamedTuple):
    """A step of conjugate gradients. `total` is the quadratic form so far."""

    total: Array
    residual: Array
    direction: Array
    norm: Array


@pytree
class SweepKernel(Kernel):
    """A kernel that moves along one direction of a basis at a time.

    Attributes:
        polytope: The feasible set.
        basis: The directions.
        slack: The running mean of each entry's slack, shape (d + k,); zero before the first fit.
        adaptive: Whether `adapt` changes the basis.
    """

    polytope: Polytope
    basis: Basis
    slack: Array
    adaptive: bool = static()

    def init(self, position: ArrayLike, key: Array | None = None) -> State:
        return super().init(jnp.asarray(position, self.slack.dtype))

    def check_starts(self, positions: AnyArray) -> StartCheck:
        return check_polytope(self.polytope, positions)

    def gradient(self, position: Array, kappa: Array) -> Array | None:
        """The gradient of minus the log density over the entries, if it is known."""
        return None

    def stiffness(self, kappa: Array) -> ArrayLike:
        """The precision that the energy alone gives each entry."""
        return 0.0

    def sweep(
        self,
        entries: Array,
        update: Update[Carry, Data, Product],
        data: Data,
        carry: Carry = None,  # type: ignore[assignment]
    ) -> tuple[Array, Product]:
        """Update each direction in turn. Returns the new position and the by-products.

        Each sweep starts from entries computed afresh, so rounding cannot build up in them.
        """
        nonbasic, basic, tableau = self.basis
        lower, upper = (jnp.asarray(limits)[basic] for limits in self.polytope[1:])
        entries = _unless_zeros_move(entries, tableau, lower, upper)
        if nonbasic is None:
            above = jnp.full(len(tableau), jnp.inf, entries.dtype)
            below = -above
        else:
            below = _at_most_zero(self.polytope.lower - entries)[nonbasic]
            above = _at_least_zero(self.polytope.upper - entries)[nonbasic]

        def along(
            progress: _Progress[Carry], direction: _Direction[Data]
        ) -> tuple[_Progress[Carry], tuple[Array, Product]]:
            values, rates = progress.values, direction.rates
            low, high = chord(values, rates, lower, upper)
            low, high = jnp.maximum(low, direction.low), jnp.minimum(high, direction.high)
            carry, step, product = update(progress.carry, direction.data, low, high, values, rates)
            # An improper conditional has no draw, and the chain stays.
            step = jnp.where(jnp.isfinite(step), step, 0)
            return _Progress(values + step * rates, carry), (step, product)

        # On an accelerator each pass of the loop costs launches of its own.
        unroll = 1 if jax.default_backend() == "cpu" else _UNROLLED
        (values, _), (steps, products) = lax.scan(
            along,
            _Progress(entries[basic], carry),
            _Direction(tableau, below, above, data),
            unroll=unroll,
        )
        if nonbasic is not None:
            order = jnp.concatenate([nonbasic, basic])
            place = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
            values = jnp.concatenate([entries[nonbasic] + steps, values])[place[: len(nonbasic)]]
        return values[: self.polytope.dimension], products

    @not_differentiable("Kernel.adapt", ADAPTS)
    def adapt(self, positions: Array, kappa: ArrayLike) -> tuple[Self, Array]:
        """Move to the slack basis of the chains' mean, and measure their lag.

        In equilibrium κ∇f is a mix of the entries' normals, each over its mean slack, whose
        weights have a sum of squares of at most d. The lag is the least root mean square of
        weights that do so now.
        """
        kappa, mean = jnp.asarray(kappa, positions.dtype), positions.mean(axis=0)
        slack = self.polytope.slack(mean)
        # Few chains give a noisy mean, so it is smoothed over stages.
        memory = 2 / (2 + len(positions))
        slack = jnp.where(self.slack > 0, memory * self.slack + (1 - memory) * slack, slack)
        weight = jnp.hypot(1 / slack, jnp.sqrt(jnp.asarray(self.stiffness(kappa), slack.dtype)))
        least = jnp.where(weight > 0, weight, 1).min()
        weight = jnp.where(weight > 0, weight, 1e-4 * least)
        basis = self.basis.rebased(weight) if self.adaptive else self.basis
        gradient = self.gradient(mean, kappa)
        lag = jnp.ones_like(kappa) if gradient is None else _lag(basis, weight, gradient)
        return self.replace(basis=basis, slack=slack), lag

    @exact_products
    def is_stuck(self, positions: Array, kappa: ArrayLike) -> Array:
        """Whether some slack is lost in rounding, or the density never falls along a direction."""
        kappa, mean = jnp.asarray(kappa, positions.dtype), positions.mean(axis=0)
        matrix, lower, upper = map(jnp.asarray, self.polytope)
        entries = self.polytope.entries(mean)
        terms = jnp.concatenate([jnp.abs(mean), jnp.abs(matrix) @ jnp.abs(mean)])
        rounding = _LEAST_RESOLVED * float(jnp.finfo(mean.dtype).eps) * terms
        is_lost = (jnp.minimum(entries - lower, upper - entries) < rounding).any()
        gradient = self.gradient(mean, kappa)
        if gradient is None:
            return is_lost
        is_curved = jnp.asarray(self.stiffness(kappa)) > 0
        stops_up, stops_down = jnp.isfinite(upper) | is_curved, jnp.isfinite(lower) | is_curved
        nonbasic, basic, tableau = self.basis
        slopes = self.basis.derivative(gradient)
        for sign, ahead, behind in ((1, stops_up, stops_down), (-1, stops_down, stops_up)):
            meets = jnp.where(tableau > 0, ahead[basic][None], behind[basic][None]) & (tableau != 0)
            is_open = ~meets.any(axis=1) & (True if nonbasic is None else ~ahead[nonbasic])
            is_lost |= (is_open & (sign * slopes <= 0)).any()
        return is_lost

    def refresh(self) -> Self:
        nonbasic, basic, tableau = self.basis
        if nonbasic is None or not self.adaptive or not tableau.size:
            return self
        fresh = Basis.from_entries(self.polytope, nonbasic, basic).tableau
        tableau = jnp.where(jnp.isfinite(fresh).all(), fresh, tableau)
        return self.replace(basis=Basis(nonbasic, basic, tableau))


def sweep_fields(polytope: Polytope, basis: BasisChoice) -> SweepFields:
    """The fields of a new `SweepKernel`. The slack basis starts from the axes."""
    if isinstance(basis, str) and basis not in ("slack", "axes"):
        raise ValueError(f"basis must be 'slack', 'axes' or a Basis, not {basis!r}")
    return {
        "polytope": polytope,
        "basis": Basis.axes(polytope) if isinstance(basis, str) else basis,
        "slack": jnp.zeros_like(polytope.lower),
        "adaptive": isinstance(basis, str) and basis == "slack",
    }


def under_ceiling(position: Array, ceiling: ArrayLike | None) -> Array:
    """The end of a sweep, which has no derivative if the sweep had a ceiling."""
    if ceiling is None:
        return position
    return no_derivative(position, "A sweep under a ceiling", "it refuses moves that pass it")


@jax.custom_jvp
def _unless_zeros_move(entries: Array, tableau: Array, lower: Array, upper: Array) -> Array:
    """The entries, with NaN for the derivative by a rate of zero towards a limit.

    A rate of ε matters only to chains within about ε of that limit, but to those it matters
    greatly. No draw's derivative sees that effect on the law, so the number would be wrong.
    """
    return entries


def _unless_zeros_move_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    entries, tableau, lower, upper = primals
    d_entries, d_tableau, *_ = tangents
    if isinstance(d_tableau, SymbolicZero):
        return entries, d_entries
    sizes = jnp.abs(tableau)
    is_zero = sizes <= 16 * float(jnp.finfo(sizes.dtype).eps) * sizes.max(axis=0, keepdims=True)
    is_limited = (jnp.isfinite(lower) | jnp.isfinite(upper))[None]
    unknown = unknown_slope(jnp.where(is_zero & is_limited, d_tableau, 0)).sum()
    if isinstance(d_entries, SymbolicZero):
        return entries, jnp.full_like(entries, unknown)
    return entries, d_entries + unknown


_unless_zeros_move.defjvp(_unless_zeros_move_jvp, symbolic_zeros=True)


# These clamps only undo rounding, so an entry on its limit moves as one just inside it does.
@with_partials(lambda room: [jnp.ones_like(room)])
def _at_most_zero(room: Array) -> Array:
    return jnp.minimum(room, 0)


@with_partials(lambda room: [jnp.ones_like(room)])
def _at_least_zero(room: Array) -> Array:
    return jnp.maximum(room, 0)


@exact_products
def _lag(basis: Basis, weight: Array, gradient: Array) -> Array:
    """√(g'(W'W)⁻¹g / d) for the weighted normals W, by a few conjugate-gradient steps.

    Few are enough because W is well conditioned in the slack basis.
    """
    squared = weight[basis.basic] ** 2
    own = 0.0 if basis.nonbasic is None else weight[basis.nonbasic] ** 2
    diagonal = own + jnp.square(basis.tableau) @ squared
    residual = basis.derivative(gradient)

    def iterate(_: int, now: _Iterate) -> _Iterate:
        total, residual, direction, norm = now
        image = own * direction + basis.tableau @ (squared * (direction @ basis.tableau))
        length = jnp.where(norm > 0, norm / (direction @ image), 0)
        residual = residual - length * image
        new_norm = residual @ (residual / diagonal)
        direction = residual / diagonal + jnp.where(norm > 0, new_norm / norm, 0) * direction
        return _Iterate(total + length * norm, residual, direction, new_norm)

    norm = residual @ (residual / diagonal)
    start = _Iterate(jnp.zeros_like(norm), residual, residual / diagonal, norm)
    return jnp.sqrt(lax.fori_loop(0, 6, iterate, start).total / len(residual))
