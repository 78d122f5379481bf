"""Pincus's example, §2.1: maximise c₁x₁ + c₂x₂ with x₁ + bx₂ = t, x >= 0, b = 2 and t = 4."""

from typing import TYPE_CHECKING

from mc2jax.linear.estimate import estimate
from mc2jax.model.problem import Problem
from mc2jax.results.tables import Block
from mc2jax.sampling.sample import sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = {"bc₁ > c₂": (3, 2), "bc₁ < c₂": (1, 5), "a tie": (1, 2)}


def problem(cost: tuple[float, float]) -> Problem:
    return Problem(cost, [[1, 2]], 4, 4, sense="max", names=["x1", "x2"])


def run(seed: int, figure: "Figure | None" = None) -> list[Block]:
    """Tabulate the example's results, and draw them if there is a figure."""
    table = [["case", "mean x", "primal Ĝ", "mean π", "dual Ĝ", "d/κ"]]
    for case, cost in CASES.items():
        primal, dual = (
            estimate(problem(cost), 1000.0, dual=flag, seed=seed) for flag in (False, True)
        )
        mean = f"({primal.mean[0]:.3f}, {primal.mean[1]:.3f})"
        values = (f"{number:.4f}" for number in (primal.value, dual.mean[0], dual.value))
        table.append([case, mean, *values, f"{dual.bias:g}"])
    if figure is not None:
        for axes, (case, cost) in zip(figure.subplots(1, 3), CASES.items(), strict=True):
            for samples in sample(problem(cost), [0.1, 0.5, 2.0], seed=seed):
                draws, label = samples["x2"].ravel(), f"κ = {samples.kappa:g}"
                axes.hist(draws, 40, range=(0, 2), density=True, histtype="step", label=label)
            axes.set(title=case, xlabel="x₂")
            axes.legend()
    return [table]
