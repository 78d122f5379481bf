"""Draws patterns of the integers from a list or from weighted leaves, and completes them."""

import math
from typing import NamedTuple

import numpy as np

from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.enumeration.leaves import distinct_patterns
from mc2jax.integer.enumeration.weighing import WeightedLeaves
from mc2jax.integer.sampling.completions import (
    CompletionChains,
    MixedModel,
    chunk_length,
    warmed_up,
)
from mc2jax.integer.tree.passes import Leaves
from mc2jax.model.problem import Floats, Indices, Problem
from mc2jax.random.resampling import water_fill
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SamplingPolicy
from mc2jax.sampling.frozen import Remarks
from mc2jax.stopping import stop_if_asked

# The most sets of completions to prepare, and the most values that their kernels may hold.
_MOST_SETS, _MOST_VALUES = 4096, 2**25
_LIST_CHUNK_VALUES = 2**21
# This many sets are always prepared. With more effective leaves than this, log Z is reported.
_LEAST_SETS, _TRUSTED_LEAVES = 16, 50


class PatternLaw(NamedTuple):
    """Distinct patterns at their best completions, shape (k, n), and their probabilities."""

    points: Floats
    shares: Floats
    remarks: Remarks


class PatternSampler(NamedTuple):
    """Independent draws of patterns. Like a `FrozenSampler`, it is all that a checkpoint holds.

    Attributes:
        points: The patterns, with their continuous parts at their sets' origins, shape (k, n).
        shares: Their probabilities.
        completions, set_of: Chains for the continuous part, if it varies, and each pattern's set.
    """

    points: Floats
    shares: Floats
    chains: int
    level: float | None
    remarks: Remarks
    chunk_length: int
    completions: CompletionChains | None = None
    set_of: Indices | None = None
    thinning: int | None = None

    def with_thinning(
        self, thinning: int | None, draws: int, policy: SamplingPolicy
    ) -> "PatternSampler":
        """By default, enough sweeps for two visits to a set to give independent draws."""
        moving, total = self.completions, self.chains * draws
        if moving is None:
            return self._replace(thinning=1)
        affordable = policy.most_work / (moving.sweep_work * total)
        thinning = thinning or int(min(moving.sweeps_per_draw, affordable)) | 1
        # Visits to one set are far apart in a chain, where the diagnostics miss their correlation.
        worth = moving.positions[..., 0].size + total * thinning / moving.sweeps_per_draw
        worth *= moving.is_resolved
        remarks = self.remarks if worth > total / 2 else self.remarks.limited_to(max(worth, 1))
        return self._replace(thinning=thinning, remarks=remarks)

    def next_chunk(self, run: RunContext, first_draw: int) -> tuple["PatternSampler", Floats]:
        """The sampler after one more chunk, and that chunk, shape (chains, draws, n)."""
        rng = np.random.default_rng([run.seed, 7, first_draw])
        chosen = rng.choice(len(self.shares), (self.chains, self.chunk_length), p=self.shares)
        draws, moving = self.points[chosen], self.completions
        if moving is None or self.set_of is None:
            return self, draws
        visits = self.set_of[chosen].reshape(len(moving.positions), -1)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        moving, steps = moving.visited(run, key, visits, self.thinning or 1, visits.shape[1])
        draws += moving.offsets(visits.ravel(), steps.reshape(visits.size, -1)).reshape(draws.shape)
        return self._replace(completions=moving), draws


def pattern_law(enumerator: Enumerator, weighted: WeightedLeaves, kappa: float) -> PatternLaw:
    """The law exp(-κ f) on leaves, which must exist, and how far draws from it can be trusted."""
    leaves, shares = Leaves.joined(weighted.passes), weighted.shares(kappa)
    total = weighted.total(kappa)
    if weighted.is_complete:
        return PatternLaw(leaves.x, shares, Remarks(source="list", log_normalizer=tuple(total)))
    first, pattern = distinct_patterns(enumerator.problem, leaves.x)
    at_best = _effective_at_best(enumerator, leaves, shares, kappa, total.log_value)
    effective = min(weighted.effective_leaves(kappa), _effective_between(weighted, shares), at_best)
    remarks = Remarks(source="weighted leaves").limited_to(min(effective, 1e15))
    if weighted.has_lost_weight:
        note = f"Some solutions may never be drawn, as {weighted.doubt(kappa)}."
        remarks = remarks._replace(notes=(note,))
    if not weighted.doubt(kappa) and effective > _TRUSTED_LEAVES:
        remarks = remarks._replace(log_normalizer=tuple(total))
    return PatternLaw(leaves.x[first], np.bincount(pattern, shares).astype(float), remarks)


def _effective_between(weighted: WeightedLeaves, shares: Floats) -> float:
    """How many independent draws would vary as much as the passes do, in the worst variable."""
    sizes = [len(leaves.objective) for leaves in weighted.passes]
    if np.count_nonzero(sizes) < 3:
        return 1.0
    leaves = Leaves.joined(weighted.passes)
    values = np.column_stack([leaves.x, leaves.objective])
    values -= values[np.argmax(shares)]
    values -= shares @ values
    variance = shares @ values**2
    by_pass = np.split(shares[:, None] * values, np.cumsum(sizes)[:-1])
    noise = np.square([part.sum(axis=0) for part in by_pass]).sum(axis=0)
    noise *= len(sizes) / (len(sizes) - 1)
    # A variable that hardly ever changes says nothing about the rest.
    varies = (variance > 1e-6 * np.ptp(values, axis=0) ** 2) & (noise > 0)
    return float((variance[varies] / noise[varies]).min(initial=math.inf))


def _effective_at_best(
    enumerator: Enumerator, leaves: Leaves, shares: Floats, kappa: float, log_total: float
) -> float:
    """How many independent draws would miss the best solution's share by as much as the leaves."""
    if enumerator.best is None:
        return math.inf
    _, pattern = distinct_patterns(enumerator.problem, np.vstack([enumerator.best.x, leaves.x]))
    due = math.exp(min(-kappa * enumerator.best_energy - log_total, 0))
    return 1 / max(due - shares[pattern[1:] == pattern[0]].sum(), 1e-8) ** 2


def listed_sampler(law: PatternLaw, level: float | None, chains: int) -> PatternSampler:
    """Draws of the law's points as they stand."""
    length = int(np.clip(_LIST_CHUNK_VALUES // (chains * law.points.shape[1]), 1, 100))
    return PatternSampler(law.points, law.shares, chains, level, law.remarks, length)


def pattern_sampler(
    problem: Problem,
    law: PatternLaw,
    kappa: float,
    level: float | None,
    run: RunContext,
    chains: int,
) -> PatternSampler:
    """Prepare the completions of the law's patterns, or of as many as time and memory allow."""
    model = MixedModel(problem, kappa, level)
    kept = law.shares > 1e-15 * law.shares.max()
    law = PatternLaw(law.points[kept], law.shares[kept] / law.shares[kept].sum(), law.remarks)
    if not model.free.any():
        return listed_sampler(law, level, chains)
    first, set_of = model.distinct_sets(law.points)
    if len(first) > _LEAST_SETS and len(first) > (most := _most_sets(model, law, run)):
        law = _water_filled(law, most, run)
        first, set_of = model.distinct_sets(law.points)
    sets = []
    for number, x in enumerate(law.points[first]):
        run.report(f"preparing {len(first)} patterns", number / len(first))
        sets.append(model.completions(x))
        stop_if_asked()
    if not any(one.dimension for one in sets):
        return listed_sampler(law, level, chains)

    run.stopwatch.begin("warmup")
    set_shares = np.bincount(set_of, law.shares).astype(float)
    moving, origins = warmed_up(model, sets, set_shares, run, chains)
    points, remarks = law.points.copy(), law.remarks
    points[:, model.free] = origins[set_of]
    if not moving.is_resolved:
        note = "The chains on the continuous variables did not mix in warm-up. Try rescaling them."
        remarks = remarks.noting(note)
    length = chunk_length(moving.sweep_work, chains, run)
    return PatternSampler(points, law.shares, chains, level, remarks, length, moving, set_of)


def _most_sets(model: MixedModel, law: PatternLaw, run: RunContext) -> int:
    """How many sets to prepare, by the size of a few and, with a time limit, by their time."""
    started, spaced = run.budget.elapsed, np.linspace(0, len(law.points) - 1, 4).astype(int)
    sizes = [model.completions(x).law.reduction.matrix.shape for x in law.points[spaced]]
    rows, size = np.max(sizes, axis=0) + 8
    in_time = 0.5 * run.budget.remaining * len(spaced) / (run.budget.elapsed - started + 1e-6)
    return int(max(min(_MOST_SETS, _MOST_VALUES / (size * (2 * rows + 24)), in_time), _LEAST_SETS))


def _water_filled(law: PatternLaw, count: int, run: RunContext) -> PatternLaw:
    """At most `count` of the patterns, which stand for all without bias."""
    kept, shares = map(np.asarray, water_fill(run.key(8), law.shares, count))
    noise = float(shares @ np.maximum(shares - law.shares[kept], 0))
    remarks = law.remarks._replace(source="weighted leaves").limited_to(1 / max(noise, 1e-15))
    return PatternLaw(law.points[kept], shares / shares.sum(), remarks)
