"""The portfolio of Polson and Sokolov, §2.2, beside its closed form and the gradient baselines."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from mc2jax.geometry.polytope import Polytope
from mc2jax.results.tables import Block
from mc2jax.stochastic.baselines import robbins_monro, sample_average
from mc2jax.stochastic.optimize_portfolio import optimize_portfolio

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEAN, COVARIANCE, AVERSION = np.array([0.08, 0.05]), np.array([[0.04, 0.006], [0.006, 0.0225]]), 2.0


def run(seed: int, figure: "Figure | None" = None) -> list[Block]:
    """Tabulate the example's results, and draw them if there is a figure."""
    exact = np.linalg.solve(COVARIANCE, MEAN) / AVERSION
    result = optimize_portfolio(MEAN, COVARIANCE, risk_aversion=AVERSION, seed=seed)
    assert result.samples is not None and result.x is not None
    problem = (
        jax.random.key(seed),
        lambda returns, x: -jnp.exp(-AVERSION * returns @ x),
        lambda key, _: jax.random.multivariate_normal(key, MEAN, COVARIANCE),
        Polytope.box(jnp.full(2, -10.0), 10.0),
        jnp.zeros(2),
    )
    found = {"closed form": exact, "Gibbs sampler": result.x}
    found |= {
        "sample average": np.asarray(sample_average(*problem)),
        "Robbins-Monro": np.asarray(robbins_monro(*problem)),
    }
    if figure is not None:
        trace, cloud = figure.subplots(1, 2)
        trace.plot(result.samples.draws[0], linewidth=0.6)
        trace.set(
            xlabel="sweep", ylabel="holding", title=f"one chain, J = {result.samples.kappa:.0f}"
        )
        cloud.hexbin(*result.samples.draws.reshape(-1, 2).T, gridsize=35, cmap="Blues")
        cloud.plot(*exact, "r+", markersize=14, label="Σ⁻¹μ/γ")
        cloud.set(xlabel="first asset", ylabel="second asset", title="all draws")
        cloud.legend()
    errors = {name: np.linalg.norm(x - exact) / np.linalg.norm(exact) for name, x in found.items()}
    rows = [
        (name, f"{x[0]:.4f}", f"{x[1]:.4f}", f"{errors[name]:.2%}") for name, x in found.items()
    ]
    return [[("method", "first asset", "second asset", "error"), *rows]]
