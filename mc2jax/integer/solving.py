"""Solves mixed-integer programs: the tree, which proves, beside searches that only find."""

import math
from collections.abc import Iterator

import numpy as np

from mc2jax.checks import certificates
from mc2jax.integer.presolve.rewriting import require_divisible, snapped
from mc2jax.integer.search.portfolio import Portfolio
from mc2jax.integer.tree.packing import TreeShapes
from mc2jax.integer.tree.proving import TreeSearch
from mc2jax.linear.annealer import annealing_seconds, solve_continuous
from mc2jax.linear.cooling import PaddedShapes
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.feasibility import GeometryError, find_feasible
from mc2jax.presolve.large_constants import apart_from_large_constant
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.squares import is_plainly_nonconvex
from mc2jax.results.incumbent import Incumbent, Infeasible, infeasible, unbounded
from mc2jax.results.result import Result, Status
from mc2jax.runtime.context import RunContext

POOL_SIZE = 20
# With no time limit to use, a search ends after this many rounds, plus three times as many as it
# took to find its best point.
_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 60
# The share of the planned time that annealing the relaxation, or a completion, may take.
_ANNEALING_SHARE = 0.3
# A final bound is annealed only if that is expected to take under this many seconds.
_LONGEST_FINAL_BOUND = 60


@apart_from_large_constant
def solve_integer(
    problem: Problem,
    run: RunContext,
    *,
    chains: int | None = None,
    start: Floats | None = None,
    gap: float = 0.0,
    shapes: PaddedShapes | None = None,
    tree_shapes: TreeShapes | None = None,
) -> Iterator[Result]:
    """Yield ever better results, until one is proved or within `gap`, or the search has stalled.

    Rounds count work, so a seed fixes the path. Under a time limit it does not: a search that ends
    its turn first works on until the other does. Near the limit, the best point's continuous
    variables are optimised at once, and the final bound is skipped.
    """
    incumbent, shapes = Incumbent(problem, POOL_SIZE), shapes or PaddedShapes()
    if problem.hessian is None and not problem.cost.any():
        incumbent.offer_bound(problem.constant)
    try:
        require_divisible(problem)
        relaxed = relaxation(problem)
        incumbent.offer_all(np.clip(0, relaxed.lower, relaxed.upper)[None])
        if start is not None:
            incumbent.offer_all(snapped(problem, start))
        yield incumbent.result()
        portfolio = Portfolio(incumbent, run, chains, gap, shapes, tree_shapes or TreeShapes())
        yield from _search(portfolio, incumbent, run, gap, shapes)
    except Infeasible as proof:
        # A point that the tolerance lets through is not taken back.
        yield _explained(problem, proof) if incumbent.x is None else incumbent.result()


def _search(
    portfolio: Portfolio, incumbent: Incumbent, run: RunContext, gap: float, shapes: PaddedShapes
) -> Iterator[Result]:
    problem, budget = incumbent.problem, run.budget
    anneal_seconds = annealing_seconds(problem, run)
    # The tree's bounds on a quadratic are weak, and without a tree there are none.
    needs_bound = problem.hessian is not None or portfolio.tree is None
    needs_bound &= anneal_seconds < math.inf and not is_plainly_nonconvex(problem)
    root: Result | None = None
    patience = np.clip(problem.num_variables // 3, _FEWEST_ROUNDS, _MOST_ROUNDS)
    if budget.is_patient:
        patience *= 10
    elif portfolio.can_prove:
        patience = _MOST_ROUNDS // 2 if budget.is_hurried else _MOST_ROUNDS
    rounds = best_round = 0
    while not (incumbent.is_optimal or _is_within(incumbent, gap)):
        is_due = needs_bound and anneal_seconds <= _ANNEALING_SHARE * budget.planned
        if root is None and (is_due or portfolio.has_no_bound):
            root = _relax(incumbent, run, shapes)
        if incumbent.x is not None and (ray := _ray(incumbent, root, portfolio.tree)) is not None:
            yield unbounded(problem, ray)
            return
        has_time = budget.is_patient and portfolio.can_prove and not portfolio.has_no_bound
        if rounds >= patience + 3 * best_round and not has_time:
            break
        is_late = budget.remaining < min(anneal_seconds + 1, _ANNEALING_SHARE * budget.planned)
        if portfolio.needs_completion and is_late:
            portfolio.complete_best()
            yield incumbent.result()
            continue
        before = incumbent.energy
        run.iterations.begin("integer search")
        portfolio.advance()
        rounds += 1
        if incumbent.energy < before - 1e-9 * abs(incumbent.energy):
            best_round = rounds
        spent = budget.elapsed / (budget.limit or math.inf)
        spent = max(spent, 0 if has_time else rounds / (patience + 3 * best_round))
        run.report(f"searching, best {problem.sign * incumbent.energy:.8g}", spent)
        yield incumbent.result()
        if portfolio.is_finished:
            if incumbent.x is None:
                raise Infeasible("The tree ruled out every choice of the integers.")
            break

    if portfolio.needs_completion and not incumbent.is_optimal:
        portfolio.complete_best()
        yield incumbent.result()
    is_content = incumbent.is_optimal or _is_within(incumbent, gap)
    is_affordable = anneal_seconds < min(budget.remaining, _LONGEST_FINAL_BOUND)
    if needs_bound and root is None and not is_content and is_affordable:
        _relax(incumbent, run, shapes)
    if incumbent.is_optimal and not budget.is_hurried:
        yield incumbent.result()
        portfolio.fill_pool(POOL_SIZE)
    yield incumbent.result()
    portfolio.put_on_vertex()
    is_early = not incumbent.is_optimal and _is_within(incumbent, gap)
    yield incumbent.result(f"The point is within the gap of {gap:g} that was asked for." * is_early)


def _is_within(incumbent: Incumbent, gap: float) -> bool:
    if incumbent.x is None or incumbent.bound is None or not gap:
        return False
    distance = incumbent.energy - incumbent.problem.sign * incumbent.bound
    return bool(distance <= gap * max(1, abs(incumbent.energy)))


def _relax(incumbent: Incumbent, run: RunContext, shapes: PaddedShapes) -> Result:
    """Anneal the relaxation, for a bound or a ray that the tree's pivots cannot give."""
    problem = incumbent.problem
    for root in solve_continuous(relaxation(problem), run, shapes=shapes):
        if root.x is not None and run.budget.limit and not run.budget.has_left(0.55):
            break
    if root.status == Status.INFEASIBLE:
        raise Infeasible("Even with fractions allowed there is none.", root.ray)
    incumbent.offer_bound(root.bound)
    if root.x is not None:
        incumbent.offer_all(snapped(problem, root.x))
    return root


def _ray(incumbent: Incumbent, root: Result | None, tree: TreeSearch | None) -> Floats | None:
    """A checked direction in which solutions improve without end."""
    assert incumbent.x is not None
    ray = None if root is None else root.ray
    if ray is not None and certificates.proves_unbounded(incumbent.problem, incumbent.x, ray):
        return ray
    return None if tree is None or tree.unbounded is None else tree.unbounded.ray


def _explained(problem: Problem, proof: Infeasible) -> Result:
    """If even the relaxation is infeasible, name the rows that are to blame."""
    try:
        if proof.multipliers is None and not (problem.lower > problem.upper).any():
            find_feasible(relaxation(problem))
    except Infeasible as plainer:
        proof = plainer if plainer.multipliers is not None else proof
    except GeometryError:
        pass
    return infeasible(problem, proof)
