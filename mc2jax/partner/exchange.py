"""Runs HiGHS on one core and our searches on the rest, and passes points between them.

The calling thread only checks and forwards. So HiGHS's points reach the result at once, even while
a search is compiling.
"""

import contextlib
import contextvars
import dataclasses
import math
import queue
import threading
from collections.abc import Generator

import jax
import numpy as np

from mc2jax.caching import usable_cores
from mc2jax.checks import certificates
from mc2jax.integer.presolve.rewriting import snapped
from mc2jax.integer.solving import POOL_SIZE
from mc2jax.model.problem import Floats, Problem
from mc2jax.partner.highs import HighsAnswer, HighsForm, solve_by_highs
from mc2jax.partner.improving import improvements
from mc2jax.partner.process import HighsProcess, Message, is_small, next_message
from mc2jax.partner.verdicts import HIGHS, OURS, START, UNCHECKED, Attempt, declared_infeasible
from mc2jax.results.incumbent import Incumbent
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.side_by_side import SoonerSignal
from mc2jax.runtime.supervisor import jax_settings
from mc2jax.stopping import SIGNAL, Stopped

# A small model is first tried without a process, for this many nodes and at most these seconds.
_FIRST_NODES, _FIRST_SECONDS = 200, 0.5
# Our searches wait this many seconds, as a model that HiGHS ends by then is worth no compilation.
# With no time limit they wait longer, so that the seed fixes the answer of all but hard models.
_HEAD_START, _HEAD_START_WITHOUT_LIMIT = 0.5, 10.0
# More searches than this would only wait for the GIL.
_MOST_SEARCHES = 4
# HiGHS's points keep the limits only to its tolerance, which can show in the bound by this share.
_TOLERANCE = 1e-5


