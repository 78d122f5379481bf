"""Averages the weights of sequential draws until their mean is known well enough."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from mc2jax.checks.numpy_or_jax import Values
from mc2jax.model.problem import Floats
from mc2jax.probability.failures import Failures
from mc2jax.probability.proposals import ImportanceSampler, square_sampler, steered_samplers
from mc2jax.probability.sites import fit_sites
from mc2jax.probability.slabs import Slabs
from mc2jax.random.rare_regions import MISSED_DRAWS, Limits, limits_of, unseen_error
from mc2jax.random.sequential import draw_in_sequence, lattice_uniforms
from mc2jax.results.log_estimate import LogEstimate
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# Independent copies of the sequence of uniforms. Their spread gives the standard error, and
# with few of them a run tends to stop when that is too small by chance.
_COPIES = 96
# The sequence repeats after this many points.
_PERIOD = 2**32
# Unless the caller names a relative error, the first is the goal, and the second while it is cheap.
DEFAULT_ERROR, _FINE_ERROR = 1e-2, 1e-5
# With fewer effective draws than this, a few weights make both the mean and its error.
LEAST_EFFECTIVE = 200
_MOST_PILOT_BATCHES = 16
# The error is compared with the goal each time that the draws have grown by this factor.
_CHECK_GROWTH = 1.2
# Draws that break a limit are tried if the limits' chances of that add up to less than this.
_NEARLY_CERTAIN = 0.01


class RunningEstimate(NamedTuple):
    """The estimate so far, which is None until a draw is inside, and its effective draws."""

    estimate: LogEstimate | None
    effective_draws: float = math.inf


class _Batch(NamedTuple):
    """The estimate after a batch, the points that it added to each copy, and its work."""

    running: RunningEstimate
    points: int
    work: float


def _log_weights(sampler: ImportanceSampler, shifts: Values, first: Values, count: int) -> Values:
    """One batch, shape (copies, count)."""
    uniforms = lattice_uniforms(shifts, first, count, sampler.proposal.tilt.dtype)
    return _log_weights_at(sampler, uniforms).reshape(-1, count)


def _log_weights_at(sampler: ImportanceSampler, uniforms: Values) -> Values:
    """One for each column of the uniforms, less the log determinant of any steering."""
    z, log_weights = draw_in_sequence(sampler.proposal, uniforms)
    if sampler.steering is not None:
        (centre, transform), (rows, lower, upper) = sampler.steering
        values, unsteered = rows @ z, centre[:, None] + transform @ z
        is_inside = ((values >= lower[:, None]) & (values <= upper[:, None])).all(axis=0)
        log_ratio = (z**2 - unsteered**2).sum(axis=0) / 2
        xp = uniforms.__array_namespace__()
        log_weights = xp.where(is_inside, log_weights + log_ratio, -math.inf)
    return log_weights


def _log_sums(logs: Values) -> tuple[Values, Values]:
    """The logs of each copy's sum of weights, and of the sum of all their squares."""
    return _log_sum(logs), _log_sum(2 * logs.ravel())


_compiled_log_weights = jax.jit(_log_weights, static_argnames="count")
_compiled_log_sums = jax.jit(_log_sums)


class _Weights:
    """The weights of one sampler's draws so far, as the logs of their sums in each copy."""

    def __init__(self, sampler: ImportanceSampler, rng: np.random.Generator) -> None:
        self.sampler, self.points = sampler, 0
        size = len(sampler.proposal.tilt)
        self._shifts = rng.integers(2**32, size=(size, _COPIES), dtype=np.uint32)
        self._sums, self._squares = np.full(_COPIES, -np.inf), -math.inf
        self._unseen, self._probed_at = 0.0, 0
        steering = sampler.steering
        self._log_volume = 0.0 if steering is None else np.linalg.slogdet(steering.law.transform)[1]

    @cached_property
    def _on_device(self) -> ImportanceSampler:
        return jax.device_put(self.sampler)

    def add_batch(self, count: int) -> None:
        logs = _log_weights(self.sampler, self._shifts, np.uint32(self.points), count)
        self._add(count, *_log_sums(logs))

    def add_compiled_batch(self, count: int, *, is_host: bool) -> None:
        """An accelerator adds up its own weights, and sends only the sums."""
        logs = _compiled_log_weights(self._on_device, self._shifts, np.uint32(self.points), count)
        sums = _log_sums(np.asarray(logs)) if is_host else jax.device_get(_compiled_log_sums(logs))
        self._add(count, *sums)

    def _add(self, count: int, sums: Values, squares: Values) -> None:
        self._sums = np.logaddexp(self._sums, sums)
        self._squares = float(np.logaddexp(self._squares, squares))
        self.points += count
        stop_if_asked()

    @property
    def estimate(self) -> RunningEstimate:
        total = float(_log_sum(self._sums))
        if not math.isfinite(total):
            return RunningEstimate(None, 0.0)
        log_value = total - math.log(_COPIES * self.points) + self._log_volume
        error = np.exp(self._sums - total).std(ddof=1) * math.sqrt(_COPIES)
        rounding = 1e-14 * (len(self._shifts) + abs(log_value))
        estimate = LogEstimate(min(float(log_value), 0.0), math.hypot(error, rounding))
        return RunningEstimate(estimate, math.exp(2 * total - self._squares))

    @property
    def cautious_estimate(self) -> RunningEstimate:
        """The same, with an error that allows for rare regions that no draw has met."""
        (estimate, effective), draws = self.estimate, _COPIES * self.points
        spread = math.sqrt(max(draws / effective - 1, 0)) if effective else math.inf
        # Probes are spared where they could not raise the error by a twentieth.
        if estimate is None or estimate.standard_error > 3 * MISSED_DRAWS / draws:
            return RunningEstimate(estimate, effective)
        log_mean = estimate.log_value - self._log_volume

        def ratios_at(uniforms: Floats) -> Floats:
            return np.exp(np.minimum(_log_weights_at(self.sampler, uniforms) - log_mean, 1))

        # What probes found for fewer draws is an upper limit, so they are seldom repeated.
        if draws >= 2 * self._probed_at:
            self._unseen = float(unseen_error(ratios_at, self._limits, draws, spread))
            self._probed_at = draws
        error = math.hypot(estimate.standard_error, self._unseen)
        return RunningEstimate(estimate._replace(standard_error=error), effective)

    @cached_property
    def _limits(self) -> Limits:
        (rows, lower, upper, tilt), steering = self.sampler
        typical = draw_in_sequence(self.sampler.proposal, np.full((len(tilt), 1), 0.5)).z[:, 0]
        parts = [limits_of(rows.reshape(-1, len(tilt)), lower.ravel(), upper.ravel(), typical, 1)]
        if steering is not None:
            parts.append(limits_of(*steering.checked, typical, 0))
        return Limits(*map(np.concatenate, zip(*parts, strict=True)))


