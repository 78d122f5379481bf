"""One call from a utility and a sampler of scenarios to the decision of best expected utility."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from mc2jax.errors import require_count
from mc2jax.model.problem import Problem, as_vector
from mc2jax.results.result import Result
from mc2jax.runtime.arguments import one_call, require_problem
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import best_result
from mc2jax.stochastic.one_stage import Omega, maximize_utility


@one_call
def maximize_expectation(
    utility: Callable[[Omega, jax.Array], jax.typing.ArrayLike],
    scenario: Callable[[jax.Array, jax.Array], Omega],
    region: Problem,
    seed: int = 0,
    *,
    copies: int | Sequence[int] = (8, 32, 128, 512, 2048),
    chains: int = 16,
    draws: int = 200,
    shift: float = 0.0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Maximise E[utility(ω, x)] with the J-copy chain, whose draws of x follow E[utility]^J.

    Args:
        utility: A JAX function from a scenario ω and x, shape (n,), to a number. It may be
            negative. NaN counts as the worst outcome, with a warning.
        scenario: A JAX function that draws ω, any pytree, from a random key and x.
        region: A bounded model of the decisions, which may be integers. Its objective is unused.
        seed: Without a time limit, the same seed gives the same answer.
        copies: J, or its schedule. The draws' spread falls as 1/√J.
        chains, draws: How many chains, and draws from each at the last J.
        shift: Added to the utility. If the sum still goes negative, a larger shift is found, J is
            raised up to 8 times to match, and the message says so. A negative shift sharpens
            the law of a utility that is far above 0.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the decision so
            far is returned, and its message says how uncertain it is.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Show a bar on standard error.

    Returns:
        A result that is never `optimal`, with the mean of the draws as `x`, its expected utility
        on fresh scenarios as `objective` with a 95% `interval`, and the draws as `samples`.

    Raises:
        InputError: The region is unbounded, a single point or semi-continuous, the utility has no
            expected value, or a setting is not valid.

    Example:
        >>> result = maximize_expectation(
        ...     lambda demand, x: 1 - (x[0] - demand) ** 2,
        ...     lambda key, x: jax.random.uniform(key),
        ...     Problem([0], upper=1),
        ...     copies=64,
        ... )
        >>> print(result.x.round(1), round(result.objective, 2))
        [0.5] 0.92
    """
    run = start_run(seed, time_limit, device=device, progress=progress, calls_user_code=True)
    require_problem(region)
    schedule = np.atleast_1d(copies).tolist()
    for count in schedule or [None]:
        require_count("copies", count)
    require_count("chains", chains)
    require_count("draws", draws)
    shift = as_vector("shift", shift, 1, finite=True)[0]
    results = maximize_utility(utility, scenario, region, run, schedule, chains, draws, shift)
    return best_result(run, results)
