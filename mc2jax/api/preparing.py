"""One call from a model to the pytree that the kernels and drivers work on."""

import jax

from mc2jax.api.arguments import one_call, require_problem
from mc2jax.presolve.prepared import PreparedModel, for_jax
from mc2jax.problem import Problem
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling.preparing import prepared_model
from mc2jax.sampling.targets import Target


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
