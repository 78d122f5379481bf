"""The farmer of Polson and Sokolov, §4.1.

Buy storage x at a price of k. Then learn ω, and plant y to maximise 143 y₁ + 60 y₂ subject to
y₁ + y₂ <= x, 110 y₁ + 30 y₂ <= ω₁ and 120 y₁ + 210 y₂ <= ω₂.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from mc2jax.drivers.chains import run_chains
from mc2jax.geometry.polytope import Polytope
from mc2jax.kernels.levels import exponential_slice
from mc2jax.kernels.linear import linear_gibbs
from mc2jax.model.problem import Floats, Problem
from mc2jax.random.base import open_uniform
from mc2jax.random.piecewise import choose_piece, piece_log_masses, within_piece
from mc2jax.results.result import Result
from mc2jax.results.tables import Block
from mc2jax.stochastic.maximize_expectation import maximize_expectation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["draw_marginal", "expected_profit", "log_normalizer", "recourse_draws", "solve"]

PRICES = np.array([143.0, 60.0])
ROWS = np.array([[1.0, 1.0], [110.0, 30.0], [120.0, 210.0]])
LOWEST, HIGHEST = np.array([3000.0, 10_000.0]), np.array([5000.0, 20_000.0])
STORAGE = Problem([0.0], upper=100.0, names=["x"])
Form = Literal["direct", "slice", "marginal"]


def _pieces(limits: Array, kappa: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """With y₁ at its most, profit is the least of three lines in y₂. Each rules one interval."""
    heights: Array = PRICES[0] * limits / ROWS[:, 0]
    slopes = PRICES[1] - PRICES[0] * ROWS[:, 1] / ROWS[:, 0]
    top, steeper = (limits / ROWS[:, 1]).min(), slopes[:, None] - slopes
    crossings = (heights - heights[:, None]) / np.where(steeper == 0, 1, steeper)
    lower = jnp.where(steeper < 0, crossings, 0).max(axis=1).clip(0)
    upper = jnp.minimum(jnp.where(steeper > 0, crossings, top).min(axis=1), top)
    return -heights * kappa, -jnp.asarray(slopes) * kappa, lower, upper


def log_normalizer(x: ArrayLike, omega: ArrayLike, kappa: ArrayLike) -> Array:
    """Compute log Z_κ(ω, x) in closed form, where Z integrates exp(κ · revenue) over y₂.

    y₁ is at the most that y₂ allows, which makes the integrand piecewise exponential.

    Args:
        x: The storage, a scalar.
        omega: The limits ω₁ and ω₂, shape (2,).
        kappa: κ, which must be positive.

    Returns:
        A scalar. Over κ, it tends to the best revenue as κ grows.

    Example:
        >>> omega = jnp.array([4000.0, 15_000.0])
        >>> round(float(jax.jit(log_normalizer)(75.0, omega, 100.0)) / 100)
        6316
    """
    return jax.nn.logsumexp(piece_log_masses(*_pieces(jnp.append(x, omega), kappa), False))


def draw_marginal(key: Array, x: ArrayLike, omega: ArrayLike, kappa: ArrayLike) -> Array:
    """Draw a planting exactly: y₂ from exp(κ · revenue), with y₁ at the most that y₂ allows.

    Args:
        key: A JAX random key.
        x: The storage, a scalar.
        omega: The limits ω₁ and ω₂, shape (2,).
        kappa: κ, which must be positive.

    Returns:
        y, shape (2,).

    Example:
        >>> omega = jnp.array([4000.0, 15_000.0])
        >>> jax.jit(draw_marginal)(jax.random.key(0), 75.0, omega, 100.0).round().tolist()
        [22.0, 53.0]
    """
    limits = jnp.append(x, omega)
    pieces, uniforms = _pieces(limits, kappa), open_uniform(key, (2,), limits.dtype)
    chosen = choose_piece(uniforms[0], piece_log_masses(*pieces, False))
    rate, lower, upper = (part[chosen] for part in pieces[1:])
    second = jnp.nan_to_num(within_piece(uniforms[1], rate, lower, upper, False))
    return jnp.stack([((limits - ROWS[:, 1] * second) / ROWS[:, 0]).min(), second])


def recourse_draws(
    key: Array, x: float, omega: ArrayLike, kappa: float, form: Form, num_draws: int = 1000
) -> Array:
    """Draw plantings y that gather at the best one as κ grows, by one of three samplers.

    Args:
        key: A JAX random key.
        x: The storage, a scalar.
        omega: The limits ω₁ and ω₂, shape (2,).
        kappa: κ, which must be positive.
        form: "direct" is a Gibbs chain on exp(κ · revenue) with exponential conditionals, and
            "slice" one with a slice variable. "marginal" gives independent draws with y₁ at its
            most.
        num_draws: How many draws.

    Returns:
        The draws, shape (num_draws, 2).

    Example:
        >>> omega = jnp.array([4000.0, 15_000.0])
        >>> draw = jax.jit(lambda key: recourse_draws(key, 75.0, omega, 100.0, "marginal", 2))
        >>> draw(jax.random.key(0)).round().tolist()
        [[22.0, 53.0], [22.0, 53.0]]
    """
    if form == "marginal":
        keys = jax.random.split(key, num_draws)
        return jax.vmap(lambda key: draw_marginal(key, x, omega, kappa))(keys)
    polytope = Polytope.from_inequalities(ROWS, jnp.append(x, omega), lower=0.0)
    kernel = linear_gibbs(polytope, -PRICES, basis="axes")
    chosen = exponential_slice(kernel) if form == "slice" else kernel
    # The paper shows this chain's way in from its start, so it is not judged as settled.
    start = jnp.full(2, 1e-3 * x)
    return run_chains(key, chosen, start, kappa, num_draws, first_draw=0).position[0]


def _scenario(key: Array, x: Array) -> Array:
    """The recourse is drawn afresh with each ω, so its normaliser cancels in the chain."""
    omega_key, recourse_key = jax.random.split(key)
    omega = jax.random.uniform(omega_key, (2,), x.dtype, LOWEST, HIGHEST)
    return draw_marginal(recourse_key, x, omega, 100.0)


def _profit(price: Array, y: Array, x: Array) -> Array:
    return y @ PRICES - price * x[0]


def solve(price: float, **settings: Any) -> Result:
    """Find the storage with the best expected profit, by the J-copy chain.

    Args:
        price: k, the price of a unit of storage.
        **settings: Keywords of `maximize_expectation`. By default J rises from 8 to 8192, with 8
            chains of 50 draws.

    Returns:
        The storage as `x`, shape (1,), its expected profit as `objective`, and the draws.

    Raises:
        InputError: A setting is not valid.

    Example:
        >>> solve(20, copies=(8, 128), draws=100).x.round(-1)
        array([70.])
    """
    # Profit is nearly flat on one side of its peak, so the draws' mean needs a large last J.
    defaults: dict[str, Any] = {"copies": (8, 32, 128, 512, 2048, 8192), "chains": 8, "draws": 50}
    settings = defaults | settings
    return maximize_expectation(Partial(_profit, float(price)), _scenario, STORAGE, **settings)


def expected_profit(storage: Floats, price: float, points: int = 200) -> Floats:
    """Compute the expected profit by quadrature, as a reference for the samplers.

    It uses the midpoint rule over ω, which is uniform, with the best planting for each ω.

    Args:
        storage: Values of x, shape (m,).
        price: k, the price of a unit of storage.
        points: Midpoints along each of ω's two axes.

    Returns:
        The expected revenue less kx, shape (m,).

    Example:
        >>> expected_profit(np.array([0.0, 72.1]), price=20).round()
        array([   0., 4731.])
    """
    shares = (np.arange(points) + 0.5) / points
    grid = np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2)
    omega = LOWEST + grid * (HIGHEST - LOWEST)
    # The least of the dual's vertices is the recourse value.
    duals = [
        [143, 0, 0],
        [0, 2, 0],
        [0, 0, 143 / 120],
        [28.875, 1.0375, 0],
        [0, 22_830 / 19_500, 2310 / 19_500],
    ]
    fixed, slopes = omega @ np.array(duals)[:, 1:].T, np.array(duals)[:, 0]
    return np.array([(fixed + slopes * x).min(axis=1).mean() - price * x for x in storage])


def run(
    seed: int, figure: "Figure | None" = None, prices: Sequence[float] = (5, 10, 20, 25, 28, 40)
) -> list[Block]:
    """The paper's J = 20 run, keeping the last 2,500 of 5,000 iterations, beside an annealed J."""
    grid = np.linspace(0, 100, 401)
    curves = {price: expected_profit(grid, price) for price in prices}
    table = [["k", "x* by quadrature", "mean x, J = 20", "x, J annealed", "expected profit"]]
    kept = {}
    for price in prices:
        fixed = solve(price, seed=seed, copies=20, draws=5000, chains=2)
        annealed = solve(price, seed=seed)
        assert fixed.samples is not None and annealed.x is not None
        kept[price] = fixed.samples.draws[0, 2500:, 0]
        best = grid[curves[price].argmax()]
        numbers = best, kept[price].mean(), annealed.x[0], annealed.objective
        table.append([f"{price:g}", *(f"{number:.2f}" for number in numbers)])
    if figure is not None:
        _draw(figure, seed, grid, curves, kept)
    return [table]


