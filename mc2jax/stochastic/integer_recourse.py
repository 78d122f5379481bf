"""Anneals a small first stage whose recourse has integers, pricing it scenario by scenario.

No cut describes such a cost, so a Metropolis chain moves the variables that the second stage sees,
and each scenario's own tree says what a move is worth.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.model.multi_stage import MAX_EQUIVALENT_SIZE
from mc2jax.model.problem import INTEGER, SEMICONTINUOUS, Floats, Indices, Problem
from mc2jax.model.scenario_laws import COST, RIGHT_SIDE, Law
from mc2jax.model.two_stage import TwoStageProblem
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Result
from mc2jax.runtime.policy import SECOND
from mc2jax.stochastic import reports
from mc2jax.stochastic.evaluation import Estimate, Sample, mean_scenario, reference_costs
from mc2jax.stochastic.recourse import Recourse, Subproblems, Unbounded

# A first stage is small if the second sees at most this many of its variables.
MOST_LINKED = 32
# Up to this many scenarios are listed. Of more, this many are drawn.
_MOST_LISTED, _DEFAULT_COPIES = 1000, 256
# The scenarios whose own decisions are tried as starts, and the chain's length.
_MOST_STARTS, _MOVES_PER_VARIABLE = 16, 150
# The work for one move's trees, and the least for one of them.
_MOVE_WORK, _LEAST_TREE_WORK = 4 * SECOND, SECOND / 250
# The temperature falls between these shares of what foresight would gain, and the longest step
# between these shares of a variable's range.
_TEMPERATURE, _STEP = (0.1, 1e-3), (0.4, 0.04)


def linked_variables(problem: TwoStageProblem) -> Indices:
    """The first-stage variables that appear in the second stage's rows."""
    law, size = problem.law, problem.num_first
    fixed = problem.core.matrix[problem.num_first_rows :, :size].indices
    is_link = (law.rows != COST) & (law.columns != RIGHT_SIDE) & (law.columns < size)
    return np.union1d(fixed, law.columns[is_link]).astype(np.intp)


def has_small_first_stage(problem: TwoStageProblem) -> bool:
    is_plain = (problem.core.integrality < SEMICONTINUOUS).all()
    return bool(is_plain) and 0 < len(linked_variables(problem)) <= MOST_LINKED


def by_scenarios(recourse: Recourse, copies: int | None) -> Iterator[Result]:
    """Yield ever better results for a model that minimises, or none if no decision is found."""
    problem, first = recourse.problem, recourse.problem.first_stage()
    law, rng = problem.law, np.random.default_rng(recourse.run.seed)
    is_listed = copies is None and law.size <= _MOST_LISTED
    sample = Sample.listed(law) if is_listed else Sample.drawn(law, rng, copies or _DEFAULT_COPIES)
    chain = _Chain(recourse, sample, rng)
    try:
        relaxed = Subproblems(recourse, sample.scenarios).price(None)
        if relaxed.is_infeasible.any():
            raise Infeasible("")
        floor = sample.estimate(relaxed.bounds)
    except Unbounded:
        floor = Estimate(-math.inf, 0.0, 1)

    for _ in chain.improvements():
        if is_listed:
            yield reports.exact(problem, chain.best, chain.least, floor.mean)
        else:
            yield reports.unmeasured(first, chain.best)
    if chain.least == math.inf:
        return

    def costs_on(sample: Sample) -> Floats:
        return Subproblems(recourse, sample.scenarios).price(chain.best, sample.tree_work).costs

    own, surrogate = sample.estimate(costs_on(sample)), None
    if len(sample.weights) * problem.core.matrix.nnz <= MAX_EQUIVALENT_SIZE:
        surrogate = problem.equivalent(sample.scenarios, sample.weights)
    if is_listed:
        cost = min(own.mean, chain.least)
        result = reports.exact(problem, chain.best, cost, floor.mean)
    else:
        count, sample = sample.size, Sample.drawn(law, rng, max(2 * sample.size, 1024))
        costs = costs_on(sample)
        fresh, low = sample.estimate(costs), floor.mean - floor.margin(0.95)
        if (cost := fresh.mean) == math.inf:
            yield reports.without_recourse(float(np.isinf(costs).mean()))
            return
        result = reports.estimated(first, chain.best, own, count, fresh)
        result = reports.with_statistical_bound(result, low)
    result = result.replace(surrogate=surrogate)
    yield result
    yield reference_costs(recourse, sample).added_to(result, cost)


