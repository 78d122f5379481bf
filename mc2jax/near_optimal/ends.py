"""Finds the least and the greatest value of named quantities on a model's good solutions."""

import contextvars
import threading
from collections.abc import Iterator
from concurrent import futures

import numpy as np
from scipy import sparse

from mc2jax.caching import usable_cores
from mc2jax.errors import NoDrawsError
from mc2jax.model.problem import Floats, Indices, Mask, Problem
from mc2jax.near_optimal.extremes import Extreme, Extremes, least_on_box
from mc2jax.near_optimal.optimum import measured_target
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.results.incumbent import Infeasible
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.sampling.targets import Target
from mc2jax.stopping import stop_if_asked

# A value this near a bound, for the bound's size, may be at it. A check decides.
_NEAR = 1e-9
# A ray that moves a form this little, beside the form's own terms, may do so only by rounding.
_LEAST_SLOPE = 1e-6
# A core is worth a copy of the solver if it gets this much work, at the usual pivots for an end.
_LEAST_WORK, _USUAL_PIVOTS = SECOND / 5, 200
# Ends are dealt to each core in so many runs. Neighbours share solves, and are alike in cost.
_RUNS_PER_CORE = 16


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
        level_source: What the level then rests on.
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
        self.level_source = ""
        self.why_unproved = "Some of HiGHS's answers failed their checks; try rescaling the model."

    def form(self, end: int) -> Floats:
        """One row of `forms`, dense."""
        span = slice(self.forms.indptr[end], self.forms.indptr[end + 1])
        form = np.zeros(self.forms.shape[1])
        form[self.forms.indices[span]] = self.forms.data[span]
        return form

    def offer(self, x: Floats, among: Mask | bool = True) -> None:
        """Widen the open ends, or those `among` them, to take in a checked point."""
        values = self.forms @ x
        wider = np.flatnonzero((values < self.least) & ~self.is_proved & among)
        self.least[wider] = values[wider]
        if self.plans is not None:
            self.plans.update(dict.fromkeys(wider.tolist(), x))

    def record(self, end: int, found: Extreme, among: Mask | bool = True) -> None:
        """Take in the answer for one end. Its point or ray may serve others too."""
        if found.x is not None:
            self.offer(found.x, among)
            self.is_proved[end] = found.is_least
        if found.ray is not None:
            slopes, terms = self.forms @ found.ray, abs(self.forms) @ np.abs(found.ray)
            is_infinite = (slopes < -_LEAST_SLOPE * terms) & ~self.is_proved & among
            is_infinite[end] = True
            self.least[is_infinite] = -np.inf
            self.is_proved[is_infinite] = True


def find_ends(problem: Problem, target: Target, ends: Ends, run: RunContext) -> Iterator[Ends]:
    """Fill in `ends` for a continuous model, and yield it whenever it has changed.

    Raises:
        InputError: The model is unbounded.
        NoDrawsError: The set is empty.
    """
    target = measured_target(problem, target, run)
    good, ends.level = at_least_as_good(problem, target.limit), target.limit
    start, ends.level_source = target.start_in(good), target.level_source
    ends.optimum = start if target.level_source else None
    run.report("ranges", 0)
    try:
        extremes = Extremes(good, start)
    except Infeasible as proof:
        if ends.level is None:
            raise NoDrawsError(f"The model is infeasible. {proof}") from None
        raise NoDrawsError(
            f"No solution is as good as {ends.level:.12g}. If that is a rounded optimum, loosen it "
            f"a little. {proof}"
        ) from None
    ends.offer(extremes.start)
    yield ends
    for _ in _prove_on_all_cores(ends, extremes):
        run.report("ranges", ends.is_proved.mean())
        yield ends


def prove_ends(ends: Ends, extremes: Extremes, chosen: Indices | None = None) -> Iterator[None]:
    """Prove the open ends, and yield after each. One that is at a bound needs no solve.

    With `chosen`, only those are touched, in that order.
    """
    problem = extremes.problem
    chosen = extremes.order(ends.forms) if chosen is None else chosen
    among = np.isin(np.arange(len(ends.least)), chosen)
    stated = least_on_box(ends.forms, problem.lower, problem.upper)
    implied = extremes.lower_bounds(ends.forms)
    for end in chosen.tolist():
        if ends.is_proved[end]:
            continue
        form, least = ends.form(end), ends.least[end]
        is_near = least - implied[end] <= _NEAR * max(1.0, abs(least))
        if least <= stated[end] or (is_near and extremes.bounds_prove(form, least)):
            ends.is_proved[end] = True
        else:
            ends.record(end, extremes.minimise(form), among)
        yield


def _prove_on_all_cores(ends: Ends, extremes: Extremes) -> Iterator[None]:
    """Each core has its own solver and its own ends, so timing does not change the answer."""
    order = extremes.order(ends.forms)
    work = len(order) * _USUAL_PIVOTS * extremes.pivot_work
    cores = min(usable_cores(), len(order), int(work / _LEAST_WORK))
    if cores < 2:
        yield from prove_ends(ends, extremes, order)
        return
    runs = np.array_split(order, min(cores * _RUNS_PER_CORE, len(order)))
    is_over = threading.Event()

    def prove(core: int) -> None:
        for _ in prove_ends(ends, solvers[core], np.concatenate(runs[core::cores])):
            stop_if_asked()
            if is_over.is_set():
                return

    solvers = [extremes, *(extremes.copy() for _ in range(1, cores))]
    with futures.ThreadPoolExecutor(cores, "mc2jax") as pool:
        pending = {pool.submit(contextvars.copy_context().run, prove, n) for n in range(cores)}
        try:
            while pending:
                done, pending = futures.wait(pending, 0.1, futures.FIRST_EXCEPTION)
                for future in done:
                    future.result()
                yield
        finally:
            is_over.set()
