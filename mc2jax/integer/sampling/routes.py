"""Chooses how to draw from a model with integers: from a list, weighted leaves or chains."""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from mc2jax.errors import InputError, NoDrawsError
from mc2jax.integer.enumeration.enumerator import Enumerator
from mc2jax.integer.enumeration.leaves import continuous_variables
from mc2jax.integer.enumeration.weighing import WeightedLeaves, WorkLimits, weigh_leaves
from mc2jax.integer.sampling.blocks import block_sampler, can_move_by_blocks
from mc2jax.integer.sampling.chains import Chains, held_to_level, require_proper
from mc2jax.integer.sampling.patterns import (
    PatternLaw,
    listed_sampler,
    pattern_law,
    pattern_sampler,
)
from mc2jax.integer.sampling.starts import far_apart_starts
from mc2jax.integer.sampling.volumes import Volumes
from mc2jax.integer.tree.passes import Leaves, fits
from mc2jax.model.problem import Floats, Problem
from mc2jax.near_optimal.plans import is_level_settled, may_stop_searching
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.result import Status
from mc2jax.runtime.budget import Budget
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND
from mc2jax.runtime.side_by_side import SoonerSignal, if_in_time
from mc2jax.sampling.collecting import Request, Sampler
from mc2jax.sampling.frozen import FrozenSampler, Remarks
from mc2jax.sampling.targets import Target
from mc2jax.stopping import SIGNAL, Stopped, stop_if_asked

_WORK_FOR_DRAWS = WorkLimits(
    particles=4096, passes=8, listing_work=20 * SECOND, weighing_work=10 * SECOND
)
# For chains the tree only finds starts, and patterns to check for volume.
_WORK_FOR_STARTS = WorkLimits(
    particles=128, passes=1, listing_work=10 * SECOND, weighing_work=6 * SECOND
)
# The most patterns that are checked for volume.
_EXAMINED = 48
# The rest of a time limit is kept for giving the solutions that are known.
_WARM_UP_SHARE = 0.92
# Chains that have not mixed are taken to be worth this many draws.
_STUCK_WORTH = 16
# The tree is not tried on so many rows times variables, if plans differ in so many decisions.
_LARGE_TABLEAU, _MANY_DECISIONS = 2_000_000, 100
# Where blocks could move the chains too, sweeps get this share of the time to show that they mix.
_SWEEPS_SHARE = 0.3
_ADVICE = 'Use over="integers" (--over integers) to weigh every pattern alike.'


def integer_samplers(
    problem: Problem, targets: Sequence[Target], run: RunContext, request: Request
) -> list[Sampler]:
    """A sampler for each target. They differ only in κ.

    Raises:
        InputError: The law is improper, or is over the patterns of a model too large for the tree.
        NoDrawsError: No solution was found.
    """
    target, kappas = targets[0], [target.kappa for target in targets]
    is_mixed = continuous_variables(problem).any()
    if not any(kappas) and not target.is_near_optimal:
        problem = problem.without_objective()
    if target.over and is_mixed and not fits(problem):
        raise InputError('the model is too large for the tree, which over="integers" needs')
    try:
        router = _Router(Enumerator(problem, target, run), kappas, request)
        samplers = if_in_time(run, router.samplers, run.budget.part(_WARM_UP_SHARE))
        if samplers is None:
            cause = "The time ran out before a sampler was ready"
            samplers = [router.last_resort(kappa, cause) for kappa in kappas]
    except Infeasible as proof:
        raise NoDrawsError(f"{target.subject} is infeasible. {proof}") from None
    source, doubts = router.enumerator.level_source, router.enumerator.doubts
    return [
        sampler._replace(remarks=sampler.remarks.noting(*doubts)._replace(level_source=source))
        for sampler in samplers
    ]