def _draw(
    figure: "Figure",
    seed: int,
    grid: Floats,
    curves: dict[float, Floats],
    kept: dict[float, Floats],
) -> None:
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    *traces, profits = top.subplots(1, 4)
    forms: tuple[Form, ...] = ("direct", "slice", "marginal")
    key, omega = jax.random.key(seed), jnp.array([4000.0, 15_000.0])
    for axes, form in zip(traces, forms, strict=True):
        axes.plot(recourse_draws(key, 75.0, omega, 0.05, form, 400), linewidth=0.8)
        axes.hlines([21.875, 53.125], 0, 400, "black", "dotted")
        axes.set(title=f"{form}: y₁ and y₂, κ = 0.05", xlabel="sweep", ylim=(0, 60))
    for price, curve in curves.items():
        profits.plot(grid, curve, label=f"k = {price:g}")
    profits.set(title="expected profit", xlabel="x")
    profits.legend(fontsize="x-small")
    histograms = np.atleast_1d(bottom.subplots(1, len(kept)))
    for axes, (price, draws) in zip(histograms, kept.items(), strict=True):
        law = (np.maximum(curves[price], 0) / curves[price].max()) ** 20
        axes.hist(draws, 25, range=(0, 100), density=True, alpha=0.6)
        axes.plot(grid, law / np.trapezoid(law, grid), "black", linewidth=1)
        axes.axvline(grid[curves[price].argmax()], color="black", linestyle="dotted")
        axes.set(title=f"k = {price:g}, J = 20", xlabel="x", yticks=[])
