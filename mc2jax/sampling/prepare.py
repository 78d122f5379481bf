"""From a `Problem` to the prepared model that users take into their own JAX code."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.geometry.lift import on_host
from mc2jax.integer.presolve.rewriting import row_units
from mc2jax.integer.sampling import chains
from mc2jax.kernels.levels import LevelSet
from mc2jax.kernels.softening import SofteningLadder
from mc2jax.model.problem import Problem
from mc2jax.presolve.prepared import PreparedModel, for_jax, prepare_integer, prepare_reduced
from mc2jax.presolve.reduction import endless_direction, require_size
from mc2jax.results.tables import leading_terms
from mc2jax.runtime.arguments import one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling.continuous import reduced_law, starting_chains
from mc2jax.sampling.targets import Target

_PILOT_CHAINS = 16


def prepared_model(problem: Problem, target: Target, run: RunContext) -> Iterator[PreparedModel]:
    """Yield the model, in the run's precision and still on the host."""
    yield (_integer if problem.integrality.any() else _continuous)(problem, target, run)


def _continuous(problem: Problem, target: Target, run: RunContext) -> PreparedModel:
    require_size(problem)
    law, _ = reduced_law(problem, target, run, for_any_cost=True)
    reduction = law.reduction
    if not reduction.dimension:
        return prepare_reduced(reduction, run.dtype, shape=(0, 1))
    endless = None
    if reduction.energy_scale:
        endless = endless_direction(reduction, level_set=reduction.squares.is_convex)
    if endless is not None:
        message = (
            f"exp(-κ f) may be improper: the set is unbounded along "
            f"{leading_terms(problem.names, endless)}, and the objective does not worsen there. "
            "The kernel has a weak cost that keeps chains from wandering off, so use it to anneal, "
            "not for draws. Or add a limit."
        )
        warn_caller(message, ModelWarning)
    if law.level is None:
        return prepare_reduced(reduction, run.dtype, tilted=endless is not None)
    law, positions = starting_chains(law, run, _PILOT_CHAINS)
    model = prepare_reduced(law.reduction, run.dtype, tilted=endless is not None)
    kernel, start = LevelSet(model.own_kernel, law.room), on_host(positions[0])
    return dataclasses.replace(model, own_kernel=kernel, start=start)


def _integer(problem: Problem, target: Target, run: RunContext) -> PreparedModel:
    """A softening ladder whose soft rungs ignore the objective.

    The law of a whole position is then exp(-κ f) of its last rung times a factor without κ or the
    cost, as drivers that change κ, or compare energies, need.
    """
    solved = chains.solved_target(problem, target, run)
    model = chains.substituted(solved.problem)
    level = chains.quadratic_ceiling(problem, solved.level)

    def with_multipliers(multipliers: np.ndarray | float) -> PreparedModel:
        # The kernel's allowance for rounding follows the precision that it is built in.
        with jax.enable_x64(run.dtype == np.float64):
            return prepare_integer(model, solved.solution, multipliers, run.seed)

    try:
        chains.require_proper(solved.problem, level_set=False)
    except InputError:  # soft rungs would wander off without an objective
        hard = with_multipliers(np.inf)
        if level is None:
            return hard
        room = problem.sign * (level - model.problem.constant)
        return dataclasses.replace(hard, own_kernel=LevelSet(hard.own_kernel, room))
    multipliers = np.minimum(1 / row_units(model.problem), 1e30)  # float32 must hold them
    pilot = prepare_integer(model, solved.solution, multipliers, run.seed)
    tuned = chains.softening_sampler(
        model.problem, pilot, 0.0, level, run, _PILOT_CHAINS, itertools.count(100)
    )
    assert isinstance(tuned.kernel, SofteningLadder)
    rungs = tuned.positions.shape[1] // len(pilot.start)
    kernel = tuned.kernel.replace(
        inner=with_multipliers(multipliers).own_kernel, objective=np.eye(rungs)[-1]
    )
    return PreparedModel(kernel, on_host(np.tile(pilot.start, rungs)), tuned.lift)


@one_call
def prepare(
    problem: Problem,
    *,
    within: float | None = None,
    margin: float | None = None,
    level: float | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> PreparedModel:
    """Turn any model into a pytree for your own `jit`, `vmap` and drivers.

    It removes equalities, finds a start inside, and keeps the way back to the model's variables.
    That work is done on the host in float64. The result has JAX's present default precision, so
    turn on `jax_enable_x64` first if you want float64.

    Args:
        problem: From `read` or `Problem`, with or without integers.
        within: Keep only the solutions within this fraction of the optimum.
        margin: The same with an absolute margin. Given both, the wider one counts.
        level: In their place, keep only the solutions with an objective this good or better.
        seed: For any search that is needed for the optimum or for an integer start.
        time_limit: Seconds, compilation included.

    Returns:
        A `PreparedModel`, which gives its `kernel`, its `starts` and `restore`.

    Raises:
        InputError: An argument is wrong, or the model is too large.
        NoDrawsError: No feasible point was found, or the time limit came first.

    Example:
        >>> from mc2jax import drivers
        >>> model = prepare(Problem([1.0, 2.0], [[1, 1]], 1, 1))
        >>> state, _ = drivers.anneal(jax.random.key(0), model.kernel([3.0, 1.0]), model.starts(8))
        >>> [round(value) for value in model.restore(state.best.position).tolist()]
        [0, 1]
    """
    require_problem(problem)
    target = Target(0.0, within, margin, level)
    target.check()
    run = start_run(seed, time_limit, precision=jax.dtypes.canonicalize_dtype(float).name)
    model = last_of(run, prepared_model(problem, target, run), "the model was prepared")
    return for_jax(model, problem, run.dtype)
