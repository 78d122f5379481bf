"""What a ladder of κ values returns: each rung's draws, and how the law changes with κ."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mc2jax.diagnostics import superchain_means
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.samples import Samples, rhat_name
from mc2jax.results.tables import Block, Tabulated, as_text

# Two laws overlap too little to compare if reweighting leaves this share of effective draws.
_LEAST_OVERLAP = 0.02


class Station(NamedTuple):
    """The energies of the chains at one κ, shape (chains, draws)."""

    kappa: float
    energies: Floats


class Sensitivity(NamedTuple):
    """The mean objective and log Z against κ. Errors are standard errors, from the chains' spread.

    Attributes:
        kappa: Shape (rungs,), as are the others.
        mean_objective, objective_error: The mean in the model's own sense.
        log_normalizer, normalizer_error: log Z at κ, less log Z at the least κ. Z integrates
            exp(-κ f), and f is minus the objective for a maximum. NaN past two neighbouring
            laws that hardly overlap.
    """

    kappa: Floats
    mean_objective: Floats
    objective_error: Floats
    log_normalizer: Floats
    normalizer_error: Floats


class Ladder(Tabulated, list[Samples]):
    """A list with the `Samples` of each κ, from `sample(problem, kappa=[...])`.

    Args:
        rungs: The draws at each κ, which become the list's items.

    Attributes:
        sensitivity: The mean objective and log Z against κ, which `summary` shows as a table.

    Example:
        >>> from mc2jax import sample
        >>> ladder = sample(Problem([1.0]), kappa=[1.0, 5.0])
        >>> ladder.sensitivity.mean_objective.round(1), ladder.sensitivity.log_normalizer.round(1)
        (array([1. , 0.2]), array([ 0. , -1.6]))
    """

    def __init__(self, rungs: Iterable[Samples], sensitivity: Sensitivity) -> None:
        super().__init__(rungs)
        self.sensitivity = sensitivity

    def summary(self) -> str:
        """Tabulate the sensitivity to κ, with each rung's diagnostics.

        Returns:
            The table as text.
        """
        return as_text(self._blocks(len(self)))

    def _blocks(self, limit: int) -> list[Block]:
        """Every rung is shown, whatever the limit."""
        rhat = rhat_name(self[0])
        table = [("κ", "mean objective", "error", "log Z", "error", "least ESS", rhat)]
        rungs = zip(self, *self.sensitivity, strict=True)
        for samples, kappa, mean, error, log, log_error in rungs:
            least = min(samples.ess_min, samples.ess_tail_min)
            figures = f"{kappa:g}", f"{mean:.8g}", f"{error:.2g}", f"{log:.6g}", f"{log_error:.2g}"
            table.append((*figures, f"{least:.0f}", f"{samples.rhat_max:.3f}"))
        note = f"log Z is relative to κ = {self.sensitivity.kappa.min():g}."
        if np.isnan(self.sensitivity.log_normalizer).any():
            note += " It is nan past two rungs that hardly overlap: add values of κ between them."
        advice = [f"κ = {samples.kappa:g}: {samples.advice}" for samples in self if samples.advice]
        return [table, note, *advice]


def sensitivity(
    problem: Problem, rungs: Sequence[Samples], between: Sequence[Station] = ()
) -> Sensitivity:
    """Estimate it from each rung's draws, and the energies at any κ `between` them."""
    own = [Station(rung.kappa, problem.sign * problem.objective(rung.draws)) for rung in rungs]
    path = sorted([*own, *between], key=lambda station: station.kappa)
    # Chains that were forked from one start are not independent, but their superchains are.
    groups = min(rung.superchains or len(rung.draws) for rung in rungs)
    # Each group's share in the error of log Z, to first order.
    log, influence = 0.0, np.zeros(groups)
    logs = {path[0].kappa: (0.0, 0.0)}
    for hot, cold in itertools.pairwise(path):
        # Both laws are reweighted to the one half way between them.
        half = (cold.kappa - hot.kappa) / 2
        up, up_shares = _log_mean_exp(-half * hot.energies)
        down, down_shares = _log_mean_exp(half * cold.energies)
        log += up - down
        influence += superchain_means(up_shares, groups) - superchain_means(down_shares, groups)
        logs[cold.kappa] = log, _standard_error(influence) if math.isfinite(log) else math.nan
    means = [problem.sign * station.energies.mean(axis=1) for station in own]
    return Sensitivity(
        np.array([station.kappa for station in own]),
        np.array([chains.mean() for chains in means]),
        np.array([_standard_error(superchain_means(chains, groups)) for chains in means]),
        *np.array([logs[station.kappa] for station in own]).T,
    )


def _log_mean_exp(exponents: Floats) -> tuple[float, Floats]:
    """The log of the mean weight, NaN if a few draws carry it, and each chain's mean over that."""
    weights = np.exp(exponents - exponents.max())
    mean = weights.mean()
    overlaps = mean**2 >= _LEAST_OVERLAP * np.square(weights).mean()
    log_mean = float(exponents.max() + np.log(mean)) if overlaps else math.nan
    return log_mean, weights.mean(axis=1) / mean


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan
