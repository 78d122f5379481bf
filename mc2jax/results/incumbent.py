"""From points, bounds and proofs to a `Result`, whose claims are checked here."""

import math

import numpy as np

from mc2jax.checks import certificates
from mc2jax.model.problem import INTEGER, Floats, Problem
from mc2jax.results.result import Pool, Result, Status
from mc2jax.results.tables import leading_terms


class Infeasible(Exception):
    """The feasible set is empty. `multipliers` of the rows prove it, if it has any."""

    def __init__(self, reason: str, multipliers: Floats | None = None) -> None:
        super().__init__(reason)
        self.multipliers = multipliers


class Incumbent:
    """The best checked point and bound so far.

    Attributes:
        energy: The objective at `x`, signed so that less is better.
        breach: How far `x` breaks limits that `problem` does not hold, such as nonlinear ones.
    """

    def __init__(self, problem: Problem, pool_size: int = 0) -> None:
        """With a `pool_size`, it also keeps that many points that differ in a discrete variable."""
        self.problem, self._pool_size = problem, pool_size
        self.x: Floats | None = None
        self.energy = self.breach = math.inf
        self.bound: float | None = None
        self.duals: Floats | None = None
        self._pool: dict[bytes, tuple[float, Floats]] = {}
        self._completed: bytes | None = None

    def offer(self, x: Floats, objective: float | None = None, breach: float = 0.0) -> bool:
        """Keep `x` if it is feasible and better, and say whether it was.

        `objective` and `breach` are for a model of which `problem` is only the linear part.
        """
        energy = self.problem.sign * (self.problem.objective(x) if objective is None else objective)
        if not self.improves(energy, breach) or not self.is_feasible(x):
            return False
        self._take(x, energy, breach)
        return True

    def offer_all(self, points: Floats) -> None:
        """Offer each row, to the pool as well."""
        # Adding 0 turns -0 into 0, which the pool would take for another value.
        problem, points = self.problem, points + 0.0
        points = points[certificates.are_feasible(problem, points)]
        for x, energy in zip(points, problem.sign * problem.objective(points), strict=True):
            pattern = self._pattern(x)
            if pattern == self._completed:
                continue
            if self.improves(energy, 0.0):
                self._take(x, energy, 0.0)
            if energy < self._pool.get(pattern, (math.inf,))[0]:
                self._pool[pattern] = energy, x
        ranked = sorted(self._pool.items(), key=lambda item: item[1][0])
        self._pool = dict(ranked[: self._pool_size])

    def offer_completion(self, x: Floats) -> None:
        """Offer a point with the best continuous part for its integers.

        It replaces a point with the same integers that is better only by a larger violation, unless
        the bound would then no longer prove the incumbent optimal.
        """
        problem, best, pattern = self.problem, self.x, self._pattern(x + 0.0)
        if best is not None and pattern == self._pattern(best) and self.is_feasible(x):
            is_nearer = problem.max_violation(x) < problem.max_violation(best)
            is_proved = certificates.closes_gap(problem, problem.objective(x), self.bound)
            if is_nearer and (is_proved or not self.is_optimal):
                self._completed, self.energy = None, math.inf
                self._pool.pop(pattern, None)
                others = [point for _, point in self._pool.values()]
                self.offer_all(np.array([x, *others]))
                self._completed = pattern
        self.offer_all(x[None])

    def _pattern(self, x: Floats) -> bytes:
        """The integers' values, and which semi-continuous variables are not zero."""
        codes = self.problem.integrality
        return np.where(codes & INTEGER, x, x != 0)[codes > 0].tobytes()

    @property
    def pool_threshold(self) -> float:
        """The energy that a point must beat to join the pool."""
        kept = [energy for energy, _ in self._pool.values()]
        return kept[-1] if len(kept) == self._pool_size > 0 else math.inf

    def is_feasible(self, x: Floats) -> bool:
        return certificates.is_feasible(self.problem, x)

    def offer_bound(self, bound: float | None, duals: Floats | None = None) -> None:
        """Keep a checked bound if it is tighter."""
        sign = self.problem.sign
        if bound is not None and (self.bound is None or sign * bound > sign * self.bound):
            self.bound, self.duals = bound, duals

    def offer_certified(self, x: Floats, duals: Floats, bound: float | None) -> bool:
        """Take a point whose own bound proves it optimal, over any that is better by rounding."""
        objective = float(self.problem.objective(x))
        if not (certificates.closes_gap(self.problem, objective, bound) and self.is_feasible(x)):
            return False
        self._take(x, self.problem.sign * objective, 0.0)
        self.bound, self.duals = bound, duals
        return True

    @property
    def has_solution(self) -> bool:
        return self.breach <= certificates.FEASIBILITY_TOLERANCE

    @property
    def is_optimal(self) -> bool:
        objective = self.problem.sign * self.energy
        return self.has_solution and certificates.closes_gap(self.problem, objective, self.bound)

    def result(self, message: str = "") -> Result:
        problem, bound = self.problem, self.bound
        if self.x is None or not self.has_solution:
            return _named_result(problem, Status.NO_SOLUTION, message).replace(bound=bound)
        objective, is_optimal = problem.sign * self.energy + 0.0, self.is_optimal
        if bound is not None and problem.sign * bound > self.energy:
            # Rounding can carry a tight bound just past the objective, but no further.
            if not is_optimal:
                message = (
                    f"The point is feasible only within the tolerance: it beats {bound:.10g}, "
                    "which bounds every exact solution. Try rescaling the model."
                )
            bound = objective if is_optimal else None
        result = _named_result(problem, Status.OPTIMAL if is_optimal else Status.FEASIBLE, message)
        result = result.replace(
            x=self.x,
            objective=objective,
            bound=None if bound is None else bound + 0.0,
            max_violation=max(problem.max_violation(self.x), self.breach),
        )
        if self.duals is not None:
            reduced_costs = problem.gradient(self.x) - problem.matrix.T @ self.duals
            result = result.replace(duals=self.duals + 0.0, reduced_costs=reduced_costs + 0.0)
        if self._pool:
            points = np.array([x for _, x in self._pool.values()])
            result = result.replace(pool=Pool(points, problem.objective(points)))
        return result

    def improves(self, energy: float, breach: float) -> bool:
        """Whether such a point would be kept. A smaller breach counts before the energy."""
        # Well inside the tolerance, so that the objective gains nothing visible from using it.
        negligible = 1e-2 * certificates.FEASIBILITY_TOLERANCE
        rank, best = (max(breach, negligible), energy), (max(self.breach, negligible), self.energy)
        return math.isfinite(energy) and rank < best

    def _take(self, x: Floats, energy: float, breach: float) -> None:
        self.x, self.energy, self.breach = x + 0.0, float(energy), breach


def checked_decision(region: Problem, x: Floats, message: str) -> Result:
    """The result for a decision whose value is measured elsewhere, if it keeps the limits."""
    if not certificates.is_feasible(region, x):
        return Result(Status.NO_SOLUTION, names=region.names)
    violation = region.max_violation(x)
    return Result(Status.FEASIBLE, message, x + 0.0, max_violation=violation, names=region.names)


def infeasible(problem: Problem, proof: Infeasible) -> Result:
    result = _named_result(problem, Status.INFEASIBLE)
    return result.replace(message=f"{result.message} {proof}", ray=proof.multipliers)


def unbounded(problem: Problem, ray: Floats) -> Result:
    result = _named_result(problem, Status.UNBOUNDED)
    advice = f"Add a limit that stops it: {leading_terms(problem.names, ray)}."
    return result.replace(message=f"{result.message} {advice}", ray=ray / np.abs(ray).max() + 0.0)


def _named_result(problem: Problem, status: Status, message: str = "") -> Result:
    return Result(status, message, names=problem.names, row_names=problem.row_names)
