"""Finds the least and the greatest value of named quantities on a model's good solutions."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError, NoDrawsError
from mc2jax.linear.annealer import solve_continuous
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.extremes import Extreme, Extremes, least_on_box
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.reduction import require_size
from mc2jax.results.incumbent import Infeasible
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.targets import Target

# A value this near a bound, for the bound's size, may be at it. A check decides.
_NEAR = 1e-9
# A ray that moves a form this little, beside the form's own terms, may do so only by rounding.
_LEAST_SLOPE = 1e-6


class Ends:
    """The 2k ends of k quantities, as far as they are known: first the lower, then the upper.

    Each end is the least value of a linear form, which for an upper end is minus the quantity.
    It is *open* until it is proved. A value is set before its proof, so the state is true whenever
    the work is cut short.

    Attributes:
        forms: Shape (2k, n).
        least: The least value of each form at a checked point, or minus infinity by a ray.
        is_proved: Whether it is shown that no solution has less.
        plans: If they are kept, the point of each value, shape (n,). For an infinite end it is
            the best finite one. Ends share their points.
        level: The objective value that no solution is worse than, if there is one.
        optimum: The best solution, if the level was measured from it.
        why_unproved: Why an end may lack its proof when the work is done.
    """

    def __init__(self, quantities: sparse.csr_array, *, keep_plans: bool = False) -> None:
        self.forms = sparse.vstack([quantities, -quantities], format="csr")
        count = self.forms.shape[0]
        self.least = np.full(count, np.inf)
        self.is_proved = np.zeros(count, bool)
        self.plans: dict[int, Floats] | None = {} if keep_plans else None
        self.level: float | None = None
        self.optimum: Floats | None = None
        self.why_unproved = "Some of HiGHS's answers failed their checks; try rescaling the model."

    def form(self, end: int) -> Floats:
        """One row of `forms`, dense."""
        span = slice(self.forms.indptr[end], self.forms.indptr[end + 1])
        form = np.zeros(self.forms.shape[1])
        form[self.forms.indices[span]] = self.forms.data[span]
        return form

    def offer(self, x: Floats) -> None:
        """Widen the open ends to take in a checked point."""
        values = self.forms @ x
        wider = np.flatnonzero((values < self.least) & ~self.is_proved)
        self.least[wider] = values[wider]
        if self.plans is not None:
            self.plans.update(dict.fromkeys(wider.tolist(), x))

    def record(self, end: int, found: Extreme) -> None:
        """Take in the answer for one end. Its point or ray may serve others too."""
        if found.x is not None:
            self.offer(found.x)
            self.is_proved[end] = found.is_least
        if found.ray is not None:
            slopes, terms = self.forms @ found.ray, abs(self.forms) @ np.abs(found.ray)
            is_infinite = (slopes < -_LEAST_SLOPE * terms) & ~self.is_proved
            is_infinite[end] = True
            self.least[is_infinite] = -np.inf
            self.is_proved[is_infinite] = True


def find_ends(problem: Problem, target: Target, ends: Ends, run: RunContext) -> Iterator[Ends]:
    """Fill in `ends` for a continuous model, and yield it whenever it has changed.

    Raises:
        InputError: The model is unbounded, or too large for our solver.
        NoDrawsError: The set is empty.
    """
    ends.level, ends.optimum = _level_and_optimum(problem, target, run)
    good = at_least_as_good(problem, ends.level)
    try:
        extremes = Extremes(good)
    except Infeasible as proof:
        if ends.level is None:
            raise NoDrawsError(f"The model is infeasible. {proof}") from None
        raise NoDrawsError(
            f"No solution is as good as {ends.level:.12g}. If that is a rounded optimum, loosen it "
            f"a little. {proof}"
        ) from None
    ends.offer(extremes.start)
    yield ends
    for _ in prove_ends(ends, extremes):
        run.report("ranges", ends.is_proved.mean())
        yield ends


def prove_ends(ends: Ends, extremes: Extremes) -> Iterator[None]:
    """Prove the open ends, and yield after each. One that is at a bound needs no solve."""
    problem = extremes.problem
    stated = least_on_box(ends.forms, problem.lower, problem.upper)
    implied = extremes.lower_bounds(ends.forms)
    for end in extremes.order(ends.forms):
        if ends.is_proved[end]:
            continue
        form, least = ends.form(end), ends.least[end]
        is_near = least - implied[end] <= _NEAR * max(1.0, abs(least))
        if least <= stated[end] or (is_near and extremes.bounds_prove(form, least)):
            ends.is_proved[end] = True
        else:
            ends.record(end, extremes.minimise(form))
        yield


def _level_and_optimum(
    problem: Problem, target: Target, run: RunContext
) -> tuple[float | None, Floats | None]:
    if not target.is_near_optimal:
        return None, None
    if target.limit is not None:
        return target.limit, None
    try:
        require_size(problem)
    except InputError as error:
        raise InputError(
            f"cannot find the optimum, as {error}. Ranges have no such limit: take the optimum "
            "from another solver, and give the worst objective value to allow as level (--level)"
        ) from None
    run.report("finding the optimum", 0)
    *_, best = solve_continuous(problem, run)
    return target.level(problem, best), best.x
