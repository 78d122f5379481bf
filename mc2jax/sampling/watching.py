"""Judges draws against a target ESS, and decides when they are next diagnosed."""

import math

import numpy as np

from mc2jax.diagnostics import FEWEST_DRAWS, LEAST_ESS, RHAT_LIMIT
from mc2jax.model.problem import Indices
from mc2jax.results.samples import Samples, rhat_name

_FIRST_CHECK = 100
# A pilot may overrate the autocorrelation, so the first check never waits longer than this.
_LATEST_FIRST_CHECK = 1000
_SUSPECTS_PER_MEASURE = 4


class TargetWatch:
    """What the checks so far have found.

    Attributes:
        next_check: The draws per chain at which the target may have been reached.
        suspects: The variables that were worst when all were last diagnosed.
        ess: The least bulk or tail ESS at the latest check.
    """

    def __init__(self, target: float) -> None:
        self.target, self.next_check, self.ess = target, _FIRST_CHECK, 0.0
        self.suspects: Indices | None = None

    def expect(self, time: float, chains: int) -> None:
        """Put the first check off, given the draws' autocorrelation time.

        Split R-hat less 1 is about (time - 1) / draws, give or take a share of time / draws.
        """
        needed = max(1.2 * self.target * time / chains, (1.5 * time - 1) / (RHAT_LIMIT - 1))
        self.next_check = int(np.clip(needed, _FIRST_CHECK, _LATEST_FIRST_CHECK))

    def expect_nested(self, time: float, chains: int, superchains: int) -> None:
        """The same for superchains, whose first check can come much sooner.

        At equilibrium the square of nested R-hat, less 1, is about superchains / ESS. By chance the
        worst variable has more, and each chain must also be worth two draws.
        """
        ess = 1.5 * max(self.target, superchains / (RHAT_LIMIT**2 - 1))
        needed = time * max(ess / chains, 2)
        self.next_check = int(np.clip(needed, FEWEST_DRAWS, _LATEST_FIRST_CHECK))

    def is_met(self, samples: Samples, count: int) -> bool:
        """Whether these variables need no more than `count` draws. It sets the next check."""
        self.ess = min(samples.ess_min, samples.ess_tail_min)
        if math.isnan(self.ess):
            return True
        # Nested R-hat can pass before the draws are worth enough to count as mixed.
        goal = self.target if samples.superchains is None else max(self.target, LEAST_ESS)
        shortfall = max(goal / self.ess, (samples.rhat_max - 1) / (RHAT_LIMIT - 1))
        self.next_check = int(count * np.clip(1.05 * shortfall, 1.15, 3))
        return self.ess >= goal and not self.shortcoming(samples)

    def shortcoming(self, samples: Samples) -> str:
        """A sentence that says that these draws miss the target. Empty if they meet it."""
        ess = min(samples.ess_min, samples.ess_tail_min)
        missed = f"The target ESS of {self.target:g} was not reached"
        if math.isnan(ess):
            # No variable changes, which is right only for a law that is known to be one point.
            return "" if samples.mixed else f"{missed}."
        if ess < self.target:
            return f"{missed}."
        if samples.rhat_max <= RHAT_LIMIT:
            return ""
        return f"{missed}, as an ESS counts only once {rhat_name(samples)} is at most {RHAT_LIMIT}."

    def note_worst(self, samples: Samples) -> None:
        """Choose the suspects, from draws of all the variables."""
        found = samples.diagnostics
        # Variables that equalities tie together have one value, and one of them will do.
        worst = [
            np.unique(measure, return_index=True)[1][:_SUSPECTS_PER_MEASURE]
            for measure in (found.ess_bulk, found.ess_tail, -found.rhat)
        ]
        self.suspects = np.unique(np.concatenate(worst))
