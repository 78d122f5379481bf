"""Samples of scenarios, expected costs with their errors, and what the uncertainty is worth."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from mc2jax.model.problem import SEMICONTINUOUS, Floats, Indices
from mc2jax.model.scenario_laws import Law
from mc2jax.results.result import Result
from mc2jax.runtime.policy import SECOND
from mc2jax.stochastic.recourse import Recourse, Subproblems, Unbounded, Unsolved

# A sample has this many groups. Each gets cuts of its own, and their spread gives the error.
GROUPS = 32
# The most scenarios in an equivalent. With no more than this, samples grow until they hold all.
MAX_LISTED = 10_000
# The work for all the trees of one sample, and the least and most for one of them.
_SAMPLE_WORK, _TREE_WORK = 40 * SECOND, (SECOND / 50, 2 * SECOND)


class Estimate(NamedTuple):
    """An expected cost, and its standard error from so many groups. The error is 0 if exact."""

    mean: float
    error: float
    groups: int

    def margin(self, level: float) -> float:
        """How far to one side the true mean lies at most, with that confidence."""
        return self.error * float(scipy.special.stdtrit(max(self.groups - 1, 1), level))

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean - self.margin(0.975), self.mean + self.margin(0.975)


class Sample(NamedTuple):
    """Scenarios, shape (J, k), with their weights and groups. They are all there are if listed."""

    scenarios: Floats
    weights: Floats
    groups: Indices
    is_listed: bool

    @classmethod
    def listed(cls, law: Law) -> "Sample":
        scenarios, weights = law.listed()
        return cls(scenarios, weights, np.arange(len(weights)) % GROUPS, True)

    @classmethod
    def drawn(cls, law: Law, rng: np.random.Generator, count: int) -> "Sample":
        """Each group is a Latin hypercube. The extreme scenarios follow, with no weight.

        They keep x where their recourse is feasible.
        """
        scenarios = np.vstack([law.draw_sliced(rng, count, min(count, GROUPS)), law.extremes()])
        weights = (np.arange(len(scenarios)) < count) / count
        return cls(scenarios, weights, np.arange(len(scenarios)) % min(count, GROUPS), False)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def tree_work(self) -> float:
        """The most work that one scenario's tree may take."""
        return float(np.clip(_SAMPLE_WORK / len(self.weights), *_TREE_WORK))

    def estimate(self, costs: Floats) -> Estimate:
        """The mean of a cost for each scenario. It is infinite if any of them is."""
        shares = np.bincount(self.groups, self.weights)
        if not np.isfinite(costs).all():
            return Estimate(float(costs[~np.isfinite(costs)].max()), 0.0, len(shares))
        mean = float(self.weights @ costs)
        if self.is_listed or len(shares) == 1:
            return Estimate(mean, 0.0 if self.is_listed else math.inf, len(shares))
        means = np.bincount(self.groups, self.weights * costs) / shares
        return Estimate(mean, float(means.std(ddof=1)) / math.sqrt(len(shares)), len(shares))


class ReferenceCosts(NamedTuple):
    """The expected costs with foresight (wait-and-see), and of the mean scenario's decision."""

    with_foresight: float | None = None
    of_mean_decision: float | None = None

    def added_to(self, result: Result, cost: float) -> Result:
        """The result with `evpi` and `vss`, for a decision with this cost on the same scenarios."""
        low, high = self
        evpi = None if low is None else _gain(cost, low)
        return result.replace(evpi=evpi, vss=None if high is None else _gain(high, cost))


def _gain(dearer: float, cheaper: float) -> float:
    return 0.0 if math.isclose(dearer, cheaper, rel_tol=1e-12) else dearer - cheaper


def mean_scenario(law: Law, sample: Sample) -> Floats:
    """The law's mean, or failing that the sample's, shape (1, k)."""
    mean = law.mean()
    return (sample.weights @ sample.scenarios if mean is None else mean)[None]


def reference_costs(recourse: Recourse, sample: Sample) -> ReferenceCosts:
    """Solve each scenario by itself, and price the decision that is best for the mean scenario."""
    problem = recourse.problem
    if (problem.core.integrality >= SEMICONTINUOUS).any():
        return ReferenceCosts()
    tree_work = sample.tree_work * bool(problem.core.integrality.any())

    def expected(x: Floats | None) -> float | None:
        costs = []
        # A part at a time, so as to give up at the first tree that is too large.
        step = 8 if tree_work else len(sample.weights)
        for start in range(0, len(sample.weights), step):
            part = Subproblems(recourse, sample.scenarios[start : start + step])
            prices = part.price(x, tree_work)
            if not prices.is_complete.all():
                return None
            costs.append(prices.costs)
        return sample.estimate(np.concatenate(costs)).mean

    with_foresight = of_mean_decision = None
    try:
        for_mean = Subproblems(recourse, mean_scenario(problem.law, sample)).price(None, tree_work)
        if not for_mean.is_complete[0]:
            return ReferenceCosts()
        if np.isfinite(for_mean.costs[0]):
            of_mean_decision = expected(for_mean.decisions[0])
        with_foresight = expected(None)
    except (Unbounded, Unsolved):
        pass
    return ReferenceCosts(None if with_foresight == math.inf else with_foresight, of_mean_decision)
