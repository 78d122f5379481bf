"""One call from a model to its optimum."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from mc2jax.errors import InputError, ModelWarning, require_count, warn_caller
from mc2jax.linear.annealer import solve_continuous
from mc2jax.linear.cooling import BasisName
from mc2jax.model.multi_stage import MultiStageProblem
from mc2jax.model.problem import Problem, as_vector
from mc2jax.model.scipy_arguments import scipy_problem
from mc2jax.model.two_stage import TwoStageProblem
from mc2jax.presolve.reduction import require_size
from mc2jax.results.result import Result, Status
from mc2jax.runtime.arguments import Start, one_call, require_problem, start_point, warn_unused
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.runtime.supervisor import best_result

_OPTIONS = ("time_limit", "disp")
_PARTNER_ADVICE = 'With partner="highs" (--partner highs), HiGHS works on it too.'


@one_call
def solve(
    problem: Problem | TwoStageProblem | MultiStageProblem,
    seed: int = 0,
    time_limit: float | None = None,
    *,
    start: Start | None = None,
    gap: float = 0.0,
    partner: Literal["highs"] | None = None,
    chains: int | None = None,
    basis: BasisName = "slack",
    recourse: Literal["auto", "dual", "equivalent"] = "auto",
    copies: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Result:
    """Find a model's optimum, and check it.

    A continuous model is annealed until a certificate closes the gap. One with integers goes to a
    tree of water-filled particles, beside other searches, until the tree proves a point best.

    Args:
        problem: From `read`, `Problem` or `TwoStageProblem.from_stages`. With stages, the result's
            `x` holds the first. A model of more than two is solved as its equivalent.
        seed: Without a time limit, the same seed gives the same answer. With a partner, that holds
            for models that take it under 10 s.
        time_limit: Seconds, compilation included. At the limit, or on Ctrl-C, the best point so
            far is returned.
        start: A known solution, as an array or by name, where missing names are 0. The result is
            never worse. One that is infeasible is set aside with a warning.
        gap: With integers, stop once the result's `gap` is at most this, such as 0.01. The status
            is then `feasible`, unless the point happens to be proved optimal.
        partner: "highs" runs HiGHS on one core and our searches on the rest, and passes points
            both ways. The result's `found_by`, `bound_by` and `proved_by` say who did what. HiGHS
            alone solves a continuous model, and we check its certificate. A model with stages is
            solved as its equivalent. One that HiGHS cannot take is ours alone, with a warning.
        chains: How many to run. The default depends on the kind of model. With integers it is
            the number that sweep, if the tree has not finished by then.
        basis: "slack", or "axes" for the paper's sampler, which jams on most real models.
        recourse: For two stages. "equivalent" solves the deterministic equivalent, which may have
            10,000 scenarios and 2,000,000 nonzeros. "dual" solves the scenarios one by one, and
            anneals the decision under the Benders cuts from their duals. It needs continuous
            recourse, and a core of at most 20,000,000 rows times columns. "auto" takes the
            equivalent up to 250,000 rows times columns, and then "dual". With integer recourse, a
            Metropolis chain takes the place of "dual" if at most 32 first-stage variables appear
            in the second stage.
        copies: For two stages, J: how many sampled scenarios choose the decision. By default the
            sample grows fourfold from 32 to 32,768, or until it lists every scenario. It stops
            sooner if it gains less than 0.01% or time is short; with no time limit, counted work
            of about two minutes stands for one. With integer recourse the default lists up to
            1,000 scenarios, and otherwise draws 256.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        precision: "float32" runs the chains in single precision. Checks stay in float64.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        A `Result`. Its status is `optimal`, `infeasible` or `unbounded` only with a checked proof,
        or with the partner's own if `proved_by` names it.

    Raises:
        InputError: If an argument is invalid, or a continuous model or a tree is too large.

    Example:
        >>> rows = [[1, 1], [110, 30], [120, 210]]
        >>> result = solve(Problem([143, 60], rows, row_upper=[75, 4000, 15000], sense="max"))
        >>> print(result.status, round(result.objective, 3), result.x.round(3))
        optimal 6315.625 [21.875 53.125]
    """
    run = start_run(seed, time_limit, device=device, precision=precision, progress=progress)
    gap = float(as_vector("gap", gap, 1, finite=True)[0])
    if gap < 0:
        raise InputError(f"gap must not be negative, not {gap:g}")
    with_partner = _partner_solver(partner, gap)
    # Each solver is imported where it is chosen, so that a small LP does not wait for the others.
    if isinstance(problem, TwoStageProblem):
        from mc2jax.stochastic.two_stage import solve_two_stage

        require_count("copies", 1 if copies is None else copies)
        if recourse not in ("auto", "dual", "equivalent") or start is not None:
            raise InputError(
                "a two-stage model takes no start, and recourse 'auto', 'dual' or 'equivalent'"
            )
        if partner and recourse == "dual":
            raise InputError("a partner solves the equivalent; leave recourse at 'auto'")
        warn_unused(
            "a two-stage model",
            gap=gap > 0 and not (partner and problem.core.integrality.any()),
            chains=chains is not None,
            basis=basis != "slack",
        )
        return best_result(run, solve_two_stage(problem, run, recourse, copies, with_partner))
    if isinstance(problem, MultiStageProblem):
        from mc2jax.stochastic.equivalent import solve_multi_stage

        if start is not None or recourse not in ("auto", "equivalent"):
            raise InputError("a multi-stage model takes no start, and is solved by its equivalent")
        warn_unused(
            "a multi-stage model",
            gap=gap > 0 and not problem.core.integrality.any(),
            chains=chains is not None,
            basis=basis != "slack",
            copies=copies is not None,
        )
        return best_result(run, solve_multi_stage(problem, run, gap, with_partner))
    require_problem(problem)
    warn_unused("a model of one stage", recourse=recourse != "auto", copies=copies is not None)
    result = best_result(
        run, one_stage_results(problem, run, start, gap, chains, basis, with_partner)
    )
    if result.status == Status.NO_SOLUTION and partner is None and problem.hessian is None:
        return result.replace(message=f"{result.message} {_PARTNER_ADVICE}")
    return result


def _partner_solver(partner: object, gap: float) -> Callable[..., Iterator[Result]] | None:
    if partner is None:
        return None
    if not isinstance(partner, str) or partner.lower() != "highs":
        raise InputError(f"partner must be 'highs' or None, not {partner!r}")
    from mc2jax.partner.solving import solve_with_highs

    return partial(solve_with_highs, gap=gap)


def one_stage_results(
    problem: Problem,
    run: RunContext,
    start: Start | None,
    gap: float,
    chains: int | None,
    basis: BasisName = "slack",
    with_partner: Callable[..., Iterator[Result]] | None = None,
) -> Iterator[Result]:
    """Check these arguments of `solve`, and give the solver that suits the model, not yet begun."""
    require_count("chains", 2 if chains is None else chains, minimum=2)
    if basis not in ("slack", "axes"):
        raise InputError(f"basis must be 'slack' or 'axes', not {basis!r}")
    known = start_point(problem, start)
    if has_integers := problem.integrality.any():
        warn_unused("a model with integers", basis=basis != "slack", precision=run.dtype != float)
    else:
        warn_unused("a model without integers", gap=gap > 0)
    if with_partner is not None:
        from mc2jax.partner.highs import why_highs_refuses

        if refusal := why_highs_refuses(problem):
            warn_caller(f"HiGHS cannot take {refusal}, so mc2jax works alone", ModelWarning)
        warn_unused("a solve with a partner", basis=basis != "slack" and not has_integers)
        return with_partner(problem, run, start=known, chains=chains)
    if has_integers:
        from mc2jax.integer.solving import solve_integer

        return solve_integer(problem, run, chains=chains, start=known, gap=gap)
    try:
        require_size(problem)
    except InputError as error:
        advice = 'partner="highs" (--partner highs) has no such limit if the model is convex'
        raise InputError(f"{error}; {advice}") from None
    return solve_continuous(problem, run, chains=chains, basis=basis, start=known)


@one_call
def linprog(
    c: ArrayLike,
    A_ub: Any = None,
    b_ub: ArrayLike | None = None,
    A_eq: Any = None,
    b_eq: ArrayLike | None = None,
    bounds: Any = (0, None),
    integrality: ArrayLike | None = None,
    seed: int = 0,
    *,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    x0: ArrayLike | None = None,
    **settings: Any,
) -> Result:
    """Minimise `c @ x` with `A_ub @ x <= b_ub` and `A_eq @ x == b_eq`.

    The arguments are those of SciPy's `linprog`, but the result is that of `solve`. For SciPy's
    own kind of result, use `mc2jax.scipy.linprog`.

    Args:
        c: The costs, shape (n,).
        A_ub, b_ub: The inequalities, shapes (m, n) and (m,). The matrix may be sparse.
        A_eq, b_eq: The equalities, likewise.
        bounds: One (low, high) pair, a pair for each variable, or `scipy.optimize.Bounds`. None
            in a pair is no limit.
        integrality: Shape (n,): 0 continuous, 1 integer, 2 semi-continuous, 3 semi-integer.
        seed: Without a time limit, the same seed gives the same answer.
        method: Accepted and ignored, as the model decides the method.
        options: `time_limit` in seconds, and `disp` for a progress bar. Others give a warning.
        x0: A known solution, shape (n,).
        **settings: Passed to `solve`.

    Returns:
        A `Result`.

    Raises:
        InputError: If an array has the wrong shape, or holds NaN.

    Example:
        >>> linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3)).x.round(9)
        array([1., 3.])
    """
    bounds = (0, None) if bounds is None else bounds
    problem = scipy_problem(c, A_ub, b_ub, A_eq, b_eq, bounds, integrality=integrality)
    options = options or {}
    warn_unused("annealing", **{f"the option {name}": name not in _OPTIONS for name in options})
    given: dict[str, Any] = {
        "start": x0,
        "time_limit": options.get("time_limit"),
        "progress": options.get("disp"),
    }
    return solve(problem, seed, **(given | settings))
