"""From a `Problem` to the prepared model that users take into their own JAX code."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mc2jax.errors import ModelWarning, warn_caller
from mc2jax.model.problem import Problem
from mc2jax.prepared.continuous import prepared_continuous
from mc2jax.prepared.model import PreparedModel
from mc2jax.results.tables import some_names
from mc2jax.runtime.arguments import Start, one_call, require_problem
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import last_of
from mc2jax.sampling.capping import capped
from mc2jax.sampling.room import advising_on_size, require_room_for_chains
from mc2jax.sampling.targets import Target


@one_call
def prepare(
    problem: Problem,
    *,
    within: float | None = None,
    margin: float | None = None,
    level: float | None = None,
    cap: float | None = None,
    start: Start | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> PreparedModel:
    """Turn any model into a pytree for your own `jit`, `vmap` and drivers.

    It removes equalities, finds a start inside, and keeps the way back to the model's variables.
    For an integer model it also lists the solutions, if they are at most 65,536 and are soon found.
    That work is done on the host in float64. The result has JAX's present default precision, so
    turn on `jax_enable_x64` first if you want float64.

    Args:
        problem: From `read` or `Problem`, with or without integers.
        within: Keep only the solutions within this fraction of the optimum, which HiGHS finds. A
            `ModelWarning` says if it is not proved.
        margin: The same with an absolute margin. Given both, the wider one counts.
        level: In their place, keep only the solutions with an objective this good or better.
        cap: Hold to ±cap the variables that are unbounded on the set, so that the law is proper for
            every κ and cost. A `ModelWarning` names them.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        seed: For any search that is needed for the optimum or for an integer start.
        time_limit: Seconds, compilation included.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `PreparedModel`, with `sample`, `mean` and `log_normalizer`, and with a `kernel`, `starts`
        and `restore` for the drivers.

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
    target = Target(0.0, within, margin, level, cap=cap).starting_at(problem, start)
    precision = jax.dtypes.canonicalize_dtype(float).name
    run = start_run(seed, time_limit, precision=precision, progress=progress)
    if not problem.integrality.any():
        require_room_for_chains(problem)
    with advising_on_size():
        model = last_of(run, _on_host(problem, target, run), "the model was prepared")

    def on_device(values: np.ndarray) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(values), np.floating)
        return jax.device_put(np.asarray(values, run.dtype if is_float else None))

    return jax.tree.map(on_device, model)


def _on_host(problem: Problem, target: Target, run: RunContext) -> Iterator[PreparedModel]:
    if target.cap is not None:
        box, (target,), _ = capped(problem, [target], run)
        if box.is_capped.any():
            names = some_names(problem.names, box.is_capped)
            message = f"The cap holds {names} to ±{target.cap:g}, so their draws depend on it."
            warn_caller(message, ModelWarning)
        problem = box.problem
    if problem.integrality.any():
        from mc2jax.prepared.integer import prepared_integer

        yield prepared_integer(problem, target, run)
    else:
        yield prepared_continuous(problem, target, run)
