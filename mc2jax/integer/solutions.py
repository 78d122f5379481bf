"""One call from a model with integers to a list of its solutions."""

from pathlib import Path

import jax

from mc2jax.errors import InputError, ModelWarning, require_count, warn_caller
from mc2jax.integer.enumeration.listing import Listing, list_solutions
from mc2jax.integer.tree.passes import fits
from mc2jax.io.files import PathLike, require_writable
from mc2jax.io.listings import LISTING_SUFFIXES, write_listing
from mc2jax.model.problem import Problem
from mc2jax.results.solutions import Solutions
from mc2jax.runtime.arguments import Start, one_call, require_problem
from mc2jax.runtime.context import start_run
from mc2jax.runtime.supervisor import despite_ctrl_c, supervise
from mc2jax.sampling.targets import Target


@one_call
def solutions(
    problem: Problem,
    *,
    within: float | None = None,
    margin: float | None = None,
    start: Start | None = None,
    limit: int = 100_000,
    output: PathLike | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Solutions:
    """List the distinct integer solutions of a model, best first: all, or those near the optimum.

    Two solutions are distinct if they differ in an integer, or in whether a semi-continuous
    variable is on. Each comes with the best values of its continuous variables, and is checked.

    Args:
        problem: From `read` or `Problem`, with at least one integer or semi-continuous variable.
        within: List only the solutions within this fraction of the optimum. 0 lists the optima.
        margin: The same with an absolute margin. Given both, the wider one counts.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        limit: The most to return. If there are more, the best are kept, so `limit=10` looks for
            the ten best. The result's `message` says whether it is proved that none left out is
            better. The list never holds more than 2²⁶ values.
        output: A file to write the list to. A `.csv` has the objective and a column for each
            variable. An `.npz` has `x`, `objective`, `complete`, `names`, `level` (NaN if none),
            `message` and `format_version`. An empty list replaces no earlier file.
        seed: Decides which solutions are found when the list is not complete.
        time_limit: Seconds for the whole call. At the limit, or on Ctrl-C, the solutions so far
            are returned. With none, the work stops after a fixed amount, which takes a minute or
            two. With a limit or a margin, HiGHS and our searches first look for the optimum, for up
            to half of the time or until they have a solution. If the tree reaches no leaf, the list
            holds what they found.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        `Solutions`. Its `complete` is true only with a proof that none is missing, which for a
        margin includes a proof of the optimum. An infeasible model gives an empty, complete list.

    Raises:
        InputError: An argument is wrong, or the model is continuous, unbounded or too large: over
            20,000,000 rows times variables.

    Example:
        >>> knapsack = Problem([6, 4, 3], [[5, 3, 2]], row_upper=5, upper=1, integrality=1,
        ...                    sense="max")
        >>> found = solutions(knapsack)
        >>> found.objective, found.x[0], found.complete
        (array([7., 6., 4., 3., 0.]), array([0., 1., 1.]), True)
    """
    run = start_run(seed, time_limit, device=device, progress=progress)
    require_problem(problem)
    require_count("limit", limit)
    target = Target(0.0, within, margin).starting_at(problem, start)
    if not problem.integrality.any():
        raise InputError("the model has no integers to list; `sample` draws from a continuous one")
    if not fits(problem):
        raise InputError(
            f"{problem.num_rows:,} rows by {problem.num_variables:,} variables are too many to "
            "list solutions for; `sample` and the pool of `solve` work at any size"
        )
    if output is not None:
        require_writable(Path(output), LISTING_SUFFIXES)
    outcome = supervise(run, list_solutions(problem, target, run, limit))
    stopped = "Stopped at the time limit." * (run.budget.remaining <= 0)
    listing = outcome.last or Listing(problem, limit)
    cause = "Interrupted." if outcome.interrupted else stopped
    found, _ = despite_ctrl_c(lambda: listing.solutions(cause, run.budget.elapsed))
    if output is not None and jax.process_index() == 0:
        write_listing(found, Path(output))
    for message in listing.doubts:
        warn_caller(message, ModelWarning)
    return found
