"""Solves linear and quadratic programs by annealing, and certifies the answer."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mc2jax.checks import certificates
from mc2jax.checks.duality import without_rounding
from mc2jax.checks.models import constraints_of
from mc2jax.checks.specks import speck_warning
from mc2jax.drivers.schedules import Gated
from mc2jax.linear.cooling import BasisName, Cooling, PaddedShapes
from mc2jax.linear.finishing import Finish
from mc2jax.linear.sparse_cooling import SparseCooling, cooling_for
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.presolve.feasibility import as_system, find_feasible, improving_ray
from mc2jax.presolve.highs import GeometryError, falling_direction, recession_cone
from mc2jax.presolve.large_constants import apart_from_large_constant
from mc2jax.presolve.reduction import (
    MAX_DENSE_ELEMENTS,
    Reduction,
    dense_elements,
    endless_direction,
    reduce,
)
from mc2jax.presolve.sparse_tableau import is_large
from mc2jax.results.incumbent import Incumbent, Infeasible, infeasible, unbounded
from mc2jax.results.result import Result
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND

# Lag and sweeps per stage. A pass that ends with no certificate is followed by a gentler one.
_PASSES = ((1.3, 2), (1.2, 6))
# κ must grow this much between two snapshots for shrinking slacks to stand out from noise.
_CONTRAST, _FEWEST_SNAPSHOTS = 8.0, 4
# A pass ends when d/κ is this small beside the objective, or after this many stages.
_FINEST_GAP, _FINEST_NONCONVEX_GAP, _MOST_STAGES = 1e-14, 1e-9, 4000
# An objective that is not convex has many modes, so it gets at least this many chains.
_NONCONVEX_CHAINS = 128

Cool = Callable[..., Cooling | SparseCooling]

_NOT_CONVEX = (
    "The objective is not convex, so no bound proves this point optimal. "
    "Try more chains or another seed."
)


def annealing_seconds(problem: Problem, run: RunContext) -> float:
    """About how long `solve_continuous` needs for a model; infinite if it is too large."""
    elements, policy = dense_elements(problem), run.policy.annealing
    if elements > MAX_DENSE_ELEMENTS:
        return math.inf
    return (policy.compilation + policy.solved_element * elements) / SECOND


@apart_from_large_constant
def solve_continuous(
    problem: Problem,
    run: RunContext,
    *,
    chains: int | None = None,
    basis: BasisName = "slack",
    start: Floats | None = None,
    shapes: PaddedShapes | None = None,
) -> Iterator[Result]:
    """Yield ever better results for a model without integers. The last is the answer.

    Solves that share `shapes` share their compiled programs where they can.
    """
    incumbent = Incumbent(problem)
    kept = shapes or PaddedShapes()
    cool = partial(cooling_for, run=run, basis=basis, shapes=kept)
    if start is not None and incumbent.offer(start):
        yield incumbent.result()
    try:
        feasible = find_feasible(problem)
        incumbent.offer(feasible)
        yield incumbent.result()
        reduction = reduce(problem, feasible)
        ray = improving_ray(problem, reduction.squares)
    except Infeasible as proof:
        yield infeasible(problem, proof)
        return
    except GeometryError as error:
        yield incumbent.result(message=f"Stopped early: {error}. {speck_warning(problem)}".strip())
        return
    if ray is not None and certificates.proves_unbounded(problem, feasible, ray):
        yield unbounded(problem, ray)
    elif ray is not None and (specks := speck_warning(problem)):
        yield incumbent.result(f"The model seems unbounded, but that cannot be proved. {specks}")
    elif reduction.energy_scale == 0:
        # The objective is constant, so any point is optimal and only its duals are missing.
        nothing = np.zeros(len(reduction.lower))
        centre = Finish(reduction, reduction.tableau(), nothing, nothing + 1, 1.0)
        _try_face(incumbent, centre, nothing > 0)
        yield incumbent.result()
    elif reduction.squares.is_convex:
        for attempt in range(len(_PASSES)):
            if not incumbent.is_optimal:
                # A model that one pass leaves open repays compiling the dense annealer.
                cool_once = partial(cool, chains=chains, shapes=kept if attempt else shapes)
                yield from _anneal(incumbent, reduction, run, attempt, cool_once)
        if not incumbent.is_optimal and (specks := speck_warning(problem)):
            yield incumbent.result(f"No bound proves the point optimal. {specks}")
    else:
        chains = chains or max(_NONCONVEX_CHAINS, run.policy.annealing.chains)
        yield from _solve_nonconvex(incumbent, reduction, run, partial(cool, chains=chains))


def _anneal(
    incumbent: Incumbent, reduction: Reduction, run: RunContext, attempt: int, cool: Cool
) -> Iterator[Result]:
    """One pass from hot to cold, trying a certificate whenever κ has grown enough."""
    problem, convex = incumbent.problem, reduction.squares.is_convex
    lag, sweeps = _PASSES[attempt]
    first = 0.1 / reduction.energy_scale
    schedule = Gated(first, 1e60 * first, lag, 2.0 if convex else lag)
    cooling = cool(reduction, key=run.key(attempt), schedule=schedule, sweeps=sweeps)
    earlier: list[tuple[float, Floats]] = []
    relative_gap, tries_since_proof = math.inf, 0
    finest = _FINEST_GAP if convex else _FINEST_NONCONVEX_GAP
    # An objective that hardly varies is cold from the start, and still needs its certificate.
    while (
        relative_gap > finest or len(earlier) < _FEWEST_SNAPSHOTS
    ) and cooling.stage < _MOST_STAGES:
        run.iterations.begin("annealing")
        cooling.advance()
        reduction, kappa = cooling.reduction, cooling.kappa
        if not tries_since_proof:
            incumbent.offer(cooling.best)
        objective = float(problem.objective(cooling.best))
        relative_gap = reduction.dimension / kappa / certificates.gap_scale(problem, objective)
        run.report(f"annealing, objective {objective:.8g}", -math.log10(relative_gap) / 7)
        if not convex:
            assert isinstance(cooling, Cooling)
            _drop_poor_modes(cooling)
        if not earlier or kappa >= math.sqrt(_CONTRAST) * earlier[-1][0]:
            slack = np.zeros(len(reduction.system.lower))
            slack[reduction.source] = cooling.slack * reduction.unit
            if hotter := [past for past in earlier if _CONTRAST * past[0] <= kappa]:
                then, before = hotter[-1]
                run.iterations.begin("annealing")
                # A tight limit's slack falls as 1/κ and a loose one's stays, so 1/√κ parts them.
                tight = (slack * math.sqrt(kappa / then) < before)[reduction.source]
                mean = reduction.entries(cooling.mean_position)
                finish = Finish(reduction, cooling.tableau(), mean, cooling.scale, kappa)
                # On a large model the bound of a wrong guess is dear, and weak until it is cold.
                wants_bound = not is_large(*reduction.shape) or relative_gap < 1e-2
                is_proved = _try_face(incumbent, finish, tight, wants_bound)
                tries_since_proof += is_proved or tries_since_proof > 0
            earlier.append((kappa, slack))
        result = incumbent.result(message="" if convex else _NOT_CONVEX)
        yield result
        # A proof with a visible gap has rough duals, which a little more cooling mends.
        if tries_since_proof > 2 or (tries_since_proof and (result.gap or 0) < 1e-11):
            return


def _try_face(incumbent: Incumbent, finish: Finish, tight: Mask, wants_bound: bool = True) -> bool:
    """Offer what a guess of the tight limits gives, and say whether it proves the optimum."""
    reduction, problem = finish.reduction, finish.reduction.problem
    try:
        candidate = finish.face_point(tight)
        if candidate is None and not wants_bound:
            return False
        x, duals = candidate or finish.central_duals()
    except (ValueError, RuntimeError):  # the basis is singular, or overflows, in working precision
        return False
    if candidate:
        # Users read these duals, so rounding goes from them.
        duals = without_rounding(duals, 1 / constraints_of(problem).units[len(x) :], 0.01)
    bound = certificates.dual_bound(problem, duals, x) if reduction.squares.is_convex else None
    if candidate and incumbent.offer_certified(x, duals, bound):
        return True
    if not incumbent.is_optimal:
        incumbent.offer(x)
        incumbent.offer_bound(bound, duals)
    return False


def _drop_poor_modes(cooling: Cooling) -> None:
    """Move chains whose mode has lost all weight to the best chains, as all share one basis."""
    reduction, problem = cooling.reduction, cooling.reduction.problem
    energy = problem.sign * problem.objective(reduction.candidate(cooling.positions))
    excess = cooling.kappa * (energy - energy.min())
    good = np.flatnonzero(excess < 20 + 10 * math.sqrt(reduction.dimension))
    chains = np.arange(len(energy))
    cooling.keep_chains(np.where(np.isin(chains, good), chains, good[chains % len(good)]))


def _solve_nonconvex(
    incumbent: Incumbent, reduction: Reduction, run: RunContext, cool: Cool
) -> Iterator[Result]:
    """Anneal, inside a far box if the law may be improper. At its wall, find a ray or widen it."""
    problem, origin = incumbent.problem, reduction.lift.origin
    if endless_direction(reduction, level_set=False) is None:
        for attempt in range(len(_PASSES)):
            yield from _anneal(incumbent, reduction, run, attempt, cool)
        return
    cone = recession_cone(as_system(problem))
    for radius in max(1.0, np.abs(origin).max()) * np.array([1e3, 1e6, 1e9]):
        lower = np.where(np.isinf(problem.lower), origin - radius, problem.lower)
        upper = np.where(np.isinf(problem.upper), origin + radius, problem.upper)
        boxed = reduce(problem.replace(lower=lower, upper=upper), origin)
        for attempt in range(len(_PASSES)):
            yield from _anneal(incumbent, boxed, run, attempt, cool)
        if incumbent.x is None or np.abs(incumbent.x - origin).max() <= 0.5 * radius:
            return
        far = np.where(np.abs(incumbent.x - origin) > 0.01 * radius, incumbent.x - origin, 0)
        for ray in (far, falling_direction(cone, -far)):
            if ray is not None and certificates.proves_unbounded(problem, incumbent.x, ray):
                yield unbounded(problem, ray)
                return
