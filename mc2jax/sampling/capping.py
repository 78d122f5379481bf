"""Samples a law whose unbounded variables are boxed, and finds the draws that depend on the box."""

from collections.abc import Callable, Sequence

import numpy as np

from mc2jax.errors import InputError
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.near_optimal.optimum import measured_target
from mc2jax.presolve.feasibility import at_least_as_good, find_feasible
from mc2jax.presolve.reduction import ImproperLaw
from mc2jax.presolve.unbounded import Boxed, boxed
from mc2jax.results.incumbent import Infeasible
from mc2jax.results.tables import some_names
from mc2jax.runtime.context import RunContext
from mc2jax.sampling.collecting import Sampler
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.targets import Target

_PILOT_STREAM, _PILOT_DRAWS = 99, 50
# A variable moves with a boxed one if their correlation is at least this, and is not noise.
_LEAST_CORRELATION = 0.1


def capped_samplers(
    problem: Problem,
    targets: Sequence[Target],
    run: RunContext,
    samplers: Callable[[Problem, Sequence[Target]], Sequence[Sampler]],
) -> Sequence[Sampler]:
    """`samplers` for the model in its box, if the targets have a cap, with remarks on that."""
    if targets[0].cap is None:
        try:
            return samplers(problem, targets)
        except ImproperLaw as error:
            advice = "Or give cap (--cap) to hold the unbounded variables to ±cap."
            raise ImproperLaw(f"{error} {advice}") from None
    box, targets, _ = capped(problem, targets, run)
    found = samplers(box.problem, targets)
    if not box.is_capped.any():
        return found
    return [_remarked(sampler, box, targets[0], run) for sampler in found]


def capped(
    problem: Problem, targets: Sequence[Target], run: RunContext
) -> tuple[Boxed, Sequence[Target], Floats | None]:
    """The model in its box. Without integers, a margin becomes a level of the model as given.

    The optimum comes last, if it was found for that.

    Raises:
        InputError: The cap leaves no solution.
        NoDrawsError: There was none before.
    """
    target, optimum = targets[0], None
    assert target.cap is not None
    level_set = target.is_near_optimal or all(each.kappa for each in targets)
    box = boxed(problem, target.cap, level_set=level_set)
    if not box.is_capped.any():
        return box, targets, None
    if target.needs_optimum and not problem.integrality.any():
        target = measured_target(problem, target, run)
        targets, optimum = [target] * len(targets), np.array(target.start)
    _require_room(problem, box, target)
    return box, targets, optimum


def optimum_caveat(target: Target) -> str:
    """What to add to a note on the cap, given a target that `capped` returned."""
    return " The optimum is the best within the cap." if target.needs_optimum else ""


def _require_room(problem: Problem, box: Boxed, target: Target) -> None:
    def is_empty(model: Problem) -> bool:
        good = at_least_as_good(model, target.limit if model.hessian is None else None)
        try:
            if target.start_in(good) is None:
                find_feasible(good)
        except Infeasible:
            return True
        return False

    if is_empty(box.problem) and not is_empty(problem):
        names = some_names(problem.names, box.is_capped)
        raise InputError(f"no such solution has {names} within ±{target.cap:g}; raise the cap")


def _remarked(sampler: Sampler, box: Boxed, target: Target, run: RunContext) -> Sampler:
    names, follows = box.problem.names, np.zeros_like(box.is_capped)
    if isinstance(sampler, FrozenSampler):
        thinning = round(sampler.sweeps_per_draw / 5) | 1
        draws = sampler.lift.restore(sampler.draws(run, _PILOT_STREAM, thinning, _PILOT_DRAWS))
        follows = _moves_with(draws, box.is_capped, min(thinning / sampler.sweeps_per_draw, 1))
    note = (
        f"The cap holds {some_names(names, box.is_capped)} to ±{target.cap:g}, so their draws "
        "depend on it."
    )
    if follows.any():
        note += f" So do those of {some_names(names, follows)}, which move with them."
    note += optimum_caveat(target)
    depend = tuple(names[j] for j in np.flatnonzero(box.is_capped | follows))
    return sampler._replace(remarks=sampler.remarks.noting(note)._replace(capped=depend))


def _moves_with(draws: Floats, is_capped: Mask, worth: float) -> Mask:
    """The other variables that correlate with a boxed one. A draw is `worth` independent ones."""
    flat = draws.reshape(-1, draws.shape[-1])
    spread = flat.std(axis=0)
    varies = spread > 1e-12 * np.abs(flat).max(axis=0)
    standard = (flat - flat.mean(axis=0)) / np.where(varies, spread, np.inf)
    correlation = np.abs(standard.T @ standard[:, is_capped]).max(axis=1) / len(flat)
    noise = 5 / np.sqrt(worth * len(flat))
    return ~is_capped & (correlation > max(_LEAST_CORRELATION, noise))
