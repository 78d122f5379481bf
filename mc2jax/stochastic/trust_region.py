"""Lowers one sample's mean cost by Benders cuts, with x held in a trust region."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax.checks import certificates
from mc2jax.model.problem import Floats
from mc2jax.stochastic.evaluation import Estimate, Sample
from mc2jax.stochastic.master import Master, MasterPoint
from mc2jax.stochastic.recourse import Recourse, Subproblems, Unbounded

# A sample is solved once the gap is this share of its standard error, or of the cost itself.
_SHARE_OF_ERROR, _EXACT = 0.05, 1e-8
# Rounds cost little if the core has at most so many rows times columns, and then go further.
_TINY_CORE = 1000
_MOST_ROUNDS = 500
# The cuts' least point is a vertex, where they are at their worst, so a trial goes only this share
# of the way there: at first, and at the least.
_FIRST_STRIDE, _LEAST_STRIDE = 0.3, 0.1
# A decision this many times larger than its start and all the limits has found no floor.
_ENDLESS = 1e6


class TrustRegionSearch:
    """The best decision for one sample, and a bound on that sample's least mean cost.

    Attributes:
        x, cost: The decision and its mean cost, infinite while some scenario has no recourse.
        radius: How far one step may move each variable.
        infeasible_share: The share of the scenarios that have no recourse to x.
        bound: A checked bound from the cuts, or minus infinity.
        is_solved: Whether the bound has met the cost.
    """

    def __init__(self, recourse: Recourse, sample: Sample, x: Floats, radius: float) -> None:
        self.sample, self.x, self.radius = sample, x, radius
        self._first = recourse.problem.first_stage()
        self._subproblems = Subproblems(recourse, sample.scenarios)
        core = recourse.problem.core
        sizes = np.abs(np.hstack([x, core.entry_lower, core.entry_upper, *sample.scenarios[:32]]))
        self._farthest = _ENDLESS * sizes[np.isfinite(sizes)].max(initial=1)
        self._is_tiny = core.num_rows * core.num_variables <= _TINY_CORE
        self._at_start = self._subproblems.price(x)
        self.cost = sample.estimate(self._at_start.costs)
        self.infeasible_share = float(self._at_start.is_infeasible.mean())
        self.bound, self.is_solved = -math.inf, False

    @property
    def tolerance(self) -> float:
        """The gap at which the sample counts as solved."""
        if self.cost.mean == math.inf:
            return 0.0
        error = self.cost.error if math.isfinite(self.cost.error) else 0.0
        return max(
            _SHARE_OF_ERROR * error * (0.01 if self._is_tiny else 1),
            _EXACT * certificates.gap_scale(self._first, self.cost.mean),
        )

    def rounds(self, master: Master) -> Iterator[None]:
        """Improve the decision with its integers relaxed, and then with them whole.

        Raises:
            Infeasible: No decision has a recourse in every scenario.
            Unbounded: The cost falls without end.
        """
        master.restart(self.sample)
        master.add_cuts(self.x, self.sample, self._at_start)
        if not self._first.integrality.any():
            yield from self._relaxed_rounds(master)
            return
        start = self.x, self.cost
        if not certificates.is_feasible(self._first, self.x):
            start = self.x, Estimate(math.inf, 0.0, 1)
        for _ in self._relaxed_rounds(master):
            pass
        (self.x, self.cost), self.is_solved = start, False
        yield from self._whole_rounds(master)

    def _relaxed_rounds(self, master: Master) -> Iterator[None]:
        stride = _FIRST_STRIDE
        for _ in range(_MOST_ROUNDS):
            step = master.minimize(self.x, self.radius)
            predicted = -math.inf if step is None else self.cost.mean - step.value
            if self._closes(step):
                return
            if step is None or predicted <= self.tolerance:
                # Nothing is left nearby, so it remains to rule out what is far.
                anywhere = master.minimize(self.x, math.inf)
                if self._closes(anywhere) or self.radius > 1e3 * self._farthest:
                    return
                if step is None or predicted <= 0.1 * self.tolerance:
                    self.radius *= 4
                    continue
            if self.cost.mean == math.inf:
                self._try(step.x, master)
                yield
                continue
            move, before = step.x - self.x, self.cost.mean
            gain = before - self._try(self.x + stride * move, master)
            is_at_edge = np.abs(move).max() > 0.99 * self.radius
            stride = self._adapt(stride, gain / (stride * predicted), is_at_edge=is_at_edge)
            if self.bound == -math.inf and np.abs(self.x).max() > self._farthest:
                raise Unbounded
            yield

    def _adapt(self, stride: float, gain_ratio: float, *, is_at_edge: bool) -> float:
        """The next stride and radius, by the share of its predicted gain that a trial made."""
        if gain_ratio >= 0.5:
            self.radius *= 2 if is_at_edge and stride >= 0.5 else 1
            return min(1.0, 2 * stride)
        if gain_ratio > 0:
            return min(1.0, 1.2 * stride)
        if gain_ratio == -math.inf:
            return stride
        self.radius /= 2 if stride == _LEAST_STRIDE and gain_ratio < -1 else 1
        return max(_LEAST_STRIDE, 0.7 * stride)

    def _whole_rounds(self, master: Master) -> Iterator[None]:
        tried: set[bytes] = set()
        for _ in range(_MOST_ROUNDS):
            step = master.minimize_whole()
            if self._closes(step) or step is None or step.x.tobytes() in tried:
                return
            tried.add(step.x.tobytes())
            self._try(step.x, master)
            yield

    def _closes(self, step: MasterPoint | None) -> bool:
        """Take the step's bound, and say whether the sample is now solved."""
        self.bound = max(self.bound, -math.inf if step is None else step.bound)
        self.is_solved = self.cost.mean - self.bound <= self.tolerance
        return self.is_solved

    def _try(self, x: Floats, master: Master) -> float:
        """Price a decision, add its cuts, and move there unless it is worse. Returns its cost."""
        prices = self._subproblems.price(x)
        master.add_cuts(x, self.sample, prices)
        cost = self.sample.estimate(prices.costs)
        if cost.mean < self.cost.mean or self.cost.mean == math.inf:
            self.x, self.cost = x, cost
            self.infeasible_share = float(prices.is_infeasible.mean())
        return cost.mean
