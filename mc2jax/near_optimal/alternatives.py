"""One call from a model to whole plans that differ as much as they can."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

from mc2jax.checks import certificates, feasibility
from mc2jax.checks.models import constraints_of
from mc2jax.errors import InputError, ModelWarning, NoDrawsError, require_count, warn_caller
from mc2jax.io.files import PathLike, require_writable
from mc2jax.io.listings import LISTING_SUFFIXES, write_alternatives
from mc2jax.model.problem import INTEGER, Floats, Problem, gapped_variables
from mc2jax.near_optimal.distances import Wanted, far_apart, step_units
from mc2jax.near_optimal.exploring import outlying_plans
from mc2jax.near_optimal.quantities import Over, Quantities, asks_for_integers, quantities_of
from mc2jax.near_optimal.ranges import FoundRanges, find_ranges
from mc2jax.near_optimal.spreading import spread_out
from mc2jax.presolve.feasibility import at_least_as_good
from mc2jax.presolve.highs import GeometryError
from mc2jax.results.alternatives import Alternatives
from mc2jax.results.ranges import Ranges, is_wide, shares_of
from mc2jax.results.tables import some_names
from mc2jax.runtime.arguments import Start, one_call, require_problem
from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import despite_ctrl_c, last_of, supervise
from mc2jax.sampling.capping import capped, optimum_caveat
from mc2jax.sampling.targets import Target

MOST_PLANS = 10_000
# The ends of each range are plans of their own, and all are held at once.
_MOST_VALUES = 2**28
# Seconds for mixing the plans after Ctrl-C, or when the time limit leaves less.
_LAST_MIXING = 1.0
# The ranges, and then the outlying plans, may each take this share of the time that is left.
_SHARE = 0.9
# With integers one search finds both, and little is left to do after it.
_INTEGER_SHARE = 0.98
_ONLY_ENDS = "The plans mix only those that attain the ranges, so they may miss trade-offs."


@one_call
def alternatives(
    problem: Problem,
    within: float | None = None,
    *,
    margin: float | None = None,
    level: float | None = None,
    over: Over | None = None,
    count: int = 200,
    cap: float | None = None,
    start: Start | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Alternatives:
    """Find whole feasible plans that span some quantities, on the feasible set or near the optimum.

    The plans reach the ends of each quantity's range, and fill the space between them evenly.
    HiGHS finds the outlying ones, with a warm solve for each direction in the quantities, and the
    rest are mixes of those. Each is checked against the model as given. Nothing is sampled, so the
    plans follow no law. A plan is within the level, but a cheaper one may have its quantities.

    With integers, a walk leads away from the best solution, by random neighbourhoods that HiGHS
    solves on all cores. A small model's solutions are listed instead. If `count` is under twice the
    number of quantities, or they are the integers, the plans are those that are farthest apart.
    Only plans with the same integers are mixed, so there may be fewer than `count`.

    Args:
        problem: From `read`, `from_cobra` or `Problem`.
        within: Keep to the solutions within this fraction of the optimum, which is found first.
            Without this, `margin` or `level`, the objective plays no part.
        margin: The same with a margin in the objective's units. Given both, the wider one counts.
        level: In place of those, the worst objective value to allow. No optimum is looked for, so
            the model may be of any size. Round another solver's optimum towards the worse side.
        over: The quantities in which the plans are to differ, given as to `ranges`; by default
            every variable. Name the few that the decision is about: with 20, the plans fill each
            range but not the plane of each pair. For a pair's whole trade-off, name it alone.
            "integers" asks for plans that differ in their integer decisions, unless a variable
            has that name.
        count: How many plans, at most 10,000. Two for each quantity reach the ends of all ranges.
        cap: Hold the variables that are unbounded on the set to ±cap. Those that the rows or the
            objective hold in are left alone, however large. The optimum is that of the model as
            given, or with integers the best within the cap.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        output: A `.csv` for each plan's objective and variables, or an `.npz`, which also gets the
            quantities and their ranges.
        seed: Without a time limit, the same seed gives the same plans.
        time_limit: Seconds for the whole call. Without one, the solves after the ranges, or the
            walk, end after about a minute's work. At the limit, or on Ctrl-C, the plans so far are
            chosen from, and a range with an end that is not proved has a `coverage` of NaN.
        device: Where the optimum is found and integer solutions are listed: "cpu", "gpu" or "tpu".
            By default JAX's own choice. It has no other effect, as HiGHS runs on the CPU.
        precision: "float32" looks for a continuous model's optimum in single precision. It has no
            other effect: HiGHS and the checks work in float64.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        `Alternatives`. A `ModelWarning` says if they are fewer or less spread out than asked for.

    Raises:
        InputError: An argument is wrong, a name fits no variable, or a quantity is unbounded. Or
            the set is to be near the optimum, and the objective is unbounded, or is
            quadratic while a quantity holds a continuous variable.
        NoDrawsError: The set is empty, or the time limit came before its first point.

    Example:
        >>> supply = Problem([2, 3], [[1, 1]], row_lower=10, names=["wind", "gas"])
        >>> found = alternatives(supply, level=24, over="gas", count=5)
        >>> sorted(found["gas"].round().tolist()), found.coverage
        ([0.0, 1.0, 2.0, 3.0, 4.0], array([1.]))
    """
    run = start_run(seed, time_limit, device=device, precision=precision, progress=progress)
    require_problem(problem)
    target = Target(0.0, within, margin, level, cap=cap).starting_at(problem, start)
    quantities = quantities_of(problem, over)
    _require_sizes(problem, quantities, count)
    if output is not None:
        require_writable(Path(output), LISTING_SUFFIXES)
    model, optimum, notes = problem, None, list[str]()
    if cap is not None:
        capping = _with_cap(problem, target, run)
        model, target, optimum, notes = last_of(run, capping, "the first plan")
    wanted = Wanted(count, in_steps=asks_for_integers(problem, over))
    ranging = run.part(_INTEGER_SHARE if problem.integrality.any() else _SHARE)
    found = find_ranges(
        model, target, quantities, ranging, keep_plans=True, optimum=optimum, wanted=wanted
    )
    ranges = found.ranges
    if (is_infinite := np.isinf(ranges.upper - ranges.lower)).any():
        raise InputError(
            f"no plans can span {some_names(ranges.names, is_infinite)}, as the range is infinite. "
            "Leave that out of over, or give cap (--cap) to box the unbounded variables"
        )
    good = at_least_as_good(model, ranges.level if model.hessian is None else None)
    search = _Search(good, quantities, found, wanted, notes)
    try:
        search.explore(run.part(_SHARE))
        search.mix(run)
    except KeyboardInterrupt:
        search.cut_short = "Interrupted"

    def delivered() -> Alternatives:
        result = search.result(problem)
        if output is not None and jax.process_index() == 0:
            write_alternatives(result, Path(output))
        return result

    result, _ = despite_ctrl_c(delivered)
    for note in search.remarks(len(result)):
        warn_caller(note, ModelWarning)
    return dataclasses.replace(result, seconds=run.budget.elapsed)


def _require_sizes(problem: Problem, quantities: Quantities, count: int) -> None:
    require_count("count", count)
    if count > MOST_PLANS:
        raise InputError(f"count is {count:,}, and the limit is {MOST_PLANS:,}")
    ends = 0 if problem.integrality.any() else 2 * len(quantities.names)
    values = (count + ends) * problem.num_variables
    if values > _MOST_VALUES:
        raise InputError(
            f"the plans would hold {values:,} values, and the limit is {_MOST_VALUES:,}: name "
            "fewer quantities in over, or ask for fewer plans"
        )


def _with_cap(
    problem: Problem, target: Target, run: RunContext
) -> Iterator[tuple[Problem, Target, Floats | None, list[str]]]:
    """Yield the capped model, its target, the optimum if that is inside the cap, and notes."""
    box, (target,), optimum = capped(problem, [target], run)
    if optimum is not None and not certificates.is_feasible(box.problem, optimum):
        optimum = None
    note = f"The cap holds {some_names(problem.names, box.is_capped)} to ±{target.cap:g}."
    note += optimum_caveat(target)
    yield box.problem, target, optimum, [note] if box.is_capped.any() else []


@dataclasses.dataclass
class _Search:
    """The plans so far, from which a result can be made whenever the work is cut short.

    Attributes:
        good: The model, held to the level.
        found: The ranges, with the plans that attain them.
        notes: What the user should know.
        cut_short: Why the mixing did not finish, if it did not.
    """

    good: Problem
    quantities: Quantities
    found: FoundRanges
    wanted: Wanted
    notes: list[str]
    cut_short: str = ""
    _outlying: list[Floats] = dataclasses.field(default_factory=list)
    _mixes: list[Floats] = dataclasses.field(default_factory=list)

    def explore(self, run: RunContext) -> None:
        """Find the plans of a continuous model that lie far out between the ends of the ranges."""
        ranges, wide = self.found.ranges, np.flatnonzero(is_wide(self.found.ranges))
        if (integers := self.found.integers) is not None:
            if self.found.interrupted and not integers.is_spanning:
                self.notes.append("Interrupted, so the plans may be nearer than they need be.")
        elif self.found.interrupted:
            self.notes.append(_ONLY_ENDS)
        elif len(wide) > 1:
            scales = sparse.diags_array(1 / (ranges.upper - ranges.lower)[wide])
            weights = sparse.csr_array(scales @ self.quantities.weights[wide])
            self._solve_directions(weights, run)

    def _solve_directions(self, weights: sparse.csr_array, run: RunContext) -> None:
        answers: list[Floats | None] = []
        solves = outlying_plans(self.good, weights, self._ends, self.wanted.plans, run)
        try:
            outcome = supervise(run, map(answers.append, solves))
        except GeometryError as error:
            self.notes.append(f"No other direction was solved, as {error}. {_ONLY_ENDS}")
            return
        answers = answers.copy()  # a solve may still be winding down
        self._outlying = [plan for plan in answers if plan is not None]
        self.found = self.found._replace(interrupted=outcome.interrupted)
        if failures := len(answers) - len(self._outlying):
            self.notes.append(
                f"{failures:,} of HiGHS's solves gave no point that passed its check, so "
                "trade-offs may be missed; try rescaling the model."
            )
        if not outcome.finished:
            self.notes.append(
                f"{outcome.cause} with {len(self._outlying):,} plans besides the ends of the "
                "ranges to mix, so trade-offs may be missed."
            )

    def mix(self, run: RunContext) -> None:
        """Make mixes of the plans that spread over the ranges, for as long as there is time."""
        if self.found.integers is not None and not self.found.integers.is_spanning:
            self._mixes = list(self._farthest_apart())
            if len(self._mixes) == self.wanted.plans or not self._can_mix:
                return
            self._mixes = []
        left = 0.0 if self.found.interrupted else run.budget.remaining
        budget = Budget(_LAST_MIXING) if left < _LAST_MIXING else run.budget
        plans, groups = self._plans, np.zeros(len(self._plans), np.intp)
        if self.found.integers is not None:
            is_off = gapped_variables(self.good) & (plans == 0)
            patterns = np.where((self.good.integrality & INTEGER > 0) | is_off, plans, np.inf)
            groups = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
        is_hurried = left < 2 * _LAST_MIXING
        mixes = spread_out(
            self._shares(plans), groups, self.wanted.plans, run.seed, is_hurried=is_hurried
        )
        constraints = constraints_of(self.good)
        for which, weights in mixes:
            # A mix lies between its parts, so integers and bounds that they share stay exact.
            parts = plans[which]
            mix = np.clip(weights @ parts, parts.min(axis=0), parts.max(axis=0))
            if feasibility.is_feasible(constraints, mix):
                self._mixes.append(mix)
            if budget.remaining <= 0 and len(self._mixes) < self.wanted.plans:
                is_interrupted = self.found.interrupted
                self.cut_short = "Interrupted" if is_interrupted else "Stopped at the time limit"
                return

    def _farthest_apart(self) -> Floats:
        values = self._shares(self._plans)
        if self.wanted.in_steps:
            values = self._plans @ self.quantities.weights.T
            values /= step_units(np.ptp(values, axis=0))
        keeps_first = self.found.ends.optimum is not None
        return self._plans[far_apart(values, self.wanted.plans, keeps_first=keeps_first).labels]

    @property
    def _can_mix(self) -> bool:
        """Whether plans with the same integers can differ in the quantities."""
        return bool((abs(self.quantities.weights) @ (self.good.integrality & INTEGER == 0)).any())

    def result(self, problem: Problem) -> Alternatives:
        """The mixes. If they were cut short, the plans themselves make up the number."""
        x = np.reshape(self._mixes, (-1, problem.num_variables))
        if self.cut_short:
            x = np.vstack([x, self._plans])
            _, firsts = np.unique(self._shares(x).round(9), axis=0, return_index=True)
            x = x[np.sort(firsts)[: self.wanted.plans]]
            x = x[certificates.are_feasible(self.good, x)]
        if not len(x):
            raise NoDrawsError("no plan passed its check; try rescaling the model")
        return Alternatives(
            x,
            problem.objective(x),
            problem.names,
            x @ self.quantities.weights.T,
            self._ranges,
            problem.max_violation(x),
            " ".join([self._ranges.message, *self.remarks(len(x))]).strip(),
            over_integers=self.wanted.in_steps,
            complete=bool(self._prover(len(x))),
            _source=self._source,
        )

    def remarks(self, delivered: int) -> list[str]:
        """The notes, and why there are fewer plans than were asked for."""
        share = f"{delivered:,} of the {self.wanted.plans:,} plans asked for"
        if self.cut_short:
            note = f"{self.cut_short} while mixing: {share}, and they may leave gaps."
            return [*self.notes, note]
        note = f"Only {share} were found to differ."
        if prover := self._prover(delivered):
            note = f"Only {share} exist: {prover} proves that no other differs in the quantities."
        return self.notes + [note] * (delivered < self.wanted.plans)

    def _prover(self, delivered: int) -> str:
        """Who proved that the plans delivered are all that differ, if anyone did."""
        integers = self.found.integers
        if integers is None or not integers.prover or self.cut_short:
            return ""
        has_room = delivered < self.wanted.plans
        is_all = has_room or delivered == len(np.unique(self._shares(self._plans).round(9), axis=0))
        return integers.prover if is_all else ""

    @property
    def _source(self) -> str:
        """Who found the plans."""
        if self.found.integers is not None:
            return f"{self.found.integers.source}; not sampled"
        return f"{len(np.unique(self._plans, axis=0)):,} of HiGHS's vertices, mixed; not sampled"

    @cached_property
    def _ends(self) -> Floats:
        """The plans that attain the ranges, each once."""
        assert self.found.ends.plans is not None
        return np.unique(list(self.found.ends.plans.copy().values()), axis=0)

    @cached_property
    def _plans(self) -> Floats:
        """All that were found, once the solves have stopped: the optimum and the ends first."""
        if self.found.integers is not None:
            return self.found.integers.x
        optimum = self.found.ends.optimum
        parts = [self._ends] if optimum is None else [optimum[None], self._ends]
        return np.vstack(parts + self._outlying)

    @cached_property
    def _ranges(self) -> Ranges:
        """The ranges, with each end that is not proved as far out as any plan has gone."""
        ranges, values = self.found.ranges, self._plans @ self.quantities.weights.T
        least, greatest = values.min(axis=0), values.max(axis=0)
        return dataclasses.replace(
            ranges,
            lower=np.where(ranges.lower_proved, ranges.lower, np.minimum(ranges.lower, least)),
            upper=np.where(ranges.upper_proved, ranges.upper, np.maximum(ranges.upper, greatest)),
        )

    def _shares(self, x: Floats) -> Floats:
        """The plans' quantities that vary, as shares of their ranges."""
        return shares_of(self._ranges, x @ self.quantities.weights.T)[:, is_wide(self._ranges)]