def _log_sum(logs: Values) -> Values:
    """log Σ exp over the last axis. It is several times quicker than SciPy's on a batch."""
    xp = logs.__array_namespace__()
    peak = xp.maximum(logs.max(axis=-1), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return peak + xp.log(xp.exp(logs - peak[..., None]).sum(axis=-1))


def estimate_probability(
    slabs: Slabs | None, run: RunContext, relative_error: float | None
) -> Iterator[RunningEstimate]:
    """Yield ever better estimates of the slabs' probability under the standard normal law."""
    if slabs is not None and not len(slabs.rows):
        yield RunningEstimate(LogEstimate(0.0, 0.0))
        return
    run.report("ordering and tilting", 0)
    samplers = [] if slabs is None else _samplers(slabs)
    if slabs is None or not samplers:
        yield RunningEstimate(LogEstimate(-math.inf, 0.0))
        return
    costs, rng = run.policy.probability, np.random.default_rng(run.seed)
    size, depth = samplers[0].proposal.lower.shape
    count = costs.points_per_batch(len(slabs.rows), _COPIES)
    point_work = _COPIES * costs.draw_work(size, size * depth + len(slabs.rows) - size)
    compiled_count = costs.points_per_batch(len(slabs.rows), _COPIES, is_compiled=True)
    weights = _Weights(_most_efficient(samplers, count, rng), rng)

    def batches() -> Iterator[_Batch]:
        while weights.points * point_work <= costs.work_before_compiling:
            weights.add_batch(count)
            yield _Batch(weights.cautious_estimate, count, count * point_work)
        while True:
            weights.add_compiled_batch(compiled_count, is_host=run.policy.is_host)
            work = compiled_count * point_work / costs.speedup
            yield _Batch(weights.cautious_estimate, compiled_count, work)

    most_work = costs.most_work if run.budget.limit is None else math.inf
    points, work, next_check = 0, 0.0, 0.0
    for running, new_points, new_work in _or_by_failures(batches(), slabs, count, point_work, rng):
        yield running
        points, work = points + new_points, work + new_work
        if work >= most_work or points >= _PERIOD - compiled_count:
            return
        # Stopping at the first small error of many looks would favour errors that are too small.
        if running.estimate is None or points < next_check:
            continue
        next_check = _CHECK_GROWTH * points
        goal = relative_error or (_FINE_ERROR if work < costs.cheap_work else DEFAULT_ERROR)
        error = running.estimate.standard_error
        run.report(f"drawing, relative error {error:.2g}", (goal / error) ** 2)
        if error <= goal and running.effective_draws >= LEAST_EFFECTIVE:
            return


def _or_by_failures(
    batches: Iterator[_Batch], slabs: Slabs, count: int, point_work: float, rng: np.random.Generator
) -> Iterator[_Batch]:
    """Near probability 1, go on with draws that break a limit if a trial of them does better."""
    failures = Failures(slabs, rng)
    if 0 < failures.union_bound < _NEARLY_CERTAIN:
        failures.add_batch(_COPIES * count)
        first = next(batches).running.estimate
        is_better = first is None or failures.estimate.standard_error < first.standard_error
        while is_better:
            yield _Batch(RunningEstimate(failures.estimate), count, count * point_work)
            failures.add_batch(_COPIES * count)
    yield from batches


def _samplers(slabs: Slabs) -> list[ImportanceSampler]:
    """The samplers to choose from. There are none if the set has no volume."""
    # Rounding in an order or a tilt costs only efficiency, and both fall back on finite values.
    with np.errstate(all="ignore"):
        if len(slabs.rows) == slabs.rows.shape[1]:
            return [square_sampler(slabs)]
        sites = fit_sites(slabs)
        if not slabs.surrounds(sites.law.centre) and not slabs.has_volume():
            return []
        return steered_samplers(slabs, sites)


def _most_efficient(
    samplers: list[ImportanceSampler], count: int, rng: np.random.Generator
) -> ImportanceSampler:
    """Choose by pilot draws. They are not used again, as the choice favours lucky ones."""
    if len(samplers) == 1:
        return samplers[0]
    # A tie, as when no draw was inside, goes to the firmest steering.
    pilots = [_Weights(sampler, rng) for sampler in reversed(samplers)]
    for _ in range(_MOST_PILOT_BATCHES):
        for pilot in pilots:
            pilot.add_batch(count)
        best = max(pilots, key=lambda pilot: pilot.estimate.effective_draws)
        if best.estimate.effective_draws >= LEAST_EFFECTIVE:
            break
    return best.sampler
