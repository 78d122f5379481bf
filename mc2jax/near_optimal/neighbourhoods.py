"""Chooses which integers a step of the walk frees, and learns which ways of choosing pay."""

import dataclasses
import math
from typing import Literal

import numpy as np
from scipy import sparse

from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.near_optimal.subproblems import Relaxed
from mc2jax.presolve.patterns import relaxation

# The most integers that the first neighbourhoods free.
_FIRST_FREE = 60
# Each kind gets at least this much of the best one's time.
_LEAST_TURN = 0.08


@dataclasses.dataclass
class Kind:
    """A way to choose the free integers, with the share that it frees and its recent record.

    An integer is *used* if it is not at the value nearest to 0.

    - "random" frees used and unused ones alike.
    - "near" frees those that rows link to a used one.
    - "unused" frees all that are unused, and used ones that are near each other.
    - "varied" frees those in which the plans so far differ.
    - "relaxed" frees those that the relaxation would move, as RINS does.
    """

    name: Literal["random", "near", "unused", "varied", "relaxed"]
    share: float
    gain: float = 0.0
    work: float = 0.0
    turns: float = 0.0
    is_sized: bool = False

    def learn(self, gain: float, work: float, load: float) -> None:
        """`load` is the work of its solve over what that was meant to take."""
        self.is_sized |= load > 0.4 or self.share == 1
        growth = np.clip(max(load, 1e-3) ** -0.3, 0.6, 1.5) if self.is_sized else 1.7
        self.share = float(np.clip(self.share * growth, 1e-4, 1))
        self.gain, self.work = 0.85 * self.gain + gain, 0.85 * self.work + work
        self.turns = 0.85 * self.turns + 1


class Neighbourhoods:
    """The kinds of neighbourhood of one model."""

    def __init__(self, problem: Problem) -> None:
        box = relaxation(problem)
        self._integers = np.flatnonzero((problem.integrality > 0) & (box.lower < box.upper))
        self._idle = np.clip(0, box.lower, box.upper)[self._integers]
        self.start_afresh()
        pattern = abs(problem.matrix.sign())
        by_row, by_column = (np.maximum(pattern.sum(axis=axis), 1) for axis in (1, 0))
        # A random step goes from a variable to one of its rows, and on to one of that row's.
        self._to_rows = sparse.csr_array(pattern / by_column)
        self._to_columns = sparse.csr_array(pattern.T / by_row)

    def start_afresh(self) -> None:
        """Forget the sizes and the gains, which do not carry over to another aim."""
        first = min(_FIRST_FREE / max(len(self._integers), 1), 0.15)
        self._kinds = (
            *(Kind(name, first) for name in ("relaxed", "near", "random", "varied")),
            Kind("unused", 0.1),
        )

    def next_kind(self, rng: np.random.Generator) -> Kind:
        """Each kind's share of the time grows with its gain for its work, once all have sizes."""
        kinds = [kind for kind in self._kinds if not kind.is_sized]
        if kinds:
            return kinds[rng.integers(len(kinds))]
        gains, works, turns = np.array([(k.gain, k.work, k.turns) for k in self._kinds]).T
        rates = gains / works
        odds = ((rates / (rates.max() or 1)) ** 2 + _LEAST_TURN) * turns / works
        return self._kinds[rng.choice(len(odds), p=odds / odds.sum())]

    def freed(
        self, kind: Kind, x: Floats, relaxed: Relaxed, has_varied: Mask, rng: np.random.Generator
    ) -> Mask:
        """Draw the variables to free around `x`, in proportion to their appeal. Shape (n,)."""
        integers, is_free = self._integers, np.zeros(len(x), bool)
        if not len(integers):
            return is_free
        is_used = x[integers] != self._idle
        disagreement = np.minimum(np.abs(x - relaxed.x)[integers], 1)
        prices = relaxed.reduced_costs[integers]
        cheapness = 1 / (1 + (prices / (np.quantile(prices, kind.share) + 1e-9)) ** 2)
        nearness = self._nearness(is_used + 1e-9, rng)
        number = max(kind.share * len(integers), 2)
        if kind.name == "random":
            appeal = np.where(is_used, 1 / max(is_used.sum(), 1), cheapness / cheapness.sum())
        elif kind.name == "near":
            appeal = (nearness * (cheapness + is_used)) ** 2
        elif kind.name == "varied":
            appeal = nearness * (100 * has_varied[integers] + cheapness + 10 * is_used)
        elif kind.name == "relaxed":
            appeal = nearness**0.5 * (
                1000 * disagreement + 30 * (disagreement > 1e-6) + cheapness**2
            )
        else:
            is_free[integers[~is_used]] = True
            number, appeal = kind.share * is_used.sum(), is_used * nearness
        # Dividing by exponential draws and sorting is a weighted draw without replacement.
        race = np.argsort(rng.exponential(size=len(integers)) / (appeal + 1e-200))
        is_free[integers[race[: math.ceil(number)]]] = True
        return is_free

    def _nearness(self, odds: Floats, rng: np.random.Generator) -> Floats:
        """How often a short random walk from one integer, drawn with these odds, meets each."""
        here = np.zeros(self._to_rows.shape[1])
        here[rng.choice(self._integers, p=odds / odds.sum())] = 1
        visits = here + 1e-12
        for _ in range(8):
            here = 0.7 * (self._to_columns @ (self._to_rows @ here))
            visits += here
        return visits[self._integers]
