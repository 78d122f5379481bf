"""Solves a two-stage model with continuous recourse on ever larger samples of its scenarios.

Each sample starts from the last one's decision, so its first round is that decision's test on fresh
scenarios. The samples are the same whatever the time limit, which only says how far they get.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mc2jax.model.problem import Floats
from mc2jax.presolve.feasibility import find_feasible
from mc2jax.presolve.patterns import relaxation
from mc2jax.results.result import Result, Status
from mc2jax.runtime.policy import SECOND
from mc2jax.stochastic import reports
from mc2jax.stochastic.evaluation import MAX_LISTED, Sample, mean_scenario, reference_costs
from mc2jax.stochastic.master import Master
from mc2jax.stochastic.recourse import Recourse, Subproblems, Unbounded
from mc2jax.stochastic.trust_region import TrustRegionSearch

_SAMPLE_SIZES = (32, 128, 512, 2048, 8192, 32_768)
# The samples stop growing once one gains less than this share of the cost, unless all the work so
# far is slight.
_LITTLE_GAIN, _SLIGHT_WORK = 1e-4, 8 * SECOND
# A sample is begun only if there is time for this many rounds.
_FEWEST_ROUNDS = 12
# The trust region starts at these shares of the largest variable, for the first sample and later.
_FIRST_RADIUS, _LATER_RADIUS = 0.1, 0.03
# One sample's scenarios, bases and slopes take at most this much memory.
_MOST_BYTES = 4e8
# The surrogate gains cuts at these shares of each variable to either side, as far as the work goes.
_PROBES, _MOST_PROBES, _PROBED_SCENARIOS, _PROBING_WORK = (0.04, 0.01, 0.15), 24, 1024, SECOND
# EVPI and VSS are means over as many scenarios as this work prices, and at least this many.
_VALUING_WORK, _FEWEST_VALUED = SECOND, 512


def by_decomposition(recourse: Recourse, copies: int | None) -> Iterator[Result]:
    """Ever better results for a model that minimises. Raises `Infeasible` if it has no decision."""
    return _GrowingSamples(recourse, copies).results()


class _GrowingSamples:
    """The samples in turn, and the time that they may take."""

    def __init__(self, recourse: Recourse, copies: int | None) -> None:
        self._recourse, self._run, self._copies = recourse, recourse.run, copies
        self._problem, self._first = recourse.problem, recourse.problem.first_stage()
        self._rng = np.random.default_rng(self._run.seed)
        self._master = Master(self._first, self._run.hurried())
        self._seconds_each = self._seconds_to_draw = self._work_each = 0.0
        core, law = self._problem.core, self._problem.law
        bytes_each = 24 * (len(law.rows) + 2 * self._problem.num_first) + sum(core.matrix.shape)
        self._largest = int(np.clip(_MOST_BYTES / bytes_each, _SAMPLE_SIZES[0], 2**16))
        self._lists = copies is None and law.size <= min(self._largest, _SAMPLE_SIZES[-1])

    def results(self) -> Iterator[Result]:
        first, sizes = self._first, self._sizes()
        sample = self._sample(sizes[0])
        x, bound = _start(self._recourse, sample)
        yield reports.unmeasured(first, x).replace(bound=bound)
        search = self._search_on(sample, x, _FIRST_RADIUS)
        latest = self._before_test(search, bound)
        if latest.success and not sample.is_listed:
            latest = reports.estimated(first, x, search.cost, 1, search.cost).replace(bound=bound)
        yield latest
        for following in (*sizes[1:], None):
            at_start = search.cost.mean
            for _ in search.rounds(self._master):
                self._report(search)
                if search.sample.is_listed or not latest.success:
                    yield self._before_test(search, bound)
                if not self._affords(2 * search.sample.size, has_begun=True):
                    break
            if search.sample.is_listed:
                latest = self._before_test(search, bound)
                yield latest
                break
            if following and not self._is_worthwhile(search, at_start, following):
                following = None
            sample = self._sample(following) if following else self._test_sample(search.sample.size)
            fresh = self._search_on(sample, search.x, _LATER_RADIUS)
            latest = self._after_test(search, fresh, latest).replace(bound=bound)
            yield latest
            if following is None:
                break
            search = fresh
        if latest.objective is not None:
            latest = self._with_evpi_and_vss(latest, search)
            yield latest
            yield self._with_probes(latest, search)

    def _sizes(self) -> list[int]:
        last = int(self._problem.law.size) if self._lists else self._copies
        if last is None:
            return [size for size in _SAMPLE_SIZES if size <= self._largest]
        return [*(size for size in _SAMPLE_SIZES if 4 * size <= last), last]

    def _sample(self, size: int) -> Sample:
        law = self._problem.law
        is_all = self._lists and size == law.size
        return Sample.listed(law) if is_all else self._drawn(size)

    def _drawn(self, size: int) -> Sample:
        """A user's sampler may take longer than the pivots, so it is timed too."""
        began = self._run.budget.elapsed
        sample = Sample.drawn(self._problem.law, self._rng, size)
        self._seconds_to_draw = (self._run.budget.elapsed - began) / size
        return sample

    def _test_sample(self, copies: int) -> Sample:
        """As many fresh scenarios as there is time for, up to four times the copies."""
        size = min(max(4 * copies, 4096), self._largest)
        while size > 64 and not self._affords(size, has_begun=True):
            size //= 2
        return self._drawn(size)

    def _search_on(self, sample: Sample, x: Floats, radius: float) -> TrustRegionSearch:
        """Price x on a new sample, and learn from that what a scenario costs."""
        budget, count = self._run.budget, len(sample.weights)
        began, spent = budget.elapsed, self._recourse.work
        search = TrustRegionSearch(self._recourse, sample, x, radius * (np.abs(x).max() or 1.0))
        self._seconds_each = (budget.elapsed - began) / count + self._seconds_to_draw
        self._work_each = (self._recourse.work - spent) / count
        return search

    def _affords(self, count: int, *, has_begun: bool = False) -> bool:
        """Whether there is time to solve so many scenarios, and to test the decision afterwards."""
        budget = self._run.budget
        if budget.limit:
            reserve = min(0.15 * budget.limit, 5000 * self._seconds_each)
            return 1.3 * count * self._seconds_each + reserve < budget.remaining
        work = self._recourse.work + self._master.work + count * self._work_each
        return has_begun or self._copies is not None or work < budget.planned * SECOND

    def _is_worthwhile(self, search: TrustRegionSearch, at_start: float, following: int) -> bool:
        """Whether to go on to a larger sample."""
        solves = _FEWEST_ROUNDS * following
        if not self._affords(solves):
            return False
        if self._copies or self._problem.law.size <= MAX_LISTED:
            return True
        is_slight = self._recourse.work + solves * self._work_each < _SLIGHT_WORK
        has_gained = at_start - search.cost.mean > _LITTLE_GAIN * abs(search.cost.mean)
        return is_slight or has_gained or search.sample.size < 512

    def _report(self, search: TrustRegionSearch) -> None:
        budget, size = self._run.budget, search.sample.size
        by_size = math.log(size) / math.log(4 * self._sizes()[-1])
        phase = f"{size:,} copies, cost {search.cost.mean:.8g}"
        self._run.report(phase, max(by_size, budget.elapsed / (budget.limit or math.inf)))

    def _before_test(self, search: TrustRegionSearch, bound: float | None) -> Result:
        """The result so far, which has a cost only if the sample holds every scenario."""
        if search.cost.mean == math.inf:
            return Result(Status.NO_SOLUTION, names=self._first.names)
        if not search.sample.is_listed:
            return reports.unmeasured(self._first, search.x).replace(bound=bound)
        bound = max(search.bound, -math.inf if bound is None else bound)
        result = reports.exact(self._problem, search.x, search.cost.mean, bound)
        return result.replace(surrogate=self._master.model()) if self._master.work else result

    def _after_test(
        self, search: TrustRegionSearch, fresh: TrustRegionSearch, earlier: Result
    ) -> Result:
        """The decision with its cost on fresh scenarios, and its own sample's bounds."""
        if fresh.cost.mean == math.inf:
            return reports.without_recourse(fresh.infeasible_share)
        if search.cost.mean == math.inf and search.infeasible_share:
            return reports.without_recourse(search.infeasible_share)
        own, size = search.cost, search.sample.size
        result = reports.estimated(self._first, search.x, own, size, fresh.cost)
        result = result.replace(surrogate=self._master.model())
        # The sample's least cost is at most its cost at the true optimum, which has no bias. A
        # decision that is fitted to the sample can hide that cost's spread, but not on a fresh one.
        error = max(own.error, fresh.cost.error * math.sqrt(fresh.sample.size / size))
        low = search.bound - own._replace(error=error).margin(0.95)
        if not search.is_solved and earlier.statistical_bound is not None:
            low = earlier.statistical_bound
        sampled = search.bound if math.isfinite(search.bound) else None
        return reports.with_statistical_bound(result, low).replace(sampled_bound=sampled)

    def _with_evpi_and_vss(self, result: Result, search: TrustRegionSearch) -> Result:
        self._run.report("valuing the information", 0.95)
        sample, cost = search.sample, search.cost.mean
        if not sample.is_listed:
            size = min(int(_VALUING_WORK / self._work_each), sample.size)
            sample = self._drawn(max(size, _FEWEST_VALUED))
            prices = Subproblems(self._recourse, sample.scenarios).price(search.x)
            cost = sample.estimate(prices.costs).mean
        if cost < math.inf:
            return reference_costs(self._recourse, sample).added_to(result, cost)
        return result

    def _with_probes(self, result: Result, search: TrustRegionSearch) -> Result:
        """Add cuts from around x to the surrogate, which the search may have left flat there."""
        first, sample, x = self._first, search.sample, search.x
        if sample.size > _PROBED_SCENARIOS:
            sample = self._drawn(_PROBED_SCENARIOS)
        count = min(int(_PROBING_WORK / (len(sample.weights) * self._work_each)), _MOST_PROBES)
        if not self._master.work or count < 2 or not self._affords((count + 1) * sample.size):
            return result
        subproblems = Subproblems(self._recourse, sample.scenarios)
        steps = np.abs(x) + (np.abs(x).mean() or 1)
        moves = (share * steps * axis for share in _PROBES for axis in np.eye(len(x)))
        nearby = itertools.islice((x + side * move for move in moves for side in (1, -1)), count)
        points = np.clip([x, *nearby], first.lower, first.upper)
        probes = [(point, subproblems.price(point)) for point in points]
        return result.replace(surrogate=self._master.model_with(sample, probes))


def _start(recourse: Recourse, sample: Sample) -> tuple[Floats, float | None]:
    """The relaxation's decision for the mean scenario, and the bound that it may give."""
    problem = recourse.problem
    x = find_feasible(relaxation(problem.first_stage()))
    try:
        prices = Subproblems(recourse, mean_scenario(problem.law, sample)).price(None)
    except Unbounded:
        return x, None
    if prices.is_infeasible[0]:
        return x, None
    # The recourse cost is convex in h and T, so their known mean bounds it (Jensen).
    is_bound = problem.law.sampler is None and (problem.law.columns < problem.num_first).all()
    return prices.decisions[0], float(prices.bounds[0]) if is_bound else None
