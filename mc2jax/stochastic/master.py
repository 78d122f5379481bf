"""The master problem: x is annealed under the Benders cuts that the J copies give."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mc2jax.optimize.continuous.annealer import solve_continuous
from mc2jax.optimize.continuous.cooling import PaddedShapes
from mc2jax.optimize.integer.packing import TreeShapes
from mc2jax.optimize.integer.search import solve_integer
from mc2jax.problem import Floats, Problem
from mc2jax.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.scenarios import TwoStageProblem, is_first_stage_cost
from mc2jax.stochastic.recourse import Recourse

_MOST_CUTS = 200


def solve_model(
    problem: Problem,
    run: RunContext,
    shapes: PaddedShapes | None = None,
    tree_shapes: TreeShapes | None = None,
) -> Iterator[Result]:
    """Yield ever better results for a model of one stage, with or without integers."""
    if problem.integrality.any():
        return solve_integer(problem, run, shapes=shapes, tree_shapes=tree_shapes)
    return solve_continuous(problem, run, shapes=shapes)


class Master:
    """Benders cuts under the copies' weighted mean recourse cost θ(x), and their minimum."""

    def __init__(
        self,
        problem: TwoStageProblem,
        recourse: Recourse,
        copies: Floats,
        weights: Floats,
        run: RunContext,
        shapes: PaddedShapes,
    ) -> None:
        self.copies, self.weights = copies, weights
        self._recourse, self._run, self._shapes = recourse, run, shapes
        # Later models have more cuts, and should still fit the first one's program.
        self._tree_shapes = TreeShapes(headroom=3)
        first, size = problem.first_stage(), problem.num_first
        is_first = is_first_stage_cost(problem)
        change = np.bincount(problem.law.columns[is_first], weights @ copies[:, is_first], size)
        self.first = first.replace(cost=first.cost + change)
        self._slopes, self._intercepts = np.zeros((0, size)), np.zeros(0)
        self._rng = np.random.default_rng(run.seed)
        shapes.reserve(first.num_rows + _MOST_CUTS + 1, size + 1)

    def value(self, x: Floats) -> float:
        """The copies' mean cost at x by the pool. Its tangent joins the cuts."""
        values, duals, _ = self._recourse.pooled(x, self.copies)
        slope = self._recourse.slope(self.copies, duals, self.weights)
        slope[np.abs(slope) < 1e-9 * np.abs(slope).max()] = 0
        mean = float(self.weights @ values)
        if mean > self._cuts_at(x).max(initial=-np.inf) + 1e-9 * (1 + abs(mean)):
            self._slopes = np.vstack([self._slopes, slope])
            self._intercepts = np.append(self._intercepts, mean - slope @ x)
        return float(self.first.objective(x)) + mean

    def _cuts_at(self, x: Floats) -> Floats:
        return self._intercepts + self._slopes @ x

    def refresh(self, x: Floats, *, everything: bool = False) -> bool:
        """Anneal the duals of some copies at x, and say whether the pool grew."""
        recourse, count = self._recourse, len(self.copies)
        everything |= recourse.has_random_costs
        chosen = self._rng.permutation(count)[: count if everything else recourse.batch]
        return recourse.grow_pool(x, self.copies[chosen])

    def model(self, centre: Floats | None = None, radius: float = np.inf) -> Problem:
        """The first stage with θ as one more variable, within `radius` of `centre`."""
        first, count = self.first, len(self._intercepts)
        middle = 0 if centre is None else centre
        return Problem(
            np.append(first.cost, 1),
            sparse.block_array(
                [[first.matrix, None], [sparse.csr_array(-self._slopes), np.ones((count, 1))]]
            ),
            np.append(first.row_lower, self._intercepts),
            np.append(first.row_upper, np.full(count, np.inf)),
            np.append(np.maximum(first.lower, middle - radius), -np.inf),
            np.append(np.minimum(first.upper, middle + radius), np.inf),
            integrality=np.append(first.integrality, 0),
            constant=first.constant,
        )

    def minimize(self, centre: Floats | None, radius: float, *, relaxed: bool) -> Result:
        """Solve `model`, after dropping the cuts that are slackest at `centre` if many."""
        if centre is not None and len(self._intercepts) > _MOST_CUTS:
            kept = np.argsort(self._cuts_at(centre))[-_MOST_CUTS:]
            self._slopes, self._intercepts = self._slopes[kept], self._intercepts[kept]
        model = self.model(centre, radius)
        model = model.replace(integrality=None) if relaxed else model
        *_, result = solve_model(model, self._run, self._shapes, self._tree_shapes)
        return result

    def descend(
        self, x: Floats, *, relaxed: bool, reserve: float
    ) -> Iterator[tuple[Floats, float]]:
        """Yield better and better x in a trust region, until the cuts predict no gain.

        It leaves the share `reserve` of the time limit to later work.
        """
        self.refresh(x)
        radius = 0.3 * max(np.abs(x).max(), 1.0) if relaxed else np.inf
        has_point = relaxed or self.first.max_violation(x) < 1e-9
        for _ in range(200):
            best = self.value(x) if has_point else np.inf
            if has_point:
                yield x, best
            found = self.minimize(x, radius if relaxed else 2 + np.abs(x).max(), relaxed=relaxed)
            if found.x is None or found.objective is None or not self._run.budget.has_left(reserve):
                return
            trial, predicted_gain = found.x[:-1], best - found.objective
            if predicted_gain < 1e-7 * max(1.0, abs(found.objective)):
                if not self.refresh(x, everything=len(self.copies) <= 20 * self._recourse.batch):
                    return
                continue
            self.refresh(trial)
            best = self.value(x) if has_point else np.inf
            # Cuts along the way cost one matrix product each, far less than solving the master.
            shares = (0.03, 0.1, 0.25, 0.5, 1) if relaxed else (1,)
            line = [x + share * (trial - x) for share in shares]
            values = [self.value(point) for point in line]
            at = int(np.argmin(values))
            if values[at] < best:
                x, has_point = line[at], True
            if at == len(line) - 1 and values[at] < best:
                radius *= 2
            elif at < 2:
                radius *= 0.7
            radius = max(radius, 1e-3 * max(np.abs(x).max(), 1.0))