class Exchange:
    """One solve of a model with integers that HiGHS does not refuse."""

    def __init__(
        self,
        problem: Problem,
        run: RunContext,
        start: Floats | None,
        gap: float,
        chains: int | None,
    ) -> None:
        self._problem, self._run, self._gap, self._chains = problem, run, gap, chains
        self._form, self._incumbent = HighsForm(problem), Incumbent(problem, POOL_SIZE)
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._finder, self._improved_at = START, run.budget.elapsed
        self._bound: float | None = None
        if start is not None:
            self._offer(snapped(problem, start)[0], START)

    def results(self) -> Attempt:
        """Yield a result whenever the point or the bound improves."""
        yield self._result()
        answer = self._first_try() if is_small(self._problem) else None
        if answer is None:
            yield self._result()
            answer = yield from self._side_by_side()
        if answer is None:
            yield self._result()
            return self._result(), ""
        result, fault = self._concluded(answer)
        yield result
        return result, fault

    def _first_try(self) -> HighsAnswer | None:
        """HiGHS's answer, if it ends about as soon as a process would have started."""
        budget = self._run.budget
        answer = solve_by_highs(
            self._problem,
            seconds=min(budget.remaining, _FIRST_SECONDS) if budget.limit else math.inf,
            start=self._incumbent.x,
            seed=self._run.seed,
            gap=self._gap,
            options={"mip_max_nodes": _FIRST_NODES},
        )
        self._offer(answer.x, HIGHS)
        self._take_bound(answer.bound)
        return None if answer.status in (Status.FEASIBLE, Status.NO_SOLUTION) else answer

    def _side_by_side(self) -> Generator[Result, None, HighsAnswer | None]:
        """Returns HiGHS's answer, or None if the work ended before HiGHS did."""
        budget, form, incumbent = self._run.budget, self._form, self._incumbent
        signal, options = SoonerSignal(budget), form.options(self._run.seed, self._gap)
        head_start = _HEAD_START if budget.limit else _HEAD_START_WITHOUT_LIMIT
        searches_begin = budget.elapsed + head_start
        with HighsProcess(form, options, incumbent.x, signal, self._inbox.put) as highs:
            while budget.remaining > 0 and not self._is_content and not self._has_stalled:
                if budget.elapsed >= searches_begin:
                    self._start_searches(signal)
                    searches_begin = math.inf
                match next_message(self._inbox):
                    case ("point", values):
                        self._offer(form.checked_point(values), HIGHS)
                    case ("ours", x):
                        if self._offer(form.checked_point(form.values(x)), OURS):
                            highs.offer(x)
                    case ("bound", value):
                        self._take_bound(form.bound(value))
                    case ("end", *ending):
                        return form.answer(*ending)
                    case ("lost",):
                        return HighsAnswer(Status.NO_SOLUTION)
                    case ("error", error):
                        raise error
                    case _:
                        continue
                phase = f"searching with HiGHS, best {self._problem.sign * incumbent.energy:.8g}"
                self._run.report(phase, budget.elapsed / budget.planned)
                yield self._result()
        return None

    def _start_searches(self, signal: SoonerSignal) -> None:
        settings = jax_settings(self._run)

        def search(run: RunContext) -> None:
            SIGNAL.set(signal)
            try:
                with settings(), contextlib.suppress(Stopped):
                    for x in improvements(self._incumbent, run, self._chains):
                        self._inbox.put(("ours", x))
            except Exception as error:
                self._inbox.put(("error", error))

        is_on_cores = self._run.devices[0].platform == "cpu"
        # Programs that span several hosts need them in step, which no exchange of points is.
        count = int(np.clip(usable_cores() - 1, 1, _MOST_SEARCHES if is_on_cores else 1))
        for number in range(count * (jax.process_count() == 1)):
            seed, devices = _MOST_SEARCHES * self._run.seed + number, self._run.devices[:1]
            run = dataclasses.replace(self._run, seed=seed, devices=devices)
            arguments = search, run
            threading.Thread(None, contextvars.copy_context().run, "mc2jax", arguments).start()

    def _offer(self, x: Floats | None, finder: str) -> bool:
        """Keep a point, and say whether it is better by more than rounding."""
        incumbent, before = self._incumbent, self._incumbent.energy
        if x is not None:
            incumbent.offer_all(x[None])
        # HiGHS reports our points back, with other last digits.
        is_better = bool(incumbent.energy + 1e-9 * abs(incumbent.energy) < before)
        if is_better:
            self._finder, self._improved_at = finder, self._run.budget.elapsed
        return is_better

    def _take_bound(self, bound: float | None) -> None:
        sign = self._problem.sign
        if bound is not None and (self._bound is None or sign * bound > sign * self._bound):
            self._bound = bound

    @property
    def _excess(self) -> float:
        """How much worse the point is than the bound, as a share of the objective's size."""
        problem, energy = self._problem, self._incumbent.energy
        if self._incumbent.x is None or self._bound is None:
            return math.inf
        size = certificates.gap_scale(problem, problem.sign * energy) or 1.0
        return (energy - problem.sign * self._bound) / size

    @property
    def _is_content(self) -> bool:
        """Whether the point is within the gap that was asked for."""
        energy, is_sound = self._incumbent.energy, -_TOLERANCE <= self._excess < math.inf
        if self._bound is None or not (self._gap and is_sound):
            return False
        return energy - self._problem.sign * self._bound <= self._gap * max(1, abs(energy))

    @property
    def _has_stalled(self) -> bool:
        budget = self._run.budget
        return budget.limit is None and budget.elapsed > budget.planned + 2 * self._improved_at

    def _concluded(self, answer: HighsAnswer) -> tuple[Result, str]:
        """The result once HiGHS has ended, and its fault, if the model is still open."""
        self._offer(answer.x, HIGHS)
        if answer.status == Status.INFEASIBLE and self._incumbent.x is None:
            return declared_infeasible(self._problem), ""
        if answer.status != Status.OPTIMAL:
            self._bound = None
            return self._result(), "ended without a proof that fits the checked points"
        self._take_bound(answer.bound)
        if abs(self._excess) <= _TOLERANCE:
            message = f"The point is feasible and a bound closes the gap. {UNCHECKED}"
            proved = self._result().replace(status=Status.OPTIMAL, proved_by=HIGHS)
            return proved.replace(message=message), ""
        return (
            self._result(),
            "" if self._is_content else "gave a bound that no checked point meets",
        )

    def _result(self) -> Result:
        result, bound = self._incumbent.result(), self._bound
        if self._excess < 0:
            # A bound that a checked point beats by more than the tolerance is wrong.
            bound = result.objective if self._excess >= -_TOLERANCE else None
        message = result.message
        if self._is_content:
            message = f"The point is within the gap of {self._gap:g} that was asked for."
        if bound is not None:
            message += " The bound is HiGHS's own, which mc2jax cannot check."
        return result.replace(
            message=message,
            bound=bound,
            found_by=None if result.x is None else self._finder,
            bound_by=None if bound is None else HIGHS,
        )