class _Chain:
    """A Metropolis chain on the decisions, and the `best` that it has met, which costs `least`."""

    def __init__(self, recourse: Recourse, sample: Sample, rng: np.random.Generator) -> None:
        self._recourse, self._sample, self._rng = recourse, sample, rng
        problem = recourse.problem
        self._first, self._linked = problem.first_stage(), linked_variables(problem)
        self._is_whole = self._first.integrality[self._linked] == INTEGER
        self._limits = self._first.lower[self._linked], self._first.upper[self._linked]
        self._subproblems = Subproblems(recourse, sample.scenarios)
        projection = Recourse(_projection(self._first, self._linked), recourse.run)
        self._nearest = Subproblems(projection, np.zeros((1, len(self._linked))))
        self._tree_work = max(_MOVE_WORK / len(sample.weights), _LEAST_TREE_WORK)
        self._projected: dict[bytes, Floats | None] = {}
        self._costs: dict[bytes, float] = {}
        self._bounds: dict[bytes, float] = {}
        self.best, self.least = np.zeros(problem.num_first), math.inf

    def improvements(self) -> Iterator[None]:
        """Start from the best of some scenarios' own decisions, and cool. Yields at each gain."""
        run, sample = self._recourse.run, self._sample
        some = sample.scenarios[self._rng.permutation(sample.size)[:_MOST_STARTS]]
        some = np.vstack([mean_scenario(self._recourse.problem.law, sample), some])
        with_foresight = Subproblems(self._recourse, some).price(None, sample.tree_work / 4)
        is_found = np.isfinite(with_foresight.costs)
        if not is_found.any():
            return
        seen = with_foresight.decisions[is_found][:, self._linked]
        for target in (seen.mean(axis=0), seen.max(axis=0), *seen):
            if self._keeps(*self._tried(target, self.least)):
                yield
        if self.least == math.inf:
            return
        at_best = Subproblems(self._recourse, some).price(self.best, self._tree_work)
        regrets = np.abs(at_best.costs[is_found] - with_foresight.costs[is_found])
        mean_regret = np.nan_to_num(regrets, posinf=0).mean()
        sizes = np.abs(seen).max(axis=0) + (np.abs(seen).mean() or 1.0)
        spans = np.minimum(self._limits[1] - self._limits[0], sizes)

        x, cost, moves = self.best, self.least, _MOVES_PER_VARIABLE * len(self._linked)
        budget = run.budget.part(0.85)
        for move in range(moves):
            by_work = self._recourse.work / (SECOND * budget.planned)
            progress = max(move / moves, budget.elapsed / budget.limit if budget.limit else by_work)
            if progress >= 1:
                return
            run.report(f"annealing the first stage, cost {self.least:.8g}", progress)
            temperature = mean_regret * _between(_TEMPERATURE, progress)
            ceiling = cost + temperature * self._rng.exponential()
            target = self._moved(x[self._linked], spans * _between(_STEP, progress))
            trial, found = self._tried(target, ceiling)
            if found <= ceiling:
                x, cost = trial, found
            if self._keeps(trial, found):
                yield

    def _moved(self, values: Floats, steps: Floats) -> Floats:
        """Step in one variable, pass that step on to a second, or hand over all of the first."""
        rng, values = self._rng, values.copy()
        i, j = rng.integers(len(values), size=2)
        step, kind = steps[i] * rng.normal() * 10 ** -rng.random(), rng.random()
        if self._is_whole[i]:
            step = math.copysign(math.ceil(abs(step)), step)
        if kind > 0.8:
            step = np.clip(0, self._limits[0][i], self._limits[1][i]) - values[i]
        if not self._limits[0][i] < values[i] < self._limits[1][i] and kind <= 0.8:
            step = abs(step) if values[i] <= self._limits[0][i] else -abs(step)
        values[i] += step
        if i != j and kind > 0.5:
            values[j] -= step
        return np.clip(values, *self._limits)

    def _tried(self, target: Floats, ceiling: float) -> tuple[Floats, float]:
        """The decision nearest a target, and its cost. That may be infinite if over the ceiling."""
        if target.tobytes() not in self._projected:
            self._nearest.scenarios[0] = target
            found = self._nearest.price(None, 10 * _LEAST_TREE_WORK)
            point = found.decisions[0] + 0.0
            is_feasible = found.costs[0] < math.inf and certificates.is_feasible(self._first, point)
            self._projected[target.tobytes()] = point if is_feasible else None
        x = self._projected[target.tobytes()]
        if x is None:
            return self.best, math.inf
        key = x.tobytes()
        if key not in self._bounds:
            self._bounds[key] = self._sample.estimate(self._subproblems.price(x).costs).mean
        if key not in self._costs and self._bounds[key] < ceiling:
            costs = self._subproblems.price(x, self._tree_work).costs
            self._costs[key] = self._sample.estimate(costs).mean
        return x, self._costs.get(key, math.inf)

    def _keeps(self, x: Floats, cost: float) -> bool:
        if is_better := cost < self.least:
            self.best, self.least = x, cost
        return is_better


def _between(ends: tuple[float, float], progress: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** progress)


def _projection(first: Problem, linked: Indices) -> TwoStageProblem:
    """The cheapest decision whose linked variables are nearest a target, which is the scenario."""
    count, price = len(linked), 1e3 * (np.abs(first.cost).max() or 1.0)
    picks = sparse.eye_array(first.num_variables, format="csr")[linked]
    misses = sparse.eye_array(count)
    core = Problem(
        np.append(first.cost, np.full(2 * count, price)),
        sparse.block_array([[first.matrix, None, None], [picks, misses, -misses]]),
        np.append(first.row_lower, np.zeros(count)),
        np.append(first.row_upper, np.zeros(count)),
        np.append(first.lower, np.zeros(2 * count)),
        np.append(first.upper, np.full(2 * count, np.inf)),
        integrality=np.append(first.integrality, np.zeros(2 * count)),
    )
    targets = Law(first.num_rows + np.arange(count), np.full(count, RIGHT_SIDE))
    return TwoStageProblem(core, first.num_variables, first.num_rows, targets)