class _Router:
    """Makes the samplers of one target. All values of κ share what the tree has found."""

    def __init__(self, enumerator: Enumerator, kappas: list[float], request: Request) -> None:
        self.enumerator, self._kappas, self._request = enumerator, kappas, request
        self._problem, self._run = enumerator.problem, enumerator.run
        self._complete: WeightedLeaves | None = None
        self._walked = Leaves.empty(self._problem.num_variables)

    def samplers(self) -> list[Sampler]:
        problem, enumerator, kappas = self._problem, self.enumerator, self._kappas
        target = enumerator.target
        if not target.is_near_optimal:
            require_proper(problem, level_set=all(kappas))
        if target.is_near_optimal or any(kappas):
            for found in enumerator.search():
                if self._is_large and may_stop_searching(target, found, self._run.budget):
                    break
            if found.status == Status.INFEASIBLE:
                raise NoDrawsError(found.message)
        if enumerator.level_value is not None:
            is_quadratic = problem.hessian is not None
            require_proper(held_to_level(problem, enumerator.level_value), level_set=is_quadratic)
        is_mixed = continuous_variables(problem).any()
        if not fits(problem) or (not is_mixed and self._is_beyond_the_tree()):
            return self._from_plans(kappas, self._run)
        is_by_volume = is_mixed and not target.over
        return self.by_volume() if is_by_volume else self.by_pattern()

    @property
    def _is_large(self) -> bool:
        return self._problem.num_rows * self._problem.num_variables >= _LARGE_TABLEAU

    def _is_beyond_the_tree(self) -> bool:
        """Whether its nodes would be slow and its passes deep, so that they only take the time."""
        return (
            self._is_large
            and int(np.count_nonzero(np.ptp(self._plans(), axis=0))) > _MANY_DECISIONS
        )

    def by_pattern(self, *, may_use_chains: bool = False) -> list[Sampler]:
        """Each pattern has the weight exp(-κ f) of its best completion."""
        is_mixed = continuous_variables(self._problem).any()
        rising, samplers = sorted(set(self._kappas)), dict[float, Sampler]()
        work = _WORK_FOR_DRAWS.weighing_work / math.sqrt(len(rising))
        limits = _WORK_FOR_DRAWS._replace(weighing_work=work)
        for number, kappa in enumerate(rising):
            run = self._run.part(1 / (len(rising) - number))
            law = self._law(kappa, limits, run.budget.part(0.6))
            sampler = None
            if (may_use_chains or not is_mixed) and not self._is_enough(law):
                sampler = self._chains_if_better(law, kappa, run)
            samplers[kappa] = sampler or self._from_law(law, kappa, run)
            if is_mixed and not may_use_chains:
                weights = f"exp(-κ f) over the integers' patterns, κ = {kappa:g}"
                remarks = samplers[kappa].remarks._replace(
                    law=weights if kappa else "uniform over the integers' patterns"
                )
                samplers[kappa] = samplers[kappa]._replace(remarks=remarks)
        return [samplers[kappa] for kappa in self._kappas]

    def by_volume(self) -> list[Sampler]:
        """Each pattern has the weight of its completions together. Most often that takes chains."""
        enumerator, least = self.enumerator, min(self._kappas)
        if not Volumes(self._problem, enumerator.level_value).dimension:
            # The integers decide the rest, so the two laws are one.
            return self.by_pattern(may_use_chains=True)
        law = self._law(least, _WORK_FOR_STARTS, self._run.budget.part(0.3))
        points = self._examined(law)
        volumes = Volumes(self._problem, enumerator.level_value)
        has_volume = np.array([volumes.has_volume(x) for x in points], bool)
        # At κ > 0 even a complete list stops where the patterns' best completions cease to matter.
        is_all = not least and self._complete is not None and len(points) < _EXAMINED
        starts = points[has_volume]
        if not len(starts) and not is_all and (found := volumes.search(self._run)) is not None:
            starts = found[None]
        if not len(starts):
            none = "No pattern of the integers" if is_all else "No pattern that was found"
            note = (
                f"{none} leaves the continuous variables any volume, so the draws are those of "
                'over="integers", which weighs every pattern alike.'
            )
            return [_noting(sampler, note) for sampler in self.by_pattern()]

        samplers: list[Sampler]
        if is_all and len(starts) == 1:
            alone = PatternLaw(starts, np.ones(1), Remarks(source="list"))
            samplers = [self._from_law(alone, kappa, self._run) for kappa in self._kappas]
        else:
            starts = np.random.default_rng(self._run.seed).permutation(starts)
            chains = Chains(self._problem, enumerator.level_value, starts, self._kappas, self._run)
            samplers = [chains.warmed_up(kappa, self._request.chains)[0] for kappa in self._kappas]
        if has_volume.all():
            return samplers
        left_out = f"{np.count_nonzero(~has_volume)} of the {len(points)} patterns of the integers"
        left_out += "" if is_all else " that were examined"
        if not has_volume[0] and (enumerator.target.is_near_optimal or any(self._kappas)):
            best = "optimum's" if enumerator.is_proved else "best"
            left_out += f", the {best} among them"
        note = (
            f"The draws leave out {left_out}. Such a pattern leaves the continuous variables no "
            f"volume, as when a switch is off. {_ADVICE}"
        )
        return [_noting(sampler, note) for sampler in samplers]

    def _law(self, kappa: float, limits: WorkLimits, budget: Budget) -> PatternLaw | None:
        """None if the tree found no solution. A complete list serves every larger κ as well."""
        weighted = self._complete
        if weighted is None:
            weighted = [None, *weigh_leaves(self.enumerator, kappa, limits, budget)][-1]
        if weighted is not None and weighted.is_complete:
            self._complete = weighted
            if weighted.is_empty:
                raise NoDrawsError(
                    "The model is infeasible: no pattern of the integers is a solution."
                    if self.enumerator.level_value is None
                    else f"No solution is as good as the level {self.enumerator.level_value:g}."
                )
        if weighted is None or weighted.is_empty:
            return None
        return pattern_law(self.enumerator, weighted, kappa)

    def _is_enough(self, law: PatternLaw | None) -> bool:
        """Whether the leaves are worth about as much as the draws that are wanted."""
        target_ess, draws = self._request.target_ess, self._request.chains * self._request.draws
        wanted = 4 * target_ess if target_ess else draws / 2
        return law is not None and (law.remarks.ess_limit or math.inf) >= wanted

    def _chains_if_better(
        self, law: PatternLaw | None, kappa: float, run: RunContext
    ) -> Sampler | None:
        """Chains that start from the leaves, if they mix. Too few leaves are no start."""
        if law is None or (law.remarks.ess_limit or math.inf) <= _STUCK_WORTH:
            return self._from_plans([kappa], run)[0]
        count, rng = self._request.chains, np.random.default_rng(run.seed)
        starts = law.points[rng.choice(len(law.shares), count, p=law.shares)]
        chains = Chains(self._problem, self.enumerator.level_value, starts, [kappa], self._run)
        token = SIGNAL.set(SoonerSignal(run.budget.part(0.6)))
        try:
            sampler, has_mixed = chains.warmed_up(kappa, count)
        except Stopped:
            return None
        finally:
            SIGNAL.reset(token)
            stop_if_asked()
        remarks = Remarks(log_normalizer=law.remarks.log_normalizer)
        return sampler._replace(remarks=remarks) if has_mixed else None

    def _plans(self) -> Floats:
        """Solutions that are far apart, the best first. Finding them may move the level."""
        problem, enumerator = self._problem, self.enumerator
        if len(self._walked.x):
            return self._walked.x
        known = np.vstack([self._require_solution().x, enumerator.searched.x])
        target = enumerator.target._replace(kappa=min(self._kappas))
        is_settled = enumerator.is_proved or is_level_settled(target, enumerator.found)
        plans = far_apart_starts(problem, target, known, self._run, is_settled=is_settled)
        self._walked = Leaves(plans, problem.objective(plans), np.zeros(len(plans)))
        if not np.array_equal(plans[0], known[0]):
            enumerator.offer(self._walked)
        return plans

    def _from_plans(self, kappas: list[float], run: RunContext) -> list[Sampler]:
        """Chains that sweep, or that move by blocks if sweeps do not mix and those go farther."""
        problem, count = self._problem, self._request.chains
        starts = np.resize(self._plans(), (count, problem.num_variables))
        level = self.enumerator.level_value
        prepared = cache(lambda: Chains(problem, level, starts, kappas, self._run))

        def sweeping(kappa: float) -> tuple[FrozenSampler, bool]:
            return prepared().warmed_up(kappa, count)

        def travel(positions: Floats) -> float:
            return float(np.abs(positions - starts).sum())

        def sampler(kappa: float, run: RunContext) -> Sampler:
            if not can_move_by_blocks(problem):
                return sweeping(kappa)[0]
            budget = run.budget.part(_SWEEPS_SHARE)
            sweeps, has_mixed = if_in_time(run, partial(sweeping, kappa), budget) or (None, False)
            if sweeps is not None and has_mixed:
                return sweeps
            blocks = block_sampler(problem, level, kappa, starts, run)
            swept = -1 if sweeps is None else travel(sweeps.lift.restore(sweeps.positions))
            return blocks if sweeps is None or travel(blocks.positions) > swept else sweeps

        return [sampler(kappa, run.part(1 / (len(kappas) - n))) for n, kappa in enumerate(kappas)]

    def _from_law(self, law: PatternLaw | None, kappa: float, run: RunContext) -> Sampler:
        if law is None:
            self._plans()
            return self.last_resort(kappa, "No pass of the tree reached a solution")
        level = self.enumerator.level_value
        return pattern_sampler(self._problem, law, kappa, level, run, self._request.chains)

    def last_resort(self, kappa: float, cause: str) -> Sampler:
        """The few solutions that are known, as they stand, and counted as worth one draw."""
        best, leaves = self.enumerator.best, self.enumerator.searched
        if best is None:
            raise NoDrawsError(f"{cause}, and no solution was found. Try more time.")
        self.enumerator.target.require_reached(self._problem, best.x[0])
        leaves = max(leaves, self._walked, best, key=lambda some: len(some.x))
        note = (
            f"{cause}, so the draws only repeat the solutions found so far ({len(leaves.x)}), and "
            "are no fair sample."
        )
        shares = WeightedLeaves((leaves,), self._problem.sign).shares(kappa)
        remarks = Remarks(source="weighted leaves", ess_limit=1.0, notes=(note,))
        law = PatternLaw(leaves.x, shares, remarks)
        return listed_sampler(law, self.enumerator.level_value, self._request.chains)

    def _require_solution(self) -> Leaves:
        """The best solution known, for which the solver is run if need be."""
        if self.enumerator.best is None:
            *_, found = self.enumerator.search()
            if self.enumerator.best is None:
                raise NoDrawsError(found.message)
        self.enumerator.target.require_reached(self._problem, self.enumerator.best.x[0])
        return self.enumerator.best

    def _examined(self, law: PatternLaw | None) -> Floats:
        """The best solution known, and then a few others at random."""
        if law is None:
            return self._plans()
        best = np.argmin(self._problem.sign * self._problem.objective(law.points))
        others = np.random.default_rng(self._run.seed).permutation(len(law.points))
        return law.points[np.append(best, others[others != best])[:_EXAMINED]]


def _noting(sampler: Sampler, *notes: str) -> Sampler:
    return sampler._replace(remarks=sampler.remarks.noting(*notes))
